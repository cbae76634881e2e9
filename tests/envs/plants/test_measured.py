"""The measured Crazyflie: against an ODE solver, its limits, and the published downwash."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from safeswarm.envs import Env, InputError, Simulator
from safeswarm.envs.families import Forest3D
from safeswarm.envs.plants import MeasuredCrazyflie, measured

from .test_plants import brisk, fly, team

PLANT = "crazyflie_measured"
# Grams at rest, by the Neural-Swarm2 network of Shi, Hönig and others: a row for each of ASIDE, in metres.
ASIDE, BELOW = np.array([[0], [0.05], [0.1], [0.2]]), np.array([0.2, 0.3, 0.5, 0.7, 1.0])
GRAMS = [[8.2, 8.3, 5.9, 2.9, 2.2], [6.4, 5.7, 3.8, 2.7, 2.2], [1.7, 1.4, 1.3, 1.6, 2.0], [0.3, 0.4, 0.4, 0.5, 0.7]]


@pytest.mark.parametrize(("dim", "dt"), [(2, 0.1), (3, 0.037)])
def test_it_solves_its_equations(dim, dt):
    plant, wind = MeasuredCrazyflie(lag=0.2, gain=0.6, drag=0.5), np.array([1, -2, 0.5])[:dim]
    commands, x, truth = brisk(2)[:, :dim] / 2, np.append(np.ones(2 * dim), np.zeros(dim)), []
    for u in commands:

        def rate(t, x, u=u):
            _, v, a = np.split(x, 3)
            return np.concatenate([v, a - 0.5 * (v - wind), (0.6 * u - a) / 0.2])

        truth.append(x := solve_ivp(rate, (0, dt), x, rtol=1e-10, atol=1e-12).y[:, -1])
    ours = fly(team([1] * 2 * dim, plant=plant, wind=wind.tolist(), dt=dt), commands)[:, 0, 0]
    assert ours == pytest.approx(np.array(truth)[:, : 2 * dim], abs=1e-8)


@pytest.mark.parametrize(("dim", "speed", "seed"), [(2, 2, 0), (3, 3, 1), (3, 0.5, 2)])
def test_it_reaches_the_speed_limit_and_no_reversal_takes_it_beyond(dim, speed, seed):
    rng, env = (
        np.random.default_rng(seed),
        team([0] * dim, plant=PLANT, model={"speed_limit": speed, "control_limit": 4}),
    )
    commands = rng.choice([-4, 4], (30, dim)).repeat(rng.integers(1, 16, 30), 0)
    speeds = np.linalg.norm(fly(env, commands)[:, 0, 0, dim:], axis=1)
    assert speeds.max() == pytest.approx(speed, rel=0.002)


@pytest.mark.parametrize("size", [30, 1e300])
def test_wild_commands_get_no_more_than_its_thrust(size):
    env = team((0, 0, 0), plant={"type": PLANT, "drag": 0})
    velocity = fly(env, np.random.default_rng(0).normal(size=(20, 3)).repeat(5, 0) * size)[:, 0, 0, 3:]
    assert np.linalg.norm(np.diff(velocity, axis=0) / 0.1 + (0, 0, 9.81), axis=1).max() == pytest.approx(13)


@pytest.mark.parametrize(("dim", "thrust"), list(itertools.product((2, 3), (13, 40))))
def test_it_gives_the_acceleration_that_it_states_on_all_axes_and_no_more(dim, thrust):
    env = team([0] * dim, plant={"type": PLANT, "drag": 0, "gain": 1, "lag": 0.001, "thrust": thrust})
    stated = Simulator(env, 0, [0]).task().response.acceleration

    def shortfall(size):
        corners = size * np.array(list(itertools.product((-1, 1), repeat=dim))).repeat(2, 0)
        return abs(np.diff(fly(env, corners)[:, 0, 0, dim:], axis=0)[::2] / 0.1 - corners[1::2]).max()

    assert shortfall(stated) < 1e-6 < shortfall(1.01 * stated)


def grams(aside, below, **scene):
    """On the lower and the upper of two at rest."""
    env = team((0, 0, 0), (0, aside, below), **{"plant": PLANT, "dt": 0.001} | scene)
    return -fly(env, np.zeros((1, 3)))[0, 0, :, 5] / 0.001 * 30 / 9.81


def test_its_downwash_is_the_jet_that_best_fits_the_published_table():
    lower, upper = np.moveaxis([[grams(aside, below) for below in BELOW] for [aside] in ASIDE.tolist()], 2, 0)
    assert np.sqrt(np.mean((lower - GRAMS) ** 2)) < 0.45
    assert not upper.any()

    def misfit(jet):
        squared = jet[1] ** 2 + (jet[2] * BELOW) ** 2
        return (jet[0] / 9.81e-3 * jet[1] ** 2 / squared * np.exp(-(ASIDE**2) / squared / 2) - GRAMS).ravel()

    ours = measured._JET_FORCE, measured._JET_WIDTH, measured._JET_SPREAD
    assert ours == pytest.approx(least_squares(misfit, [0.1, 0.1, 0.1]).x, rel=0.002)


def test_it_states_the_most_downwash_that_remains_outside_its_wake():
    response = Simulator(team((0, 0, 0), plant=PLANT), 0, [0]).task().response
    aside, below = 2 * np.array(response.wake)
    felt = [grams(aside * np.sin(angle), below * np.cos(angle))[0] for angle in np.linspace(0, np.pi / 2, 12)]
    assert max(felt) * 9.81 / 30 == pytest.approx(response.downwash, rel=0.001)


@pytest.mark.parametrize(("lands", "downwash", "sinks"), [(True, 1, False), (False, 1, True), (False, 0, False)])
def test_an_arrived_agent_makes_downwash_unless_it_has_landed(lands, downwash, sinks):
    agents = [{"start": (0, 0, 0), "goal": (9, 0, 0)}, {"start": (0, 0, 1), "goal": (0, 0, 1)}]
    env = team((0, 0, 0), agents=agents, lands=lands, plant={"type": PLANT, "downwash": downwash})
    assert (fly(env, np.zeros((3, 3)))[-1, 0, 0, 2] < -1e-6) == sinks


def test_an_episode_does_not_depend_on_its_batch():
    env = Env(Forest3D(agents=12), plant=PLANT, wind=(0.2, 0, 0))
    assert np.array_equal(fly(env, brisk(1), [3])[:, 0], fly(env, brisk(1), [5, 3, 0])[:, 1])


@pytest.mark.parametrize(
    ("scene", "words"),
    [
        ({"model": {"type": "unicycle"}}, "crazyflie_measured .* not unicycle"),
        ({"plant": {"type": PLANT, "lag": 0}}, "plant.lag"),
        ({"plant": {"type": PLANT, "thrust": 9}}, "plant.thrust"),
    ],
)
def test_what_cannot_fly_is_refused_by_name(scene, words):
    with pytest.raises(InputError, match=words):
        team((0, 0), **{"plant": PLANT} | scene)
