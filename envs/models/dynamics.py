"""All that is derived from a model's torch code: its graphs, and compiled float64 functions with their derivatives."""

import copy
import functools
import operator
from collections.abc import Hashable
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...core.compiler import checks, rows
from ...core.compiler.graph import ONE, Node, derivative, inputs_of, without
from ...core.compiler.watch import is_built_in
from ...core.errors import NotApplicable
from .control_affine import NUDGE, Actuation, ControlAffine, actuation_by_differences, actuation_graph, full_matrix
from .speed_limit import SpeedLimited
from .traces import Function, Probes, Traces, eager

ModelT = TypeVar("ModelT", bound=ControlAffine)
_recent: dict[Hashable, "Dynamics"] = {}


def dynamics_of(model: ModelT) -> "Dynamics[ModelT]":
    """A model's `Dynamics`. It is traced again if a parameter has changed, or if the model now gives other values."""
    found = _recent.pop(key := identity(model), None)
    _recent[key] = found = found if found and not found.changed() and found.steps_like(model) else Dynamics(model)
    if len(_recent) > 64:
        del _recent[next(iter(_recent))]
    return found


def forget(model: ControlAffine) -> None:
    """Have a user's model traced anew, as it may read something that no watch can see, such as a file."""
    if not is_built_in(model):
        for key in [key for key, found in _recent.items() if type(found.model) is type(model)]:
            del _recent[key]


def identity(model: ControlAffine) -> Hashable:
    """What two models share if they have equal numbers, and the very same networks and other objects."""

    def of(value: Any) -> Hashable:
        if isinstance(value, tuple):
            return tuple(map(of, value))
        return value if value is None or isinstance(value, float | int | str) else ("object", id(value))

    kind = type(model)
    return kind, *[of(value) for name, value in vars(model).items() if name not in _cached_properties(kind)]


@functools.cache
def _cached_properties(kind: type) -> set[str]:
    members = (member for base in kind.__mro__ for member in vars(base).items())
    return {name for name, member in members if isinstance(member, functools.cached_property)}


def derived_actuation(self: ControlAffine, x: Tensor) -> Actuation:
    """How the control reaches the position at states [B, M], from the derivatives of `drift`.

    It is the method `Model.actuation`, which a model may override.
    """
    dynamics = dynamics_of(self)
    try:
        host = x.double().numpy()
    except (RuntimeError, TypeError):  # it is on a GPU, or torch is differentiating or mapping over it
        both = actuation_by_differences(dynamics.model, dynamics.order, x.double())
    else:
        both = torch.from_numpy(dynamics._bias_and_gain(host))
    both = both.to(x.dtype).reshape(len(x), self.dim, 1 + self.control_size)
    return Actuation(dynamics.order, both[..., 0], both[..., 1:])


