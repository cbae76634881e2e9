"""Success against the vehicle and each condition."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...envs import Scene
from ..report import style
from ..stats import binomial_interval
from .findings import model_name
from .scenes import CONDITIONS
from .search import Probe

_BINS = 4
_MEASURES: dict[str, Callable[[Scene], Any]] = {
    "model": model_name,
    "body radius, m": lambda scene: scene.model.radius,
    "speed limit, m/s": lambda scene: scene.model.top_speed,
    "step, s": lambda scene: scene.dt,
    "agents": lambda scene: len(scene.agents),
    **{f"{name}, {condition.unit or 'as set'}": condition.dose for name, condition in CONDITIONS.items()},
}


def success_figure(probes: Sequence[Probe]) -> Figure | None:
    """A panel for each measure that varies, if any does. Make and save it within `style.styled`."""
    measured = {name: np.array([measure(probe.scene) for probe in probes]) for name, measure in _MEASURES.items()}
    varying = {name: values for name, values in measured.items() if len(set(values)) > 1}
    if not varying:
        return None
    success = np.array([not probe.outcome.failed for probe in probes])
    grid = style.Grid(len(varying), min(len(varying), 4), (2.35, 1.5), gap=(0.45, 0.85), top=0.5, bottom=0.75)
    figure, axes = grid.figure("Sampled episodes that succeed, %")
    for ax, (name, values) in zip(axes, varying.items(), strict=True):
        _panel(ax, {label: success[members] for label, members in bins(values).items()})
        ax.set_xlabel(name)
    return figure


def bins(values: np.ndarray) -> dict[str, np.ndarray]:
    """Labels, each with its members as bool [len(values)]. 0 and inf stand alone, and the rest is split evenly."""
    if values.dtype.kind == "U":
        return {name.replace("_", "\n", 1): values == name for name in np.unique(values)}
    ordinary = (values > 0) & (values < math.inf)
    ranked = np.sort(values[ordinary])
    count = _BINS - (len(ranked) < len(values))
    lowest = np.unique(ranked[np.arange(count) * len(ranked) // count]) if len(ranked) else ()
    found = {"off": values == 0}
    for low, above in zip(lowest, [*lowest[1:], math.inf], strict=False):
        members = (values >= low) & (values < above)
        found["\nto ".join(dict.fromkeys(f"{end:.3g}" for end in (low, values[members].max())))] = members
    return {label: members for label, members in (found | {"none": values == math.inf}).items() if members.any()}


def _panel(ax: Any, successes: dict[str, np.ndarray]) -> None:
    for place, success in enumerate(successes.values()):
        low, high = binomial_interval(int(success.sum()), len(success))
        ax.plot([place, place], [100 * low, 100 * high], color=style.PALETTE[0], linewidth=1)
        ax.plot(place, 100 * success.mean(), clip_on=False, **style.look(0))
    ax.set_xticks(range(len(successes)), list(successes), fontsize=7.5)
    ax.set(xlim=(-0.5, len(successes) - 0.5), ylim=(0, 102))
    ax.grid(axis="y")
