"""The training environments and `PolicyController` with a lidar."""

import numpy as np
import pytest
import torch

from safeswarm.controllers import PolicyController, with_mapping
from safeswarm.envs import Env, InputError, Simulator

PLAIN, RAYS = 102, 16  # the width without a scan, of which the last 64 are the obstacles' slots


def room(*hidden, lidar=True):
    obstacles = [{"center": (2, 0), "radius": 1}, *({"center": center, "radius": 0.2} for center in hidden)]
    agents = [{"start": (0, 0), "goal": (0, 4)}, {"start": (-1, 0), "goal": (-1, 4)}]
    sensor = {"range": 2.5, "rays": RAYS, "noise": 0.001} if lidar else None
    return Env(model={"type": "point_mass", "radius": 0.1}, agents=agents, obstacles=obstacles, lidar=sensor)


def features(controller, env):
    """What it sees at the start [N, F]."""
    simulator, flown = Simulator(env, 3, [0]), with_mapping(controller)
    flown.reset(simulator.task())
    flown.act(obs := simulator.observe())
    return controller.features(obs)[0].float().numpy()


def test_pettingzoo_tells_only_what_the_rays_hit_and_draws_the_rest():
    pytest.importorskip("pettingzoo")
    from safeswarm.envs.learning.parallel import ParallelEnv

    bare, full, known = (
        ParallelEnv(room()),
        ParallelEnv(room((1.8, 0), (-1, 3))),
        ParallelEnv(room((-1, 3), lidar=False)),
    )
    seen = [env.reset(seed=3)[0]["agent_0"] for env in (bare, full, known)]
    assert full.observation_space("agent_0").contains(seen[1]) and np.array_equal(seen[0], seen[1])
    assert np.array_equal(bare.state(), full.state()) and not seen[1][PLAIN - 64 : PLAIN].any()
    assert np.array_equal(seen[1][PLAIN:], Simulator(room(), 3, [0]).observe().scan[0, 0].float())
    assert np.array_equal(full.render(), known.render()) and not np.array_equal(full.render(), bare.render())


def test_a_policy_that_was_trained_with_the_lidar_gets_the_vector_of_its_training():
    pytest.importorskip("torchrl")
    from safeswarm.envs.learning.batched import BatchedEnv

    env = BatchedEnv(room(), 2)
    env.set_seed(3)
    trained = env.rollout(2)["agents", "observation"][0, 0]
    assert np.array_equal(features(PolicyController(torch.nn.Linear(PLAIN + RAYS, 2)), room()), trained)


def test_one_that_was_trained_without_gets_the_mapped_points():
    slots = features(PolicyController(torch.nn.Linear(PLAIN, 2)), room())[:, -64:].reshape(2, 8, 8)
    points = slots[0, slots[0, :, 0] == 1, 1:3]
    assert len(points) == 3 and np.linalg.norm(points - (2, 0), axis=1) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("width", [PLAIN, PLAIN + RAYS])
def test_stored_weights_choose_the_width(width):
    class Learned(PolicyController):
        def network(self, inputs, outputs):
            network = torch.nn.Linear(inputs, outputs)
            network.load_state_dict(torch.nn.Linear(width, 2).state_dict())
            return network

    assert features(Learned(), room()).shape == (2, width)


def test_a_policy_that_takes_neither_width_or_both_is_told_so(monkeypatch):
    class Seek(torch.nn.Module):
        def forward(self, x):
            return x[:, :2]

    with pytest.raises(InputError, match=r"neither 118 inputs.*env\.lidar\.rays=16.*nor the 102"):
        features(PolicyController(torch.nn.Linear(110, 2)), room())
    with pytest.raises(InputError, match=r"^policy: give a"):
        features(PolicyController(), room())
    warnings = []
    monkeypatch.setattr("safeswarm.controllers.adapters.log.warning", lambda *words: warnings.append(words))
    assert features(PolicyController(Seek()), room()).shape == (2, PLAIN) and len(warnings) == 1
