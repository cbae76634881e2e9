"""The arguments of each command. Nothing here imports torch, so help and a wrong flag are answered at once."""

import argparse
from argparse import ArgumentParser, Namespace
from collections.abc import Container, Sequence
from pathlib import Path

from ..core.errors import InputError
from . import plugins

_RUN = """examples:
  safeswarm run controller=bas env=paper_cluttered episodes=100 seed=0 out=runs/first
  safeswarm run -m controller=oc_po,bas env=paper_simple controller.samples=128,512 out=runs/sweep
  safeswarm run controller=bas episodes=1000 shards=4 hydra/launcher=joblib out=runs/large
  safeswarm run controller=bas --cfg job          # every key, with its value
  safeswarm run runs/first/JOB/config.yaml out=runs/again

top-level keys:
"""
_BENCH = """keys:
  suite=standard    or hard; or wide, the headline: other vehicles, unknown maps and a measured Crazyflie
  track=open        or guarded, on which all fly behind the same joint plan and guard
  episodes=N        the first N of each scene; by default the suite's number
  env=A,B           only these of the suite's scenes
  out=runs/bench    where episodes are kept, and the report is written
  controller.KEY=VALUE, +filter=, +cost=, device, backend, threads, batch_size, record: as for `safeswarm run`

example: safeswarm bench mine.py suite=wide track=guarded out=runs/mine"""
_STRESS = """keys:
  budget=300        episodes of the search; shrinking takes more
  env=NAME          search around this scene, in place of all of `wide`; an env.KEY=VALUE is not varied
  seed=0            another gives other scenes
  out=runs/stress   gets failures/*.yaml and index.html
  threads=N         worker processes; by default one for each core, up to 8
  controller.KEY=VALUE, +filter=, +cost=, model=, device, backend: as for `safeswarm run`

It exits with 1 if an episode failed. The same command goes on after a stop.

example: safeswarm stress mine.py +filter=guard env=file env.path=room.yaml out=runs/mine"""
_SHOW = """examples:
  safeswarm show env=forest seed=0 episode=3
  safeswarm show env=file env.path=examples/room.yaml env.model.radius=0.25
  safeswarm show examples/room.yaml out=room.pdf

keys:
  env, env.*, seed   as for `safeswarm run`
  episode            which episode's scene; 0 by default
  out                a .png, .pdf or .svg; by default NAME.png in the working directory"""
_REPLAY = """examples:
  safeswarm replay runs/first                     # the worst episode, every controller side by side
  safeswarm replay runs/first --episode 3 --controller bas --out bas.gif"""
_EXPORT = """It writes traj0.csv, traj1.csv, ..., crazyflies.yaml, fly.py and export.png. If it finds no curves that are
clear and within the Crazyflie's limits, it says why, writes nothing and exits with 1.

example: safeswarm export runs/window --episode 0 --out lab"""
_FIT = """columns:
  t                      seconds, at 20 Hz or more
  pz, vx, vy             the height in m, and the velocity in m/s, in the room's frame
  pid_controller_roll, pid_controller_pitch   the commands in degrees, with pitch positive nose up
  yaw                    radians; optional, and then 0
  motor_motor_m1 to _m4  from 0 to 65535; optional, for `thrust`

example: safeswarm fit logs/ --out runs/fit"""
_CHECK = """Controllers, filters and cost terms fly one scene for each built-in model.

example, for a controller that flies only point masses: safeswarm check mine.py env=swap steps=20"""
_TUNE = """It maximises success, less half the collisions. docs/tuning.md has the objective's smaller terms.

example, whose last three keys are the defaults:
  safeswarm tune controller=bas,cbf_po env=forest,trap trials=16 episodes=4 out=runs/tuned

`suite=wide`, and perhaps `track=guarded`, in place of `env` gives it the scenes and the budget that the rivals had."""
_JOBS = "a job's folder, or any folder above jobs"


