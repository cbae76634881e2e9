"""Flies a few episodes of one scene, until it is known how each ends."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ...core.errors import NotApplicable
from ...envs import Scene, Simulator
from ...envs.families.wide.needs import Vehicle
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
    hasty: bool = False  # whether a long standstill counts as a stall before the exit time
    steps: float = math.inf  # after so many, what is still open counts as a stall


class Outcome(NamedTuple):
    """What went wrong first in an episode, if anything."""

    kind: str  # one of the names above, "hit" with one of `HITS`, or an error with its place
    message: str = ""  # of an error or a refusal
    step: int = 0  # at whose end it was known
    agents: list[int] = []  # noqa: RUF012  # to whom it happened
    way: list[Any] = []  # noqa: RUF012  # of a failure: positions [9, N, D] at even times until then, m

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


def crashed(trial: Trial, message: str) -> Outcome:
    """The outcome of a trial whose process died. Only the starts are known of its way."""
    flight = _Flight(trial)
    starts = flight.simulator.state[0, :, : flight.env.template.model.dim]
    return Outcome(CRASH, message, way=[starts.tolist()] * _SNAPSHOTS)


class _Standstill:
    """Watches for episodes in which no agent has moved by a berth in generous time for a trip of ten."""

    def __init__(self, scene: Scene, simulator: Simulator) -> None:
        vehicle, self._simulator, self._dim = Vehicle.of(scene), simulator, scene.model.dim
        self._reach, self._steps = vehicle.berth, vehicle.time_for([10 * vehicle.berth]) / scene.dt
        self._places, self._since = simulator.state[..., : self._dim].copy(), np.zeros(len(simulator.state))

    def lasts(self) -> np.ndarray:
        """bool [E]. Call it at each step."""
        position, step = self._simulator.state[..., : self._dim], self._simulator.step_count
        moved = (np.abs(position - self._places) > self._reach).any((1, 2))
        self._places[moved], self._since[moved] = position[moved], step
        return step - self._since > self._steps


class _Flight:
    def __init__(self, trial: Trial) -> None:
        self.trial, self.env = trial, parts.build_env({"type": "scene", **trial.scene})
        self.simulator = Simulator(self.env, trial.seed, trial.episodes)
        self.recorder = Recorder(self.simulator, np.arange(len(trial.episodes)))
        self.not_finite = np.zeros_like(self.simulator.active)
        self.standstill = _Standstill(self.env.template, self.simulator)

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
        while not simulator.done and simulator.step_count < self.trial.steps:
            decided = (simulator.first_hit >= 0) | (self.trial.hasty and self.standstill.lasts())
            if simulator.active[~decided].any():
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
            stalled = agents & (step < self.env.template.steps or _stalled(self.env.template, position))
            outcome, agents = (Outcome(STALL), stalled) if stalled.any() else (Outcome(LATE), agents)
        else:
            return Outcome(SUCCESS, step=step)
        way = position[np.linspace(0, step, _SNAPSHOTS).astype(int)]
        return outcome._replace(step=step, agents=np.flatnonzero(agents).tolist(), way=way.tolist())


def _stalled(scene: Scene, position: np.ndarray) -> np.ndarray:
    """bool [N], who has come no body radius nearer to its goal in the last stretch of positions [T + 1, N, D]."""
    distance = np.linalg.norm(position - scene.goals, axis=-1)
    earlier = distance[: max(1, round((1 - _LAST_STRETCH) * len(distance)))]
    return distance.min(0) > earlier.min(0) - Vehicle.of(scene).radius


def _kind(error: BaseException) -> str:
    frame = plugins.origin(error)
    return type(error).__name__ + (f" in {Path(frame.filename).name}, line {frame.lineno}" if frame else "")
