import contextlib
import io
import shlex
import shutil

import pandas as pd
import pytest

from safeswarm.benchmark.cli import main
from safeswarm.benchmark.stress import trials, workers
from safeswarm.benchmark.stress.config import compose
from safeswarm.benchmark.stress.spaces import Cases
from safeswarm.benchmark.stress.trials import Trial
from safeswarm.envs import Env, InputError
from safeswarm.envs.families.wide import Wide
from safeswarm.envs.families.wide.needs import Vehicle

PLUGIN = """
import os
from dataclasses import dataclass

from safeswarm.controllers import Controller
from safeswarm.envs import NotApplicable, PointMass


@dataclass
class Seek(Controller):
    flaw: str = ""
    speed: float = 1.0

    def reset(self, task):
        if type(task.model) is not PointMass:
            raise NotApplicable("it steers <b>point masses")
        super().reset(task)

    def act(self, obs):
        ahead = self.task.goal - obs.position
        control = 3 * (self.speed * ahead / ahead.norm(dim=-1, keepdim=True).clamp(min=0.3) - obs.velocity)
        if self.flaw == "raise" and self.task.delay or self.flaw == "second" and 1 in self.task.episode:
            raise KeyError("<i>lost")
        if self.flaw == "crash" and self.task.episode[0] == 1:
            print("going down")
            os._exit(3)
        if self.flaw == "void" and obs.step == 3:
            control[:, -1] = float("nan")
        return control
"""
MODEL = {"type": "point_mass", "radius": 0.2, "speed_limit": 1, "control_limit": 3}
TRIP = {"start": [0, 0], "goal": [2, 0]}
SCENE = """
version: 1
model: {type: point_mass, radius: 0.2, speed_limit: 1, control_limit: 3, noise: 0.02}
dt: 0.2
exit_time: 12
agents: [{start: [0, 0], goal: [3, 0]}, {start: [0, 6], goal: [3, 6]}, {start: [0, -6], goal: [3, -6]}]
obstacles: [{center: [5, 3], radius: 0.3}, {center: [1.5, 0.05], radius: 0.4}]
"""
KEYS = ["stress", "seek.py", "controller.flaw=raise", "env=file", "env.path=scene.yaml", "budget=24", "threads=1"]


@contextlib.contextmanager
def in_this_process(folder):
    """Works in a folder with the plugin and the scene, without worker processes. Yields the trials that are flown."""
    (folder / "seek.py").write_text(PLUGIN)
    (folder / "scene.yaml").write_text(SCENE)
    flown = []

    def call(_, function, config, trial):
        flown.extend([trial] * (function is trials.fly))
        return function(config, trial)

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(workers.Workers, "call", call)
        yield flown


@pytest.fixture
def flown(tmp_path):
    with in_this_process(tmp_path) as flown:
        yield flown


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stress")
    with in_this_process(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*KEYS, "out=out"]) == 1
    return folder, printed.getvalue()


def test_a_collision_and_an_error_are_found_shrunk_and_replayed(found, cli, monkeypatch):
    folder, printed = found
    assert "An agent hits an obstacle. It needs one agent and one obstacle." in printed
    assert "raises KeyError in seek.py, line 23. It needs one agent and 0.2 s of delay." in printed
    monkeypatch.chdir(folder)
    text = (folder / "out/failures/hit_obstacle-obstacles-point_mass.yaml").read_text()
    command = next(shlex.split(line)[2:] for line in text.splitlines() if line.startswith("# safeswarm run"))
    assert cli(*command, "out=again")[0] == 0
    rows = pd.read_csv(next(folder.glob("again/*/episodes.csv")))
    assert f"Fresh episodes that fail: {rows['collided'].sum()} of 20" in text and rows["collided"].sum() > 10


