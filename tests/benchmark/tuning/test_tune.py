"""The tuner, mostly on a controller whose best setting is known."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
import yaml

from safeswarm.benchmark import plugins, runner
from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.config import Composer
from safeswarm.benchmark.tuning.objective import Race, SceneResult, Trial, merit, score
from safeswarm.benchmark.tuning.space import Space
from safeswarm.benchmark.tuning.study import Study
from safeswarm.envs import InputError

# The faster it drives along the x axis, the sooner it arrives; above 4 m/s it raises.
DRIVE = """
from dataclasses import dataclass
import torch
from safeswarm.controllers import Controller

@dataclass
class Drive(Controller):
    speed: float = 0
    spare: int = 1
    search = {"speed": {"low": 0.5, "high": 5}, "spare": {"low": 1, "high": 9}}

    def act(self, obs):
        if self.speed > 4:
            raise (SystemExit if self.spare % 2 else RuntimeError)("too fast")
        return torch.tensor([self.speed, 0.0]).expand(*obs.active.shape, 2)
"""
LINE = {"agents": [{"start": [0, 0], "goal": [2.5, 0]}], "model": {"type": "unicycle"}, "exit_time": 1.5}
SETUP = ["controller=drive.py", "env=file", "env.path=line.yaml", "episodes=1"]
SMALL = ["env.exit_time=0.2", "episodes=1", "backend=torch", "controller.samples=8"]


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "drive.py").write_text(DRIVE)
    (tmp_path / "line.yaml").write_text(yaml.safe_dump({"version": 1, **LINE}))


def trials(folder, name="drive"):
    return json.loads(Path(folder, f"{name}.trials.json").read_text())["trials"]


def test_it_learns_past_trials_that_raise_or_never_arrive_and_run_takes_the_result(cli):
    assert cli("tune", *SETUP, "trials=20", "out=t")[0] == 0
    done = trials("t")
    assert len(done) == 20
    assert done[0]["values"] == {"spare": 1, "speed": 0}  # the default, outside the space
    assert done[0]["score"] == pytest.approx(0.09)
    assert {"too fast" in t.get("error", "") for t in done} == {True, False}
    assert all(type(t["values"]["spare"]) is int for t in done)
    assert all(type(t["values"]["speed"]) is float for t in done[1:])  # though its default is written as 0
    tuned = yaml.safe_load(Path("t/drive.yaml").read_text())
    assert 2 / 0.6 <= tuned["speed"] <= 4  # the least time that any setting takes
    assert cli("run", "controller=t/drive.yaml", *SETUP[1:], "out=r")[0] == 0
    rows = pd.read_csv(next(Path("r").glob("*/episodes.csv")))
    assert rows[["controller", "success", "time_to_goal"]].values.tolist() == [["drive", True, 0.6]]


def test_it_resumes_to_the_same_result_on_seeds_that_run_refuses(cli, monkeypatch):
    cli("tune", *SETUP, "trials=8", "out=whole")
    batches, seeds = runner.batches, []

    def stopped(job, episodes, record):
        seeds.append(job.options.seed)
        if len(seeds) == 7:
            raise KeyboardInterrupt
        return batches(job, episodes, record=record)

    monkeypatch.setattr(runner, "batches", stopped)
    assert cli("tune", *SETUP, "trials=8", "out=parts")[0] == 130
    assert cli("tune", *SETUP, "trials=8", "out=parts")[0] == 0
    assert len(seeds) == 8 + 3 + 1  # the trials, the finalists, and the trial that was stopped
    assert trials("parts") == trials("whole")
    assert Path("parts/drive.yaml").read_text() == Path("whole/drive.yaml").read_text()
    code, _, errors = cli("run", *SETUP, f"seed={seeds[0]}")
    assert (code, "seed" in errors) == (2, True)


@pytest.mark.parametrize(("lucky", "kept"), [("0", "the default"), ("0, 1, 2", "trial 2")])
def test_a_setting_replaces_the_default_only_if_it_also_wins_on_further_episodes(cli, lucky, kept):
    luck = f"self.speed * (self.speed < 3 or self.task.episode.item() in [{lucky}])"
    Path("drive.py").write_text(DRIVE.replace("[self.speed,", f"[{luck},"))
    keys = ["controller.speed=2", "controller.search.speed.low=3.5", "controller.search.speed.high=4", "batch_size=1"]
    assert cli("tune", *SETUP, *keys, "trials=2", "out=t")[0] == 0
    assert trials("t")[1]["score"] > trials("t")[0]["score"]
    assert f"This is {kept}." in (text := Path("t/drive.yaml").read_text())
    assert (yaml.safe_load(text)["speed"] == 2) == (kept == "the default")

    assert cli("tune", *SETUP, "trials=1", "batch_size=1", "out=again", "incumbents=t")[0] == 0
    assert yaml.safe_load(Path("again/drive.yaml").read_text())["speed"] == yaml.safe_load(text)["speed"]


def test_a_loss_on_one_scene_outweighs_a_somewhat_larger_gain_on_another_unless_it_may_be_chance():
    def trial(*scores):
        return Trial(values={}, score=0, envs=[SceneResult(env="", score=s, success=0, collided=0) for s in scores])

    default, uneven, even = trial(1, 0), trial(0.7, 0.5), trial(1, 0.1)
    assert merit(uneven, default, 400) < merit(default, default, 400) == 0 < merit(even, default, 400)
    assert merit(uneven, default, 4) == pytest.approx(0.1)


def test_a_setting_gains_nothing_by_refusing_a_scene(cli):
    """At 3 m/s it misses the far goal, which the default also does. At 3.5 m/s it would not even try."""
    refusal = "if self.speed > 3 and self.task.goal.max() > 9:\n            raise NotApplicable('far')\n        if self"
    Path("drive.py").write_text("from safeswarm.envs import NotApplicable" + DRIVE.replace("if self", refusal, 1))
    Path("far.yaml").write_text(Path("line.yaml").read_text().replace("2.5", "25"))
    space = ["controller.search.speed={low:null,high:null}", "+controller.search.speed.choices=[3,3.5]"]
    assert cli("tune", *SETUP[:2], "env.path=line.yaml,far.yaml", "episodes=1", *space, "trials=8", "out=t")[0] == 0
    assert {(t["values"]["speed"], t.get("error")) for t in trials("t")} == {(0, None), (3, None), (3.5, "far")}
    assert yaml.safe_load(Path("t/drive.yaml").read_text())["speed"] == 3


def test_scenes_of_one_name_are_each_compared_with_their_own(cli):
    """In 1.5 s both speeds arrive, and in 0.3 s neither does. So no scene has fewer successes."""
    keys = ["controller.speed=2", "controller.search.speed.low=3.5", "controller.search.speed.high=4"]
    assert cli("tune", *SETUP, *keys, "env.exit_time=0.3,1.5", "trials=2", "out=t")[0] == 0
    lines = Path("t/drive.yaml").read_text().splitlines()
    assert (lines[1], lines[3]) == ("# Scenes: file (exit_time=0.3), file (exit_time=1.5).", "# This is trial 2.")


def test_a_repeated_setting_takes_one_place_among_the_finalists(cli):
    space = ["controller.search.speed={low:null,high:null}", "+controller.search.speed.choices=[2,4]"]
    assert cli("tune", *SETUP, *space, "controller.search.spare=null", "trials=8", "out=t")[0] == 0
    assert [t["values"]["speed"] for t in trials("t")].count(4) > 1
    finalists = json.loads(Path("t/drive.trials.json").read_text())["confirmations"]
    assert [finalist["values"]["speed"] for finalist in finalists] == [0, 4, 2]


def test_a_changed_setup_or_a_foreign_file_is_refused(cli):
    def refusal(*more):
        code, _, errors = cli("tune", *SETUP, "trials=3", "out=t", *more)
        assert code == 2
        return errors

    cli("tune", *SETUP, "trials=2", "out=t")
    assert "differs in seed" in refusal("seed=1")
    assert "differs in controller" in refusal("controller.search.speed.high=3")
    assert "differs in env" in refusal("env.goal_radius=1")
    Path("drive.py").write_text(DRIVE.replace("> 4", "> 3"))
    assert "differs in code" in refusal()
    assert len(trials("t")) == 2
    Path("t/drive.trials.json").write_text("{")
    assert "damaged" in refusal()
    Path("t/drive.yaml").write_text("speed: 3")
    assert "not written by tune" in refusal()


def test_studies_share_a_folder_at_the_same_time(cli):
    def study(name):
        return Study("drive.py", [*SETUP[1:], f"controller.name={name}"], Path("t"), {})

    Path("t").mkdir()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda one: one.run(5), [study("a"), study("b"), study("a")]))
    assert len(trials("t", "a")) == 5
    assert trials("t", "a") == trials("t", "b")


def test_a_shipped_controller_gets_a_short_file_that_also_works_as_a_group_option(cli, tmp_path):
    Path("mine.yaml").write_text("defaults: [/controller/cbf_po@_here_]\nsearch: {filters.cbf.k2: {choices: [2.5]}}")
    assert cli("tune", "controller=mine.yaml", "env=paper_simple,swap", *SMALL, "trials=2", "out=t")[0] == 0
    assert trials("t", "mine")[1]["values"]["filters.cbf.k2"] == 2.5
    assert [result["env"] for result in trials("t", "mine")[1]["envs"]] == ["paper_simple", "swap"]

    space = "++controller.search.costs.goal.time={low:1,high:2}"
    assert cli("tune", "controller=bas,oc_po", "env=swap", *SMALL, space, "+filter=cbf", "trials=1", "out=t")[0] == 0
    written = yaml.safe_load(Path("t/bas.yaml").read_text())
    assert "first_exit" not in written
    assert "time" in written["costs"]["goal"]
    expected = make_job("bas", "swap", ["controller.samples=8", space, "+filter=cbf"]).config["controller"]
    assert make_job("t/bas.yaml", "swap").config["controller"] == expected
    shutil.copytree("t", "conf/controller/tuned")
    composer = Composer(directory=tmp_path / "conf")
    first, second = composer.sweep(composer.prepare(["controller=tuned/bas,tuned/oc_po"]), True)
    assert first["controller"] == expected
    assert second["controller"]["name"] == "oc_po"


@pytest.mark.parametrize(
    ("search", "message"),
    [
        ({"speed": None}, "nothing to tune"),
        ({"sped": {"low": 1, "high": 2}}, "Did you mean 'speed'"),
        ({"speed": {"low": 7, "high": 2}}, "low <= high"),
        ({"speed": {"low": 0, "high": 2, "log": True}}, "0 < low"),
        ({"spare": {"low": 1.5, "high": 3}}, "search.spare.low"),
        ({"speed": {"low": 1, "choices": [1]}}, "either"),
        ({"speed": {"choices": []}}, "search.speed.choices"),
    ],
)
def test_a_bad_space(tmp_path, search, message):
    with pytest.raises(InputError, match=message):
        Space({"name": "drive", "type": str(tmp_path / "drive.py"), "speed": 0, "spare": 1, "search": search})


def test_every_shipped_search_space_is_sound():
    for name in plugins.configs("controller"):
        config = Composer().compose([f"controller={name}"])["controller"]
        entries = [entry for entry in (config.get("search") or {}).values() if entry]
        assert not entries or len(Space(config).distributions) >= len(entries), name


def test_if_every_trial_fails_nothing_is_written(cli):
    code, _, errors = cli("tune", *SETUP, "controller.speed=9", "controller.search.speed=null", "trials=2", "out=t")
    assert (code, "too fast" in errors, Path("t/drive.yaml").exists()) == (1, True, False)


def test_the_order_of_outcomes():
    def one(collided=False, time=None, safe=1.0, home=1.0, failed=False):
        row = {"success": bool(time) and not collided, "collided": collided, "time_to_goal": time or float("nan")}
        row |= {"agent_safe_rate": safe, "agent_success_rate": home, "controller_failed": failed}
        return score(pd.DataFrame([row]), 10)

    scores = [one(time=1), one(time=10), one(home=0.9), one(home=0), one(True, 1, 0.9, 0.9), one(True, None, 0, 0)]
    scores.append(one(failed=True))
    assert scores == sorted(set(scores), reverse=True)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("trials=0", "trials:"),
        ("controller=", "controller: missing"),
        ("controller=drive.py,drive.py", "same name"),
        ("controller.speed=1,2", "lists only"),
    ],
)
def test_bad_input(cli, override, message):
    code, _, errors = cli("tune", *SETUP, "out=t", override)
    assert (code, message in errors, Path("t").exists()) == (2, True, False), errors


def test_a_trial_is_dropped_only_when_it_is_far_behind():
    def scenes(*scores):
        return [SceneResult(env="", score=s, success=0, collided=0) for s in scores]

    earlier = [Trial(values={}, score=sum(s) / 2, envs=scenes(*s)) for s in ((1.2, 0), (1.0, 0.2), (-0.4, 0.1))]
    race = Race(earlier, places=2)  # it must reach 0.6, and may hope for 0.7 on the second scene
    assert [race.is_lost(scenes(*s)) for s in ((0.49,), (0.51,), (-1, -1))] == [True, False, False]
    assert race.estimate(scenes(0.3)) == pytest.approx(0.2)
    assert not Race(earlier, places=4).is_lost(scenes(-1))


def test_the_centre_of_settings_is_taken_on_each_scale():
    search = {"margin": {"low": 0, "high": 2}, "temperature": {"low": 1, "high": 100, "log": True}}
    search |= {"horizon": {"low": 2, "high": 9}, "guide": {"choices": [True, False]}}
    space = Space(Composer().compose(["controller=oc_npo"])["controller"] | {"search": search})
    settings = [dict(zip(search, s, strict=True)) for s in ((0, 1, 2, False), (1, 10, 3, True), (8, 100, 6, True))]
    assert space.centre(settings) == pytest.approx({"margin": 1, "temperature": 10, "horizon": 4, "guide": True})
