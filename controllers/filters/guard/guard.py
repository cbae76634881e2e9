"""The guard's rule for one step. docs/guard.md has the theorem, and says what each file of this folder holds."""

import dataclasses
import logging
import math
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from ....core.checked import NonNegative, Positive, Share
from ....core.compiling import compiled
from ....core.vectors import point
from ....envs import Model, Observation, Task
from ....envs.geometry import moves, signed_distance
from ....envs.task import on_host
from ...base import Filter
from ...estimation.lead import Lead
from .assumptions import Coverage, uncertainty, unknown_plant
from .cells import Cells, Partition
from .commitments import Choice, Commitments
from .fit import Fit, Situation, keeps_from_unheard
from .history import History
from .interference import Interference
from .observer import Observer
from .references import Planner, Start
from .search import Search
from .sight import Sight
from .stopping import backup_of, require_backup
from .tally import Standstill, Tally, Verdict
from .ways import Ways, goals_in_wakes

log = logging.getLogger("safeswarm")

_GENTLE = 0.5  # the share of its limits that a controller is told of on an unknown plant, which may reverse badly
_BRAKING = 0.8  # the share of a lead's limits with which it brakes; the rest is for what its plant does not state
_NEAR = 3.0  # time units of travel within which a moving obstacle is near
_BRISK = 0.8  # speed units, from which no tube is narrowed
_PATIENCE = 10.0  # time units
_ABSURD = 1e30  # a control of this size is as good as infinite


