import copy
import pickle

import numpy as np
import pytest
import torch

from safeswarm.envs import Env, InputError, Scene, Simulator
from safeswarm.envs.families import Crossing, Forest3D, Swap

zoo = pytest.importorskip("pettingzoo.test")
from safeswarm.envs.learning.parallel import ParallelEnv  # noqa: E402


def line(**changes):
    """A unicycle on the x axis with an obstacle in its way, and a second one that stays aside."""
    fields = {
        "model": {"type": "unicycle", "radius": 0.1, "control_limit": 1},
        "agents": [{"start": (0, 0), "goal": (3, 0)}, {"start": (0, 2), "goal": (3, 2)}],
        "obstacles": [{"center": (40, 0), "radius": 1}, {"center": (1.5, 0), "radius": 0.25}],
        "bounds": {"min": (-1, -2), "max": (50, 3)},
        "dt": 0.25,
        "exit_time": 5,
        "goal_radius": 0.1,
    }
    return Scene(**fields | changes)


@pytest.mark.parametrize("generator", [Crossing(), Swap(agents=1), Forest3D(pillars=1, spheres=1)], ids=repr)
def test_pettingzoo_accepts_it(generator):
    env = Env(generator, exit_time=1.5, observation_noise=0.01)
    zoo.parallel_api_test(ParallelEnv(env), num_cycles=30)
    zoo.parallel_seed_test(lambda: ParallelEnv(env), num_cycles=10)


def test_observation_is_local():
    env = ParallelEnv(line(), neighbours=2, obstacles=2)
    seen = env.reset()[0]["agent_0"]
    own, walls, others = [3, 0, 0], [1, 2, 5, 3], [1, 0, 2, 0, 0] + [0] * 5
    assert seen.tolist() == own + walls + others + [1, 1.5, 0, 0, 0, 0, 0, 0.25] + [0] * 8
    assert env.observation_space("agent_0").contains(seen)
    unlinked = ParallelEnv(line(graph={"type": "edges"}), neighbours=2, obstacles=0)
    assert unlinked.reset()[0]["agent_0"].tolist() == own + walls + [0] * 10


def test_cost_reward_and_endings():
    env, steps = ParallelEnv(line()), []
    env.reset()
    while env.agents:
        steps.append(env.step({"agent_0": [1, 0], "agent_1": [0, 0]}))
    # The body overlaps the obstacle for 1.15 < x < 1.85, and a step covers 0.25 m.
    assert [step[4]["agent_0"]["cost"] for step in steps[:12]] == [0] * 4 + [1] * 4 + [0] * 4
    assert sum(step[1].get("agent_0", 0) for step in steps) == pytest.approx(3 + 1)
    assert steps[11][2:4] == ({"agent_0": True, "agent_1": False}, {"agent_0": False, "agent_1": False})
    assert len(steps) == 20 and steps[-1][2:4] == ({"agent_1": False}, {"agent_1": True})


def test_episodes_are_the_benchmark_s():
    source = Env(Swap(agents=2))
    env, simulator = ParallelEnv(source), Simulator(source, 7, [1])
    env.reset(seed=7)
    env.reset()
    seen = env.step(dict.fromkeys(env.agents, np.ones(2)))[0]
    simulator.step(torch.ones(1, 2, 2))
    assert seen["agent_1"][2:4] == pytest.approx(simulator.state[0, 1, 2:])


@pytest.mark.parametrize("action", [{}, {"agent_1": [0]}, {"agent_1": [np.nan, 0]}, {"agent_9": [0, 0]}])
def test_bad_actions(action):
    env = ParallelEnv(line())
    env.reset()
    with pytest.raises(InputError, match=r"agent_[19]"):
        env.step({"agent_0": [0, 0]} | action)


def first_views(env, resets=3):
    return [env.reset()[0]["agent_0"].tobytes() for _ in range(resets)]


@pytest.mark.parametrize("used", [False, True])
def test_unseeded_copies_fly_different_episodes(used):
    env = ParallelEnv(Swap(agents=2))
    first_views(env, used)
    stored = pickle.dumps(env)
    copies = [env, ParallelEnv(Swap(agents=2)), copy.copy(env), copy.deepcopy(env), *map(pickle.loads, [stored] * 2)]
    assert len({view for each in copies for view in first_views(each)}) == 3 * len(copies)


