"""The command line that tuning and flying a suite's entrants share."""

import argparse
from pathlib import Path


def board_parser(module: str, description: str | None, **entrant_lists: str) -> argparse.ArgumentParser:
    """For a module of this package. `entrant_lists` gives the help of each flag that names entrants."""
    parser = argparse.ArgumentParser(f"python -m {__package__}.{module}", description=description)
    parser.add_argument("name", metavar="SUITE")
    parser.add_argument("runs", type=Path)
    parser.add_argument("--track", default="open")
    parser.add_argument("--jobs", type=int, default=1, choices=range(1, 257), metavar="N", help="processes")
    for flag, text in entrant_lists.items():
        parser.add_argument(f"--{flag}", type=lambda names: names.split(","), default=[], metavar="A,B", help=text)
    return parser
