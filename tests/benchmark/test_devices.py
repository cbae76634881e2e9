"""The choice of device and back end, with torch told that there is a GPU. Nothing runs on it."""

import logging
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from safeswarm.benchmark import devices
from safeswarm.benchmark.api import make_job, run
from safeswarm.benchmark.studies.gpu.__main__ import main, timings
from safeswarm.controllers import CBF, Controller, Cost, Filter, NumpyController, PathIntegral, PolicyController
from safeswarm.controllers.methods.dbas_ddp import DBaSDDP
from safeswarm.controllers.methods.tracker import Tracker
from safeswarm.controllers.sampling import backends
from safeswarm.core.compiler import warp_runtime
from safeswarm.envs import InputError, PointMass


@pytest.fixture
def gpu(monkeypatch, caplog):
    """A machine, which a test may change, and what safeswarm has said."""
    built = ["sm_70", "sm_80", "sm_90", "compute_90"]
    machine = SimpleNamespace(capability=(8, 0), built=built, warp=True, driver=True, said=lambda: caplog.messages)
    answers = {"is_available": True, "get_arch_list": built, "mem_get_info": (8e10, 8e10)}
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda answer=answer: answer)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device=None: machine.capability)
    warp = {"__version__": "1", "get_cuda_supported_archs": lambda: [75], "is_cuda_available": lambda: machine.driver}
    monkeypatch.setattr(warp_runtime, "runtime", lambda: SimpleNamespace(**warp))
    for module in (warp_runtime, backends, devices):
        monkeypatch.setattr(module, "warp_is_installed", lambda: machine.warp)
    log = logging.getLogger("safeswarm")
    monkeypatch.setattr(log, "handlers", [])
    monkeypatch.setattr(log, "propagate", True)
    caplog.set_level(logging.INFO, "safeswarm")
    devices._say.cache_clear()
    return machine


def placed(controller, **options):
    job = make_job(controller, "paper_simple", **options)
    assert job.controller.device == job.device
    return f"{job.backend}/{job.device.type}"


@pytest.mark.parametrize(
    ("device", "backend", "expected"),
    [
        ("auto", "auto", "fused/cpu"),
        ("auto", "fused", "fused/cpu"),
        ("auto", "warp", "warp/cuda"),
        ("auto", "torch", "torch/cuda"),
        ("cuda", "auto", "warp/cuda"),
        ("cuda", "torch", "torch/cuda"),
        ("cpu", "auto", "fused/cpu"),
        ("cpu", "warp", "warp/cpu"),
    ],
)
def test_a_sampler_goes_where_the_keys_say(gpu, device, backend, expected):
    assert placed("bas_shield", device=device, backend=backend) == expected


def test_auto_says_once_how_to_use_the_gpu(gpu):
    assert placed("bas") == placed("bas_mppi") == "fused/cpu"
    assert sum("device=cuda" in line for line in gpu.said()) == 1


def test_without_warp_cuda_takes_torch_with_a_note(gpu):
    gpu.warp = False
    assert placed("bas", device="cuda") == "torch/cuda"
    assert any("safeswarm[gpu]" in line for line in gpu.said())
    with pytest.raises(InputError, match=r"backend=warp needs .*safeswarm\[gpu\]"):
        placed("bas", device="cpu", backend="warp")


@dataclass
class Branching(Cost):
    def running(self, step):
        return step.goal_distance if step.goal_distance.max() > 1 else 0.0


def test_what_cannot_be_traced_runs_on_torch_or_is_refused(gpu):
    for device in ("auto", "cuda"):
        assert placed(PathIntegral(costs={"own": Branching()}), device=device) == "torch/cuda"
    assert sum("Branching" in line for line in gpu.said()) == 2
    with pytest.raises(InputError, match=r"backend=warp cannot run this job: .*Branching"):
        placed(PathIntegral(costs={"own": Branching()}), backend="warp")


class Idle(Controller):
    def act(self, obs):
        return torch.zeros(*obs.active.shape, 2, device=obs.state.device)


class Reads(Idle):
    def act(self, obs):
        return torch.stack([torch.zeros(obs.active.shape, device=self.device) for _ in range(2)], -1)


class Keeps(Idle):
    def place(self, model, device, backend):
        self.where = device
        return super().place(model, device, backend)


class Moves(Filter):
    @torch.no_grad()
    def correct(self, obs, control):
        return control.to(self.device)


@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_only_a_controller_that_uses_the_gpu_is_given_it(gpu, device):
    on_cpu = [DBaSDDP(), CBF().wrap(Tracker()), Idle(), NumpyController(lambda view: [0, 0])]
    on_gpu = [Reads(), Keeps(), Moves().wrap(Idle()), CBF().wrap(Reads()), PolicyController(torch.nn.Identity())]
    for expected, controllers in (("cpu", on_cpu), ("cuda", on_gpu)):
        for controller in controllers:
            assert devices.place(controller, PointMass(), device, "auto") == (torch.device(expected), "none")
            assert controller.device.type == expected
    assert any("DBaSDDP" in line and "CPU" in line for line in gpu.said()) == (device == "cuda")


class Asks(Idle):
    uses_gpu = True


class Declines(Reads):
    uses_gpu = False


