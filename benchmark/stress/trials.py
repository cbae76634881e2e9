"""Flies a few episodes of one scene, until it is known how each ends."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ...core.errors import NotApplicable
from ...envs import Env, Simulator
from ...envs.referee import HITS
from .. import machine, parts, plugins
from ..job import Job
from ..storage.recording import Arrays, Recorder

SUCCESS, NOT_APPLICABLE = "success", "not applicable"
STALL, LATE, NOT_FINITE, CRASH = "stall", "late", "non-finite control", "crash"
_SNAPSHOTS = 9
_LAST_STRETCH = 0.25  # of the exit time; an agent that gets no nearer to its goal in it has stalled


class Trial(NamedTuple):
    """Episodes of the scene that `as_config` has described."""

    scene: dict[str, Any]
    seed: int
    episodes: list[int]


class Outcome(NamedTuple):
    """What went wrong first in an episode, if anything."""

    kind: str  # one of the names above, "hit" with one of `HITS`, or an error with its place
    message: str = ""  # of an error or a refusal
    step: int = 0  # at whose end it was known
    agents: list[int] = []  # noqa: RUF012  # to whom it happened
    way: list[Any] = []  # noqa: RUF012  # of a failure: positions [9, N, D] at even times until then, m
    clearance: float = np.inf  # the least, m

    @property
    def failed(self) -> bool:
        return self.kind not in (SUCCESS, NOT_APPLICABLE)


def fly(config: Mapping[str, Any], trial: Trial) -> list[Outcome]:
    """How each episode ends under a job's `config`. The controller is built anew, so that no trial affects another."""
    flight = _Flight(trial)
    if (error := flight.run(config)) and len(trial.episodes) > 1 and error.failed:  # any of them may be at fault
        return [fly(config, trial._replace(episodes=[episode]))[0] for episode in trial.episodes]
    return flight.outcomes(error)


def film(config: Mapping[str, Any] | None, trial: Trial) -> Arrays:
    """The recording of a trial, until a little after its failure. Without a `config`, that of its first moment."""
    flight = _Flight(trial)
    if config:
        flight.run(config, overrun=0.3)
    return flight.recorder.arrays()


class _Flight:
    def __init__(self, trial: Trial) -> None:
        self.trial, self.env = trial, parts.build_env({"type": "scene", **trial.scene})
        self.simulator = Simulator(self.env, trial.seed, trial.episodes)
        self.recorder = Recorder(self.simulator, np.arange(len(trial.episodes)))
        self.not_finite = np.zeros_like(self.simulator.active)

    def run(self, config: Mapping[str, Any], overrun: float = 0.0) -> Outcome | None:
        """Fly until every episode has ended or collided, and for this share of the time more. Returns any error."""
        try:
            job = Job(config, env=self.env)
            with machine.share_of_cores(1, for_torch=True):
                self._steer(job, overrun)
        except NotApplicable as refusal:
            return Outcome(NOT_APPLICABLE, str(refusal))
        except plugins.FAILURES as error:
            return Outcome(_kind(error), plugins.blame(error))
        return None

    def _steer(self, job: Job, overrun: float) -> None:
        simulator, undecided_for = self.simulator, 0
        job.controller.reset(simulator.task())
        while not simulator.done:
            if simulator.active[simulator.first_hit < 0].any():
                undecided_for += 1
            elif simulator.step_count >= (1 + overrun) * undecided_for:
                break
            active, control = simulator.active, job.controller.act(simulator.observe())
            simulator.step(control)
            self.recorder.add(active)
            if simulator.failed.any():
                self.not_finite |= active & ~torch.isfinite(control).all(-1).cpu().numpy()
        job.controller.counters()

    def outcomes(self, error: Outcome | None) -> list[Outcome]:
        if error and not error.failed:
            return [error] * len(self.trial.episodes)
        arrays = self.recorder.arrays()
        return [self._outcome(row, arrays, error) for row in range(len(self.trial.episodes))]

    def _outcome(self, row: int, arrays: Arrays, error: Outcome | None) -> Outcome:
        simulator, clearance = self.simulator, arrays["clearance"][row]
        step = int(arrays["active"][row].any(1).sum())
        position = arrays["state"][row, : step + 1, :, : self.env.template.model.dim]
        agents = simulator.arrival[row] < 0
        if simulator.first_hit[row] >= 0:
            step = int((clearance < 0).any(1).argmax()) + 1
            outcome, agents = Outcome(f"hit {HITS[simulator.first_hit[row]]}"), clearance[step - 1] < 0
        elif error:
            outcome = error
        elif simulator.failed[row]:
            outcome, agents = Outcome(NOT_FINITE), self.not_finite[row]
        elif agents.any():
            stalled = agents & _stalled(self.env, position)
            outcome, agents = (Outcome(STALL), stalled) if stalled.any() else (Outcome(LATE), agents)
        else:
            return Outcome(SUCCESS, step=step, clearance=float(clearance.min(initial=np.inf)))
        way = position[np.linspace(0, step, _SNAPSHOTS).astype(int)]
        return outcome._replace(step=step, agents=np.flatnonzero(agents).tolist(), way=way.tolist())


def _stalled(env: Env, position: np.ndarray) -> np.ndarray:
    """bool [N], who has come no length unit nearer to its goal in the last stretch of positions [T + 1, N, D]."""
    distance = np.linalg.norm(position - env.template.goals, axis=-1)
    earlier = distance[: max(1, round((1 - _LAST_STRETCH) * len(distance)))]
    return distance.min(0) > earlier.min(0) - env.template.units.length


def _kind(error: BaseException) -> str:
    frame = plugins.origin(error)
    return type(error).__name__ + (f" in {Path(frame.filename).name}, line {frame.lineno}" if frame else "")
