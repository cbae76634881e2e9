"""`safeswarm stress`: finds where one controller fails, and writes the smallest such scenes."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from ...core.checked import check
from .. import arguments
from ..report.formats import printable
from ..stress import files
from ..stress.config import CONTROLLER_KEYS, Setup
from ..stress.page import write_findings
from ..stress.result import Result
from ..stress.run import BUDGET, stress

_OWN = ("budget", "out")
_FREE = (*CONTROLLER_KEYS, "env", "model", "seed", "threads")


def main(argv: list[str]) -> int:
    """Returns 1 if an episode failed."""
    controller, own, overrides = arguments.one_controller("stress", arguments.stress(argv), _OWN, _FREE)
    budget = check("budget", own.get("budget", BUDGET), Annotated[int, Field(gt=0, le=10**5)])
    out = Path(own.get("out", "runs/stress")).expanduser()
    setup = Setup(controller, overrides)
    with setup.workers(out) as workers:
        result = stress(setup.space, workers, setup.seed, budget)
        write_findings(result, workers, out, setup.controller)
    print(*map(printable, _account(result, out)), sep="\n")
    return int(bool(result.search.failures))


def _account(result: Result, out: Path) -> list[str]:
    lines = list(result.summary)
    for number, group in enumerate(result.groups, 1):
        lines += ["", f"{number}. {group[0].sentence}"]
        lines += [f"   {message}"] if (message := group[0].found.outcome.message) else []
        lines += [f"   {files.path_of(finding, out)}: fails {files.rate(finding)}" for finding in group]
    return [*lines, "", f"Wrote {out / 'index.html'}"]
