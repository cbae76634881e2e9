"""Chooses between the CPU and a GPU for a job."""

import dis
import functools
import inspect
import itertools
import logging
import re
from types import CodeType

import torch

from ..controllers import Controller, Filter, NumpyController, PathIntegral, PolicyController
from ..core.compiler.warp_runtime import INSTALL, warp_is_installed
from ..envs import InputError, Model
from .parts import layers
from .plugins import is_ours

log = logging.getLogger("safeswarm")
_CPU, _GPU = torch.device("cpu"), torch.device("cuda")


def place(controller: Controller, model: Model, device: str, backend: str) -> tuple[torch.device, str]:
    """Place a controller as the keys `device` and `backend` ask. Gives the device and the back end that it runs on."""
    for part in layers(controller):
        if not isinstance(part.uses_gpu, bool | None):
            raise InputError(f"{type(part).__name__}.uses_gpu: expected True or False, got {part.uses_gpu!r}")
    if device == "cpu" or not torch.cuda.is_available() or (device, backend) == ("auto", "fused"):
        return _CPU, controller.place(model, _CPU, backend)
    if not _uses_device(controller):
        for part in _undeclared(controller):
            _say(f"there is a GPU, but {_advice(part)}")
        if device == "cuda":
            _say(f"{type(layers(controller)[-1]).__name__} does not use a GPU, so it runs on the CPU")
        return _CPU, controller.place(model, _CPU, backend)
    if (device, backend) == ("auto", "auto"):
        if (name := controller.place(model, _CPU, backend)) == "fused":
            first = "" if warp_is_installed() else f" after {INSTALL}"
            note = f"there is a GPU, but the fused CPU kernel is used; to try the GPU, add device=cuda{first}"
            _say(note, logging.INFO)
            return _CPU, name
        backend = "torch" if name == "torch" else backend  # it has said why
    if unfit := _unfit():
        if device == "cuda":
            raise InputError(f"device=cuda, but {unfit}; use device=cpu, or a build of torch for this GPU")
        _say(f"{unfit}, so the CPU is used")
        return _CPU, controller.place(model, _CPU, backend)
    return _GPU, controller.place(model, _GPU, backend)


def plans_on_host(controller: Controller) -> bool:
    """Whether a controller keeps its memory on the host, even if a filter around it uses a GPU."""
    return not _uses_device(layers(controller)[-1])


def advice(controller: Controller) -> str:
    """What to tell the author of a controller or filter that does not say whether it uses a GPU, or nothing."""
    return ". ".join(map(_advice, _undeclared(controller)))


def _advice(part: Controller) -> str:
    name = type(part).__name__
    if _seems_to_use_device(part):
        return f"{name} is offered a GPU, as its code seems to use `self.device`. State that with `uses_gpu = True`"
    return (
        f"{name} does not ask for a GPU. For one, set `uses_gpu = True` in its class and compute on `self.device`; "
        "`uses_gpu = False` ends this note"
    )


def _undeclared(controller: Controller) -> list[Controller]:
    """The plugins among a controller and its filters that leave `uses_gpu` unset, and whose base does not settle it."""
    settled = (NumpyController, PathIntegral, PolicyController)
    plugins = (part for part in layers(controller) if not is_ours(part))
    return [part for part in plugins if part.uses_gpu is None and not isinstance(part, settled)]


@functools.cache
def _say(note: str, level: int = logging.WARNING) -> None:
    """Once, however many jobs a sweep has."""
    log.log(level, "note: %s", note)


def _unfit() -> str:
    """Why torch has no code for this GPU, or nothing. A cubin serves its own generation, and PTX all later ones."""
    built = [(kind, int(n)) for kind, n in re.findall(r"(sm|compute)_(\d+)", str(torch.cuda.get_arch_list()))]
    if not built:
        return ""
    major, minor = torch.cuda.get_device_capability()
    if not (older := [(kind, n) for kind, n in built if n <= 10 * major + minor]):
        least = min(n for _, n in built) / 10
        return f"the GPU is too old: its compute capability is {major}.{minor}, and this torch needs {least}"
    if any(kind == "compute" or n // 10 == major for kind, n in older):
        return ""
    return f"this torch has no code for the GPU, whose compute capability is {major}.{minor}"


def _uses_device(controller: Controller) -> bool:
    """Whether a controller, or one that it wraps, asks for a GPU."""
    return any(_seems_to_use_device(part) if part.uses_gpu is None else part.uses_gpu for part in layers(controller))


def _seems_to_use_device(controller: Controller) -> bool:
    """Whether a controller's own code does anything with the device that it is given."""
    for cls in set(type(controller).__mro__) - set(Filter.__mro__):
        for name, member in vars(cls).items():
            function = getattr(member, "fget", getattr(member, "func", member))  # a property's, or a cached one's
            code = getattr(inspect.unwrap(function), "__code__", None) if inspect.isfunction(function) else None
            if code and (_reads_device(code) or (name == "place" and _keeps_device(code))):
                return True
    return False


def _reads_device(code: CodeType) -> bool:
    """Whether `self.device` occurs in a method."""
    steps = itertools.pairwise(step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    return any(
        _loaded(first)[-1:] == ("self",) and (then.opname, then.argval) == ("LOAD_ATTR", "device")
        for first, then in steps
    ) or any(_reads_device(inner) for inner in code.co_consts if isinstance(inner, CodeType))


def _keeps_device(code: CodeType) -> bool:
    """Whether a `place` does more with its device than hand it to `super()`."""
    name = code.co_varnames[2] if code.co_argcount > 2 else None
    uses = sum(_loaded(step).count(name) for step in dis.get_instructions(code))
    return name is None or uses > ("super" in code.co_names)


def _loaded(step: dis.Instruction) -> tuple[str, ...]:
    """The variables that an instruction loads. From Python 3.13 on, that may be two."""
    if not re.search("LOAD_(FAST|DEREF|CLOSURE)", step.opname):
        return ()
    return step.argval if isinstance(step.argval, tuple) else (step.argval,)
