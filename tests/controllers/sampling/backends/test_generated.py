"""Users' models and costs on the generated kernel: the same values as on torch, or a reason why not."""

import logging
import os
import subprocess
import sys
from dataclasses import dataclass, field

import numpy as np
import pytest
import torch

from safeswarm.benchmark import run
from safeswarm.benchmark.studies.speed.parts import Centreline, Tilting
from safeswarm.controllers import (
    CBF,
    BarrierStates,
    Cohesion,
    Controller,
    Cost,
    Goal,
    PathIntegral,
    Penalty,
    TeamTerminal,
)
from safeswarm.controllers.sampling.cost_graphs import CostGraphs
from safeswarm.controllers.sampling.traced_costs import NEIGHBOURS, OTHER, STANDING, Lengths
from safeswarm.core.compiler import jit
from safeswarm.envs import UAV, Env, InputError, PointMass, Simulator, families

CPU = torch.device("cpu")
ROOM = {
    "agents": [{"start": [500, y], "goal": [508, 3 - y]} for y in (0, 1.5, 3)],
    "obstacles": [
        {"center": [502, 0.6], "radius": 0.4},
        {"center": [503, 2.5], "size": [1, 0.5]},
        {"center": [530, 9], "radius": 1},
        {"center": [502, -2], "radius": 0.3, "velocity": [0, 1]},
    ],
    "bounds": {"min": [499, -1], "max": [540, 12]},
    "graph": {"type": "edges", "edges": [[0, 1], [1, 2]]},
    "cooperation": [{"agents": [0, 1]}],
}
BODY = {"radius": 0.2, "speed_limit": 2, "control_limit": 2}


@dataclass
class Lists(Cost):
    """Reductions over both lists, one of them in two passes, and one that counts far things."""

    def running(self, step):
        total = 5 * sum(torch.where(c.real, 1 / (1 + c.h.abs().sqrt()), 0.0) for c in step.constraints)
        if not step.neighbours:
            return total
        gaps = torch.stack([torch.where(n.real, step.distance(n), 9.0) for n in step.neighbours])
        for n in step.neighbours:
            total = total - n.real * (n.position - n.goal).norm(dim=-1) / len(step.neighbours)
        return total + torch.logsumexp(-gaps, 0) + gaps.amin(0)


@dataclass
class Remembers(Cost):
    """A discount, the length of the path so far, and a target that moves."""

    def running(self, step):
        count, was = step.memory.get("count", 0), step.memory.get("was", step.state[..., :2])
        flown = step.memory.get("flown", 0.0) + (step.state[..., :2] - was).norm(dim=-1)
        step.memory |= {"count": count + 1, "was": step.state[..., :2], "flown": flown}
        target = 500 + step.settings.time + count * step.settings.dt
        return 0.9**count * (step.state[..., 0] + step.origin[..., 0] - target).abs() + (step.h - step.h_before).tanh()

    def terminal(self, step):
        return step.memory["flown"] + step.h_before.clamp(max=9)


@dataclass
class Hard(Cost):
    everywhere: bool = False

    def running(self, step):
        return torch.where((step.h <= 0) | self.everywhere, torch.inf, 0.0)


@dataclass(frozen=True, kw_only=True)
class Eddy(PointMass):
    """It feels a current that depends on where it is."""

    def drift(self, x):
        return super().drift(x) + torch.nn.functional.pad(x[..., :2].flip(-1).sin(), (0, 2))


@pytest.fixture
def said(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("safeswarm"), "propagate", True)
    caplog.set_level(logging.INFO, "safeswarm")
    return caplog


def posed(costs, env, backend, **options):
    controller = PathIntegral(costs=dict(enumerate(costs)), samples=70, horizon=12, step=0.3, **options)
    simulator = Simulator(env, 0, [0])
    assert controller.place(env.template.model, CPU, backend) == backend
    controller.reset(simulator.task())
    for _ in range(3):
        simulator.step(torch.full(simulator.control.shape, 0.3))
    return controller, simulator.observe()


def values(controller, obs):
    posed = controller.pose(obs)[1:]
    return controller.backend.path_values(*posed)


