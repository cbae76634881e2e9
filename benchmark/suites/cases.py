"""The scenes of `suite=wide`. Each episode is another case of that family, so it has another vehicle and layout.

What is chosen here is part of the suite: any change needs a new version.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from ...envs import Env
from ...envs.families.wide import Wide
from ...envs.families.wide.dice import Dice, rounded
from ...envs.families.wide.needs import Vehicle
from ...envs.families.wide.vehicles import draw_vehicle

_LIDAR_RANGE = 6  # berths, where an arena is 13 to 25 long
_CRAZYFLIE_RADIUS = 0.1  # m, of the family's largest micro drone
_TUNING = 10**11  # from a scene's first case to the first that `tune` flies
_TUNING_SEEDS, _CASES_A_SEED = 10**5, 10**6


class _Scene(NamedTuple):
    first: int  # far beyond the cases that `stress` and the studies reach
    takes: Callable[[Vehicle], bool] = lambda vehicle: True
    settings: Callable[[Vehicle], dict[str, Any]] = lambda vehicle: {}


def _lidar(vehicle: Vehicle) -> dict[str, Any]:
    return {"lidar": {"range": rounded(_LIDAR_RANGE * vehicle.berth)}}


def _like_a_crazyflie(vehicle: Vehicle) -> bool:
    return vehicle.model == "point_mass_3d" and vehicle.radius <= _CRAZYFLIE_RADIUS


SCENES = {
    "known_map": _Scene(1 * 10**12),
    "unknown_map": _Scene(2 * 10**12, settings=_lidar),
    "crazyflie": _Scene(3 * 10**12, _like_a_crazyflie, lambda vehicle: {"plant": {"type": "crazyflie_measured"}}),
}


def cases(scene: str, wide: Mapping[str, Any], tuning_seed: int | None = None) -> Iterator[dict[str, Any]]:
    """The config of each of a scene's cases, without end. `wide` is that of `env=wide`.

    With a `tuning_seed` they are others, which no table reports. Those end sooner, as stalls take most of a search.
    """
    first, takes, settings = SCENES[scene]
    if tuning_seed is not None:
        first += _TUNING + tuning_seed % _TUNING_SEEDS * _CASES_A_SEED
    for case in itertools.count(first):
        if takes(vehicle := draw_vehicle(Dice(case))):
            shortened = {} if tuning_seed is None else {"exit_time": _time_for_one(case, vehicle)}
            yield {**wide, "name": scene, "case": case, **settings(vehicle), **shortened}


def _time_for_one(case: int, vehicle: Vehicle) -> int:
    """The exit time that the case would have with a single agent, s."""
    width, depth = Env(Wide(case=case)).template.bounds.max[:2]  # type: ignore[union-attr]
    return vehicle.time_for([width + depth])
