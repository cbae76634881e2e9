import math

import numpy as np
import pytest

from safeswarm.benchmark.stress.scenes import CONDITIONS, changed, with_trips
from safeswarm.benchmark.stress.solvable import Standard, ways
from safeswarm.benchmark.stress.spaces import Neighbourhood
from safeswarm.envs import Env, Scene
from safeswarm.envs.families.wide import Wide

from ...envs.families import witness

MODEL = {"type": "point_mass", "radius": 0.2, "speed_limit": 1, "control_limit": 2}
BERTH = 0.35  # the radius, and three quarters of it more


def room(*trips, depth=4, **fields):
    agents = [{"start": start, "goal": goal} for start, goal in trips]
    return Scene(agents=agents, model=MODEL, bounds={"min": [0, 0], "max": [8, depth]}, goal_radius=0.2, **fields)


def door(width):
    return [{"center": [4, y], "size": [0.02, 4 - width]} for y in (0, 4)]


@pytest.mark.parametrize(("width", "open_"), [(2.3 * BERTH, True), (1.98 * BERTH, False), (0, False)])
def test_a_door_is_open_if_it_is_wider_than_two_berths(width, open_):
    found = ways(room(([1, 1], [7, 1]), obstacles=door(width)), 1.0)
    assert (found is not None) == open_
    assert not open_ or 2 * math.hypot(3, 1) < found[0] < 9


def test_agents_trade_places_only_where_one_can_move_aside():
    trips = ([1, 0.5], [7, 0.5]), ([7, 0.5], [1, 0.5])
    assert ways(room(*trips, lands=False), 1.0)
    assert ways(room(*trips, depth=1), 1.0) is None
    assert ways(room(*trips, depth=1, separation=False), 1.0)


def test_an_agent_that_stays_in_the_door_closes_it():
    first, second = ([1, 2], [4, 2]), ([1, 3], [7, 3])
    assert ways(room(second, first, obstacles=door(1), lands=False), 1.0)
    assert ways(room(first, ([1, 3], [4.2, 2]), obstacles=door(1), lands=False), 1.0) is None


def test_a_start_needs_room_to_brake_and_time_to_leave():
    assert ways(room(([0.5, 2], [7, 2])), 1.0)
    assert ways(changed(room(([0.5, 2], [7, 2])), agents=[{"start": [0.5, 2, -1, 0], "goal": [7, 2]}]), 1.0) is None
    mover = {"center": [1, 3], "radius": 0.3}
    assert ways(room(([1, 2], [7, 2]), obstacles=[mover | {"velocity": [0, 1]}]), 1.0)
    assert ways(room(([1, 2], [7, 2]), obstacles=[mover | {"velocity": [0, -1]}]), 1.0) is None


def test_a_tight_scene_sets_a_lower_standard_but_not_for_stronger_conditions():
    tight = room(([1, 1], [7, 1]), obstacles=door(0.62), exit_time=10)
    standard = Standard.of(tight)
    assert 0 < standard.share < 1
    assert standard.grant(tight) == tight
    assert standard.grant(CONDITIONS["position noise"].given(tight, 0.002)) is None
    assert standard.grant(changed(tight, obstacles=door(0.42))) is None
    assert standard.grant(with_trips(tight, [[0.5, 0.5]], [[7.5, 0.5]])).exit_time > 10


@pytest.mark.parametrize("case", [1, 4, 6, 8])
def test_the_independent_pilot_solves_what_is_granted_around_a_case(case):
    space = Neighbourhood({"env": {"type": "wide", "case": case}, "seed": 0}, [])
    base, near = Env(Wide(case=case)).template, space.draw(1).scene
    assert near != base and near.model.limits == base.model.limits
    clearance, used = witness.fly(Env(**dict(Standard.of(base).grant(near, shorten=True))))
    assert clearance > 0 and used < np.inf


def test_a_key_that_the_user_has_set_is_not_varied():
    config = {"env": {"type": "scene", "model": MODEL, "agents": [{"start": [0, 0], "goal": [3, 0]}]}, "seed": 0}
    for pinned, varies in (([], True), (["delay"], False)):
        space = Neighbourhood(config, pinned)
        assert any(space.draw(index).scene.delay for index in range(60)) == varies
