"""The `safeswarm` command. Each subcommand's module is imported only when it is used."""

import sys
from importlib import import_module, metadata

from ..core.errors import InputError
from . import arguments, console

#: Each command's arguments, the module whose `main` runs it, and its line in the help.
COMMANDS = {
    "run": (arguments.run, "commands.launch", "run controllers on scenes; -m sweeps, as in Hydra"),
    "bench": (arguments.bench, "commands.bench", "rank one controller against the published leaderboard"),
    "stress": (arguments.stress, "commands.stress", "find the smallest scenes in which a controller fails"),
    "show": (arguments.show, "commands.show", "draw a scene or a map file"),
    "report": (arguments.report, "report", "merge stored results into tables, figures and a web page"),
    "replay": (arguments.replay, "commands.replay", "fly a stored episode again, and write it as a GIF"),
    "export": (arguments.export, "commands.export", "write a stored episode as curves that Crazyswarm2 flies"),
    "fit": (arguments.fit, "commands.fit", "fit the measured Crazyflie to flight logs of your own"),
    "list": (arguments.listing, "commands.listing", "name the controllers, scenes and other parts, with plugins"),
    "check": (arguments.check, "commands.check", "test a controller, filter, cost term, model or scene of your own"),
    "tune": (arguments.tune, "commands.tune", "search controllers' parameters, with the same budget for each"),
    "reproduce": (arguments.reproduce, "studies.reproduce", "repeat the paper's experiments, and judge its claims"),
}


def usage() -> str:
    """The text of `safeswarm --help`."""
    commands = "\n".join(f"  {name:<10} {summary}" for name, (*_, summary) in COMMANDS.items())
    return (
        "usage: safeswarm COMMAND [ARGUMENT ...]\n\n"
        f"A benchmark of safe controllers for teams of UAVs.\n\n{commands}\n\n"
        "example: safeswarm run -m controller=oc_po,bas env=paper_cluttered episodes=100 out=runs/first\n"
        "`safeswarm COMMAND --help` explains one command."
    )


@console.program
def main(argv: list[str] | None = None) -> int:
    """Exit code 0 is success, 1 a failed job or check, 2 bad input, 130 Ctrl-C and 143 SIGTERM."""
    command, *words = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(metadata.version("safeswarm") if command == "--version" else usage())
        return 0
    if command not in COMMANDS:
        raise InputError(f"unknown command {command!r}. Known: {', '.join(COMMANDS)}")
    parse, module, _ = COMMANDS[command]
    parse(words)  # for help, or a wrong flag, this exits before the slow import
    return import_module(f".{module}", __package__).main(words)
