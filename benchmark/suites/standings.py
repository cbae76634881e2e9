"""An entry's place among a suite's published rivals: as text, as a table and as a page."""

import logging
from collections.abc import Sequence
from pathlib import Path

from ...core.errors import NotApplicable
from .. import naming
from ..job import Job
from ..report import formats
from ..report.clips import read_footage
from ..report.page import page
from ..report.ranking import leads, ranking, ranking_table, scene_table
from ..report.summary import summarize
from ..report.tables import footnotes, result_tables
from ..storage.load import load_jobs
from ..storage.merge import merge
from ..storage.study import Study
from .rows import Published, as_cell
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
    name, typed, episodes = jobs[0].labels[0], jobs[0].typed, jobs[0].options.episodes
    entry = f"{name if naming.is_titled(typed) else typed} (entry)"
    stored = load_jobs(job.folder for job in jobs)
    own = merge([as_cell(job, f"{name} (entry)", episodes, entry) for job in stored.jobs], stored.damaged).as_typed()
    flown = [job for job in own.jobs if job.status == "finished"]
    failures = [f"{entry} failed on {job.cell[0]}: {job.meta.get('error')}" for job in own.unfinished] + own.damaged
    refusals = [note for note in footnotes(own) if note.startswith(entry)]
    if not flown and not failures:
        raise NotApplicable("\n".join(refusals))
    if not flown:
        log.error("error: %s flew no scene of %s, so it has no rank", entry, suite)
        return 1

    scenes = [job.names["env"] for job in flown]
    rivals = [as_cell(job, job.names["controller"], episodes) for job in published.jobs if job.names["env"] in scenes]
    study = merge([*flown, *rivals]).as_typed()
    study.problems += failures
    which = "all scenes" if len(scenes) == len(suite.scenes) else f"{len(scenes)} of the {len(suite.scenes)} scenes"
    scope = f"{which} of {suite} ({', '.join(scenes)}), with {episodes} episodes of each"
    time = f"The entry took {own.episodes['controller_ms'].mean():.3g} ms for one step of one episode on this machine."
    _write(study, own, entry, scope, [*footnotes(study), *refusals, *notes, time], folder)
    return int(bool(failures))


def _write(study: Study, own: Study, entry: str, scope: str, notes: list[str], folder: Path) -> None:
    """The page also has every controller's measures on each scene, and a player of the entry's `own` episodes."""
    ranks, tests = ranking(study), leads(study.episodes, entry)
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