def run(argv: list[str]) -> Namespace:
    """`base` is the stored config to start from, if any."""
    keys = (plugins.ROOT / "conf" / "job.yaml").read_text(encoding="utf-8").split("\n\n")[1]
    epilog = _RUN + "\n".join(f"  {line}" for line in keys.splitlines())
    parser = _parser("run", "Run controllers on scenes. `safeswarm list` names them.", epilog)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides; a stored config may lead")
    parser.add_argument("-m", "--multirun", action="store_true", help="run every combination of the listed values")
    parser.add_argument("-c", "--cfg", nargs="?", const="job", choices=["job"], help="print the config and stop")
    parser.add_argument("--resolve", action="store_true", help=argparse.SUPPRESS)  # it always is
    parser.add_argument("-cd", "--config-dir", "-cp", "--config-path", type=Path, help="a folder of your own configs")
    parser.add_argument("-cn", "--config-name", help="a stored config in that folder to start from")
    args = parser.parse_intermixed_args(argv)
    if args.config_dir and not args.config_dir.is_dir():
        raise InputError(f"--config-dir: {args.config_dir} is not a folder")
    args.base = None
    if args.config_name:
        args.base, args.config_dir = Path(args.config_dir or ".", args.config_name).with_suffix(".yaml"), None
    elif args.overrides and args.overrides[0].endswith((".yaml", ".yml")) and Path(args.overrides[0]).is_file():
        args.base = Path(args.overrides.pop(0))
    return args


def bench(argv: list[str]) -> Namespace:
    parser = _parser("bench", "Rank one controller against the published leaderboard. No rival is flown again.", _BENCH)
    return _with_controller(parser, argv)


def stress(argv: list[str]) -> Namespace:
    parser = _parser("stress", "Search for scenes in which a controller fails, and shrink them.", _STRESS)
    return _with_controller(parser, argv)


def show(argv: list[str]) -> Namespace:
    parser = _parser("show", "Draw a scene, and print what is in it.", _SHOW)
    parser.add_argument("words", nargs="+", metavar="FILE | KEY=VALUE", help="a scene file, and Hydra overrides")
    parser.add_argument("-cd", "--config-dir", type=Path, help="a folder of your own configs")
    return parser.parse_intermixed_args(argv)


def report(argv: list[str]) -> Namespace:
    parser = _parser("report", "Merge stored results and write a report.")
    parser.add_argument("dirs", nargs="+", type=Path, metavar="DIR", help=_JOBS)
    parser.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: report/ in the first DIR)")
    return parser.parse_args(argv)


def replay(argv: list[str]) -> Namespace:
    description = "Fly a stored episode again, recorded or not. Of those that match, the worst is taken."
    parser = _parser("replay", description, _REPLAY)
    _add_episode(parser, "show only this one, as a table names it; may be repeated")
    parser.add_argument("--out", type=Path, default=Path("replay.gif"), metavar="FILE", help="default: replay.gif")
    parser.add_argument("--frames", type=int, default=80, metavar="N", help="at most this many; default: 80")
    args = parser.parse_args(argv)
    if args.out.suffix.lower() != ".gif":
        raise InputError(f"--out: {args.out} must end in .gif")
    if args.frames < 2:
        raise InputError(f"--frames must be at least 2, got {args.frames}")
    return args


def export(argv: list[str]) -> Namespace:
    description = "Write a successful episode as curves for Crazyswarm2. Of those that match, the worst is taken."
    parser = _parser("export", description, _EXPORT)
    _add_episode(parser, "whose episode, as a table names it")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a folder that holds no export yet")
    parser.add_argument("--height", type=float, metavar="M", help="at which a scene in the plane flies; default: 1")
    args = parser.parse_args(argv)
    if args.height is not None and not 0.1 <= args.height <= 100:
        raise InputError(f"--height must be from 0.1 to 100 m, got {args.height:g}")
    return args


def fit(argv: list[str]) -> Namespace:
    parser = _parser("fit", "Fit the plant crazyflie_measured to flight logs, and test it on flights left out.", _FIT)
    parser.add_argument("logs", nargs="+", type=Path, metavar="LOG", help="a .csv or .csv.gz file, or a folder of them")
    parser.add_argument("--out", type=Path, default=Path("runs/fit"), metavar="DIR", help="default: runs/fit")
    return parser.parse_args(argv)


def listing(argv: list[str]) -> Namespace:
    parser = _parser("list", "Name the built-in parts and the plugins.")
    kinds = [*plugins.KINDS, "experiment"]
    parser.add_argument("kind", nargs="?", type=lambda text: text.removesuffix("s"), choices=kinds)
    return parser.parse_args(argv)


