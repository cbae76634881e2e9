"""results/leaderboard: a page for each suite and track whose episodes ship, and one for all of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ... import stats
from ...report import formats
from ...report.ranking import COSTS_NOTE, RATIOS_NOTE, cost_entries, costs, leads, ranking
from ...report.summary import ALPHA, summarize
from ...report.tables import REFUSED, estimate, footnotes, marked_names, percent
from ...storage.columns import EPISODE
from ...storage.merge import merge
from ...storage.study import Study
from ...suites import rows
from ...suites import suite as suites
from ...suites.suite import TRACKS, Suite
from . import pictures, sheet

_HEADLINE = "wide"
#: Entrants with barrier states, each with the one that has its sampler and a penalty in their place.
_WITHOUT_BARRIER = {"bas_mppi": "mppi", "bas": "oc_po"}


@dataclass
class Board:
    """A suite's shipped episodes on one track. The study's controllers are labelled by their keys."""

    suite: Suite
    published: rows.Published
    study: Study
    ranks: pd.DataFrame

    @classmethod
    def of(cls, suite: Suite) -> "Board":
        study = merge((published := rows.read(suite)).jobs)
        return cls(suite, published, study, ranking(study, suite.guarded))

    @property
    def title(self) -> str:
        return f"{self.suite.name}, {self.suite.track} track"


def shipped() -> list[Board]:
    """The open tracks and then the guarded ones, the headline first."""
    names = sorted((path.stem for path in suites.FOLDER.glob("*.yaml")), key=lambda name: (name != _HEADLINE, name))
    defined = (Suite.named(name, track) for track in TRACKS for name in names)
    return [Board.of(suite) for suite in defined if rows.paths(suite)[0].exists()]


def write(folder: Path) -> None:
    """All the pages, from the episodes that ship."""
    boards = shipped()
    for board in boards:
        _write_board(board, folder)
    pictures.outcomes(folder / "all.png", "The entrants of each suite and track", {b.title: b.ranks for b in boards})
    findings = "\n".join(f"- **[{board.title}]({board.suite.board}.md).** {_finding(board)}" for board in boards)
    sections = {"Each suite and track": findings, "Do barrier states help?": _barrier_states(boards)}
    marks = f"{pictures.OUTCOME_MARKS} Rows are in the order of the first panel, and an empty one was not flown."
    finding = f"On `{boards[0].suite.name}`: {_finding(boards[0])}"
    sheet.write(folder / "README.md", "Which controller is best?", "all.png", marks, finding, sections)


def _write_board(board: Board, folder: Path) -> None:
    suite, study = board.suite, board.study.as_typed()
    pictures.outcomes(folder / f"{suite.board}.png", board.title, {"": board.ranks})
    sections = {"Ranking": _ranking(board), "Success (%) by scene": _by_scene(board), "Method": _method(board)}
    question = f"Which controller is best on `{suite.name}`" + " behind the guard" * suite.guarded + "?"
    page = folder / f"{suite.board}.md"
    sheet.write(page, question, f"{suite.board}.png", pictures.OUTCOME_MARKS, _finding(board), sections)
    summary = formats.with_both_labels(summarize(study).round(4), study.renamed, "controller_label")
    formats.write_csv(summary, folder / f"{suite.board}.csv")


def _finding(board: Board) -> str:
    """The leader, whom it does not clearly beat, and who had no collision."""
    ranks = board.ranks[board.ranks["whole"]]
    leader, first = ranks.index[0], ranks.iloc[0]
    tests = leads(board.study.episodes, leader).reindex(ranks.index[1:])
    close = [f"`{name}`" for name in tests.index[tests["p_holm"] >= ALPHA]]
    place = "shares the first rank" if (ranks["rank"] == 1).sum() > 1 else "ranks first"
    text = f"`{leader}` {place}, and succeeds in {percent(first['success'])}% of {first['episodes']} episodes."
    if close:
        others = "any other" if len(close) == len(tests) > 1 else _some(close, len(tests))
        text += f" A paired test cannot tell its success from that of {others}."
    elif len(tests):
        text += " It beats every other ranked entrant in a paired test."
    safe = [f"`{name}`" for name in ranks.index[ranks["collided"] == 0]]
    text += f" Without any collision: {_some(safe, len(ranks)) if safe else 'none'}."
    return text + _behind_the_guard(board)


def _behind_the_guard(board: Board) -> str:
    """Where entrants collide on a guarded track."""
    episodes = board.study.episodes
    scenes = [f"`{scene}`" for scene in episodes["env_label"][episodes["collided"]].unique()]
    if not (board.suite.guarded and scenes):
        return ""
    cover = "[what the guard covers](../../docs/guard.md#what-is-covered)"
    return f" All collisions are on {sheet.listed(scenes)}: see {cover}."


def _some(names: Sequence[str], among: int) -> str:
    if len(names) <= 5:
        return sheet.listed(names)
    return f"all {among} entrants" if len(names) == among else f"{len(names)} of {among} entrants"


def _ranking(board: Board) -> str:
    study, lines = board.study.as_typed(), []
    names = {study.renamed[typed]: marked for typed, marked in marked_names(study).items()}
    for key, row in board.ranks.combine_first(costs(board.study.episodes)).loc[board.ranks.index].iterrows():
        entries = {"Success (%)": estimate(row, "success"), "Collided (%)": estimate(row, "collided")}
        cells = {title: f"{e.text} {e.interval}".strip() for title, e in (entries | cost_entries(row)).items()}
        lines.append({"Rank": row["rank"], "Controller": names[key], **cells})
    order = COSTS_NOTE if board.suite.guarded else f"{RATIOS_NOTE} They decide no rank."
    notes = [f"Brackets are exact 95% intervals. {order}", *footnotes(study)]
    return "\n\n".join([sheet.table(pd.DataFrame(lines)), *map(formats.markdown_text, notes)])


def _by_scene(board: Board) -> str:
    rates = board.study.episodes.pivot_table("success", "controller_label", "env_label", "mean")
    cells = rates.reindex(board.ranks.index, columns=board.suite.scenes).map(percent).replace("-", REFUSED)
    return sheet.table(cells.rename_axis("Controller").reset_index())


def _method(board: Board) -> str:
    suite, published, episodes = board.suite, board.published, board.study.episodes
    counts = sheet.span(episodes.groupby(["controller_label", "env_label"]).size())
    text = f"`{suite.command}` flies each entrant for {counts} episodes a scene of [{suite}](../../docs/bench.md). "
    for budget in dict.fromkeys(published.tuning.values()):
        keys = [f"`{key}`" for key, its in published.tuning.items() if its == budget]
        who = "All" if len(keys) == len(published.tuning) else ", ".join(keys)
        text += f"{who} got [tuning](../../docs/tuning.md#on-a-suite) of {budget} " if budget else f"Not tuned: {who}. "
    if suite.tuned_on != suite.track:
        text += f"That was on the {suite.tuned_on} track. "
    if len(unflown := episodes["controller_label"][episodes["steps"] == 0].value_counts()):
        text += f"Refused cases, which count as failed: {', '.join(f'{n} of `{key}`' for key, n in unflown.items())}. "
    if absent := [f"`{key}`" for key in suite.entrants if key not in board.ranks.index]:
        text += f"Not flown: {', '.join(absent)}. "
    if published.kept:
        text += f"Flown before the last change to code that they import: {', '.join(published.kept)}. "
    return f"{text}[{suite.board}.csv]({suite.board}.csv) has every measure on each scene."


def _barrier_states(boards: Sequence[Board]) -> str:
    tests = pd.DataFrame([test for board in boards for test in _paired(board)])
    if tests.empty:
        return "No entrant here has a twin without them."
    verdicts = []
    for track, own in tests.groupby("track", sort=False):
        better, worse, sooner, later = (
            int(((stats.holm(own[f"{name} p"]) < ALPHA) & (sign * own[name] > 0)).sum())
            for name, sign in (("lead", 1), ("lead", -1), ("delay", -1), ("delay", 1))
        )
        verdicts.append(
            f"On the {track} track, they clearly raise success in {better} of {len(own)} comparisons, and lower it in "
            f"{worse}. They arrive clearly sooner in {sooner}, and later in {later}."
        )
    method = (
        "Each row compares one sampler with barrier states and with a penalty, as ranked, on the same episodes. Time "
        "is over those in which both succeed. Brackets are 95% intervals, and clearly means p < 0.05 with Holm's "
        "correction over a track. [Taking them out of `bas_guard`](../parts/README.md) is a further test."
    )
    shown = tests.drop(columns=["track", "lead", "lead p", "delay", "delay p"])
    return "\n\n".join([f"**{' '.join(verdicts)}**", sheet.table(shown), method])


def _paired(board: Board) -> Iterator[dict[str, object]]:
    """Each entrant with barrier states less its twin: in success, and in the logarithm of the time to goal."""
    episodes = board.study.episodes.set_index(["controller_label", "env_label", *EPISODE]).sort_index()
    for ours, twin in _WITHOUT_BARRIER.items():
        if not {ours, twin} <= set(board.ranks.index[board.ranks["whole"]]):
            continue
        first, second = episodes.loc[ours].align(episodes.loc[twin], "inner", axis=0)
        lead = stats.paired_rates(first["success"], second["success"])
        delay = stats.paired_bootstrap(*(np.log(own["time_to_goal"].where(own["success"])) for own in (first, second)))
        yield {
            "Suite": board.title,
            "Comparison": f"{ours} less {twin}",
            "Success, points": _signed(100 * np.array([lead.mean, lead.low, lead.high])),
            "Time, %": _signed(100 * np.expm1([delay.mean, delay.low, delay.high])),
            **{"track": board.suite.track, "lead": lead.mean, "lead p": lead.p_value},
            **{"delay": delay.mean, "delay p": delay.p_value},
        }


def _signed(values: np.ndarray) -> str:
    return "{:+z.1f} [{:+z.1f}, {:+z.1f}]".format(*values) if np.isfinite(values).all() else "-"
