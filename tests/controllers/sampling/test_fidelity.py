"""A user's model or cost gives on the kernel what it gives on torch, or the kernel steps aside and says why."""

import collections
import dataclasses
import logging
import types
from dataclasses import dataclass, field

import numpy as np
import pytest
import torch

from safeswarm.benchmark import run
from safeswarm.benchmark.api import make_job
from safeswarm.controllers import Controller, Cost, Goal, NumpyController, PathIntegral
from safeswarm.core.compiler import checks
from safeswarm.envs import Env, InputError, PointMass, Simulator
from safeswarm.envs.models.dynamics import dynamics_of

CPU = torch.device("cpu")
BODY = {"radius": 0.2, "control_limit": 2.0}
UTM = np.array([500_000.37, 4_000_000.12])
DRAG = 0.0


@pytest.fixture
def said(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("safeswarm"), "propagate", True)
    caplog.set_level(logging.WARNING, "safeswarm")
    return caplog


@pytest.fixture
def always_due(monkeypatch):
    monkeypatch.setattr(checks.Schedule, "due", True)


def yard(model=None, at=(20, 11), posts=0, **keys):
    agents = [{"start": np.add(at, [0, y]).tolist(), "goal": np.add(at, [6, y]).tolist()} for y in (0, 1)]
    obstacles = [{"center": [23 + i, 14], "radius": 0.2, "velocity": [0, -1]} for i in range(posts)]
    return Env(
        model=model or PointMass(**BODY),
        agents=agents,
        obstacles=obstacles,
        **{"exit_time": 2, "speed_unit": 4.5} | keys,
    )


def flown(term, env, backend="auto", before=lambda controller, step: None, steps=3):
    """The path values [steps, B, S] along one flight, and the back end on which it ends."""
    controller = PathIntegral(costs={"mine": term}, samples=32, horizon=8, step=0.4, neighbours="coasting")
    simulator, values = Simulator(env, 0, [0]), []
    controller.place(env.template.model, CPU, backend)
    controller.reset(simulator.task())
    for step in range(steps):
        before(controller, step)
        posed = controller.pose(simulator.observe())[1:]
        values.append(controller.backend.path_values(*posed))
        simulator.step(torch.tensor([[[2.0, 0.0]] * 2]))
    return np.array(values), type(controller.backend).__name__


@dataclass
class Mine(Cost):
    function: object

    def running(self, step):
        return self.function(step)


def near(step):
    """Where no random input is likely to be."""
    return ((step.state[..., :2] + step.origin - torch.tensor([20.0, 11.0])).norm(dim=-1) < 0.5).float()


def masked(constraints):
    return sum(torch.where(c.real, 1e3 / (1 + c.h.clamp(min=0)), 0.0) for c in constraints)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda step: 9 * near(step) * (near(step).mean(1, keepdim=True) > 0.3), "mixes samples"),
        (lambda step: 9 * near(step) * near(step).cumsum(1), "mixes samples"),
        (lambda step: 9 * near(step) * near(step).sum(0), "mixes samples"),
        (lambda step: near(step) * masked(step.constraints[:8]), "how many constraints|by position"),
        (lambda step: near(step) * masked(list(step.constraints)[:30]), "how many constraints|by position"),
        (lambda step: near(step) * len(step.constraints), "how many constraints"),
        (lambda step: step.goal_distance.half().float(), "float16"),
        (lambda step: step.memory.setdefault("first", step.goal_distance.double()), "keeps float64"),
        (lambda step: near(step) * step.state.shape[1], r"differs from its trace at 0 s .*a path costs"),
    ],
)
def test_the_kernel_steps_aside_for_what_random_inputs_miss(function, reason, said):
    env = yard(posts=32)
    (ours, backend), (theirs, _) = (flown(Mine(function), env, name, steps=1) for name in ("auto", "torch"))
    assert (backend, ours.tolist()) == ("TorchBackend", theirs.tolist())
    with pytest.raises(InputError, match=f"backend=fused cannot run .*Mine.*({reason})"):
        flown(Mine(function), env, "fused", steps=1)
    assert said.text.count("Mine") == said.text.count("runs on the torch back end") == 1


def test_float64_is_kept_where_float32_would_underflow():
    term = Mine(lambda step: -(-(step.state[..., :2].double() - step.goal).square().sum(-1) / 0.2).exp().log().float())
    ours, theirs = (flown(term, yard(), name)[0] for name in ("fused", "torch"))
    assert 300 < theirs.min() < theirs.max() < 1e4
    assert ours == pytest.approx(theirs, rel=1e-5)


