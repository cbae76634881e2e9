"""Held backups against the simulator's true state, and how their tubes change with the vehicle."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.episodes import fly
from safeswarm.controllers import Controller
from safeswarm.controllers.filters.guard import Guard, cells
from safeswarm.controllers.filters.guard.assumptions import uncertainty
from safeswarm.controllers.filters.guard.observer import Window
from safeswarm.controllers.filters.guard.references import Planner, Start
from safeswarm.controllers.filters.guard.stopping import backup_of
from safeswarm.envs import UAV, Env, PointMass, PointMass3D, Simulator, Unicycle

BODY = {"radius": 0.3, "speed_limit": 2, "control_limit": 2}
POINT, SPACE = PointMass(noise=0.1, **BODY), PointMass3D(noise=0.1, **BODY)
PLANE, CART = UAV(noise=(0.1, 0.05), **BODY), Unicycle(noise=0.03, **BODY)
GUSTY = {"wind": (0.1, 0.2), "gust": {"speed": 0.05}}


def alone(model, **keys):
    z = [0] * (model.dim - 2)
    return Env(**{"model": model, "agents": [{"start": [0, 0, *z], "goal": [50, 0, *z]}], "exit_time": 9} | keys)


@dataclass
class Steady(Controller):
    """The first agent pushes, and any others rest."""

    push: float = 1.0

    def act(self, obs):
        control = torch.zeros(*obs.active.shape, self.task.model.control_size, dtype=torch.float64)
        control[:, 0, :2] = torch.tensor([2.0, 0.5 * (obs.active.shape[1] == 1)]) * self.push
        return control


@dataclass(kw_only=True)
class Unwilling(Guard):
    """Finds no new backup after some seconds, and so has to follow its last one."""

    after: float = 3.5
    further: float = 0.0  # m, that its search may go beyond rule 4

    def reset(self, task):
        super().reset(task)
        search = self._search

        def unwilling(who, situation, *rest):
            cells = situation.cells._replace(reach=situation.cells.reach + self.further)
            chosen, fits, nearly = search(who, situation._replace(cells=cells), *rest)
            return chosen, fits & (situation.time < self.after), nearly & (situation.time < self.after)

        unwilling.within_limits, self._search = search.within_limits, unwilling


def filled(env, push, risk=0.01, episodes=100):
    """For each episode, the largest share of its held tube's radius that it has used; and the counts meanwhile."""
    simulator, guard = Simulator(env, 5, range(episodes)), Unwilling(patience=99, risk=risk).wrap(Steady(push))
    guard.reset(simulator.task())
    used, dim = np.zeros(episodes), env.template.model.dim
    while not simulator.done:
        control = guard.act(simulator.observe())
        ball = guard.tubes[np.arange(episodes), guard.age.clip(max=guard.tubes.shape[1] - 1)]
        if simulator.step_count * env.template.dt < guard.after:
            before = guard.counters()
        else:
            used = np.maximum(used, np.linalg.norm(simulator.state[:, 0, :dim] - ball[:, :dim], axis=1) / ball[:, dim])
        simulator.step(control)
    return used, {name: count - before[name] for name, count in guard.counters().items()}


@pytest.mark.parametrize(
    ("model", "push", "keys"),
    [
        *((model, push, {"delay": delay}) for model in (POINT, PLANE, CART) for push, delay in ((0, 0.2), (1, 0))),
        (SPACE, 1, {"delay": 0.1}),
        (POINT, 1, {"observation_noise": 0.05, "delay": 0.1}),
        (POINT, 0, GUSTY),
        (POINT, 1, {**GUSTY, "observation_noise": 0.01}),
        (replace(POINT, radius=0.05, noise=0.25), 1, {**GUSTY, "delay": 0.2}),
        (PLANE, 0, {**GUSTY, "delay": 0.1}),
        (PLANE, 1, {**GUSTY, "observation_noise": 0.02}),
        (PLANE, 0, {"delay": 0.4}),
        (CART, 1, {**GUSTY, "observation_noise": 0.02, "delay": 0.1}),
    ],
)
def test_a_held_backup_fills_its_tube_and_does_not_leave_it(model, push, keys):
    used, counts = filled(alone(model, **keys), push)
    assert 0.25 < used.max() < 1
    assert (counts["guard_backups"] >= 50).all() and not counts["guard_lapses"].any()


@pytest.mark.parametrize("model", [POINT, CART])
def test_a_tube_is_left_no_more_often_than_a_high_risk_allows(model):
    used = filled(alone(model), 0, risk=0.5, episodes=400)[0]
    assert (used > 1).mean() < 0.5 and used.max() > 0.6


