"""What keeps a world from being ideal: gusts, and a radio that loses and delays. All draws are keyed."""

import collections
import dataclasses
import math

import numpy as np
import torch

from ..core.checked import NonNegative, Positive, Record, Share
from . import keyed
from .observation import Observation

#: A gust is cut off at this many standard deviations on each axis.
GUST_LIMIT = 3.0


class Gust(Record):
    """An Ornstein–Uhlenbeck wind of each agent's own, added to the steady one."""

    speed: NonNegative = 0.0  # m/s, the standard deviation on each axis
    time: Positive = 2.0  # s, the correlation time


class Radio(Record):
    """The links between neighbours."""

    loss: Share = 0.0  # the share of steps in which a link is down, both ways
    delay: NonNegative = 0.0  # s, the age of all that an agent hears


class Wind:
    """The wind at each agent of a batch, from the keys [E, N] of its gusts. It is stationary from the start."""

    def __init__(self, steady: tuple[float, ...] | None, gust: Gust, keys: np.ndarray, dim: int, dt: float) -> None:
        self._gust, self._keys, self._kept = gust, keys, math.exp(-dt / gust.time)
        self._steady = np.broadcast_to(steady or 0.0, (*keys.shape, dim))
        self._deviations = np.zeros(self._steady.shape)

    def during(self, step: int) -> np.ndarray:
        """[E, N, D] in m/s. Call it for each step in turn."""
        if self._gust.speed:
            kept, fresh = self._kept if step else 0.0, keyed.normal(self._keys, step, self._steady.shape[-1])
            self._deviations = kept * self._deviations + math.sqrt(1 - kept * kept) * fresh
        return self._steady + self._gust.speed * self._deviations.clip(-GUST_LIMIT, GUST_LIMIT)


class Channel:
    """Carries what agents send to their neighbours, from the keys [E, N] of its losses."""

    def __init__(self, radio: Radio, keys: np.ndarray, dt: float) -> None:
        self._loss, self._keys = radio.loss, keys
        self._sent = collections.deque[Observation](maxlen=round(radio.delay / dt) + 1)

    def carry(self, ideal: Observation) -> Observation:
        """A step's observation as this radio leaves it. Call it at least once for each step."""
        if not self._sent or self._sent[-1].step != ideal.step:
            self._sent.append(dataclasses.replace(ideal, scan=None).copy())
        heard = self._sent[0].copy()
        neighbours = heard.neighbours.numpy()
        if self._loss:
            own, other = np.arange(neighbours.shape[1])[:, None], neighbours.clip(min=0)
            keys = self._keys[np.arange(len(neighbours))[:, None, None], np.minimum(own, other)]
            down = keyed.fold(keyed.fold(keys, ideal.step), np.maximum(own, other)) < self._loss * 2.0**64
            down |= neighbours < 0
            neighbours[:] = np.take_along_axis(np.where(down, -1, neighbours), down.argsort(-1, kind="stable"), -1)
        received = heard if self._sent.maxlen != 1 else None
        return dataclasses.replace(ideal, neighbours=torch.from_numpy(neighbours), delayed=received)
