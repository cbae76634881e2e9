"""All that is derived from a model's torch code: its graphs, and compiled float64 functions with their derivatives.

Each is checked against the torch code before use, and a user's model also in flight. Where a model cannot be traced, or
has changed since, the torch code itself runs, and differences stand in for derivatives.
"""

import copy
import functools
import logging
import operator
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.compiler import checks, rows
from ...core.compiler.graph import ONE, ZERO, Node, UntraceableError, derivative, inputs_of, parameter, without
from ...core.compiler.watch import Watch, is_built_in
from ...core.errors import NotApplicable
from .base import Actuation, Model
from .speed_limit import SpeedLimited

log = logging.getLogger("safeswarm")

_NUDGE = 1e-4  # of the central differences
_DT = 0.13  # s, of the probes
_TOLERANCE = 1e-5  # of compiled code, as a network inside a model may be float32
_AUDIT_SHARE = 0.001  # of the time, for each compiled function of a user's model
_recent: dict[Hashable, "Dynamics"] = {}


def dynamics_of(model: Model) -> "Dynamics":
    """A model's `Dynamics`. It is traced again if a parameter has changed, or if the model now gives other values."""
    found = _recent.pop(key := identity(model), None)
    _recent[key] = found = found if found and not found.changed() and found.steps_like(model) else Dynamics(model)
    if len(_recent) > 64:
        del _recent[next(iter(_recent))]
    return found


def forget(model: Model) -> None:
    """Have a user's model traced anew, as it may read something that no watch can see, such as a file."""
    if not is_built_in(model):
        for key in [key for key, found in _recent.items() if type(found.model) is type(model)]:
            del _recent[key]


def identity(model: Model) -> Hashable:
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


