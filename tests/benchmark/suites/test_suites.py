"""The suite of cases, the guarded track, and what ships of the suites."""

import itertools
import json
import os
import re
from concurrent.futures import Future
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from safeswarm.benchmark import parts, plugins, runner
from safeswarm.benchmark.commands import bench
from safeswarm.benchmark.config import Composer
from safeswarm.benchmark.report.ranking import costs
from safeswarm.benchmark.studies import entrants, leaderboard
from safeswarm.benchmark.studies.pages import boards
from safeswarm.benchmark.suites import cases, fingerprint, rows, suite
from safeswarm.benchmark.suites.suite import Suite
from safeswarm.envs import Env
from safeswarm.envs.families.wide import Wide
from safeswarm.envs.plants import MeasuredCrazyflie

GUARD = ["joint_plan", "delay_predictor", "wind_offset", "guard"]
PILOTS = """
import os
from dataclasses import dataclass
from pathlib import Path
from safeswarm.controllers import Controller
from safeswarm.envs import NotApplicable

@dataclass
class Fast(Controller):
    speed: float = 1.0
    search = {"speed": {"low": 0.3, "high": 1.0}}

    def act(self, obs):
        ahead = self.task.goal - obs.position
        return 4 * (self.speed * ahead / ahead.norm(dim=-1, keepdim=True) - obs.velocity)

@dataclass
class Slow(Fast):
    speed: float = 0.5

class Picky(Fast):
    def reset(self, task):
        if task.model.dim == 3:
            raise NotApplicable("too high")
        super().reset(task)

class Shirker(Fast):
    error = NotApplicable

    def act(self, obs):
        if obs.position.max() > 1.2 and self.task.goal.shape[-1] == 2:
            raise self.error("too far")
        return super().act(obs)

class Faulty(Shirker):
    error = RuntimeError

class Aloof(Slow):
    def act(self, obs):
        return super().act(obs) * (self.task.goal.max() > 5)

class Homebound(Fast):
    def reset(self, task):
        Path(f"{os.getpid()}-{task.goal.max():.0f}.flew").touch()
        if task.goal.max() == 2 and os.getpid() != int(os.environ["HOME_PROCESS"]):
            os._exit(3)
        super().reset(task)
"""


def ever_further(scene, wide, tuning_seed=None):
    """In place of a scene's cases: a lone point mass, whose goal is a metre further in each. The third is 3D."""
    for metres in itertools.count(1 if tuning_seed is None else 1.5):
        up = [0] * (metres == 3)
        model = {"type": "point_mass" + "_3d" * len(up), "radius": 0.1, "control_limit": 2, "speed_limit": 2}
        agents = [{"start": [0, 0, *up], "goal": [metres, 0, *up]}]
        yield {"type": "scene", "name": scene, "model": model, "agents": agents, "exit_time": 12, "dt": 0.2}


@pytest.fixture
def tiny(cli, tmp_path, monkeypatch):
    """A suite of three such cases."""
    monkeypatch.setattr(suite, "FOLDER", tmp_path)
    monkeypatch.setattr(cases, "cases", ever_further)
    monkeypatch.setattr(leaderboard, "_suite", Suite.named)
    definition = {"version": 1, "seed": 0, "episodes": 3, "scenes": ["known_map"], "trial_episodes": 1}
    definition |= {
        "trials": {"open": 9, "guarded": 3},
        "entrants": {"slow": "pilots.py:Slow", "fast": "pilots.py:Fast"},
    }
    Path("tiny.yaml").write_text(yaml.safe_dump(definition))
    Path("pilots.py").write_text(PILOTS)


def test_behind_the_guard_equal_success_is_ranked_by_time_on_the_cases_that_the_entry_flies(tiny, cli):
    leaderboard.remake("tiny", Path("runs"), Path("results"), track="guarded")
    assert "`fast` ranks first" in Path("results/leaderboard/README.md").read_text()
    keys = ["suite=tiny", "track=guarded", "out=b"]
    code, text, _ = cli("bench", "pilots.py:Picky", "controller.speed=0.7", *keys)
    assert (code, "not applicable on known_map: too high" in text, "with 2 of its 3 cases" in text) == (0, True, True)
    table = pd.read_csv("b/bench-tiny_guarded/leaderboard.csv", index_col=0)
    assert table["rank"].to_dict() == {"fast": 1, "Picky (entry)": 2, "slow": 3}
    assert table[["episodes", "success"]].values.tolist() == [[2, 1]] * 3
    assert table["time_to_goal"].iloc[1] == 1 and "controller_ms" not in table  # the median; and of one machine
    for path in Path("b").glob("*/config.yaml"):
        assert list(yaml.safe_load(path.read_text())["controller"]["filters"]) == GUARD
    code, _, errors = cli("bench", "pilots.py:Fast", "suite=tiny")
    assert (code, "make leaderboard SUITE=tiny`" in errors) == (2, True)  # the open track has episodes of its own


