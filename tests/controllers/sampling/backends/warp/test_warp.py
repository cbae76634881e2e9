"""The Warp back end. Its kernels run on the CPU, are compiled for GPUs, and also run on one where there is one."""

import math
import os
import pickle
import re
import subprocess
import sys
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytest
import torch

from safeswarm.benchmark import plugins
from safeswarm.benchmark.api import make_job, run
from safeswarm.benchmark.studies.gpu import accounting, parity
from safeswarm.controllers import Cost, Goal, PathIntegral
from safeswarm.controllers.sampling import estimates
from safeswarm.controllers.sampling.backends import eager
from safeswarm.controllers.sampling.backends.generated import normal_pair
from safeswarm.controllers.sampling.noise import sampling_noise
from safeswarm.controllers.sampling.problem import PER_PROBLEM
from safeswarm.core.compiler import rows, warp_runtime
from safeswarm.core.compiler.warp import Array, Kernel
from safeswarm.envs import Env, Simulator

if not os.environ.get("CI"):
    pytest.importorskip("warp")

CPU = torch.device("cpu")
DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"))]


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("case", parity.CASES)
def test_warp_agrees_with_torch(case, device):
    ours, reference, *problem = parity.posed(case, device)
    assert np.ptp(reference.path_values(*problem), axis=1).min() > 0.1
    found = parity.errors(ours, reference, *problem)
    assert {name: error for name, error in found.items() if not error <= parity.LIMITS[name]} == {}


def test_the_cases_have_every_built_in_model_and_cost():
    jobs = [make(backend="torch", device="cpu") for make in parity.CASES.values()]
    used = {type(job.env.template.model).__name__ for job in jobs}
    used |= {
        type(t).__name__ for job in jobs for t in getattr(job.controller, "nominal", job.controller).costs.values()
    }
    assert used > {target.split(":")[1] for kind in ("model", "cost") for target in plugins.BUILT_IN[kind].values()}


def test_no_thread_reaches_outside_an_array(monkeypatch):
    """A stray index passes unseen on the CPU, and ends the process on a GPU. Here each is checked, and noted."""
    from safeswarm.controllers.sampling.backends.warp import kernels

    part, strays = Array._part, torch.zeros(1, dtype=torch.int32)

    def checked(array, index):
        if not isinstance(index, tuple):
            f = array.program
            at = f.convert(index, "int64", False)
            with f.when((at < 0) | (at >= array.shape[0])):
                f._lines.append(f"*reinterpret_cast<int*>({strays.data_ptr()}LL) = 1; return;")
        return part(array, index)

    monkeypatch.setattr(Array, "_part", checked)
    for name in ("rollout_kernel", "passive_kernel", "weigh_kernel", "merge_kernel"):
        monkeypatch.setattr(f"{kernels.__package__}.backend.{name}", getattr(kernels, name).__wrapped__)
    job = make_job("bas_shield", "forest_3d", ["controller.hold=5", "controller.neighbours=sampled"], backend="torch")
    ours, simulator = job.controller.nominal, Simulator(job.env, 0, [0])
    ours.place(job.env.template.model, CPU, "warp")
    ours.samples, ours.noise_level, ours.count_density = 45, 30.0, True  # paths leave the map
    ours.reset(simulator.task())
    ours.act(simulator.observe())
    _, settings, problem = ours.pose(simulator.observe())
    problem.state[0], problem.state[1], problem.members[2, 0], problem.until[2, 0] = math.nan, 1e30, -1, -1
    ours.backend.solve(settings, problem)
    assert strays == 0
    problem.layout[0] = 7
    ours.backend.solve(settings, problem)
    assert strays == 1


