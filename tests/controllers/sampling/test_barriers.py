"""The barrier functions and the printed barrier-state equation."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.special import expit

from safeswarm.controllers import Barrier
from safeswarm.controllers.sampling.barriers import LARGEST, inverse_barrier_rate
from safeswarm.envs import InputError

FORMULAS = {
    "inverse": lambda h: 1 / h,
    "log": lambda h: -np.log(h / (1 + h)),
    "tolerant": lambda h: expit(-h / 2) + np.logaddexp(0, -h / 2),
}


@pytest.mark.parametrize("kind", FORMULAS)
def test_values_and_slopes_match_the_formulas(kind):
    h = np.array([0.01, 0.3, 1, 8, 20] + [0, -0.5, -2000] * (kind == "tolerant"))
    slope, value = torch.func.vmap(torch.func.grad_and_value(Barrier(kind=kind, width=2)))(torch.tensor(h))
    formula = FORMULAS[kind]
    np.testing.assert_allclose(value, formula(h), rtol=1e-9)
    np.testing.assert_allclose(slope, (formula(h + 1e-6) - formula(h - 1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("kind", FORMULAS)
def test_a_deeper_violation_never_costs_less(kind):
    value = Barrier(kind=kind)(torch.tensor([-1e6, -50, -1, 0, 1e-4, 0.1, 5, 1e3, 1e12]))
    assert value.isfinite().all() and (value.diff() <= 0).all()
    assert value[-1] == pytest.approx(0, abs=1e-9)


def test_the_printed_barrier_is_negative_inside_an_obstacle():
    assert Barrier(floor=None)(torch.tensor([-2.0, 0.0, 2.0])).tolist() == [-0.5, LARGEST, 0.5]
    with pytest.raises(InputError, match="floor"):
        Barrier(kind="log", floor=None)


@pytest.mark.parametrize("offset", [0.0, 1.5, -0.5])
def test_the_equation_has_the_solution_one_over_h_plus_a_decaying_error(offset):
    def rate(t, w):
        return inverse_barrier_rate(w, 1.2 + np.sin(t), np.cos(t), gamma=0.5)

    t = np.linspace(0, 8, 30)
    w = solve_ivp(rate, (0, 8), [1 / (1.2 + offset)], t_eval=t, rtol=1e-10, atol=1e-12).y[0]
    np.testing.assert_allclose(w, 1 / (1.2 + np.sin(t) + offset * np.exp(-0.5 * t)), rtol=1e-7)
