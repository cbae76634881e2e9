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
_AIRBORNE, _HIGHEST = 0.3, 30.0  # m: above the floor's effect, and above any lab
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
    throttle: float | None  # the motors' mean share of their greatest command in flight, if they are logged
    has_yaw: bool


def read_log(path: Path) -> Log:
    """A row that lacks a needed cell counts as a gap."""
    time, at, logged = _resampled(path, _columns(path))
    flying = logged & (at["pz"] > _AIRBORNE)
    if not flying.any() or at["pz"].max() > _HIGHEST:
        raise InputError(
            f"{path}: pz must be in metres, and above {_AIRBORNE} in flight; it reaches {at['pz'].max():g}"
        )
    tilt = np.stack([at["pid_controller_roll"], at["pid_controller_pitch"]])
    if (steepest := abs(tilt[:, flying]).max()) > _STEEPEST:
        raise InputError(f"{path}: a roll or pitch of {steepest:g} is commanded in flight; they must be in degrees")
    command = _acceleration(*np.radians(tilt * flying))
    command = (command - command[flying].mean()) * np.exp(1j * at.get("yaw", 0.0))
    throttle = float(np.mean([at[name][flying] for name in _MOTORS])) / _FULL if at.keys() >= set(_MOTORS) else None
    if throttle is not None and not 0.1 < throttle < 1:
        raise InputError(f"{path}: {_MOTORS[0]} to _m4 must be from 0 to {_FULL}; they average {throttle * _FULL:.4g}")
    velocity, name = np.column_stack([at["vx"], at["vy"]]), path.name.removesuffix(".gz").removesuffix(".csv")
    return Log(name, time, velocity, np.column_stack([command.real, command.imag]), flying, throttle, "yaw" in at)


def _resampled(path: Path, columns: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
    """The times [T] of the ticks, the columns [T] at those, and bool [T]: which have complete rows close by."""
    stamps = columns.pop("t")
    complete = stamps[~np.isnan([stamps, *(columns[name] for name in _NEEDED[1:])]).any(0)]
    _check_times(path, complete)
    time, found = np.arange(0, complete[-1] - complete[0], TICK), {}
    for name, values in columns.items():
        if (known := ~np.isnan(stamps + values)).any():
            values = np.unwrap(values[known]) if name == "yaw" else values[known]
            found[name] = np.interp(time, stamps[known] - complete[0], values)
    before = (complete - complete[0]).searchsorted(time, "right").clip(max=len(complete) - 1) - 1
    return time, found, np.diff(complete)[before] < _GAP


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
    """The columns that are read, with NaN for an empty cell."""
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
    return dict(zip(wanted, np.reshape(rows, (-1, len(wanted))).T, strict=True))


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
