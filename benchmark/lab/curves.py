"""A team's curves as a Crazyflie stores them: polynomials of degree 7, here in pieces of one length on one clock."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.interpolate import BSpline, PPoly

DEGREE = 7
MOST_PIECES = 31  # that fit the firmware's 4,096 bytes
_SHARED = 4  # derivatives that two pieces have in common, from the position to the jerk


class Curves(NamedTuple):
    """Those of N drones in P pieces."""

    coefficients: np.ndarray  # [P, 8, N, D], of rising powers of the seconds since a piece's start
    piece: float  # s

    @property
    def duration(self) -> float:
        """s."""
        return len(self.coefficients) * self.piece

    def __call__(self, times: np.ndarray, derivative: int = 0) -> np.ndarray:
        """Positions [K, N, D] at times [K], or one of their derivatives."""
        joints = self.piece * np.arange(len(self.coefficients) + 1)
        return PPoly(self.coefficients.swapaxes(0, 1)[::-1], joints)(times, derivative)

    def times(self, step: float) -> np.ndarray:
        """From the start to the end, at most `step` seconds apart."""
        return np.linspace(0, self.duration, math.ceil(self.duration / step) + 1)

    def slowed(self, factor: float) -> "Curves":
        """The same paths, in so many times as long."""
        return Curves(self.coefficients / factor ** np.arange(DEGREE + 1)[:, None, None], self.piece * factor)

    def at_height(self, height: float) -> "Curves":
        """In space, if they are in the plane."""
        lifted = np.zeros((*self.coefficients.shape[:3], 3))
        lifted[:, 0, :, 2], lifted[..., : self.coefficients.shape[3]] = height, self.coefficients
        return Curves(lifted, self.piece)

    def peak(self, derivative: int) -> float:
        """The greatest length that a derivative has for any drone, found at the ends and the roots of its slope."""
        rates, most = polynomial.polyder(self.slowed(1 / self.piece).coefficients, derivative, axis=1), 0.0
        for vector in np.moveaxis(rates, 1, -1).reshape(-1, rates.shape[3], rates.shape[1]):
            squared = np.sum([np.convolve(axis, axis) for axis in vector], 0)
            slope = polynomial.polytrim(polynomial.polyder(squared), 1e-12 * abs(squared).max())
            places = np.append(polynomial.polyroots(slope).real.clip(0, 1), [0, 1])
            most = max(most, polynomial.polyval(places, squared).max())
        return math.sqrt(most) / self.piece**derivative


class Splines:
    """All curves of so many pieces that are smooth to the jerk, and at rest at both ends. Each has M control points,
    of which the first is its start and the last its end.
    """

    def __init__(self, pieces: int, piece: float) -> None:
        self._joints, self._piece = piece * np.arange(pieces + 1), piece
        knots = self._joints.repeat([DEGREE + 1, *[DEGREE + 1 - _SHARED] * (pieces - 1), DEGREE + 1])
        count = len(knots) - DEGREE - 1
        #: M
        self.size = count - 2 * (_SHARED - 1)
        owners = (np.arange(count) - (_SHARED - 1)).clip(0, self.size - 1)  # B-splines at an end move as one
        self._basis = BSpline(knots, np.eye(self.size)[owners], DEGREE)

    def weights(self, times: np.ndarray, derivative: int = 0) -> np.ndarray:
        """[K, M], of each control point in the position at times [K], or in one of its derivatives."""
        return self._basis(times, derivative)

    def curves(self, points: np.ndarray) -> Curves:
        """With these control points [M, N, D]."""
        taylor = [self.weights(self._joints[:-1], n) / math.factorial(n) for n in range(DEGREE + 1)]
        coefficients = np.einsum("npm,mid->pnid", taylor, points - points[0])
        coefficients[:, 0] += points[0]
        return Curves(coefficients, self._piece)
