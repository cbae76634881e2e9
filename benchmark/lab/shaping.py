"""Bends smooth curves to an episode's paths, and away from all that they come too near.

It minimises ∫ |p − path|² + τ⁶·|jerk|² + weight·Σ (margin − gap)₊² dt by Gauss–Newton, for the whole team at once.
That is a local search, whose result must be checked.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import make_interp_spline
from scipy.sparse.linalg import spsolve

from .curves import MOST_PIECES, Curves, Splines
from .room import Room

_SMOOTHING = 0.25  # τ, s
_STOPPING = 1.0  # s that are added for the last drone to come to rest
_SHORTEST = 0.4  # s, of a piece
_MARGIN, _SETTING_OUT = 0.06, 1.5  # m; and the seconds over which it grows from 0, as a start cannot be moved
_WEIGHTS = (10.0, 100.0, 2000.0)  # in turn: a soft push finds the side to pass on, and a hard one keeps to it
_PARKED = 0.3  # the weight of a drone's path once it has arrived, so that it is the one to make way
_INSIDE, _HOMING = 0.7, 0.05  # the share of its goal's radius within which a curve should end; and s, see `_astray`
_TRAVEL, _SAMPLES = 0.04, (12, 200)  # m from one sample to the next, and the fewest and most in a piece
_ROUNDS, _ENOUGH = 30, 2e-3  # of each search; and the share of the cost that one must gain


class Paths(NamedTuple):
    """What N agents flew in an episode of T steps."""

    position: np.ndarray  # [T + 1, N, D], m
    dt: float  # s
    arrival: np.ndarray  # [N], s after which each one stays where it is
    goal: np.ndarray  # [N, D], m
    goal_radius: float  # m

    def at(self, times: np.ndarray) -> np.ndarray:
        """Positions [K, N, D] at times [K], also after the end."""
        held, steps = np.concatenate([self.position, self.position[-1:]]), np.arange(len(self.position) + 1)
        return make_interp_spline(steps * self.dt, held, 1)(times.clip(max=steps[-1] * self.dt))


def shape(paths: Paths, room: Room, slowing: float) -> Curves:
    """Curves that take `slowing` times as long as the paths, while the room's obstacles move as they did."""
    duration = (len(paths.position) - 1) * paths.dt + _STOPPING
    pieces = min(math.ceil(duration / _SHORTEST), MOST_PIECES)
    speed = np.linalg.norm(np.diff(paths.position, axis=0), axis=2).max(initial=0.0) / paths.dt
    samples = int(np.clip(speed * duration / pieces / _TRAVEL, *_SAMPLES))
    splines = Splines(pieces, duration / pieces)
    problem = _Problem(paths, room, splines, np.linspace(0, duration, pieces * samples + 1), slowing)
    moves = problem.improved(np.zeros(problem.size), weight=0.0)
    moves += 1e-3 * np.random.default_rng(0).normal(size=problem.size)  # two that meet head-on must pick a side
    for weight in _WEIGHTS:
        moves = problem.improved(moves, weight)
    start = paths.position[0]
    return splines.curves(start + np.concatenate([0 * start[None], moves.reshape(-1, *start.shape)])).slowed(slowing)


class _Problem:
    """Its unknowns are the `moves` from the starts of all control points but the first, [M − 1, N, D] flattened."""

    def __init__(self, paths: Paths, room: Room, splines: Splines, times: np.ndarray, slowing: float) -> None:
        self._paths, self._room, self._times, self._slowing = paths, room, times, slowing
        self._start, each = paths.position[0], sparse.identity(paths.goal.size)
        position, jerk = (sparse.csr_matrix(splines.weights(times, n)[:, 1:]) for n in (0, 3))
        self._position = sparse.kron(position, each, "csr")
        self.size = self._position.shape[1]
        following = np.where(times[:, None] > paths.arrival, math.sqrt(_PARKED), 1.0).repeat(paths.goal.shape[1])
        self._linear = sparse.vstack(
            [sparse.diags(following) @ self._position, _SMOOTHING**3 * sparse.kron(jerk, each)]
        )
        self._linear = self._linear.tocsr()
        self._wanted = np.append(following * (paths.at(times) - self._start).ravel(), 0 * following)
        self._curvature = self._linear.T @ self._linear

    def improved(self, moves: np.ndarray, weight: float) -> np.ndarray:
        """Those at a local minimum for this weight."""
        cost, (shortfalls, slopes) = self._cost(moves, weight)
        for _ in range(_ROUNDS):
            slopes = slopes @ self._position
            descent = weight * slopes.T @ shortfalls - self._linear.T @ (self._linear @ moves - self._wanted)
            step = spsolve((self._curvature + weight * slopes.T @ slopes).tocsc(), descent)
            for share in 0.5 ** np.arange(10):
                lower, (shortfalls, slopes) = self._cost(moves + share * step, weight)
                if lower < cost:
                    break
            else:
                return moves
            moves, gain, cost = moves + share * step, cost - lower, lower
            if gain < share * _ENOUGH * cost:
                break
        return moves

    def _cost(self, moves: np.ndarray, weight: float) -> tuple[float, tuple[np.ndarray, sparse.csr_matrix]]:
        """It, and Q shortfalls in metres, with the slopes [Q, K·N·D] of their gaps in the sampled positions."""
        points = self._start + (self._position @ moves).reshape(-1, *self._start.shape)
        (near, near_slopes), (astray, astray_slopes) = self._too_near(points), self._astray(points)
        shortfalls, misfit = np.append(near, astray), self._linear @ moves - self._wanted
        slopes = sparse.vstack([near_slopes, astray_slopes], "csr")
        return misfit @ misfit + weight * shortfalls @ shortfalls, (shortfalls, slopes)

    def _too_near(self, points: np.ndarray) -> tuple[np.ndarray, sparse.csr_matrix]:
        gaps = self._room.gaps(points, self._slowing * self._times, _MARGIN)
        short = _MARGIN * np.minimum(self._times[gaps.sample] / _SETTING_OUT, 1) - gaps.size
        slope = gaps.slope * (short > 0)[:, None]
        theirs = _slopes(points, gaps.sample, gaps.other.clip(min=0), -slope * (gaps.other >= 0)[:, None])
        return short.clip(min=0), _slopes(points, gaps.sample, gaps.drone, slope) + theirs

    def _astray(self, points: np.ndarray) -> tuple[np.ndarray, sparse.csr_matrix]:
        """The ends that are too far from their goals. Each counts as much as `_HOMING` seconds of samples."""
        toward, scale = self._paths.goal - points[-1], math.sqrt(_HOMING / self._times[1])
        distance = np.linalg.norm(toward, axis=1)
        drones = np.flatnonzero((short := distance - _INSIDE * self._paths.goal_radius) > 0)
        slope = toward[drones] / distance[drones, None]
        return scale * short[drones], _slopes(points, np.full(len(drones), len(points) - 1), drones, scale * slope)


def _slopes(points: np.ndarray, sample: np.ndarray, drone: np.ndarray, slope: np.ndarray) -> sparse.csr_matrix:
    """[Q, K·N·D]: each `slope` [Q, D], at the place of its sample and drone among the points [K, N, D]."""
    count, dim = slope.shape
    columns = ((sample * points.shape[1] + drone) * dim)[:, None] + np.arange(dim)
    return sparse.csr_matrix((slope.ravel(), columns.ravel(), dim * np.arange(count + 1)), (count, points.size))
