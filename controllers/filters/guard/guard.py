"""The guard's rule for one step, and what each agent remembers."""

import collections
import copy
import dataclasses
import logging
import math
from dataclasses import dataclass
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from ....core.checked import NonNegative, Positive
from ....envs import Model, Observation, Task, geometry
from ....envs.conditions import GUST_LIMIT
from ....envs.task import require_controls
from ...base import Filter
from ...estimation.neighbours import Listener, Reports
from ..compensation import overrule
from . import cells, search
from .backup import Uncertainty
from .interference import Interference
from .references import Planner
from .stopping import backup_of, require_backup

log = logging.getLogger("safeswarm")

_AVERAGE = 1.0  # s over which a gusty wind is averaged
_SLOP = 0.05  # s of travel at the top speed that a tube gains, for a plant that is not the model
_GENTLE = 0.5  # the share of its limits that a controller is then told of, as such a plant follows reversals badly
_GUESS = 0.2  # what an overlap with a guessed tube weighs, against one with an obstacle
_LEEWAY = 0.1  # the share of its tube that an agent without a backup may give up, so as not to freeze
_NEAR = 3.0  # time units of travel within which a moving obstacle is near
_BALLS = 200_000  # that are tried at once, which bounds the memory
_COUNTERS = ("guard_interventions", "guard_backups", "guard_lapses", "guard_uncovered", "guard_nonfinite")
_LAPSES, _UNCOVERED = 2, 3
_ABSURD = 1e30  # a control of this size is as good as infinite


class _Cell(NamedTuple):
    """Where B agents may put their new tubes."""

    planes: np.ndarray  # [B, 2, K, D + 1], as `cells.share_space` returns them
    position: np.ndarray  # [B, D]
    reach: np.ndarray  # [B], m from there, beyond which space may be an unheard agent's


