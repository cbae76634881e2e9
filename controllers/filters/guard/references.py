"""References and their tubes: the model flown without noise through a backup, and the balls around that path.

A tube holds an agent's centre. It is a chain of H balls, one for each age: an array [H, D + 1] of centres and radii.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....core.compiler import rows
from ....core.compiler.graph import ZERO
from ....core.compiler.llvm import Array, Compiled, Function
from ....core.compiling import compiled
from ....core.vectors import dot, minus, point, store
from ....envs import Task
from ....envs.models.dynamics import Dynamics, dynamics_of
from .assumptions import unknown_plant
from .backup import Uncertainty
from .stopping import Law, Stop

_ROUNDING = 1e-7  # m added to a tube, for the errors of float64
_AT_REST = 1e-12  # a state that changes by less in a step
_SLOP = 0.125  # time units of travel that a tube gains, for a plant that does not say how it differs from the model


class Start(NamedTuple):
    """Where the references of B agents begin."""

    states: np.ndarray  # [B, delay + 1, M]: now, and after each of the controls that are on their way
    wind: np.ndarray  # [B, D], as estimated
    capped: np.ndarray  # bool [B], who must keep below the speed cap
    gear: np.ndarray  # int [B]
    share: np.ndarray  # [B], of its tube that each keeps; 1 wherever that is proved

    def of(self, some: np.ndarray) -> "Start":
        """That of some of them, by index."""
        return Start(*[part.take(some, 0) for part in self])


class References(NamedTuple):
    """C backups for each of B agents, over H ages, after which they stay as they are."""

    states: np.ndarray  # [B, C, H, M]
    tubes: np.ndarray  # [B, C, H, D + 1]
    excess: np.ndarray  # [B, C], m over a whole stop: positive if it is too fast, or has not come to rest


class Planner:
    """Flies the model in a known wind, under the controls that are on their way, one more, and then the backup."""

    def __init__(self, task: Task, backup: Stop, given: Uncertainty) -> None:
        self.backup, self._dynamics, self._dt = backup, dynamics_of(task.model), task.dt
        #: H
        self.ages = given.delay + backup.steps + 3
        #: ε, m
        self.position_error = given.position_error(task.model.dim)
        #: [G, H] by gear and age: ρ in m, to which a path adds its `spread`; and the speed cap in m/s
        self.radius, self.speed = self._by_age(backup.radius, 1), self._by_age(backup.speed, 2)
        self.radius += (_ROUNDING + task._slack) * (np.arange(self.ages) > 0)
        if unknown_plant(task):
            self.radius += _SLOP * task.units.speed * task.units.time * np.linspace(0, 2, self.ages).clip(max=1)
        #: m, the radius at rest
        self.tube = float(self.radius[0, -1])

    def _by_age(self, values: np.ndarray, lasting: int) -> np.ndarray:
        """[G, H] from a backup's values, whose last holds for the final `lasting` ages, which stand for all later."""
        values = np.asarray(values, float)
        values = np.broadcast_to(values, (len(self.backup.rates), values.shape[-1]))
        found = np.ascontiguousarray(values[:, np.arange(self.ages).clip(max=values.shape[1] - 1)])
        found[:, -lasting:] = values[:, -1:]
        return found

    def step(self, x: np.ndarray, u: np.ndarray, wind: np.ndarray) -> np.ndarray:
        """States [B, M] after controls [B, P] in a wind [B, D]."""
        after = self._dynamics.step(x, u, self._dt)
        after[:, : wind.shape[1]] += wind * self._dt
        return after

    def through_delay(self, x: np.ndarray, controls: Sequence[np.ndarray], wind: np.ndarray) -> np.ndarray:
        """The states [B, len(controls) + 1, M] from `x` [B, M] on."""
        states = [x]
        for u in controls:
            states.append(self.step(states[-1], u, wind))
        return np.stack(states, 1) if controls else x[:, None]

    def brake(self, start: Start) -> np.ndarray:
        """The backup's own controls [B, P], once those on their way have taken effect."""
        return self.backup.brake_in(start.gear, start.states[:, -1].copy(), start.wind)

    def fly(self, start: Start, controls: np.ndarray) -> References:
        """The backups that follow a start and then each of the controls [B, C, P]."""
        states = np.empty((*controls.shape[:2], self.ages, start.states.shape[2]))
        backup = self.backup
        if backup.law and "step" in self._dynamics.graphs and not self._dynamics.changed():
            flight = _flight(self._dynamics, backup.law, backup.window.wind)
            flight(start.states, controls, start.wind, backup.rates[start.gear], self._dt, states)
        else:
            self._fly_age_by_age(start, controls, states)
        tubes, excess = np.empty((*states.shape[:3], start.wind.shape[1] + 1)), np.empty(states.shape[:2])
        shape = self.radius, float(backup.spread), backup.lead, self.speed
        _wrap(states, start.wind, start.capped, start.gear, start.share, *shape, self._dt, tubes, excess)
        return References(states, tubes, excess * max(backup.steps, 1))

    def _fly_age_by_age(self, start: Start, controls: np.ndarray, states: np.ndarray) -> None:
        """For a user's own backup, or a model that has no trace that still holds."""
        known, trials = start.states.shape[1], controls.shape[1]
        states[:, :, :known] = start.states[:, None]
        flat, wind = states.reshape(-1, *states.shape[2:]), start.wind.repeat(trials, 0)
        x, u = flat[:, known - 1].copy(), controls.reshape(-1, controls.shape[2])
        for age in range(known, self.ages):
            flat[:, age] = x = self.step(x, u, wind)
            if age > known and np.array_equal(x, flat[:, age - 1]):
                flat[:, age:] = x[:, None]
                break
            u = self.backup.brake_in(start.gear.repeat(trials), x, wind)