@pytest.mark.parametrize("device", DEVICES)
def test_the_kernel_draws_the_keyed_noise(device):
    f = Kernel(3)
    key, out, (b, pair, s) = f.argument("int32", None, 2), f.argument("float32", None, None, None), f.thread
    out[b, 2 * pair, s], out[b, 2 * pair + 1, s] = normal_pair(key[b], pair, s)
    keys = torch.tensor([[0, 0], [-1, 2**31 - 1], [2**31 - 5, -(2**31)], [123456789, -987654321]], dtype=torch.int32)
    drawn = torch.empty(4, 6, 500, device=device)
    warp_runtime.Launcher(f.source("noise"), torch.device(device))((4, 3, 500), keys.to(device), drawn)
    torch.testing.assert_close(drawn.cpu(), sampling_noise(keys, 6, 500), atol=1e-4, rtol=0)


@pytest.mark.parametrize("device", DEVICES)
def test_printed_operations_are_torchs_also_on_infinities_and_nan(device):
    def function(x):
        a, b = x.unbind(-1)
        smooth = [a.exp(), a.expm1(), a.log(), a.log1p(), a.tanh(), a.erf(), a.sqrt(), a / b, a.abs() ** 1.5, -a * b]
        rough = [a.floor(), a.round(), a.minimum(b), a.maximum(b), a.clamp(-1, 2), a.where((a < b) ^ ~(b <= 1), b)]
        return torch.stack([*smooth, *rough], -1)

    f = Kernel(1)
    given, out = f.argument("float32", None, 2), f.argument("float32", None, 16)
    for i, value in enumerate(f.evaluate(rows.trace(function, {"x": 2}, 16), rows.reader({"x": given[f.thread[0]]}))):
        out[f.thread[0], i] = value
    x = torch.cartesian_prod(*[torch.tensor([-2.5, -0.3, 0.0, 0.5, 1.5, 7.0, math.inf, -math.inf, math.nan])] * 2)
    found, kernel = torch.empty(len(x), 16, device=device), warp_runtime.Launcher(f.source("it"), torch.device(device))
    kernel((len(x),), x.to(device), found)
    torch.testing.assert_close(found.cpu(), function(x), atol=1e-6, rtol=1e-5, equal_nan=True)
    with pytest.raises(ValueError, match=r"takes a tensor \[None, 2\]"):
        kernel((len(x),), found, found)


@dataclass
class Cliff(Cost):
    value: str = "inf"
    edge: float = 0.0

    def terminal(self, step):
        return torch.where(step.state[..., 1] > self.edge, float(self.value), 0.0)


def lone(backend, cost):
    env = Env(model={"type": "point_mass"}, agents=[{"start": [0, 0], "goal": [30, 0]}])
    controller = PathIntegral(costs={"goal": Goal(), "cliff": cost}, samples=200, first_exit=False)
    controller.place(env.template.model, CPU, backend)
    controller.reset((simulator := Simulator(env, 0, [0])).task())
    return controller, simulator.observe()


@pytest.mark.parametrize("cost", [Cliff("inf"), Cliff("nan"), Cliff("nan", -1e9)])
def test_a_path_of_infinite_or_nan_cost_has_no_weight_unless_all_are_like_it(cost):
    controller, obs = lone("warp", cost)
    _, settings, problem = controller.pose(obs)
    values = torch.from_numpy(controller.backend.path_values(settings, problem))
    lost = values == estimates.WORST
    assert lost.all() if cost.edge else 50 < lost.sum() < 150
    noise = sampling_noise(torch.from_numpy(problem.key), problem.sigma.size, 200)[0]
    kept = slice(None) if cost.edge else ~lost[0]
    expected = noise[:, kept] @ torch.softmax(-values[0, kept], 0)
    assert controller.backend.solve(settings, problem).shift.ravel() == pytest.approx(expected.numpy(), abs=1e-4)


def test_estimate_is_torchs():
    (ours, obs), (reference, _) = (lone(backend, Cliff("3")) for backend in ("warp", "torch"))
    for a, b in zip(ours.estimate(obs), reference.estimate(obs), strict=True):
        torch.testing.assert_close(a, b, atol=1e-3, rtol=1e-3)


