"""What a scene allows at its start, and what it refuses."""

import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from safeswarm.envs import Env, InputError, Model, Scene, Simulator
from safeswarm.envs.families import Swarm
from safeswarm.envs.scene.graph import Graph


@dataclass(frozen=True, kw_only=True)
class Momentum(Model):
    """A body of 4 kg whose state holds its momentum, not its velocity."""

    dim, state_size, control_size = 2, 4, 2

    def drift(self, x):
        return torch.cat([x[..., 2:] / 4, 0 * x[..., 2:]], -1)

    def control_matrix(self, x):
        return torch.eye(4).to(x)[:, 2:].expand(*x.shape, 2)


@pytest.mark.parametrize(
    ("model", "at_limit", "over"),
    [
        ("point_mass", {"speed": 1, "heading": 0.7}, {"speed": 1.01}),
        ("point_mass", {"start": [0, 0, 0.6, 0.8]}, {"start": [0, 0, 0.8, 0.8]}),
        ("uav", {"start": [0, 0, -1, 9]}, {"start": [0, 0, -2, 0]}),
        ("unicycle", {"start": [0, 0, 3]}, {"speed": -2}),
        (Momentum, {"start": [0, 0, 4, 0]}, {"start": [0, 0, 4, 1]}),
        (Momentum, {"speed": 1}, {"speed": 2}),
    ],
)
def test_no_agent_starts_above_the_speed_limit(model, at_limit, over):
    def scene(keys):
        agents = [{"start": [5, 5], "goal": [9, 9]}, {"start": [0, 0], "goal": [9, 0]} | keys]
        return Scene(model={"type": model, "speed_limit": 1}, agents=agents)

    assert len(scene(at_limit).agents) == 2
    with pytest.raises(InputError, match=rf"agents\.1\.{next(iter(over))}: .* speed limit of 1 m/s"):
        scene(over)


@pytest.mark.parametrize("other", ["wall", "disc", "box", "body"])
@pytest.mark.parametrize("origin", [0, 3_948_996, 5e8])
def test_touching_is_neither_an_error_nor_a_collision(other, origin):
    def env(x, overlap):
        agent = {"start": [x + 0.15 - overlap, 0], "goal": [x + 5, 0]}
        world = {
            "wall": {"bounds": {"min": [x, -9], "max": [x + 9, 9]}},
            "disc": {"obstacles": [{"center": [x - 0.7, 0], "radius": 0.7}]},
            "box": {"obstacles": [{"center": [x - 0.35, 0], "size": [0.7, 1]}]},
            "body": {"agents": [agent, {"start": [x - 0.15, 0], "goal": [x - 5, 0]}]},
        }
        return Env(**{"model": {"radius": 0.15}, "agents": [agent]} | world[other])

    for x in origin + np.arange(-12, 12) / 10:
        simulator = Simulator(env(x, 0), 0, [0])
        assert 0 <= simulator.clearance.min() < 1e-6
        simulator.step(torch.zeros(simulator.control.shape))
        assert 0 <= simulator.clearance.min() < 1e-6
    with pytest.raises(InputError, match=r"agents\.\d\.start"):
        env(origin, 1e-5)


def test_a_micrometre_of_overlap_is_a_collision():
    agent, walls = {"start": [1, 0, -1e-5, 0], "goal": [5, 0]}, {"min": [0, -9], "max": [9, 9]}
    simulator = Simulator(Env(model={"radius": 1}, agents=[agent], bounds=walls), 0, [0])
    simulator.step(torch.zeros(1, 1, 2))
    assert simulator.clearance[0, 0] == pytest.approx(-1e-6)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"model": {"control_limit": [[-0.3, 0.5], [-2, 2]]}}, "control_limit: separate lower and upper bounds"),
        ({"model": {"control_limit": [-0.3, 0.5]}}, "control_limit: separate lower and upper bounds"),
        ({"model": {"control_limit": {"min": 0, "max": 1}}}, "control_limit: separate lower and upper bounds"),
        ({"model": {"speed_limit": [0, 1]}}, "speed_limit: a range"),
        ({"model": {"radius": [0.1, 0.5]}}, "radius: several radii"),
        ({"model": {"min_speed": 0}}, "min_speed"),
        ({"agents": [{"start": [0, 0], "goal": [1, 1], "speed_limit": 1}]}, "agents.0.speed_limit"),
        ({"obstacles": [{"vertices": [[0, 0]]}]}, "obstacles.0.vertices"),
    ],
)
def test_what_is_not_supported_is_said_so(keys, cause):
    with pytest.raises(InputError, match=f"{cause}.*not supported"):
        Scene(**{"agents": [{"start": [0, 0], "goal": [1, 1]}]} | keys)


@pytest.mark.parametrize(
    ("graph", "table"),
    [
        (Graph(), [[]]),
        (Graph(), [[1, 2], [0, 2], [0, 1]]),
        (Graph(type="ring"), [[]]),
        (Graph(type="ring"), [[1], [0]]),
        (Graph(type="ring"), [[1, 3], [0, 2], [1, 3], [0, 2]]),
        (Graph(type="edges"), [[], []]),
        (Graph(type="edges", edges=[(3, 0), (0, 1), (1, 0)]), [[1, 3], [0, -1], [-1, -1], [0, -1]]),
    ],
)
def test_fixed_neighbours(graph, table):
    assert graph.fixed(len(table)).tolist() == table


def test_a_sparse_graph_needs_little_memory():
    tracemalloc.start()
    shapes = [graph.fixed(10_000).shape for graph in (Graph(type="ring"), Graph(type="edges", edges=[(0, 9)]))]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert shapes == [(10_000, 2), (10_000, 1)] and peak < 2e7


@pytest.mark.parametrize(
    "graph", ["complete", {"k": 5000}, {"type": "edges", "edges": [(0, i) for i in range(1, 2100)]}]
)
def test_a_dense_graph_has_a_limit(graph):
    with pytest.raises(InputError, match=r"env\.graph\..* limit of 4,194,304 links"):
        Env(Swarm(agents=2100), graph=graph)
