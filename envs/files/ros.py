"""ROS map_server maps: a YAML file that names an image, and says where it lies and which shades are free.

Pixels are read as by nav2 in the current ROS 2 Jazzy.
"""

import difflib
import itertools
import math
import os
import warnings
from pathlib import Path, PureWindowsPath
from typing import Any, Literal, NamedTuple

import numpy as np

from ...core import file_kinds
from ...core.checked import Number, Positive, Share, check
from ...core.errors import InputError
from ...core.text import read_bytes, read_yaml
from . import grid
from .data import kind_of, mapping, naming, normalised, refuse_robotics_formats

MAX_PIXELS = 8192**2
_REQUIRED = ("image", "resolution", "origin", "negate", "occupied_thresh", "free_thresh")
_FORMATS = ("PPM", "PNG", "BMP", "JPEG", "TIFF", "GIF")
_LUMA = np.array([299, 587, 114], np.int32)  # thousandths of red, green and blue (Rec. 601)
_UNKNOWN_GREY = 205  # what map_saver paints unknown cells with


class Map(NamedTuple):
    """The smallest part of a map that holds all its free cells, along the world's axes."""

    blocked: np.ndarray  # bool [rows, columns]; y grows with the row
    cell: float  # m
    corner: np.ndarray  # [2], the least x and y, m
    notes: list[str]

    def fields(self) -> dict[str, Any]:
        """The `Scene` fields that a map gives."""
        far = self.corner + self.cell * np.array(self.blocked.shape[::-1])
        return {
            "obstacles": grid.obstacles(self.blocked, self.cell, self.corner),
            "bounds": {"min": self.corner.tolist(), "max": far.tolist()},
            "notes": self.notes,
        }


def is_map(content: Any) -> bool:
    """Whether normalised YAML content is meant as a ROS map."""
    return isinstance(content, dict) and "agents" not in content and len(content.keys() & set(_REQUIRED)) > 1


def load(path: Path) -> Map:
    """The map whose YAML file this is."""
    refuse_image(path)
    refuse_robotics_formats(path)
    content = read_yaml(path)
    with naming(path):
        if not is_map(content := normalised(content)):
            raise InputError(f"is not a ROS map, which has the keys {', '.join(_REQUIRED)}")
        return read(content, path.parent)


def refuse_image(path: Path) -> None:
    """If this file is an image, points to the YAML file that makes a map of it."""
    if kind_of(path) != file_kinds.IMAGE:
        return
    beside = sorted(other for other in path.parent.glob("*") if other.suffix.lower() in (".yaml", ".yml"))
    for other in sorted(beside, key=lambda other: other.stem != path.stem):
        if other.is_file() and os.fsencode(path.name) in read_bytes(other, file_kinds.HEAD):
            raise InputError(f"{path}: is the image of a ROS map; give the map's YAML file, {other}")
    raise InputError(f"{path}: is an image. For a ROS map, give the YAML file that holds its resolution and origin")


def read(content: dict[str, Any], folder: Path) -> Map:
    """The map of normalised YAML content, from a file in `folder`."""
    known = (*_REQUIRED, "mode")
    # Tools add keys of their own, which ROS skips. One that looks like a slip of the pen is still an error.
    extra = [key for key in content if not difflib.get_close_matches(key, known, cutoff=0.75)]
    content = mapping({key: value for key, value in content.items() if key not in extra}, "", known, _REQUIRED)
    notes = [f"As in ROS, these keys are skipped: {', '.join(extra)[:200]}."] if extra else []
    cell, origin = check("resolution", content["resolution"], Positive), content["origin"]
    if not isinstance(origin, list) or len(origin) != 3:
        raise InputError(f"origin: expected [x, y, yaw], got {origin!r:.60}")
    if str(origin[2]).lower().lstrip("-.") == "nan":  # map_saver writes it for a map with no orientation
        origin = [*origin[:2], 0.0]
        notes.append("The origin's yaw is not a number, and is taken as 0.")
    *position, yaw = check("origin", origin, list[Number])

    with naming("image"):
        image = _find_image(check("", content["image"], str), folder, notes)
        grey, opaque = _read_image(image)
    free = _free(grey, opaque, content, notes)
    if not free.any():
        raise InputError(f"no cell of {image.name} is free; check `negate`, `mode` and `free_thresh`")
    free, first = _cropped(free[::-1], np.zeros(2, int))
    if max(free.shape) > grid.MAX_SIDE:
        raise InputError(f"its free cells span {max(free.shape):,} cells, more than the limit of {grid.MAX_SIDE:,}")
    if abs(math.remainder(yaw, math.pi / 2)) < 1e-5:
        yaw = round(yaw / (math.pi / 2)) * math.pi / 2
    else:
        notes.append(f"The map is turned by {yaw:g} rad and redrawn along x and y, so walls grow by up to two cells.")
    if yaw:
        free, first = _turned(free, first, yaw)
    summary = f"{image.name}: cells of {cell:g} m. Occupied and unknown ones are blocked, and walls enclose the rest."
    return Map(~free, cell, position + cell * first, [summary, *notes])


