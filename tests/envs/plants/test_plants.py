"""Plants: the Crazyflie against RotorPy and against closed forms, and the referee on sub-steps."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from safeswarm.envs import Env, InputError, Plant, Simulator
from safeswarm.envs.families import Forest3D
from safeswarm.envs.referee import HITS

from ..test_referee import signed_distance


def team(*starts, plant="crazyflie", model=None, **scene):
    dim = 3 if len(starts[0]) in (3, 6) else 2
    agents = [{"start": start, "goal": [900] * dim} for start in starts]
    model = {"type": "point_mass_3d" if dim == 3 else "point_mass", **(model or {})}
    return Env(**{"agents": agents, "model": model, "plant": plant} | scene)


def fly(env, commands, episodes=(0,)):
    """The states [T, E, N, M] under commands [T, P]."""
    simulator, states = Simulator(env, 0, episodes), []
    for command in np.array(commands, float):
        simulator.step(torch.from_numpy(command).expand(simulator.control.shape))
        states.append(simulator.state)
    return np.array(states)


def brisk(seed):
    """Two seconds of ±4 m/s² on every axis, reversed at random."""
    return np.random.default_rng(seed).choice([-4.0, 4.0], (20, 3))[np.arange(20) // (1 + seed % 5)]


def by_rotorpy(commands, wind):
    """RotorPy alone, with none of our code."""
    params = pytest.importorskip("rotorpy.vehicles.crazyflie_params").quad_params
    vehicle = pytest.importorskip("rotorpy.vehicles.multirotor").Multirotor(params, control_abstraction="cmd_acc")
    state = dict.fromkeys("xvw", np.zeros(3)) | {"q": np.array([0.0, 0, 0, 1]), "wind": np.array(wind, float)}
    state["rotor_speeds"], positions = np.full(4, 1788.55), []
    for command in np.repeat(commands, 10, 0):
        state = vehicle.step(state, {"cmd_acc": command + np.array([0, 0, 9.81])}, 0.01)
        positions.append(state["x"])
    return np.array(positions)[9::10]


@pytest.mark.parametrize(("seed", "wind"), [(0, (0, 0, 0)), (2, (0, 0, 0)), (4, (2, -1, 0.5))])
def test_the_crazyflie_follows_rotorpy_where_the_point_mass_does_not(seed, wind):
    truth = by_rotorpy(brisk(seed), wind)
    ours, ideal = (fly(team((0, 0, 0), plant=p, wind=wind), brisk(seed))[:, 0, 0, :3] for p in ("crazyflie", "model"))
    assert np.linalg.norm(ours - truth, axis=1).max() < 0.001
    assert np.linalg.norm(ideal - truth, axis=1).max() > 0.1


@pytest.mark.parametrize("start", [(1, 2, 0.5, 0), (1, 2, 3, 0.5, 0, 0)])
def test_the_rotorpy_plant_agrees_under_limits_noise_and_wind(start):
    pytest.importorskip("rotorpy")
    dim = len(start) // 2
    scene = {"model": {"speed_limit": 1, "control_limit": 3, "noise": 0.1}, "wind": (1, -1, 0.3)[:dim]}
    ours, theirs = (fly(team(start, plant=p, **scene), brisk(4)[:10, :dim]) for p in ("crazyflie", "rotorpy"))
    assert ours == pytest.approx(theirs, abs=0.01)


def test_it_hovers_and_the_wind_takes_hold_through_drag():
    assert np.abs(fly(team((0, 0, 0)), np.zeros((20, 3)))).max() < 1e-9
    speed = fly(team((0, 0), wind=(1, 0)), np.zeros((100, 2)))[:, 0, 0, 2]
    assert speed == pytest.approx(1 - np.exp(-4 * 1788.55 * 1.025e-6 / 0.03 * np.arange(1, 101) / 10), abs=1e-3)


@pytest.mark.parametrize("direction", [(1, 0), (1, 1, 1), (0, 0, -1)])
def test_it_reaches_the_speed_limit_and_keeps_to_it(direction):
    env = team([0] * len(direction), model={"speed_limit": 3, "control_limit": 4})
    commands = np.repeat([direction, np.negative(direction)], 40, 0) * 50
    velocity = fly(env, commands)[:, 0, 0, len(direction) :]
    speed = np.linalg.norm(velocity, axis=1)
    assert speed.max() < 3.15
    assert speed[[39, 79]] == pytest.approx(3, abs=0.05)
    assert np.abs(np.diff(velocity[:40], axis=0)).max() / 0.1 < 4.4


@pytest.mark.parametrize("size", [30, 1e300])
def test_wild_commands_neither_flip_it_nor_get_more_than_the_motors_give(size):
    states = fly(team((0, 0, 0)), np.random.default_rng(0).normal(size=(100, 3)) * size)[:, 0, 0]
    assert np.linalg.norm(np.diff(states[:, 3:], axis=0) / 0.1 + (0, 0, 9.81), axis=1).max() < 21
    assert np.abs(states[-1] - states[-2]).max() > 0


@pytest.mark.parametrize(
    ("above", "force"),
    [
        ((0, 0, 1), 0.0758),
        ((0.2, 0, 2), 0.01895 * np.exp(-((0.2 / 0.21) ** 2) / 2)),
        ((0, 0, 0.1), 0.147),
        ((1, 0, 1), 0),
    ],
)
def test_downwash_pushes_the_lower_one_only(above, force):
    lower, upper = fly(team((0, 0, 0), above, dt=0.01), np.zeros((1, 3)))[0, 0, :, 5]
    assert (lower, upper) == pytest.approx((-force / 0.03 * 0.01, 0), rel=0.01, abs=1e-9)


def test_downwash_is_felt_in_a_pass_within_one_step():
    starts = (0, 0, 0), (-0.6, 0, 0.5, 6, 0, 0)
    long, short = (fly(team(*starts, dt=dt), np.zeros((round(0.2 / dt), 3)))[-1] for dt in (0.2, 0.01))
    assert long[0, 0, 5] < -0.1
    assert long == pytest.approx(short, abs=1e-12)


@pytest.mark.parametrize(("lands", "downwash", "sinks"), [(True, 1, False), (False, 1, True), (False, 0, False)])
def test_an_arrived_agent_makes_downwash_unless_it_has_landed(lands, downwash, sinks):
    agents = [{"start": (0, 0, 0), "goal": (9, 0, 0)}, {"start": (0, 0, 1), "goal": (0, 0, 1)}]
    env = team((0, 0, 0), agents=agents, lands=lands, plant={"type": "crazyflie", "downwash": downwash})
    assert (fly(env, np.zeros((3, 3)))[-1, 0, 0, 2] < -1e-6) == sinks


def test_an_episode_does_not_depend_on_its_batch():
    env = Env(Forest3D(agents=12), plant="crazyflie", wind=(0.2, 0, 0))
    assert np.array_equal(fly(env, brisk(1), [3])[:, 0], fly(env, brisk(1), [5, 3, 0])[:, 1])


def test_a_control_that_is_not_finite_fails_only_its_episode():
    simulator = Simulator(team((0, 0, 0)), 0, [0, 1])
    simulator.step(torch.tensor([[[np.nan, 0, 0]], [[0, 0, 1]]]))
    assert simulator.failed.tolist() == [True, False]
    assert np.sign(simulator.state[:, 0, 2]).tolist() == [0, 1]


def test_other_models_are_refused_by_name():
    with pytest.raises(InputError, match=r"plant: crazyflie .* not unicycle"):
        team((0, 0), model={"type": "unicycle"})


def test_only_another_plant_changes_the_digest():
    plants = [None, "model", "crazyflie", {"type": "crazyflie", "downwash": 0}]
    digests = [Env(Forest3D(), plant=plant).digest for plant in plants]
    assert digests[0] == digests[1]
    assert len(set(digests)) == 3


@dataclass(kw_only=True)
class Scripted(Plant):
    """Visits given states [T, S, E, N, M]."""

    states: np.ndarray

    def step(self, state, control, wind, active):
        state[:], active[:] = np.nan, False  # its own to change
        path, self.states = self.states[0], self.states[1:]
        return path


def test_a_plant_that_returns_no_sub_steps_is_told_the_shape():
    with pytest.raises(InputError, match=r"\[S, E, N, M\].*got shape \[1, 1, 4\]"):
        fly(team((0, 0), plant=Scripted(states=np.zeros((1, 1, 1, 4)))), [[0, 0]])


def test_a_goal_passed_between_the_ends_of_a_step_is_reached():
    detour = Scripted(states=np.array([[5.0, 0, 0, 0], [0, 0, 0, 0]]).reshape(1, 2, 1, 1, 4))
    simulator = Simulator(team((0, 0), agents=[{"start": (0, 0), "goal": (3, 0)}], plant=detour), 0, [0])
    simulator.step(torch.zeros(1, 1, 2))
    assert simulator.arrival[0, 0] == 1


@pytest.mark.parametrize(("dim", "parts"), [(2, 1), (2, 5), (3, 4)])
def test_clearance_and_the_first_hit_agree_with_brute_force(dim, parts):
    rng, episodes, steps, radius = np.random.default_rng(dim + parts), 150, 2, 0.3
    starts = np.array([[-2, 0, 0], [-0.8, 0, 0.2], [2, 2, 0]])[:, :dim]
    obstacles = [
        {"center": (-2, 2, 0)[:dim], "radius": 0.7},
        {"center": (2, 0, 0)[:dim], "size": (1, 0.5, 2)[:dim]},
        {"center": (-1, -2.5, 0)[:dim], "radius": 0.4, "velocity": (0, 6, 0)[:dim]},
        {"center": (0, 3, 0)[:dim], "size": (0.5,) * dim, "velocity": (5, 0, 0)[:dim]},
    ]
    moves = rng.normal(size=(steps * parts, episodes, 3, dim)) * rng.uniform(0, 1.5, (episodes, 1, 1)) / parts**0.5
    knots = starts + np.concatenate([0 * moves[:1], moves.cumsum(0)])
    states = np.concatenate([knots[1:], 0 * moves], -1).reshape(steps, parts, episodes, 3, -1)
    scene = {"obstacles": obstacles, "bounds": {"min": [-3.5] * dim, "max": [3.5] * dim}, "model": {"radius": radius}}
    agents = [{"start": start, "goal": [3] * dim} for start in starts.tolist()]
    env = team(starts[0], agents=agents, goal_radius=1e-9, plant=Scripted(states=states), **scene)
    simulator, clearance = Simulator(env, 0, range(episodes)), np.inf
    for _ in range(steps):
        simulator.step(torch.zeros(episodes, 3, dim))
        clearance = np.minimum(clearance, simulator.clearance)

    share = np.linspace(0, 1, 1000 // parts, endpoint=False)[:, None, None, None]
    points = np.concatenate([*(knot + share * move for knot, move in zip(knots, moves, strict=False)), knots[-1:]])
    times = np.linspace(0, steps * 0.1, len(points))
    apart = np.linalg.norm(points[..., None, :] - points[..., None, :, :], axis=-1) + np.diag([np.inf] * 3)
    gaps = {"obstacle": np.inf, "mover": np.inf, "wall": 3.5 - np.abs(points).max(-1), "agent": apart.min(-1) - radius}
    for o in obstacles:
        kind = "mover" if "velocity" in o else "obstacle"
        center = o["center"] + np.array(o.get("velocity", 0)) * times[:, None, None, None]
        gaps[kind] = np.minimum(
            gaps[kind], signed_distance(points, center, np.divide(o.get("size", 0), 2), o.get("radius", 0))
        )
    gaps = np.stack([gaps[kind] for kind in HITS]) - radius
    assert clearance == pytest.approx(gaps.min((0, 1)), abs=0.01)

    onset = np.where(gaps.min(-1) < 0, times[:, None], np.inf).min(1)
    hit = np.isfinite(onset.min(0))
    assert simulator.first_hit.tolist() == np.where(hit, onset.argmin(0), -1).tolist()
    assert simulator.first_hit_time == pytest.approx(np.where(hit, onset.min(0), np.nan), abs=1.01e-4, nan_ok=True)
    assert set(simulator.first_hit) == {-1, 0, 1, 2, 3}
