"""`safeswarm export`: its files as an independent reader finds them, its refusals, and its script on a mock team."""

import runpy
import sys
import types
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import yaml
from PIL import Image

from safeswarm.benchmark.commands import export as command
from safeswarm.benchmark.lab import crazyswarm
from safeswarm.benchmark.lab.curves import Splines
from safeswarm.benchmark.lab.export import RefusalError, export, rehearse
from safeswarm.benchmark.lab.room import Room
from safeswarm.benchmark.lab.shaping import Paths
from safeswarm.benchmark.studies import readback
from safeswarm.envs import Scene
from safeswarm.envs.plants import MeasuredCrazyflie

SEEK = """
def seek(view):
    ahead = view.goal - view.position
    return 3 * (ahead / max((ahead @ ahead) ** 0.5, 0.7) - view.velocity)
"""


def content(*trips, **keys):
    dim = len(trips[0][0])
    model = {"type": "point_mass" + "_3d" * (dim == 3), "radius": 0.07, "speed_limit": 1.0, "control_limit": 2.0}
    agents = [{"start": list(start), "goal": list(goal)} for start, goal in trips]
    return {"model": model, "agents": agents, "goal_radius": 0.1} | keys


def exported(folder, *trips, speed=1.0, **keys):
    """Of an episode in which all fly straight from its first instant, and vanish at their goals."""
    scene = Scene(**content(*trips, **keys))
    start, goal = np.array(trips, float).swapaxes(0, 1)
    arrival = np.linalg.norm(goal - start, axis=1) / speed
    times = 0.1 * np.arange(int(arrival.max() / 0.1) + 2)
    position = start + np.minimum(times[:, None] / arrival.clip(min=1e-9), 1)[..., None] * (goal - start)
    found = export(scene, Paths(position, 0.1, arrival, goal, scene.goal_radius), 1.0)
    for name, text in crazyswarm.files(found).items():
        (folder / name).write_text(text, encoding="utf-8")
    return found, readback.measures(folder, scene)


def box(center, size):
    return {"center": center, "size": size}


LANE = {"obstacles": [box([0, y], [4, 1]) for y in (-0.65, 0.65)], "bounds": {"min": [-3, -1], "max": [3, 1]}}
CASES = {
    "through one that has landed": ([([0, 0.5], [0, 0]), ([-2, 0], [2, 0])], {}),
    "right under another": ([([-1, 0, 1], [1, 0, 1]), ([1, 0, 1.3], [-1, 0, 1.3])], {}),
    "to one goal": ([([-2, 0], [0, 0]), ([0, 3], [0, 0])], {"goal_radius": 0.3}),
    "past a corner": ([([-1, 0], [1, 0])], {"obstacles": [box([0, 0.575], [0.3, 1])]}),
    "along a lane": ([([-2.5, 0], [2.5, 0])], LANE),
    "for a minute": ([([0, 0, 1], [60, 0, 2])], {}),
    "nowhere": ([([0, 0, 1], [0, 0, 1])], {}),
    "ahead of a mover": ([([-2, 0], [2, 0])], {"obstacles": [{"center": [0, 3], "radius": 0.3, "velocity": [0, -1]}]}),
}


@pytest.mark.parametrize("case", CASES)
def test_what_is_written_is_clear_smooth_and_within_limits(tmp_path, case):
    trips, keys = CASES[case]
    found, measures = exported(tmp_path, *trips, **keys)
    assert readback.sound(measures), measures
    assert found.departure < 0.45
    assert ("moving" in found.no_landing) == ("mover" in case)
    assert found.rehearsed_clearance[0] > 0


@pytest.mark.parametrize(
    ("spoil", "key"),
    [
        (lambda rows: rows + (np.arange(33) == 9) * 0.1, "clearance"),
        (lambda rows: rows * np.append(0.5, 2.0 ** np.tile(np.arange(8), 4)), "speed"),
        (lambda rows: rows + np.outer(np.arange(len(rows)) == 3, np.arange(33) == 3) * 0.1, "jump"),
        (lambda rows: rows[:-4], "at ends"),
    ],
)
def test_the_reader_finds_what_is_wrong(tmp_path, spoil, key):
    trips, keys = CASES["along a lane"]
    before = exported(tmp_path, *trips, **keys)[1]
    rows = np.loadtxt(path := tmp_path / "traj0.csv", delimiter=",", skiprows=1)
    np.savetxt(path, spoil(rows), delimiter=",", header="spoilt")
    after = readback.measures(tmp_path, Scene(**content(*trips, **keys)))
    assert not readback.sound(after)
    assert abs(after[key] - before[key]) > 0.05


