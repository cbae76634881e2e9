"""Compiles Warp source by way of a cache on disk, and launches it on torch's tensors and torch's stream.

Warp allocates nothing. As every launch is on the stream that torch is using, it is ordered with torch's own operations,
and torch may reuse a tensor's memory as soon as the launch has been issued.
"""

import functools
import hashlib
import importlib.util
import logging
import os
import struct
import sys
import types
import uuid
from typing import Any, NamedTuple

import torch

from ..compiling import cache_folder, off_the_clock, turn
from ..errors import InputError

log = logging.getLogger("safeswarm")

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
        path.parent.mkdir(parents=True, exist_ok=True)
        (draft := path.with_suffix(f".{uuid.uuid4().hex}.tmp")).write_bytes(text.encode())
        draft.replace(path)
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
            log.info("compiling %s", what)
        warp.load_module(module, target, block_dim=BLOCK_DIM if target.is_cuda else 1)
        done.touch()
    return module


@functools.cache
def _stream(stream: torch.cuda.Stream) -> Any:
    """One wrapper for each stream: a wrapper that is dropped takes its stream off Warp's books."""
    return runtime().stream_from_torch(stream)


def launch(source: Source, device: torch.device, grid: tuple[int, ...], words: bytes) -> None:
    """Start a thread for each place in the grid. On a GPU it does not wait for them."""
    module = _loaded(source.text, source.what, device)
    given = [module.Words.from_buffer_copy(words)]
    start = functools.partial(runtime().launch, module.run, grid, given, record_tape=False)
    if device.type != "cuda":
        start(device="cpu", block_dim=1)
        return
    with torch.cuda.device(device):  # Warp leaves the GPU that it launches on as the current one, also for torch
        start(stream=_stream(torch.cuda.current_stream(device)), block_dim=BLOCK_DIM)


class Launcher:
    """A kernel on a device, to call with its grid and then its arguments in the order declared.

    A tensor that it writes to must already be contiguous and of its type.
    """

    def __init__(self, source: Source, device: torch.device) -> None:
        self.source = source
        self._table = torch.tensor(source.parameters, dtype=torch.float32).to(device)

    def __call__(self, grid: tuple[int, ...], *values: Any) -> None:
        device, words, held = self._table.device, [], []
        for value, (dtype, shape) in zip((self._table, *values), self.source.arguments, strict=True):
            if dtype == "float64":
                words.append(struct.pack(f"{shape[0]}d", *value))
                continue
            fits = value.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, value.shape, strict=True))
            if not fits or value.device != device:
                got = f"{list(value.shape)} on {value.device}"
                raise ValueError(f"{self.source.what} takes a tensor {list(shape)} on {device}, got {got}")
            held.append(tensor := value.to(getattr(torch, dtype)).contiguous())  # a copy must outlive the loop
            sizes = [m for n, m in zip(shape, tensor.shape, strict=True) if n is None]
            words.append(struct.pack(f"Q{len(sizes)}q", tensor.data_ptr(), *sizes))
        launch(self.source, device, grid, b"".join(words))
