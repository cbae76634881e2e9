"""`safeswarm bench`, the study that feeds it, and "not applicable", mostly on a small suite of cheap controllers."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.stats import binomtest

from safeswarm.benchmark import parts
from safeswarm.benchmark.config import Composer
from safeswarm.benchmark.report.ranking import leads
from safeswarm.benchmark.studies import leaderboard
from safeswarm.benchmark.suites import fingerprint, suite
from safeswarm.envs import InputError, keyed

# Each flies a lone point mass home in the episodes that it likes, and stands still in the others.
PILOTS = """
import sys
from dataclasses import dataclass
from safeswarm.controllers import Controller
from safeswarm.envs import NotApplicable

@dataclass
class Good(Controller):
    every: int = 1

    def act(self, obs):
        if obs.step == 1:
            with open("flown", "a") as file:
                file.write(type(self).__name__ + " ")
        wish = 2 * (self.task.goal - obs.position) - 2 * obs.velocity
        return wish * (self.task.episode % self.every == 0)[:, None, None]

@dataclass
class Poor(Good):
    every: int = 12
    centralised = True

class Flat(Good):
    outside = "<Lib>"

    def reset(self, task):
        if task.model.dim == 3:
            raise NotApplicable("it has no height")
        super().reset(task)

class Never(Good):
    def place(self, model, device, backend):
        raise NotApplicable("it has no wings")

class Broken(Good):
    def act(self, obs):
        return super().act(obs) * (1 / (3 - self.task.model.dim))

class Quitter(Good):
    def act(self, obs):
        return super().act(obs) if self.task.model.dim == 2 else sys.exit(0)
"""
ENTRANTS = {name.lower(): f"pilots.py:{name}" for name in ("Good", "Poor", "Flat", "Never")}
SMALL = {"version": 3, "seed": 0, "episodes": 12, "most_episodes": 14, "scenes": ["swap", "forest_3d"]}
SMALL |= {"trials": {"open": 3, "guarded": 2}, "trial_episodes": 1}


def flown():
    Path("flown").touch()
    names = set(Path("flown").read_text().split())
    Path("flown").unlink()
    return names


def emptied(scene):
    dim = 3 if scene == "forest_3d" else 2
    lone = {"agents": [{"start": [0] * dim, "goal": [1] * dim}], "exit_time": 2, "dt": 0.25, "type": "scene"}
    return lone | {"name": scene, "model": {"type": "point_mass" + "_3d" * (dim == 3), "noise": 0.01}}


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    """A folder with the small suite in it, flown and published. Its scenes are cut to one agent in the open."""
    folder = tmp_path_factory.mktemp("suite")
    (folder / "pilots.py").write_text(PILOTS)
    (folder / "small.yaml").write_text(yaml.safe_dump(SMALL | {"entrants": ENTRANTS}))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(suite, "FOLDER", folder)
        patch.setattr(suite, "scene_config", emptied)
        leaderboard.remake("small", Path("runs"), Path("results"))
    return folder


@pytest.fixture
def small(published, cli, tmp_path, monkeypatch):
    """Works in that folder. Returns a function that benches a pilot into this test's own folder."""
    monkeypatch.chdir(published)
    monkeypatch.setattr(suite, "FOLDER", published)
    monkeypatch.setattr(suite, "scene_config", emptied)
    flown()
    return lambda name, *keys: cli("bench", f"pilots.py:{name}", "suite=small", f"out={tmp_path}", *keys)


def test_an_entry_is_ranked_and_tested_against_rivals_that_do_not_fly_again(small, tmp_path):
    code, text, _ = small("Good", "controller.every=2")
    assert (code, flown()) == (0, {"Good"})
    assert "pilots.py:Good controller.every=2 (entry) ranks 2 of 3 on all scenes of small v3" in text
    assert "was not tuned by `safeswarm tune`. On the command line it got controller.every=2" in text
    table = pd.read_csv(tmp_path / "bench-small/leaderboard.csv", index_col=0)
    assert table["rank"].dropna().to_dict() == {"good": 1, "Good (entry)": 2, "poor": 3}
    assert table["controller_typed"][:2].tolist() == ["pilots.py:Good", "pilots.py:Good controller.every=2 (entry)"]
    assert table.loc[["good", "poor", "flat"], "lead_pairs"].tolist() == [24, 24, 12]
    assert table.loc[["good", "poor"], "lead_mean"].tolist() == pytest.approx([-12 / 24, 10 / 24])
    assert table.loc["poor", "lead_p_value"] == pytest.approx(binomtest(0, 10).pvalue)
    assert table.loc["Good (entry)", "success_low"] == pytest.approx(binomtest(12, 24).proportion_ci().low)
    assert np.isnan(table.loc["never", "success"])
    page = (tmp_path / "bench-small/index.html").read_text()
    assert all(part in page for part in ("ranks 2 of 3", "py:Flat [O]", "py:Poor [C]", "&lt;Lib&gt;", "not applicable"))

    code, text, _ = small("Good", "controller.every=2", "episodes=1", "env=swap")
    assert (code, flown()) == (0, set())  # it resumes, and cuts everyone to the episodes asked for
    assert "ranks 1 of 4 on 1 of the 2 scenes" in text
    code, text, errors = small("Good", "controller.every=2", "episodes=14", "env=swap")
    assert (code, "with 12 episodes of each" in text, "only those are ranked" in errors) == (0, True, True)


def test_a_setting_is_interpolated_for_each_scene(small, tmp_path):
    assert small("Good", "controller.every=${env.agents}", "episodes=1")[0] == 0
    configs = [yaml.safe_load(path.read_text()) for path in tmp_path.glob("*/config.yaml")]
    assert {c["env"]["name"]: c["controller"]["every"] for c in configs} == {"swap": 8, "forest_3d": 3}


