"""Finds out whether a controller reads news of its neighbours sooner than a delayed radio would bring it."""

import contextlib
import dataclasses
import random
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..controllers import Controller
from ..envs import Env, Observation, Simulator
from ..envs.task import require_controls

REMEDY = (
    "Read a neighbour's row from `obs.heard`, as in `obs.heard.position[other]` and `obs.heard.velocity[other]`, and "
    "only an agent's own row from `obs`. Without a radio delay `obs.heard` is `obs`. Hold back a message of your own "
    "for `task.radio.delay` seconds."
)
_STARTS = (1, 6, 18)  # the steps at which the others are moved; where they start is known to all


def eavesdropping(controller: Controller, env: Env, seed: int) -> str:
    """How a controller's agent reacted to something that it cannot have heard yet, or "" if none did.

    For as long as the delay lasts, all other agents' own rows are moved, and what has been heard of them is not.
    """
    simulator, seen, controls = Simulator(env, seed, [0]), list[Observation](), []
    task, scene = simulator.task(), env.template
    delay = round(scene.radio.delay / scene.dt)
    with _seeded():
        controller.reset(task)
        while len(seen) < _STARTS[-1] + delay and not simulator.done:
            seen.append(simulator.observe())
            controls.append(_act(controller, seen[-1], env))
            simulator.step(controls[-1])

    def first_change(observations: list[Observation], agent: int) -> int | None:
        with _seeded():
            controller.reset(simulator.task())
            for step, (obs, control) in enumerate(zip(observations, controls, strict=False)):
                if not torch.allclose(_act(controller, obs, env)[0, agent], control[0, agent], 0, 1e-9, equal_nan=True):
                    return step
        return None

    for turn, start in enumerate(step for step in _STARTS if step < len(seen) and len(scene.agents) > 1):
        flying = seen[start].active[0].nonzero()[:, 0]
        for agent, close in ((int(flying[turn % len(flying)]), True), (int(flying[-1 - turn % len(flying)]), False)):
            moved = [_moved(obs, task.goal[0, agent], agent, env, close) for obs in seen[start : start + delay]]
            if (step := first_change(seen[:start] + moved, agent)) is not None:
                if first_change(seen[: start + delay], agent) is not None:
                    return "it does not repeat its controls after `reset`, so what it reads cannot be told"
                return f"at step {step}, agent {agent} reacts to what its neighbours do before the radio has brought it"
    return ""


def _act(controller: Controller, obs: Observation, env: Env) -> Tensor:
    control = require_controls(controller.act(obs.copy()), (*obs.active.shape, env.template.model.control_size))
    return control.detach().to("cpu", torch.float64).where(obs.active[..., None], 0.0)


def _moved(obs: Observation, goal: Tensor, agent: int, env: Env, close: bool) -> Observation:
    """With all but `agent` a little off, or if `close` just ahead of it and coming at it."""
    scene, obs = env.template, dataclasses.replace(obs.copy(), delayed=obs.heard)
    others = torch.arange(len(scene.agents)) != agent
    ahead = torch.nn.functional.normalize(goal - obs.position[0, agent], dim=0)
    obs.state[0, others] += 0.3 * scene.units.length
    obs.velocity[0, others] -= (1 if close else 0.2) * scene.units.speed * ahead
    if close:
        gaps = 2 * scene.model.radius + scene.units.length * (1 + torch.arange(len(scene.agents) - 1) % 4)
        obs.position[0, others] = obs.position[0, agent] + gaps[:, None] * ahead + 0.1 * scene.units.length
    return obs


@contextlib.contextmanager
def _seeded() -> Iterator[None]:
    """So that a controller that draws from a global generator repeats too. The generators are then put back."""
    states = random.getstate(), np.random.get_state()
    with torch.random.fork_rng([]):
        for seed in (random.seed, np.random.seed, torch.default_generator.manual_seed):
            seed(0)
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])
