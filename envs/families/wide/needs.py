"""The room and the time that a vehicle needs under its conditions, and the strongest conditions that suit it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ...models import UAV, Unicycle
from ...scene import Scene
from .dice import rounded


@dataclass(frozen=True, kw_only=True)
class Vehicle:
    """A vehicle with its step and conditions, in SI units. What has no limit is inf."""

    model: str = ""  # the name of a built-in one
    radius: float
    speed: float
    acceleration: float  # inf where the speed is a control
    turn_rate: float  # inf for a vehicle without a heading
    dt: float
    delay: float = 0.0
    noise: float = 0.0  # σ of the control that sets the speed or the acceleration
    wind: tuple[float, ...] = ()
    gust: float = 0.0
    position_noise: float = 0.0

    @classmethod
    def of(cls, scene: Scene) -> "Vehicle":
        """A point is taken for a body of three length units, and a user's model for a point mass.

        Without any limit, it flies at the scene's unit of speed.
        """
        model = scene.model
        heading = isinstance(model, UAV | Unicycle)
        thrust = model.limits[0] if heading else min(model.limits)
        return cls(
            radius=model.radius or 3 * scene.units.length,
            speed=model.top_speed if thrust < math.inf else scene.units.speed,
            acceleration=math.inf if isinstance(model, Unicycle) else thrust,
            turn_rate=model.limits[1] if heading else math.inf,
            dt=scene.dt,
            delay=scene.delay + scene.radio.delay,
            noise=model.sigma[0] if heading else max(model.sigma),
            wind=scene.wind or (),
            gust=scene.gust.speed,
            position_noise=scene.observation_noise,
        )

    @property
    def reaction_time(self) -> float:
        """From a disturbance until a control that answers it has acted for a step, s."""
        return self.delay + 2 * self.dt

    @property
    def margin(self) -> float:
        """The room beside the body, m: a share of its size, and what each condition can move it unanswered."""
        wind = math.sqrt(math.fsum(w * w for w in self.wind))
        blown = (1.5 * wind + 4 * self.gust) * (self._time_to_lean + (wind + self.gust) / self.acceleration)
        return 0.75 * self.radius + 6 * self.noise * self._drift_per_noise + 5 * self.position_noise + blown

    @property
    def berth(self) -> float:
        """Half the width of a gap that it can pass, m."""
        return self.radius + self.margin

    @property
    def cruise(self) -> float:
        """The speed at which it can react, stop and turn within its berth, m/s."""
        berth = self.berth
        return min(self.speed, math.sqrt(self.acceleration * berth), self.turn_rate * berth, berth / self.reaction_time)

    def time_for(self, trips: Sequence[float]) -> int:
        """A generous exit time for trips of these lengths in metres: all in turn, and then the longest again, s."""
        turning = math.pi / self.turn_rate + 2 * self.cruise / self.acceleration + self.reaction_time
        return math.ceil(math.fsum(trip / self.cruise + 2 * turning for trip in [*trips, max(trips)]))

    def top_speed_within(self, metres: float) -> float:
        """A speed that no run of this length exceeds, m/s."""
        return self.speed if self.acceleration == math.inf else math.sqrt(2 * self.acceleration * metres)

    def strongest(self) -> dict[str, float]:
        """The most of each condition that is in proportion to the vehicle. That of the wind is for each axis."""
        radius, thrust = self.radius, self.speed if self.acceleration == math.inf else self.acceleration
        wind = min(0.1 * self.speed, 0.7 * radius / self._time_to_lean, 0.5 * math.sqrt(self.acceleration * radius))
        return {
            "delay": self.dt * max(1, min(5, round(0.4 / self.dt))),
            "control noise": min(0.2 * thrust * math.sqrt(self.dt), 0.25 * radius / self._drift_per_noise),
            "wind": wind,
            "gusts": wind / 3,
            "position noise": 0.12 * radius,
        }

    def fields(self) -> dict[str, Any]:
        """Its part of a `Scene`. Each control gets noise in proportion to its limit."""
        thrust = self.speed if self.acceleration == math.inf else self.acceleration
        limit: Any = thrust if self.turn_rate == math.inf else (thrust, self.turn_rate)
        noise: Any = self.noise
        if self.noise and self.turn_rate < math.inf:
            noise = (self.noise, rounded(self.noise * self.turn_rate / thrust))
        model = {"type": self.model, "radius": self.radius, "speed_limit": self.speed}
        conditions = {"delay": self.delay, "wind": self.wind, "observation_noise": self.position_noise}
        conditions["gust"] = {"speed": self.gust} if self.gust else None
        present = {key: value for key, value in conditions.items() if value}
        return {"model": model | {"control_limit": limit, "noise": noise}, "dt": self.dt, **present}

    @property
    def _time_to_lean(self) -> float:
        """Until it pushes against a side wind, s."""
        return self.reaction_time + 1 / self.turn_rate

    @property
    def _drift_per_noise(self) -> float:
        """The deviation of the position after the reaction time, for σ = 1."""
        time = self.reaction_time
        return math.sqrt(time) if self.acceleration == math.inf else time * math.sqrt(time / 3)