@pytest.mark.parametrize(
    ("costs", "env"),
    [
        ([Lists(), Remembers(), TeamTerminal(), Centreline(weight=2)], Env(model=Eddy(**BODY), **ROOM)),
        (
            [Goal(), Lists()],
            Env(model=UAV(**BODY), **ROOM | {"agents": ROOM["agents"][:1], "graph": {}, "cooperation": []}),
        ),
        (
            [Goal(), BarrierStates(reference="far")],
            Env(families.Forest3D(), model={"type": Tilting, "control_limit": 0.4}),
        ),
    ],
    ids=["lists and memory", "no neighbours", "a model"],
)
def test_the_kernel_computes_what_a_plugin_says(costs, env):
    for options in ({}, {"swept": False, "neighbours": "coasting", "guide": True}):
        ours, theirs = (values(*posed(costs, env, backend, **options)) for backend in ("fused", "torch"))
        assert np.ptp(theirs, axis=1).min() > 0.1
        assert np.quantile(np.abs(ours - theirs) / (np.abs(theirs) + 10), 0.98) < 1e-3


def test_only_what_is_proved_not_to_matter_is_culled():
    def ignored(*terms):
        traced = CostGraphs(terms, UAV()).fitting(Lengths(1, 1, 2))
        return [traced.ignores(name) for name in (STANDING, OTHER, NEIGHBOURS)]

    assert ignored(Goal(), Cohesion(), BarrierStates(reference="far"), Hard()) == [True, True, True]
    assert ignored(BarrierStates(), TeamTerminal()) == [False, True, False]
    assert ignored(BarrierStates(reference="far", threshold=-1)) == [False, False, True]
    assert ignored(Lists()) == [False, False, False]


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_path_of_infinite_cost_has_no_weight(backend):
    env = Env(model=PointMass(**BODY), **ROOM)
    hard, obs = posed([Goal(), Hard()], env, backend)
    free = values(hard, obs) < 1e30
    assert free.any(1).all() and not free.all()
    heavy = posed([Goal(), Hard()], env, backend)[0]
    heavy.costs[1] = Penalty(weight=1e9)
    assert hard.act(obs).numpy() == pytest.approx(heavy.act(obs).numpy(), abs=1e-5)
    assert posed([Goal(), Hard(everywhere=True)], env, backend)[0].act(obs).isfinite().all()


def test_a_parameter_is_followed_in_flight_and_compiles_nothing(monkeypatch):
    def start(weight, limit, **options):
        env = Env(model=PointMass(**BODY | {"speed_limit": limit}), **ROOM)
        return posed([Centreline(weight=weight)], env, "fused", **options)

    controller, obs = start(0.37, 1.7)
    before, loaded = values(controller, obs), set(jit._loaded)
    controller.costs[0].weight *= 2
    assert values(controller, obs) == pytest.approx(2 * before, rel=1e-5)
    assert not values(*start(0.0, 1.0)).any()
    assert values(*start(1.0, 2.0, swept=False, guide=True, neighbours="coasting")).any()
    assert set(jit._loaded) == loaded


@dataclass(slots=True)
class Learned(Cost):
    network: torch.nn.Module
    weight: float = 1.0

    def running(self, step):
        return self.weight * self.network(step.state.float())[..., 0]

    def terminal(self, step):
        return np.float32(0)


def test_weights_that_are_trained_in_flight_are_followed():
    network = layer = torch.nn.Linear(4, 1, bias=False)
    for _ in range(3):
        network = torch.nn.Sequential(network)
    layer.weight.data.fill_(0.5)
    controller, obs = posed([Learned(network)], Env(**ROOM), "fused")
    first = values(controller, obs)
    layer.weight.data.mul_(2)
    assert values(controller, obs) == pytest.approx(2 * first, rel=1e-5)
    controller.costs[0].weight = 2.0
    assert values(controller, obs) == pytest.approx(4 * first, rel=1e-5)


def test_a_models_own_clamp_is_not_ignored():
    class Round(PointMass):
        def clamp(self, u):
            return u / u.norm(dim=-1, keepdim=True).clamp(min=1)

    with pytest.raises(InputError, match="Round has its own `clamp`"):
        PathIntegral().place(Round(), CPU, "fused")


def test_a_term_that_keeps_changing_goes_to_torch_for_the_batch(said):
    controller, obs = posed([Centreline(weight=1)], Env(**ROOM), "fused")
    first = values(controller, obs)
    controller.place(UAV(), CPU, "auto")
    controller.reset(controller.task)
    for weight in range(2, 9):
        controller.costs[0].weight = weight
        assert values(controller, obs) == pytest.approx(weight * first, rel=1e-3)
    assert said.text.count("keep changing") == 1


