"""The guard's counts are true whatever stands outside it, and whatever it is handed."""

import dataclasses
import logging
import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.episodes import fly
from safeswarm.controllers import Controller, Filter
from safeswarm.controllers.filters.compensation import DelayPredictor
from safeswarm.controllers.filters.guard import Guard
from safeswarm.envs import Env, InputError, Simulator

BODY = {"type": "point_mass", "radius": 0.3, "speed_limit": 2, "control_limit": 2}
WALL = {
    "agents": [{"start": [0, y], "goal": [50, y]} for y in (0, 5)],
    "obstacles": [{"center": [3, 0], "size": [1, 40]}],
    "exit_time": 4,
}
STEPS = 40


@dataclass
class Ahead(Controller):
    """Full throttle at the wall. In some steps the first agent gives `value` instead."""

    value: object = 2.0
    steps: range = range(0)

    def act(self, obs):
        control = torch.tensor([2.0, 0.0], dtype=torch.float64).repeat(*obs.active.shape, 1)
        control[:, 0, 0] = self.value if obs.step in self.steps else 2.0
        return control


@dataclass
class Outside(Controller):
    """It is no `Filter`, and holds a guard of its own."""

    acts: object
    told: object = lambda task: task

    def reset(self, task):
        self.guard = Guard().wrap(Ahead())
        self.guard.reset(self.told(task))

    def act(self, obs):
        return self.acts(self.guard, obs)

    def counters(self):
        return self.guard.counters()


def row(controller, **keys):
    return fly(controller, Env(**{"model": BODY} | WALL | keys), 0, [0]).rows.iloc[0]


def pushing(steps):
    def acts(guard, obs):
        control = guard.act(obs)
        control[:, 0, 1] += 0.5 * (obs.step in steps)
        return control

    return acts


def skipping(guard, obs):
    return guard.act(obs) if obs.step < 10 else Ahead().act(obs)


def lying(guard, obs):
    return guard.act(dataclasses.replace(obs, state=obs.state - (obs.step >= 10) * torch.tensor([1.0, 0, 0, 0])))


def blinding(guard, obs):
    return guard.act(dataclasses.replace(obs, state=obs.state * (math.nan if obs.step == STEPS - 1 else 1)))


def without_obstacles(task):
    task.counts[:] = 0
    return task


@pytest.mark.parametrize(
    ("outside", "uncovered", "what"),
    [
        (Outside(pushing([])), 0, None),
        (Outside(pushing([3, 4, STEPS - 1])), 3, "the controls"),
        (Outside(skipping), 2 * (STEPS - 10), "when it is asked"),
        (Outside(lying), 2 * (STEPS - 10), "the observations"),
        (Outside(blinding), 2, "the observations"),
        (Outside(pushing([]), without_obstacles), 2 * STEPS, "the task's obstacles"),
    ],
    ids=["nothing", "controls", "skipped", "observations", "NaN observations", "task"],
)
def test_each_step_that_is_changed_outside_is_counted(outside, uncovered, what, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("safeswarm"), "propagate", True)
    caplog.set_level(logging.WARNING, "safeswarm")
    found = row(outside)
    assert (found.steps, found.guard_uncovered) == (STEPS, uncovered)
    assert f"outside the guard changes {what}" in caplog.text if what else not caplog.text


def test_an_overridden_control_is_a_lapse_and_the_guard_goes_on_from_what_was_applied():
    @dataclass
    class Reckless(Filter):
        def correct(self, obs, control):
            return Ahead().act(obs) if obs.step < 6 else control

    class Idle(Ahead):
        def act(self, obs):
            return 0 * super().act(obs)

    found = row(Reckless().wrap(Guard().wrap(Idle())), delay=0.3, obstacles=[{"center": [2.2, 0], "size": [1, 40]}])
    assert (found.guard_lapses, found.guard_uncovered, found.collided) == (12, 12, False)


def test_a_predictor_outside_the_guard_leaves_no_step_claimed():
    inside, outside = Guard().wrap(DelayPredictor().wrap(Ahead())), DelayPredictor().wrap(Guard().wrap(Ahead()))
    assert [row(each, delay=0.4).guard_uncovered for each in (inside, outside)] == [0, 2 * STEPS]


def test_a_filter_added_to_bas_guard_goes_inside():
    job = make_job("bas_guard", "swap", ["+filter=cbf"], backend="torch")
    assert list(job.config["controller"]["filters"]) == ["joint_plan", "cbf", "delay_predictor", "wind_offset", "guard"]
    assert isinstance(job.controller, Guard)
    listed = make_job("oc_npo", "swap", ["+filter=[guard,cbf]"], backend="torch")
    assert list(listed.config["controller"]["filters"]) == ["guard", "cbf"]


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("steps", [range(1), range(9, 10), range(7, STEPS)])
def test_a_control_that_is_not_finite_is_counted_and_the_backup_flown(value, steps):
    batch = fly(
        Guard().wrap(DelayPredictor().wrap(Ahead(value, steps))), Env(model=BODY, delay=0.1, **WALL), 0, [0], [0]
    )
    found, control = batch.rows.iloc[0], batch.recording["control"].reshape(STEPS, 2, 2)
    assert (found.guard_nonfinite, found.steps) == (len(steps), STEPS)
    assert not (found.controller_failed or found.collided or found.guard_lapses or found.guard_uncovered)
    assert control[steps[0] + 1, 0, 0] <= 0


@pytest.mark.parametrize("value", [1e12, 1e29, 1e300])
def test_a_huge_control_without_limits_is_no_way_past_it(value):
    found = row(Guard().wrap(Ahead(value, range(5, 8))), model={"type": "point_mass", "radius": 0.3})
    assert not (found.controller_failed or found.collided)
    assert found.guard_interventions >= 3


@pytest.mark.parametrize("control", [torch.zeros(1, 2), torch.zeros(2, 1, 2), np.zeros((1, 2, 2)), None])
def test_a_control_of_the_wrong_form_is_refused_and_nothing_counted(control):
    simulator, guard = Simulator(Env(model=BODY, **WALL), 0, [0]), Guard().wrap(Ahead())
    guard.reset(simulator.task())
    with pytest.raises(InputError, match=r"must return a tensor \[E, N, P\] = \[1, 2, 2\]"):
        guard.correct(simulator.observe(), control)
    assert not any(guard.counters().values())
