"""`safeswarm report`: from stored jobs to tables, figures and a page."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

from ...core.errors import InputError
from .. import arguments
from ..storage.files import make_folder
from ..storage.load import load
from ..storage.study import Study
from . import formats
from .clips import read_footage
from .robustness import breaking_points, breaking_tables, dose_curves
from .summary import MEANS, compare, summarize, winners
from .tables import footnotes, numbered_settings, overview_table, result_tables


def terminal_table(dirs: Sequence[Path | str]) -> str:
    """The comparison table of the jobs in or below `dirs`, with any holes listed under it."""
    study = load(dirs).as_typed()
    return _terminal(study, summarize(study, intervals=False), compare(study))


def write_report(dirs: Sequence[Path | str], out: Path | str) -> list[Path]:
    """Write the report of the jobs in or below `dirs` into the folder `out`. Returns the files written."""
    return _write(load(dirs).as_typed(), Path(out))[1]


def main(argv: list[str]) -> int:
    """Returns 1 if a stored file is damaged; the report of the rest is still written."""
    args = arguments.report(argv)
    study = load(args.dirs).as_typed()
    table, paths = _write(study, args.out or args.dirs[0] / "report")
    print(table, "", "Wrote", *(f"  {path}" for path in paths), sep="\n")
    return 1 if study.damaged else 0


def _terminal(study: Study, summary: pd.DataFrame, comparisons: pd.DataFrame) -> str:
    means = [*MEANS, "tail_clearance", "first_hit_time", *study.metrics]
    brief = summary.assign(**{f"{name}_low": float("nan") for name in means})  # only rates have room for intervals
    tables = result_tables(study, brief, winners(summary, comparisons)) + breaking_tables(dose_curves(study, summary))
    return formats.terminal(tables, numbered_settings(study) + footnotes(study), study.problems)


def _write(study: Study, out: Path) -> tuple[str, list[Path]]:
    if (out / "meta.json").exists():
        raise InputError(f"{out} holds a job: give the report a folder of its own")
    make_folder(out)
    damaged: list[str] = []
    with ThreadPoolExecutor() as pool:  # NumPy resamples while the slow imports and the reading go on
        pending = [pool.submit(summarize, study), pool.submit(compare, study)]
        from .figures import save_figures
        from .page import page

        footage = {scene: read_footage(study, scene, damaged) for scene in study.cells["env_label"].unique()}
    summary, comparisons = (future.result() for future in pending)
    study.damaged += damaged
    study.problems += damaged
    won = winners(summary, comparisons)
    tables, notes = result_tables(study, summary, won), numbered_settings(study) + footnotes(study)
    terminal = _terminal(study, summary, comparisons)
    curves = dose_curves(study, summary)
    breaking = breaking_tables(curves)
    figures = save_figures(study, summary, curves, footage, out / "figures")
    texts = {
        "table.txt": terminal + "\n",
        "table.md": formats.markdown(breaking + tables, notes, study.problems),
        "table.tex": formats.latex(breaking + tables, notes, study.problems),
        "index.html": page(study, [overview_table(study, summary, won), *tables], breaking, notes, figures, footage),
    }
    cells = zip(summary["env_label"], summary["controller_label"], strict=True)
    wins = [" ".join(m for (s, m), who in won.items() if (s, who) == cell) for cell in cells]
    frames = {"summary.csv": summary.assign(wins=wins), "comparisons.csv": comparisons}
    frames |= {"breaking_points.csv": breaking_points(curves)} if curves else {}
    for name, frame in frames.items():
        labels = ["a", "b"] if frame is comparisons else ["controller_label"]
        formats.write_csv(formats.with_both_labels(frame, study.renamed, *labels), out / name)
    for name, text in texts.items():
        (out / name).write_text(text, encoding="utf-8")
    images = [path for figure in figures for path in (figure.png, figure.pdf)]
    return terminal, [*images, *(out / name for name in [*frames, *texts])]