@pytest.mark.parametrize("k", [1, 2])
def test_a_held_tube_that_may_reach_an_unheard_agent_is_counted(k):
    """Agent 1 rests beside the way of agent 0, and so cuts short how far it hears."""
    agents = [{"start": [x, y], "goal": [50, y]} for x, y in ((0, 0), (3.5, 1), (0, 40))]
    env = alone(POINT, agents=agents, graph={"type": "nearest", "k": k})
    lapses = fly(Unwilling(patience=99, after=2, further=1e3).wrap(Steady()), env, 0, [0]).rows["guard_lapses"][0]
    assert (lapses > 0) == (k == 1)


def test_a_measured_tube_is_narrowed_for_a_tight_door_but_not_at_speed():
    door = [{"center": [30, y], "size": [0.2, 8]} for y in (-4.35, 4.35)]
    radii = []
    for obstacles in ([], door):
        env = alone(PLANE, **GUSTY, bounds={"min": [-9, -8], "max": [59, 8]}, obstacles=obstacles)
        simulator, guard = Simulator(env, 5, [0]), Guard().wrap(Steady(0.3))
        guard.reset(simulator.task())
        for _ in range(40):
            simulator.step(guard.act(simulator.observe()))
            radii.append(guard.tubes[0, -1, -1])
    open_space, tight = np.reshape(radii, (2, -1))
    assert tight[0] == pytest.approx(open_space[0] / 2, rel=0.01) and tight[-1] == open_space[-1]


def at_rest(model, **keys):
    given = uncertainty(Simulator(alone(model, **keys), 0, [0]).task(), 0.01, 0.0)
    return np.atleast_2d(backup_of(model, given).radius)[0, -1]


@pytest.mark.parametrize("model", [POINT, PLANE, CART])
def test_more_noise_or_delay_never_makes_a_tube_narrower(model):
    for tubes in (
        [at_rest(replace(model, noise=noise)) for noise in (0, 0.02, 0.1, 0.15, 0.2, 0.25, 0.3, 0.5, 1)],
        [at_rest(model, delay=steps / 10) for steps in range(7)],
        [at_rest(model, observation_noise=noise) for noise in (0, 0.01, 0.03, 0.1)],
    ):
        assert tubes == sorted(tubes) and tubes[-1] > tubes[0]
    assert at_rest(model, dt=0.005) > 0


@pytest.mark.parametrize("kind", [PointMass, UAV, Unicycle])
@pytest.mark.parametrize(("metres", "seconds"), [(10, 1), (1, 10)])
def test_a_tube_has_no_metres_or_seconds_built_in(kind, metres, seconds):
    def tube(m, s):
        unit = np.array({PointMass: [m / s**2] * 2, UAV: [m / s**2, 1 / s], Unicycle: [m / s, 1 / s]}[kind])
        model = kind(radius=0.3 * m, speed_limit=2 * m / s, control_limit=(*2 * unit,), noise=(*0.05 * unit * s**0.5,))
        air = {"wind": (0.2 * m / s, 0), "gust": {"speed": 0.03 * m / s, "time": 2 * s}}
        return at_rest(model, dt=0.1 * s, exit_time=9 * s, delay=0.1 * s, observation_noise=0.01 * m, **air) / m

    assert tube(metres, seconds) == pytest.approx(tube(1, 1), rel=1e-6)


@pytest.mark.parametrize("wind", [False, True])
def test_an_observer_starts_as_least_squares(wind):
    design = np.vander(np.arange(-7.0, 1), 1 + wind, increasing=True)
    deviations = np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    assert Window(8, wind).errors()[0][: 1 + wind] == pytest.approx(deviations)


def test_a_bisector_is_kept_before_a_neighbour_ceases_to_hear(monkeypatch):
    job = make_job("bas_guard", "swarm", {"env.exit_time": 2})
    assert not fly(job.controller, job.env, 1000, range(24)).rows["guard_lapses"].any()
    monkeypatch.setattr(cells, "_FADING", 0)
    assert fly(job.controller, job.env, 1000, range(24)).rows["guard_lapses"].any()


def test_no_backup_fits_in_a_gear_whose_cap_is_below_zero():
    task = Simulator(alone(POINT, delay=0.2), 0, [0]).task()
    given = uncertainty(task, 0.01, 0.0)
    planner = Planner(task, backup_of(task.model, given), given)
    planner.speed[0] = -1.0
    start = Start(np.zeros((1, 3, 4)), np.zeros((1, 2)), np.ones(1, bool), np.zeros(1, int), np.ones(1))
    assert planner.fly(start, np.zeros((1, 1, 2))).excess > 0