def test_an_entry_cannot_shed_the_cases_that_it_would_lose(tiny, cli):
    """Both give up in the second case alone, which has the model of the first."""
    definition = Path("tiny.yaml")
    definition.write_text(definition.read_text().replace("slow: pilots.py:Slow", "shirker: pilots.py:Shirker"))
    leaderboard.remake("tiny", Path("runs"), Path("results"))
    assert "count as failed: 1 of `shirker`" in Path("results/leaderboard/tiny.md").read_text()
    for name, status in (("Shirker", 0), ("Faulty", 1)):
        assert cli("bench", f"pilots.py:{name}", "suite=tiny", f"out={name}")[0] == status
        table = pd.read_csv(f"{name}/bench-tiny/leaderboard.csv", index_col=0)
        assert table["episodes"].tolist() == [3] * 3
        assert table.loc[[f"{name} (entry)", "shirker"], "success"].tolist() == pytest.approx([2 / 3] * 2)
    code, _, errors = cli("bench", "pilots.py:Fast", "suite=tiny", "controller.speed=${steps:4}")
    assert (code, "interpolates" in errors) == (2, True)


def test_workers_fly_some_cases_as_this_process_would_and_leave_it_what_they_cannot(tiny, cli, monkeypatch):
    """A worker is first offered the first two cases. It dies at the second."""
    leaderboard.remake("tiny", Path("runs"), Path("results"))
    monkeypatch.setenv("HOME_PROCESS", str(os.getpid()))
    monkeypatch.setattr(bench, "_CASES_A_PROCESS", 1)
    monkeypatch.setattr(bench.threads, "cores", lambda: 2)
    monkeypatch.setattr(bench.Pool, "submit", offering_the_first(2))
    tables = []
    for out, keys, here, elsewhere in (("a", [], "23", "12"), ("b", ["threads=1"], "123", "")):
        assert cli("bench", "pilots.py:Homebound", "suite=tiny", f"out={out}", *keys)[0] == 0
        flights = {path.stem: path.unlink() for path in Path().glob("*.flew")}
        own = {flight for flight in flights if flight.startswith(f"{os.getpid()}-")}
        assert [sorted(flight[-1] for flight in some) for some in (own, flights.keys() - own)] == [
            [*here],
            [*elsewhere],
        ]
        tables.append(Path(out, "bench-tiny/leaderboard.csv").read_text())
    assert tables[0] == tables[1]


def offering_the_first(count):
    """In place of `Pool.submit`, without the race for who reaches a case first."""
    calls = itertools.count()

    def submit(pool, *call):
        offer = Future()
        if next(calls) < count:
            try:
                offer.set_result(pool.call(*call))
            except ChildProcessError as crash:
                offer.set_exception(crash)
        return offer

    return submit


def test_tuning_on_a_suite_takes_its_budget_its_track_and_other_cases(tiny, cli):
    assert cli("tune", "controller=pilots.py:Slow", "suite=tiny", "track=guarded", "out=t")[0] == 0
    history, tuned = json.loads(Path("t/Slow.trials.json").read_text()), Path("t/Slow.yaml").read_text()
    assert [env["agents"][0]["goal"][0] for env, _ in history["setup"]["env"]] == [1.5]
    assert [scene["env"] for scene in history["confirmations"][0]["envs"]] == [f"known_map {k}" for k in (1, 2, 3)]
    speeds = [trial["values"]["speed"] for trial in history["trials"]]
    assert history["confirmations"][0]["values"]["speed"] == pytest.approx(np.mean(speeds)) and len(speeds) == 3
    assert (yaml.safe_load(tuned)["speed"], list(yaml.safe_load(tuned)["filters"])) == (max(speeds), GUARD)
    for keys, message in ((["suite=tiny", "env.delay=1"], "fixes its scenes"), (["track=guarded"], "needs a suite")):
        code, _, errors = cli("tune", "controller=pilots.py:Slow", *keys)
        assert (code, message in errors) == (2, True)


def test_a_winner_is_refined_on_cases_that_the_search_has_not_flown(tiny, cli, monkeypatch):
    keys = ["controller=pilots.py:Aloof", "suite=tiny", "trials=12", "out=t"]  # its trials tie, as it stands still
    assert cli("tune", *keys)[0] == 0
    history, tuned = json.loads(Path("t/Aloof.trials.json").read_text()), Path("t/Aloof.yaml").read_text()
    flown = [[int(s["env"].split()[1]) for s in history[stage][0]["envs"]] for stage in ("screenings", "decisions")]
    assert flown == [list(range(4, 8)), list(range(8, 16))]
    speed = yaml.safe_load(tuned)["speed"]
    assert speed == pytest.approx(history["confirmations"][0]["values"]["speed"] + 0.3 * 0.7, abs=1e-3)
    assert re.search(rf"# Refined on 8 other episodes a scene: the centre \S+, then speed={speed} ", tuned)
    monkeypatch.delattr(runner, "batches")  # so that it cannot fly again
    assert cli("tune", *keys)[0] == 0 and Path("t/Aloof.yaml").read_text() == tuned


