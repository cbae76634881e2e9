"""Why episodes failed. Each failed episode has one cause: what went wrong first."""

import numpy as np
import pandas as pd

_HITS = ["obstacle", "mover", "wall", "agent"]
#: Each cause's column in the summary, with its title.
CAUSES = {f"failed_{hit}": f"Hit {hit}" for hit in _HITS} | {
    "failed_not_recorded": "Hit, not recorded",
    "failed_nan": "NaN controls",
    "failed_held": "Held by the guard",
    "failed_late": "Late",
}


def count_causes(episodes: pd.DataFrame) -> dict[str, int]:
    """The failed episodes by cause. A NaN control ends its episode, so any collision came before it."""
    failed = episodes[~episodes["success"]]
    hits = [failed["collided"] & (failed["first_hit"] == name) for name in _HITS]
    held = failed.reindex(columns=["guard_held"])["guard_held"] > 0
    tests = [*hits, failed["collided"], failed["controller_failed"], held]
    first = np.select([test.to_numpy(bool) for test in tests], list(range(len(tests))), len(tests))
    return dict(zip(CAUSES, np.bincount(first, minlength=len(CAUSES)).tolist(), strict=True))
