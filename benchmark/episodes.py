"""Flies a batch of episodes and measures them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from ..controllers import Controller
from ..core import signals
from ..core.compiling import clock, compiled
from ..envs import Env, InputError, Simulator, fields
from ..envs.referee import HITS
from .storage.columns import BARN_SCORE, with_hits
from .storage.recording import Arrays, Recorder
from .unseen import UnseenAudit


class Batch(NamedTuple):
    """What a batch of episodes leaves."""

    rows: pd.DataFrame  # a row an episode
    recording: Arrays  # the arrays of trajectories.npz
    seconds: float  # of controller and simulator


@signals.watched()
def fly(
    controller: Controller,
    env: Env,
    seed: int,
    episodes: Sequence[int],
    recorded: Sequence[int] = (),
    progress: Callable[[int], None] = lambda finished: None,
) -> Batch:
    """Run the episodes to their end. `progress` is called each step, with the number that it finished."""
    began = clock()
    simulator = Simulator(env, seed, episodes)
    task, scene = simulator.task(), env.template
    recorder = Recorder(simulator, np.flatnonzero(np.isin(episodes, recorded)))
    size, dim = len(episodes), scene.model.dim
    pairs = np.array([c.agents for c in scene.cooperation], int).reshape(-1, 2)

    clearance, steps = simulator.clearance.copy(), np.zeros(size, int)
    path, effort = np.zeros_like(clearance), np.zeros_like(clearance)
    apart, together = np.zeros((size, len(pairs))), np.zeros((size, len(pairs)))
    asked, saved = clock(), fields.SavedTime()
    controller.reset(task)
    thinking = np.full(size, (clock() - asked + saved.seconds) / size)
    audit = UnseenAudit.of(controller, simulator) if task.lidar else None
    progress(int((~simulator.active.any(1)).sum()))
    while not simulator.done:
        obs, active, before = simulator.observe(), simulator.active, simulator.state
        asked = clock()
        control = controller.act(obs)
        if isinstance(control, torch.Tensor):
            control = control.cpu()  # waits for a GPU, so that its time is counted
        spent = clock() - asked
        if audit:
            audit.add()
        simulator.step(control)
        step = (before, simulator.state, simulator.control, simulator.clearance, active, simulator.active)
        progress(_tally(*step, dim, pairs, spent, steps, thinking, clearance, path, effort, apart, together))
        recorder.add(active)
    seconds = clock() - began

    safe, arrived = clearance >= 0, simulator.arrival >= 0
    reached = arrived.all(1)
    columns = {
        "seed": seed,
        "episode": list(episodes),
        "collided": ~safe.all(1),
        "reached": reached,
        "success": reached & safe.all(1),
        "agent_safe_rate": safe.mean(1),
        "agent_success_rate": (safe & arrived).mean(1),
        "min_clearance": clearance.min(1),
        "time_to_goal": np.where(reached, np.round(simulator.arrival.max(1) * scene.dt, 9), np.nan),
        "steps": steps,
        "path_length": path.mean(1),
        "control_effort": effort.mean(1) * scene.dt,
        "pair_distance": apart.sum(1) / np.where(together.any(1), together.sum(1), np.nan),
        "first_hit": [HITS[kind] if kind >= 0 else None for kind in simulator.first_hit],
        "first_hit_time": simulator.first_hit_time,
        "controller_failed": simulator.failed,
        "controller_ms": 1e3 * thinking / np.maximum(steps, 1),
    }
    if optimal := env._barn_time:
        taken = (simulator.arrival.max(1) * scene.dt).clip(2 * optimal, 8 * optimal)
        columns[BARN_SCORE] = columns["success"] * optimal / taken
    counters = {"qp_failures": torch.zeros(size, dtype=torch.int64)} | controller.counters()
    for name, values in counters.items():
        if name in columns or name in ("controller", "env", BARN_SCORE) or tuple(values.shape) != (size,):
            raise InputError(f"the controller's counter {name!r} needs a name of its own and one number an episode")
        columns[name] = values.detach().cpu().numpy()
    if audit and task.logbook and "guard_uncovered" in columns:
        columns["guard_uncovered"] = audit.uncovered(columns["guard_uncovered"], task.logbook.flown.sum(1))
    return Batch(with_hits(pd.DataFrame(columns)), recorder.arrays(), seconds)


@compiled
def _tally(
    before: np.ndarray,
    after: np.ndarray,
    control: np.ndarray,
    clearance: np.ndarray,
    flew: np.ndarray,
    flies: np.ndarray,
    dim: int,
    pairs: np.ndarray,
    spent: float,
    *totals: Any,
) -> int:
    """Add one step to the running totals, and return how many episodes it ended.

    `spent` seconds of the controller are shared among the episodes that ran.
    """
    steps, thinking, least, path, effort, apart, together = totals
    running, ended = [e for e in range(len(flew)) if flew[e].any()], 0
    for e in running:
        steps[e] += 1
        thinking[e] += spent / len(running)
        ended += not flies[e].any()
        for i in range(flew.shape[1]):
            least[e, i] = min(least[e, i], clearance[e, i])
            path[e, i] += _distance(before[e, i], after[e, i], dim)
            for u in control[e, i]:
                effort[e, i] += u * u
        for q, (i, j) in enumerate(pairs):
            if flew[e, i] and flew[e, j]:
                apart[e, q] += _distance(before[e, i], before[e, j], dim)
                together[e, q] += 1
    return ended


@compiled(inline="always")
def _distance(a: np.ndarray, b: np.ndarray, dim: int) -> float:
    total = 0.0
    for d in range(dim):
        total += (a[d] - b[d]) ** 2
    return math.sqrt(total)
