"""Random numbers as a pure function of seed, purpose, episode, agent and step.

Nothing is streamed, so no draw depends on what else is in the batch or on what was drawn before.
"""

import enum

import numpy as np
from scipy.special import ndtri

from ..core.compiling import compiled


class Purpose(enum.IntEnum):
    """What a number is for. Stored results depend on these values."""

    SCENE = 1
    PLANT = 2
    OBSERVATION = 3
    CONTROLLER = 4
    GUST = 5
    RADIO = 6
    LIDAR = 7


@compiled(inline="always")
def _fold(key: np.uint64, value: np.uint64) -> np.uint64:
    z = key + (value + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@compiled
def _fold_each(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of flat arrays, the second as long as the first or of one value."""
    out = np.empty_like(keys)
    for i in range(len(keys)):
        out[i] = _fold(keys[i], values[i if len(values) > 1 else 0])
    return out


def fold(key: np.ndarray, value: np.ndarray | int) -> np.ndarray:
    """New uint64 keys from keys and non-negative integers, broadcast together (the SplitMix64 finaliser)."""
    key, value = np.asarray(key, np.uint64), np.asarray(value, np.uint64)
    if value.ndim:
        key, value = (part.copy() for part in np.broadcast_arrays(key, value))
    return _fold_each(key.ravel(), value.ravel()).reshape(key.shape)


def agent_keys(seed: int, purpose: Purpose, episodes: np.ndarray, agents: int) -> np.ndarray:
    """One key for each episode and agent: uint64 [E, N]."""
    root = fold(fold(np.zeros(1, np.uint64), seed), int(purpose))
    return fold(fold(root, episodes)[:, None], np.arange(agents))


def normal(keys: np.ndarray, step: int, count: int) -> np.ndarray:
    """`count` standard normal numbers for each key [...] at one step: float64 [..., count]."""
    return ndtri(_uniform(keys.ravel(), step, count)).reshape(*keys.shape, count)


@compiled
def _uniform(keys: np.ndarray, step: int, count: int) -> np.ndarray:
    out = np.empty((len(keys), count))
    for i, key in enumerate(keys):
        for c in range(count):
            out[i, c] = ((_fold(_fold(key, np.uint64(step)), np.uint64(c)) >> np.uint64(12)) + 0.5) * 2.0**-52
    return out


def scene_generator(seed: int, episode: int) -> np.random.Generator:
    """The generator from which one episode's scene is drawn."""
    return np.random.default_rng([seed, int(Purpose.SCENE), episode])
