"""`safeswarm bench`: one controller on a suite, ranked among the episodes that its rivals have already flown."""

import argparse
import contextlib
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ...core.errors import InputError, NotApplicable
from .. import naming, plugins

if TYPE_CHECKING:
    from ..job import Job
    from ..storage.load import Study
    from ..suites.rows import Published
    from ..suites.suite import Suite

log = logging.getLogger("safeswarm")

#: The keys of `safeswarm run` that leave a suite's scenes and noise alone.
_FREE = ("controller", "filter", "cost", "device", "backend", "threads", "batch_size", "record")
_LEGEND = (
    "Brackets are 95% intervals. Rivals show their published episodes, as far as the entry flew them. Their compute "
    "times are from another machine, so they are left out."
)
_HELP = """keys:
  suite=standard    or hard
  episodes=N        the first N of each scene; by default the suite's number
  env=A,B           only these of the suite's scenes
  out=runs/bench    where episodes are kept, and the report is written
  controller.KEY=VALUE, +filter=, +cost=, device, backend, threads, batch_size, record: as for `safeswarm run`

example: safeswarm bench mine.py +filter=guard suite=hard out=runs/mine"""


def main(argv: list[str]) -> int:
    """Returns 1 if the controller raised an error on some scene."""
    parser = argparse.ArgumentParser(
        "safeswarm bench",
        description="Rank one controller against the published leaderboard. No rival is flown again.",
        epilog=_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("controller", metavar="CONTROLLER", help="a Python file, a name, or a config that tune wrote")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    args = parser.parse_intermixed_args(argv)
    words = [args.controller, *args.overrides]
    if "=" not in words[0] or Path(words[0]).is_file():
        words[0] = f"controller={words[0]}"
    own, overrides = _split(words)

    from ...core.checked import Count, check, unknown
    from ..suites import rows
    from ..suites.suite import Suite

    suite = Suite.named(own["suite"])
    published = rows.read(suite)
    episodes = check("episodes", own.get("episodes", suite.episodes), Count)
    if episodes > (most := max(len(job.rows) for job in published.jobs)):
        raise InputError(f"episodes: no rival flew more than {most} of a scene of {suite}, got {episodes}")
    scenes = list(dict.fromkeys(own["env"].split(","))) if "env" in own else suite.scenes
    for scene in set(scenes) - set(suite.scenes):
        raise unknown(f"scene of {suite}", scene, suite.scenes)
    out = Path(own["out"]).expanduser()
    texts = [f"controller={own['controller']}", *overrides, f"episodes={episodes}"]
    jobs = [suite.job(config | {"out": str(out)}) for config in suite.configs(texts, scenes)]
    for job in jobs:
        job.typed = naming.typed(own["controller"], overrides)
    folder = out / f"bench-{suite.name}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"out: cannot use {out} as a folder: {error.strerror}") from None

    for job in jobs:
        _verify(job, suite, published)
    for job in jobs:
        _fly(job)
    return _report(suite, published, jobs, _tuning(own["controller"], overrides, suite, published), folder)


def _split(words: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """The command's own keys, and the overrides for the controller."""
    own, overrides = {"suite": "standard", "out": "runs/bench"}, []
    for text in words:
        key, equals, value = text.partition("=")
        if not equals or (key == "controller" and key in own):
            raise InputError(f"{text}: bench takes one controller, and then KEY=VALUE")
        if key in ("controller", "suite", "episodes", "env", "out"):
            own[key] = value.strip("'\"")
            if not own[key]:
                raise InputError(f"{key}: needs a value")
        elif key.lstrip("+~").split(".")[0] in _FREE:
            overrides.append(text)
        else:
            known = ", ".join(["suite", "episodes", "env", "out", *_FREE])
            raise InputError(f"{key}: bench does not take it, as a suite fixes its scenes and seed. Known: {known}")
    if "controller" not in own or "," in own["controller"]:
        raise InputError("controller: bench takes one, as in: safeswarm bench mine.py")
    return own, overrides


def _verify(job: "Job", suite: "Suite", published: "Published") -> None:
    from ..suites.fingerprint import difference, fingerprint

    scene = job.labels[1]
    found = fingerprint(job.env, suite.seed, job.options.episodes)
    if where := difference(published.fingerprints.get(scene), found, scene):
        raise InputError(
            f"the scenes here are not those that the rivals of {suite} flew, so no rank would hold. The first "
            f"difference is in: {where}. Undo any change to safeswarm's scenes, or run `make {suite.results}`"
        )


def _fly(job: "Job") -> None:
    """The job's folder keeps a refusal or an error, for the report to show."""
    from ..runner import execute
    from ..storage import store

    try:
        with contextlib.suppress(NotApplicable):
            execute(job, progress=True)
    except Exception as error:
        if isinstance(error, OSError) or store.complaint(job.folder) != plugins.blame(error):
            raise  # the disk or the folder is at fault, and not the controller
        log.error("error: %s on %s failed: %s", *job.labels, plugins.blame(error))


def _tuning(given: str, overrides: Sequence[str], suite: "Suite", published: "Published") -> list[str]:
    """Whether the entry was tuned, and how the rivals were."""
    from .tune import provenance

    changes = " ".join(text for text in overrides if text.lstrip("+~").startswith(("controller", "filter", "cost")))
    budget = provenance(given)
    own = f"was tuned: {budget}" if budget else "was not tuned by `safeswarm tune`."
    notes = [f"The entry, {given}, {own}" + f" On the command line it got {changes}." * bool(changes)]
    choices = {key: entrant.controller for key, entrant in suite.entrants.items()}
    for budget in dict.fromkeys(published.tuning.values()):
        names = ", ".join(choices.get(key, key) for key, its in published.tuning.items() if its == budget)
        notes.append(f"Rivals tuned ({names}): {budget}" if budget else f"Rivals not tuned: {names}.")
    return notes


def _report(suite: "Suite", published: "Published", jobs: Sequence["Job"], notes: list[str], folder: Path) -> int:
    """Print the leaderboard on the scenes that the entry flew, and write it into `folder`."""
    from ..report import formats
    from ..report.ranking import leads, ranking, ranking_table, scene_table
    from ..report.tables import footnotes
    from ..storage.load import load_jobs, merge
    from ..suites.rows import as_cell

    name, typed, episodes = jobs[0].labels[0], jobs[0].typed, jobs[0].options.episodes
    entry = f"{name if naming.is_titled(typed) else typed} (entry)"
    stored = load_jobs(job.folder for job in jobs)
    own = merge([as_cell(job, f"{name} (entry)", episodes, entry) for job in stored.jobs], stored.damaged).as_typed()
    flown = [job for job in own.jobs if job.status == "finished"]
    refusals = [note for note in footnotes(own) if note.startswith(entry)]
    if not flown and not own.problems:
        raise NotApplicable("\n".join(refusals))
    failures = [f"{entry} failed on {job.cell[0]}: {job.meta.get('error')}" for job in own.unfinished] + own.damaged
    if not flown:
        log.error("error: %s flew no scene of %s, so it has no rank", entry, suite)
        return 1
    scenes = [job.cell[0] for job in flown]
    rivals = [job for job in published.jobs if job.config["env"]["name"] in scenes]
    study = merge([*flown, *(as_cell(job, job.config["controller"]["name"], episodes) for job in rivals)]).as_typed()
    study.problems += failures

    ranks, tests = ranking(study), leads(study.episodes, entry)
    tables = [ranking_table(study, ranks, tests, entry), scene_table(study, ranks, entry)]
    which = "all scenes" if len(scenes) == len(suite.scenes) else f"{len(scenes)} of the {len(suite.scenes)} scenes"
    verdict = (
        f"{entry} ranks {ranks.loc[entry, 'rank']:.0f} of {ranks['whole'].sum()} on {which} of {suite} "
        f"({', '.join(scenes)}), with {episodes} episodes of each."
    )
    time = f"The entry took {own.episodes['controller_ms'].mean():.3g} ms for one step of one episode on this machine."
    notes = [*footnotes(study), *refusals, *notes, time]
    text = f"{formats.terminal(tables, notes, failures, _LEGEND)}\n\n{formats.printable(verdict)}"
    print(text, flush=True)
    (folder / "table.txt").write_text(text + "\n", encoding="utf-8")
    both = ranks.drop(columns="whole").join(tests.add_prefix("lead_"))
    both = formats.with_both_labels(both.rename_axis("controller").reset_index(), study.renamed, "controller")
    formats.write_csv(both, folder / "leaderboard.csv")
    (folder / "index.html").write_text(_page(study, own, tables, [verdict, *notes]), encoding="utf-8")
    print(f"Wrote {folder / 'index.html'}, with table.txt and leaderboard.csv.")
    return int(bool(failures))


def _page(study: "Study", own: "Study", tables: list, notes: list[str]) -> str:
    """The leaderboard, every controller's measures on each scene, and a player of the entry's episodes."""
    from ..report.clips import read_footage
    from ..report.page import page
    from ..report.summary import summarize
    from ..report.tables import result_tables

    footage = {scene: read_footage(own, scene, study.problems) for scene in study.cells["env_label"].unique()}
    details = result_tables(study, summarize(study), {})
    return page(study, [tables[1], *details], [], [tables[1].note, *notes], [], footage, tables[:1], _LEGEND)
