"""The fused kernel against the torch reference, and both against the referee."""

import threading

import numpy as np
import pytest
import torch

from safeswarm.benchmark.api import make_job
from safeswarm.controllers import PathIntegral, Penalty
from safeswarm.controllers.sampling.backends import eager
from safeswarm.controllers.sampling.noise import sampling_noise
from safeswarm.core import threads
from safeswarm.envs import Env, InputError, Simulator, families, geometry

B = "controller.costs.barrier"
CASES = [
    ("oc_po", "paper_simple", []),
    ("bas", "paper_cluttered", []),
    ("bas_literal", "paper_cluttered", []),
    ("bas", "paper_cluttered", [f"{B}.barrier=log", f"{B}.weight=100", "controller.first_exit=false"]),
    ("bas", "trap", [f"{B}.barrier=tolerant", f"{B}.width=5", "controller.costs.goal.final=2"]),
    ("bas", "swap", [f"{B}.dynamics=euler", "controller.swept=false", "controller.hold=5"]),
    ("bas_mppi", "paper_cluttered", ["controller.neighbours=sampled", "controller.costs.goal.time=3"]),
    ("bas_mppi", "forest", ["controller.neighbours=plans"]),
    ("bas", "paper_cluttered", ["env.radio.delay=0.4", "env.radio.loss=0.3", "controller.count_density=true"]),
    ("bas_mppi", "corridor", ["+cost=discrete_cbf"]),
    ("bas_mppi", "crossing", ["+cost=penalty", f"{B}.combine=all"]),
    ("bas_mppi", "forest_3d", []),
    (
        "bas_mppi",
        "paper_cluttered",
        ["controller.swept=false", f"{B}.indicator=5", f"{B}.threshold=-1", f"{B}.combine=all"],
    ),
]


def posed(controller, env, overrides, backend, **options):
    """A controller, and its problems after the fused back end has flown for a while."""
    overrides = ["controller.samples=300", *overrides]
    pilot, job = (make_job(controller, env, overrides, backend=b, **o) for b, o in (("fused", {}), (backend, options)))
    simulator = Simulator(job.env, 0, [0, 1])
    for each in (pilot, job):
        each.controller.reset(simulator.task())
    for _ in range(20):
        simulator.step(pilot.controller.act(simulator.observe()))
    job.controller.plan = pilot.controller.plan
    return job.controller, *job.controller.pose(simulator.observe())[1:]


def assert_same_values(ours, reference):
    # A path that grazes a threshold may fall on either side of it in float32, and 1/h² magnifies rounding.
    error = np.abs(ours - reference) / (np.abs(reference) + 10)
    assert np.ptp(reference, axis=1).min() > 0.1
    assert np.median(error) < 1e-4
    assert (error < 3e-3).mean() > 0.99


@pytest.mark.parametrize(("name", "env", "overrides"), CASES)
def test_back_ends_agree_given_the_same_noise(name, env, overrides):
    (fused, *ours), (reference, *theirs) = (posed(name, env, overrides, backend) for backend in ("fused", "torch"))
    assert_same_values(fused.backend.path_values(*ours), reference.backend.path_values(*theirs))
    a, b = fused.backend.solve(*ours), reference.backend.solve(*theirs)
    assert np.abs(a.shift - b.shift).max() < 0.05
    assert a.log_desirability == pytest.approx(b.log_desirability, rel=1e-3, abs=0.02)