@dataclass(kw_only=True)
class Guard(Filter):
    """Passes a control only if it leaves a backup that is safe for ever, and otherwise the nearest one that does.

    It goes outermost: a step that something outside it changes is counted. Arrays have a row for each of the A = E·N
    agents, or for each of the B that fly, which `who` [B] names.
    """

    risk: Annotated[float, Field(ge=1e-100, lt=1)] = 0.01  # that noise takes an agent out of a tube in an episode
    patience: Positive | None = None  # s at rest on one backup, after which an agent gives it up and is counted
    padding: Share = 0.25  # of the tube at rest, added to the body that the controller sees
    lag: NonNegative = 0.1  # s by which a plant is taken to trail its controls, unless it is the model or says so
    movers: bool = True  # with false it stands aside near a moving obstacle, where to stop is not safe
    smallest: Positive | None = None  # m, with a lidar: no obstacle is thinner. None suits the body and the rays.

    communicates: ClassVar[bool] = True  # each agent sends its tube, and whom it hears
    #: Why the theorem does not cover some episode of this task, or "". It is for people, and decides nothing.
    uncovered = ""
    _complained = False

    @property
    def tubes(self) -> np.ndarray:
        """[A, H, D + 1], the centres and radii of each agent's tube by age, m."""
        return self._held.tubes

    @property
    def age(self) -> np.ndarray:
        """int [A], the steps since that tube was chosen."""
        return self._held.age

    @property
    def certified(self) -> np.ndarray:
        """bool [A], whether it was found to fit, and has held since."""
        return self._held.certified

    def place(self, model: Model, device: torch.device, backend: str) -> str:
        require_backup(model)
        return super().place(model, device, backend)

    def reset(self, task: Task) -> None:
        self._lead = Lead(task) if task.response else None
        self._prepare(self._lead.task if self._lead else task)
        self._outside = Interference(task)
        super().reset(task)

    def _prepare(self, task: Task) -> None:
        """For the vehicle that the rule is applied to: the model, or the lead of a plant that states its response."""
        model, agents, given = task.model, task.keys.size, uncertainty(task, self.risk, self.lag)
        braking = _with_limits(model, _BRAKING) if task._slack else model
        self._planner = planner = Planner(task, backup_of(braking, given), given)
        self._sight = sight = Sight(task, planner, self.smallest, self.risk) if task.lidar else None
        self._coverage = Coverage.of(task, planner.backup, sight.unproved if sight else "")
        if self._coverage.reason not in ("", self.uncovered):
            log.warning("the guard does its best, but has no proof here: %s", self._coverage.reason)
        self.uncovered = self._coverage.reason
        self._patience = (self.patience or _PATIENCE * task.units.time) / task.dt
        closed = self._check_ways(task)
        if sight and sight.optics.horizon < task.model.radius + planner.tube + sight.margin:
            log.warning("the guard cannot move: the lidar proves only %.2g m free", max(sight.optics.horizon, 0))

        self._partition = Partition(task, planner.position_error)
        self._search = Search(task, planner, Fit(task, planner, self._partition.guessing, sight))
        self._held = Commitments(planner, agents, model.state_size, model.dim)
        self._history = History(agents, model.control_size, given.delay)
        self._observer = Observer(task, planner.backup.window, self._coverage.agents)
        self._standstill = Standstill(closed, 6 * task.units.length + 2 * planner.tube, self._patience)
        self._tally = Tally(agents)

    def _check_ways(self, task: Task) -> np.ndarray:
        """bool [A], who has no way that its tube fits. It says so, and narrows a tube that is only measured."""
        ways, narrows = Ways.of(task, tube := self._planner.tube), self._planner.backup.measured
        episodes, agents = task.keys.shape
        self._shares = (ways.shares(agents) if narrows else np.ones(episodes)).repeat(agents)
        if (complaint := ways.complaint(task, tube)) and not self._complained:
            log.warning("%s. The guard will %s", complaint, "narrow that tube" if narrows else "stop it there")
            self._complained = True
        if complaint := goals_in_wakes(task, tube):
            log.warning("%s, so the guard will keep one of them from its goal", complaint)
        return ways.closed

    def task_for_nominal(self, task: Task) -> Task:
        """The controller is told of the tube, so that it plans for what the guard will allow. It gets obstacles and
        bounds of its own, as it may write into them.
        """
        model, tube = task.model, self._planner.tube
        unseen = self._sight.margin if self._sight else 0.0
        sag = (self._lead.task if self._lead else task)._sag
        model = dataclasses.replace(model, radius=model.radius + self.padding * tube + unseen + sag / 2)
        model = _with_limits(model, _GENTLE) if unknown_plant(task) else model
        own: dict[str, Any] = {
            "bounds": task.bounds.clone(),
            "_lead": self._planner.backup.lead,
            "tube": (1 - self.padding) * tube,
        }
        if not self._sight:
            own |= {"rows": task.rows.copy(), "counts": task.counts.copy()}
            own["_narrowed"] = tube * (1 - self._shares[:: task.keys.shape[1]])
        return task.replace(model=model, delay=self._history.delay * task.dt, **own)

    def observation_for_nominal(self, obs: Observation) -> Observation:
        """A copy, as a controller may write into what it is shown."""
        return obs.copy()

    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        shape = *obs.arrays.active.shape, self.task.model.control_size
        asked = on_host(control, shape).numpy().reshape(-1, shape[2])
        self._revoke_overridden()
        who, misled = obs.arrays.active.ravel().nonzero()[0], self._outside.altered(obs)
        if not len(who):
            return control
        left_tube = self._observe(obs, who)
        if lead := self._lead:
            asked = np.where(np.isfinite(asked), lead.acceleration(asked), asked)
        chosen, verdict = self._decide(obs, who, asked.take(who, 0), misled[who], left_tube)
        self._tally.add(who, verdict)
        result = _merged(asked, who, chosen, verdict.interventions)
        applied = self._search.within_limits(result)
        if lead:
            result = applied = lead.command(applied)
        self._history.append(applied)
        self._outside.note_returned(who, applied)
        return torch.from_numpy(result.reshape(shape))

    def _call_correct(self, obs: Observation, control: Tensor) -> Tensor:
        """The guard answers NaN and infinity itself."""
        return on_host(self.correct(obs, control), control.shape, "filter")

    def note_applied(self, control: Tensor) -> None:
        self._revoke_overridden(control)
        if self._history.overridden:
            control = torch.tensor(self._history.controls[-1]).view(control.shape)
        super().note_applied(control)

    def counters(self) -> dict[str, Tensor]:
        self._revoke_overridden()
        totals, inner = self._tally.totals(), super().counters()
        totals = totals._replace(uncovered=self._outside.uncovered(totals.uncovered))
        for name, counts in totals._asdict().items():
            by_episode = torch.from_numpy(counts.reshape(self.task.keys.shape).sum(1))
            inner = inner | {f"guard_{name}": by_episode + inner.get(f"guard_{name}", 0)}
        return inner

    def _decide(
        self, obs: Observation, who: np.ndarray, asked: np.ndarray, misled: np.ndarray, left_tube: np.ndarray
    ) -> tuple[np.ndarray, Verdict]:
        """The rule: commit to a new backup if one fits, and otherwise hold the old one. Returns controls [B, P]."""
        if self._sight:
            state = self._history.state
            self._sight.look(obs, who, state - self._lead.ahead if self._lead else state)
        situation = self._situation(obs, who)
        nominal, nonfinite = self._nominal(asked, situation.start)
        may_hold = self._held.may_hold(who, self._patience)
        covered, trusting = self._coverage.at(obs.step, who)
        chosen, fits, nearly = self._search(who, situation, nominal, self._may_change(situation), may_hold, trusting)

        holds = (may_hold & (nonfinite | ~fits)) | (self._held.trusted[who] & ~nearly)
        lapses = left_tube | ~(fits | may_hold)
        if len(some := holds.nonzero()[0]):
            chosen[some], failed = self._hold(who[some], situation.cells.of(some))
            lapses[some] |= failed
        self._held.commit(who, situation.start, Choice(chosen, fits & trusting, nearly & trusting), holds)

        changed, doubted = (chosen != nominal).any(1) | nonfinite, self._outside.doubted(who, misled, holds)
        still = self._standstill.holds(who, situation.cells.position, changed)
        return chosen, Verdict(changed, holds, lapses, ~covered | doubted, nonfinite, still)

    def _observe(self, obs: Observation, who: np.ndarray) -> np.ndarray:
        """Learn from the last step. Returns bool [B]: who has left a certified tube."""
        history, observer, dim = self._history, self._observer, self.task.model.dim
        history.before, history.state = history.state, obs.arrays.state.reshape(len(observer.wind), -1).copy()
        if self._lead:
            history.state, history.inputs = self._lead.follow(history.state, history.controls)
        if not len(history.before):  # the first tubes, which the neighbours need, only brake
            start, nobody = self._start(obs, who), np.zeros(len(who), bool)
            self._held.commit(who, start, Choice(self._planner.brake(start), nobody, nobody), holding=nobody)
            return nobody
        if observer.needed:
            still_air = self._planner.step(history.before, history.inputs[0], 0 * observer.wind)
            history.state[:, :dim] = observer.update(obs.step, history.state[:, :dim], still_air[:, :dim])
        return self._held.advance(who, history.state)

    def _situation(self, obs: Observation, who: np.ndarray) -> Situation:
        cells = self._partition.cells(obs, who, self._held)
        return Situation(self._start(obs, who), cells, who, obs.step * self.task.dt)

    def _start(self, obs: Observation, who: np.ndarray) -> Start:
        wind = self._observer.wind.take(who, 0)
        states = self._planner.through_delay(self._history.state.take(who, 0), self._history.on_their_way(who), wind)
        speed = np.hypot.reduce(obs.arrays.velocity.reshape(self._observer.wind.shape).take(who, 0), 1)
        share = np.maximum(self._shares[who], np.minimum(speed / (_BRISK * self.task.units.speed), 1))
        gear = np.asarray(self._planner.backup.shifts.searchsorted(speed))
        return Start(states, wind, self._coverage.agents[who], gear, share)

    def _nominal(self, asked: np.ndarray, start: Start) -> tuple[np.ndarray, np.ndarray]:
        """The controls [B, P] within their limits, and bool [B]: whose is not finite, and has become a brake."""
        nominal = self._search.within_limits(asked)
        nonfinite = _nonfinite(asked, nominal)
        if np.count_nonzero(nonfinite):
            nominal[nonfinite] = self._search.within_limits(self._planner.brake(start)[nonfinite])
        return nominal, nonfinite

    def _may_change(self, situation: Situation) -> np.ndarray | bool:
        """bool [B], false for an agent that is left to its controller, as a moving obstacle is near."""
        task = self.task
        if self.movers or not task.movers:
            return True
        near = _NEAR * task.units.speed * task.units.time
        return _to_movers(task.rows, task.layout[situation.who], situation.cells.position, situation.time) >= near

    def _hold(self, who: np.ndarray, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """The controls [B, P] of the backups that they hold, and bool [B]: whether an assumption fails."""
        control = self._held.follow(who, self._history, self._observer.wind[who])
        limited = self._search.within_limits(control)
        saturated = (abs(control - limited) > 1e-9).any(1)
        return limited, saturated | self._held.expired(who) | ~keeps_from_unheard(self._held.remaining(who), cells)

    def _revoke_overridden(self, reported: Tensor | None = None) -> None:
        """An agent whose last control was changed outside has lost its tube, and that step its proof."""
        if overridden := self._outside.overridden(reported):
            who, applied = overridden
            self._tally.revoke(who)
            self._held.certified[who] = self._held.trusted[who] = False
            self._history.override(who, applied)


def _with_limits(model: Model, share: float) -> Model:
    """With that share of its control limits, if it has any."""
    return (
        dataclasses.replace(model, control_limit=tuple(share * u for u in model.limits))
        if model.control_limit
        else model
    )


@compiled
def _nonfinite(asked: np.ndarray, limited: np.ndarray) -> np.ndarray:
    """bool [B], the controls [B, P] that are NaN or infinite, or absurd even within the limits."""
    found = np.empty(len(asked), np.bool_)
    for b in range(len(asked)):
        found[b] = False
        for p in range(asked.shape[1]):
            found[b] |= not (math.isfinite(asked[b, p]) and abs(limited[b, p]) < _ABSURD)
    return found


@compiled
def _merged(asked: np.ndarray, who: np.ndarray, chosen: np.ndarray, changed: np.ndarray) -> np.ndarray:
    """All controls [A, P]: `chosen` [B, P] where they are `changed` [B], and else as asked, if that is finite."""
    result = np.empty(asked.shape)
    for p in range(asked.shape[1]):
        for a in range(len(asked)):
            result[a, p] = asked[a, p] if math.isfinite(asked[a, p]) else 0.0
        for b in range(len(who)):
            result[who[b], p] = chosen[b, p] if changed[b] else result[who[b], p]
    return result


@compiled
def _to_movers(obstacles: np.ndarray, layout: np.ndarray, position: np.ndarray, time: float) -> np.ndarray:
    """The metres [B] from positions [B, D] to the nearest moving obstacle of their layouts [B]."""
    distance = np.full(len(position), np.inf)
    for b in range(len(position)):
        rows, here = obstacles[layout[b]], point(position, b, position.shape[1])
        for o in range(len(rows)):
            if moves(rows, o):
                distance[b] = min(distance[b], signed_distance(rows, o, here, time))
    return distance
