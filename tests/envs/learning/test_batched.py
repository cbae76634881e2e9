import copy

import numpy as np
import pytest
import torch

from safeswarm.controllers import PolicyController
from safeswarm.envs import Env, InputError, Simulator
from safeswarm.envs.families import Crossing, Forest3D, Swap

pytest.importorskip("torchrl")
from torchrl.collectors import Collector
from torchrl.envs import RewardSum, StepCounter, TransformedEnv, check_env_specs

from safeswarm.envs.learning.batched import BatchedEnv

ACTION, OBSERVATION = ("agents", "action"), ("agents", "observation")


class Errands(Swap):
    """Trips of random length, some too long for the exit time, beside 1 to 3 moving discs."""

    def layout(self, rng, model):
        agents = [{"start": (0, 2 * i), "goal": (rng.uniform(0.6, 3), 2 * i)} for i in range(2)]
        discs = [{"center": (1, -2 - i), "radius": 0.4, "velocity": (0, 2)} for i in range(rng.integers(1, 4))]
        return {"agents": agents, "obstacles": discs, "dt": 0.1, "exit_time": 1.6, "observation_noise": 0.01}


def seek(td):  # TorchRL passes the whole tensordict to an argument of this name
    return td.set(ACTION, 2 * td[OBSERVATION][..., :2] - td[OBSERVATION][..., 2:4])


def seeded(rows, seed=5):
    env = BatchedEnv(Errands(), rows)
    env.set_seed(seed)
    return env


def assert_flown_alone(steps, seed=5):
    """One row's steps of one episode are what the benchmark's simulator and `PolicyController` make of its actions."""
    simulator = Simulator(Env(Errands()), seed, steps["episode"].unique().tolist())
    controller, goal = PolicyController(torch.nn.Identity()), simulator.task().goal[0].numpy()
    controller.reset(simulator.task())
    for count, step in enumerate(steps, 1):
        assert torch.equal(step[OBSERVATION], controller.features(simulator.observe())[0].float())
        assert step["agents", "mask"].tolist() == simulator.active[0].tolist()
        before = np.linalg.norm(goal - simulator.state[0, :, :2], axis=1)
        simulator.step(step[ACTION][None])
        gain, arrival = before - np.linalg.norm(goal - simulator.state[0, :, :2], axis=1), simulator.arrival[0]
        after = step["next", "agents"]
        assert torch.equal(after["observation"], controller.features(simulator.observe())[0].float())
        assert after["reward"][:, 0].tolist() == pytest.approx(gain + (arrival == count), abs=1e-6)
        assert after["info", "cost"][:, 0].tolist() == (simulator.clearance[0] < 0).tolist()
        assert after["terminated"][:, 0].tolist() == (arrival >= 0).tolist()
        assert after["truncated"][:, 0].tolist() == ((arrival < 0) & (count == 16)).tolist()
        assert step["next", "terminated"].item() == (arrival >= 0).all()
    return simulator.done


@pytest.mark.parametrize(("generator", "rows"), [(Crossing(), 3), (Swap(agents=1), 1), (Forest3D(pillars=1), 2)])
def test_torchrl_accepts_it(generator, rows):
    check_env_specs(BatchedEnv(Env(generator, exit_time=0.2), rows), seed=0, break_when_any_done="both")


def test_a_collector_resets_rows_one_by_one():
    env = TransformedEnv(seeded(4), RewardSum())
    collector = Collector(env, seek, frames_per_batch=80, total_frames=240, auto_register_policy_transforms=False)
    data = torch.cat([batch.clone() for batch in collector], 1)
    ended = data["next", "done"][..., 0]
    assert (ended.any(0) & ~ended.all(0)).any() and data["next", "agents", "info", "cost"].any()
    assert data["next", "terminated"].any() and data["next", "truncated"].any()
    episodes = data["episode"].unique().tolist()
    assert episodes == list(range(len(episodes))) and len(episodes) == len(data["collector", "traj_ids"].unique())
    for episode in episodes:
        steps = data[data["episode"][..., 0] == episode]
        assert assert_flown_alone(steps) == steps["next", "done"][-1].item()
        assert not steps["next", "done"][:-1].any()
        after = steps["next", "agents"]
        torch.testing.assert_close(after["episode_reward"], after["reward"].cumsum(0))


def test_a_reset_in_mid_flight_leaves_the_other_rows_alone():
    env = seeded(3)
    first = env.rollout(2, seek)
    data = env.reset(env.step_mdp(first[:, -1]).set("_reset", torch.tensor([[False], [True], [False]])))
    assert data["episode"][:, 0].tolist() == [0, 3, 2]
    second = env.rollout(2, seek, auto_reset=False, tensordict=data)
    for steps in (torch.cat([first[0], second[0]]), second[1], torch.cat([first[2], second[2]])):
        assert_flown_alone(steps)


def test_a_rollout_can_wait_for_the_last_row():
    data = seeded(4).rollout(99, seek, break_when_any_done=False, break_when_all_done=True)
    lengths = (~data["next", "done"][..., 0]).sum(1) + 1
    assert len(lengths.unique()) > 1 and lengths.max() == data.shape[1]
    for steps, length in zip(data, lengths, strict=True):
        assert assert_flown_alone(steps[:length])


def test_a_transform_may_end_episodes():
    data = TransformedEnv(seeded(2), StepCounter(2)).rollout(5, seek, break_when_any_done=False)
    assert data["episode"][..., 0].tolist() == [[0, 0, 2, 2, 4], [1, 1, 3, 3, 5]]


def test_unseeded_copies_differ():
    env = BatchedEnv(Swap(agents=2), 2)
    env.reset()
    views = torch.cat([each.reset()[OBSERVATION] for each in (copy.deepcopy(env), copy.deepcopy(env), env)])
    assert len(views.unique(dim=0)) == 6


def test_agents_may_start_at_their_goals():
    data = BatchedEnv(Env(agents=[{"start": (0, 0), "goal": (0, 0.1)}]), 2).rollout(3, break_when_any_done=False)
    assert data["next", "terminated"].all() and data["episode"][0, :, 0].tolist() == [0, 2, 4]


def test_bad_input():
    with pytest.raises(InputError, match="batch_size"):
        BatchedEnv(Swap(), 0)
    env = seeded(2)
    with pytest.raises(InputError, match="call reset"):
        env.step(env.full_action_spec.zero())
    for action in (torch.zeros(2, 2, 3), torch.full((2, 2, 2), torch.nan)):
        with pytest.raises(InputError, match="action"):
            env.step(env.reset().set(ACTION, action))
    with pytest.raises(InputError, match="_step"):
        env.step(seek(env.reset()).set("_step", torch.tensor([True, False])))
