"""The columns of the episode table."""

from typing import Any

import numpy as np
import pandas as pd

#: What names a cell, and an episode within it.
CELL = ["env_label", "controller_label"]
EPISODE = ["seed", "episode"]

FLAGS = ["collided", "reached", "success", "controller_failed"]
COUNTS = [*EPISODE, "steps", "qp_failures"]  # no row may leave them empty
MEASURES = ["agent_safe_rate", "agent_success_rate", "min_clearance", "time_to_goal", "path_length", "control_effort"]
MEASURES += ["pair_distance", "controller_ms"]
HIT = ["first_hit", "first_hit_time"]  # they hold text and gaps, and older results lack them
BARN_SCORE = "barn_score"  # only a BARN world with its reference path has it


def with_hits(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with both `HIT` columns, of the same types wherever they come from: text and seconds, or else NaN."""
    found = rows.reindex(columns=HIT)
    names = [name if isinstance(name, str) and name else np.nan for name in found["first_hit"]]
    seconds = found["first_hit_time"].astype(float)
    return rows.assign(first_hit=pd.Series(names, rows.index, object), first_hit_time=seconds)


def no_rows() -> pd.DataFrame:
    """An episode table with its columns alone."""
    kinds = dict.fromkeys(COUNTS, int) | dict.fromkeys(FLAGS, bool) | dict.fromkeys(MEASURES, float)
    return with_hits(pd.DataFrame({name: np.empty(0, kind) for name, kind in kinds.items()}))


def not_a_formula(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@'\t\r")) else value