def test_a_lidar_stays_in_a_shrunk_failure_which_every_command_takes(flown, cli, tmp_path):
    keys = ["env=file", "env.path=scene.yaml", "env.lidar.range=2", "env.lidar.rays=24", "budget=1", "threads=1"]
    assert "It needs one agent and one obstacle." in cli("stress", "seek.py", *keys, "out=out")[1]
    assert all(trial.scene["lidar"] == {"range": 2, "rays": 24} for trial in flown)
    [path] = tmp_path.glob("out/failures/*.yaml")
    command = next(
        shlex.split(line)[2:] for line in path.read_text().splitlines() if line.startswith("# safeswarm run")
    )
    assert cli(*command, "out=again")[0] == 0
    rows = pd.read_csv(next(tmp_path.glob("again/*/episodes.csv")))
    assert f"Fresh episodes that fail: {rows['collided'].sum()} of 20" in path.read_text()
    assert "24 rays over 360 degrees, to 2 m" in cli("show", path)[1]
    assert "matches its stored row" in cli("replay", "again", "--frames", "2")[1]
    for plugin in ("cbf_pd", "cost=barrier"):
        assert cli("check", plugin, "env=file", f"env.path={path}", "steps=2")[0] == 0


def test_a_lidar_leaves_out_the_cases_of_wide_in_whose_berth_it_ends(flown):
    cases, kept = Cases(compose("seek.py", ["env.lidar.range=0.6"]), ["lidar.range"]), []
    for case in range(10):
        own = Env(Wide(case=case)).template
        if Vehicle.of(own).berth > 0.6:
            with pytest.raises(InputError, match=r"^env\.lidar\.range"):
                cases.draw(case)
        else:
            kept.append(scene := cases.draw(case).scene)
            assert (scene.lidar.range, scene.obstacles, scene.model) == (0.6, own.obstacles, own.model)
    assert 0 < len(kept) < 10


def test_it_goes_on_from_a_torn_journal_to_the_same_end(found, flown, cli, tmp_path):
    folder, printed = found
    shutil.copytree(folder / "out", tmp_path / "out")
    journal = next(tmp_path.glob("out/trials/*.jsonl"))
    lines = journal.read_text().splitlines()
    journal.write_text("\n".join([*lines[:-3], lines[-3][:40]]))
    (tmp_path / "out/failures/mine.yaml").write_text("version: 1")
    (tmp_path / "out/failures/old.yaml").write_text("# Written by `safeswarm stress`.\nversion: 1")
    with contextlib.chdir(folder):  # where the plugin was
        code, again, _ = cli(*KEYS, f"out={tmp_path / 'out'}")
    assert (code, again.replace(f"{tmp_path}/", ""), len(flown)) == (1, printed, 3)
    assert (tmp_path / "out/failures/mine.yaml").exists() and not (tmp_path / "out/failures/old.yaml").exists()
    assert list(tmp_path.glob("out/earlier/old-*.yaml"))


def test_the_page_plays_each_failure(found, visit):
    page = visit(found[0] / "out/index.html")
    assert page.locator("#failures li").count() == page.locator("#scene option").count() == 2
    assert page.locator("#success img").evaluate("image => image.naturalWidth") > 300
    pictures = set()
    for index in range(2):
        page.select_option("#scene", index=index)
        for episode in range(2):
            page.select_option("#episode", index=episode)
            pictures.add(page.locator("canvas").evaluate("canvas => canvas.toDataURL()"))
        assert (found[0] / "out" / page.locator("h3 a:visible").get_attribute("href")).exists()
    assert len(pictures) == 4 and "<i>lost" in page.locator("main").text_content()
    page.select_option("#scene", label=page.locator("#scene option", has_text="hits").text_content())
    assert "collisions 1" in page.locator(".readout").text_content()


def test_not_applicable_is_counted_and_is_no_failure(flown, cli, tmp_path, visit):
    code, printed, _ = cli("stress", "seek.py", "env=paper_simple", "budget=100", "threads=1")
    assert code == 0 and "not applicable: 100 " in printed and "Nothing was tested" in printed
    assert "<b>point masses" in visit(tmp_path / "runs/stress/index.html").locator("#summary").text_content()