@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_what_a_plugin_states_holds_whatever_its_code_reads(gpu, device):
    cases = [(Asks(), "cuda"), (CBF().wrap(Asks()), "cuda"), (Declines(), "cpu"), (Moves().wrap(Declines()), "cuda")]
    for controller, expected in cases:
        assert devices.place(controller, PointMass(), device, "auto")[0].type == controller.device.type == expected
    assert not any("uses_gpu" in line for line in gpu.said())
    assert devices.place(Asks(), PointMass(), "cpu", "auto")[0].type == "cpu"
    with pytest.raises(InputError, match=r"Vague\.uses_gpu.*'cuda'"):
        devices.place(type("Vague", (Idle,), {"uses_gpu": "cuda"})(), PointMass(), "cpu", "auto")


def test_a_plugin_that_is_left_on_the_cpu_is_told_how_to_ask(gpu):
    for controller in (Idle(), CBF().wrap(Idle()), CBF().wrap(Tracker()), NumpyController(lambda view: [0, 0])):
        devices.place(controller, PointMass(), "auto", "auto")
    [note] = gpu.said()
    assert "Idle" in note and "uses_gpu = True" in note


@pytest.mark.parametrize(("line", "told"), [("", True), ("uses_gpu = False", False)])
def test_check_tells_an_author_without_a_gpu_too(cli, line, told):
    Path("still.py").write_text(
        "from safeswarm.controllers import Controller\n"
        f"class Still(Controller):\n    {line}\n    def act(self, obs):\n        return 0 * obs.position\n"
    )
    code, output, _ = cli("check", "still.py", "env=swap", "steps=1")
    assert (code, "Still does not ask for a GPU" in output) == (0, told)


def test_only_a_controller_on_the_gpu_is_labelled_and_batched_by_it(gpu):
    on_cpu, on_gpu = (make_job(controller, "paper_simple", device="cuda") for controller in ("dbas_ddp", Reads()))
    assert (on_cpu.device.type, on_gpu.device.type) == ("cpu", "cuda")
    assert 3e7 * on_cpu.batch_size(1e7) <= 1e9 < 3e10 < 3e7 * on_gpu.batch_size(1e7) <= 4e10  # bytes, of three agents


def test_a_filter_on_the_gpu_leaves_a_controller_on_the_cpu_within_the_hosts_memory(gpu):
    job = make_job(Moves().wrap(DBaSDDP()), "paper_simple", device="cuda")
    assert job.device.type == "cuda" and 3e7 * job.batch_size(1e7) <= 1e9


def test_a_gpu_that_is_newer_than_torch_needs_its_ptx(gpu):
    gpu.capability = 12, 0
    assert placed("bas", device="cuda") == "warp/cuda"
    gpu.built.remove("compute_90")
    with pytest.raises(InputError, match=r"no code for the GPU.* 12\.0"):
        placed("bas", device="cuda")
    assert placed(Reads()) == "none/cpu"
    gpu.capability = 8, 9
    assert placed("bas", device="cuda") == "warp/cuda"


def test_a_launch_on_another_gpu_leaves_the_current_one_as_it_was(monkeypatch):
    """As in Warp, a launch makes its stream's GPU the current one."""
    current, launched = [0], []

    def exchange(index):
        before, current[0] = current[0], index
        return before

    def launch(stream):
        launched.append(stream.index)
        exchange(stream.index)

    for name in ("_exchange_device", "_maybe_exchange_device"):
        monkeypatch.setattr(torch.cuda, name, exchange)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: device)
    monkeypatch.setattr(warp_runtime, "_stream", lambda stream: stream)
    monkeypatch.setattr(warp_runtime, "_recorded", lambda *_: (SimpleNamespace(launch=launch), bytearray()))
    warp_runtime.launch(warp_runtime.Source("", "", (), ()), torch.device("cuda:1"), (1,), b"")
    assert (launched, current) == ([1], [0])


def test_an_old_gpu_or_driver_is_named(gpu):
    gpu.capability = 6, 1
    with pytest.raises(InputError, match=r"too old.* 6\.1.* 7\.0"):
        placed("bas", device="cuda")
    assert placed("bas", backend="torch") == "torch/cpu"
    assert any("too old" in line for line in gpu.said())
    gpu.capability = 7, 0
    with pytest.raises(InputError, match=r"too old for Warp.* 7\.0.* 7\.5.*backend=torch"):
        placed("bas", device="cuda")
    gpu.capability, gpu.driver = (8, 0), False
    with pytest.raises(InputError, match=r"driver.*\+cu12"):
        placed("bas", device="cuda")


@pytest.mark.parametrize("error", [torch.cuda.OutOfMemoryError("full"), RuntimeError("CUDA error 2: out of memory")])
def test_a_full_gpu_gets_advice(monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(backends.eager, "sampling_noise", fail)
    with pytest.raises(InputError, match=r"out of memory.*batch_size"):
        run("bas", "paper_simple", episodes=1, backend="torch", device="cpu")
    monkeypatch.setattr("safeswarm.benchmark.studies.gpu.__main__.Workload", fail)
    with pytest.raises(InputError, match="out of memory"):
        timings("cpu", 1)


def test_the_gpu_study_says_when_there_is_no_gpu(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="2"):
        main([])
    assert "--device cpu" in capsys.readouterr().err
