"""Controllers in order of their success over several scenes, and one of them tested against the rest."""

from typing import Any

import numpy as np
import pandas as pd

from .. import stats
from ..storage.columns import EPISODE
from ..storage.study import Study
from .summary import ALPHA
from .tables import REFUSED, Entry, Table, estimate, marked_names, percent

_NONE = Entry("-")
_RATES = ("success", "collided")
_RANKING = (
    "Rates pool the scenes, with exact 95% intervals. Only a controller that flew all of them has a rank. Entry's lead "
    "is its success less the rival's, in points, on the episodes that both flew; p is McNemar's, with Holm's "
    "correction over the rivals."
)
#: What parts equal rates where all fly behind the guard, in order, with the title and the digits of each.
COSTS = {
    "time_to_goal": ("Time", 2),
    "control_effort": ("Effort", 2),
    "guard_interventions": ("Interventions", 0),
    "controller_ms": ("Compute", 1),
}
RATIOS_NOTE = (
    "Time, effort and compute are geometric means over a controller's successes, each divided by the median of the "
    "controllers that succeeded in that episode."
)
COSTS_NOTE = (
    f"{RATIOS_NOTE} Interventions are the agent-steps that the guard changed in such an episode. Equal rates are "
    "parted by these in turn, as they are shown."
)
_BY_SCENE = f"+ marks a rival that beats the entry on that scene, and - one that loses to it (Holm, p < {ALPHA})."


def ranking(study: Study, by_costs: bool = False) -> pd.DataFrame:
    """A row for each controller, best first: `rank`, `scenes`, `episodes`, and each pooled rate with its interval.

    Equal success is parted by fewer collisions, and then `by_costs` by the columns of `costs`. Equals share a rank.
    One that lacks a scene which another flew has no rank, and comes last.
    """
    rows = {}
    for label in study.cells["controller_label"].unique():
        own = study.episodes[study.episodes["controller_label"] == label]
        row: dict[str, Any] = {"scenes": own["env_label"].nunique(), "episodes": len(own)}
        for name in _RATES:
            low, high = stats.binomial_interval(int(own[name].sum()), len(own)) if len(own) else (np.nan, np.nan)
            row |= {name: own[name].astype(float).mean(), f"{name}_low": low, f"{name}_high": high}
        rows[label] = row
    table = pd.DataFrame.from_dict(rows, "index")
    table["whole"] = (table["scenes"] == study.episodes["env_label"].nunique()) & (table["episodes"] > 0)
    if by_costs:
        table = table.join(costs(study.episodes))
    keys = ["whole", *_RATES, *table.filter(COSTS)]
    table = table.sort_values(keys, ascending=[key not in ("whole", "success") for key in keys], kind="stable")
    places = table.groupby(keys, sort=False, dropna=False).ngroup().rank(method="min")
    return table.assign(rank=places.where(table["whole"]))


def costs(episodes: pd.DataFrame) -> pd.DataFrame:
    """By controller, those of `COSTS` that all have, as `COSTS_NOTE` describes them."""
    won, columns = episodes[episodes["success"].astype(bool)], {}
    for name, (_, digits) in COSTS.items():
        if name not in won or won[name].isna().any():
            continue
        if name == "guard_interventions":
            means = won[name].groupby(won["controller_label"]).mean()
        else:
            logs = np.log(won[name].where(won[name] > 0))
            excess = logs - logs.groupby([won[key] for key in ("env_label", *EPISODE)]).transform("median")
            means = np.exp(excess.groupby(won["controller_label"]).mean())
        columns[name] = means.round(digits)
    return pd.DataFrame(columns)


def cost_entries(row: Any) -> dict[str, Entry]:
    """By title, the `costs` that a row of `ranking` has."""
    known = ((title, row[name], digits) for name, (title, digits) in COSTS.items() if name in row)
    return {title: _NONE if np.isnan(x) else Entry(f"{x:.{digits}f}", order=x) for title, x, digits in known}


def leads(episodes: pd.DataFrame, entry: str) -> pd.DataFrame:
    """By rival, the entry's success less the rival's on shared episodes: `stats.Difference`, and `p_holm`."""
    success = episodes.assign(success=episodes["success"].astype(float))
    wide = success.pivot(index=["env_label", *EPISODE], columns="controller_label", values="success")
    tests = {}
    for rival in wide.columns.drop(entry) if entry in wide else ():
        if len(both := wide[[entry, rival]].dropna()):
            tests[rival] = stats.paired_rates(both[entry], both[rival])
    table = pd.DataFrame(list(tests.values()), list(tests), list(stats.Difference._fields))
    return table.assign(p_holm=stats.holm(table["p_value"]))


def ranking_table(study: Study, ranks: pd.DataFrame, tests: pd.DataFrame, entry: str) -> Table:
    """The leaderboard, from `ranking` and `leads`."""
    rows, names = [], marked_names(study)
    for label, row in ranks.iterrows():
        rank = Entry(f"{row['rank']:.0f}", order=row["rank"]) if row["whole"] else _NONE
        pooled = _pooled(row) if row["episodes"] else [Entry(REFUSED), _NONE, _NONE]
        lead = _lead(tests.loc[label]) if label in tests.index else [_NONE] * 3
        rows.append([Entry(names[label]), rank, *pooled, *lead, *cost_entries(row).values()])
    titles = list(cost_entries(ranks.iloc[0]))
    header = ["Controller", "Rank", "Success (%)", "Collided (%)", "Episodes, scenes", "Entry's lead", "p", "Better"]
    return Table("Leaderboard", header + titles, {"": rows}, f"{_RANKING} {COSTS_NOTE}" if titles else _RANKING)


def _pooled(row: Any) -> list[Entry]:
    rates = [estimate(row, name) for name in _RATES]
    return [*rates, Entry(f"{row['episodes']} on {row['scenes']}", order=row["episodes"])]


def _lead(test: Any) -> list[Entry]:
    mean, low, high, p = test[["mean", "low", "high", "p_holm"]]
    return [
        Entry(f"{100 * mean:+z.1f}", f"[{100 * low:+z.1f}, {100 * high:+z.1f}]", mean),
        Entry("<0.001" if p < 0.001 else f"{p:.3f}", order=p),
        Entry("unclear" if p >= ALPHA else "entry" if mean > 0 else "rival"),
    ]


def scene_table(study: Study, ranks: pd.DataFrame, entry: str) -> Table:
    """Success on each scene, in the order of `ranking`, with each rival tested against the entry."""
    rates = study.episodes.groupby(["controller_label", "env_label"])["success"].mean()
    signs: dict[tuple[str, Any], str] = {}
    for scene, episodes in study.episodes.groupby("env_label"):
        tests = leads(episodes, entry)
        signs |= {(r, scene): "-" if m > 0 else "+" for r, m in tests["mean"][tests["p_holm"] < ALPHA].items()}
    scenes, names, rows = list(study.cells["env_label"].unique()), marked_names(study), []
    for label in ranks.index:
        cells = study.cells[study.cells["controller_label"] == label].set_index("env_label")
        entries = [Entry(names[label])]
        for scene in scenes:
            if (rate := rates.get((label, scene))) is not None:
                entries.append(Entry(percent(rate), signs.get((label, scene), ""), rate))
            else:
                entries.append(Entry(REFUSED if cells["not_applicable"].get(scene) else "not run"))
        rows.append(entries)
    return Table("Success (%) by scene", ["Controller", *scenes], {"": rows}, _BY_SCENE)