def test_threads_change_nothing(monkeypatch):
    controller, *problem = posed("bas", "paper_cluttered", [], "fused")
    answers = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "limit", count)
        answers.append(controller.backend.solve(*problem).shift)
    assert (answers[0] == answers[1]).all()


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("family", [families.Forest, families.Trap, families.Crossing, families.Forest3D])
def test_no_obstacle_that_a_rollout_reaches_is_lost(family, backend):
    """Index and culling against every obstacle, at many points of every step."""
    env = Env(family(agents=1))
    options = {"samples": 400, "horizon": 24, "step": 0.4, "margin": 0, "first_exit": False, "warm_start": True}
    controller, simulator = PathIntegral(costs={"penalty": Penalty(weight=1)}, **options), Simulator(env, 1, [2])
    controller.place(env.template.model, torch.device("cpu"), backend)
    controller.reset(task := simulator.task())
    _, settings, problem = controller.pose(simulator.observe())
    problem.state[0, 0] += 1  # toward the obstacles
    flagged = controller.backend.path_values(settings, problem)[0] > 0

    model, dim = task.model, task.model.dim
    noise = sampling_noise(torch.from_numpy(problem.key), problem.sigma.size, 400)[0].T.reshape(400, 6, -1)
    state, hit, near = torch.from_numpy(problem.state).expand(400, -1), np.zeros(400, bool), np.zeros(400, bool)
    for k in range(24):
        was, state = (
            state,
            model.step(state, model.clamp(noise[:, k // 4] * torch.tensor(problem.sigma[0])), settings.dt),
        )
        for t in np.linspace(0, 1, 12):
            rows = task.rows[0].copy()
            rows[:, :dim] += rows[:, 2 * dim : -1] * (k + t) * settings.dt
            points = (was + t * (state - was))[:, :dim].numpy() + controller.guides.origin[0]
            walls = geometry.wall_distance(points, task.bounds.numpy())
            gap = np.minimum(geometry.nearest_obstacle(points, rows)[0], walls) - model.radius
            hit, near = hit | (gap < -1e-4), near | (gap < 0.3)
    assert min(hit.sum(), (~near).sum()) > 5  # both kinds of path occur
    assert flagged[hit].all()
    assert near[flagged].all()


@pytest.mark.parametrize(("name", "env", "overrides"), [CASES[i] for i in (2, 6, 7, 9, 10)])
def test_the_sampling_loop_stays_on_its_device(name, env, overrides):
    """Meta tensors hold no data, so a read by the host raises, and so does mixing them with a CPU tensor."""
    controller, *problem = posed(name, env, overrides, "torch")
    costs, meta = list(controller.costs.values()), torch.device("meta")
    backend = eager.TorchBackend(
        controller.task, controller.backend.dynamics, costs, controller.subsystems.table, controller.guides.fields, meta
    )
    made_on_host = []

    class Watch(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            tensors = [t for t in torch.utils._pytree.tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
            result = function(*args, **kwargs or {})
            if any(t.is_cpu and t.dim() for t in tensors) and "lift_fresh" not in str(function):
                made_on_host.append(str(function))
            return result

    with Watch():
        answer = backend.on_device(problem[0]._replace(horizon=3), problem[1])
    assert answer.is_meta
    assert made_on_host == ["aten._to_copy.default"]  # the one upload


@pytest.mark.parametrize("name", ["bas_mppi", "shield_mppi", "bas_shield"])
def test_a_step_writes_to_its_device_once_and_reads_once(name, monkeypatch):
    job = make_job(name, "forest", ["controller.horizon=4"], backend="torch")
    planner, simulator, moves = getattr(job.controller, "nominal", job.controller), Simulator(job.env, 0, [0]), []
    upload, download = eager.upload, torch.Tensor.cpu
    planner.place(job.env.template.model, torch.device("meta"), "torch")
    job.controller.reset(simulator.task())

    def read(tensor):
        return moves.append("read") or torch.zeros(tensor.shape) if tensor.is_meta else download(tensor)

    monkeypatch.setattr(eager, "upload", lambda *arguments: moves.append("write") or upload(*arguments))
    monkeypatch.setattr(torch.Tensor, "cpu", read)
    job.controller.act(simulator.observe())
    assert moves == ["write", "read"]


def test_a_refined_plan_of_the_wrong_shape_is_refused():
    class Short(PathIntegral):
        def refine(self, settings, problem, plan):
            return plan[:, :1]

    controller, simulator = Short(), Simulator(Env(agents=[{"start": [0, 0], "goal": [9, 0]}]), 0, [0])
    controller.reset(simulator.task())
    with pytest.raises(InputError, match=r"refine .* \[1, 8, 2\], got \[1, 1, 2\]"):
        controller.act(simulator.observe())


def test_a_helper_thread_passes_its_error_on(monkeypatch):
    monkeypatch.setattr(threads, "limit", 2)
    started = threading.Event()

    def work(thread):
        if thread:
            started.set()
            raise KeyError("in the helper")
        assert started.wait(60)

    for _ in range(2):  # and the helper lives on
        started.clear()
        with pytest.raises(KeyError, match="in the helper"):
            threads.share(work, 2)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize(("name", "env", "overrides"), CASES)
def test_cuda_agrees_with_the_cpu(name, env, overrides):
    (gpu, *ours), (cpu, *theirs) = (posed(name, env, overrides, "torch", device=device) for device in ("cuda", "cpu"))
    assert_same_values(gpu.backend.path_values(*ours), cpu.backend.path_values(*theirs))
