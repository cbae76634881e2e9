"""The programs of docs/learning.md, and the training example."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

ROOT = Path(__file__).parents[3]


def program(heading, *needs):
    """The names left by the first program under a heading."""
    for module in needs:
        pytest.importorskip(module)
    text = (ROOT / "docs" / "learning.md").read_text("utf-8")
    exec(re.search(rf"# {heading}\n.*?```python\n(.*?)```", text, re.DOTALL)[1], names := {})
    return names


def seek(observation):
    """Agent i of 4 is the slower the greater i, and the last does not arrive."""
    gain = np.resize([2, 0.7, 0.5, 0], len(observation))[:, None]
    return (gain * observation[:, :2] - 1.5 * observation[:, 2:4]).astype(np.float32)


def test_the_pettingzoo_loop():
    names = program("PettingZoo", "pettingzoo")
    assert all(names["truncations"].values()) and names["infos"] and not names["env"].agents


@pytest.mark.needs("supersuit")
def test_supersuit_runs_on_when_agents_finish_apart():
    names = program("SuperSuit", "pettingzoo")
    env, ends, bonuses = names["vector"], [], []
    seen = env.reset()[0]
    assert len(np.unique(seen, axis=0)) == 12
    seen = env.reset(seed=0)[0]
    for step in range(1, 205):
        seen, reward, terminated, truncated, _ = env.step(seek(seen))
        assert (terminated == truncated).all()
        ends += [step] * bool(terminated.all())
        bonuses += [step] * int((reward[:4] > 0.9).sum())
    assert ends == [101, 202] and len(set(bonuses)) == 6


def test_torchrl_s_wrapper_waits_for_the_last_agent():
    env = program("TorchRL's PettingZoo wrapper", "pettingzoo", "torchrl")["env"]
    env.set_seed(0)

    def policy(td):
        return td.set(("agent", "action"), torch.from_numpy(seek(td["agent", "observation"].numpy())))

    data = env.rollout(200, policy)
    assert len(data) == 100 and data["agent", "mask"][-1].tolist() == [False, False, False, True]


def test_the_torchrl_rollout():
    assert program("TorchRL", "torchrl")["data"]["agents", "observation"].shape == (16, 20, 4, 102)


def test_the_example_learns_and_is_benchmarked(tmp_path, monkeypatch, capsys):
    pytest.importorskip("torchrl")
    path = tmp_path / "policy.pt"
    monkeypatch.setattr(sys, "argv", ["train_swap.py", "--rounds", "2", "--episodes", "1", "--out", str(path)])
    names = runpy.run_path(str(ROOT / "examples" / "train_swap.py"), run_name="__main__")
    assert re.findall(r"(\w+): \d of 1 episodes", capsys.readouterr().out) == ["untrained", "trained"]
    policy = names["network"](28, 2)
    policy.load_state_dict(torch.load(path, weights_only=True))
    seen = names["BatchedEnv"](names["Swap"](), 8, **names["SEES"])
    seen.set_seed(9)
    seen = seen.reset()["agents", "observation"]
    assert torch.cosine_similarity(policy(seen), seen[..., :2], -1).mean() > 0.7  # it sets off toward the goal
