"""The joint plan: its search against Dijkstra's, its roadmap against exact distances, and whole puzzles."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from safeswarm.benchmark import run
from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.episodes import fly
from safeswarm.benchmark.radio_check import eavesdropping
from safeswarm.controllers.routing import lattice as space
from safeswarm.controllers.routing.steering import direction, steer_pivot
from safeswarm.envs import Env, Simulator, geometry
from safeswarm.envs.models.dynamics import dynamics_of

ROBOT = {"type": "unicycle", "radius": 0.3, "control_limit": (1.0, 2.0)}
WITHOUT = {"controller.filters.joint_plan": None}


def passage(agents, **keys):
    """Two rooms, and one lane between them."""
    blocks = [{"center": [4.5, y], "size": [3, 1.5]} for y in (0.75, 3.25)]
    scene = {"model": ROBOT, "bounds": {"min": [0, 0], "max": [9, 4]}, "goal_radius": 0.2, "exit_time": 30}
    return Env(**scene | {"agents": [{"start": s, "goal": g} for s, g in agents], "obstacles": blocks} | keys)


HEAD_ON = [([2, 2], [8, 2]), ([7, 2], [1, 2])]


@pytest.mark.parametrize("parity", [0, 1])
def test_the_cheapest_paths_are_dijkstras(parity):
    grid, rng, ticks = space.Lattice.of(2, 0.2, 0.3, 0.05, 0.3), np.random.default_rng(parity), 7
    side = 2 * grid.reach + 1
    cost, start = rng.exponential(size=(ticks + 1, side**2)).astype(np.float32), side**2 // 2
    where, edges = np.indices((side, side)).reshape(2, -1).T, []
    near = np.flatnonzero(abs(where - grid.reach).max(1) < ticks)
    for t in range(1, ticks + 1):
        for step in np.ndindex(3, 3):
            step = np.subtract(step, 1)
            if (t + parity) % 2 or not step.all():
                to = (where[near] + step) @ (side, 1)
                price = cost[t, to] + space._MOVE * np.hypot(*step) / space.WAY
                edges.append([price, (t - 1) * side**2 + near, t * side**2 + to])
    price, first, second = np.concatenate(edges, 1)
    graph = sparse.csr_matrix((price, (first.astype(int), second.astype(int))), (cost.size,) * 2)
    truth = dijkstra(graph, indices=start).reshape(cost.shape)
    space._cheapest(grid, cost, start, parity)
    np.testing.assert_allclose(np.where(cost < 1e29, cost, np.inf), truth, rtol=1e-5)


@pytest.mark.parametrize(("width", "passable"), [(0.64, True), (0.7, True), (0.59, False)])
def test_a_door_has_nodes_in_it_wherever_the_lattice_lies_if_a_body_passes(width, passable):
    grid, rng = space.Lattice.of(2, 0.2, 0.3, 0.07, 0.3), np.random.default_rng(0)
    posts = np.array([[0, side * (width / 2 + 3), 0.15, 3, 0, 0, 0] for side in (-1, 1)], float)
    for shift in rng.uniform(0, 0.2, (10, 2)):
        corner, bounds = (*(shift - 4), 0.0), np.array([[-9.0, -9], [9, 9]])
        nodes, room = space.nodes_and_room(grid, corner, (-1.0, 0.0, 0.0), posts, bounds)
        free = np.ascontiguousarray(nodes[room >= 0, :2])
        assert (geometry.nearest_obstacle(free, posts)[0] >= 0.3 - 1e-9).all()
        assert (abs(free[:, 0]) < 0.15).any() == passable


@pytest.mark.parametrize(
    "env",
    [
        passage(HEAD_ON),
        passage(HEAD_ON, delay=0.1, radio={"loss": 0.2, "delay": 0.2}),
        passage([([4.5, 2], [4.5, 2]), ([1, 2], [8, 2])], arrival="together"),
        passage([([2.2, 2], [4.5, 2]), ([0.6, 1], [8, 3])], lands=False),
    ],
    ids=["head on", "over a bad radio", "one must leave its goal", "one must not park yet"],
)
def test_it_solves_what_the_sampler_alone_does_not(env):
    rows, alone = (run("bas_guard", env, overrides=keys, episodes=3) for keys in ({}, WITHOUT))
    assert rows.success.all()
    assert (rows.joint_plan_steps > 0).all()
    assert not alone.success.all()
    assert not alone.collided.any()


def test_any_controller_can_wear_it():
    keys = ["controller.filters.cbf=null", "+filter=[joint_plan,guard]"]
    assert run("cbf_pd", passage(HEAD_ON), overrides=keys, episodes=1).success.all()
    assert not run("cbf_pd", passage(HEAD_ON), episodes=1).reached.any()


def test_it_changes_nothing_while_an_agent_makes_headway():
    env = passage(HEAD_ON[:1])
    worn, bare = (fly(make_job("bas_guard", env, keys).controller, env, 0, [0], [0]) for keys in ({}, WITHOUT))
    assert worn.rows.success.all()
    assert np.array_equal(worn.recording["state"], bare.recording["state"])


def test_plans_depend_on_neither_the_batch_nor_fresh_rows():
    env, controller = passage(HEAD_ON), make_job("bas_guard", "swap").controller
    one, many = (fly(controller, env, 0, episodes, [2]) for episodes in ([2], [0, 1, 2]))
    assert one.rows.joint_plan_steps[0] > 0
    assert np.array_equal(one.recording["state"], many.recording["state"])
    assert not eavesdropping(controller, passage([([3.5, 2], [8, 2]), ([4.3, 2], [1, 2])], radio={"delay": 0.3}), 0)


def test_bas_guard_passes_a_door_with_three_centimetres_to_spare():
    posts = [{"center": [0, y], "size": [0.2, 2.67]} for y in (-1.665, 1.665)]
    bounds = {"min": [-4, -3], "max": [4, 3]}
    env = Env(model=ROBOT, agents=[{"start": [-2, 1], "goal": [2, 1]}], obstacles=posts, bounds=bounds, exit_time=30)
    assert run("bas_guard", env, episodes=3).success.all()


def test_bas_guard_warns_of_a_step_that_is_too_long(caplog):
    run("bas_guard", "swap", overrides={"env.dt": 2, "env.exit_time": 2}, episodes=1)
    assert "env.dt=2 s is too long" in caplog.text


def test_a_unicycle_moves_its_pivot_as_asked_or_slower():
    task, rng, lead = Simulator(passage(HEAD_ON), 0, [0]).task(), np.random.default_rng(0), 0.2
    state, wanted = rng.normal(size=(50, 3)), rng.normal(0, 0.5, (50, 2))
    control = steer_pivot(task, state, wanted, lead)
    after = dynamics_of(task.model).step(state, control, 1e-7)
    share = ((after - state)[:, :2] + lead * (direction(after) - direction(state))) / 1e-7 / wanted
    np.testing.assert_allclose(share[:, 0], share[:, 1], rtol=1e-3)
    at_limit = np.isclose(abs(control) / task.model.limits, 1).any(1)
    assert at_limit.any() and (share > 0).all() and (np.isclose(share[:, 0], 1, rtol=1e-3) != at_limit).all()


def test_a_tube_that_the_guard_narrows_is_narrow_for_the_plan_too():
    """In these two forests no way is wide enough for the measured tube of a uav in gusts."""
    job = make_job("bas_guard", "gusty")
    assert fly(job.controller, job.env, 1000, [0, 1]).rows.success.all()
    assert (job.controller.nominal.task._narrowed > 0).all()
