import copy
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from safeswarm.benchmark import run
from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.episodes import fly
from safeswarm.benchmark.parts import layers
from safeswarm.controllers import Controller, Filter, NumpyController, with_mapping
from safeswarm.controllers.filters.mapping import Mapping
from safeswarm.controllers.methods.tracker import Tracker
from safeswarm.controllers.routing.descent import to_goal
from safeswarm.envs import Env, NotApplicable, PointMass, PointMass3D, Simulator, geometry
from safeswarm.envs.families import Forest

BODY = {"radius": 0.3, "speed_limit": 2, "control_limit": 2}
POST = {"center": [4, 0.1], "radius": 0.6}


def field(*obstacles, agents=((0, 0),), dim=2, lidar=(), **keys):
    z = [0] * (dim - 2)
    return Env(
        model=(PointMass if dim == 2 else PointMass3D)(noise=0.02, **BODY),
        agents=[{"start": [x, y, *z], "goal": [x + 8, y, *z]} for x, y in agents],
        obstacles=obstacles,
        lidar={"range": 2.5, "rays": 180, **dict(lidar)},
        **{"exit_time": 15} | keys,
    )


def flight(controller, env, steps=np.inf, episodes=(0,)):
    """Yields the simulator, the observation and the control of each step."""
    simulator = Simulator(env, 0, list(episodes))
    controller.reset(simulator.task())
    while not simulator.done and simulator.step_count < steps:
        obs = simulator.observe()
        yield simulator, obs, (control := controller.act(obs))
        simulator.step(control)


class Idle(Controller):
    def act(self, obs):
        return torch.zeros(*obs.active.shape, self.task.model.control_size)


class Repelled(Controller):
    """A potential field, which reads the obstacles in every step."""

    def obstacles(self):
        return self.task.obstacles

    def act(self, obs):
        center, _, _, radius = self.obstacles()
        offset = obs.position[:, :, None] - center[:, None]
        gap = (offset.norm(dim=-1) - radius[:, None]).clamp(min=0.05)[..., None]
        push = (offset / offset.norm(dim=-1, keepdim=True) * (1.5 - gap).clamp(min=0) ** 2).sum(2) / 6
        side = torch.stack([push[..., 1], -push[..., 0]], -1)
        toward = torch.nn.functional.normalize(self.task.goal - obs.position, dim=-1)
        return 4 * (toward + 2 * push + 2 * side - obs.velocity)


class Forgetful(Repelled):
    def reset(self, task):
        super().reset(task)
        self.known, self.steps = copy.deepcopy(task.obstacles), 0

    def obstacles(self):
        self.steps += 1
        return self.known

    def counters(self):
        return {"asked": torch.full((len(self.task.episode),), self.steps)}


@pytest.mark.parametrize("name", ["bas_guard", "bas_shield", "cbf_pd", "dbas_ddp", "orca", "plugin"])
def test_an_obstacle_changes_no_control_of_an_agent_until_that_agent_has_seen_it(name):
    """The two agents are too far apart to hear each other. Only the second ever sees the post."""
    flights = []
    for y in (12.1, 11.6):
        env = field(
            {"center": [4, y], "radius": 0.6}, POST, agents=[(0, 0), (0, 12)], graph={"type": "nearest", "range": 5}
        )
        controller = with_mapping(Repelled()) if name == "plugin" else make_job(name, env).controller
        flights.append([(obs.scan[0], control[0].clone()) for _, obs, control in flight(controller, env, 30)])
    scans, controls = (
        torch.stack([(one[part] != other[part]).any(1) for one, other in zip(*flights, strict=True)]) for part in (0, 1)
    )
    seen = int(scans[:, 1].int().argmax())
    assert seen > 3 and not controls[:seen].any() and controls[seen:, 1].any()
    assert not controls[:, 0].any()


def test_nothing_that_a_task_holds_depends_on_the_obstacles():
    one, other = (Simulator(field(*obstacles), 0, [0]).task() for obstacles in ([], [POST | {"velocity": [0, 1]}]))
    for task in (one, other):
        vars(task)["logbook"] = vars(task.logbook) | {"entry": None}
    assert repr(vars(one)) == repr(vars(other)) and other.obstacles.radius.shape == (1, 0)


def test_an_episode_flies_the_same_in_any_batch():
    env = Env(Forest(agents=2), lidar={"range": 3, "rays": 180}, exit_time=5)
    controller = make_job("bas_guard", env).controller
    together, alone = (fly(controller, env, 0, episodes, [2]).recording["state"] for episodes in ([0, 1, 2], [2]))
    assert np.array_equal(together, alone)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_map_has_only_points_of_surfaces_and_one_near_every_hit(dim):
    z = [0] * (dim - 2)
    things = [{"center": [3, 1.1, *z], "radius": 0.6}, {"center": [5, -1.2, *z], "size": [1.0] * dim}]
    env = field(*things, dim=dim, bounds={"min": [-1, -2, *[-2] * len(z)], "max": [9, 2, *[2] * len(z)]})
    mapping, hits = Mapping().wrap(Tracker()), []
    for _, obs, _ in flight(mapping, env):
        ends = obs.position[0, 0] + mapping.task.lidar.pointing(obs.state[0, 0]) * obs.scan[0, 0, :, None]
        hits += [end for end in ends.numpy() if abs(geometry.nearest_obstacle(end[None], env.template.rows)[0]) < 1e-9]
    task = mapping.nominal.task
    points, window = task.rows[0, : task.counts[0], :dim].copy(), task.maps.window
    assert abs(geometry.nearest_obstacle(points, env.template.rows)[0]).max() < 1e-9
    assert len(hits) > 5 * len(points) and KDTree(points).query(hits)[0].max() < 2 * task.maps.detail.spacing

    nodes = window.corner[0] + window.cell[0] * np.indices(window.shape[-dim:]).reshape(dim, -1).T
    exact = geometry.nearest_obstacle(nodes, task.rows[0, : task.counts[0]])[0].clip(0, 1.2)
    assert np.sqrt(window.squared.ravel()).clip(0, 1.2) == pytest.approx(exact, abs=1e-4)


