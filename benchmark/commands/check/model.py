"""Tests that a model keeps the promises of `Model`, and tells how the simulator and the controllers will treat it."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....envs import Env, Model, Simulator
from ....envs.models.dynamics import dynamics_of
from ... import plugins
from .checklist import BrokenError, Checklist, Note, form

_STATES = 24
_LEADING = ((_STATES,), (), (1,), (4, 6), (2, 3, 4))
_DT = 0.1  # s


class ModelChecklist(Checklist):
    """`make_env` builds a scene around the model. It is called last, as loading a scene already runs the model."""

    remedies = {  # noqa: RUF012
        "sizes": "Set the class attributes `dim` (2 or 3), `state_size` and `control_size`. The first `dim` states are "
        "the position.",
        "initial_state": "Return `state_size` finite numbers that begin with the position, as in "
        "`(*position, speed, heading)`.",
        "shapes": "Index from the end, as in `x[..., 2]`, and join with `torch.stack([...], -1)`. Give a constant "
        "matrix the dtype and the leading dimensions of x: `matrix.to(x).expand(*x.shape, control_size)`.",
        "inputs": "`x[..., 2]` is a view of the caller's state: write `v = v * 2`, not `v *= 2`, or clone x first.",
        "determinism": "Keep no state and draw no random numbers. Noise enters through the control: set `noise`.",
        "independence": "Reduce only over the last dimension, as in `v.norm(dim=-1, keepdim=True)`. The others hold "
        "episodes, agents and samples.",
        "dtype": "Make constants with `x.new_tensor(...)`, `torch.zeros_like(x)` or `.to(x)`: the simulator passes "
        "float64, and the samplers float32.",
        "device": "Make constants with `x.new_tensor(...)`, `torch.zeros_like(x)` or `.to(x)`, so that they follow x "
        "to a GPU.",
        "rate": "Delete `rate`, or make it equal `drift(x) + control_matrix(x) @ u`: the simulator flies the one, and "
        "the filters reason with the other.",
        "finite": "Guard divisions, roots and logarithms, as in `speed.clamp(min=1e-9)`: agents start at rest.",
        "kernel": "Write the model in torch operations, without NumPy or a branch on a tensor's value.",
        "speed_limit": "Define `saturate(x)`, which returns the state slowed to `speed_limit`.",
        "order": "If you override `actuation`, return its order, a bias [B, D] and a gain [B, D, P] for states [B, M].",
        "flight": "Give `env=` a scene with the model's dimensions. If the states grow without bound, set "
        "`env.model.control_limit`, or a shorter `env.dt` for a fast lag.",
    }
    needed = ("sizes", "initial_state", "shapes", "inputs", "determinism", "finite")

    def __init__(self, model: Model, make_env: Callable[[], Env], seed: int, steps: int) -> None:
        self.model, self.make_env, self.seed, self.steps = model, make_env, seed, steps
        self.rng = np.random.default_rng(seed)

    def sizes(self) -> None:
        dim, states, controls = (getattr(self.model, name, None) for name in ("dim", "state_size", "control_size"))
        enough_states = dim in (2, 3) and isinstance(states, int) and states >= dim
        if not (enough_states and isinstance(controls, int) and controls > 0):
            raise BrokenError(f"dim is {dim}, state_size {states} and control_size {controls}")

    def initial_state(self) -> None:
        model, starts = self.model, []
        for i in range(_STATES):  # the first is at the origin, and every other one at rest
            position = tuple((self.rng.uniform(0, 5, model.dim) * bool(i)).tolist())
            heading, speed = self.rng.uniform(-3, 3) * bool(i), i % 2 * min(model.top_speed, 1) / 2
            state = np.asarray(model.initial_state(position, heading, speed), float)
            sound = state.shape == (model.state_size,) and np.isfinite(state).all()
            if not sound or not np.allclose(state[: model.dim], position):
                raise BrokenError(f"at the position {_text(position)} it is {_text(state)}")
            starts.append(state)
        self.starts = torch.from_numpy(np.array(starts))
        self.x, self.u = self.starts + self._uniform(0.3, model.state_size), self._controls()

    def shapes(self) -> None:
        for leading in _LEADING:
            count = int(np.prod(leading))
            x, u = (part[:count].reshape(*leading, -1) for part in (self.x, self.u))
            for name, value in self._results(x, u):
                shape = [*x.shape, *[self.model.control_size] * (name == "control_matrix")]
                if not isinstance(value, Tensor) or list(value.shape) != shape:
                    raise BrokenError(f"`{name}` of states {list(x.shape)} is {form(value)}, not a tensor {shape}")

    def inputs(self) -> None:
        for scale in (1, 30):  # `saturate` acts only on a fast state
            given = scale * self.x, self.u
            for name, call in self._methods().items():
                call(*(copies := [part.clone() for part in given]))
                if not all(map(torch.equal, copies, given)):
                    raise BrokenError(f"`{name}` changes its arguments")

    def determinism(self) -> None:
        for (name, first), (_, again) in zip(*(self._results(self.x, self.u) for _ in range(2)), strict=True):
            if not _close(first, again, 0):
                raise BrokenError(f"`{name}` gives other values when it is called again")

    def independence(self) -> None:
        for x in (self.x, 30 * self.x):
            for name, together in self._results(x.view(4, 6, -1), self.u.view(4, 6, -1)):
                alone = [self._methods()[name](*row) for row in zip(x.clone(), self.u.clone(), strict=True)]
                if not _close(together.flatten(0, 1), torch.stack(alone)):
                    raise BrokenError(f"`{name}` of one state changes when other states share its batch")

    def dtype(self) -> None:
        for dtype in (torch.float64, torch.float32):
            for name, value in self._results(self.x.to(dtype), self.u.to(dtype)):
                if value.dtype != dtype:
                    raise BrokenError(f"`{name}` of {dtype} states is {value.dtype}")

    def device(self) -> str | None:
        """Without a GPU, torch's `meta` device stands in for one. Its tensors have shapes but no values."""
        device = "cuda" if torch.cuda.is_available() else "meta"
        for name, call in self._methods().items():
            try:
                place = call(self.x.to(device), self.u.to(device)).device.type
            except (RuntimeError, TypeError) as error:
                if device == "meta" and not ("device" in str(error) and "cpu" in str(error).replace(".cpu()", "")):
                    return f"`{name}` reads its tensors' values, so only a GPU can test it"
                raise BrokenError(f"`{name}` of states on another device raised {plugins.blame(error)}") from error
            if place != device:
                raise BrokenError(f"`{name}` of states on another device is on the {place}")
        return None

    def rate(self) -> None:
        found = {name: value.double() for name, value in self._results(self.x, self.u)}
        due = found["drift"] + (found["control_matrix"] @ self.u[..., None])[..., 0]
        for state, given, wanted in zip(self.x, found["rate"], due, strict=True):
            if not _close(given, wanted):
                raise BrokenError(f"at the state {_text(state)} it is {_text(given)}, but g + Bu is {_text(wanted)}")

    def finite(self) -> None:
        """On states that the model reaches from its starts: others may lie outside its domain."""
        x = self.starts
        for step in range(self.steps + 1):
            u = self._controls() * bool(step)
            for name, value in self._results(x, u):
                if not (sound := value.isfinite().flatten(1).all(1)).all():
                    raise BrokenError(f"`{name}` is not finite at the state {_text(x[~sound][0])}")
            x = self.model.step(x.clone(), u, _DT / 10)

    def kernel(self) -> Note | None:
        if "step" in (dynamics := dynamics_of(self.model)).graphs:
            return None
        return Note(f"{dynamics.obstacle}, so it runs on the torch back end, which is slower")

    def speed_limit(self) -> Note | str:
        model, limited = self.model, dynamics_of(self.model).limited
        if model.speed_limit is None:
            return "it has none; env.model.speed_limit sets one"
        limit, fast = f"{model.speed_limit:g} m/s", 100 * max(model.speed_limit, 1)
        if limited.cuts:
            return Note(
                f"the simulator cuts each step's distance to {limit}; define `saturate` to slow the state itself"
            )
        x, u = fast * self.x, model.clamp(fast * self.u)
        slowed = ~limited.saturate(x.clone()).isclose(model.saturate(x.clone()), equal_nan=True).all(0)
        parts = [f"states {slowed.nonzero()[:, 0].tolist()}"] * bool(slowed.any())
        parts += ["the controls"] * (not _close(limited.rate(x, u), model.rate(x, u)))
        how = f"the simulator scales down {' and '.join(parts)} to keep" if parts else "the model itself keeps"
        return Note(f"{how} within {limit}")

    def order(self) -> Note:
        dynamics = dynamics_of(self.model)
        if late := dynamics.beyond_second_order:
            return Note(
                f"{late}; the tracker and the CBF filter refuse it, and the sampling methods and dbas_ddp fly it"
            )
        degree = dynamics.actuation(self.x.numpy())[0]
        return Note(f"relative degree {degree}: the controls set {'a velocity' if degree == 1 else 'an acceleration'}")

    def flight(self) -> None:
        simulator = Simulator(self.make_env(), self.seed, [0, 1])
        task = simulator.task()
        while simulator.step_count < self.steps and not simulator.done:
            noise = task.normal(simulator.step_count, self.model.control_size)
            simulator.step(noise * torch.tensor(task.control_scale) / 2)
        if simulator.failed.any():
            raise BrokenError(f"under random controls its state is not finite within {simulator.step_count} steps")

    def _methods(self) -> dict[str, Callable[[Tensor, Tensor], Any]]:
        model = self.model
        return {
            "drift": lambda x, u: model.drift(x),
            "control_matrix": lambda x, u: model.control_matrix(x),
            "rate": model.rate,
            "saturate": lambda x, u: model.saturate(x),
            "step": lambda x, u: model.step(x, u, _DT),
        }

    def _results(self, x: Tensor, u: Tensor) -> Iterator[tuple[str, Any]]:
        """What each method gives for copies of states [..., M] and controls [..., P]."""
        for name, call in self._methods().items():
            try:
                value = call(x.clone(), u.clone())
            except Exception as error:
                raise BrokenError(
                    f"`{name}` of {x.dtype} states {list(x.shape)} raised {plugins.blame(error)}"
                ) from error
            yield name, value

    def _controls(self) -> Tensor:
        return self.model.clamp(self._uniform(1.0, self.model.control_size))

    def _uniform(self, reach: float, size: int) -> Tensor:
        return torch.from_numpy(self.rng.uniform(-reach, reach, (_STATES, size)))


def _close(a: Tensor, b: Tensor, tolerance: float = 1e-6) -> bool:
    return torch.allclose(a.double(), b.double(), tolerance, tolerance, equal_nan=True)


def _text(values: Any) -> str:
    numbers = np.ravel(values.tolist() if isinstance(values, Tensor) else values)
    return f"[{', '.join(f'{number:.3g}' for number in numbers)}]"
