"""Compiles a model's torch functions, and decides for how long the compiled forms can be trusted.

Each is checked against the torch code before use, and a user's model also in flight. Where a model cannot be traced, or
has changed since, the torch code itself runs.
"""

import functools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.compiler import checks, rows
from ...core.compiler.graph import Node, UntraceableError
from ...core.compiler.watch import Watch, is_built_in
from .control_affine import ControlAffine

log = logging.getLogger("safeswarm")

#: A function of float64 states x [..., M], and then perhaps of controls u [..., P] and seconds dt.
Function = Callable[..., np.ndarray]

_DT = 0.13  # s, of the probes
_TOLERANCE = 1e-5  # of compiled code, as a network inside a model may be float32
_AUDIT_SHARE = 0.001  # of the time, for each compiled function of a user's model


def eager(function: Callable[..., Tensor]) -> Function:
    """A torch function on NumPy arrays, which it cannot change."""

    def call(*arguments: Any) -> np.ndarray:
        tensors = [torch.from_numpy(a.copy()) if isinstance(a, np.ndarray) else a for a in arguments]
        with torch.no_grad():
            return function(*tensors).detach().double().contiguous().numpy()

    return call


class Probes:
    """The random inputs on which a model is tried: `x` [n, M] and `u` [n, P], as far as `step` accepts them."""

    def __init__(self, model: ControlAffine, step: Callable[..., Tensor]) -> None:
        rng, self._model, self._step = np.random.default_rng(0), model, step
        self.all_x, self.all_u = checks.probes(rng, 64, model.state_size), checks.probes(rng, 64, model.control_size)
        kept = self._stepping(self.all_x, self.all_u)
        self.x, self.u, self.dt = self.all_x[kept], self.all_u[kept], _DT

    def steps_of(self, model: ControlAffine) -> np.ndarray:
        """A model's steps from them [n, M], or nothing if it refuses them."""
        try:
            return eager(model.step)(self.x, self.u, self.dt)
        except Exception:
            return np.zeros(0)

    def need_float64(self) -> bool:
        """Whether `step` raises on them in float32."""
        return not self._stepping(self.x[:4].astype(np.float32), self.u[:4].astype(np.float32)) and len(self.x) > 0

    @functools.cached_property
    def mild(self) -> dict[str, np.ndarray]:
        """`x` and `u` at which differences are good."""
        x, u = 0.937 * np.tanh(self.x), 0.937 * np.tanh(self.u)  # a kink is likely at a round number
        kept = checks.accepted(eager(self._model.rate), x, u)
        return {"x": x[kept], "u": u[kept]} if kept else {"x": self.x, "u": self.u}

    def _stepping(self, x: np.ndarray, u: np.ndarray) -> list[int]:
        return checks.accepted(lambda x, u: eager(self._step)(x, u, _DT), x, u)


class Traces:
    """Of one model, which must have run on the probes already, as a first call may fill a cache."""

    def __init__(self, model: ControlAffine, probes: Probes) -> None:
        self._model, self._probes, self._name = model, probes, type(model).__name__
        self._sizes = {"x": model.state_size, "u": model.control_size, "dt": 0}
        self._withdrawn = False
        self._watch: Watch | None = None
        if not is_built_in(model):
            assert model.sigma and model.limits  # a property that is cached later would look like a change
            self._watch = Watch(model)
            probes.steps_of(model)
        #: The graphs of the functions that were traced, in the inputs `x.i`, `u.i` and `dt`.
        self.graphs: dict[str, list[Node]] = {}
        #: Why the model cannot be traced, or "" if it can.
        self.obstacle = self._first_obstacle()

    def changed(self) -> bool:
        """Whether anything that a user's model can read has changed since it was traced."""
        return self._watch is not None and self._watch.changed()

    def traced(self, name: str, source: Callable[..., Tensor], inputs: tuple[str, ...], size: int) -> Function:
        """A torch function of these `inputs` that gives [..., size], compiled if it can be. Its graph is kept."""
        reference = eager(source)
        if not self._is_trusted() or self.obstacle:
            return reference
        sizes, probes = {key: self._sizes[key] for key in inputs}, [getattr(self._probes, key) for key in inputs]
        try:
            graph = rows.trace(source, sizes, size)
            function = rows.compile_rows(graph, sizes, f"the {name} of {self._name}")
            if not checks.agree(function(*probes), reference(*probes), _TOLERANCE):
                raise checks.differs()
        except UntraceableError as error:
            self.obstacle = f"the model {self._name} {error}"
            return reference
        self.graphs[name] = graph
        return self._while_trusted(self._audited(name, function, reference), reference) if self._watch else function

    def derived(
        self, name: str, graph: Callable[[], list[Node]], by_differences: Function, inputs: tuple[str, ...]
    ) -> Function:
        """A graph of derivatives, compiled if it can be, or else the same `by_differences`."""
        if not self._is_trusted() or self.obstacle:
            return by_differences
        sizes, probes = {key: self._sizes[key] for key in inputs}, [self._probes.mild[key] for key in inputs]
        what = f"the {name} of {self._name}"
        try:
            function = rows.compile_rows(graph(), sizes, what)
            ours, theirs = function(*probes), by_differences(*probes).reshape(len(probes[0]), -1)
            if not checks.agree(ours + 1, theirs + 1, 1e-3, outliers=0.1):  # a difference may straddle a kink
                raise checks.differs()
        except UntraceableError as error:
            log.warning("%s is taken by differences, as its code %s", what, error)
            return by_differences
        return self._while_trusted(function, by_differences) if self._watch else function

    def _first_obstacle(self) -> str:
        model, u = self._model, self._probes.all_u
        if self.changed():
            return f"the model {self._name} changes its own state as it runs"
        if len(self._probes.x) < 8:
            return f"the model {self._name} raises on the random states that would check its trace"
        if not np.array_equal(eager(model.clamp)(u), u.clip(-np.array(model.limits), model.limits)):
            return f"the model {self._name} has its own `clamp`, and the kernel knows only a box"
        return ""

    def _while_trusted(self, function: Function, source: Function) -> Function:
        """A compiled function that gives way to its source once the model has changed, or has failed an audit."""
        self._watch = Watch(self._model)  # its first call may have filled a cache of the model's
        return lambda *arguments: (function if self._is_trusted() else source)(*arguments)

    def _is_trusted(self) -> bool:
        if self.graphs and self.changed():
            self._withdraw("has changed in flight")
        return not self._withdrawn

    def _audited(self, name: str, function: Function, source: Function) -> Function:
        """A compiled function that is now and then compared with its source, on the states that it is given."""
        schedule = checks.Schedule(_AUDIT_SHARE)

        def call(x: np.ndarray, *others: Any) -> np.ndarray:
            ours = function(x, *others)
            if not schedule.due or not x.size:
                return ours
            with schedule.checking():
                theirs, start = source(x, *others), x if name in ("step", "saturate") else 0.0
                if checks.agree(ours - start, theirs - start, _TOLERANCE, floor=_TOLERANCE):
                    return ours
            self._withdraw(f"gives another {name} in flight than its trace: {checks.CAUSES}")
            return theirs

        return call

    def _withdraw(self, reason: str) -> None:
        self.obstacle, self._withdrawn = f"the model {self._name} {reason}", True
        self.graphs.clear()
        log.warning("%s. Its torch code takes over from the compiled one, and is slower", self.obstacle)
