"""Finds the class behind a name: built in, a file in `controllers/`, an entry point, a file path or an import path."""

import ast
import dataclasses
import functools
import hashlib
import importlib.util
import inspect
import sys
import traceback
from importlib import import_module, metadata
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from ..core.errors import InputError

ROOT = Path(__file__).resolve().parents[1]

#: What a user's code may fail with. Its `sys.exit` must not end our command.
FAILURES = (Exception, SystemExit)
#: The base class of each kind of part.
KINDS = {
    "controller": "controllers.base:Controller",
    "filter": "controllers.base:Filter",
    "cost": "controllers.sampling.costs:Cost",
    "model": "envs.models:Model",
    "plant": "envs.plants:Plant",
    "env": "envs.env:Generator",
}
#: The names that `type` takes in a config. Stored configs depend on them.
BUILT_IN = {
    "controller": {
        "path_integral": "controllers.sampling.path_integral:PathIntegral",
        "shield_mppi": "controllers.methods.shield_mppi:ShieldMPPI",
        "pi2": "controllers.methods.pi2:PI2",
        "reps": "controllers.methods.reps:REPS",
        "dbas_ddp": "controllers.methods.dbas_ddp:DBaSDDP",
        "orca": "controllers.methods.orca:ORCA",
        "gcbf": "controllers.methods.gcbf:GCBF",
        "nmpc": "controllers.methods.nmpc:NMPC",
        "tracker": "controllers.methods.tracker:Tracker",
        "bas_guard": "controllers.methods.bas_guard:BasGuard",
        "bas_shield": "controllers.methods.bas_shield:BasShield",
    },
    "filter": {
        "cbf": "controllers.filters.cbf:CBF",
        "guard": "controllers.filters.guard:Guard",
        "joint_plan": "controllers.filters.joint_plan:JointPlan",
        "mapping": "controllers.filters.mapping:Mapping",
        "last_resort": "controllers.filters.last_resort:LastResort",
        "delay_predictor": "controllers.filters.compensation:DelayPredictor",
        "wind_offset": "controllers.filters.compensation:WindOffset",
    },
    "cost": {
        "goal": "controllers.sampling.costs:Goal",
        "cohesion": "controllers.sampling.costs:Cohesion",
        "penalty": "controllers.sampling.costs:Penalty",
        "barrier": "controllers.sampling.costs:BarrierStates",
        "discrete_cbf": "controllers.sampling.costs:DiscreteCBF",
        "team_terminal": "controllers.sampling.costs:TeamTerminal",
    },
    "model": {
        "uav": "envs.models.uav:UAV",
        "unicycle": "envs.models.unicycle:Unicycle",
        "point_mass": "envs.models.point_mass:PointMass",
        "point_mass_3d": "envs.models.point_mass:PointMass3D",
    },
    "plant": {
        "model": "envs.plants.model:ModelPlant",
        "crazyflie": "envs.plants.crazyflie:Crazyflie",
        "crazyflie_measured": "envs.plants.measured:MeasuredCrazyflie",
        "rotorpy": "envs.plants.rotorpy:RotorPy",
    },
    "env": {
        "file": "envs.files:File",
        "forest": "envs.families:Forest",
        "forest_3d": "envs.families:Forest3D",
        "corridor": "envs.families:Corridor",
        "trap": "envs.families:Trap",
        "swap": "envs.families:Swap",
        "crossing": "envs.families:Crossing",
        "swarm": "envs.families:Swarm",
        "maze": "envs.families:Maze",
        "arena": "envs.families.arena:Arena",
        "wide": "envs.families.wide:Wide",
    },
}
#: Further classes that a plugin may build on.
_OTHER_BASES = {"controller": {"NumpyController", "PolicyController"}, "env": {"Family"}}
#: Our own modules in `controllers/`. Any other file there is a user's.
_BESIDE_DROP_INS = ("base", "adapters")


def configs(group: str) -> dict[str, Path]:
    """The YAML files of one of our Hydra groups, by name."""
    return {path.stem: path for path in sorted((ROOT / "conf" / group).glob("*.yaml"))}


def options(group: str) -> dict[str, Path]:
    """`configs`, and those in its folders, such as `leaderboard/NAME`. `common/` holds only pieces."""
    folder = ROOT / "conf" / group
    nested = {path.relative_to(folder).with_suffix("").as_posix(): path for path in sorted(folder.glob("*/**/*.yaml"))}
    return configs(group) | {name: path for name, path in nested.items() if not name.startswith("common/")}


