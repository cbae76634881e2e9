"""The page of a search: its findings in the player, and success against the vehicle and the conditions."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..report import player, style
from ..report.clips import Clip
from ..report.page import embed, render
from ..storage.files import write_atomically
from . import files
from .findings import Finding
from .plots import success_figure
from .result import Result
from .trials import Trial
from .workers import Workers


def write_findings(result: Result, workers: Workers, out: Path, controller: Sequence[str]) -> None:
    """The scenario files and `index.html`. `controller` holds the overrides that give the controller."""
    files.write_scenarios(result.findings, out, controller)
    write_atomically(out / "index.html", _page(result, workers, out, controller).encode(errors="backslashreplace"))


def _page(result: Result, workers: Workers, out: Path, controller: Sequence[str]) -> str:
    def entry(finding: Finding) -> dict[str, Any]:
        return {
            "finding": finding,
            "rate": files.rate(finding),
            "file": files.path_of(finding, out).name,
            "command": files.replay_command(finding, out, controller),
        }

    return render(
        __package__,
        list(workers.map(lambda group: _episodes(group, workers), result.groups)),
        result=result,
        controller=" ".join(controller).removeprefix("controller="),
        groups=[[entry(finding) for finding in group] for group in result.groups],
        plot=_plot(result),
    )


def _episodes(group: Sequence[Finding], workers: Workers) -> list[dict[str, Any]]:
    """Each finding as it was shrunk, and as it was found."""

    def episode(title: str, finding: Finding, trial: Trial) -> dict[str, Any]:
        clip = Clip.cut(workers.film(trial), 0)
        return player.episode(title, [player.Run(title, clip, finding.event, False)], player.frames(clip.goal.size))

    shown = []
    for finding in group:
        shown += [episode(f"{finding.model}, shrunk", finding, finding.example)] if finding.failures else []
        shown.append(episode(f"{finding.model}, as found in {finding.found.origin}", finding, finding.found.trial))
    return shown


def _plot(result: Result) -> tuple[str, tuple[int, int]] | None:
    with style.styled():
        if not (figure := success_figure(result.search.sampled)):
            return None
        figure.savefig(png := io.BytesIO())
    return embed(png)
