"""Each check of a model, cost term or scene fails for a plugin with that fault, and for no other."""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch

from safeswarm.benchmark.commands.check.cost import CostChecklist
from safeswarm.benchmark.commands.check.model import ModelChecklist
from safeswarm.benchmark.commands.check.scene import SceneChecklist
from safeswarm.controllers import Cost
from safeswarm.controllers.sampling.backends.fused import FusedBackend
from safeswarm.controllers.sampling.costs import BarrierStates
from safeswarm.envs import Env, Generator, Model, PointMass

AGENTS = [{"start": [0, 1.2 * i], "goal": [8, 3 - i]} for i in range(3)]
MODEL = PointMass(radius=0.3, control_limit=2, speed_limit=2)
ENV = Env(agents=AGENTS, model=MODEL, obstacles=[{"center": [6, -1], "radius": 0.5}])
PUSH = torch.eye(4)[:, 2:]


def having(status, verdicts):
    return {verdict.check: verdict.detail for verdict in verdicts if verdict.status == status}


@dataclass(frozen=True, kw_only=True)
class Glider(Model):
    dim, state_size, control_size = 2, 4, 2

    def drift(self, x):
        return torch.cat([x[..., 2:], -self.drag(x[..., 2:])], -1)

    def drag(self, v):
        return 0.5 * v

    def control_matrix(self, x):
        return PUSH.to(x).expand(*x.shape, 2)


def model_checklist(**changes):
    model = type("Changed", (Glider,), changes)(speed_limit=1.0, control_limit=2.0)
    return ModelChecklist(model, lambda: Env(agents=AGENTS, model=model), 0, 3)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, []),
        ({"dim": 4}, ["sizes"]),
        ({"initial_state": lambda m, p, heading, speed: (*p, speed)}, ["initial_state"]),
        ({"initial_state": lambda m, p, heading, speed: (0, 0, *p)}, ["initial_state"]),
        ({"drag": lambda m, v: torch.stack([v[:, 0], v[:, 1]], 1)}, ["shapes"]),
        ({"control_matrix": lambda m, x: PUSH.to(x)}, ["shapes"]),
        ({"drag": lambda m, v: v.mul_(0.5)}, ["inputs"]),
        ({"drag": lambda m, v: v + torch.rand_like(v)}, ["determinism"]),
        ({"drag": lambda m, v: v * v.norm()}, ["independence"]),
        ({"control_matrix": lambda m, x: PUSH.to(x.device).expand(*x.shape, 2)}, ["dtype"]),
        ({"control_matrix": lambda m, x: PUSH.to(x.dtype).expand(*x.shape, 2)}, ["device"]),
        ({"drag": lambda m, v: v * torch.ones(2, dtype=v.dtype)}, ["device"]),
        ({"rate": lambda m, x, u: torch.cat([x[..., 2:], u], -1)}, ["rate"]),
        ({"drag": lambda m, v: v / v.norm(dim=-1, keepdim=True)}, ["finite"]),
    ],
)
def test_a_models_fault_fails_its_own_check(changes, expected):
    checklist = model_checklist(**changes)
    if expected:  # these compile the model
        checklist.remedies = dict(itertools.takewhile(lambda item: item[0] != "kernel", checklist.remedies.items()))
    assert list(having("FAILED", checklist.verdicts())) == expected


def test_notes_tell_how_a_model_is_treated():
    notes = having("note", model_checklist().verdicts())
    assert "kernel" not in notes
    assert "states [2, 3]" in notes["speed_limit"]
    assert "relative degree 2" in notes["order"]

    verdicts = model_checklist(drag=lambda m, v: torch.from_numpy(np.tanh(v.cpu().numpy())).to(v)).verdicts()
    assert not having("FAILED", verdicts)
    assert "torch back end" in having("note", verdicts)["kernel"]

    def lagging(model, x):
        return torch.cat([x[..., 2:], -x[..., 4:]], -1)

    jerk = {"state_size": 6, "control_matrix": lambda m, x: torch.eye(6)[:, 4:].to(x).expand(*x.shape, 2)}
    assert "order 3 or higher" in having("note", model_checklist(**jerk, drift=lagging).verdicts())["order"]


def cost_verdicts(rate, kernel=False, method="running"):
    checklist = CostChecklist(type("Term", (Cost,), {method: lambda term, step: rate(step)}), ENV, 0, 2)
    if not kernel:
        checklist.remedies = {
            name: text for name, text in checklist.remedies.items() if name not in ("kernel", "backends")
        }
    return checklist.verdicts()


@pytest.mark.parametrize("method", ["running", "terminal"])
@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (lambda step: 1, []),
        (lambda step: step.weights[:, :1], []),
        (lambda step: torch.where(step.h <= 0, torch.inf, 0.0), []),
        (lambda step: step.state[..., :1], ["shapes"]),
        (lambda step: step.goal_distance[0], ["shapes"]),
        (lambda step: None, ["shapes"]),
        (lambda step: step.goal_distance.mul_(2), ["inputs"]),
        (lambda step: -step.h.log(), ["defined"]),
        (lambda step: (step.h <= 0) * torch.inf, ["defined"]),
        (lambda step: step.goal_distance.log(), ["defined"]),
        (lambda step: torch.rand_like(step.h), ["determinism"]),
        (lambda step: step.h - step.h.mean(1, keepdim=True), ["independence"]),
        (lambda step: step.state[..., 1] * step.goal[0, :, 1].add(1), ["independence"]),
    ],
)
def test_a_costs_fault_fails_its_own_check(rate, expected, method):
    assert list(having("FAILED", cost_verdicts(rate, method=method))) == expected


