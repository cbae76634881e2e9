"""BARN worlds: upright cylinders in Gazebo's SDF. The robot and its task are the BARN challenge's."""

import io
import math
from collections.abc import Collection
from typing import Any
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException, ElementTree

from ...core.checked import unknown
from ...core.errors import InputError
from ...core.text import MAX_DEPTH, MAX_NODES
from .data import naming, number

START, GOAL = (-2.25, 3.0), (-2.25, 13.0)  # m
TOP_SPEED = 2.0  # m/s

# The elements that each may hold. Any other could add or move an obstacle, so it is refused.
_WORLD = {"model", "state", "include", "light", "gravity", "magnetic_field", "atmosphere", "physics", "scene"}
_WORLD |= {"spherical_coordinates", "gui", "wind", "audio"}
_BODY = {"pose", "self_collide", "enable_wind"}
_MODEL = _BODY | {"link", "static", "allow_auto_disable"}
_LINK = _BODY | {"collision", "visual", "inertial", "kinematic", "gravity", "velocity_decay"}
_COLLISION = {"pose", "geometry", "surface", "max_contacts", "laser_retro"}
_SCENERY = ("model://sun", "model://ground_plane")


def read(text: str) -> dict[str, Any]:
    """`Scene` fields from the text of a world."""
    worlds = _parse(text).findall("world")
    if len(worlds) != 1:
        raise InputError(f"expected one <world> inside <sdf>, found {len(worlds)}")
    world = _only(worlds[0], _WORLD)
    for include in world.findall("include"):
        if (uri := include.findtext("uri", "").strip()).lower() not in _SCENERY:
            raise InputError(f"<include> of {uri!r:.60}: models in other files are not read")
    # Gazebo puts a model where the saved <state> has it.
    saved = {model.get("name"): model for model in world.findall("state/model")}
    obstacles, moved = [], 0
    for model in world.findall("model"):
        with naming(f"model {model.get('name')!r:.60}"):
            state = saved.get(model.get("name"), model)
            if any(value != 1 for value in _numbers(state, "scale", 3, default=1.0)):
                raise InputError("a <scale> other than 1 is not supported")
            placed = model if state.find("pose") is None else state
            moved += math.dist(_pose(placed), _pose(model)) > 1e-4
            obstacles += _cylinders(_only(model, _MODEL), _pose(placed))
    if not obstacles:
        raise InputError("holds no cylinders, so it is not a BARN world")
    notes = [
        "BARN's task: from (-2.25, 3) to within 1 m of (-2.25, 13) in 100 s. Steps are 0.1 s.",
        "Without env.lidar the map is known. BARN's robot has only a lidar, of 720 rays over 270 degrees and 30 m.",
        "The Jackal becomes a unicycle (2 m/s, 4 rad/s), and its 0.42 x 0.33 m body the enclosing disc of 0.267 m.",
    ]
    if moved:
        notes.append(f"<state> moves {moved} of the models; as in Gazebo, its poses are used.")
    return {
        "model": {"type": "unicycle", "radius": 0.267, "control_limit": (TOP_SPEED, 4.0), "speed_limit": TOP_SPEED},
        "agents": [{"start": START, "heading": 1.57, "goal": GOAL}],
        "obstacles": obstacles,
        "dt": 0.1,
        "goal_radius": 1.0,
        "exit_time": 100.0,
        "notes": notes,
    }


def _parse(text: str) -> Element:
    """The root element, with all tags and attribute names in lower case."""
    if text.count("<") - text.count("</") > MAX_NODES:
        raise InputError(f"holds more than the limit of {MAX_NODES:,} elements")
    depth = 0
    try:
        for event, element in ElementTree.iterparse(io.StringIO(text.lstrip()), ("start", "end")):
            if event == "end":
                depth -= 1
                continue
            depth += 1
            element.tag = element.tag.rpartition("}")[2].lower()
            element.attrib = {name.lower(): value for name, value in element.attrib.items()}
            if depth > MAX_DEPTH:
                raise InputError(f"nested deeper than the limit of {MAX_DEPTH} levels")
    except ElementTree.ParseError as error:
        raise InputError(f"not valid XML: {error}") from None
    except DefusedXmlException:
        raise InputError("declares XML entities, which are not allowed") from None
    return element


def _only(element: Element, known: Collection[str]) -> Element:
    for child in element:
        if child.tag not in known:
            raise InputError(f"in <{element.tag}>: {unknown('or unsupported element', child.tag, known)}")
    return element


def _numbers(element: Element, tag: str, count: int, default: float | None = None) -> list[float]:
    found = element.findall(tag)
    if not found and default is not None:
        return [default] * count
    if len(found) != 1:
        raise InputError(f"<{element.tag}> needs one <{tag}>, found {len(found)}")
    values = [number(word, f"<{tag}>") for word in (found[0].text or "").split()]
    if len(values) != count:
        raise InputError(f"<{tag}> needs {count} number{'s' * (count > 1)}, got {len(values)}")
    return values


def _pose(element: Element, parent: tuple[float, float, float] = (0.0, 0.0, 0.0)) -> tuple[float, float, float]:
    """(x, y, yaw) in the world, of an element whose parent has the pose `parent`."""
    x, y, _, roll, pitch, yaw = _numbers(element, "pose", 6, default=0.0)
    if max(abs(roll), abs(pitch)) > 1e-3:
        raise InputError("is tilted, and only upright cylinders are supported")
    for name, value in (item for pose in element.findall("pose") for item in pose.items()):
        if value.strip():
            raise InputError(f"<pose {name}={value!r:.40}> is not supported")
    cos, sin = math.cos(parent[2]), math.sin(parent[2])
    return parent[0] + cos * x - sin * y, parent[1] + sin * x + cos * y, parent[2] + yaw


def _cylinders(model: Element, pose: tuple[float, float, float]) -> list[dict[str, Any]]:
    if model.find("link/collision") is None:
        raise InputError("has no <link> with a <collision>")
    cylinders = []
    for link in model.findall("link"):
        for collision in _only(link, _LINK).findall("collision"):
            shapes = _only(collision, _COLLISION).findall("geometry/*")
            tags = [shape.tag for shape in shapes]
            if tags == ["cylinder"]:
                (radius,) = _numbers(_only(shapes[0], ("radius", "length")), "radius", 1)
                cylinders.append({"center": _pose(collision, _pose(link, pose))[:2], "radius": radius})
            elif tags != ["plane"] or any(_numbers(shapes[0], "normal", 3, default=0.0)[:2]):
                raise InputError(f"its geometry is {' and '.join(tags) or 'missing'}; a BARN world has only cylinders")
    return cylinders
