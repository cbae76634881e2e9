"""Delay, gusts, the radio and arriving together, each against its definition."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from safeswarm.benchmark.api import make_job
from safeswarm.envs import Env, InputError, Simulator, families, fields
from safeswarm.envs.files import File
from safeswarm.envs.learning.features import heard_neighbours
from safeswarm.envs.learning.training import Episodes, Features

LINE = [{"start": [0, 3 * i], "goal": [9000, 3 * i]} for i in range(4)]
MASS = {"type": "point_mass", "noise": 0.1}


def fly(env, controls, episodes=(0,)):
    simulator, seen, applied = Simulator(env, 0, episodes), [], []
    for control in controls:
        seen.append(simulator.observe())
        simulator.step(torch.as_tensor(control).expand(simulator.control.shape))
        applied.append(simulator.control.copy())
    return simulator, seen, np.array(applied)


def test_a_delayed_flight_is_the_flight_of_the_shifted_controls():
    controls = np.random.default_rng(0).normal(size=(9, 2))
    shifted = np.vstack([np.zeros((3, 2)), controls[:-3]])
    late, seen, applied = fly(Env(agents=LINE, model=MASS, delay=0.3), controls)
    _, expected, _ = fly(Env(agents=LINE, model=MASS), shifted)
    assert (applied[:, 0, 0] == shifted).all()
    assert all(torch.equal(a.state, b.state) for a, b in zip(seen, expected, strict=True))
    assert late.task().delay == 0.3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"delay": 0.15}, "delay: 0.15 s must be 0 to 1,000 whole steps"),
        ({"radio": {"delay": 0.01}}, "radio.delay: 0.01 s"),
        ({"radio": {"loss": 20}}, "radio.loss"),
        ({"gust": {"time": 0}}, "gust.time"),
        ({"arrival": "last"}, "arrival"),
    ],
)
def test_bad_conditions_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        Env(agents=LINE, **settings)


def test_a_file_sets_conditions_and_keys_change_them_one_by_one(tmp_path):
    (path := tmp_path / "a.yaml").write_text(
        "version: 1\nagents: [{start: [0, 0], goal: [5, 0]}]\nradio: {loss: 0.5, delay: 0.2}\narrival: Together"
    )
    scene = Env(File(path), radio={"loss": 0.1}).template
    assert (scene.radio.loss, scene.radio.delay, scene.arrival) == (0.1, 0.2, "together")


@pytest.mark.parametrize("dt", [0.1, 0.5])
def test_gusts_have_their_variance_and_correlation_from_the_start(dt):
    env = Env(agents=LINE, model="point_mass", dt=dt, wind=(0, 0.3), gust={"speed": 0.2, "time": 2})
    simulator, seen, _ = fly(env, np.zeros((round(2 / dt) + 2, 2)), range(1500))
    wind = np.diff([obs.position.numpy() for obs in seen], axis=0) / dt
    gust = (wind - [0, 0.3]) / 0.2
    for step in (0, -1):
        assert gust[step].mean() == pytest.approx(0, abs=0.03)
        assert gust[step].std() == pytest.approx(0.9975, abs=0.02)  # of a normal number cut off at 3
    assert np.abs(gust).max() == pytest.approx(3)
    assert np.linalg.norm(wind, axis=-1).max() <= simulator.task().wind_bound
    assert (gust[0] * gust[-1]).mean() == pytest.approx(np.exp(-1), abs=0.03)
    assert np.abs(np.corrcoef(gust[-1].reshape(1500, -1).T) - np.eye(8)).max() < 0.1
    assert torch.equal(fly(env, np.zeros((3, 2)), [7])[1][-1].state[0], seen[2].state[7])


@pytest.mark.parametrize("graph", [{"type": "complete"}, {"type": "nearest", "k": 3}])
def test_links_are_down_at_their_rate_both_ways_and_independently(graph):
    env = Env(agents=LINE, graph=graph, radio={"loss": 0.3})
    seen = fly(env, np.zeros((20, 2)), range(100))[1]
    tables = np.array([obs.neighbours.numpy() for obs in seen])
    up = (tables[..., None] == np.arange(4)).any(-2)
    assert (up == up.swapaxes(-1, -2)).all()
    assert (np.diff((tables >= 0).astype(int)) <= 0).all()
    links = up[..., *np.triu_indices(4, 1)]
    assert 1 - links.mean() == pytest.approx(0.3, abs=0.015)
    pairs = np.concatenate([links[1:], links[:-1]], -1).reshape(-1, 12)
    assert np.abs(np.corrcoef(pairs.T) - np.eye(12)).max() < 0.08
    assert torch.equal(fly(env, np.zeros((5, 2)), [42])[1][-1].neighbours[0], seen[4].neighbours[42])


def test_what_is_heard_is_as_old_as_the_radio_says():
    settings = {"agents": LINE, "model": MASS, "observation_noise": 0.1}
    late, prompt = (fly(Env(**settings, radio={"delay": age}), np.ones((6, 2)))[1] for age in (0.2, 0))
    for step, (obs, ideal) in enumerate(zip(late, prompt, strict=True)):
        sent = prompt[max(step - 2, 0)]
        assert ideal.heard is ideal
        assert torch.equal(obs.state, ideal.state)
        assert (obs.heard.time, obs.heard.state.tolist()) == (sent.time, sent.state.tolist())
        assert (heard_neighbours(obs)[1] == heard_neighbours(sent)[1]).all()


def test_together_an_agent_that_leaves_its_goal_has_not_arrived():
    agents = [{"start": [0, 0, 1, 0], "goal": [0, 0]}, {"start": [0, 5, 1, 0], "goal": [2.03, 5]}]
    env = Env(agents=agents, model="point_mass", arrival="together", goal_radius=0.5, exit_time=3)
    episodes = Episodes(env, Features(1, 0, 1), 0, [0, 1])
    simulator = episodes.simulator
    assert simulator.active.all()
    while not simulator.done:
        brake = np.zeros((2, 2, 2))
        brake[0, 0, 0] = -10.0 * (simulator.step_count == 0)
        episodes.step(brake)
    assert simulator.arrival.tolist() == [[0, 16], [-1, -1]]
    assert episodes.outcome.terminated.tolist() == [[True, True], [False, False]]


def test_the_hard_suite_is_as_fixed():
    scenes = {name: make_job("cbf_pd", name).env.template for name in ("gusty", "laggy", "crowd", "maze", "flight")}
    gusty, laggy, crowd, maze, flight = scenes.values()
    assert (gusty.wind, gusty.gust.speed, gusty.gust.time, gusty.observation_noise) == ((0, 0.3), 0.1, 2, 0.03)
    assert (laggy.delay, laggy.radio.delay, laggy.radio.loss) == (0.2, 0.1, 0.2)
    assert (np.prod(crowd.bounds.max) / len(crowd.agents), crowd.arrival) == (pytest.approx(3), "together")
    assert (len(maze.agents), maze.model.radius, maze.bounds.max) == (24, 0.3, pytest.approx((17.05, 17.05)))
    assert (len(flight.agents), flight.model.radius, flight.model.speed_limit) == (8, 0.12, 3)
    assert (flight.model.control_limit, flight.delay, type(flight.plant).__name__) == (4, 0.1, "Crazyflie")


def test_a_maze_is_one_piece_without_loops_and_its_lanes_are_two_metres():
    scene = Env(families.Maze()).scene(3, 1)
    grid = fields.Grid.covering(*scene.walls, 0.025, 1e6)
    clearance = fields.clearance(grid, scene.rows, scene.walls, 0.0)
    assert ndimage.label(clearance > 0.97)[1] == 1
    assert ndimage.label(clearance < 0.97)[1] == 1  # an island of walls would make a loop
    assert ndimage.label(clearance > 1.01)[1] > 10
