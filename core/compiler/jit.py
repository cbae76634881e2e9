"""Turns LLVM's text into machine code, by way of a cache on disk.

An entry is named by a hash of the text, so no edit can leave a stale one in use.
"""

import contextlib
import functools
import hashlib
import logging
import os
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding

from ..compiling import announce, cache_folder, off_the_clock, turn, write_whole

log = logging.getLogger("safeswarm")
_loaded: dict[str, tuple[int, Any]] = {}


@functools.cache
def host() -> tuple[str, str]:
    """The processor's name and features. Numba's settings for them hold here too."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    try:
        return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot ask every system
        return binding.get_host_cpu_name(), ""


def is_x86() -> bool:
    """Whether this is an Intel or AMD processor."""
    return binding.get_process_triple().startswith("x86")


@off_the_clock()
def load(text: str, what: str) -> int:
    """The address of a module's function `run`. `what` is said on screen if it must be compiled."""
    identity = (llvmlite.__version__, binding.get_process_triple(), host(), text)
    name = hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
    if name not in _loaded:
        path = cache_folder() / "generated" / f"{name}.o"
        if (code := _read(path)) is None:
            with turn(path.with_suffix(".lock")):
                if (code := _read(path)) is None:
                    announce(what)
                    _write(path, code := _compile(text))
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _loaded[name] = engine.get_function_address("run"), (engine, code)
    return _loaded[name][0]


def _machine() -> Any:
    (name, features), target = host(), binding.Target.from_triple(binding.get_process_triple())
    relocation = "static" if is_x86() else "pic" if target.name.startswith("ppc") else "default"
    return target.create_target_machine(name, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True)


def _compile(text: str) -> bytes:
    machine, module = _machine(), binding.parse_assembly(text)
    module.triple, module.data_layout = binding.get_process_triple(), str(machine.target_data)
    module.verify()
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False  # the loops are as meant
    builder = binding.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


def _read(path: Path) -> bytes | None:
    """An entry is its code's SHA-256 and then the code. A damaged one counts as missing."""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


def _write(path: Path, code: bytes) -> None:
    try:
        write_whole(path, hashlib.sha256(code).digest() + code)
    except OSError as error:
        log.warning("cannot keep compiled code in %s: %s", path.parent, error.strerror)
