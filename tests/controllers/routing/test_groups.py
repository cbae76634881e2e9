"""Whole puzzles on which priorities fail."""

import numpy as np
import pytest

from safeswarm.benchmark import run
from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.episodes import fly
from safeswarm.benchmark.radio_check import eavesdropping
from safeswarm.controllers.routing import groups
from safeswarm.envs import Env

ROBOT = {"type": "unicycle", "radius": 0.3, "control_limit": (1.0, 2.0)}


def scene(size, blocks, trips, **keys):
    """`blocks` are each the least and most x, and the least and most y."""
    obstacles = [{"center": [(a + b) / 2, (c + d) / 2], "size": [b - a, d - c]} for a, b, c, d in blocks]
    agents = [{"start": start, "goal": goal} for start, goal in trips]
    keys = {"model": ROBOT, "goal_radius": 0.15, "exit_time": 45, "lands": False} | keys
    return Env(bounds={"min": [0, 0], "max": size}, obstacles=obstacles, agents=agents, **keys)


def alcove(**keys):
    trips = [([0.5, 0.4], [5.5, 0.4]), ([1.4, 0.4], [4.4, 0.4])]
    return scene([6, 1.3], [(0, 2, 0.8, 1.3), (2.72, 6, 0.8, 1.3)], trips, arrival="together", **keys)


PUZZLES = {
    "a tight alcove": alcove(),
    "three turn round in a dead end, over a slow radio": scene(
        [6.5, 3],
        [(3, 6.5, 0, 1), (3, 6.5, 2, 3)],
        [([4 + k, 1.5], [6 - k, 1.5]) for k in range(3)],
        arrival="together",
        radio={"delay": 0.1},
    ),
    "one must not park in a lane for two": scene([7, 1.4], [], [([0.6, 0.7], [4.9, 0.7]), ([5.6, 0.7], [2.4, 0.7])]),
    "round one that has parked": scene(
        [5, 7], [(2, 3, 0, 0.6), (2, 3, 1.5, 6)], [([2.5, 1.05], [2.5, 1.05]), ([0.8, 1], [4.2, 1])]
    ),
}


@pytest.mark.parametrize("name", PUZZLES)
def test_a_group_solves_what_priorities_do_not(name, monkeypatch):
    assert run("bas_guard", PUZZLES[name], episodes=3).success.all()
    monkeypatch.setattr(groups, "_LARGEST", 0)
    assert not run("bas_guard", PUZZLES[name], episodes=3).success.all()


def test_schedules_depend_on_neither_the_batch_nor_fresh_rows():
    controller = make_job("bas_guard", "swap").controller
    one, many = (fly(controller, alcove(), 0, episodes, [1]) for episodes in ([1], [0, 1]))
    assert np.array_equal(one.recording["state"], many.recording["state"])
    assert not eavesdropping(controller, alcove(radio={"delay": 0.3}), 0)


def test_a_slit_that_the_body_does_not_pass_is_given_up():
    body = {"type": "point_mass", "radius": 0.1, "speed_limit": 1, "control_limit": 2}
    env = scene([3, 3], [(1.4, 1.45, 0.8, 1.9), (1.45, 1.5, 2.094, 3)], [([1, 2], [2, 2])], model=body, exit_time=25)
    keys = ["controller.filters.cbf=null", "+filter=[joint_plan,guard]"]
    batch = fly(make_job("cbf_pd", env, keys).controller, env, 0, [0], [0])
    assert batch.rows.success.all() and np.nanmin(batch.recording["state"][0, :, 0, 1]) < 0.8
