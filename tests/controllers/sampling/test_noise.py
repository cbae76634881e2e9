"""The sampling noise that `PathIntegral` draws: its distribution, and its independence along every key."""

import numpy as np
import pytest
import torch
from scipy import stats

from safeswarm.controllers import PathIntegral
from safeswarm.controllers.sampling.noise import sampling_noise
from safeswarm.envs import Env, Simulator

torch.set_num_threads(1)

AXES = ["seed", "step", "episode", "agent", "row", "sample"]


def keys(seed, episodes, steps):
    """The controller's keys [steps·E·N, 2] for three agents at rest."""
    simulator = Simulator(Env(agents=[{"start": (0, y), "goal": (9, y)} for y in range(3)]), seed, episodes)
    controller, found = PathIntegral(), []
    controller.place(simulator.task().model, torch.device("cpu"), "torch")
    controller.reset(simulator.task())
    for _ in range(steps):
        found.append(torch.from_numpy(controller.pose(simulator.observe())[2].key))
        simulator.step(torch.zeros(len(episodes), 3, 2))
    return torch.cat(found)


@pytest.fixture(scope="module")
def noise():
    drawn = sampling_noise(torch.cat([keys(seed, range(6), 6) for seed in range(3)]), 12, 256)
    return drawn.double().numpy().reshape(3, 6, 6, 3, 12, 256)


def test_the_noise_is_standard_normal(noise):
    powers = noise.reshape(-1, 1) ** np.arange(1, 5)
    scores = (powers.mean(0) - [0, 1, 0, 3]) / np.sqrt(np.array([1, 2, 15, 96]) / noise.size)
    print(f"\nmoments of {noise.size} draws: {powers.mean(0).round(4)}, {scores.round(1)} standard errors")
    assert np.abs(scores).max() < 4
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    assert 4 < np.abs(noise).max() < 4.9


@pytest.mark.parametrize("axis", AXES)
def test_the_noise_is_independent_along(noise, axis):
    along = np.moveaxis(noise, AXES.index(axis), 0)
    for values in (along, (along**2 - 1) / 2**0.5):  # squares show a radius that two draws share
        rows = values.reshape(len(values), -1)
        scores = (rows @ rows.T)[np.triu_indices(len(rows), 1)] / rows.shape[1] ** 0.5
        print(f"\n{axis}: largest of {scores.size} correlations is {np.abs(scores).max():.1f} standard errors")
        assert np.abs(scores).max() < stats.norm.isf(1e-4 / scores.size)


def test_a_draw_depends_on_its_key_and_place_alone():
    batch = sampling_noise(keys(0, [3, 4, 5], 1), 9, 20_000)  # large enough to be made in several chunks
    alone = sampling_noise(keys(0, [4], 1), 4, 64)
    assert torch.equal(batch[3:6, :4, :64], alone)
    assert torch.equal(batch[3:6, :, :64], sampling_noise(keys(0, [4], 1), 9, 64))
