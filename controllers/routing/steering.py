"""Turns a wanted velocity into controls, for any model of first or second order."""

import numpy as np

from ...envs import Task
from ...envs.models.dynamics import dynamics_of

_NUDGE = 1e-6  # time units, of the finite differences


class Steering:
    """Asks for the velocity v*, or, where the control sets an acceleration, for gain·(v* − v).

    A control that swings the vehicle's thrust axis, as a turn rate does, steers that axis toward v* instead, even at
    rest. Such a vehicle asks only for the part of v* that lies ahead, or if it `reverses`, along its axis either way.
    `gain` and `turn` are per time unit, and no more than would close the whole error in one step.
    """

    def __init__(self, task: Task, gain: float, turn: float, reverses: bool = False) -> None:
        self._dynamics, self._scale, self._time = dynamics_of(task.model), np.array(task.control_scale), task.units.time
        #: 1/s
        self.gain, self._turn = (min(rate / self._time, 1 / task.dt) for rate in (gain, turn))
        rest = np.array([task.model.initial_state(tuple(task.goal[0, 0].tolist()), 0.0, 0.0)], float)
        #: The control channel that moves the vehicle best from rest.
        self._thrust = int(norm(self._dynamics.actuation(rest)[2][0].T * self._scale[:, None]).argmax())
        self._reverses = reverses

    def __call__(self, state: np.ndarray, velocity: np.ndarray, direction: np.ndarray, speed: np.ndarray) -> np.ndarray:
        """The controls [B, P] that take states [B, M] toward a speed [B, 1] in a direction [B, D]."""
        order, bias, gain, axis, swing = self._linearise(state)
        steers = norm(swing) * self._time > 1e-3
        if self._reverses:
            back = np.where(steers.any(0) & (_dot(direction, axis) < 0), -1.0, 1.0)
            direction, speed = back * direction, back * speed
        along = _dot(direction, axis)
        turn = self._turn * _toward(direction - along * axis, along, swing)
        control = np.where(steers, _dot(swing, turn) / np.maximum(_dot(swing, swing), 1e-300), 0.0)

        wanted = speed * np.where(steers.any(0), along.clip(min=0) * axis, direction)
        missing = (wanted if order == 1 else self.gain * (wanted - velocity)) - bias
        columns = np.where(steers, 0.0, gain.transpose(2, 0, 1) * self._scale[:, None, None])
        squares = np.maximum(_dot(columns, columns), 1e-300)
        for p in list(range(len(columns))) * 3:  # least squares by coordinate descent, exact for orthogonal columns
            change = _dot(columns[p], missing) / squares[p]
            control[p] += change
            missing = missing - change * columns[p]
        return control[..., 0].T * self._scale

    def _linearise(self, state: np.ndarray) -> tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The `Actuation`, the thrust axis [B, D], and how fast one scale of each control swings it [P, B, D], 1/s."""
        nudge, pushes = _NUDGE * self._time, (self._dynamics.control_matrix(state) * self._scale).transpose(2, 0, 1)
        order, bias, gain = self._dynamics.actuation(np.concatenate([state, *(state + pushes * nudge)]))
        thrust = gain[..., self._thrust].reshape(-1, len(state), gain.shape[1])
        axes = thrust / np.maximum(norm(thrust), 1e-300)
        return order, bias[: len(state)], gain[: len(state)], axes[0], (axes[1:] - axes[0]) / nudge


def steer_pivot(task: Task, state: np.ndarray, velocity: np.ndarray, lead: float) -> np.ndarray:
    """The controls [B, 2] that give the point `lead` metres ahead of unicycles [B, 3] a velocity [B, 2], or less."""
    control = in_body_frame(state, velocity).T / [1.0, lead]
    limits = np.minimum(task.model.limits, [np.inf, 1 / task.dt])
    return control / np.maximum(abs(control) / limits, 1).max(1, keepdims=True)


def direction(x: np.ndarray) -> np.ndarray:
    """[B, 2], of the headings with which states [B, M] end."""
    return np.column_stack([np.cos(x[:, -1]), np.sin(x[:, -1])])


def in_body_frame(x: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """[2, B], the parts of vectors [B, 2] along those headings, and to the left of them."""
    cos, sin = direction(x).T
    return np.stack([vector[:, 0] * cos + vector[:, 1] * sin, vector[:, 1] * cos - vector[:, 0] * sin])


def _toward(aside: np.ndarray, along: np.ndarray, swing: np.ndarray) -> np.ndarray:
    """Where to swing the axis [B, D] for a direction with these parts across and along it: at full rate if behind."""
    either = swing.sum(0) / np.maximum(norm(swing.sum(0)), 1e-300)  # for a goal dead astern
    behind = np.where(norm(aside) > 1e-6, aside / np.maximum(norm(aside), 1e-6), either)
    return np.where(along >= 0, aside, behind)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.add.reduce(a * b, -1, keepdims=True)


def norm(vector: np.ndarray) -> np.ndarray:
    """The lengths [..., 1] of vectors [..., D]."""
    return np.sqrt(_dot(vector, vector))