class Dynamics(Generic[ModelT]):
    """Functions of float64 NumPy states x [..., M] and controls u [..., P], within the model's speed limit."""

    def __init__(self, model: ModelT) -> None:
        self.model = model = copy.copy(model)
        self._identity, self.limited = identity(model), SpeedLimited(model)
        self._recognised: list[Any] = []
        self._probes = Probes(model, self.limited.step)
        self._stepped = self._probes.steps_of(model)
        self._traces = Traces(model, self._probes)
        #: `Traces.graphs`
        self.graphs = self._traces.graphs
        self._trace()
        velocity = self.graphs.get("rate", [])[: model.dim]
        if model.speed_limit and not self.limited.cuts and self._reads_position(velocity):
            self.limited.cuts = True  # there may be a current where no probe has been
            self._trace()

    def _trace(self) -> None:
        self.graphs.clear()
        #: (x, u, dt) -> the states [..., M] after `dt` seconds.
        self.step = self._traces.traced("step", self.limited.step, ("x", "u", "dt"), self.model.state_size)
        #: (x, u) -> dx/dt [..., M].
        self.rate = self._traces.traced("rate", self.limited.rate, ("x", "u"), self.model.state_size)

    def __reduce__(self) -> tuple:
        """Machine code cannot be copied, so a copy is derived anew."""
        return dynamics_of, (self.model,)

    @property
    def obstacle(self) -> str:
        """Why the model cannot be traced, or "" if it can."""
        return self._traces.obstacle

    def changed(self) -> bool:
        """Whether anything that a user's model can read has changed since it was traced."""
        return self._traces.changed()

    def is_of(self, model: ControlAffine) -> bool:
        """Whether a model has this one's `identity`. It is quick for one that was just asked about."""
        parts = [type(model), *vars(model), *vars(model).values()]
        if len(parts) == len(self._recognised) and all(map(operator.is_, parts, self._recognised)):
            return True
        self._recognised = parts if identity(model) == self._identity else []
        return bool(self._recognised)

    def is_trace_of(self, model: ControlAffine) -> bool:
        """Whether `graphs` hold this model, as it is now."""
        return "step" in self.graphs and self.is_of(model) and not self.changed()

    def steps_like(self, model: ControlAffine) -> bool:
        """Whether a model steps from the probes as this one did, which an edit to one of our methods would change."""
        before = self._stepped
        return bool(before.size) and np.array_equal(self._probes.steps_of(model), before, equal_nan=True)

    def _reads_position(self, graph: list[Any]) -> bool:
        return bool(inputs_of(graph) & {f"x.{a}" for a in range(self.model.dim)})

    def velocity(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """[..., D], m/s."""
        return self.rate(x, u)[..., : self.model.dim].copy()

    @functools.cached_property
    def saturate(self) -> Function:
        """x -> the states [..., M] within the speed limit."""
        return self._traces.traced("saturate", self.limited.saturate, ("x",), self.model.state_size)

    @functools.cached_property
    def control_matrix(self) -> Function:
        """x -> B [..., M, P]."""
        model, m, p = self.model, self.model.state_size, self.model.control_size
        flat = self._traces.traced("matrix", lambda x: full_matrix(model, x).flatten(-2), ("x",), m * p)
        return lambda x: flat(x).reshape(*x.shape[:-1], m, p)

    @functools.cached_property
    def moves(self) -> list[Node | None]:
        """For each axis, the graph of what a step adds to the position, if it has that form."""
        pairs = zip(self.graphs["step"], rows.vector("x", self.model.dim), strict=False)
        return [without(after, before) for after, before in pairs]

    @functools.cached_property
    def needs_float64(self) -> bool:
        """Whether its torch code raises on float32, as it does when it multiplies by a matrix from NumPy."""
        return self._probes.need_float64()

    @property
    def same_everywhere(self) -> bool:
        """Whether a step is known not to depend on the position."""
        return "step" in self.graphs and not self._step_reads_position and not self.changed()

    @functools.cached_property
    def _step_reads_position(self) -> bool:
        rest = self.graphs["step"][self.model.dim :]
        return any(move is None for move in self.moves) or self._reads_position([*self.moves, *rest])

    @functools.cached_property
    def jacobian(self) -> Function:
        """(x, u) -> the derivative of `rate` in both [..., M, M + P]."""
        m, both = self.model.state_size, self.model.state_size + self.model.control_size

        def by_differences(x: np.ndarray, u: np.ndarray) -> np.ndarray:
            points = np.concatenate([x, u], -1)[..., None, :] + NUDGE * np.vstack([np.eye(both), -np.eye(both)])
            rates = self.rate(points[..., :m], points[..., m:]).swapaxes(-1, -2)
            return (rates[..., :both] - rates[..., both:]) / (2 * NUDGE)

        def graph() -> list[Node]:
            inputs = rows.vector("x", m) + rows.vector("u", both - m)
            columns = [derivative(self.graphs["rate"], {along: ONE}) for along in inputs]
            return [entry for row in zip(*columns, strict=True) for entry in row]

        flat = self._traces.derived("Jacobian", graph, by_differences, ("x", "u"))
        return lambda x, u: flat(x, u).reshape(*x.shape[:-1], m, both)

    @functools.cached_property
    def order(self) -> int:
        """1 if a control sets the velocity, and otherwise 2."""
        x = self._probes.all_x
        x = x[checks.accepted(eager(functools.partial(full_matrix, self.model)), x)]
        return 1 if np.nan_to_num(self.control_matrix(x)[:, : self.model.dim]).any() else 2

    def actuation(self, x: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
        """`Model.actuation` at states [B, M]: the order, the bias [B, D] and the gain [B, D, P]."""
        if type(self.model).actuation is not derived_actuation:
            order, bias, gain = self.model.actuation(torch.from_numpy(x))
            return order, *(part.detach().double().contiguous().numpy() for part in (bias, gain))  # type: ignore[return-value]
        both = self._bias_and_gain(x).reshape(len(x), self.model.dim, 1 + self.model.control_size)
        return self.order, both[..., 0].copy(), both[..., 1:].copy()

    @functools.cached_property
    def beyond_second_order(self) -> str:
        """What keeps `actuation` from describing the model, or "": a control that reaches the position only through
        the bias, one derivative later, as a multirotor's tilt does.
        """
        x = self._probes.mild["x"]
        kept = checks.accepted(self._late_controls, x)
        return self._late_controls(x[kept]) if kept else ""

    def _late_controls(self, x: np.ndarray) -> str:
        order, bias, gain = self.actuation(x)
        idle, pushes = ~np.nan_to_num(gain).any((0, 1)), self.control_matrix(x).transpose(2, 0, 1)
        late = [p for p in np.flatnonzero(idle) if not np.allclose(self.actuation(x + pushes[p])[1], bias, atol=1e-5)]
        if not late and not idle.all():
            return ""
        which = [int(p) for p in late or np.flatnonzero(idle)]
        return (
            f"controls {which} of {type(self.model).__name__} reach its position only at order {order + 1} or higher "
            f"(the relative degree), and not at order {order}"
        )

    def require_second_order(self, who: str) -> None:
        """Refuse a model that `actuation` does not describe."""
        if self.beyond_second_order:
            raise NotApplicable(
                f"{who} needs controls that all set a velocity, or all an acceleration, but "
                f"{self.beyond_second_order}. The sampling methods and dbas_ddp take any order"
            )

    @functools.cached_property
    def _bias_and_gain(self) -> Function:
        """x -> for each axis the bias, and then each control's gain."""
        model, order = self.model, self.order  # finding the order traces the control matrix
        by_differences = eager(functools.partial(actuation_by_differences, model, order))
        return self._traces.derived(
            "actuation", lambda: actuation_graph(model, order, self.graphs["matrix"]), by_differences, ("x",)
        )