def test_unseeded_copies_of_a_fixed_scene_have_their_own_noise():
    env = ParallelEnv(line(observation_noise=0.1))
    assert not set(first_views(copy.deepcopy(env))) & set(first_views(env))


def test_a_seed_or_a_chosen_episode_is_kept():
    source = Env(Swap(agents=2))

    def flies(env, seed, episode, arguments):
        scene = source.scene(seed, episode)
        return np.allclose(env.reset(**arguments)[0]["agent_0"][:2], scene.goals[0] - scene.starts[0, :2])

    env = ParallelEnv(source)
    assert flies(env, 0, 4, {"options": {"episode": 4}}) and flies(env, 0, 0, {"seed": 0}) and flies(env, 0, 1, {})
    assert flies(env, 3, 8, {"seed": 3, "options": {"episode": 8}}) and flies(copy.deepcopy(env), 3, 9, {})


def test_an_agent_that_starts_at_its_goal_terminates_in_the_first_step():
    env = ParallelEnv(line(agents=[{"start": (0, 0), "goal": (0, 0.05)}]))
    assert list(env.reset()[0]) == ["agent_0"]
    assert env.step({"agent_0": [1, 0]})[1:4] == ({"agent_0": 1}, {"agent_0": True}, {"agent_0": False})
    assert env.step({}) == ({},) * 5
    with pytest.raises(InputError, match="reset"):
        env.step({"agent_0": [1, 0]})


def test_the_state_is_true_and_keeps_its_shape():
    env = ParallelEnv(line(observation_noise=0.5), neighbours=1, obstacles=1)
    env.reset(seed=0)
    for _ in range(14):
        seen = env.step({"agent_0": [1, 0], "agent_1": [0, 0]})[0]
        assert env.state_space.contains(env.state())
    time, (arrived, waiting) = env.state()[0], env.state()[1:].reshape(2, -1)
    assert (time, arrived[:4].tolist(), waiting[:4].tolist()) == (3.5, [0, 3, 0, 0], [1, 0, 2, 0])
    assert waiting[4:].tolist() == seen["agent_1"].tolist()


def test_the_picture_shows_where_things_are():
    things = [{"center": (5, 2), "radius": 1}, {"center": (2, 7), "size": (2, 2), "velocity": (1, 0)}]
    agents, walls = [{"start": (1, 2), "goal": (9, 2)}], {"min": (0, 0), "max": (10, 10)}
    env = ParallelEnv(line(agents=agents, obstacles=things, bounds=walls), render_mode="rgb_array")
    env.reset()

    def colour(x, y):  # the picture is 11.2 m wide
        return tuple(env.render()[round(256 - (y - 5) * 512 / 11.2), round(256 + (x - 5) * 512 / 11.2)].tolist())

    white, grey, red = (255,) * 3, (170,) * 3, (220, 0, 0)
    assert [colour(5, 2), colour(5.9, 2.9), colour(2.9, 7.9), colour(6, 7)] == [grey, white, grey, white]
    assert colour(1, 2) not in (white, grey, red)
    for _ in range(16):
        env.step({"agent_0": [1, 0]})
    assert [colour(1, 2), colour(5, 2), colour(2, 7), colour(6, 7)] == [white, red, white, grey]


@pytest.mark.parametrize("source", [Forest3D(pillars=1, spheres=1), line(bounds=None)], ids=["3d", "no walls"])
def test_any_scene_renders(source):
    picture = ParallelEnv(source).render()
    assert (picture.shape, picture.dtype) == ((512, 512, 3), np.uint8)
    assert len(np.unique(picture.reshape(-1, 3), axis=0)) >= 3


@pytest.mark.parametrize("option", [{"render_mode": "human"}, {"neighbours": -1}, {"obstacles": 0.5}, {"sensing": 0}])
def test_bad_options(option):
    with pytest.raises(InputError, match=next(iter(option))):
        ParallelEnv(line(), **option)