def test_a_fast_episode_is_slowed_to_what_a_crazyflie_can_do(tmp_path):
    model = {"type": "point_mass", "radius": 0.07, "speed_limit": 8.0}
    found, measures = exported(tmp_path, ([0, 0], [8, 0]), speed=8, model=model)
    assert found.slowing > 4
    assert (measures["speed"] <= 2 / 8, measures["thrust"] < 10.1) == (True, True)


def test_it_slows_down_until_the_plant_too_keeps_clear():
    """Round a pillar, through a gap of a centimetre on each side. The plant's low gain carries it wide."""
    obstacles = [{"center": [0, 0], "radius": 0.42}, {"center": [0, 0.78], "radius": 0.2}]
    scene = Scene(**content(([0.5, 0], [-0.5, 0]), obstacles=obstacles))
    angles = np.linspace(0, np.pi, 17)[:, None, None]
    paths = Paths(0.5 * np.dstack([np.cos(angles), np.sin(angles)]), 0.1, np.array([1.6]), scene.goals, 0.1)
    found = export(scene, paths, 1.0)

    def clearance(curves):
        flown = rehearse(curves, MeasuredCrazyflie())[:, 0, :2]
        return min(np.linalg.norm(flown - o["center"], axis=1).min() - o["radius"] - 0.07 for o in obstacles)

    at_the_limits = max(found.curves.peak(1), (found.curves.peak(2) / 2) ** 0.5)
    assert clearance(found.curves.slowed(at_the_limits)) < 0 < clearance(found.curves)
    assert found.rehearsed_clearance[0] == pytest.approx(clearance(found.curves))


@pytest.mark.parametrize(
    ("trips", "keys", "words"),
    [
        ([([-2.5, 0], [2.5, 0]), ([-1, 0], [0, 0])], LANE, r"(drones 0 and 1|drone \d and obstacle \d) at \d\.\d\d s"),
        (
            [([0, 0, 1], [2, 0, 1]), ([0, 0, 1.3], [-2, 0, 1])],
            {},
            r"-0\.120 m between the wakes of drones 0 and 1 at 0\.0",
        ),
        ([([-2, 0], [0, 0]), ([0, 3], [0, 0])], {"goal_radius": 0.11}, r"drone \d has no room at its goal"),
        ([([0, 0, 0], [2, 0, 1])], {}, r"the starts leave .* drone 0 and the floor \(z = 0\)"),
        ([([0, 0, 1], [2, 0, -1])], {"bounds": {"min": [-3] * 3, "max": [3] * 3}}, "drone 0"),
        ([([5e6, 0], [5e6, 2])], {}, "float32"),
    ],
)
def test_what_cannot_be_mended_is_refused_with_who_and_when(tmp_path, trips, keys, words):
    with pytest.raises(RefusalError, match=words):
        exported(tmp_path, *trips, **keys)


def test_peaks_and_slopes_agree_with_brute_force():
    rng, splines = np.random.default_rng(0), Splines(5, 0.7)
    curves = splines.curves(rng.normal(size=(splines.size, 3, 3)))
    for derivative in (1, 2):
        dense = np.linalg.norm(curves(curves.times(1e-4), derivative), axis=2).max()
        assert dense <= curves.peak(derivative) * (1 + 1e-12) < dense * (1 + 1e-5)

    obstacles = [box([3, 0, 1], [1, 1, 1]), {"center": [0, 3, 1], "radius": 0.5, "velocity": [1, 0, 0]}]
    room = Room.of(Scene(**content(([0, 0, 1], [1, 0, 1]), obstacles=obstacles)))
    points, move = rng.normal(size=(2, 20, 3, 3))
    before, after = (room.gaps(points + step * move, np.arange(20.0), 1e9) for step in (0, 1e-7))
    relative = move[before.sample, before.drone]
    relative -= move[before.sample, before.other.clip(min=0)] * (before.other >= 0)[:, None]
    assert (after.size - before.size) / 1e-7 == pytest.approx((before.slope * relative).sum(1), abs=1e-4)


def fly_script(folder, monkeypatch):
    """Runs fly.py on a mock of Crazyswarm2's Python interface. Returns all that it was told."""

    class Trajectory:
        def loadcsv(self, path):
            self.name, self.rows = Path(path).name, np.loadtxt(path, delimiter=",", skiprows=1)
            self.duration = self.rows[:, 0].sum()

        def eval(self, time):
            assert 0 <= time <= self.duration
            return types.SimpleNamespace(pos=self.rows[int(time / self.rows[0, 0]), [1, 9, 17]])

    swarm, robots = mock.Mock(), yaml.safe_load((folder / "crazyflies.yaml").read_bytes())["robots"]
    swarm.allcfs.crazyfliesByName = {name: getattr(swarm, name) for name in sorted(robots)}
    monkeypatch.setitem(sys.modules, "crazyflie_py", types.SimpleNamespace(Crazyswarm=lambda: swarm))
    monkeypatch.setitem(sys.modules, "crazyflie_py.uav_trajectory", types.SimpleNamespace(Trajectory=Trajectory))
    monkeypatch.setattr("builtins.input", swarm.input)
    runpy.run_path(str(folder / "fly.py"), run_name="__main__")
    return swarm


