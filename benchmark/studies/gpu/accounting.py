"""What can be known without a GPU: the launches and transfers of a step, and what the compiler makes of a kernel."""

import collections
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ....core.compiler import warp_runtime
from ....envs import Simulator
from ...api import make_job

_REGISTERS, _FRAME = 0x2F, 0x11  # attributes of a function in a cubin's section .nv.info


class _Counter(TorchDispatchMode):
    """Counts what torch does on the meta device, which stands for a GPU. Views and allocations launch nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.counts = collections.Counter(dict.fromkeys(("kernels", "torch operations", "uploads", "downloads"), 0))

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        given = {x.device.type for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)}
        if "meta" in given and kwargs.get("device") == torch.device("cpu"):
            self.counts["downloads"] += 1
            return torch.zeros(args[0].shape, dtype=args[0].dtype)
        result = function(*args, **kwargs)
        if any(isinstance(x, torch.Tensor) and x.is_meta for x in tree_leaves(result)):
            if "cpu" in given and "copy" in str(function):
                self.counts["uploads"] += 1
            elif not function.is_view and "empty" not in str(function):
                self.counts["torch operations"] += 1
        return result


def count_step(
    controller: str, env: str, keys: Sequence[str] = (), backend: str = "warp"
) -> tuple[dict[str, int], list[warp_runtime.Source]]:
    """What a batch's second control step asks of its device, and the kernels that it launches."""
    job = make_job(controller, env, keys, backend="torch", device="cpu")
    job.controller.place(job.env.template.model, torch.device("meta"), backend)
    simulator = Simulator(job.env, 0, [0, 1])
    job.controller.reset(simulator.task())
    for _ in range(2):
        with mock.patch.object(warp_runtime, "launch") as launch, _Counter() as counter:
            control = job.controller.act(simulator.observe())
        simulator.step(control)
    sources = [call.args[0] for call in launch.call_args_list]
    return dict(counter.counts) | {"kernels": len(sources)}, list(dict.fromkeys(sources))


def compile_for(source: warp_runtime.Source, arch: int, folder: Path, ptx: bool = False) -> bytes:
    """A kernel's cubin or PTX for a compute capability, such as 80. It needs neither a GPU nor a driver."""
    module = warp_runtime.module_of(source.text)
    (path,) = warp_runtime.runtime().compile_aot_module(module, arch=arch, module_dir=folder, use_ptx=ptx)
    return path.read_bytes()


def resources(cubin: bytes) -> tuple[int, int]:
    """A thread's registers, and the bytes of its stack, as the compiler has noted them in a cubin.

    The stack holds spilled registers and local arrays, so 0 means that nothing is spilled.
    """
    (table,), (stride, count, names) = struct.unpack_from("<Q", cubin, 0x28), struct.unpack_from("<3H", cubin, 0x3A)
    sections = [struct.unpack_from("<I20xQQ", cubin, table + i * stride) for i in range(count)]  # name, offset, size
    at, size = next(rest for name, *rest in sections if cubin.startswith(b".nv.info\0", sections[names][1] + name))
    found, end = collections.defaultdict[int, list[int]](list), at + size
    while at < end:
        form, attribute, length = struct.unpack_from("<BBH", cubin, at)
        if attribute in (_REGISTERS, _FRAME):
            found[attribute] += struct.unpack_from("<4xI", cubin, at + 4)
        at += 4 + length * (form == 4)  # the other forms hold their value in place of a length
    return max(found[_REGISTERS]), max(found[_FRAME])