def test_an_entry_is_ranked_on_the_scenes_that_it_can_fly(small):
    code, text, _ = small("Flat")
    assert (code, "ranks 1 of 4 on 1 of the 2 scenes" in text, "it has no height" in text) == (0, True, True)
    code, text, _ = small("Broken")
    assert (code, "on 1 of the 2 scenes" in text, "failed on forest_3d: ZeroDivisionError" in text) == (1, True, True)
    code, text, _ = small("Quitter", "episodes=1")
    assert (code, "failed on forest_3d: SystemExit" in text) == (1, True)
    code, _, errors = small("Never")
    assert (code, "it has no wings" in errors) == (2, True)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("seed=1", "seed: bench does not take it"),
        ("env.goal_radius=9", "env.goal_radius: bench does not take it"),
        ("env=swop", "Did you mean 'swap'"),
        ("suite=smal", "Did you mean 'small'"),
        ("track=safe", "unknown track"),
        ("episodes=15", "no rival flew more than 12"),
        ("episodes=0", "episodes:"),
        ("controller.evry=2", "controller.every"),
        ("bas", "one controller"),
    ],
)
def test_bad_input(small, key, message):
    code, _, errors = small("Good", key)
    assert (code, message in errors, flown()) == (2, True, set()), errors


def test_other_noise_or_damaged_rows_are_refused(small, tmp_path, monkeypatch):
    normal = keyed.normal
    monkeypatch.setattr(keyed, "normal", lambda *arguments: -normal(*arguments))
    code, _, errors = small("Good")
    assert (code, "swap test flight" in errors, flown()) == (2, True, set())
    for name in ("small.yaml", "small.json.gz"):
        (tmp_path / name).write_bytes(Path(name).read_bytes())
    text = gzip.decompress(Path("small.csv.gz").read_bytes()).replace(b"False", b"True", 1)
    (tmp_path / "small.csv.gz").write_bytes(gzip.compress(text))
    monkeypatch.setattr(suite, "FOLDER", tmp_path)
    code, _, errors = small("Good")
    assert (code, "checksum" in errors) == (2, True)


def test_a_fingerprint_overlooks_rounding_and_nothing_larger():
    config = Composer().compose(["env=swarm", "env.agents=4"])["env"]

    def taken(seed=0, **changes):
        return json.loads(json.dumps(fingerprint.fingerprint(parts.build_env(config | changes), seed, 2)))

    stored, area = taken(), config["area"]
    assert not fingerprint.difference(stored, taken(area=area * (1 + 1e-14)))
    assert fingerprint.difference(stored, taken(area=area * (1 + 1e-5)))
    assert fingerprint.difference(stored, taken(seed=1)) == "layout of episode 0"
    assert fingerprint.difference(stored, taken(goal_radius=0.123)) == "settings goal_radius"


def test_the_study_publishes_refusals_and_flies_only_what_is_new(small, tmp_path):
    page = Path("results/leaderboard/small.md").read_text()
    assert "`good` ranks first, and succeeds in 100% of 24 episodes. It beats every other ranked entrant" in page
    assert "| flat | 100 | not applicable |\n| never | not applicable | not applicable |" in page
    assert "| 2 | pilots.py:Poor [C] | 8.3 [1.0, 27.0] |" in page and "| - | pilots.py:Flat [O] |" in page

    Path("pilots.py").write_text(PILOTS + "\nEDITED = True\n")
    try:
        leaderboard.remake("small", Path("runs"), tmp_path, keep=["poor", "pilots.py:Flat", "never"])
    finally:
        Path("pilots.py").write_text(PILOTS)
    assert flown() == {"Good"}
    assert "code that they import: flat, never, poor." in (tmp_path / "leaderboard/small.md").read_text()
    with pytest.raises(InputError, match="Did you mean 'poor'"):
        leaderboard.remake("small", Path("runs"), tmp_path, skip=["por"])


def test_a_multirun_and_a_search_go_on_past_a_refusal(cli):
    Path("pilots.py").write_text(PILOTS)
    keys = ["env=swap,forest_3d", "env.exit_time=0.3", "episodes=1"]
    code, text, _ = cli("run", "-m", "controller=pilots.py:Flat,pilots.py:Never", *keys, "out=r")
    lines = [line for line in text.splitlines() if line.startswith("  ") and "not applicable" in line]
    assert (code, len(lines), any(c.isdigit() for line in lines for c in line), "! " in text) == (0, 3, False, False)
    for name in ("Flat", "Never"):
        assert cli("run", f"controller=pilots.py:{name}", "env=forest_3d", f"out={name}")[0] == 2
    space = "+controller.search.every={low:1,high:3}"
    assert cli("tune", "controller=pilots.py:Flat", *keys, space, "trials=1", "out=t")[0] == 0
    assert "# Scenes: swap." in Path("t/Flat.yaml").read_text()


def test_check_passes_over_a_refused_scene_but_not_over_all(cli):
    Path("pilots.py").write_text(PILOTS)
    code, text, _ = cli("check", "pilots.py:Flat", "env=forest_3d", "steps=1")
    assert (code, "not applicable: it has no height" in text, "No check failed" in text) == (2, True, False)
    assert cli("check", "pilots.py:Never", "steps=1")[0] == 2


def test_pairs_that_all_agree_still_leave_doubt():
    episodes = pd.DataFrame({"controller_label": ["a", "b"] * 20, "episode": np.arange(40) // 2})
    [test] = leads(episodes.assign(env_label="s", seed=0, success=True), "a").itertuples()
    assert (-test.low, test.high) == pytest.approx([1 - 0.025 ** (1 / 20)] * 2)
