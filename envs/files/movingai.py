"""Moving AI grids (.map) and their tasks (.scen). x is the column, and y the row from the top."""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.text import read_text
from ..models import Model
from ..scene import MAX_AGENTS
from .data import naming, number, time_for, top_speed
from .grid import MAX_SIDE, obstacles, path_lengths

DEFAULT_AGENTS = 8
_FREE, _BLOCKED = ".GS", "@OTW"  # ground and swamp; out of bounds, trees, and water, which cannot be entered from land
_MODEL = {"type": "point_mass", "radius": 0.3, "speed_limit": 1.0, "control_limit": 2.0}
_COLUMNS = ("width", "height", "start x", "start y", "goal x", "goal y", "optimal length")


class _Task(NamedTuple):
    line: int
    map: str
    size: tuple[int, ...]
    start: tuple[int, ...]
    goal: tuple[int, ...]
    length: float


def read(
    grid: Path | None, scen: Path | None, agents: int | None, cell: float, flown: Callable[[Any], Model]
) -> dict[str, Any]:
    """`Scene` fields from a .map and a .scen, one of which may be left to be found. `cell` is in metres.

    `flown` gives the model that will fly, from the settings of ours.
    """
    if grid:
        blocked = _read_grid(grid)
        scen = scen or _find_scen(grid)
    assert scen is not None
    tasks = _read_tasks(scen, agents)
    if grid is None:
        grid = _find_map(scen, tasks[0].map)
        blocked = _read_grid(grid)
    _check_tasks(tasks, blocked, scen, grid)
    with naming(grid):
        boxes = obstacles(blocked, cell)
    longest, notes = _longest_trip(tasks, blocked)
    exit_time = time_for(3 * cell * longest, top_speed(1.0, flown(_MODEL)), 30)
    return {
        "model": _MODEL,
        "agents": [{"start": _centre(task.start, cell), "goal": _centre(task.goal, cell)} for task in tasks],
        "obstacles": boxes,
        "bounds": {"min": (0, 0), "max": (blocked.shape[1] * cell, blocked.shape[0] * cell)},
        "dt": 0.1,
        "exit_time": exit_time,
        "goal_radius": 0.3,
        "lands": True,
        "graph": {"type": "nearest", "k": 6},
        "notes": [
            f"Rows 1 to {len(tasks)} of {scen.name} on {grid.name}, with walls around. Cells are {cell:g} m wide, and "
            "y counts rows from the top. Swamp is free; trees and water are blocked.",
            "Our choices: point masses (radius 0.3 m, 1 m/s, 2 m/s²) that hear their 6 nearest and land within 0.3 m "
            f"of the goal, steps of 0.1 s, and an exit time of {exit_time} s.",
            *notes,
        ],
    }


def _longest_trip(tasks: list[_Task], blocked: np.ndarray) -> tuple[float, list[str]]:
    """The longest of the tasks' shortest paths in cells, and notes on the rows whose length cannot be right."""
    starts, goals, stated = (np.array([getattr(task, key) for task in tasks]) for key in ("start", "goal", "length"))
    true = path_lengths(blocked, starts, goals)
    # A row's length may be rounded, or count no diagonal moves, which makes it up to √2 times as long.
    credible, cut_off = (true - 0.01 <= stated) & (stated <= math.sqrt(2) * true + 0.01), np.isinf(true)
    notes = []
    if wrong := np.count_nonzero(~credible & ~cut_off):
        notes.append(f"The optimal length is wrong in {wrong} of these rows, so the exit time follows the true paths.")
    if cut_off.any():
        notes.append(
            f"No path joins the start and goal of line {tasks[cut_off.argmax()].line}: no episode can succeed."
        )
    return float(np.where(credible | cut_off, stated, true).max()), notes


def _centre(place: tuple[int, ...], cell: float) -> list[float]:
    return [(index + 0.5) * cell for index in place]


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """The lines that hold anything, trimmed, with their numbers."""
    text, line, position = read_text(path), 1, 0
    if not text.strip():
        raise InputError(f"{path}: is empty")
    for match in re.finditer(r"\S.*", text):
        line, position = line + text.count("\n", position, match.start()), match.start()
        yield line, match[0].rstrip()


