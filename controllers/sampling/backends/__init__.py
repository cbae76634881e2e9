"""What draws, rolls out and weighs the samples, and the choice among them."""

import contextlib
import functools
import logging
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from ....core.compiler.checks import Schedule
from ....core.compiler.graph import UntraceableError
from ....core.compiler.warp_runtime import INSTALL, require_warp, warp_is_installed
from ....core.compiler.watch import is_built_in
from ....envs import InputError, Model, Task
from ....envs.models.dynamics import Dynamics, dynamics_of
from ...routing.guides import FAR_ORIGIN, FieldTable
from ..cost_graphs import CostGraphs
from ..costs import Cost
from ..problem import ObstacleTable, Problem, Settings
from .audit import Audit
from .eager import TorchBackend
from .fused import FusedBackend
from .warp import WarpBackend
from .warp.kernels import GROUP

log = logging.getLogger("safeswarm")

Backend = FusedBackend | TorchBackend

_MOST_CHANGES = 5
_AUDIT_SHARE = 0.015  # of the time
_COARSE = 1e-3  # m, a rounding of positions that is worth a warning


@contextlib.contextmanager
def enough_memory() -> Iterator[None]:
    """Turns a GPU's lack of memory, as torch or Warp reports it, into advice."""
    try:
        yield
    except RuntimeError as error:
        if not isinstance(error, torch.cuda.OutOfMemoryError) and "out of memory" not in str(error):
            raise
        raise InputError(
            "the GPU is out of memory. Lower batch_size or controller.samples, run fewer jobs on it at once, or use "
            "device=cpu"
        ) from None


class Placement:
    """Where a sampler runs. If its model and costs can be traced, that is the fused kernel on the CPU and Warp's on a
    GPU; otherwise it is torch.

    `asked` is auto, fused, warp or torch.
    """

    def __init__(self, model: Model, terms: Iterable[Cost], device: torch.device, asked: str) -> None:
        self.terms, self.device, self.asked = list(terms), device, asked
        #: fused, warp or torch
        self.name = asked if asked != "auto" else "fused" if device.type == "cpu" else "warp"
        self._graphs: CostGraphs | None = None
        self._audit: Audit | None = None
        self._schedule = Schedule(_AUDIT_SHARE)
        if self.name == "fused" and device.type != "cpu":
            self._step_aside(f"it runs on the CPU, not on device={device}")
        elif self.name == "warp" and asked == "auto" and not warp_is_installed():
            self._step_aside(f"NVIDIA Warp is not installed ({INSTALL})")
        elif self.name != "torch":
            try:
                _require_trace(dynamics_of(model))
                self._graphs = CostGraphs(self.terms, model)
            except UntraceableError as error:
                self._step_aside(str(error))
        if self.name == "warp":
            require_warp(device)

    def _step_aside(self, obstacle: str) -> None:
        """Leave the work to torch and say why, or refuse if a kernel was asked for by name."""
        if self.asked != "auto":
            raise InputError(
                f"backend={self.asked} cannot run this job: {obstacle}. Use backend=torch or backend=auto"
            ) from None
        why = "is slower than the fused one" if self.name == "fused" else "makes thousands of launches in a step"
        log.warning("%s, so it runs on the torch back end, which %s", obstacle, why)
        self.name, self._graphs, self._audit = "torch", None, None

    def renewed(self, model: Model, terms: Iterable[Cost], changes: int) -> "Placement":
        """For a model and terms that may have changed, for the `changes`-th time in a batch. Tracing takes longer than
        a step on torch, so that takes over from those that keep changing.
        """
        terms = list(terms)
        if self._graphs and changes >= _MOST_CHANGES and self.asked == "auto":
            what = self._graphs.changed(terms) or f"the model {type(model).__name__}"
            log.warning("the values of %s keep changing in flight, so this batch goes on in torch, more slowly", what)
            return Placement(model, terms, self.device, "torch")
        return self if self._fits(model, terms) else Placement(model, terms, self.device, self.asked)

    def is_current(self, backend: Backend, model: Model, terms: Iterable[Cost]) -> bool:
        """Whether a back end still computes what this model and these terms now say."""
        if type(backend) is TorchBackend:
            return backend.dynamics.is_of(model) and self._fits(model, list(terms))
        return self._graphs is not None and backend.dynamics.is_trace_of(model) and self._fits(model, list(terms))

    def _fits(self, model: Model, terms: list[Cost]) -> bool:
        if (graphs := self._graphs) is None:
            return list(map(id, terms)) == list(map(id, self.terms))
        sizes = (graphs.model.dim, graphs.model.state_size) == (model.dim, model.state_size)
        return sizes and not graphs.changed(terms)

    def stands(self, settings: Settings, problem: Problem) -> bool:
        """Whether the last back end that was made can go on with these problems. If not, torch takes over for good."""
        try:
            if self._audit:
                self._audit(settings, problem)
        except UntraceableError as error:
            self._step_aside(str(error))
            return False
        return True

    def numbers_per_sample(self, model: Model, horizon: int, segments: int, sampled: bool) -> float:
        """How many float32 numbers the back end holds for each sample. `sampled` says whether neighbours are."""
        rows = segments * model.control_size
        on_warp = 2 + rows / GROUP + sampled * (horizon + 1) * model.dim
        return {"fused": 0, "warp": on_warp, "torch": 3 * rows + 200}[self.name]

    def backend(self, task: Task, table: ObstacleTable, fields: FieldTable) -> Backend:
        """The back end for a batch."""
        dynamics = dynamics_of(task.model)
        if self._graphs:
            try:
                _require_trace(dynamics)
                _require_digits(dynamics, self._graphs, table)
            except UntraceableError as error:
                self._step_aside(str(error))
        if self._graphs is None:
            return TorchBackend(task, dynamics, self.terms, table, fields, self.device)
        kind: Any = functools.partial(WarpBackend, device=self.device) if self.name == "warp" else FusedBackend
        if not all(map(is_built_in, [task.model, *self.terms])):
            self._audit = Audit(kind, task, dynamics, self._graphs, table, fields, self._schedule)
        return kind(task, dynamics, self._graphs, table, fields)


def _require_trace(dynamics: Dynamics) -> None:
    if "step" not in dynamics.graphs:
        raise UntraceableError(dynamics.obstacle)


def _require_digits(dynamics: Dynamics, graphs: CostGraphs, table: ObstacleTable) -> None:
    """Far from a map's origin, as in UTM coordinates, float32 cannot hold a position."""
    if (distance := np.abs(table.origin).max()) <= FAR_ORIGIN:
        return
    lost = f"at {distance:,.0f} m from the map's origin float32 rounds a position to {np.spacing(distance):.2g} m"
    if not dynamics.same_everywhere:
        raise UntraceableError(f"the model {type(dynamics.model).__name__} depends on where it is, and {lost}")
    if np.spacing(distance) > _COARSE and (term := graphs.rounds_origin):
        log.warning("the cost term %s reads step.origin, and %s on any back end; use step.origin.double()", term, lost)