def _find_image(written: str, folder: Path, notes: list[str]) -> Path:
    """map_saver may write a path of the machine that it ran on, so the image is also sought beside the YAML file."""
    path, beside = folder / written, folder / PureWindowsPath(written).name
    if os.path.exists(path) or not os.path.isfile(beside):
        return path
    notes.append(f"There is no {written}, so the {beside.name} beside the YAML file is used.")
    return beside


def _read_image(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The grey levels, whole numbers from 0 to 255, and which pixels are opaque: both [rows, columns]."""
    from PIL import Image

    kind = kind_of(path)
    if kind != file_kinds.IMAGE:
        raise InputError(f"{path}: expected a PGM or PNG image, but it is {kind or 'text, or empty'}")
    too_large = InputError(f"{path}: has more than the limit of {MAX_PIXELS:,} pixels")
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=_FORMATS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise too_large
            if image.mode.startswith("I"):  # 16 bits
                pixels = np.asarray(image)
                return pixels // 257, pixels != image.info.get("transparency", -1)
            pixels = np.asarray(image.convert("RGBA"))
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise too_large from None
    except (OSError, ValueError, SyntaxError) as error:
        raise InputError(f"{path}: the image is damaged or cut short ({error})") from None
    # nav2's image library rounds the luma to 16 bits, and then cuts that to 8.
    luma = pixels[..., :3] @ _LUMA
    return (257 * luma + 500) // 1000 // 257, pixels[..., 3] == 255


def _free(grey: np.ndarray, opaque: np.ndarray, content: dict[str, Any], notes: list[str]) -> np.ndarray:
    """bool [rows, columns], the pixels to which map_server gives an occupancy of 0."""
    mode = check("mode", str(content.get("mode", "trinary")).strip().lower(), Literal["trinary", "scale", "raw"])
    negate = check("negate", content["negate"], bool)
    low, high = (check(key, content[key], Share) for key in ("free_thresh", "occupied_thresh"))
    if mode == "raw":
        return grey == 0
    if low > high:
        raise InputError(f"free_thresh: {low:g} must not be above occupied_thresh, {high:g}")
    # In float32, as in nav2, which decides the grey that lies on a threshold.
    shade, threshold = grey.astype(np.float32) / 255, np.float32(low)
    occupancy = shade if negate else 1 - shade
    free = occupancy <= threshold
    if mode == "scale":  # between the thresholds, occupancy rises to 100 in whole numbers
        free |= 100 * (occupancy - threshold) < 0.5 * (high - low)
    free &= opaque
    if not negate and (doubtful := np.count_nonzero(free & (grey == _UNKNOWN_GREY))):
        remedy = "free_thresh: 0.196" if mode == "trinary" else "free_thresh: 0.196 and mode: trinary"
        notes.append(
            f"free_thresh {low:g} frees {doubtful:,} cells of grey {_UNKNOWN_GREY}, which map_saver uses for unknown "
            f"ones. ROS reads them so too; write {remedy} to block them."
        )
    return free


def _cropped(free: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The box around the free cells, and its first cell [2], of a grid whose own first cell is `first`."""
    x, y = np.flatnonzero(free.any(0)), np.flatnonzero(free.any(1))
    return free[y[0] : y[-1] + 1, x[0] : x[-1] + 1], first + np.array([x[0], y[0]])


def _turned(free: np.ndarray, first: np.ndarray, yaw: float) -> tuple[np.ndarray, np.ndarray]:
    """The grid turned about cell (0, 0)'s corner, and its first cell [2]. A new cell is free if all under it are."""
    cos, sin = math.cos(yaw), math.sin(yaw)
    corners = (first + np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * free.shape[::-1]) @ [[cos, sin], [-sin, cos]]
    low, high = np.floor(corners.min(0)).astype(int), np.ceil(corners.max(0)).astype(int)
    x, y = np.arange(low[0], high[0]) + 0.5, np.arange(low[1], high[1])[:, None] + 0.5
    column, row = cos * x + sin * y - first[0] + 1, cos * y - sin * x - first[1] + 1
    reach, padded, turned = (abs(cos) + abs(sin)) / 2 - 1e-6, np.pad(free, 1), np.ones(column.shape, bool)
    for down, across in itertools.product((-reach, 0, reach), repeat=2):
        rows, columns = (row + down).clip(0, len(free) + 1), (column + across).clip(0, free.shape[1] + 1)
        turned &= padded[rows.astype(int), columns.astype(int)]
    if not turned.any():
        raise InputError(f"origin: no cell stays free when the map is turned by {yaw:g} rad")
    return _cropped(turned, low)