def options_beside(group: str, name: str) -> list[str]:
    """The few `options` to offer for a mistyped `name`: those in its folder, or all if no folder has that name."""
    names = list(options(group))
    return [option for option in names if Path(option).parent == Path(name).parent] or names


class Outline(NamedTuple):
    """What a Python file holds, as far as reading it can tell."""

    bases: dict[str, set[str]]  # of each class, by plain name
    uses_safeswarm: bool
    error: str = ""  # why it cannot be read


def outline(path: Path) -> Outline:
    """Read a Python file without running it."""
    try:
        return _outline(path.read_bytes())
    except OSError as error:
        return Outline({}, False, str(error.strerror))


@functools.cache
def _outline(text: bytes) -> Outline:
    try:
        nodes = list(ast.walk(ast.parse(text)))
    except (SyntaxError, ValueError) as error:
        return Outline({}, b"safeswarm" in text, str(error).replace("<unknown>, ", ""))
    froms = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    renamed = {alias.asname: alias.name for node in froms for alias in node.names}
    classes = [node for node in nodes if isinstance(node, ast.ClassDef)]
    written = {node.name: [ast.unparse(base).split(".")[-1] for base in node.bases] for node in classes}
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module or "" for node in froms if not node.level]
    return Outline(
        {name: {renamed.get(base, base) for base in bases} for name, bases in written.items()},
        any(module.split(".")[0] == "safeswarm" for module in modules),
    )


def discover(kind: str) -> dict[str, str]:
    """The plugins of one kind that go by a plain name, and where each is. None of them is imported."""
    points = metadata.entry_points(group=f"safeswarm.{kind}s")
    found = {point.name: "".join(point.value.partition("[")[0].split()) for point in points}
    files = {path: outline(path) for path in drop_ins()}
    ours = {target.split(":")[1] for target in (KINDS[kind], *BUILT_IN[kind].values())} | _OTHER_BASES.get(kind, set())
    theirs: set[str] = set()
    for _ in files:  # a plugin may build on another, and that on a third
        for path, file in files.items():
            related = file.uses_safeswarm or path.parent == ROOT / "controllers"
            classes = {name for name, bases in file.bases.items() if bases & (theirs | ours if related else theirs)}
            # A file that cannot be read is of unknown kind: asking for it gives the error.
            if classes or (related and file.error):
                found[path.stem], theirs = str(path), theirs | classes
    return found


def drop_ins() -> list[Path]:
    """Python files in the `controllers/` of this installation, other than our own, then of the working directory."""
    ours = {ROOT / "controllers" / f"{name}.py" for name in _BESIDE_DROP_INS}
    folders = dict.fromkeys(base / "controllers" for base in (ROOT, Path.cwd().resolve()))
    return [path for folder in folders for path in sorted(folder.glob("[!_.]*.py")) if path not in ours]


def resolve(kind: str, name: Any) -> type:
    """The class for a name, for `FILE.py[:Class]`, or for `package.module[:Class]`.

    For a controller, a function may stand in place of the class: it gets the NumPy adapter.
    """
    from ..core.checked import unknown  # pydantic would slow `safeswarm list`

    if not isinstance(name, str):
        raise InputError(f"the type of a {kind} must be a name, got {name!r}")
    if name in BUILT_IN[kind]:
        return _ours(BUILT_IN[kind][name])
    if not any(mark in name for mark in ".:"):
        plugins = discover(kind)
        if name not in plugins:
            raise unknown(kind, name, {*(options_beside(kind, name) or BUILT_IN[kind]), *plugins})
        name = plugins[name]
    where, attribute = split(name)
    cls = _named_class(kind, where, attribute) if attribute else _only_class(kind, where)
    if missing := getattr(cls, "__abstractmethods__", None):
        raise InputError(f"{cls.__name__} in {where} must define {', '.join(sorted(missing))}")
    return cls


def split(target: str) -> tuple[str, str]:
    """The file or module of `WHERE[:Class]`, and the class's name or nothing."""
    where, _, attribute = target.rpartition(":")
    return (where, attribute) if ":" in target[2:] else (target, "")  # C: is a drive


def label_of(name: str) -> str:
    """What a plugin is called in a config: its class if that is named, and otherwise its file or module."""
    where, attribute = split(name)
    return attribute or (Path(where).stem if where.endswith(".py") else where.split(".")[-1])


def kind_of(cls: type) -> str | None:
    """The kind of part that a class is, if any. A filter is a controller too, but counts as a filter."""
    return next((kind for kind in ("filter", *KINDS) if issubclass(cls, _ours(KINDS[kind]))), None)


