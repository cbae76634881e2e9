"""An entry's place among a suite's published rivals: as text, as a table and as a page."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ...core.errors import NotApplicable
from .. import naming
from ..job import Job
from ..report import formats
from ..report.clips import read_footage
from ..report.page import page
from ..report.ranking import leads, ranking, ranking_table, scene_table
from ..report.summary import summarize
from ..report.tables import REFUSED, footnotes, result_tables
from ..storage.labels import grouped
from ..storage.load import load_jobs
from ..storage.merge import merge
from ..storage.study import StoredJob, Study
from .rows import FORFEITED, Published, as_cell, with_forfeits
from .suite import Suite

log = logging.getLogger("safeswarm")

_LEGEND = (
    "Brackets are 95% intervals. Rivals show their published episodes, as far as the entry flew them. Their compute "
    "times are from another machine, so they are left out."
)


def write_standings(suite: Suite, published: Published, jobs: Sequence[Job], notes: list[str], folder: Path) -> int:
    """Print the leaderboard on the scenes that the entry's `jobs` finished, and write it into `folder`.

    Returns 1 if any of them failed.
    """
    name, typed, episodes = jobs[0].labels[0], jobs[0].typed, min(jobs[0].options.episodes, suite.episodes)
    entry = f"{name if naming.is_titled(typed) else typed} (entry)"
    stored = load_jobs(job.folder for job in jobs)
    cells = [as_cell(job, f"{name} (entry)", episodes, entry) for job in stored.jobs]
    cells = with_forfeits(cells, jobs) if suite.of_cases else cells
    flown = [job for job in cells if not job.refusal and (suite.of_cases or job.status == "finished")]
    refusals = _refusals(cells, entry)
    failures = _failures(cells, entry) + stored.damaged
    if not flown and not failures:
        raise NotApplicable("\n".join(refusals))
    if not flown:
        log.error("error: %s flew no scene of %s, so it has no rank", entry, suite)
        return 1

    own, study = merge(flown).as_typed(), merge([*flown, *published.beside(flown)]).as_typed()
    study.problems = failures
    time = f"The entry took {own.episodes['controller_ms'].mean():.3g} ms for one step of one episode on this machine."
    notes = [*footnotes(study), *refusals, *notes, time]
    _write(study, own, ranking(study, suite.guarded), _scope(suite, own), notes, folder)
    return int(bool(failures))


def _where(jobs: Sequence[StoredJob]) -> str:
    """Their scenes, with the number of cases where one has several."""
    counts = Counter(job.names["env"] for job in jobs)
    return ", ".join(f"{count} cases of {scene}" if count > 1 else scene for scene, count in counts.items())


def _refusals(cells: Sequence[StoredJob], entry: str) -> list[str]:
    """Notes on what the entry refused, each with its first reason."""
    notes = []
    if refused := [job for job in cells if job.refusal]:
        notes.append(f"{entry} is {REFUSED} on {_where(refused)}: {refused[0].refusal}")
    if lost := [job for job in cells if job.status == FORFEITED]:
        reason = lost[0].meta.get("error")
        notes.append(f"{entry} flew others of the same model, so its refusal is a failure on {_where(lost)}: {reason}")
    return notes


def _failures(cells: Sequence[StoredJob], entry: str) -> list[str]:
    """A message for each error."""
    failed = (job for job in cells if job.status not in ("finished", FORFEITED) and not job.refusal)
    by_error = grouped(failed, lambda job: job.meta.get("error"))
    return [f"{entry} failed on {_where(jobs)}: {error}" for error, jobs in by_error.items()]


def _scope(suite: Suite, own: Study) -> str:
    counts = own.episodes["env"].value_counts().filter(suite.scenes)
    which = "all scenes" if len(counts) == len(suite.scenes) else f"{len(counts)} of the {len(suite.scenes)} scenes"
    all_cases = suite.episodes * len(suite.scenes)
    each = f"{counts.sum()} of its {all_cases} cases" if suite.of_cases else f"{counts.iloc[0]} episodes of each"
    return f"{which} of {suite} ({', '.join(counts.index)}), with {each}"


def _write(study: Study, own: Study, ranks: pd.DataFrame, scope: str, notes: list[str], folder: Path) -> None:
    """The page also has every controller's measures on each scene, and a player of the entry's `own` episodes."""
    entry = own.cells["controller_label"].iloc[0]
    tests = leads(study.episodes, entry)
    leaderboard, by_scene = ranking_table(study, ranks, tests, entry), scene_table(study, ranks, entry)
    verdict = f"{entry} ranks {ranks.loc[entry, 'rank']:.0f} of {ranks['whole'].sum()} on {scope}."
    text = formats.terminal([leaderboard, by_scene], notes, study.problems, _LEGEND)
    text += f"\n\n{formats.printable(verdict)}"
    print(text, flush=True)
    (folder / "table.txt").write_text(text + "\n", encoding="utf-8")
    table = ranks.drop(columns="whole").join(tests.add_prefix("lead_")).rename_axis("controller").reset_index()
    formats.write_csv(formats.with_both_labels(table, study.renamed, "controller"), folder / "leaderboard.csv")

    footage = {scene: read_footage(own, scene, study.problems) for scene in study.cells["env_label"].unique()}
    tables = [by_scene, *result_tables(study, summarize(study), {})]
    html = page(study, tables, [], [by_scene.note, verdict, *notes], [], footage, [leaderboard], _LEGEND)
    (folder / "index.html").write_text(html, encoding="utf-8")
    print(f"Wrote {folder / 'index.html'}, with table.txt and leaderboard.csv.")
