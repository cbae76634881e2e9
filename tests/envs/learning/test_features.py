import numpy as np
import pytest
import torch

from safeswarm.envs import Env, Simulator
from safeswarm.envs.families import Crossing, Forest3D, Swarm
from safeswarm.envs.learning.features import Features


def slots(found, count, width):
    rows = [[1, *row] for _, row in sorted(found, key=lambda pair: pair[0])][:count]
    return np.concatenate([*rows, np.zeros((count - len(rows)) * (1 + width))])


@pytest.mark.parametrize("generator", [Crossing(), Forest3D(), Swarm(agents=12)], ids=repr)
def test_the_layout_is_the_manual_s(generator):
    env, features = Env(generator), Features(3, 5, 4.0)
    simulator = Simulator(env, 1, [4, 2])
    for _ in range(20):
        simulator.step(torch.full(simulator.control.shape, 0.3))
    obs, dim = simulator.observe(), env.template.model.dim
    obs.present[:, 1] = False
    got = features(simulator.task(), obs)
    assert got.shape[2] == features.size(env.template.model)
    for e, i in np.ndindex(got.shape[:2]):
        scene, position, velocity = env.scene(1, [4, 2][e]), obs.position[e].numpy(), obs.velocity[e].numpy()
        here, others, things = position[i], [], []
        for j in obs.neighbours[e, i].tolist():
            if j not in (-1, 1):
                others.append((np.linalg.norm(position[j] - here), [*(position[j] - here), *velocity[j]]))
        for row in scene.rows:
            center, half = row[:dim] + obs.time * row[2 * dim : -1], row[dim : 2 * dim]
            gap = np.linalg.norm(here.clip(center - half, center + half) - here) - row[-1]
            things += [(gap, [*(center - here), *row[dim:]])] * bool(gap <= 4)
        walls = np.minimum([*(here - scene.walls[0]), *(scene.walls[1] - here)], 4)
        own = [*(scene.goals[i] - here), *simulator.state[e, i, dim:], *walls]
        assert got[e, i] == pytest.approx([*own, *slots(others, 3, 2 * dim), *slots(things, 5, 3 * dim + 1)])