def is_ours(part: object) -> bool:
    """Whether a part's class ships with safeswarm. One that was dropped into our `controllers/` does not."""
    package, _, module = type(part).__module__.rpartition(".")
    return module in _BESIDE_DROP_INS if package == "safeswarm.controllers" else package.startswith("safeswarm.")


def leaf_classes(module: ModuleType) -> list[type]:
    """The classes that a module defines, other than those on which it builds further ones."""
    own = [c for c in vars(module).values() if isinstance(c, type) and c.__module__ == module.__name__]
    return [c for c in dict.fromkeys(own) if not any(c in other.__bases__ for other in own)]


def reference(kind: str, cls: type) -> str:
    """The `type` under which another process finds this class again."""
    module = sys.modules[cls.__module__]
    for name, target in BUILT_IN[kind].items():
        if target.endswith(f":{cls.__name__}") and _ours(target) is cls:
            return name
    by_file = cls.__module__.startswith(("_safeswarm_plugin_", "__main__")) and hasattr(module, "__file__")
    return f"{module.__file__ if by_file else cls.__module__}:{cls.__name__}"


def parameters(cls: type) -> dict[str, Any]:
    """The constructor's arguments with their defaults; OmegaConf's `???` stands for none."""
    factories = {f.name: f.default_factory for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    values = {}
    for name, parameter in inspect.signature(cls).parameters.items():
        if callable(factory := factories.get(name)):
            values[name] = factory()
        elif parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            values[name] = "???" if parameter.default is parameter.empty else parameter.default
    return values


def blame(error: BaseException) -> str:
    """An exception in one line, with the place in the user's code where it arose."""
    if isinstance(error, InputError):
        return str(error)
    frame = None if isinstance(error, SyntaxError) else origin(error)
    return f"{type(error).__name__}: {error}" + (f" ({frame.filename}, line {frame.lineno})" if frame else "")


def origin(error: BaseException) -> traceback.FrameSummary | None:
    """Where an exception arose: the last place outside the libraries, if there is one."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith("<")]
    theirs = [f for f in frames if "site-packages" not in f.filename and not f.filename.startswith(sys.base_prefix)]
    return (theirs or frames)[-1] if frames else None


def _named_class(kind: str, where: str, attribute: str) -> type:
    chosen, base = getattr(load(where), attribute, None), _ours(KINDS[kind])
    if kind == "controller" and inspect.isfunction(chosen):
        from ..controllers.adapters import from_function

        return from_function(chosen)
    if not (isinstance(chosen, type) and issubclass(chosen, base)):
        raise InputError(f"{where} has no subclass of {base.__name__} named {attribute}")
    return chosen


def _only_class(kind: str, where: str) -> type:
    base = _ours(KINDS[kind])
    classes = [cls for cls in leaf_classes(load(where)) if issubclass(cls, base)]
    classes = [cls for cls in classes if kind_of(cls) == kind] or classes  # a controller, before any filter beside it
    if len(classes) != 1:
        names = ", ".join(cls.__name__ for cls in classes) or "none"
        raise InputError(
            f"{where} must define one subclass of {base.__name__}, or name it as {where}:Class; found {names}"
        )
    return classes[0]


def _ours(target: str) -> type:
    module, name = target.split(":")
    return getattr(import_module(f"safeswarm.{module}"), name)


def load(where: str) -> ModuleType:
    """The module of a file's path or of an import path."""
    path = Path(where).expanduser().resolve()
    if where.endswith(".py") and not path.is_file():
        raise InputError(f"no such plugin file: {where}")
    try:
        if not where.endswith(".py"):
            if not {"", str(Path.cwd())} & set(sys.path):
                sys.path.append(str(Path.cwd()))  # as `python -m` would, but last
            return import_module(where)
        if path.parent == ROOT / "controllers":
            return import_module(f"safeswarm.controllers.{path.stem}")
        return _load_file(path)
    except FAILURES as error:
        raise InputError(f"the plugin {where} cannot be loaded: {blame(error)}") from error


@functools.cache
def source(path: Path) -> bytes:
    """A file as it was when this command first read it, so that an edit during a sweep does not split the sweep."""
    return path.read_bytes()


def _load_file(path: Path) -> ModuleType:
    name = "_safeswarm_plugin_" + hashlib.sha256(bytes(path) + source(path)).hexdigest()[:12]
    if name not in sys.modules:
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))  # last, so that the files beside it can be imported but shadow nothing
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            # From the source, as cached bytecode can miss an edit made within the same second.
            exec(compile(source(path), path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