class Dynamics:
    """Functions of float64 NumPy states x [..., M] and controls u [..., P], within the model's speed limit."""

    def __init__(self, model: Model) -> None:
        self.model = model = copy.copy(model)
        self._identity, self.limited = identity(model), SpeedLimited(model)
        self._recognised: list[Any] = []
        self._sizes = {"x": model.state_size, "u": model.control_size, "dt": 0}
        #: Why the model cannot be traced, or "" if it can.
        self.obstacle = ""
        rng = np.random.default_rng(0)
        x, u = self._drawn = checks.probes(rng, 64, model.state_size), checks.probes(rng, 64, model.control_size)
        kept = checks.accepted(lambda x, u: _eager(self.limited.step)(x, u, _DT), x, u)
        self._probes: dict[str, Any] = {"x": x[kept], "u": u[kept], "dt": _DT}
        self._stepped, self._withdrawn = self._sample(model), False
        self._watch: Watch | None = None
        if not is_built_in(model):
            assert model.sigma and model.limits  # a property that is cached later would look like a change
            self._watch = Watch(model)
            self._sample(model)
        if self.changed():
            self.obstacle = f"the model {type(model).__name__} changes its own state as it runs"
        elif len(kept) < 8:
            self.obstacle = f"the model {type(model).__name__} raises on the random states that would check its trace"
        elif not np.array_equal(_eager(model.clamp)(u), u.clip(-np.array(model.limits), model.limits)):
            self.obstacle = f"the model {type(model).__name__} has its own `clamp`, and the kernel knows only a box"
        #: The graphs of the functions that were traced, in the inputs `x.i`, `u.i` and `dt`.
        self.graphs: dict[str, list[Node]] = {}
        self._trace()
        velocity = self.graphs.get("rate", [])[: model.dim]
        if model.speed_limit and not self.limited.cuts and self._reads_position(velocity):
            self.limited.cuts = True  # there may be a current where no probe has been
            self._trace()

    def _trace(self) -> None:
        self.graphs.clear()
        #: (x, u, dt) -> the states [..., M] after `dt` seconds.
        self.step = self._traced("step", self.limited.step, ("x", "u", "dt"), self.model.state_size)
        #: (x, u) -> dx/dt [..., M].
        self.rate = self._traced("rate", self.limited.rate, ("x", "u"), self.model.state_size)

    def __reduce__(self) -> tuple:
        """Machine code cannot be copied, so a copy is derived anew."""
        return dynamics_of, (self.model,)

    def changed(self) -> bool:
        """Whether anything that a user's model can read has changed since it was traced."""
        return self._watch is not None and self._watch.changed()

    def is_of(self, model: Model) -> bool:
        """Whether a model has this one's `identity`. It is quick for one that was just asked about."""
        parts = [type(model), *vars(model), *vars(model).values()]
        if len(parts) == len(self._recognised) and all(map(operator.is_, parts, self._recognised)):
            return True
        self._recognised = parts if identity(model) == self._identity else []
        return bool(self._recognised)

    def is_trace_of(self, model: Model) -> bool:
        """Whether `graphs` hold this model, as it is now."""
        return "step" in self.graphs and self.is_of(model) and not self.changed()

    def steps_like(self, model: Model) -> bool:
        """Whether a model steps from the probes as this one did, which an edit to one of our methods would change."""
        return bool(self._stepped.size) and np.array_equal(self._sample(model), self._stepped, equal_nan=True)

    def _sample(self, model: Model) -> np.ndarray:
        """Its steps from the probes, or nothing if it refuses them."""
        try:
            return _eager(model.step)(*self._probes.values())
        except Exception:
            return np.zeros(0)

    def _reads_position(self, graph: list[Any]) -> bool:
        return bool(inputs_of(graph) & {f"x.{a}" for a in range(self.model.dim)})

    def velocity(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """[..., D], m/s."""
        return self.rate(x, u)[..., : self.model.dim].copy()

    @functools.cached_property
    def saturate(self) -> Callable[[np.ndarray], np.ndarray]:
        """x -> the states [..., M] within the speed limit."""
        return self._traced("saturate", self.limited.saturate, ("x",), self.model.state_size)

    @functools.cached_property
    def control_matrix(self) -> Callable[[np.ndarray], np.ndarray]:
        """x -> B [..., M, P]."""
        shape = self.model.state_size, self.model.control_size
        flat = self._traced("matrix", lambda x: self._matrix(x).flatten(-2), ("x",), shape[0] * shape[1])
        return lambda x: flat(x).reshape(*x.shape[:-1], *shape)

    def _matrix(self, x: Tensor) -> Tensor:
        """B [..., M, P], also from a model that gives one matrix for all states."""
        return self.model.control_matrix(x).to(x).expand(*x.shape, self.model.control_size)

    @functools.cached_property
    def moves(self) -> list[Node | None]:
        """For each axis, the graph of what a step adds to the position, if it has that form."""
        pairs = zip(self.graphs["step"], rows.vector("x", self.model.dim), strict=False)
        return [without(after, before) for after, before in pairs]

    @functools.cached_property
    def needs_float64(self) -> bool:
        """Whether its torch code raises on float32, as it does when it multiplies by a matrix from NumPy."""
        x, u = (self._probes[name].astype(np.float32) for name in "xu")
        return not checks.accepted(lambda x, u: _eager(self.limited.step)(x, u, _DT), x[:4], u[:4]) and len(x) > 0

    @property
    def same_everywhere(self) -> bool:
        """Whether a step is known not to depend on the position."""
        return "step" in self.graphs and not self._step_reads_position and not self.changed()

    @functools.cached_property
    def _step_reads_position(self) -> bool:
        rest = self.graphs["step"][self.model.dim :]
        return any(move is None for move in self.moves) or self._reads_position([*self.moves, *rest])

    @functools.cached_property
    def jacobian(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """(x, u) -> the derivative of `rate` in both [..., M, M + P]."""
        m, both = self.model.state_size, self.model.state_size + self.model.control_size

        def by_differences(x: np.ndarray, u: np.ndarray) -> np.ndarray:
            points = np.concatenate([x, u], -1)[..., None, :] + _NUDGE * np.vstack([np.eye(both), -np.eye(both)])
            rates = self.rate(points[..., :m], points[..., m:]).swapaxes(-1, -2)
            return (rates[..., :both] - rates[..., both:]) / (2 * _NUDGE)

        def graph() -> list[Node]:
            inputs = rows.vector("x", m) + rows.vector("u", both - m)
            columns = [derivative(self.graphs["rate"], {along: ONE}) for along in inputs]
            return [entry for row in zip(*columns, strict=True) for entry in row]

        flat = self._derived("Jacobian", graph, by_differences, ("x", "u"))
        return lambda x, u: flat(x, u).reshape(*x.shape[:-1], m, both)

    @functools.cached_property
    def order(self) -> int:
        """1 if a control sets the velocity, and otherwise 2."""
        x = self._drawn[0][checks.accepted(_eager(self._matrix), self._drawn[0])]
        return 1 if np.nan_to_num(self.control_matrix(x)[:, : self.model.dim]).any() else 2

    def actuation(self, x: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
        """`Model.actuation` at states [B, M]: the order, the bias [B, D] and the gain [B, D, P]."""
        if type(self.model).actuation is not Model.actuation:
            order, bias, gain = self.model.actuation(torch.from_numpy(x))
            return order, *(part.detach().double().contiguous().numpy() for part in (bias, gain))  # type: ignore[return-value]
        both = self._bias_and_gain(x).reshape(len(x), self.model.dim, 1 + self.model.control_size)
        return self.order, both[..., 0].copy(), both[..., 1:].copy()

    def derived_actuation(self, x: Tensor) -> Actuation:
        """What `Model.actuation` gives unless a model overrides it."""
        try:
            host = x.double().numpy()
        except (RuntimeError, TypeError):  # it is on a GPU, or torch is differentiating or mapping over it
            both = self._actuation_by_differences(x.double())
        else:
            both = torch.from_numpy(self._bias_and_gain(host))
        both = both.to(x.dtype).reshape(len(x), self.model.dim, 1 + self.model.control_size)
        return Actuation(self.order, both[..., 0], both[..., 1:])

    @functools.cached_property
    def beyond_second_order(self) -> str:
        """What keeps `actuation` from describing the model, or "": a control that reaches the position only through
        the bias, one derivative later, as a multirotor's tilt does.
        """
        x = self._mild["x"]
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
    def _bias_and_gain(self) -> Callable[[np.ndarray], np.ndarray]:
        """x -> for each axis the bias, and then each control's gain."""
        model, x = self.model, rows.vector("x", self.model.state_size)

        def graph() -> list[Node]:
            drift = rows.trace(model.drift, {"x": len(x)}, len(x))
            velocity = drift[: model.dim]
            pushes = [self.graphs["matrix"][p :: model.control_size] for p in range(model.control_size)]
            columns = [velocity, *(push[: model.dim] for push in pushes)]
            if self.order == 2:
                columns = [derivative(velocity, dict(zip(x, along, strict=True))) for along in (drift, *pushes)]
                slopes = [derivative(velocity, {state: ONE}) for state in x]
                for sigma, push in zip(model.sigma, pushes, strict=True):  # Itô's term
                    bends = [derivative(slope, dict(zip(x, push, strict=True))) for slope in slopes]
                    for a in range(model.dim):
                        bend = sum((row[a] * share for row, share in zip(bends, push, strict=True)), ZERO)
                        columns[0][a] += parameter(sigma**2 / 2) * bend
            return [entry for row in zip(*columns, strict=True) for entry in row]

        assert self.order  # this traces the control matrix
        return self._derived("actuation", graph, _eager(self._actuation_by_differences), ("x",))

    def _actuation_by_differences(self, x: Tensor) -> Tensor:
        """[B, D, 1 + P]."""
        model, dim = self.model, self.model.dim
        drift, matrix = model.drift(x), self._matrix(x)
        if self.order == 1:
            return torch.cat([drift[:, :dim, None], matrix[:, :dim]], -1)
        directions = torch.cat([drift[:, None], matrix.mT], 1)
        nudge = _NUDGE / directions.detach().norm(dim=-1, keepdim=True).clamp(min=1)
        ahead, behind = (model.drift(x[:, None] + sign * nudge * directions)[..., :dim] for sign in (1, -1))
        slope, bend = (ahead - behind) / (2 * nudge), (ahead + behind - 2 * drift[:, None, :dim]) / nudge**2
        ito = (bend[:, 1:] * x.new_tensor(model.sigma)[:, None] ** 2).sum(1, keepdim=True) / 2
        return torch.cat([slope[:, :1] + ito, slope[:, 1:]], 1).mT

    @functools.cached_property
    def _mild(self) -> dict[str, np.ndarray]:
        """Probes at which differences are good."""
        x, u = (0.937 * np.tanh(self._probes[name]) for name in "xu")  # a kink is likely at a round number
        kept = checks.accepted(_eager(self.model.rate), x, u)
        return {"x": x[kept], "u": u[kept]} if kept else self._probes

    def _traced(self, name: str, source: Callable[..., Tensor], inputs: tuple[str, ...], size: int) -> Any:
        sizes, probes = {key: self._sizes[key] for key in inputs}, [self._probes[key] for key in inputs]
        eager = _eager(source)
        if not self._is_trusted() or self.obstacle:
            return eager
        try:
            graph = rows.trace(source, sizes, size)
            function = rows.compile_rows(graph, sizes, f"the {name} of {type(self.model).__name__}")
            if not checks.agree(function(*probes), eager(*probes), _TOLERANCE):
                raise checks.differs()
        except UntraceableError as error:
            self.obstacle = f"the model {type(self.model).__name__} {error}"
            return eager
        self.graphs[name] = graph
        return self._while_trusted(self._audited(name, function, eager), eager) if self._watch else function

    def _derived(self, name: str, graph: Callable[[], list[Node]], reference: Any, inputs: tuple[str, ...]) -> Any:
        if not self._is_trusted() or self.obstacle:
            return reference
        sizes, probes = {key: self._sizes[key] for key in inputs}, [self._mild[key] for key in inputs]
        what = f"the {name} of {type(self.model).__name__}"
        try:
            function = rows.compile_rows(graph(), sizes, what)
            ours, theirs = function(*probes), reference(*probes).reshape(len(probes[0]), -1)
            if not checks.agree(ours + 1, theirs + 1, 1e-3, outliers=0.1):  # a difference may straddle a kink
                raise checks.differs()
        except UntraceableError as error:
            log.warning("%s is taken by differences, as its code %s", what, error)
            return reference
        return self._while_trusted(function, reference) if self._watch else function

    def _while_trusted(self, function: Callable[..., np.ndarray], source: Callable[..., np.ndarray]) -> Any:
        """A compiled function that gives way to its source once the model has changed, or has failed an audit."""
        self._watch = Watch(self.model)  # its first call may have filled a cache of the model's
        return lambda *arguments: (function if self._is_trusted() else source)(*arguments)

    def _is_trusted(self) -> bool:
        if self.graphs and self.changed():
            self._withdraw("has changed in flight")
        return not self._withdrawn

    def _audited(self, name: str, function: Callable[..., np.ndarray], source: Callable[..., np.ndarray]) -> Any:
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
        self.obstacle, self._withdrawn = f"the model {type(self.model).__name__} {reason}", True
        self.graphs.clear()
        log.warning("%s. Its torch code takes over from the compiled one, and is slower", self.obstacle)


def _eager(function: Callable[..., Tensor]) -> Callable[..., np.ndarray]:
    """A torch function on NumPy arrays, which it cannot change."""

    def call(*arguments: Any) -> np.ndarray:
        tensors = [torch.from_numpy(a.copy()) if isinstance(a, np.ndarray) else a for a in arguments]
        with torch.no_grad():
            return function(*tensors).detach().double().contiguous().numpy()

    return call