def test_a_moving_obstacle_leaves_no_trail():
    env = field({"center": [1.5, -1.5], "radius": 0.4, "velocity": [0, 1]}, exit_time=6)
    mapping = Mapping().wrap(Idle())
    nearest = [np.hypot(*mapping.nominal.task.rows[0, :, :2].T).min() for _ in flight(mapping, env)]
    assert min(nearest) < 1.2 and nearest[-1] > 2.1  # no ray sees beyond those at the end of its range


def test_a_small_map_keeps_the_nearest_points_and_moves_its_grid():
    posts = [{"center": [x, 1.5 * (-1) ** x], "radius": 0.5} for x in range(2, 30)]
    env = Env(**field(*posts).settings | {"agents": [{"start": [0, 0], "goal": [32, 0]}], "exit_time": 40})
    mapping, corners = Mapping(points=64, nodes=4096).wrap(Tracker()), set()
    for simulator, obs, _ in flight(mapping, env):
        task = mapping.nominal.task
        corners.add(tuple(task.maps.window.corner[0]))
        if 3 < obs.position[0, 0, 0] < 28:
            known = geometry.nearest_obstacle(obs.position[0].numpy().copy(), task.rows[0, : task.counts[0]])[0]
            assert known == pytest.approx(obs.scan.min().item(), abs=0.1) and simulator.clearance > 0
    assert simulator.arrival > 0 and task.rows.shape[1] == 64 and len(corners) > 3


def test_a_mended_guide_stays_near_one_that_is_solved_whole():
    walls = [{"center": [5, 0], "size": [0.3, 4]}, *({"center": [4, y], "size": [2, 0.3]} for y in (-2, 2))]
    env = field(*walls, bounds={"min": [-1, -5], "max": [10, 5]}, exit_time=40)
    mapping, errors, rises = Mapping().wrap(Tracker(speed=0.4)), [], []
    for simulator, obs, _ in flight(mapping, env):  # noqa: B007
        guides, here = mapping.nominal._guides, obs.position[0, 0].numpy()
        whole = guides.first(0)[guides.grid(0).nearest(here - guides.origins[0])]
        errors.append(abs(to_goal(guides.cost_to_go(), 0, (*here, 0.0), 2)[0] - whole))
        rises.append(guides.rise[0])
    assert simulator.arrival > 0 and sum(rises) > 4 and np.quantile(errors, 0.8) < 0.3
    assert np.count_nonzero(rises) < len(rises) / 5


@pytest.mark.parametrize("plugin", [Repelled, Forgetful])
@pytest.mark.parametrize("agents", [[(0, 0)], [(0, 0), (0, 6)]])
def test_a_plugin_that_reads_the_obstacles_flies_with_no_edit(plugin, agents, caplog):
    rows = run(plugin(), field(POST, POST | {"center": [4, 6.1]}, agents=agents), episodes=2)
    assert rows["success"].all() and ("reset in every step" in caplog.text) == (plugin is Forgetful)
    assert plugin is Repelled or (rows["asked"] == rows["steps"].max()).all()


def test_a_function_is_shown_its_own_map_and_scan():
    views = []
    run(
        NumpyController(lambda view: views.append(view) or np.zeros(2)),
        field(POST, agents=[(2, 0), (2, 9)], exit_time=0.1),
        episodes=1,
    )
    near, far = views[-2:]
    hit = near.position + near.scan.min() * near.rays[near.scan.argmin()]
    assert np.linalg.norm(near.obstacle_center - hit, axis=1).min() < 0.1 and not len(far.obstacle_center)


def test_a_plugin_that_reads_the_scan_gets_no_map():
    class Reactive(Idle):
        def act(self, obs):
            return super().act(obs) * obs.scan.min()

    assert type(with_mapping(Reactive())) is Reactive and type(with_mapping(Idle())) is Mapping


def test_a_map_that_is_asked_for_sees_the_states_of_the_scans_wherever_it_is_listed():
    job = make_job("bas_guard", field(POST), ["+filter=mapping", "controller.filters.mapping.points=99"])
    names = [type(part).__name__ for part in layers(job.controller)]
    assert names[:4] == ["Guard", "Mapping", "WindOffset", "DelayPredictor"] and job.controller.nominal.points == 99


def test_what_cannot_be_given_a_map_is_not_applicable():
    @dataclass
    class Stale(Filter):
        def reset(self, task):
            super().reset(task)
            self.known = task.obstacles

        def correct(self, obs, control):
            return control

    with pytest.raises(NotApplicable, match=r"Stale reads task\.obstacles in `reset`"):
        run(Stale().wrap(Tracker()), field(POST), episodes=1)

    class Lazy(Idle):
        def act(self, obs):
            self.known = self.known if obs.step else self.task.obstacles
            return super().act(obs)

    with pytest.raises(NotApplicable, match="only in its first step"):
        run(Lazy(), field(POST), episodes=1)
    with pytest.raises(NotApplicable, match="up to 64 agents"):
        run(Repelled(), field(agents=[(0, y) for y in range(65)], graph={"type": "nearest"}), episodes=1)
    with pytest.raises(NotApplicable, match="with_mapping"):
        Tracker().reset(Simulator(field(POST), 0, [0]).task())