def test_a_cost_that_cannot_be_traced_is_told_why_and_passes():
    verdicts = cost_verdicts(lambda step: torch.from_numpy(np.abs(step.goal_distance.numpy())), kernel=True)
    assert not having("FAILED", verdicts)
    assert "numpy" in having("note", verdicts)["kernel"].lower()
    assert list(having("skipped", verdicts)) == ["backends"]


def test_back_ends_are_compared(monkeypatch):
    checklist = CostChecklist(lambda: BarrierStates(dynamics="euler"), ENV, 0, 2)
    assert {verdict.status for verdict in checklist.verdicts()} == {"ok"}
    right = FusedBackend.path_values
    monkeypatch.setattr(FusedBackend, "path_values", lambda *arguments: 1.02 * right(*arguments) + 0.01)
    assert list(having("FAILED", checklist.verdicts())) == ["backends"]


def scene_verdicts(draw):
    class Family(Generator):
        model, calls = MODEL, 0

        def layout(self, rng, model):
            self.calls += 1
            return {"agents": AGENTS} | draw(self, rng)

    return SceneChecklist(lambda: Env(Family()), 0, 40).verdicts()


def post(x):
    return {"obstacles": [{"center": [x, 0], "radius": 0.1}]}


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda family, rng: post(rng.uniform(2, 5)), []),
        (lambda family, rng: post(rng.uniform(0, 3)), ["loads"]),
        (lambda family, rng: {"obstacle": []}, ["loads"]),
        (lambda family, rng: {"exit_time": rng.uniform(5, 9)}, ["settings"]),
        (lambda family, rng: {"agents": AGENTS[: rng.integers(1, 4)]}, ["settings"]),
        (lambda family, rng: post(np.random.default_rng().uniform(2, 5)), ["determinism"]),
        (lambda family, rng: post(2 + 0.01 * family.calls), ["determinism"]),
    ],
)
def test_a_scenes_fault_fails_its_own_check(draw, expected):
    assert list(having("FAILED", scene_verdicts(draw))) == expected


def test_a_scene_that_ignores_its_generator_gets_a_note():
    assert "same scene" in having("note", scene_verdicts(lambda family, rng: post(3)))["variety"]


LAB = """
from dataclasses import dataclass
import torch
from safeswarm.controllers import Controller, Cost, Filter
from safeswarm.envs import Generator, PointMass

@dataclass
class Still(Controller):
    level: float = 0.0
    def act(self, obs):
        return self.level + 0 * obs.velocity

@dataclass
class Boost(Filter):
    gain: float = 1.0
    def correct(self, obs, control):
        return self.gain * control

@dataclass
class Needy(Cost):
    weight: float
    def running(self, step):
        return self.weight * step.state

@dataclass(frozen=True, kw_only=True)
class Puck(PointMass):
    unused: float = 0.0

@dataclass
class Post(Generator):
    model = PointMass(radius=0.2)
    size: float = 0.5
    def layout(self, rng, model):
        post = {"center": [3, rng.uniform(-1, 1)], "radius": self.size}
        return {"agents": [{"start": [0, 0], "goal": [6, 0]}], "obstacles": [post]}
"""


def failures(output):
    """The first word of each heading, with the checks that failed under it."""
    blocks = re.findall(r"^(\w+).*\n((?:  .*\n)+)", output, re.MULTILINE)
    return {word: re.findall(r"(\w+) +FAILED", lines) for word, lines in blocks}


def test_each_plugin_of_a_file_is_checked_with_its_own_keys(cli):
    Path("controllers").mkdir()
    Path("controllers/lab.py").write_text(LAB)
    code, output, _ = cli("check", "controllers/lab.py", "env=swap", "steps=2", "episodes=3")
    assert (code, failures(output)) == (0, {"lab": [], "filter": [], "model": [], "scene": []})
    assert "cost lab is skipped: give a value to controller.costs.lab.weight" in output

    keys = ["controller.level=99", "controller.filters.lab.gain=99", "controller.costs.lab.weight=1", "env.size=9"]
    code, output, _ = cli("check", "lab", "env=swap", "steps=2", "env.agents=2", "env.model.unused=1", *keys)
    expected = {"lab": ["limits"], "filter": ["limits"], "cost": ["shapes"], "model": [], "scene": ["loads"]}
    assert (code, failures(output), output.count("To mend it")) == (1, expected, 4)


@pytest.mark.parametrize(
    ("name", "word"),
    [("+model=lab.py", "model"), ("lab.py:Boost", "filter"), ("env=lab.py", "scene"), ("controller=lab.py", "lab")],
)
def test_one_plugin_of_a_file_can_be_named(cli, name, word):
    Path("lab.py").write_text(LAB)
    code, output, _ = cli("check", name, "steps=1", *["env=swap"] * (word != "scene"))
    assert (code, failures(output)) == (0, {word: []})


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["forrest"], "forest"),
        (["missing.py"], "no such plugin file"),
        (["json"], "unknown plugin"),
        (["lab.py:Absent"], "named Absent"),
        (["lab.py:Post", "env.size=big"], "env.size"),
        (["lab.py:Post", "env=swap"], "given twice"),
        (["+model=lab.py", "env.model.unusd=1"], "env.model.unused"),
        (["+cost=lab.py"], "weight"),
        (["+cost=lab.py", "controller.costs.lab.weight=heavy"], "controller.costs.lab.weight"),
    ],
)
def test_bad_input_is_no_failed_check(cli, arguments, text):
    Path("lab.py").write_text(LAB)
    code, _, errors = cli("check", *arguments)
    assert code == 2
    assert text in errors
