"""`safeswarm replay`, and the stored study that every release must still open."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from safeswarm.benchmark.commands import replay
from safeswarm.benchmark.report.clips import read_footage
from safeswarm.benchmark.report.trajectories import trajectory_figure
from safeswarm.benchmark.runner import execute
from safeswarm.benchmark.storage.load import load

from ..cheap import KEYS, cheap_job, edit, flown, furnish

STUDY_V1 = Path(__file__).parents[2] / "fixtures" / "study_v1"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    return furnish(tmp_path, monkeypatch)


@pytest.fixture
def drawn(monkeypatch):
    """The recordings that were handed over for drawing."""
    recordings = {}
    monkeypatch.setattr(replay, "write_gif", lambda given, *_: recordings.update(given))
    return recordings


def test_an_unrecorded_episode_flies_as_it_would_have_been_recorded(here, cli, drawn):
    execute(cheap_job(here, "o", record=0, seed=7, shards=2, shard=1))
    execute(cheap_job(here, "recorded", record="all", seed=7))
    before = {path: path.read_bytes() for path in here.glob("o/*/*")}
    code, out, _ = cli("replay", "o", "--episode", 3)
    assert (code, "seed 7, episode 3" in out, "pilot matches" in out) == (0, True, True)
    with np.load(next(here.glob("recorded/*/trajectories.npz"))) as stored:
        state = drawn["pilot"]["state"][0]
        assert np.array_equal(stored["state"][3, : len(state)], state)
    assert {path: path.read_bytes() for path in here.glob("o/*/*")} == before


def test_the_default_is_the_worst_episode_with_controllers_side_by_side(here, cli, drawn):
    for gain, seed in [(1.0, 0), (1.0, 1), (2.0, 0), (2.0, 1)]:
        execute(cheap_job(here, "o", seed=seed, controller={"name": "pilot", "gain": gain}))
    rows = load([here / "o"]).episodes
    flown(here)
    assert cli("replay", "o")[0] == 0
    assert list(drawn) == ["pilot (gain=1.0)", "pilot (gain=2.0)"]
    assert len(flown(here)) == 2
    hits = sum(arrays["clearance"].min() < 0 for arrays in drawn.values())
    assert hits == rows.groupby(["seed", "episode"]).collided.sum().max() > 0

    drawn.clear()
    assert cli("replay", "o", "--controller", "pilot (gain=2.0)", "--seed", 1)[0] == 0
    [arrays] = drawn.values()
    own = rows[(rows["controller.gain"] == 2) & (rows.seed == 1)]
    assert arrays["episode"].tolist() == [own.episode[own.min_clearance.idxmin()]]


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [("pilot.py", "- DAMPING", "- 2 * DAMPING", "the code"), ("map.yaml", "0.45", "0.4", "the scene")],
)
def test_a_flight_that_differs_says_how_and_why(here, cli, drawn, file, old, new, cause):
    execute(cheap_job(here, "o"))
    [meta] = here.glob("o/*/meta.json")
    meta.write_text(json.dumps(json.loads(meta.read_text()) | {"processor": "another"}))
    edit(here / file, old, new)
    code, out, _ = cli("replay", "o")
    assert code == 1
    assert f"DIFFERS from its stored row, as {cause} has changed, and the processor has changed:" in out
    assert "min_clearance: stored" in out
    assert list(drawn) == ["pilot (not as stored)"]


def test_bad_input_is_named(here, cli):
    execute(cheap_job(here, "o"))
    (here / "pilot.py").unlink()
    for arguments, message in {
        "o --episode 6": "--episode: 6 is not stored. There are 6 from 0 to 5",
        "o --seed 1": "--seed: 1",
        "o --controller bas": "'bas' is not stored. Stored: pilot",
        "o --env moon": "'moon'",
        "o --out a.png": ".gif",
        "o --frames 1": "--frames",
        "nowhere": "nowhere is not a folder",
        "o": "config.yaml cannot be run again: no such plugin file",
    }.items():
        code, _, errors = cli("replay", *arguments.split())
        assert (code, message in errors) == (2, True), errors


def test_a_grid_map_is_drawn_with_its_first_row_on_top(here, cli):
    (here / "g.map").write_text("type octile\nheight 3\nwidth 4\nmap\n.@..\n....\n....\n")
    (here / "g.scen").write_text("version 1\n0\tg.map\t4\t3\t0\t2\t3\t2\t3\n")
    for path, inverted in (("g.map", True), ("map.yaml", False)):
        assert cli("run", *KEYS, f"env.path={path}", "env.exit_time=1", "episodes=1", f"out=o{inverted}")[0] == 0
        footage = read_footage(load([here / f"o{inverted}"]), "file", [])
        assert trajectory_figure({"file": footage}).axes[0].yaxis_inverted() == inverted


def test_a_study_of_format_version_1_opens_reports_and_replays(here, cli):
    shutil.copytree(STUDY_V1, here / "old")
    study = load([here / "old"])
    assert not study.problems
    assert study.episodes.groupby("controller").collided.agg(["size", "sum"]).T.to_dict("list") == {
        "cbf_po": [4, 0],
        "oc_npo": [4, 4],
    }
    assert cli("report", "old")[0] == 0
    assert (here / "old/report/figures/trajectories_post.png").exists()
    assert "cbf_po" in (here / "old/report/index.html").read_text()

    # Another processor or a later controller may fly it differently, which replay must then say.
    code, out, _ = cli("replay", "old", "--episode", 3, "--frames", 3, "--out", "a/b.gif")
    assert (code, out.count(" its stored row")) == (int("DIFFERS" in out), 2)
    assert "does not repeat itself" not in out
    with Image.open(here / "a/b.gif") as gif:
        assert gif.n_frames == 3
