"""Each part of `bas_shield` on a case that it exists for."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage

from safeswarm.benchmark import run
from safeswarm.benchmark.api import make_job
from safeswarm.controllers import Controller
from safeswarm.controllers.estimation.neighbours import Listener
from safeswarm.controllers.filters.last_resort import LastResort
from safeswarm.controllers.routing.give_way import GiveWay
from safeswarm.controllers.routing.guides import Guides
from safeswarm.controllers.routing.routes import _descend
from safeswarm.envs import Env, Simulator

LAY_BY = {"env.path": Path(__file__).parents[3] / "examples" / "lay_by.yaml"}
ROBOT = {"type": "unicycle", "radius": 0.3, "control_limit": [1, 2]}
DRONE = {"type": "point_mass", "radius": 0.3, "control_limit": 2, "speed_limit": 2}


def test_it_lets_a_neighbour_by_before_it_parks():
    assert run("bas_shield", "file", overrides=LAY_BY, episodes=2).success.all()
    rude = run("ablation/no_give_way", "file", overrides=LAY_BY | {"env.exit_time": 20}, episodes=1)
    assert rude.agent_success_rate.tolist() == [0.5]


def test_a_new_guide_reaches_both_back_ends():
    values = []
    for backend in ("fused", "torch"):
        job = make_job("bas_shield", "file", LAY_BY, backend=backend)
        simulator, planner = Simulator(job.env, 0, [0]), job.controller.nominal
        job.controller.reset(simulator.task())
        first = planner.backend.path_values(*planner.pose(simulator.observe())[1:])
        planner.guides.redirect(0, planner.guides.first(1))
        values.append(planner.backend.path_values(*planner.pose(simulator.observe())[1:]))
        assert (values[-1][0] != first[0]).all()
        assert (values[-1][1] == first[1]).all()
    assert np.median(np.abs(values[0] / values[1] - 1)) < 1e-4


def test_a_head_on_meeting_in_one_lane_is_resolved():
    agents = [{"start": [1, 2], "goal": [6, 1]}, {"start": [6, 2], "goal": [1, 3]}]
    walls = [{"center": [3.5, y], "size": [2, 1.5]} for y in (0.75, 3.25)]
    env = Env(model=ROBOT, agents=agents, obstacles=walls, bounds={"min": [0, 0], "max": [7, 4]}, exit_time=60)
    assert run("bas_shield", env, episodes=2).success.all()


def giving_way(agents, obstacles, size):
    """The rules' state for robots that stay at their goals, after one look at the start."""
    bounds = {"min": [0, 0], "max": size}
    env = Env(model=ROBOT, agents=agents, obstacles=obstacles, bounds=bounds, lands=False, goal_radius=0.2)
    simulator = Simulator(env, 0, [0])
    rules = GiveWay(simulator.task(), Guides(simulator.task(), enabled=True), margin=0.5)
    rules.update(obs := simulator.observe(), Listener(simulator.task())(obs))
    return rules, simulator


@pytest.mark.parametrize(("second_goal", "waits"), [([5, 2.55], True), ([8, 3.5], False)])
def test_two_that_would_close_a_door_together_both_wait(second_goal, waits):
    """Either robot alone leaves half of the 2.4 m door free."""
    agents = [{"start": [6, 1.2], "goal": [5, 1.45]}, {"start": [6, 2.8], "goal": second_goal}]
    agents.append({"start": [1, 2], "goal": [9, 2]})
    rules, _ = giving_way(agents, [{"center": [5, y], "size": [0.4, 0.8]} for y in (0.4, 3.6)], [10, 4])
    assert rules.waiting.tolist() == [waits, waits, False]


def test_one_of_a_ring_goes_on():
    agents = [{"start": [x, 1], "goal": [x, 9]} for x in (1, 4, 7)]
    rules, simulator = giving_way(agents, [{"center": [9, 5], "radius": 0.3}], [10, 10])
    for a in range(3):
        ahead = (a + 1) % 3
        rules.memories[a].waits_for = {ahead: (rules.guides.first(ahead), 0.0)}
        rules.memories[a].deadline, rules.waiting[a] = np.inf, True
    rules.update(obs := simulator.observe(), Listener(simulator.task())(obs))
    assert rules.waiting.tolist() == [False, True, True]


@pytest.mark.parametrize("shape", [(9, 12), (5, 6, 7)])
def test_a_route_takes_the_lowest_neighbour_until_there_is_none(shape):
    field = np.random.default_rng(0).random(shape, np.float32) + np.indices(shape, np.float32).sum(0)
    route = _descend(field.reshape(-1, *shape[-2:]), tuple(n - 1 for n in (1, *shape)[-3:]))[:, -len(shape) :]
    lowest = ndimage.minimum_filter(field, 3, mode="nearest")[tuple(route.T)]
    assert len(route) > 4
    assert (np.abs(np.diff(route, axis=0)).max(1) == 1).all()
    assert lowest.tolist() == field[tuple(np.vstack([route[1:], route[-1]]).T)].tolist()


@pytest.mark.parametrize("keep_right", [0, 0.85])
def test_passing_on_the_right_costs_less_than_its_mirror_image(keep_right):
    agents = [{"start": [-3, 0, 2, 0], "goal": [9, 0]}, {"start": [3, 0, -2, 0], "goal": [-9, 0]}]
    env = Env(model=DRONE, agents=agents)
    planner = make_job("ablation/no_filter", env, {"controller.keep_right": keep_right}).controller
    simulator, costs = Simulator(env, 0, [0]), []
    planner.reset(simulator.task())
    _, settings, problem = planner.pose(simulator.observe())
    for sideways in (-1.2, 1.2):
        problem.plan[0, 0, 1] = sideways
        costs.append(planner.backend.path_values(settings, problem._replace(sigma=0 * problem.sigma))[0, 0])
    assert costs[0] < 0.9 * costs[1] if keep_right else costs[0] == pytest.approx(costs[1])


def test_vetting_stops_when_the_sampled_plan_would_crash():
    wall = [{"center": [2.2, 0], "size": [0.4, 40]}]
    env = Env(model=DRONE, agents=[{"start": [0, 0, 2, 0], "goal": [9, 0]}], obstacles=wall)
    job = make_job("ablation/no_filter", env, {"controller.refining": 0, "controller.guide": False})
    simulator, planner = Simulator(env, 0, [0]), job.controller
    planner.reset(simulator.task())
    _, settings, problem = planner.pose(obs := simulator.observe())
    planner._sample = lambda *_: np.ones_like(problem.plan)
    plan = planner._improve(obs, settings, problem)
    assert plan[0, :, 0].tolist() == pytest.approx([-2, -2, 0, 0, 0, 0])  # 2 m/s goes in two half-second segments


class Onward(Controller):
    def act(self, obs):
        return torch.tensor([2.0, 0.0]).expand(*obs.active.shape, -1)


@pytest.mark.parametrize(("spacing", "brakes"), [(1.0, True), (9.0, False)])
def test_the_filter_slows_only_an_agent_that_cannot_see_far(spacing, brakes):
    agents = [{"start": [0, spacing * i, 1.5, 0], "goal": [50, spacing * i]} for i in range(4)]
    simulator = Simulator(Env(model=DRONE, agents=agents, graph={"type": "nearest", "k": 2}), 0, [0])
    controller = LastResort().wrap(Onward())
    controller.reset(simulator.task())
    assert (controller.act(simulator.observe())[0, 1, 0] < 0) == brakes
