"""Nothing is timed here: only that the contenders of `make speed` do the same work."""

import numpy as np
import pytest
import torch

from safeswarm.benchmark.studies.speed.measures import side_by_side
from safeswarm.benchmark.studies.speed.workload import Workload
from safeswarm.controllers.sampling.noise import sampling_noise


def test_the_peer_and_the_limit_compute_our_cost():
    work = Workload(1)
    settings, problem = work.settings, work.problem
    ours = work.controller.backend.path_values(settings, problem) * settings.temperature
    noise = sampling_noise(torch.from_numpy(problem.key), 80, 1024).reshape(3, 40, 2, 1024)

    state, cost, peer = (
        torch.from_numpy(np.pad(problem.state, ((0, 0), (0, 1)))).repeat_interleave(1024, 0),
        work.cost(slice(None)),
        0,
    )
    for k in range(40):
        control = noise[:, k].transpose(1, 2).reshape(-1, 2) * torch.from_numpy(problem.sigma[k])
        peer, state = peer + cost(state, control), work.dynamics(state, control)
    bare = work.bare(noise.reshape(3, 40, 2, 4, 256).permute(0, 3, 1, 2, 4).contiguous().numpy())
    for theirs in (peer.reshape(3, -1).numpy(), bare):
        assert np.quantile(np.abs(theirs / ours - 1), 0.95) < 1e-3


@pytest.mark.parametrize("batched", [False, True])
def test_the_peer_answers_every_problem(batched):
    controls = torch.vstack(Workload(1).peer(batched, compiled=False)())
    assert controls.shape == (3, 2)
    assert controls.isfinite().all()


def test_contenders_take_turns_and_the_warm_up_does_not_count():
    clock = iter(range(100))
    # Calls 0 and 1 warm up; `a` then reads 2, 4 and 6.
    assert side_by_side(dict.fromkeys("ab", lambda: next(clock)), rounds=3, turn=0) == {"a": 4, "b": 5}