def test_a_controller_that_has_flown_can_be_pickled():
    job = make_job("bas", "paper_cluttered", backend="warp", device="cpu")
    job.controller.reset((simulator := Simulator(job.env, 0, [0])).task())
    control = job.controller.act(simulator.observe())
    assert torch.equal(pickle.loads(pickle.dumps(job.controller)).act(simulator.observe()), control)


def test_a_kernel_reads_what_it_is_given_now_whether_or_not_it_was_bound_before():
    f = Kernel(1)
    (factor,), given, out = f.argument("float64", 1), f.argument("float32", None), f.argument("float32", None)
    out[f.thread[0]] = given[f.thread[0]] * factor.real()
    kernel, found = warp_runtime.Launcher(f.source("a product"), CPU), torch.zeros(4)
    other = warp_runtime.Launcher(kernel.source, CPU)
    for x in (torch.arange(4.0), torch.arange(8.0)[::2], torch.arange(4.0).double(), torch.arange(2.0)):
        for times in (2.0, 3.0):
            other((len(x),), (7.0,), torch.ones(4), torch.zeros(4))
            kernel((len(x),), (times,), x.add_(1), found)
            assert found[: len(x)].tolist() == (times * x).tolist()
    kernel((0,), (1.0,), x, found)


@pytest.mark.parametrize("device", DEVICES)
def test_kept_buffers_change_no_answer_as_sizes_change(device):
    """Each answer is a new back end's, which has kept nothing, and is still that after all later calls."""
    ours, _, settings, problem = parity.posed("sampled neighbours around a plan", device)
    new, answers = pickle.dumps(ours), []
    for which, samples in [(slice(None), 64), (slice(None), 64), (slice(3), 64), (slice(None), 99), (slice(3), 7)]:
        problem = problem._replace(key=problem.key + 1)
        some = problem._replace(**{name: getattr(problem, name)[which] for name in PER_PROBLEM})
        for call in ("solve", "path_values"):
            given = settings._replace(samples=samples), some
            answers.append([getattr(backend, call)(*given) for backend in (ours, pickle.loads(new))])
    for kept, fresh in answers:
        np.testing.assert_equal(tuple(kept), tuple(fresh))


def test_a_step_of_the_same_sizes_packs_only_its_settings_and_records_nothing():
    job = make_job("bas_mppi", "forest", ["controller.samples=40"], backend="warp", device="cpu")
    job.controller.reset((simulator := Simulator(job.env, 0, [0])).task())
    for _ in range(2):
        simulator.step(job.controller.act(simulator.observe()))
    launcher = warp_runtime.Launcher
    with (
        mock.patch.object(launcher, "_packed", autospec=True, side_effect=launcher._packed) as packed,
        mock.patch.object(warp_runtime.runtime(), "launch") as recorded,
    ):
        job.controller.act(simulator.observe())
    assert (packed.call_count, recorded.call_count) == (1, 0)


def test_other_parameters_and_sizes_compile_nothing():
    keys = ["controller.samples=77", "controller.horizon=9", "controller.costs.barrier.weight=3", "env.model.radius=.1"]
    (_, before), (_, after) = (accounting.count_step("bas", "paper_cluttered", given) for given in ([], keys))
    assert [source.text for source in before] == [source.text for source in after]
    assert [source.parameters for source in before] != [source.parameters for source in after]


@pytest.mark.parametrize("name", ["bas_shield", "shield_mppi"])
def test_episodes_do_not_depend_on_the_batch_and_fly_as_on_the_fused_kernel(name):
    fly = lambda **options: run(name, "forest", overrides=["env.exit_time=1"], episodes=3, device="cpu", **options)  # noqa: E731
    whole, apart, fused = fly(backend="warp"), fly(backend="warp", batch_size=1), fly(backend="fused")
    assert whole.drop(columns="controller_ms").equals(apart.drop(columns="controller_ms"))
    assert whole["path_length"].to_numpy() == pytest.approx(fused["path_length"].to_numpy(), rel=0.02)