def test_the_script_gives_each_drone_its_own_curve_and_starts_all_at_once(tmp_path, monkeypatch):
    exported(tmp_path, *[([i, 0, 1 + i / 20], [i, 1, 1]) for i in range(16)])
    robots = yaml.safe_load((tmp_path / "crazyflies.yaml").read_bytes())["robots"]
    assert [robot["initial_position"] for robot in robots.values()] == [[i, 0, 0] for i in range(16)]
    assert [robots[name]["uri"] for name in ("cf10", "cf16")] == [
        "radio://0/80/2M/E7E7E7E70A",
        "radio://1/90/2M/E7E7E7E710",
    ]
    swarm = fly_script(tmp_path, monkeypatch)
    assert swarm.cf11.uploadTrajectory.call_args.args[2].name == "traj10.csv"
    assert swarm.cf11.takeoff.call_args.kwargs["targetHeight"] == 1.5
    assert [call[0] for call in swarm.allcfs.mock_calls] == ["startTrajectory", "land"]
    assert swarm.allcfs.startTrajectory.call_args.kwargs == {"relative": False}


def test_the_script_neither_takes_off_nor_lands_through_anything(tmp_path, monkeypatch):
    trips = ([0, 0, 1], [2, 0, 1]), ([0, 0, 2], [-2, 0, 1])
    found, _ = exported(tmp_path, *trips, obstacles=[box([2, 0, 0.3], [1, 1, 0.1])])
    assert ("drones 0 and 1" in found.no_take_off, "drone 0 and obstacle 0" in found.no_landing) == (True, True)
    swarm = fly_script(tmp_path, monkeypatch)
    assert (swarm.input.called, swarm.cf1.takeoff.called, swarm.allcfs.land.called) == (True, False, False)


@pytest.fixture
def study(cli, tmp_path):
    """Flies a scene straight into runs/, unrecorded."""

    def run(*trips, controller="cbf_pd", **keys):
        (tmp_path / "scene.yaml").write_text(yaml.safe_dump({"version": 1, **content(*trips, **keys)}))
        keys = "env=file", "env.path=scene.yaml", "episodes=1", "record=0", "out=runs"
        assert cli("run", f"controller={controller}", *keys)[0] == 0

    (tmp_path / "seek.py").write_text(SEEK)
    return run


def test_the_command_writes_a_stored_episode_and_overwrites_nothing(study, cli, tmp_path):
    study(*(trips := [([0, 0], [2, 0]), ([0, 1], [2, 1])]))
    code, out, _ = cli("export", "runs", "--out", "lab", "--height", 0.8)
    assert (code, "least clearance flown on crazyflie_measured: 0.8" in out, "open loop" in out) == (0, True, True)
    assert readback.sound(readback.measures(tmp_path / "lab", Scene(**content(*trips))))
    assert readback.read(tmp_path / "lab")[1][0, ..., 2] == pytest.approx(0.8)
    assert (tmp_path / "lab" / "traj1.csv").read_text().startswith("duration,x^0,x^1,")
    assert Image.open("lab/export.png").width > 1000
    assert "already holds traj" in cli("export", "runs", "--out", "lab")[2]

    study(*trips, controller="seek.py:seek")
    assert "--controller: name one of" in cli("export", "runs", "--out", "other")[2]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"obstacles": [box([1, 0], [0.2, 1])]}, "the episode collided (first hit: obstacle, at"),
        ({"exit_time": 1}, "the episode did not arrive"),
        ({"agents": [{"start": [0, y], "goal": [2, y]} for y in (0, 0.2)]}, "the wakes of drones 0 and 1 at 0.0"),
    ],
)
def test_a_refusal_writes_nothing(study, cli, tmp_path, keys, words):
    study(([0, 0], [2, 0]), controller="seek.py:seek", **keys)
    code, _, errors = cli("export", "runs", "--out", "lab")
    assert (code, words in errors, (tmp_path / "lab").exists()) == (1, True, False)


def test_a_full_disk_leaves_no_part_of_a_team(tmp_path, monkeypatch):
    def write(path, content):
        if not content:
            raise OSError("full")
        path.write_bytes(content)

    monkeypatch.setattr(command, "write_atomically", write)
    with pytest.raises(OSError, match="full"):
        command._write(tmp_path, {"traj0.csv": b"1", "traj1.csv": b""})
    assert not list(tmp_path.iterdir())
