"""A filter's hooks: what the controller inside is told, and what every part learns was applied."""

import copy
import dataclasses
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from safeswarm.benchmark.episodes import fly
from safeswarm.controllers import Controller, Filter, PathIntegral
from safeswarm.controllers.filters.compensation import DelayPredictor, WindOffset
from safeswarm.controllers.filters.guard import Guard
from safeswarm.controllers.filters.joint_plan import JointPlan
from safeswarm.envs import Env, InputError, Observation, Simulator

BODY = {"type": "point_mass", "radius": 0.3, "speed_limit": 2, "control_limit": 2}


def wall(**keys):
    scene = {"agents": [{"start": [0, 0], "goal": [50, 0]}], "obstacles": [{"center": [3, 0], "size": [1, 40]}]}
    return Env(**{"model": BODY, "exit_time": 3, **scene} | keys)


class Noting:
    def reset(self, task):
        super().reset(task)
        self.applied, self.shown = [], []

    def note_applied(self, control):
        self.applied.append(control[0, 0].tolist())
        super().note_applied(control)


class Ahead(Noting, Controller):
    def act(self, obs):
        self.shown.append(obs.state[0, 0].tolist())
        return torch.tensor([1.5, 0.3], dtype=torch.float64).expand(*obs.active.shape, 2)


class Halving(Noting, Filter):
    def correct(self, obs, control):
        return control / 2


@pytest.mark.parametrize("outermost", [Halving, Guard])
def test_every_part_learns_once_a_step_what_the_vehicle_was_given(outermost):
    inner, middle, outer = Ahead(), Halving(), outermost()
    controller = outer.wrap(DelayPredictor().wrap(middle.wrap(inner)))
    for _ in range(2):  # nothing is left over from the batch before
        flown = fly(controller, wall(), 0, [0], [0]).recording["control"][0, :-1, 0].tolist()
        assert inner.applied == middle.applied == getattr(outer, "applied", flown) == flown
    assert flown[-1] != [0.75, 0.15]


def test_the_predictor_allows_for_any_filter_outside_it():
    inner = Ahead()
    truth = fly(Halving().wrap(DelayPredictor().wrap(inner)), wall(delay=0.3), 0, [0], [0]).recording["state"][0, :, 0]
    assert np.array(inner.shown[:-2]) == pytest.approx(truth[3:], abs=1e-12)


def test_a_control_that_was_only_offset_for_the_wind_counts_as_applied():
    inner, env = Ahead(), wall(model=BODY | {"type": "uav"}, wind=(0, 0.5))
    flown = fly(WindOffset().wrap(inner), env, 0, [0], [0]).recording["control"][0, :-1, 0]
    assert abs(flown - [1.5, 0.3]).max() > 0.01
    assert inner.applied == [[1.5, 0.3]] * len(flown)


def test_a_filter_with_its_own_act_may_change_the_frame():
    class Mirror(Filter):
        def act(self, obs):
            return super().act(dataclasses.replace(obs, state=-obs.state))

        def correct(self, obs, control):
            return -control

    inner = Ahead()
    fly(Guard().wrap(Mirror().wrap(inner)), wall(exit_time=0.5), 0, [0])
    assert inner.applied == [[1.5, 0.3]] * 4


def test_what_a_caller_does_to_a_control_afterwards_is_not_taken_as_applied():
    simulator, controller = Simulator(wall(), 0, [0]), Halving().wrap(Ahead())
    controller.reset(simulator.task())
    for _ in range(2):
        simulator.step(control := controller.act(simulator.observe()))
        control.zero_()
    assert controller.applied == [[0.75, 0.15]]


def test_a_filter_may_leave_its_controller_unasked_at_first():
    class Waiting(Noting, Filter):
        correct = Halving.correct

        def act(self, obs):
            return super().act(obs) if obs.step > 1 else torch.zeros(1, 1, 2)

    inner = Ahead()
    fly(Halving().wrap(Waiting().wrap(WindOffset().wrap(inner))), wall(wind=(0, 0.3), exit_time=0.5), 0, [0])
    assert (len(inner.shown), len(inner.applied)) == (3, 2)


def test_an_observation_of_ones_own_passes_through_filters_whole():
    @dataclass(frozen=True)
    class Sensed(Observation):
        extra: int = 7

    class Reading(Controller):
        def act(self, obs):
            assert (obs.extra, obs.state.requires_grad) == (7, True)
            return torch.ones(1, 1, 2)

    simulator, controller = Simulator(wall(), 0, [0]), Guard().wrap(Halving().wrap(Reading()))
    controller.reset(simulator.task())
    obs = simulator.observe()
    own = Sensed(0, 0.0, obs.state.clone().requires_grad_(), obs.velocity, obs.active, obs.present, obs.neighbours)
    assert controller.act(own).tolist() == [[[0.5, 0.5]]]


def test_a_filter_changes_what_is_told_and_keeps_its_own_view():
    @dataclass
    class Shifting(Filter):
        def task_for_nominal(self, task):
            return task.replace(goal=task.goal + 1)

        def observation_for_nominal(self, obs):
            return dataclasses.replace(obs, state=obs.state + 1)

        def correct(self, obs, control):
            self.saw = obs.state[0, 0].tolist()
            return control

    inner, outer = Ahead(), Shifting()
    fly(outer.wrap(inner), wall(exit_time=0.1), 0, [0])
    assert (outer.task.goal.tolist(), inner.task.goal.tolist()) == ([[[50, 0]]], [[[51, 1]]])
    assert (outer.saw, inner.shown) == ([0] * 4, [[1] * 4])


@pytest.mark.parametrize("shift", [0, 1])
def test_the_joint_plan_shares_its_guides_only_for_the_task_that_they_are_of(shift):
    class Aside(PathIntegral):
        def reset(self, task):
            task.goal += shift
            super().reset(task)

    controller = JointPlan().wrap(inner := Aside(guide=True))
    inner.place(wall().template.model, torch.device("cpu"), "torch")
    controller.reset(Simulator(wall(), 0, [0]).task())
    assert (inner.guides is inner.task.guides) == (not shift)
    assert inner.guides.origin.tolist() == [[[50 + shift, shift]]]


def test_a_task_refuses_to_replace_what_it_does_not_have():
    with pytest.raises(InputError, match="no dealy to replace"):
        Simulator(wall(), 0, [0]).task().replace(dealy=0)


def test_without_a_logbook_the_guard_believes_the_filter_outside_it():
    simulator, guard = Simulator(wall(), 0, [0]), Guard().wrap(Ahead())
    (controller := Halving().wrap(guard)).reset(simulator.task().replace(logbook=None))
    for _ in range(4):
        simulator.step(controller.act(simulator.observe()))
    assert guard.counters()["guard_lapses"] == 3


@pytest.mark.parametrize(
    "copied", [copy.copy, copy.deepcopy, lambda obs: pickle.loads(pickle.dumps(obs)), dataclasses.replace, lambda o: o]
)
def test_an_observations_arrays_follow_its_tensors(copied):
    obs = copied(Simulator(wall(), 0, [0]).observe())
    before = obs.arrays.state.copy()
    obs.state.add_(1)
    assert (obs.arrays.state == before + 1).all()
    assert not hasattr(obs, "stat")
