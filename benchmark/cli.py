"""The `safeswarm` command. Each subcommand's module is imported only when it is used."""

import logging
import sys
from importlib import import_module, metadata

from ..core import signals
from ..core.errors import InputError
from .console import any_console

COMMANDS = {
    "run": ("commands.launch", "run controllers on scenes; -m sweeps, as in Hydra"),
    "bench": ("commands.bench", "rank one controller against the published leaderboard"),
    "show": ("commands.show", "draw a scene or a map file"),
    "report": ("report", "merge stored results into tables, figures and a web page"),
    "replay": ("commands.replay", "fly a stored episode again, and write it as a GIF"),
    "list": ("commands.listing", "name the controllers, scenes and other parts, with plugins"),
    "check": ("commands.check", "test a controller, filter, cost term, model or scene of your own"),
    "tune": ("commands.tune", "search controllers' parameters, with the same budget for each"),
    "reproduce": ("studies.reproduce", "repeat the paper's experiments, and judge its claims"),
}


def usage() -> str:
    """The text of `safeswarm --help`."""
    commands = "\n".join(f"  {name:<10} {summary}" for name, (_, summary) in COMMANDS.items())
    return (
        "usage: safeswarm COMMAND [ARGUMENT ...]\n\n"
        f"A benchmark of safe controllers for teams of UAVs.\n\n{commands}\n\n"
        "example: safeswarm run -m controller=oc_po,bas env=paper_cluttered episodes=100 out=runs/first\n"
        "`safeswarm COMMAND --help` explains one command."
    )


class _OnceEach(logging.Filter):
    """A job is built to check it and again to run it, and a sweep has many. One warning of a kind is enough."""

    def __init__(self) -> None:
        super().__init__()
        self.given: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        repeated = record.levelno == logging.WARNING and record.getMessage() in self.given
        self.given.add(record.getMessage())
        return not repeated


@any_console()
def main(argv: list[str] | None = None) -> int:
    """Exit code 0 is success, 1 a failed job or check, 2 bad input, 130 Ctrl-C and 143 SIGTERM."""
    command, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(metadata.version("safeswarm") if command == "--version" else usage())
        return 0
    log = logging.getLogger("safeswarm")
    log.handlers, log.propagate = [logging.StreamHandler()], False
    log.handlers[0].addFilter(_OnceEach())
    log.setLevel(logging.INFO)
    try:
        if command not in COMMANDS:
            raise InputError(f"unknown command {command!r}. Known: {', '.join(COMMANDS)}")
        return signals.as_command(lambda: import_module(f".{COMMANDS[command][0]}", __package__).main(arguments))
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
