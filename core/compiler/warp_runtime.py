"""Compiles Warp source by way of a cache on disk, and launches it on torch's tensors and torch's stream.

Warp allocates nothing. As every launch is on the stream that torch is using, it is ordered with torch's own operations,
and torch may reuse a tensor's memory as soon as the launch has been issued.
"""

import functools
import hashlib
import importlib.util
import itertools
import operator
import os
import struct
import sys
import threading
import types
from typing import Any, NamedTuple

import torch

from ..compiling import announce, cache_folder, off_the_clock, turn, write_whole
from ..errors import InputError

#: Threads in a block. Even at 255 registers each, two such blocks fit a multiprocessor.
BLOCK_DIM = 128
INSTALL = "pip install 'safeswarm[gpu]'"


class Source(NamedTuple):
    """A printed kernel."""

    text: str
    what: str
    arguments: tuple[tuple[str, tuple[int | None, ...]], ...]  # each one's type and shape; the first is the table
    parameters: tuple[float, ...]  # the table, which the text does not depend on


def warp_is_installed() -> bool:
    """Without importing it."""
    return importlib.util.find_spec("warp") is not None


@functools.cache
@off_the_clock()
def runtime() -> Any:
    """The module `warp`, started quietly. Its cache is within ours unless the user has placed it."""
    import warp

    if warp.config.kernel_cache_dir is None:  # it has not been started
        warp.config.log_level = max(warp.config.log_level, warp.LOG_WARNING)
        if "WARP_CACHE_PATH" not in os.environ:
            warp.config.kernel_cache_dir = str(cache_folder() / "warp")
    warp.init()
    return warp


def require_warp(device: torch.device) -> None:
    """Raises an InputError unless Warp can run on this device."""
    if not warp_is_installed():
        raise InputError(f"backend=warp needs NVIDIA Warp: {INSTALL}")
    if device.type != "cuda":
        return
    warp, (major, minor) = runtime(), torch.cuda.get_device_capability(device)
    if 10 * major + minor < (oldest := min(warp.get_cuda_supported_archs(), default=0)):
        raise InputError(
            f"this GPU is too old for Warp {warp.__version__}: its compute capability is {major}.{minor}, and Warp "
            f"needs {oldest / 10}. Use device=cpu or backend=torch"
        )
    if not warp.is_cuda_available():
        raise InputError(
            f"torch finds a GPU, but Warp {warp.__version__} does not. The NVIDIA driver may be older than CUDA 13: "
            "update it, install a +cu12 wheel from github.com/NVIDIA/warp/releases, or use device=cpu or backend=torch"
        )


@functools.cache
def module_of(text: str) -> Any:
    """Source as a module, from a file named by its hash. Warp reads a kernel from its file."""
    runtime()
    name = f"kernel_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    path = cache_folder() / "generated" / f"{name}.py"
    if not path.is_file() or path.read_bytes() != text.encode():
        write_whole(path, text.encode())
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    exec(compile(text, path, "exec"), vars(module))
    return module


@functools.cache
@off_the_clock()
def _loaded(text: str, what: str, device: torch.device) -> Any:
    """The module, compiled for a device. Processes that start together take turns, so that one of them compiles."""
    warp, module = runtime(), module_of(text)
    target = warp.device_from_torch(device)
    done = cache_folder() / "generated" / f"{module.__name__}.{warp.__version__}.{target.arch}"
    with turn(done.with_name(f"{done.name}.lock")):
        if not done.exists():
            announce(what)
        warp.load_module(module, target, block_dim=BLOCK_DIM if target.is_cuda else 1)
        done.touch()
    return module


@functools.cache
def _stream(stream: torch.cuda.Stream) -> Any:
    """One wrapper for each stream: a wrapper that is dropped takes its stream off Warp's books."""
    return runtime().stream_from_torch(stream)


@functools.lru_cache(1024)
def _recorded(text: str, what: str, device: torch.device, grid: tuple[int, ...], thread: int) -> tuple[Any, memoryview]:
    """A launch that Warp has checked and packed once, and the bytes of its argument. Each thread has its own."""
    warp, module = runtime(), _loaded(text, what, device)
    options = {"device": warp.device_from_torch(device), "block_dim": BLOCK_DIM if device.type == "cuda" else 1}
    command = warp.launch(module.run, grid, [module.Words()], record_cmd=True, record_tape=False, **options)
    return command, memoryview(command.params[1]).cast("B")


def launch(source: Source, device: torch.device, grid: tuple[int, ...], words: bytes) -> None:
    """Start a thread for each place in the grid. On a GPU it does not wait for them.

    CUDA copies a kernel's argument as it queues the launch, so the next one may write over it at once.
    """
    if 0 in grid:
        return
    command, argument = _recorded(source.text, source.what, device, grid, threading.get_ident())
    argument[:] = words
    if device.type != "cuda":
        command.launch()
        return
    with torch.cuda.device(device):  # Warp leaves the GPU that it launches on as the current one, also for torch
        command.launch(_stream(torch.cuda.current_stream(device)))


class Launcher:
    """A kernel on a device, to call with its grid and then its arguments in the order declared.

    An argument that is the very object of the last call is not checked or packed again. So numbers come as tuples, and
    a tensor must not be resized in place. One that the kernel writes to must already be contiguous and of its type.
    """

    def __init__(self, source: Source, device: torch.device) -> None:
        self.source = source
        self._table = torch.tensor(source.parameters, dtype=torch.float32).to(device)
        self._device = self._table.device  # with its index
        self._bound: list[Any] = [None] * len(source.arguments)
        self._words = [b""] * len(source.arguments)

    def __reduce__(self) -> tuple:
        """A copy must not take over the addresses."""
        return Launcher, (self.source, self._device)

    def __call__(self, grid: tuple[int, ...], *values: Any) -> None:
        values = (self._table, *values)
        if len(values) != len(self._bound):
            raise ValueError(f"{self.source.what} takes {len(self._bound) - 1} arguments, got {len(values) - 1}")
        for index in itertools.compress(itertools.count(), map(operator.is_not, values, self._bound)):
            self._bound[index], self._words[index] = self._packed(values[index], *self.source.arguments[index])
        launch(self.source, self._device, grid, b"".join(self._words))

    def _packed(self, value: Any, dtype: str, shape: tuple[int | None, ...]) -> tuple[Any, bytes]:
        """What the kernel reads, which is the value or a converted copy, and the words that tell it where."""
        if dtype == "float64":
            return value, struct.pack(f"{shape[0]}d", *value)
        sizes = _free_sizes(shape, value.shape)
        if sizes is None or value.device != self._device:
            got = f"{list(value.shape)} on {value.device}"
            raise ValueError(f"{self.source.what} takes a tensor {list(shape)} on {self._device}, got {got}")
        if value.dtype is not getattr(torch, dtype) or not value.is_contiguous():
            value = value.to(getattr(torch, dtype)).contiguous()
        return value, struct.pack("Q", value.data_ptr()) + sizes


@functools.lru_cache(4096)
def _free_sizes(declared: tuple[int | None, ...], shape: tuple[int, ...]) -> bytes | None:
    """The words for the sizes that a declared shape leaves open, or None if `shape` does not fit it."""
    if len(shape) != len(declared) or any(n not in (None, m) for n, m in zip(declared, shape, strict=True)):
        return None
    return b"".join(struct.pack("q", m) for n, m in zip(declared, shape, strict=True) if n is None)
