"""Imports that are late or indirect: optional dependencies, lazy exports, and the paths of earlier releases."""

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import resolve_name
from types import CodeType, ModuleType
from typing import Any

from .errors import InputError


def require(module: str, extra: str) -> Any:
    """A module that comes with one of the package's extras."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"{extra} needs {module} ({error}): pip install 'safeswarm[{extra}]'") from None


def exports(package: str, names: Sequence[str], modules: Sequence[str]) -> Callable[[str], Any]:
    """A module-level `__getattr__` that finds each of `names` in the first of `modules` that has it.

    So `safeswarm --help` and reports need not import torch.
    """

    def find(name: str) -> Any:
        for module in modules if name in names else ():
            if hasattr(loaded := import_module(f".{module}", package), name):
                return getattr(loaded, name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find


def forward(package: str, targets: Mapping[str, str]) -> None:
    """Make each `package.OLD` the very module NEW, which is named as in a relative import within that package."""
    _FORWARDER.targets |= {f"{package}.{old}": resolve_name(new, package) for old, new in targets.items()}


class _Forwarder:
    """An import hook. A real file of the old name wins."""

    def __init__(self) -> None:
        self.targets: dict[str, str] = {}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        parent, _, child = name.rpartition(".")
        if parent in self.targets:
            if name not in self.targets and PathFinder.find_spec(name, path):
                self.targets[name] = f"{self.targets[parent]}.{child}"
        elif name in self.targets and (found := PathFinder.find_spec(name, path)) and found.has_location:
            return None
        return ModuleSpec(name, self) if name in self.targets else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self.targets[module.__name__])

    def get_code(self, name: str) -> CodeType:
        """What `python -m` runs."""
        program = f"import runpy; runpy.run_module({self.targets[name]!r}, run_name='__main__', alter_sys=True)"
        return compile(program, name, "exec")


_FORWARDER = _Forwarder()
sys.meta_path.insert(0, _FORWARDER)  # first, or a moved package's modules would load a second time under the old name