def _read_grid(path: Path) -> np.ndarray:
    """bool [rows, columns], true where blocked."""
    lines, header = _lines(path), dict[str, str]()
    for line, text in lines:
        key, *values = text.lower().split(maxsplit=1)
        if key == "map" and not values:
            break
        if key not in {"type", "height", "width"} - header.keys() or not values:
            raise InputError(f"{path}, line {line}: expected `type`, `height`, `width`, then `map`; got {text[:40]!r}")
        header[key] = values[0]
    if header.get("type", "octile") != "octile":
        raise InputError(f"{path}: type: expected octile, got {header['type'][:40]!r}")
    for key in ("height", "width"):
        if not re.fullmatch(r"\d{1,9}", header.get(key, "")) or not 0 < int(header[key]) <= MAX_SIDE:
            raise InputError(f"{path}: {key}: expected 1 to the limit of {MAX_SIDE} cells, got {header.get(key)!r:.40}")
    height, width = int(header["height"]), int(header["width"])
    rows = list(itertools.islice(lines, height + 1))
    for line, text in rows:
        if stray := re.search(f"[^{_FREE}{_BLOCKED}]", text, re.IGNORECASE | re.ASCII):
            raise InputError(f"{path}, line {line}: unknown terrain {stray[0]!r}. Known: {' '.join(_FREE + _BLOCKED)}")
        if len(text) != width:
            raise InputError(f"{path}, line {line}: has {len(text)} cells, but the width is {width}")
    if len(rows) != height:
        raise InputError(
            f"{path}: the height is {height}, but {'more' if len(rows) > height else len(rows)} rows follow"
        )
    cells = np.frombuffer("".join(text for _, text in rows).upper().encode(), np.uint8)
    return np.isin(cells, list(_BLOCKED.encode())).reshape(height, width)


def _read_tasks(path: Path, agents: int | None) -> list[_Task]:
    if (agents or 0) > MAX_AGENTS:
        raise InputError(f"env.agents: {agents:,} are more than the limit of {MAX_AGENTS:,}")
    lines, tasks = _lines(path), []
    line, text = next(lines)
    if not re.fullmatch(r"version\s+1(\.0*)?", text, re.IGNORECASE):
        raise InputError(f"{path}, line {line}: expected `version 1`, got {text[:40]!r}")
    for line, text in itertools.islice(lines, agents or DEFAULT_AGENTS):
        with naming(f"{path}, line {line}"):
            words = text.split(maxsplit=64)
            if len(words) < 9:
                raise InputError(f"expected bucket, map, {', '.join(_COLUMNS)}, apart by tabs; got {text[:60]!r}")
            *cells, length = (number(word, column) for word, column in zip(words[-7:], _COLUMNS, strict=True))
            if length < 0 or not all(value.is_integer() for value in cells):
                raise InputError(f"cells are whole numbers and a length is not negative, got {' '.join(words[-7:])}")
            size, start, goal = (tuple(map(int, cells[i : i + 2])) for i in (0, 2, 4))
            tasks.append(_Task(line, " ".join(words[1:-7]), size, start, goal, length))
    if len(tasks) < (agents or 1):
        raise InputError(f"{path}: has {len(tasks)} rows, too few for env.agents={agents or 1}")
    return tasks


def _check_tasks(tasks: list[_Task], blocked: np.ndarray, scen: Path, grid: Path) -> None:
    (height, width), taken = blocked.shape, dict[tuple[int, ...], int]()
    for index, task in enumerate(tasks):
        with naming(f"{scen}, line {task.line}"):
            if task.map.lower() != tasks[0].map.lower():
                raise InputError(f"is for {task.map!r:.60}, but the first row is for {tasks[0].map!r:.60}")
            if task.size != (width, height):
                raise InputError(f"is for {task.size[0]} x {task.size[1]} cells, but {grid} has {width} x {height}")
            for end, (x, y) in (("start", task.start), ("goal", task.goal)):
                if not (0 <= x < width and 0 <= y < height) or blocked[y, x]:
                    raise InputError(f"the {end} ({x}, {y}) is not a free cell of {grid}")
            if taken.setdefault(task.start, task.line) != task.line:
                raise InputError(f"starts where line {taken[task.start]} does; set env.agents to at most {index}")


def _find_map(scen: Path, written: str) -> Path:
    """The map that a row names, beside the .scen or one folder up. The folders in the row are not followed."""
    name = PureWindowsPath(written).name
    for folder in (scen.parent, scen.resolve().parent.parent):
        found = [path for path in folder.glob("*") if path.name.lower() == name.lower()]
        if found:
            return min(found, key=lambda path: (path.name != name, path.name))
    raise InputError(f"{scen}: its map {name!r:.60} is not beside it or one folder up; name it with env.map=PATH")


def _find_scen(grid: Path) -> Path:
    """The first .scen beside the map that is named after it, as the public sets name theirs."""
    pattern = re.compile(re.escape(grid.stem) + r"(\.map|-random-\d+|-even-\d+)?\.scen", re.IGNORECASE)
    found = [path for path in grid.parent.glob("*") if pattern.fullmatch(path.name)]
    if not found:
        raise InputError(
            f"{grid}: a map holds no starts or goals, and no .scen of its name is beside it; set env.scen=PATH"
        )
    return min(found, key=lambda path: (len(path.name), path.name))