def check(argv: list[str]) -> Namespace:
    description = "Test a controller, filter, cost term, model or scene; of a file, all that it defines."
    parser = _parser("check", description, _CHECK)
    parser.add_argument("plugin", help="a name, a file or an import path; or one kind of it, as in +cost=lane.py")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="`steps`, and the keys of `safeswarm run`")
    return parser.parse_args(argv)


def tune(argv: list[str]) -> Namespace:
    description = "Search each controller's `search` space for one setting that suits all the listed scenes."
    parser = _parser("tune", description, _TUNE)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="`trials`, `incumbents`, and those of `run`")
    parser.add_argument("-m", "--multirun", action="store_true", help=argparse.SUPPRESS)  # lists need no flag here
    return parser.parse_intermixed_args(argv)


def reproduce(argv: list[str]) -> Namespace:
    description = "Repeat the paper's experiments and judge its claims. It resumes when it is stopped."
    parser = _parser("reproduce", description, "Each option may also be written as in `run`: side_episodes=50")
    parser.add_argument("--episodes", type=int, default=1000, help="in each cell of the two experiments (1000)")
    parser.add_argument("--side-episodes", type=int, help="in each cell of the ablation and the sweep (a tenth)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/paper"), help="for the findings (results/paper)")
    parser.add_argument("--runs", type=Path, default=Path("runs/reproduce"), help="for the episodes (runs/reproduce)")
    return parser.parse_args([_as_flag(word) for word in argv])


def take(words: Sequence[str], keys: Container[str]) -> tuple[dict[str, str], list[str]]:
    """The values that words of the form KEY=VALUE give to a command's own `keys`, and the other words."""
    own, others = {}, []
    for word in words:
        key, equals, value = word.partition("=")
        if equals and key in keys:
            own[key] = value.strip("'\"")
        else:
            others.append(word)
    return own, others


def one_controller(
    command: str, args: Namespace, own_keys: Sequence[str], free_keys: Sequence[str], reason: str = ""
) -> tuple[str, dict[str, str], list[str]]:
    """The controller, the values of the command's own keys, and the overrides, which lie under `free_keys`."""
    first = args.controller
    words = [first if "=" in first and not Path(first).is_file() else f"controller={first}", *args.overrides]
    own, overrides = take(words, ("controller", *own_keys))
    if sum(word.startswith("controller=") for word in words) != 1 or "," in own["controller"]:
        raise InputError(f"controller: {command} takes one controller, as in: safeswarm {command} mine.py")
    for key in (key for key, value in own.items() if not value):
        raise InputError(f"{key}: needs a value")
    for key, equals, _ in (text.partition("=") for text in overrides):
        if not equals:
            raise InputError(f"{key}: {command} takes one controller, and then KEY=VALUE")
        if key.lstrip("+~").split(".")[0] not in free_keys:
            raise InputError(f"{key}: {command} does not take it{reason}. Known: {', '.join([*own_keys, *free_keys])}")
    return own.pop("controller"), own, overrides


def _add_episode(parser: ArgumentParser, controller_help: str) -> None:
    """The arguments that pick a stored episode."""
    parser.add_argument("dirs", nargs="+", type=Path, metavar="DIR", help=_JOBS)
    parser.add_argument("--episode", type=int, metavar="N", help="the episode's number")
    parser.add_argument("--seed", type=int, metavar="N", help="its seed")
    parser.add_argument("--env", metavar="NAME", help="its scene: a name, or a label of the report")
    parser.add_argument("--controller", action="append", metavar="NAME", help=controller_help)


def _with_controller(parser: ArgumentParser, argv: list[str]) -> Namespace:
    parser.add_argument("controller", metavar="CONTROLLER", help="a Python file, a name, or a config that tune wrote")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    return parser.parse_intermixed_args(argv)


def _parser(command: str, description: str, epilog: str | None = None) -> ArgumentParser:
    raw = argparse.RawDescriptionHelpFormatter
    return ArgumentParser(f"safeswarm {command}", description=description, epilog=epilog, formatter_class=raw)


def _as_flag(word: str) -> str:
    key, equals, value = word.partition("=")
    return f"--{key.replace('_', '-')}={value}" if equals and key.isidentifier() else word
