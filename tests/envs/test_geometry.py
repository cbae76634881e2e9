"""The compiled distance to a box and the one on tensors, against each other and a search over the surface."""

import numpy as np
import pytest
import torch

from safeswarm.controllers.sampling.geometry import signed_to_box, to_box
from safeswarm.envs import fields, geometry


def surface(half, count=61):
    """Points all over the faces of a box."""
    nodes = np.stack(np.meshgrid(*(np.linspace(-h, h, count) for h in half)), -1).reshape(-1, len(half))
    return nodes[(np.abs(nodes) == half).any(1)]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("size", "radius"), [(1, 0), (0, 0.7), (1, 0.3)], ids=["box", "sphere", "rounded"])
def test_every_form_is_the_distance_to_the_nearest_point_of_the_surface(dim, size, radius):
    rng, time = np.random.default_rng(0), 0.6
    center, half, velocity = rng.normal(size=dim), size * rng.uniform(0.5, 1, dim), rng.normal(size=dim)
    rows, faces = np.concatenate([center, half, velocity, [radius]])[None], surface(half, 61 if size else 1)
    for offset in rng.uniform(-1.4, 1.4, (40, dim)):
        p = center + time * velocity + offset
        triple = (*p, 0.0)[:3]
        distance, normal = geometry.distance_and_normal(rows, 0, triple, time)
        sign = -1 if (np.abs(offset) < half).all() else 1
        assert distance == pytest.approx(sign * np.linalg.norm(faces - offset, axis=1).min() - radius, abs=0.025)
        assert geometry.signed_distance(rows, 0, triple, time) == distance

        point, box = torch.tensor(p, requires_grad=True), (torch.tensor(center + time * velocity), torch.tensor(half))
        generic = signed_to_box(point, *box, softening=1e-14)
        assert generic.item() - radius == pytest.approx(distance, abs=1e-12)
        assert torch.autograd.grad(generic, point)[0].tolist() == pytest.approx(normal[:dim], abs=1e-12)
        assert to_box(point, *box).item() == pytest.approx(max(distance + radius, 0) ** 2, abs=1e-12)


@pytest.mark.parametrize("half", [0.0, 1.0])
def test_the_normal_at_the_very_centre_is_a_face_of_the_plane(half):
    rows = np.array([[0, 0, half, half, 0, 0, 0.5]])
    assert geometry.distance_and_normal(rows, 0, (0.0, 0.0, 0.0), 0.0) == (-half - 0.5, (1, 0, 0))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_field_holds_the_distance_to_the_nearest_of_all_obstacles(dim):
    rng, box = np.random.default_rng(0), np.arange(12)[:, None] % 2
    center, half = rng.uniform(0, 9, (12, dim)), box * rng.uniform(0.1, 1, (12, dim))
    rows, grid = np.hstack([center, half, 0 * half, 0.4 * (1 - box)]), fields.Grid((-1.0,) * dim, 0.5, (21,) * dim)
    nodes = grid.nodes()[..., None, :]
    truth = np.linalg.norm(nodes - nodes.clip(center - half, center + half), axis=-1) - rows[:, -1]
    assert fields.obstacle_distance(grid, rows) == pytest.approx(truth.min(-1).clip(min=0), abs=1e-6)


@pytest.mark.parametrize("agents", [0, 1, 2, 7, 300])
def test_the_order_of_x_is_a_stable_sort(agents):
    rng = np.random.default_rng(agents)
    position, present = rng.integers(9, size=(agents, 2)).astype(float), rng.random(agents) < 0.8
    truth = [i for i in np.argsort(position[:, 0], kind="stable") if present[i]]
    assert geometry.in_order_of_x(position, present).tolist() == truth
