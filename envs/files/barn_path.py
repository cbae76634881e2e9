"""BARN's reference path, from which its score takes the optimal time. No part of it enters a scene."""

import io
import os
import re
from pathlib import Path

import numpy as np

from ...core import file_kinds
from ...core.errors import InputError
from ...core.text import read_bytes
from .barn import GOAL, START, TOP_SPEED

_CELL, _FIRST_CELL = 0.15, (-4.575, 5.075)  # m
_CELLS = 100  # along a side, of which BARN's own paths use 30


def optimal_time(world: Path) -> tuple[float | None, str]:
    """The seconds that a world's reference path takes at top speed, or None if it has none; and a note on that."""
    world = world.resolve()
    if not (named := re.fullmatch(r"world_(\d+)", world.stem, re.IGNORECASE)):
        return None, "There is no barn_score, which needs a world_N.world and its path_N.npy."
    name = f"path_{named[1]}.npy"
    folders = (world.parent, world.parent / "path_files", world.parent.parent / "path_files")
    if not (path := next((folder / name for folder in folders if os.path.lexists(folder / name)), None)):
        return None, f"There is no barn_score, as {name} is not beside the world or in BARN's path_files/."
    points = np.vstack([START, _CELL * _cells(path) + _FIRST_CELL, GOAL])
    length = float(np.linalg.norm(np.diff(points, axis=0), axis=1).sum())
    return length / TOP_SPEED, "barn_score follows BARN's reference path. Our robot does not skid as Gazebo's does."


def _cells(path: Path) -> np.ndarray:
    """float64 [K, 2]."""
    cells = _array(path)
    if cells.dtype.kind not in "iuf" or cells.shape[1:] != (2,) or not len(cells):
        raise InputError(f"{path}: expected a path's cells as numbers [K, 2], got {cells.dtype} {list(cells.shape)}")
    if len(wrong := np.flatnonzero(~np.isin(cells, range(_CELLS)).all(1))):
        raise InputError(
            f"{path}: row {wrong[0]} is {cells[wrong[0]].tolist()}, not two whole numbers from 0 to {_CELLS - 1}"
        )
    return cells.astype(float)


def _array(path: Path) -> np.ndarray:
    content = read_bytes(path)
    if not content.startswith(np.lib.format.MAGIC_PREFIX):
        kind = file_kinds.kind(content[: file_kinds.HEAD])
        hint = f"; it is {kind.replace(', not text', '')}" if kind and kind != file_kinds.BINARY else ""
        raise InputError(f"{path}: is not an array as numpy.save writes it{hint}")
    try:
        array = np.lib.format.read_array(stream := io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # a damaged header can raise nearly anything
        raise InputError(f"{path}: is damaged or holds a pickle ({' '.join(str(error).split()):.100})") from None
    if stream.read(1):
        raise InputError(f"{path}: is damaged, as more bytes follow its array")
    return array