@dataclass(kw_only=True)
class Guard(Filter):
    """Passes a control only if it leaves a backup that is safe for ever, and otherwise the nearest one that does.

    docs/guard.md has the theorem. It goes outermost: a step that something outside it changes is counted.
    """

    risk: Annotated[float, Field(ge=1e-100, lt=1)] = 0.01  # that noise takes an agent out of a tube in an episode
    patience: Positive = 5.0  # s at rest on one backup, after which an agent gives it up and is counted
    padding: Annotated[float, Field(ge=0, le=1)] = (
        0.25  # of the tube at rest, added to the body that the controller sees
    )
    lag: NonNegative = 0.1  # s by which a plant that is not the model is taken to trail its controls
    movers: bool = True  # with false it stands aside near a moving obstacle, where to stop is not safe

    communicates: ClassVar[bool] = True  # each agent sends its tube, and whom it hears

    def place(self, model: Model, device: torch.device, backend: str) -> str:
        require_backup(model)
        return super().place(model, device, backend)

    def reset(self, task: Task) -> None:
        self.task, model, size = task, task.model, task.goal.shape[0] * task.goal.shape[1]
        delay, noise = round((task.delay + self.lag * (not task.flies_model)) / task.dt), task.observation_noise
        given = Uncertainty(task.dt, task.steps, delay, task.wind_bound, 0.0, noise, self.risk, 4 * task.units.speed)
        self._error, self._settled = given.position_error(model.dim), 0
        if task.wind_bound:
            slip = 2 * GUST_LIMIT * task.gust.speed * math.sqrt(model.dim) + 2 * self._error / _AVERAGE
            given, self._settled = given._replace(slip=slip), math.ceil(_AVERAGE / task.dt) if noise else 1
        self._backup = backup_of(model, given)
        self._planner, self._listener = Planner(task, self._backup, delay, self._error), Listener(task)
        self._limits, self._scale = np.array(model.limits, float), np.array(task.control_scale)
        everywhere = self._backup.unproved or _outside_the_theorem(task)
        reason = "; ".join(filter(None, [everywhere, "obstacles move" * task.movers]))
        if reason and reason != vars(self).get("uncovered"):
            log.warning("the guard does its best, but has no proof here: %s", reason)
        #: Why the theorem does not cover some episode of this task, or "". It is for people, and decides nothing.
        self.uncovered = reason
        #: bool [A], the agents that it covers. Only they stay below the speed limit, which the proof needs.
        self._covered = ~(task.movers_in | bool(everywhere)).repeat(task.goal.shape[1])
        self._outside = Interference(task)
        if not task.flies_model:
            self._planner.radius += _SLOP * task.units.speed * np.linspace(0, 2, self._planner.ages).clip(max=1)
        self.nominal.reset(self._told(delay))

        # One row for each of the A = E·N agents.
        #: [A, H, D + 1], the centres and radii of each agent's tube by age
        self.tubes = np.zeros((size, self._planner.ages, model.dim + 1))
        #: bool [A], whether that tube was found to fit, and has held since
        self.certified = np.zeros(size, bool)
        #: int [A], the steps since it was chosen
        self.age = np.zeros(size, int)
        self._states = np.zeros((self._planner.ages, size, model.state_size))
        self._wind, self._planned_wind = np.zeros((size, model.dim)), np.zeros((size, model.dim))
        self._ahead, self._least = np.zeros(size), np.full(size, -np.inf)
        #: The control that was applied in the last step, and those that are on their way.
        self._controls = collections.deque([np.zeros((size, model.control_size))] * (delay + 1), delay + 1)
        self._before: np.ndarray | None = None
        self._sent: dict[int, np.ndarray] = {}  # all tubes by step, for a radio that is slow or lossy
        #: bool [A]: whether a tube was chosen on a false observation, and how the last step was counted.
        self._doubted, self._claimed, self._lapsed = np.zeros((3, size), bool)
        self._counts = np.zeros((len(_COUNTERS), size), np.int64)

    def _told(self, delay: int) -> Task:
        """The task as the controller sees it, so that it plans for what the guard will allow."""
        told, model, tube = copy.copy(self.task), self.task.model, float(self._planner.radius[-1])
        told.rows, told.bounds = told.rows.copy(), told.bounds.clone()
        told.delay, told.tube = delay * told.dt, (1 - self.padding) * tube
        told.model = dataclasses.replace(model, radius=model.radius + self.padding * tube)
        if not told.flies_model and model.control_limit:
            told.model = dataclasses.replace(told.model, control_limit=tuple(_GENTLE * u for u in model.limits))
        return told

    def act(self, obs: Observation) -> Tensor:
        self._note_overrides()  # before the filters inside it rely on what was applied
        untouched = obs.copy()  # a controller may write into what it is shown
        return self.correct(untouched, self.nominal.act(obs))

    def correct(self, obs: Observation, control: Tensor) -> Tensor:
        control = require_controls(control, (*obs.active.shape, len(self._limits))).detach().to("cpu", torch.float64)
        self._note_overrides()
        state, who = obs.state.numpy().reshape(len(self.age), -1).copy(), np.flatnonzero(obs.active.numpy())
        altered = self._outside.altered(obs)[who]
        if not len(who):
            return control
        asked = control.numpy().reshape(len(state), -1)
        left = self._advance(obs.step, state, who)
        cell = self._cell(obs, state, who)
        ahead = self._planner.ahead(state[who], self._queue(who), self._wind[who])
        nominal, nonfinite = self._nominal(asked[who], ahead[-1], self._wind[who])

        may_hold = self.certified[who] & (self.age[who] < self._planner.ages + self.patience / self.task.dt)
        chosen, fits = self._choose(obs.step * self.task.dt, who, cell, ahead, nominal, may_hold)
        holds = may_hold & (nonfinite | ~fits)
        lapsed = left | ~(fits | holds)
        if holds.any():
            chosen[holds], failed = self._follow(who[holds], state, _Cell(*(part[holds] for part in cell)))
            lapsed[holds] |= failed
        new, covered = who[~holds], self._covered[who] & (obs.step >= self._settled)
        self._commit(new, ahead[:, ~holds], chosen[~holds])
        self.certified[new], self._doubted[new] = (fits & covered)[~holds], altered[~holds]

        changed, self._claimed[who] = (chosen != nominal).any(1) | nonfinite, covered & ~altered & ~self._doubted[who]
        self._counts[:, who] += np.stack([changed, holds, lapsed, ~self._claimed[who], nonfinite])
        self._lapsed[who] = lapsed
        result = np.where(np.isfinite(asked), asked, 0.0)
        result[who[changed]] = chosen[changed]
        self._controls.append(result.clip(-self._limits, self._limits))
        self._outside.note_returned(who, self._controls[-1][who])
        overrule(self.nominal, who[changed], chosen[changed])
        return torch.from_numpy(result).view(control.shape)

    def counters(self) -> dict[str, Tensor]:
        self._note_overrides()
        counts = self._counts.copy()
        counts[_UNCOVERED] = self._outside.uncovered(counts[_UNCOVERED])
        inner, totals = super().counters(), counts.reshape(len(_COUNTERS), len(self.task.episode), -1).sum(-1)
        return inner | {k: torch.from_numpy(n) + inner.get(k, 0) for k, n in zip(_COUNTERS, totals, strict=True)}

    def _nominal(self, asked: np.ndarray, state: np.ndarray, wind: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The controls [B, P] within their limits, and bool [B]: whose is not finite, and has become a brake."""
        nominal = asked.clip(-self._limits, self._limits)
        nonfinite = ~(np.isfinite(asked) & (abs(nominal) < _ABSURD)).all(1)
        if nonfinite.any():
            nominal[nonfinite] = self._backup.brake(state, wind)[nonfinite].clip(-self._limits, self._limits)
        return nominal, nonfinite

    def _note_overrides(self) -> None:
        """An agent whose last control was changed after the guard has lost its tube, and that step its proof."""
        who, applied = self._outside.overridden()
        if len(who):
            self._counts[_LAPSES, who] += ~self._lapsed[who]
            self._counts[_UNCOVERED, who] += self._claimed[who]
            self.certified[who], self._controls[-1][who] = False, applied
            overrule(self.nominal, who, applied)

    def _queue(self, who: np.ndarray) -> list[np.ndarray]:
        return [u[who] for u in list(self._controls)[1:]]

    def _commit(self, who: np.ndarray, ahead: np.ndarray, control: np.ndarray) -> None:
        reference = self._planner.fly(ahead, control, self._wind[who], self._covered[who])
        self._states[:, who], self.tubes[who], self._planned_wind[who] = *reference[:2], self._wind[who]
        self.age[who], self._ahead[who] = 0, 0.0

    def _reference(self, who: np.ndarray, later: int) -> np.ndarray:
        """The reference states [B, M], some steps from now."""
        return self._states[np.minimum(self.age[who] + later, len(self._states) - 1), who]

    def _advance(self, step: int, state: np.ndarray, who: np.ndarray) -> np.ndarray:
        """Learn from the last step. Returns bool [B]: who has left a certified tube."""
        task, before, self._before, dim = self.task, self._before, state, self.task.model.dim
        if before is None:
            ahead = self._planner.ahead(state[who], self._queue(who), self._wind[who])
            self._commit(who, ahead, self._backup.brake(ahead[-1], self._wind[who]))
            return np.zeros(len(who), bool)
        if task.wind_bound:
            surprise = (state - self._planner.step(before, self._controls[0], self._wind))[who, :dim] / task.dt
            self._wind[who] += max(1 / max(step, 1), min(task.dt / _AVERAGE, 1) * bool(task.gust.speed)) * surprise
            speed = np.linalg.norm(self._wind, axis=1, keepdims=True)
            bounded = self._wind * (task.wind_bound / np.maximum(speed, task.wind_bound))
            self._wind = np.where(self._covered[:, None], self._wind, bounded)  # a unicycle's noise looks like wind
        odometer = self._backup.odometer
        self._ahead[who] += odometer(before[who], state[who]) - odometer(*(self._reference(who, k) for k in (0, 1)))
        self.age[who] += 1
        ball = self.tubes[who, np.minimum(self.age[who], len(self._states) - 1)]
        inside = np.linalg.norm(state[who, :dim] - ball[:, :dim], axis=1) <= ball[:, dim] + self._error
        left = self.certified[who] & ~inside
        self.certified[who] &= inside
        return left

    def _remaining(self, who: np.ndarray) -> np.ndarray:
        """What is still to come of their tubes, [B, H, D + 1]."""
        ages = np.arange(self._planner.ages)
        return self.tubes[who[:, None], np.minimum(self.age[who, None] + ages, ages[-1])]

    def _cell(self, obs: Observation, state: np.ndarray, who: np.ndarray) -> _Cell:
        """Split space with the neighbours, from the tubes that all held before this step."""
        task, heard, dim = self.task, self._listener(obs), self.task.model.dim
        links = heard.links[who] if task.separation else heard.links[who, :0]
        position, own = np.ascontiguousarray(state[who, :dim]), self._remaining(who)
        if self._listener.ideal:
            tubes, mutual = self._remaining(heard.agent), np.ones(links.shape, bool)
            if task.graph.type == "nearest":
                mutual = (heard.links[links] == who[:, None, None]).any(-1)
        else:
            tubes, mutual = self._guessed(obs.step, heard), links >= 0
        tubes[~heard.active, :, :dim], tubes[~heard.active, :, dim] = heard.position[~heard.active, None], self._error
        links = np.where(heard.present[links] & (links >= 0), links, -1)
        others = heard.agent, tubes, heard.position, heard.active
        planes = cells.share_space(
            who, own, position, links, mutual, *others, task.model.radius, not self._listener.ideal
        )

        earshot = np.full(len(who), np.inf)
        if task.graph.type == "nearest" and links.size:
            full, everyone = (links >= 0).all(1), links.shape[1] == obs.active.shape[1] - 1
            farthest = np.linalg.norm(heard.position[links] - position[:, None], axis=-1).max(1)
            earshot = np.where(full, np.inf if everyone else farthest, task.graph.range or np.inf)
        return _Cell(planes, position, earshot / 2 - task.model.radius - 2 * self._error)

    def _guessed(self, step: int, heard: Reports) -> np.ndarray:
        """The tubes [R, H, D + 1] that came with late reports, carried on at their velocity, and wider with age."""
        task, age = self.task, (step - heard.step) * self.task.dt
        self._sent = {sent: tubes for sent, tubes in self._sent.items() if sent >= step - self._listener.oldest}
        self._sent[step] = self._remaining(np.arange(len(self.age)))
        tubes = np.empty((len(age), *self.tubes.shape[1:]))
        for sent, all_tubes in self._sent.items():
            tubes[heard.step == sent] = all_tubes[heard.agent[heard.step == sent]]
        tubes[..., :-1] += (age[:, None] * heard.velocity)[:, None]
        swerve = task.units.speed / (4 * task.units.time)  # m/s², what a neighbour may have done since
        tubes[..., -1] += swerve * (age[:, None] + task.dt) ** 2
        return tubes

    def _choose(
        self, time: float, who: np.ndarray, cell: _Cell, ahead: np.ndarray, nominal: np.ndarray, may_hold: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Controls [B, P], and bool [B]: whether their backups fit. If not, and it cannot hold, an agent's best try."""
        task, planner, wind, capped = self.task, self._planner, self._wind[who], self._covered[who]
        planes, episode = cell.planes.reshape(len(who), -1, cell.planes.shape[-1]), who // task.goal.shape[1]
        world = task.rows, task.counts, task.bounds.numpy(), task.model.radius, time, task.dt

        def judge(rows: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            count, results = controls.shape[1], np.empty((2, *controls.shape[:2]))
            size = max(1, _BALLS // (count * planner.ages))
            for part in (slice(first, first + size) for first in range(0, len(rows), size)):
                some, each = rows[part], rows[part].repeat(count)
                tried = controls[part].reshape(len(each), -1)
                _, tubes, excess = planner.fly(ahead[:, each], tried, wind[each], capped[each])
                tubes, excess = tubes.reshape(len(some), count, *tubes.shape[1:]), excess.reshape(-1, count)
                room = cells.room_among_agents(tubes, planes[some], cell.position[some], cell.reach[some])
                if self._listener.ideal:
                    cells.keep_clear(room, tubes, episode[some], *world)
                else:  # in a sum, no overlap with a guess can hide one with a wall
                    cells.keep_clear(certain := np.zeros_like(room), tubes, episode[some], *world)
                    room = certain + _GUESS * room.clip(max=0.0)
                results[:, part] = cells.shortfall(room) - excess
            return results[0], results[1]

        def admit(rows: np.ndarray, controls: np.ndarray) -> np.ndarray:
            flat = controls.reshape(-1, controls.shape[-1]).clip(-self._limits, self._limits)
            if (speed := planner.speed[len(ahead)]) < np.inf:
                each = rows.repeat(controls.shape[1])
                flat = np.where(capped[each, None], self._backup.govern(ahead[-1, each], flat, speed), flat)
            return flat.clip(-self._limits, self._limits).reshape(controls.shape)

        chosen = admit(np.arange(len(who)), nominal[:, None])[:, 0]
        room = judge(np.arange(len(who)), chosen[:, None])[0][:, 0]
        fits, minds = room >= 0, self._minds(time, episode, cell.position)
        if len(rows := np.flatnonzero(~fits & minds & np.isfinite(room))):
            near, fits[rows] = search.projected(judge, rows, chosen[rows], room[rows], self._scale, admit)
            chosen[rows[fits[rows]]] = near[fits[rows]]
        if len(rows := np.flatnonzero(~fits & minds)):
            wanted, brake = chosen[rows], self._backup.brake(ahead[-1, rows], wind[rows])
            reach = np.maximum(self._scale, np.maximum(abs(wanted), abs(brake))).clip(max=self._limits)
            trials = search.coarse(wanted, brake.clip(-self._limits, self._limits), reach)
            room, score = judge(rows, trials)
            most, stuck = room.max(1), who[rows]
            fits[rows], chosen[rows] = most >= 0, trials[np.arange(len(rows)), score.argmax(1)]
            # Without a backup, the room to keep can only rise, and gives no leeway where little of the tube fits.
            leeway, exposed = _LEEWAY * planner.radius[-1], ~fits[rows] & ~may_hold[rows]
            floor = np.maximum(most - leeway, -planner.radius[-1] / 2)
            self._least[stuck[exposed]] = np.maximum(self._least[stuck], floor)[exposed]
            least = np.where(exposed, self._least[stuck], 0.0)
            if (free := most >= least).any():
                posed = (part[free] for part in (rows, wanted, trials, room, least))
                chosen[rows[free]] = search.nearest(judge, *posed, self._scale)  # type: ignore[call-arg]
        self._least[who[fits]] = -np.inf
        return chosen, fits

    def _minds(self, time: float, episode: np.ndarray, position: np.ndarray) -> np.ndarray:
        """bool [B], false for an agent that is left to its controller, as a moving obstacle is near."""
        task = self.task
        if self.movers or not task.movers:
            return np.ones(len(position), bool)
        moving = geometry.split(task.rows)[2].any((0, 2))
        centre, half, velocity, radius = geometry.split(task.rows[:, moving][episode % len(task.rows)])
        gap = np.linalg.norm((abs(position[:, None] - centre - time * velocity) - half).clip(min=0), axis=-1) - radius
        return ~((gap < _NEAR * task.units.speed * task.units.time) & velocity.any(-1)).any(1)

    def _follow(self, who: np.ndarray, state: np.ndarray, cell: _Cell) -> tuple[np.ndarray, np.ndarray]:
        """The controls [B, P] of the backups that they hold, and bool [B]: whether an assumption fails."""
        backup, wind, queue = self._backup, self._planned_wind[who], self._queue(who)
        states, ahead = self._planner.ahead(state[who], queue, wind), self._ahead[who]
        for k in range(len(queue)):
            ahead += backup.odometer(states[k], states[k + 1])
            ahead -= backup.odometer(self._reference(who, k), self._reference(who, k + 1))
        reference = self._reference(who, len(queue))
        control = backup.brake(reference, wind) + backup.track(states[-1], reference, ahead)
        bisectors = np.ascontiguousarray(cell.planes[:, 1])
        room = cells.room_among_agents(self._remaining(who)[:, None], bisectors, cell.position, cell.reach)
        failed = (room[:, 0].min(1) < 0) | (abs(control) > self._limits + 1e-9).any(1)
        return control.clip(-self._limits, self._limits), failed


def _outside_the_theorem(task: Task) -> str:
    """What the proof does not cover in any episode of a task, or ""."""
    agents = task.goal.shape[1]
    team, fixed = task.separation and agents > 1, task.graph.fixed(agents)
    reasons = {
        "the plant is not the model": not task.flies_model,
        "the radio loses or delays messages": team and (task.radio.loss or task.radio.delay),
        "some agents never hear each other": team and fixed is not None and (fixed >= 0).sum() < agents * (agents - 1),
    }
    return "; ".join(reason for reason, holds in reasons.items() if holds)
