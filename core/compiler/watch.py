"""Notices a change in anything that traced code can reach, since its trace holds the values of one moment."""

import contextlib
import gc
import itertools
import logging
import operator
import re
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

_PLAIN = (float, int, complex, str, bytes, bool, type(None))
_OURS = re.compile(r"safeswarm\.(core|envs|controllers\.\w+)\.")  # a file put straight into controllers/ is a plugin
#: Packages whose code keeps nothing of a user's in its globals or classes.
_LIBRARIES = sys.stdlib_module_names | {"torch", "numpy", "scipy", "numba", "pydantic", "omegaconf"}
_ABSENT = object()
#: What `dataclass` writes, and traced code does not call.
_BOOKKEEPING = {"__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__", "__replace__"}


def is_built_in(part: object) -> bool:
    """Whether an object is safeswarm's own, with all that it holds. Our tests hold those to the kernels."""
    if isinstance(part, tuple):
        return all(map(is_built_in, part))
    if type(part) in _PLAIN:
        return True
    return bool(_OURS.match(type(part).__module__)) and all(map(is_built_in, getattr(part, "__dict__", {}).values()))


class Watch:
    """Watches an object's attributes and all that they hold, its class, and the closures, defaults and named globals of
    its code. It cannot see into a file, the clock, or the memory of an extension.
    """

    def __init__(self, root: object) -> None:
        self._root, found = root, _Search(root)
        self._holders, self._arrays = found.holders, found.arrays
        self._dicts = [holder for holder in found.holders if isinstance(holder, dict)]
        self._scopes, self._names = [scope for scope, _ in found.named], [name for _, name in found.named]
        self._held, self._contents = self._references(), list(map(_contents, self._arrays))

    def __reduce__(self) -> tuple:
        return Watch, (self._root,)

    def changed(self) -> bool:
        """Whether anything differs from when the watch began. It takes microseconds."""
        now = self._references()
        if len(now) != len(self._held):
            return True
        if not all(map(operator.is_, now, self._held)):
            if not all(map(_same, now, self._held)):
                return True
            self._held = now
        return bool(self._arrays) and list(map(_contents, self._arrays)) != self._contents

    def _references(self) -> list[Any]:
        """The garbage collector knows what any container holds, but for the names in a dictionary."""
        found = gc.get_referents(*self._holders)
        found += itertools.chain.from_iterable(self._dicts)
        found += map(dict.get, self._scopes, self._names, itertools.repeat(_ABSENT))
        return found


class _Search:
    """Finds what to watch. A module is watched only under the names that the user's code mentions."""

    def __init__(self, root: object) -> None:
        #: Objects whose references are compared, arrays whose contents are, and the globals as (dictionary, name).
        self.holders: list[Any] = []
        self.arrays: list[Any] = []
        self.named: list[tuple[dict, str]] = []
        self._mentioned: set[str] = set()
        self._scopes: dict[int, tuple[dict, set[str]]] = {}
        seen, pending = dict[int, Any](), [root]
        while pending or (pending := list(self._new_globals())):
            if type(value := pending.pop()) not in _PLAIN and id(value) not in seen:
                seen[id(value)] = value
                pending += self._visit(value)

    def _visit(self, value: Any) -> list[Any]:
        """Note one object, and give those that it leads to."""
        if isinstance(value, logging.Logger | CodeType | np.generic):
            return []
        if isinstance(value, ModuleType):
            self._scopes.setdefault(id(vars(value)), (vars(value), set()))
            return []
        if isinstance(value, type):
            return self._visit_class(value) if _is_users(value) else []
        if isinstance(value, FunctionType):
            return self._visit_function(value)
        if _is_array(value):
            self.arrays.append(value)
            return value.ravel().tolist() if isinstance(value, np.ndarray) and value.dtype == object else []
        with contextlib.suppress(TypeError):
            vars(value)  # Python makes this dictionary only when it is asked for, which would look like a change
        if not isinstance(value, tuple | frozenset | MethodType):
            self.holders.append(value)
        return gc.get_referents(value)

    def _visit_class(self, cls: type) -> list[Any]:
        """An inherited name is watched too, as the class may come to override it."""
        (own,) = gc.get_referents(vars(cls))
        members = {name: member for base in filter(_is_users, cls.__mro__) for name, member in vars(base).items()}
        names = [name for name, member in members.items() if _is_routine(member) or not name.startswith(("__", "_abc"))]
        names = [name for name in names if name not in _BOOKKEEPING]
        self.named += [(own, name) for name in names]
        return [*cls.__bases__, *map(own.get, names)]

    def _visit_function(self, function: FunctionType) -> list[Any]:
        """A library's function may be a decorator, with the user's in its closure."""
        found: list[Any] = [function.__closure__, function.__defaults__, function.__kwdefaults__, vars(function)]
        if not _is_library(function.__globals__.get("__name__", "")):
            names = set(_names_in(function.__code__))
            self.holders.append(function)
            self._mentioned |= names
            self._scopes.setdefault(id(function.__globals__), (function.__globals__, set()))
            found += [sys.modules.get(name) for name in names]  # what it may import as it runs
        return found

    def _new_globals(self) -> Iterator[Any]:
        for scope, watched in list(self._scopes.values()):
            for name in sorted((self._mentioned & scope.keys()) - watched):
                watched.add(name)
                if not name.startswith("__") and not (callable(scope[name]) and _is_library(scope.get("__name__", ""))):
                    self.named.append((scope, name))
                    yield scope[name]


def _names_in(code: CodeType) -> Iterator[str]:
    """Its globals and attributes, and any text that `getattr` might be given."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
        elif isinstance(constant, str):
            yield constant


def _is_library(module: str) -> bool:
    return bool(_OURS.match(module)) or module.partition(".")[0] in _LIBRARIES


def _is_users(cls: type) -> bool:
    """A class that is made by a call names the module of the function that made it."""
    return not _is_library(cls.__module__) or (
        cls.__module__ in ("abc", "types") and cls not in vars(sys.modules[cls.__module__]).values()
    )


def _is_routine(value: Any) -> bool:
    return isinstance(value, FunctionType | MethodType)


def _is_array(value: Any) -> bool:
    if isinstance(value, Tensor | np.ndarray):
        return True
    try:
        memoryview(value).release()
    except (TypeError, ValueError):
        return False
    return True


def _contents(array: Any) -> Any:
    """`.data` and NumPy write to a tensor without a new version, so only a GPU's is taken on trust."""
    if isinstance(array, np.ndarray):
        return np.asarray(array).tobytes(), np.ma.getmask(array).tobytes()
    if not isinstance(array, Tensor):
        return bytes(array)
    if array.is_cpu and array.layout is torch.strided and array.dtype is not torch.bfloat16:
        return array.numpy(force=True).tobytes()
    return 0 if array.is_inference() else array._version


def _same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and (type(a) in _PLAIN or isinstance(a, np.generic)) and a == b)
