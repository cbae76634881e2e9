"""Train one policy for all the agents of `swap` with PPO, then benchmark it. It needs `safeswarm[torchrl]`."""

import argparse
import copy

import torch
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torch import nn
from torchrl.collectors import Collector
from torchrl.modules import IndependentNormal, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from safeswarm.benchmark import run
from safeswarm.controllers import PolicyController
from safeswarm.envs import Env
from safeswarm.envs.families import Swap
from safeswarm.envs.learning.batched import BatchedEnv

SEES = {"neighbours": 4, "obstacles": 0}  # the same in training and in the benchmark
ROWS, STEPS, EPOCHS, MINIBATCH = 32, 64, 4, 1024
MARGIN, PENALTY = 0.3, 0.5  # a step loses up to PENALTY as its clearance falls from MARGIN (m) to 0
OBSERVATION, ACTION, REWARD, VALUE = (("agents", key) for key in ("observation", "action", "reward", "value"))


def network(inputs: int, outputs: int) -> nn.Sequential:
    layers = nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs))
    layers[0].weight.data *= 0.5  # the inputs are several metres
    layers[-1].weight.data *= 0.1
    nn.init.zeros_(layers[-1].bias)
    return layers


def train(env: BatchedEnv, policy: nn.Module, rounds: int) -> None:
    """Improve `policy`, which gives the mean of each agent's control."""
    gaussian = nn.Sequential(policy, AddStateIndependentNormalScale(policy[-1].out_features))
    parameters = {"loc": ("agents", "loc"), "scale": ("agents", "scale")}
    actor = ProbabilisticActor(
        TensorDictModule(gaussian, [OBSERVATION], list(parameters.values())),
        in_keys=parameters,
        out_keys=[ACTION],
        distribution_class=IndependentNormal,
        return_log_prob=True,
    )
    critic = TensorDictModule(network(policy[0].in_features, 1), [OBSERVATION], [VALUE])
    loss = ClipPPOLoss(actor, critic, entropy_bonus=False)
    advantage = GAE(gamma=0.98, lmbda=0.9, value_network=critic, time_dim=1)
    # An agent's return ends when it does, which may be long before its team's episode.
    keys = {"reward": REWARD, "value": VALUE, "done": ("agents", "done"), "terminated": ("agents", "terminated")}
    keys |= {"advantage": ("agents", "advantage"), "value_target": ("agents", "value_target")}
    advantage.set_keys(**keys)
    loss.set_keys(action=ACTION, **keys)
    optimiser = torch.optim.Adam(loss.parameters(), 1e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.05, rounds)

    frames = {"frames_per_batch": ROWS * STEPS, "total_frames": ROWS * STEPS * rounds}
    collector = Collector(env, actor, **frames, auto_register_policy_transforms=False)
    for count, batch in enumerate(collector, 1):
        after, flying = batch["next", "agents"], batch["agents", "mask"]
        progress, collisions = after["reward"][flying].mean(), after["info", "cost"][flying].mean()
        after["reward"] = after["reward"] - PENALTY * (1 - after["info", "clearance"] / MARGIN).clamp(0, 1)
        with torch.no_grad():
            advantage(batch)
        steps = batch["agents"][flying]  # a row for each step of an agent that had not finished
        steps["advantage"] = (steps["advantage"] - steps["advantage"].mean()) / steps["advantage"].std()
        for _ in range(EPOCHS):
            for rows in torch.randperm(len(steps)).tensor_split(max(1, len(steps) // MINIBATCH)):
                terms = loss(steps.empty()[rows].set("agents", steps[rows]))
                optimiser.zero_grad()
                (terms["loss_objective"] + terms["loss_critic"]).backward()
                nn.utils.clip_grad_norm_(loss.parameters(), 1.0)
                optimiser.step()
        schedule.step()
        if count % 10 == 0:
            print(f"round {count} of {rounds}: reward {progress:.3f} a step, {collisions:.2%} collide", flush=True)
    collector.shutdown()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=60, help=f"of {STEPS} steps in {ROWS} episodes at once")
    parser.add_argument("--episodes", type=int, default=200, help="for the benchmark")
    parser.add_argument("--seed", type=int, default=0, help="for training; the benchmark takes the next")
    parser.add_argument("--out", default="swap_policy.pt", help="the file for the weights")
    options = parser.parse_args()

    torch.set_num_threads(1)  # the network is too small to gain from more
    torch.manual_seed(options.seed)
    env = BatchedEnv(Env(Swap(), exit_time=12), ROWS, **SEES)  # a lost agent has nothing to teach for 36 s
    env.set_seed(options.seed)
    policy = network(env.observation_spec[OBSERVATION].shape[-1], env.full_action_spec[ACTION].shape[-1])
    untrained = copy.deepcopy(policy)
    train(env, policy, options.rounds)
    torch.save(policy.state_dict(), options.out)

    for name, module in (("untrained", untrained), ("trained", policy)):
        rows = run(PolicyController(module, **SEES), "swap", episodes=options.episodes, seed=options.seed + 1)
        print(
            f"{name}: {rows.success.sum()} of {len(rows)} episodes succeed, {rows.collided.sum()} have a collision, "
            f"and {rows.agent_success_rate.mean():.1%} of agents arrive unharmed"
        )


if __name__ == "__main__":
    main()
