"""A table's name for a controller, typed after `controller=`, gives that row's settings."""

import shlex
from pathlib import Path

import pandas as pd
import pytest

from safeswarm.benchmark import arguments, naming, plugins, run
from safeswarm.benchmark.commands import stored_episode
from safeswarm.benchmark.config import Composer, identity
from safeswarm.benchmark.report import terminal_table
from safeswarm.benchmark.report.plots import sweep_figures
from safeswarm.benchmark.report.summary import summarize
from safeswarm.benchmark.storage.load import load
from safeswarm.benchmark.studies.publish import publish

from .cheap import KEYS, furnish
from .synthetic import write_job

FILES = {
    "my best.yaml": "defaults: [/controller/cbf_pd@_here_]\nname: Ours\ngain: 3.0",
    "own/experiment/slow.yaml": "# @package _global_\ncontroller: {gain: 0.1}",
}


@pytest.fixture
def here(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    return furnish(tmp_path, monkeypatch)


def composed(overrides, **options):
    """The typed name and the controller of each job."""
    composer = Composer(**options)
    configs = composer.sweep(composer.prepare(overrides), multirun=True)
    return {composer.typed[identity(config)]: config["controller"] for config in configs}


@pytest.mark.parametrize(
    ("line", "name"),
    [
        (
            "controller=leaderboard/bas cost=penalty ~controller.costs.cohesion controller.neighbours=\\'plans\\'",
            "leaderboard/bas +cost=penalty '~controller.costs.cohesion' controller.neighbours=plans",
        ),
        (
            "'controller=my best.yaml' +filter=[guard,wind_offset]",
            "'my best.yaml' '+filter=[guard,wind_offset]' controller.name=Ours",
        ),
        ("controller=cbf_pd seed=1 +experiment=slow", "cbf_pd +experiment=slow"),
    ],
)
def test_a_name_gives_its_settings(here, line, name):
    options = {"directory": here / "own"} if "+experiment" in line else {}
    found = composed(shlex.split(line), **options)
    assert list(found) == [name]
    assert composed(shlex.split(f"controller={name}"), **options) == found


def test_every_table_of_a_run_has_the_typed_names(here, cli):
    Path("best.yaml").write_text(f"name: pilot\ntype: {here / 'pilot.py'}:Pilot\ngain: 2.0")
    code, output, _ = cli("run", "controller=best.yaml", *KEYS[1:], "episodes=1", "out=o")
    assert (code, "\n  best.yaml  " in output) == (0, True)
    run("pilot.py", "file", overrides={"env.path": "map.yaml", "controller.gain": 3}, episodes=1, out="o")
    study = load(["o"])
    assert study.cells["controller_label"].tolist() == ["pilot (gain=2.0)", "pilot (gain=3)"]
    assert study.cells["controller_typed"].tolist() == ["best.yaml", "pilot.py controller.gain=3"]
    assert {pd.read_csv(path)["controller"][0] for path in here.glob("o/*/episodes.csv")} == {"pilot"}

    [stored] = [job.folder / "config.yaml" for job in study.jobs if job.typed.endswith("gain=3")]
    assert list(composed([], base=stored)) == ["pilot.py controller.gain=3"]
    stored.write_text(stored.read_text().replace("gain: 3", "gain: 4"))
    assert list(composed([], base=stored)) == [naming.typed(str(stored))]


def both(folder, env="forest"):
    for typed, value in (("bas", 1), ("leaderboard/bas", 2)):
        controller = {"name": "bas"} | {f"a_long_parameter_{i}": value for i in range(4)}
        write_job(folder / str(value), controller, env, meta={"typed": typed})
    return folder


@pytest.mark.parametrize("against", ["leaderboard/bas", "bas (setting 2)"])
def test_a_published_page_takes_either_label(tmp_path, against):
    publish(both(tmp_path / "runs"), tmp_path / "out", against)
    page, table = (tmp_path / "out/README.md").read_text(), pd.read_csv(tmp_path / "out/summary.csv")
    assert "paired, from leaderboard/bas." in page and "setting 1" not in page
    labels = table.set_index("controller_typed")["controller_label"].to_dict()
    assert labels == {"bas": "bas (setting 1)", "leaderboard/bas": "bas (setting 2)"}


@pytest.mark.parametrize(("name", "chosen"), [("bas", "bas"), ("bas (setting 2)", "leaderboard/bas")])
def test_replay_takes_either_label(tmp_path, name, chosen):
    args = arguments.replay([str(tmp_path), "--controller", name])
    assert stored_episode.choose(load([both(tmp_path)]).episodes, args)["controller_typed"].tolist() == [chosen]


def test_a_very_long_name_stays_whole_above_its_numbers(tmp_path):
    name = "mine.py" + " controller.gain=1" * 6
    write_job(tmp_path / "a", meta={"typed": name})
    lines = terminal_table([tmp_path]).splitlines()
    assert lines[lines.index(f"  {name}") + 1].split()[0] == "20" and max(map(len, lines)) <= 120


@pytest.mark.parametrize(("env", "pointed"), [("forest", True), ("paper_simple", False)])
def test_the_papers_settings_on_another_scene_point_to_the_tuned_ones(tmp_path, env, pointed):
    assert ("controller=leaderboard/bas" in terminal_table([both(tmp_path, env)])) == pointed
    assert {*naming.TUNED, *naming.TUNED.values()} <= plugins.options("controller").keys()


def test_one_name_for_other_settings_or_code_is_never_one_row(tmp_path):
    for index, (gain, code) in enumerate([(1, "c"), (2, "c"), (2, "d")]):
        meta = {"typed": "best.yaml", "code_digest": code}
        write_job(tmp_path / str(index), {"name": "a", "gain": gain}, meta=meta)
    write_job(tmp_path / "older", {"name": "a", "gain": 3})
    shown = ["best.yaml (gain=1)", "best.yaml (gain=2, code c)", "best.yaml (gain=2, code d)", "a (gain=3)"]
    assert load([tmp_path]).cells["controller_typed"].tolist() == shown


def test_a_hole_is_listed_under_the_typed_name(tmp_path):
    write_job(tmp_path / "a", rows=range(5), meta={"typed": "lab/a.py"})
    assert "! lab/a.py on field, seed 0: 15 of 20" in terminal_table([tmp_path])


def test_a_title_of_ones_own_stays_and_a_note_gives_the_name(tmp_path):
    write_job(tmp_path / "a", "Ours", meta={"typed": "leaderboard/mppi controller.name=Ours"})
    table = terminal_table([tmp_path])
    assert "\n  Ours  " in table and "To fly Ours: controller=leaderboard/mppi controller.name=Ours" in table


def test_a_sweeps_line_is_named_without_the_swept_key(tmp_path):
    for k in (1, 2):
        name = f"a.py controller.k={k} +filter=cbf"
        write_job(tmp_path / str(k), {"name": "a", "k": k}, meta={"typed": name})
    study = load([tmp_path]).as_typed()
    [(_, _, draw)] = sweep_figures(study, summarize(study, intervals=False))
    assert [text.get_text() for text in draw().legends[0].get_texts()] == ["a.py +filter=cbf"]
