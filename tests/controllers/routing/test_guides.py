"""Guides against closed forms and a plain solution of the same equations, and on maps too large to keep whole."""

import numpy as np
import pytest

from safeswarm.benchmark import run
from safeswarm.controllers.routing import guides
from safeswarm.controllers.routing.marching import Geodesics
from safeswarm.envs import Env, Simulator, families, fields


def test_the_geodesic_round_a_disc_is_two_tangents_and_an_arc():
    grid = fields.Grid.covering(np.full(2, -6.0), np.full(2, 6.0), 0.04, 1e6)
    disc, nowhere = np.array([[0, 0, 0, 0, 0, 0, 1.5]]), np.array([[-np.inf] * 2, [np.inf] * 2])
    field = Geodesics(grid, fields.clearance(grid, disc, nowhere, 0.5), 1e-6).to(np.array([4.0, 0]))
    assert field[grid.nearest(np.array([-4.0, 0]))] == pytest.approx(2 * np.sqrt(12) + 2 * np.pi / 3, rel=0.03)


@pytest.mark.parametrize("shape", [(30, 25), (12, 11, 10)])
def test_every_node_solves_the_upwind_eikonal_equation(shape):
    grid, clearance = fields.Grid((0.0,) * len(shape), 0.5, shape), np.random.default_rng(0).uniform(0.5, 1, shape)
    goal = np.full(len(shape), 2.1)
    field = Geodesics(grid, clearance, 1.0).to(goal).astype(float)
    padded, inside = np.pad(field, 1, constant_values=np.inf), (slice(1, -1),) * len(shape)
    earlier = [np.minimum(np.roll(padded, 1, a), np.roll(padded, -1, a))[inside] for a in range(len(shape))]
    slope = np.sqrt(sum(np.maximum(field - value, 0) ** 2 for value in earlier)) / grid.cell
    far = grid.distance(goal) > 1.5
    assert slope[far] == pytest.approx(1 + (1 - clearance[far]) ** 2, rel=1e-4)


def test_guides_that_do_not_fit_are_thinned_and_still_lead_out_of_a_trap(monkeypatch):
    task = Simulator(Env(families.Trap()), 0, [0]).task()
    whole = guides.Guides(task, enabled=True)
    monkeypatch.setattr(guides, "_MOST_NODES", 8000)
    thin = guides.Guides(task, enabled=True)
    assert (
        thin.fields.values[0][:-1, :-1]
        == whole.fields.values[0][::2, ::2][: len(thin.fields.values[0]) - 1, : thin.fields.values[0].shape[1] - 1]
    ).all()
    assert (thin.first(1) == whole.first(1)).all()
    for name, env in (("bas_shield", "trap"), ("bas_shield", "forest"), ("dbas_ddp", "trap")):
        assert run(name, env, episodes=1).success.all()