@functools.lru_cache(64)
def _flight(dynamics: Dynamics, law: Law, windy: bool) -> Compiled:
    """`Planner._fly_age_by_age` as one call: of the start's states, the controls, the wind, rates, dt, and states."""
    model, f = dynamics.model, Function("float64")
    start = f.argument("float64", None, None, model.state_size)
    controls = f.argument("float64", None, None, model.control_size)
    wind, rates = f.argument("float64", None, model.dim), f.argument("float64", None)
    (dt,) = f.argument("float64", 1)
    states = f.argument("float64", None, None, None, model.state_size)
    blowing = rows.vector("wind", model.dim) if windy else [ZERO] * model.dim
    brake = law(rows.vector("x", model.state_size), blowing, *rows.vector("rate", 1))

    def step(path: Array, age: object, u: list, air: Array) -> None:
        after = f.evaluate(dynamics.graphs["step"], rows.reader({"x": path[age - 1], "u": u, "dt": [dt]}))  # type: ignore[operator]
        for m, value in enumerate(after):
            path[age, m] = value + air[m] * dt if windy and m < model.dim else value

    known = start.shape[1]
    with f.loop(states.shape[0]) as b:
        with f.loop(states.shape[1]) as c:
            with f.loop(known) as age:
                for m, value in enumerate(start[b, age]):
                    states[b, c, age, m] = value
            step(states[b, c], known, list(controls[b, c]), wind[b])
        # The trials are the inner loop, so that the processor overlaps their divisions and roots.
        with f.loop(states.shape[2], known + 1) as age, f.loop(states.shape[1]) as c:
            braking = f.evaluate(brake, rows.reader({"x": states[b, c, age - 1], "wind": wind[b], "rate": [rates[b]]}))
            step(states[b, c], age, braking, wind[b])
    return f.compile(f"the backups of {type(model).__name__}")


@compiled
def _wrap(
    states: np.ndarray,
    wind: np.ndarray,
    capped: np.ndarray,
    gear: np.ndarray,
    share: np.ndarray,
    radius: np.ndarray,
    spread: float,
    lead: float,
    speed: np.ndarray,
    dt: float,
    tubes: np.ndarray,
    excess: np.ndarray,
) -> None:
    """Write the `tubes` and the `excess` of `References` with these states."""
    dim = wind.shape[1]
    for b in range(len(states)):
        drift, sizes, cap = point(wind, b, dim), radius[gear[b]], speed[gear[b]]
        for c in range(states.shape[1]):
            path, tube, travel, worst = states[b, c], tubes[b, c], 0.0, 0.0
            for k in range(len(path)):
                here = point(path, k, dim)
                move = minus(here, point(path, max(k - 1, 0), dim), 1.0)
                air, travel = minus(move, drift, dt), travel + dot(move, move)
                store(
                    tube[k], minus(here, (math.cos(path[k, -1]), math.sin(path[k, -1]), 0.0), -lead) if lead else here
                )
                tube[k, dim] = share[b] * sizes[k] + (spread * math.sqrt(travel) if spread else 0.0)
                if k > 1 and capped[b] and (cap[k - 1] < 0 or dot(air, air) > ((cap[k - 1] + 1e-9) * dt) ** 2):
                    worst = max(worst, math.sqrt(dot(air, air)) - cap[k - 1] * dt)
            for m in range(path.shape[1]):
                change = abs(path[-1, m] - path[-2, m])
                if not change <= _AT_REST + 1e-15 * abs(path[-2, m]):
                    worst = max(worst, change) if math.isfinite(change) else math.inf
            excess[b, c] = worst