@pytest.mark.parametrize(("name", "env", "most"), [("bas", "paper_cluttered", 10), ("bas_shield", "forest", 40)])
def test_a_step_takes_few_launches_and_one_transfer_each_way_whatever_the_horizon(name, env, most):
    short, long = (accounting.count_step(name, env, [f"controller.horizon={steps}"])[0] for steps in (8, 200))
    assert short == long
    assert (short["uploads"], short["downloads"]) == (1, 1)
    assert 3 <= short["kernels"] + short["torch operations"] <= most


def test_a_new_guide_is_uploaded_without_the_others(monkeypatch):
    job = make_job("bas_mppi", "forest", ["controller.samples=40"], backend="warp", device="cpu")
    ours, simulator = job.controller, Simulator(job.env, 0, [0, 1])
    ours.reset(simulator.task())
    ours.act(simulator.observe())
    upload, sent, guides = eager.upload, [], ours.guides
    monkeypatch.setattr(eager, "upload", lambda arrays, device: sent.append(arrays[-1].size) or upload(arrays, device))
    for turn, agents in enumerate([(0,), (1, 2, 3), (1,), (0, 2, 4)]):
        for agent in agents:
            guides.redirect(agent, guides.first(agent) * (2 + turn))
        ours.act(simulator.observe())
        assert sent[-1] == sum(guides.first(agent).size for agent in agents)
        _, offsets, values = ours.backend.fields
        for start, field in zip(offsets, guides.fields.values, strict=False):
            assert np.array_equal(values[start : start + field.size], field.ravel())


def test_the_count_sees_torchs_operations():
    counts, _ = accounting.count_step("bas", "paper_cluttered", ["controller.horizon=2"], backend="torch")
    assert counts["torch operations"] > 200 and counts["kernels"] == 0


@pytest.mark.parametrize("arch", [80, 90])
def test_the_kernels_compile_for_a_gpu_without_atomics_or_spills(arch, tmp_path):
    if not warp_runtime.runtime().get_cuda_supported_archs():
        pytest.skip("this build of Warp has no compiler for CUDA")
    sources = accounting.count_step("bas_shield", "forest", ["controller.neighbours=sampled"])[1]
    assert len(sources) == 4
    for source in sources:
        ptx = accounting.compile_for(source, arch, tmp_path, ptx=True).decode()
        assert f".target sm_{arch}" in ptx and ".entry" in ptx
        assert not re.search(r"\b(atom|red|bar)\.|\.ftz|\.approx", ptx)
        # As on the CPU, each operation rounds. The assembler is free to fuse those that name no rounding.
        assert not re.search(r"\b(fma\.rn|add|sub|mul)\.f32", ptx)
        registers, stack = accounting.resources(accounting.compile_for(source, arch, tmp_path))
        assert 16 <= registers <= 168 and stack == 0


def test_processes_that_start_together_compile_once_and_mend_a_damaged_source(tmp_path):
    program = """
import logging, torch
from safeswarm.core.compiler import warp, warp_runtime
logging.basicConfig(level=logging.INFO)
f, out = warp.Kernel(1), torch.zeros(3)
f.argument("float32", None)[f.thread[0]] = f.thread[0] * 1.5
warp_runtime.Launcher(f.source("a ramp"), out.device)((3,), out)
print(out.tolist())
"""
    f = Kernel(1)
    f.argument("float32", None)[f.thread[0]] = f.thread[0] * 1.5
    text = f.source("").text
    damaged = tmp_path / "generated" / f"{warp_runtime.module_of(text).__name__}.py"
    damaged.parent.mkdir()
    damaged.write_text(text[:200])
    environment = {key: value for key, value in os.environ.items() if key != "WARP_CACHE_PATH"}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    line, environment["SAFESWARM_CACHE"] = [sys.executable, "-c", program], str(tmp_path)
    outputs = [p.communicate() for p in [subprocess.Popen(line, env=environment, **options) for _ in range(2)]]
    assert [out for out, _ in outputs] == ["[0.0, 1.5, 3.0]\n"] * 2, outputs
    assert sum("compiling a ramp" in errors for _, errors in outputs) == 1
    assert damaged.read_text() == text