def test_it_searches_wide_by_default_from_a_case_that_the_seed_gives(flown, cli):
    code, printed, progress = cli(
        "stress", "seek.py", "seed=2", "controller.speed=0", "budget=1", "env.exit_time=0.4", "threads=1"
    )
    assert code == 1 and "1 of 1 episodes failed (stall: 1)" in printed and "stall in case 200000" in progress


@pytest.mark.parametrize(
    ("keys", "fields", "kind", "agents"),
    [
        ([], {}, "success", []),
        ([], {"agents": [TRIP, {"start": [2, 0.1], "goal": [0, 0]}]}, "hit agent", [0, 1]),
        (["controller.speed=0"], {}, "stall", [0]),
        (["controller.speed=0.35"], {}, "late", [0]),
        (["controller.flaw=void"], {"agents": [TRIP, {"start": [0, 3], "goal": [2, 3]}]}, "non-finite control", [1]),
    ],
)
def test_an_episode_ends_in_one_kind(flown, keys, fields, kind, agents):
    trial = Trial({"model": MODEL, "agents": [TRIP], "exit_time": 4} | fields, 0, [0])
    (outcome,) = trials.fly(compose("seek.py", keys), trial)
    assert (outcome.kind, outcome.agents) == (kind, agents)


def test_only_a_hasty_trial_ends_a_standstill_before_the_exit_time(flown):
    trial = Trial({"model": MODEL, "agents": [TRIP], "exit_time": 40}, 0, [0], hasty=True)
    still, slow = (compose("seek.py", [f"controller.speed={speed}"]) for speed in (0, 0.1))
    (cut,), (whole,) = trials.fly(still, trial), trials.fly(still, trial._replace(hasty=False))
    assert cut.kind == whole.kind == "stall" and cut.step < 150 and whole.step == 400
    assert trials.fly(slow, trial)[0].kind == "success"
    assert trials.fly(slow, trial._replace(steps=7))[0].step == 7


def test_an_error_counts_only_for_its_own_episode(flown):
    outcomes = trials.fly(
        compose("seek.py", ["controller.flaw=second"]), Trial({"model": MODEL, "agents": [TRIP]}, 0, [0, 1])
    )
    assert [outcome.failed for outcome in outcomes] == [False, True]


def test_a_crash_ends_only_its_trial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "seek.py").write_text(PLUGIN)
    config, scene = compose("seek.py", ["controller.flaw=crash"]), {"model": MODEL, "agents": [TRIP]}
    with workers.Workers(config, 1, workers.Journal(tmp_path / "journal")) as pool:
        (crash,), (after,) = (pool.fly(Trial(scene, 0, [episode])) for episode in (1, 2))
    assert (crash.kind, after.kind) == ("crash", "success") and "exit code 3" in crash.message


def test_a_crash_is_shrunk_however_late_it_comes(flown, cli, monkeypatch):
    def die(_, function, config, trial):
        if trial.steps > 1000:
            raise ChildProcessError("gone")
        return function(config, trial)

    monkeypatch.setattr(workers.Workers, "call", die)
    code, printed, _ = cli("stress", "seek.py", "env=file", "env.path=scene.yaml", "budget=1", "threads=1")
    assert code == 1 and "The process dies. It needs only one agent." in printed and "in a batch of 20" in printed


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["budget=0"], "budget"),
        (["episodes=5"], "episodes: stress does not take it"),
        (["controller.sped=1"], "controller.sped"),
        (["env=swap,trap"], "one value"),
        (["seed=-1"], "seed"),
        (["env.model.radius=-1"], "radius"),
    ],
)
def test_bad_input_is_refused_before_any_flight(flown, cli, tmp_path, words, cause):
    code, _, message = cli("stress", "seek.py", *words)
    assert (code, flown) == (2, []) and cause in message and not (tmp_path / "runs").exists()
