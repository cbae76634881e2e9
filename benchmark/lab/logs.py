"""Reads a Crazyflie's flight log: a CSV file, plain or gzipped, with NanoBench's column names."""

import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.text import read_text
from ...envs.plants.airframe import GRAVITY
from .rig import TICK

_NEEDED = ("t", "pz", "vx", "vy", "pid_controller_roll", "pid_controller_pitch")
_MOTORS = tuple(f"motor_motor_m{k}" for k in range(1, 5))
_FULL = 65535  # a motor's greatest command
_AIRBORNE = 0.3  # m, above the floor's effect
_GAP = 0.055  # s between two rows, beyond which nothing is known
_LONGEST = 3600.0  # s
_STEEPEST = 80.0  # degrees


class Log(NamedTuple):
    """One flight, in T steps of a `TICK`. Vectors are horizontal, in the room's frame."""

    name: str
    time: np.ndarray  # [T], s from the first row
    velocity: np.ndarray  # [T, 2], m/s
    command: np.ndarray  # [T, 2], m/s², less the trim: its mean in flight
    flying: np.ndarray  # bool [T]: airborne, and with rows close by
    throttle: float  # the motors' mean share of their greatest command in flight; NaN if they are not logged


def read_log(path: Path) -> Log:
    """A row with an empty cell counts as a gap."""
    columns = _columns(path)
    logged = columns.pop("t")
    _check_times(path, logged)
    logged -= logged[0]
    time = np.arange(0, logged[-1], TICK)
    columns["yaw"] = np.unwrap(columns.get("yaw", 0 * logged))
    at = {name: np.interp(time, logged, values) for name, values in columns.items()}
    flying = (at["pz"] > _AIRBORNE) & (np.diff(logged)[logged.searchsorted(time, "right") - 1] < _GAP)
    if not flying.any():
        raise InputError(f"{path}: pz is never above {_AIRBORNE} m, so it holds no flight")
    tilt = np.stack([at["pid_controller_roll"], at["pid_controller_pitch"]])
    if (steepest := abs(tilt[:, flying]).max()) > _STEEPEST:
        raise InputError(f"{path}: a roll or pitch of {steepest:g} is commanded in flight; they must be in degrees")
    command = _acceleration(*np.radians(tilt * flying))
    command = (command - command[flying].mean()) * np.exp(1j * at["yaw"])
    throttle = np.mean([at[name][flying] for name in _MOTORS]) / _FULL if at.keys() >= set(_MOTORS) else math.nan
    velocity, name = np.column_stack([at["vx"], at["vy"]]), path.name.removesuffix(".gz").removesuffix(".csv")
    return Log(name, time, velocity, np.column_stack([command.real, command.imag]), flying, float(throttle))


def _acceleration(roll: np.ndarray, pitch: np.ndarray) -> np.ndarray:
    """Forward + i·left, in m/s², of level flight at these angles in radians. Pitch is positive nose up."""
    return GRAVITY * (np.tan(-pitch) - 1j * np.tan(roll) / np.cos(pitch))


def _check_times(path: Path, time: np.ndarray) -> None:
    if len(time) < 2:
        raise InputError(f"{path}: has fewer than two complete rows")
    if (steps := np.diff(time)).min() < 0:
        raise InputError(f"{path}: t goes back from {time[steps.argmin()]:.12g} to {time[steps.argmin() + 1]:.12g}")
    if np.median(steps) > _GAP or not TICK < time[-1] - time[0] < _LONGEST:
        raise InputError(
            f"{path}: t must be in seconds, at 20 Hz or more and for under an hour, but it goes in steps of "
            f"{np.median(steps):g} from {time[0]:.12g} to {time[-1]:.12g}"
        )


def _columns(path: Path) -> dict[str, np.ndarray]:
    """The columns that are read, without the rows in which any of them is empty."""
    lines = read_text(path, gzipped=True).split("\n")
    first, separator, header = _header(path, lines)
    wanted = {name: header.index(name) for name in (*_NEEDED, "yaw", *_MOTORS) if name in header}
    for name in (name for name in wanted if header.count(name) > 1):
        raise InputError(f"{path}, line {first + 1}: the column {name} is there twice")
    rows = []
    for number, line in enumerate(lines[first + 1 :], first + 2):
        cells = [] if line.lstrip().startswith("#") else _cells(f"{path}, line {number}", line, separator)
        if not any(cells) or [cell.lower() for cell in cells] == header:
            continue
        if any(cells[len(header) :]):
            raise InputError(f"{path}, line {number}: has {len(cells)} cells, and the header has {len(header)}")
        cells += [""] * (len(header) - len(cells))
        rows.append([_number(cells[k], separator, f"{path}, line {number}, {name}") for name, k in wanted.items()])
    table = np.reshape(rows, (-1, len(wanted)))
    return dict(zip(wanted, table[~np.isnan(table).any(1)].T.copy(), strict=True))


def _header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    """Its index among the first lines, the separator, and the names."""
    found = [
        (index, separator, [cell.lower() for cell in _cells(f"{path}, line {index + 1}", line.lstrip("# "), separator)])
        for index, line in enumerate(lines[:50])
        for separator in ",;\t"
    ]
    best = max(found, key=lambda header: len(set(_NEEDED) & set(header[2])))
    if missing := [name for name in _NEEDED if name not in best[2]]:
        raise InputError(f"{path}: lacks the columns {', '.join(missing)}, between commas, semicolons or tabs")
    return best


def _cells(place: str, line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error as error:
        raise InputError(f"{place}: {error}") from None


def _number(cell: str, separator: str, place: str) -> float:
    """NaN for an empty cell. Between other separators, a comma is a decimal point."""
    if cell.lower() in ("", "nan"):
        return math.nan
    text = cell if separator == "," else cell.replace(",", ".")
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) or abs(float(text)) > 1e18:
        raise InputError(f"{place}: expected a number, got {cell!r:.40}")
    return float(text)