def test_the_guarded_track_has_the_same_filters_whatever_an_entrant_brings():
    guarded = Suite.named("wide", "guarded")
    ours = Composer().compose(["controller=bas_guard"])["controller"]
    assert guarded.config(["controller=bas_guard"])["controller"] == ours
    brought = ["controller=cbf_pd", "+filter=[guard,last_resort]", "controller.filters.guard.risk=0.5"]
    filters = guarded.config(brought)["controller"]["filters"]
    assert list(filters) == ["cbf", "last_resort", *GUARD] and filters["guard"] == ours["filters"]["guard"]
    assert list(Suite.named("wide").config(brought)["controller"]["filters"]) == ["cbf", "guard", "last_resort"]


def test_a_track_without_a_budget_flies_the_open_tracks_settings_and_tunes_none(tmp_path):
    assert Suite.named("hard", "guarded").entrants["orca"] == "hard/orca"
    assert Suite.named("wide", "guarded").entrants["orca"] == "wide_guarded/orca"
    entrants.retune("hard", tmp_path, "guarded")
    assert not any(tmp_path.iterdir())


def test_costs_are_relative_to_each_episode_and_pass_over_failures():
    times = {"a": [1, 100, 7], "b": [2, 200, 7], "c": [4, 1600, 1e9]}
    table = pd.DataFrame([(name, k, time) for name, own in times.items() for k, time in enumerate(own)])
    table = table.set_axis(["controller_label", "episode", "time_to_goal"], axis=1).assign(env_label="s", seed=0)
    found = costs(table.assign(success=table["time_to_goal"] < 1e9))["time_to_goal"]
    assert found.tolist() == [round(0.25 ** (1 / 3), 2), 1, 4]


def test_wide_flies_the_familys_own_cases_and_tunes_on_others():
    wide = Suite.named("wide")
    legs, tuning = wide.legs(range(wide.episodes)), [*wide.legs(range(2), 0), *wide.legs(range(2), 1)]
    numbers = [leg.env["case"] for leg in legs + tuning]
    assert len(set(numbers)) == len(numbers) == 120 + 12
    for leg in legs[:6]:
        scene, plain = parts.build_env(leg.env).template, Env(Wide(case=leg.env["case"])).template
        changed = [key for key in type(scene).model_fields if getattr(scene, key) != getattr(plain, key)]
        assert changed == {"known_map": [], "unknown_map": ["lidar"], "crazyflie": ["plant"]}[leg.env["name"]]
    assert isinstance(scene.plant, MeasuredCrazyflie) and scene.model.dim == 3 and scene.model.radius <= 0.1


def test_the_readme_shows_the_headlines_rates_in_order():
    readme = (plugins.ROOT / "README.md").read_text("utf-8")
    shown = re.findall(r"^\| `wide/(\w+)`[^|]*\| ([\d.]+) \[.*?\] \| ([\d.]+) \|", readme, re.MULTILINE)
    ranks = boards.Board.of(Suite.named("wide")).ranks
    assert [name for name, *_ in shown] == list(ranks.index)
    assert np.array(shown)[:, 1:].astype(float) == pytest.approx(100 * ranks[["success", "collided"]].values, abs=0.05)


def test_the_readme_shows_success_behind_the_guard():
    readme = (plugins.ROOT / "README.md").read_text("utf-8")
    shown = re.findall(r"^\| `wide/(\w+)`.*\| ([\d.]+) \|$", readme, re.MULTILINE)
    success = 100 * boards.Board.of(Suite.named("wide", "guarded")).ranks["success"]
    assert {name: float(rate) for name, rate in shown} == pytest.approx(success.to_dict(), abs=0.05)


def test_a_finding_names_the_scenes_with_collisions_behind_the_guard():
    named = {b.suite.board: re.findall(r"All collisions are on (.*?):", boards._finding(b)) for b in boards.shipped()}
    assert {board: scenes for board, scenes in named.items() if scenes} == {"standard_guarded": ["`crossing`"]}


@pytest.mark.parametrize("board", boards.shipped(), ids=lambda board: board.suite.board)
def test_what_ships_is_of_the_present_scenes_and_is_what_the_results_show(board):
    for leg in board.suite.legs(range(2)):
        now = fingerprint.fingerprint(parts.build_env(leg.env), board.suite.seed + leg.seed, len(leg.episodes))
        assert not fingerprint.difference(board.published.fingerprints[leg.label], now)
    assert board.ranks["whole"].all()
    assert boards._finding(board) in (plugins.ROOT / "results/leaderboard/README.md").read_text("utf-8")
    assert sum(path.stat().st_size for path in rows.paths(board.suite)) < 4e5
