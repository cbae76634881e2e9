"""Write pages of results/ again from the tables beside them. It flies nothing."""

import argparse
import sys
from pathlib import Path

from ...console import program
from . import boards, speed, topics

_PAGES = {page.__name__: page for page in (topics.guard, topics.lidar, topics.crazyflie, topics.stress, topics.arena)}
_PAGES |= {"speed": speed.speed, "leaderboard": boards.write}


@program
def main() -> None:
    """Run it from the command line."""
    parser = argparse.ArgumentParser("python -m safeswarm.benchmark.studies.pages", description=__doc__)
    parser.add_argument("name", nargs="?", choices=_PAGES, help="by default all")
    parser.add_argument("--results", type=Path, default=Path("results"))
    given = parser.parse_args()
    for name in [given.name] if given.name else _PAGES:
        _PAGES[name](given.results / name)


if __name__ == "__main__":
    sys.exit(main())
