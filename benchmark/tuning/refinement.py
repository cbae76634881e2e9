"""The last stage of a search on a suite: move one parameter at a time, as someone who doubts the winner would."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .objective import BEST, Race, Trial
from .space import Space

#: The least gain in score for which a move is kept.
GAIN = 0.05
_CHALLENGERS = 2

#: Flies a named setting on fixed episodes, until it has lost the race.
Flight = Callable[[str, dict[str, Any], Race], Trial]


class Step(NamedTuple):
    """A setting that was kept, named by the move that led to it."""

    name: str
    trial: Trial


def has_room(trial: Trial) -> bool:
    """Whether any setting could score `GAIN` more."""
    return trial.score + GAIN < BEST


def refine(space: Space, start: Step, rounds: int, screen: Flight, decide: Flight) -> list[Step]:
    """The start and each move that was kept, with their scores from `decide`, which has the more episodes."""
    steps = [Step(start.name, decide(start.name, start.trial.values, Race([], None)))]
    while len(steps) <= rounds and has_room(held := steps[-1].trial):
        challengers = _screened(space, steps[-1], screen).items()
        moves = [Step(name, decide(name, setting, Race([held], 1))) for name, setting in challengers]
        if not (better := [move for move in moves if move.trial.score >= held.score + GAIN]):
            break
        steps.append(max(better, key=lambda move: move.trial.score))
    return steps


def _screened(space: Space, held: Step, screen: Flight) -> dict[str, dict[str, Any]]:
    """The best of the neighbours that beat a setting, by name."""
    own = screen(held.name, held.trial.values, Race([], None))
    better: dict[str, Trial] = {}
    for name, setting in space.neighbours(held.trial.values).items():
        race = Race([*better.values(), *[own] * _CHALLENGERS], _CHALLENGERS)  # at first, `own` holds every place
        if (trial := screen(name, setting, race)).score > own.score:
            better[name] = trial
    return {name: better[name].values for name in sorted(better, key=lambda name: -better[name].score)[:_CHALLENGERS]}
