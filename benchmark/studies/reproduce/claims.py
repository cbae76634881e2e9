"""The paper's claims as tests on episode tables. A verdict rests on 95% intervals, never on a bare mean."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import pandas as pd

from ... import stats

HOLDS, FAILS, OPEN = "holds", "fails", "undecided"
NEARLY_ALL = 0.99  # what "every run" can mean for a finite sample
SOME = 0.05  # the least share of episodes that counts as "gets trapped"


class Finding(NamedTuple):
    """One claim, for one controller on one scene."""

    claim: str
    scene: str
    controller: str
    evidence: str
    verdict: str


def rate(flags: pd.Series) -> str:
    """A rate in per cent, with its exact interval."""
    low, high = stats.binomial_interval(int(flags.sum()), len(flags))
    return f"{100 * flags.mean():.1f} [{100 * low:.1f}, {100 * high:.1f}]"


def above(flags: pd.Series, level: float) -> str:
    """Whether a rate is above `level`."""
    low, high = stats.binomial_interval(int(flags.sum()), len(flags))
    return HOLDS if low > level else FAILS if high < level else OPEN


def both(*verdicts: str) -> str:
    """The verdict on a conjunction."""
    return FAILS if FAILS in verdicts else OPEN if OPEN in verdicts else HOLDS


def judge(rows: Mapping[tuple[str, str], pd.DataFrame]) -> Iterator[Finding]:
    """`rows` holds each (scene, controller)'s episodes, all on the same seeds."""
    scenes = list(dict.fromkeys(scene for scene, _ in rows))

    def cells(*names: str) -> list[tuple[str, str, pd.DataFrame]]:
        return [(scene, name, rows[scene, name]) for name in names for scene in scenes]

    for scene, name, r in cells("oc_po_light", "oc_po"):
        claim = "1. Penalty-only control mostly collides"
        yield Finding(claim, scene, name, f"collided {rate(r.collided)}", above(r.collided, 0.5))
    for scene, name, r in cells("bas_literal", "bas", "bas_mppi"):
        claim = "2. Barrier states keep every run safe, and arrive"
        verdict = FAILS if r.collided.any() else above(r.success, NEARLY_ALL)
        yield Finding(claim, scene, name, f"collided {rate(r.collided)}; success {rate(r.success)}", verdict)
    for scene, name, r in cells("cbf_npo", "cbf_po"):
        if scene == scenes[-1]:  # the claim is about the second experiment
            claim = "3. CBF filters are safe, but get trapped in clutter"
            verdict = both(above(~r.collided, NEARLY_ALL), above(~r.reached, SOME))
            evidence = f"collided {rate(r.collided)}; did not arrive {rate(~r.reached)}"
            yield Finding(claim, scene, name, evidence, verdict)
    for scene, name, r in cells("oc_po_light", "oc_po"):
        claim = "4. UAVs 1 and 2 keep closer under barrier states than under the penalty"
        gap = stats.paired_bootstrap(rows[scene, "bas"].pair_distance, r.pair_distance)
        evidence = f"mean distance differs by {gap.mean:+.2f} m [{gap.low:+.2f}, {gap.high:+.2f}]"
        verdict = HOLDS if gap.high < 0 else FAILS if gap.low > 0 else OPEN
        yield Finding(claim, scene, f"bas against {name}", evidence, verdict)
