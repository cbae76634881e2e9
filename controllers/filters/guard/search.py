"""The search for the control nearest to the nominal one whose backup fits. Safety does not depend on its success."""

import itertools

import numpy as np

from ....core.compiling import compiled
from ....envs import Task
from .commitments import Choice
from .fit import Fit, Situation
from .references import Planner, Start

_NUDGE = 1e-4  # control scales, of the finite differences
_STRIDES = np.array([1.02, 1.25, 2.0, 3.5, 7.0])  # of Newton's step
_SHARES = np.array([0.25, 0.5, 0.75])  # of the way back to the nominal control, and then of a quarter of it
_ROUNDS = 2
_SLIGHT = 2.0  # length units of overlap, which it tries to mend before it changes gear
_LEEWAY = 0.1  # the share of its tube that an agent without a backup may give up, so as not to freeze


class Search:
    """Tries the nominal control, then Newton's step from it, and then a grid. Controls are [B, P], trials [B, C, P]."""

    def __init__(self, task: Task, planner: Planner, fit: Fit) -> None:
        self._planner, self._fit, size = planner, fit, task.model.control_size
        self._limits, self._scale = np.array(task.model.limits, float), np.array(task.control_scale, float)
        self._nudges = _NUDGE * np.vstack([0 * self._scale, np.diag(self._scale)])
        self._grid = np.array(list(itertools.product((0, -1, 1, -0.5, 0.5) if size < 3 else (0, -1, 1), repeat=size)))
        self._shares = (_SHARES[:, None, None] * np.vstack([np.ones(size), np.eye(size)])).reshape(-1, size)
        first = planner.ages - planner.backup.steps - 2  # the age at which the trial takes effect
        cap = planner.speed[:, first].max()
        #: m/s after a trial, unless the vehicle's own limit sees to that
        self._cap = cap if cap < task.model.top_speed else np.inf
        self._slight = _SLIGHT * task.units.length
        braked = planner.backup.rates[:, None] * task.dt * np.arange(planner.ages - first)
        #: [G], m/s: the most after a trial from which each gear brakes within its caps, and below the vehicle's limit
        self._fastest = 0.999 * (planner.speed[:, first:] + braked).min(1)
        #: [A], m: the room that each agent without a backup must keep. It can only rise until it has one again.
        self._floor = np.full(task.keys.size, -np.inf)

    def __call__(
        self,
        who: np.ndarray,
        situation: Situation,
        nominal: np.ndarray,
        may_change: np.ndarray | bool,
        may_hold: np.ndarray,
        trusting: np.ndarray,
    ) -> Choice:
        """That of the agents `who` [B]. Those that are `trusting` [B] of their tubes will later give up little of them.

        Only those that `may_change` [B] are searched for. One that finds none, unless it `may_hold` [B] its old
        backup, gets its best try. It writes the gears that it chooses into the situation.
        """
        wary = _with_foresight(situation)
        chosen = self._admissible(wary.start, nominal[:, None])
        room, chosen = self._fit(wary, chosen)[0][:, 0], chosen[:, 0]
        slight = room >= -self._slight
        self._shift(wary, ~slight & may_change, chosen, room)
        fits, nearly = room >= 0, np.zeros(len(who), bool)
        if len(some := (~fits & may_change & (room > -np.inf)).nonzero()[0]):
            chosen[some], fits[some] = self._by_newton(wary.of(some), chosen.take(some, 0))
        if len(some := (~fits & may_change).nonzero()[0]):
            self._shift(wary, slight & ~fits & may_change, chosen, room)
            found = self._by_grid(who[some], wary.of(some), chosen[some], may_hold[some])
            chosen[some], fits[some], nearly[some] = found
        if len(some := (~fits & (situation.cells.reach < np.inf)).nonzero()[0]):  # it may fit without foresight
            fits[some] = self._fit(situation.of(some), chosen[some, None])[0][:, 0] >= 0
        self._floor[who[fits]] = np.where(trusting[fits], -_LEEWAY * self._planner.tube, -np.inf)
        return Choice(chosen, fits, nearly | fits)

    def within_limits(self, controls: np.ndarray) -> np.ndarray:
        """Controls [..., P], clipped."""
        _clip((clipped := np.array(controls, float, order="C")).ravel(), self._limits)
        return clipped

    def _admissible(self, start: Start, trials: np.ndarray) -> np.ndarray:
        """The trials within the control limits, and within the speed cap where that holds."""
        trials, speed = self.within_limits(trials), self._cap
        if speed == np.inf or not (capped := np.count_nonzero(start.capped)):
            return trials
        state, flat = start.states[:, -1].repeat(trials.shape[1], 0), trials.reshape(-1, trials.shape[2])
        governed = self.within_limits(self._planner.backup.govern(state, flat, speed)).reshape(trials.shape)
        return governed if capped == len(trials) else np.where(start.capped[:, None, None], governed, trials)

    def _shift(self, situation: Situation, whom: np.ndarray, wanted: np.ndarray, rooms: np.ndarray) -> None:
        """Put some agents, bool [B], in the gear with the most room for the `wanted` control, of those that let it or
        the brake fit. It writes that gear into the situation, and that room into `rooms` [B].
        """
        gears, some = len(self._fastest), whom.nonzero()[0]
        if gears == 1 or not len(some):
            return
        each = situation.of(rows := some.repeat(gears))
        each.start.gear[:] = np.arange(len(rows)) % gears
        trials = np.stack([wanted[rows], self.within_limits(self._planner.brake(each.start))], 1)
        room, braking = self._fit(each, trials)[0].T.reshape(2, -1, gears)
        usable = (room >= 0) | (braking >= 0)
        best = np.where(usable.any(1, keepdims=True), np.where(usable, room, -np.inf), braking).argmax(1)
        situation.start.gear[some], rooms[some] = best, room[np.arange(len(some)), best]

    def _by_newton(self, situation: Situation, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From controls that do not fit, the nearest with no room to spare, or else those; and which fit.

        It starts within the gear's speed, as beyond the vehicle's limit the room has no slope.
        """
        start, first = situation.start, wanted
        if len(self._fastest) > 1:
            speed = np.where(start.capped, self._fastest[start.gear], self._fastest.max())
            first = self.within_limits(self._planner.backup.govern(start.states[:, -1], wanted, speed))
        room = self._fit(situation, first[:, None] - self._nudges)[0]
        room, slope = room[:, 0].copy(), (room[:, :1] - room[:, 1:]) / _NUDGE
        uphill = self._admissible(start, (first + np.sign(slope) * _NUDGE * self._scale)[:, None])
        trials = self._admissible(start, _newton_trials(first, room, slope, uphill, self._scale))
        return wanted, _take_first_fitting(trials, self._fit(situation, trials)[0], wanted)

    def _by_grid(self, who: np.ndarray, situation: Situation, wanted: np.ndarray, may_hold: np.ndarray) -> Choice:
        """The best of a grid, moved toward `wanted` as far as its room allows."""
        trials = self._coarse_trials(situation.start, wanted)
        room, score = self._fit(situation, trials)
        chosen, most = trials[np.arange(len(who)), score.argmax(1)], room.max(1)
        needed = self._needed_room(who, most, without_backup=~(most >= 0) & ~may_hold)
        if len(some := (most >= needed).nonzero()[0]):
            best = self._nearest(trials[some], wanted[some], room[some] >= needed[some, None])
            chosen[some] = self._moved_toward(situation.of(some), best, wanted[some], needed[some])
        return Choice(chosen, most >= 0, most >= needed)

    def _coarse_trials(self, start: Start, wanted: np.ndarray) -> np.ndarray:
        """The backup's own control, the wanted one, that with one channel at 0 or far out, and the grid."""
        brake = self._planner.brake(start)
        far = np.minimum(np.maximum(self._scale, np.maximum(abs(wanted), abs(brake))), self._limits)
        channels = np.eye(wanted.shape[1], dtype=bool)
        single = [np.where(channel, level * far, wanted) for channel in channels for level in (0.0, -1.0, 1.0)]
        return np.concatenate([np.stack([self.within_limits(brake), wanted, *single], 1), self._grid * far[:, None]], 1)

    def _needed_room(self, who: np.ndarray, most: np.ndarray, without_backup: np.ndarray) -> np.ndarray:
        """[B], m: 0, or for an agent without a backup a little less than the `most` [B] that it can have.

        There is no such leeway where less than half of its tube fits.
        """
        tube = self._planner.tube
        floor = np.maximum(self._floor[who], np.maximum(most - _LEEWAY * tube, -tube / 2))
        self._floor[who[without_backup]] = floor[without_backup]
        return np.where(without_backup, floor, 0.0)

    def _moved_toward(
        self, situation: Situation, best: np.ndarray, wanted: np.ndarray, needed: np.ndarray
    ) -> np.ndarray:
        """Controls that leave the `needed` [B] room, as `best` does, and are nearer to `wanted`."""
        for turn in range(_ROUNDS):
            trials = best[:, None] + self._shares / 4**turn * (wanted - best)[:, None]
            enough = np.column_stack([np.ones(len(best), bool), self._fit(situation, trials)[0] >= needed[:, None]])
            best = self._nearest(np.concatenate([best[:, None], trials], 1), wanted, enough)
        return best

    def _nearest(self, trials: np.ndarray, wanted: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Of the trials that are `allowed` [B, C], the nearest to `wanted`."""
        distance = (((trials - wanted[:, None]) / self._scale) ** 2).sum(-1)
        return trials[np.arange(len(trials)), np.where(allowed, distance, np.inf).argmin(1)]


def _with_foresight(situation: Situation) -> Situation:
    """With rule 3 in advance, so that an agent still has a backup that fits when a neighbour ceases to hear it."""
    return situation._replace(cells=situation.cells._replace(bisectors=situation.cells.foreseen))


@compiled
def _clip(controls: np.ndarray, limits: np.ndarray) -> None:
    """Hold flat controls to ±limits [P]. A NaN stays one."""
    for p, limit in enumerate(limits):
        for i in range(p, len(controls), len(limits)):
            controls[i] = limit if controls[i] > limit else -limit if controls[i] < -limit else controls[i]


@compiled
def _newton_trials(
    wanted: np.ndarray, room: np.ndarray, slope: np.ndarray, uphill: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Strides [B, C, P] from `wanted` along the least change that takes `room` [B] to 0, by its `slope` [B, P].

    A channel that is the same a nudge `uphill` [B, 1, P] is at its limit, and cannot help. None moves by over 2 scales.
    """
    trials = np.empty((len(room), len(_STRIDES), len(scale)))
    for b in range(len(room)):
        squared, steepest = 0.0, 0.0
        for p in range(len(scale)):
            slope[b, p] = slope[b, p] if uphill[b, 0, p] != wanted[b, p] and abs(slope[b, p]) < np.inf else 0.0
            squared, steepest = squared + slope[b, p] ** 2, max(steepest, abs(slope[b, p]))
        length = -max(room[b], -1e6) / max(squared, 1e-30)
        length *= 2 / max(steepest * length, 2.0)
        for c in range(len(_STRIDES)):
            for p in range(len(scale)):
                trials[b, c, p] = wanted[b, p] + _STRIDES[c] * slope[b, p] * scale[p] * length
    return trials


@compiled
def _take_first_fitting(trials: np.ndarray, room: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Write each agent's first trial with `room` [B, C] into `chosen` [B, P]. Returns bool [B]: who has one."""
    found = np.empty(len(room), np.bool_)
    for b in range(len(room)):
        found[b] = False
        for c in range(room.shape[1]):
            for p in range(chosen.shape[1] if room[b, c] >= 0 and not found[b] else 0):
                chosen[b, p], found[b] = trials[b, c, p], True
    return found