@dataclass
class Odd(Cost):
    function: object
    calls: list = field(default_factory=list)

    def running(self, step):
        return self.function(self, step)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda _, step: torch.from_numpy(np.abs(step.h.numpy())), r"NumPy with numpy \(.*test_generated.py, line"),
        (lambda _, step: step.h - step.h.mean(-1, keepdim=True), "other values than its trace"),
        (lambda _, step: step.goal_distance * len(step.state), "other values than its trace"),
        (lambda _, step: step.constraints[0].h, "by position"),
        (lambda _, step: sum((c.h < 0) * 1.0 for c in step.constraints), "`real` is False"),
        (lambda _, step: step.earlier[0].h, "step.h_before"),
        (lambda _, step: step.goal_distance.add_(1), "writes to a tensor of its step"),
        (lambda self, step: self.calls.append(1) or step.h, "changes its own attributes"),
    ],
)
def test_what_the_kernel_cannot_run_goes_to_torch_and_says_why(function, reason, said):
    controller = PathIntegral(costs={"odd": Odd(function)}, samples=8, horizon=2)
    with pytest.raises(InputError, match=f"backend=fused cannot run .*Odd.*{reason}"):
        controller.place(UAV(), CPU, "fused")
    assert not run(controller, Env(**ROOM, exit_time=0.2), episodes=1).controller_failed.any()
    assert said.text.count("runs on the torch back end") == 1


COST = """
from dataclasses import dataclass
from safeswarm.controllers import Cost, PathIntegral
from safeswarm.envs import Env, Simulator
import logging, sys
logging.basicConfig(level=logging.INFO)
@dataclass
class Mine(Cost):
    def running(self, step):
        return step.goal_distance{}
controller = PathIntegral(costs=dict(mine=Mine()))
simulator = Simulator(Env(agents=[dict(start=[0, 0], goal=[9, 0])]), 0, [0])
controller.reset(simulator.task())
print(controller.backend.path_values(*controller.pose(simulator.observe())[1:]).mean())
"""


def test_the_cache_serves_processes_that_start_together_and_survives_damage_and_edits(tmp_path):
    (tmp_path / "loops").symlink_to(jit.cache_folder() / "loops")

    def together(*edits):
        options = {"env": os.environ | {"SAFESWARM_CACHE": str(tmp_path)}, "stdout": -1, "stderr": -1, "text": True}
        outputs = [subprocess.Popen([sys.executable, "-c", COST.format(edit)], **options) for edit in edits]
        outputs = [process.communicate() for process in outputs]
        return [float(out) for out, _ in outputs], sum(err.count("compiling the kernel") for _, err in outputs)

    (first, second), compiled = together("", "")
    assert (first, compiled) == (second, 1)
    for path in (tmp_path / "generated").glob("*.o"):
        path.write_bytes(path.read_bytes()[:-9])
    (again, edited), compiled = together("", ".sqrt()")
    assert (again, compiled) == (first, 2)
    assert edited < first


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path, monkeypatch, said):
    (tmp_path / "file").touch()
    monkeypatch.setenv("SAFESWARM_CACHE", str(tmp_path / "file" / "cache"))
    assert jit.cache_folder.__wrapped__().is_dir()
    assert "set SAFESWARM_CACHE" in said.text


def test_bad_settings_are_named(said):
    with pytest.raises(InputError, match="samples: 16,000,000 of horizon=10,000"):
        PathIntegral(samples=16_000_000, horizon=10_000)
    PathIntegral(noise_level=None).place(UAV(noise=(0.1, 0)), CPU, "torch")
    assert "env.model.noise is 0 for controls [1]" in said.text


def test_a_filter_names_what_its_controller_returned():
    class Arrays(Controller):
        def act(self, obs):
            return obs.velocity.numpy()

    with pytest.raises(InputError, match=r"a controller must return a tensor .* got ndarray"):
        run(CBF().wrap(Arrays()), "swap", episodes=1)


def test_an_untraced_model_keeps_its_digits_on_a_far_map():
    class Untraced(UAV):
        def rate(self, x, u):
            return super().rate(x, u) if x.numel() and bool(x.isfinite().all()) else x

    envs = (Env(model=Untraced(**BODY), agents=[{"start": [x, 0], "goal": [x + 9, 0]}]) for x in (0, 3_948_996))
    near, far = (values(*posed([Goal()], env, "torch")) for env in envs)
    assert far == pytest.approx(near, rel=1e-5)


@pytest.mark.parametrize(("function", "got"), [(lambda *_: None, "NoneType"), (lambda _, step: step.state, "shape")])
def test_a_cost_of_the_wrong_form_is_named(function, got):
    with pytest.raises(InputError, match=f"Odd must return a number or a tensor .* got {got}"):
        run(PathIntegral(costs={"odd": Odd(function)}), Env(**ROOM), episodes=1)