def test_state_in_a_closure_is_followed_and_changes_the_values():
    def fly(backend):
        lanes = collections.deque([11.0, 14.0, 17.0, 20.0])
        term = Mine(lambda step: (step.state[..., 1] + step.origin[..., 1] - lanes[0]).square())
        return flown(term, yard(), backend, lambda *_: lanes.popleft())[0]

    ours = fly("fused")
    assert ours == pytest.approx(fly("torch"), rel=1e-4)
    assert (np.diff(ours.mean((1, 2))) > 10).all()


def test_state_that_no_watch_can_see_is_caught_by_the_audit(tmp_path, always_due, said):
    @dataclass
    class Innocent(Cost):
        def running(self, step):
            return step.state[..., 2].square()

    def fly(backend):
        (tmp_path / "gain").write_text("1")

        def before(controller, step):
            controller.costs.setdefault("first", Innocent())
            controller.costs["mine"] = controller.costs.pop("mine")
            (tmp_path / "gain").write_text(str(1 + step // 2))

        path = str(tmp_path / "gain")
        return flown(Mine(lambda step: float(np.loadtxt(path)) * step.goal_distance), yard(), backend, before)

    (ours, backend), (theirs, _) = fly("auto"), fly("torch")
    assert backend == "TorchBackend"
    assert ours == pytest.approx(theirs, rel=1e-4)
    assert "the cost term Mine differs from its trace at 0.2 s" in said.text


def test_rounding_at_a_jump_or_a_steep_wall_does_not_fail_the_audit(always_due):
    def rough(step):
        stripes = ((step.state[..., 0] + step.state[..., 1]) * 300).floor() % 2
        return 50 * stripes + (step.h - 2).abs().clamp(min=1e-4) ** -2

    assert flown(Mine(rough), yard(posts=3), "fused", steps=15)[1] == "FusedBackend"


def test_checks_keep_to_their_share_of_the_time(monkeypatch):
    now, spent, schedule = [0.0], 0.0, checks.Schedule(0.02)
    monkeypatch.setattr(checks, "time", types.SimpleNamespace(perf_counter=lambda: now[0]))
    for _ in range(100_000):
        now[0] += 1e-3
        if schedule.due:
            with schedule.checking():
                now[0], spent = now[0] + 0.01, spent + 0.01
    assert spent / now[0] == pytest.approx(0.02, rel=0.02)


def zero_layer():
    layer = torch.nn.Linear(4, 2).requires_grad_(False)
    layer.weight.zero_(), layer.bias.zero_()
    return layer


@dataclass(frozen=True, kw_only=True)
class Residual(PointMass):
    network: torch.nn.Module = field(default_factory=zero_layer)
    push: float = 0.0

    def rate(self, x, u):
        return super().rate(x, u + self.network(x.float()).to(x) + self.push)


def train(controller, step):
    controller.task.model.network.bias[1] = float(step)


def replace(controller, step):
    controller.task.model = dataclasses.replace(controller.task.model, push=float(step))


def overwrite(controller, step):
    object.__setattr__(controller.task.model, "push", float(step))


@pytest.mark.parametrize(("learn", "steps"), [(train, 7), (replace, 3), (overwrite, 3)])
def test_a_model_that_changes_in_flight_is_followed(learn, steps):
    ours, theirs = (flown(Goal(), yard(Residual(**BODY)), name, learn, steps)[0] for name in ("auto", "torch"))
    unchanged = flown(Goal(), yard(Residual(**BODY)), "torch", steps=steps)[0]
    assert ours == pytest.approx(theirs, rel=1e-4)
    assert (np.abs(ours / unchanged - 1).max((1, 2)) > 1e-3).tolist() == [False] + [True] * (steps - 1)


def test_all_that_is_derived_from_a_model_follows_it(said):
    dynamics = dynamics_of(model := Residual())
    x, u = np.zeros((1, 4)), np.zeros((1, 2))
    assert not dynamics.jacobian(x, u)[0, 2, 0]
    model.network.weight[0, 0], model.network.bias[1] = 3.0, 2.0
    assert (dynamics.jacobian(x, u)[0, 2, 0], dynamics.step(x, u, 0.5)[0, 3]) == pytest.approx((3.0, 1.0))
    assert said.text.count("Residual has changed in flight") == 1


def test_what_a_controller_teaches_its_model_does_not_change_the_vehicle():
    class Learner(Controller):
        def act(self, obs):
            train(self, 1)
            return torch.zeros_like(obs.velocity)

    assert not run(Learner(), yard(Residual(**BODY), exit_time=0.5), episodes=2, batch_size=1).path_length.any()


@dataclass(frozen=True, kw_only=True)
class Mud(PointMass):
    """A patch that no probe falls in, with the drag that `source` gives."""

    source: object = lambda: DRAG
    centre: tuple = (20.0, 11.0)

    def rate(self, x, u):
        inside = (x[..., :2] - x.new_tensor(self.centre)).norm(dim=-1, keepdim=True) < 0.3
        return super().rate(x, u - self.source() * inside * x[..., 2:])


def speed_after_two_steps(model):
    simulator = Simulator(yard(model), 0, [0])
    for _ in range(2):
        simulator.step(torch.ones(1, 2, 2))
    return simulator.state[0, 0, 2]


def test_the_simulator_follows_a_global_between_jobs(monkeypatch):
    for drag in (0.0, 5.0):
        monkeypatch.setitem(globals(), "DRAG", drag)
        assert speed_after_two_steps(Mud()) == pytest.approx(0.2 - 0.01 * drag)


def test_the_simulator_is_audited_too(tmp_path, always_due, said):
    path = str(tmp_path / "drag")
    model = Mud(source=lambda: float(np.loadtxt(path)))
    for drag in (0.0, 5.0):
        (tmp_path / "drag").write_text(str(drag))
        assert speed_after_two_steps(model) == pytest.approx(0.2 - 0.01 * drag)
    assert "the model Mud gives another step in flight than its trace" in said.text


def test_each_job_traces_a_model_anew(tmp_path, monkeypatch):
    monkeypatch.setattr(checks.Schedule, "due", False)
    path, lengths = str(tmp_path / "drag"), []
    model = Mud(source=lambda: float(np.loadtxt(path)), **BODY)
    for drag in (0.0, 5.0):
        (tmp_path / "drag").write_text(str(drag))
        lengths.append(run(NumpyController(lambda view: [1, 0]), yard(model, exit_time=0.3), episodes=1).path_length[0])
    assert lengths == pytest.approx([0.03, (0.03 + 0.025) / 2])


def test_a_model_that_takes_only_float64_keeps_the_kernel_and_flies_on_torch_too():
    class Linear(PointMass):
        def rate(self, x, u):
            return super().rate(x, u) + x @ torch.from_numpy(-0.1 * np.diag([0.0, 0, 1, 1]))

    (ours, backend), (theirs, _) = (flown(Goal(), yard(Linear(**BODY)), name) for name in ("auto", "torch"))
    assert backend == "FusedBackend"
    assert ours == pytest.approx(theirs, rel=1e-4)


def test_a_model_sees_its_true_position_in_utm_coordinates(said):
    home = flown(Goal(), yard(Mud(source=lambda: 5.0, **BODY)), "fused")[0]
    env = yard(Mud(source=lambda: 5.0, centre=tuple(UTM), **BODY), at=UTM)
    for backend in ("auto", "torch"):
        assert flown(Goal(), env, backend)[0] == pytest.approx(home, rel=1e-4)
    assert "Mud depends on where it is, and at 4,000,000 m" in said.text
    with pytest.raises(InputError, match=r"float32 rounds a position to 0\.25 m"):
        flown(Goal(), env, "fused")


def test_a_cost_can_see_its_true_position_in_utm_coordinates_and_is_told_how(said):
    def away_from(point, cast):
        return Mine(lambda step: (step.state[..., :2] + cast(step.origin) - torch.tensor(point)).norm(dim=-1))

    home = flown(away_from(np.array([20.0, 11.0]), torch.Tensor.double), yard(), "torch")[0]
    for backend in ("fused", "torch"):
        assert flown(away_from(UTM, torch.Tensor.double), yard(at=UTM), backend)[0] == pytest.approx(home, rel=1e-4)
    assert not said.text
    flown(away_from(UTM, torch.Tensor.float), yard(at=UTM), steps=1)
    assert "Mine reads step.origin" in said.text


def test_nmpc_follows_a_model_that_changes_in_flight():
    pytest.importorskip("casadi")

    job = make_job("nmpc", yard(Residual(**BODY)), ["controller.horizon=4"])
    simulator, drifts = Simulator(job.env, 0, [0]), []
    job.controller.reset(simulator.task())
    for step in range(3):
        train(job.controller, step)
        simulator.step(job.controller.act(simulator.observe()))
        drifts.append(float(job.controller._roll(np.zeros(4), np.zeros(8))[-1]))
    assert drifts == pytest.approx([0, 0.06, 0.12])  # four Euler steps of 0.1 s under the bias
