"""Tune a suite's entrants with its budget, and write their settings into conf/controller/."""

import argparse
import dataclasses
import functools
import logging
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from ...core.checked import unknown
from ...core.errors import InputError
from .. import plugins
from ..commands.tune import tune
from ..config import Composer
from ..console import program
from ..suites.suite import Budget, Suite
from .board_arguments import board_parser
from .processes import mapping_in

log = logging.getLogger("safeswarm")

_CONFIGS = plugins.ROOT / "conf" / "controller"
_COMPENSATION = ("delay_predictor", "wind_offset")


def retune(name: str, runs: Path, track: str = "open", jobs: int = 1, only: Sequence[str] = (), **budget: int) -> None:
    """Go on from the trials in `runs`, in `jobs` processes. `only` picks entrants; `budget` replaces the suite's."""
    suite = Suite.named(name, track)
    if suite.tuned_on != track:
        log.info("Nothing is tuned for %s: it flies the settings of the %s track", suite, suite.tuned_on)
        return
    suite = dataclasses.replace(suite, budget=suite.budget._replace(**budget))
    for key in set(only) - suite.entrants.keys():
        raise unknown("entrant", key, suite.entrants)
    (_CONFIGS / suite.board).mkdir(exist_ok=True)
    keys = only or list(suite.entrants)
    with mapping_in(jobs) as each:
        for key, path in zip(keys, each(functools.partial(_tune, suite, runs / suite.board), keys), strict=True):
            if path is None:
                raise InputError(f"every trial of {key} failed: see {runs / suite.board}")
            log.info("Wrote %s", shutil.copy(path, _CONFIGS / suite.board))


def _tune(suite: Suite, out: Path, key: str) -> Path | None:
    """A search starts from the default and the released setting, or behind the guard from the open track's."""
    own = Composer().compose([f"controller={key}"])["controller"].get("filters") or {}
    lacking = [] if suite.guarded else [name for name in _COMPENSATION if name not in own]
    overrides = ["threads=1", "device=cpu", *[f"+filter=[{','.join(lacking)}]"] * bool(lacking)]
    incumbents = _CONFIGS / (suite.name if suite.guarded else "leaderboard")
    budget = suite.budget._asdict()
    return tune([key], [], out=out, overrides=overrides, incumbents=incumbents, suite=suite, **budget)[key]


@program
def main() -> None:
    """Run it from the command line."""
    parser = board_parser("entrants", __doc__, only="entrants to tune")
    for key in Budget._fields:
        parser.add_argument(f"--{key}", type=int, default=argparse.SUPPRESS, help="in place of the suite's")
    retune(**vars(parser.parse_args()))


if __name__ == "__main__":
    sys.exit(main())
