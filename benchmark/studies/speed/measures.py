"""The measurements."""

import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch

from ....controllers import CBF
from ....core.compiler.checks import Schedule
from ....envs import Env, Simulator
from ... import machine
from ...api import make_job
from ...episodes import fly
from ...job import Job
from ...runner import batches

Measure = Callable[[], float]
Key = TypeVar("Key")


def side_by_side(contenders: Mapping[Key, Measure], rounds: int = 5, turn: float = 0.5) -> dict[Key, float]:
    """Each contender's median turn. They take turns, so that a machine whose speed drifts treats them alike.

    After one call to warm up, each gets `rounds` turns, of one call and as many more as start within `turn` seconds.
    A turn counts as the mean of its calls: a median of short calls would drop the stalls that every long call holds.
    """
    values: dict[Key, list[float]] = {name: [] for name in contenders}
    for measure in contenders.values():
        measure()
    for name in [*contenders] * rounds:
        began, calls = time.perf_counter(), [contenders[name]()]
        while time.perf_counter() - began < turn:
            calls.append(contenders[name]())
        values[name].append(statistics.fmean(calls))
    return {name: statistics.median(found) for name, found in values.items()}


def timed(call: Callable[[], object], scale: float, torch_threads: int = 1) -> Measure:
    """The seconds of a call, times `scale`."""

    def measure() -> float:
        torch.set_num_threads(torch_threads)
        began = time.perf_counter()
        call()
        return scale * (time.perf_counter() - began)

    return measure


def per_agent_step(job: Job, scale: float) -> Measure:
    """Seconds of a whole closed loop, with set-up, simulator and audits, for each step of an agent that is still
    flying, times `scale`.
    """
    episodes = list(job.episodes)
    # Every repeat flies the same episodes, so one recording tells how many steps the agents take.
    flown = int(fly(job.controller, job.env, 0, episodes, episodes).recording["active"].sum())

    def measure() -> float:
        with machine.share_of_cores(None, for_torch=job.backend != "fused"):
            before, seconds = Schedule.spent, fly(job.controller, job.env, 0, episodes).seconds
        return scale * (seconds + Schedule.spent - before) / flown

    return measure


def audit_share(measure: Measure, seconds: float = 5.0) -> float:
    """The share of the time that goes to comparing compiled code with torch, while a measure is repeated."""
    began, before = time.perf_counter(), Schedule.spent
    while time.perf_counter() - began < seconds:
        measure()
    return (Schedule.spent - before) / (time.perf_counter() - began)


def closed_loop(controller: str, env: str, keys: Sequence[str], episodes: int) -> Measure:
    """Microseconds of a closed loop for each agent-step."""
    return per_agent_step(make_job(controller, env, keys, episodes=episodes, device="cpu"), 1e6)


def per_sample_step(env: str | Env, overrides: dict[str, Any], **options: Any) -> Measure:
    """Nanoseconds of `bas_mppi`'s closed loop for each sample and rollout step."""
    job = make_job("bas_mppi", env, overrides, **options)
    return per_agent_step(job, 1e9 / (job.config["controller"]["samples"] * job.config["controller"]["horizon"]))


def whole_job(episodes: int) -> Measure:
    """The seconds that `bas_mppi` simulates this many episodes of `paper_cluttered` for."""
    job = make_job("bas_mppi", "paper_cluttered", episodes=episodes, device="cpu")
    return lambda: sum(batch.seconds for batch in batches(job, job.episodes))


def filter_against_cvxpy() -> dict[str, float]:
    """Microseconds for each agent-step of `cbf_npo`'s filter on `paper_cluttered`, and of CVXPY on a sample of them."""
    import cvxpy as cp

    job = make_job("cbf_npo", "paper_cluttered", device="cpu")
    cbf, simulator, steps = job.controller, Simulator(job.env, 0, range(16)), []
    assert isinstance(cbf, CBF)
    cbf.reset(simulator.task())
    while not simulator.done:
        steps.append((obs := simulator.observe(), nominal := cbf.nominal.act(obs)))
        simulator.step(cbf.correct(obs, nominal))
    count = sum(int(obs.active.sum()) for obs, _ in steps)
    ours = timed(lambda: [cbf.correct(*step) for step in steps], 1e6 / count)

    cases = []
    for obs, nominal in steps[::4]:
        parts = (*cbf.rows(obs), nominal[obs.active], cbf.correct(obs, nominal)[obs.active])
        cases += list(zip(*(part.numpy() for part in parts), strict=True))[::5]
    rows, rhs, wish, u = (
        cp.Parameter(cases[0][0].shape),
        cp.Parameter(len(cases[0][1])),
        cp.Parameter(2),
        cp.Variable(2),
    )
    box = cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(u - wish)), [rows @ u >= rhs, u <= box, u >= -box])
    errors = []

    def solve_all() -> None:
        for rows.value, rhs.value, wish.value, answer in cases:
            box.value = np.maximum(cbf.authority, np.abs(wish.value))
            problem.solve(cp.OSQP, eps_abs=1e-9, eps_rel=1e-9)
            if problem.status == cp.OPTIMAL:
                errors.append(np.abs(u.value - answer).max())

    times = side_by_side({"ours": ours, "cvxpy": timed(solve_all, 1e6 / len(cases))})
    solved = np.mean([(a @ x < b).any() for a, b, x, _ in cases])
    return times | {"difference": max(errors), "solved": float(solved)}


def thicket(count: int) -> Env:
    """A scene like a BARN world: its robot, and `count` thin cylinders, half of them as walls and half in clumps."""
    rng, along = np.random.default_rng(count), np.linspace(0, 9.5, count // 4)
    walls = [(x, y) for x in (-2.2, 2.2) for y in along]
    clumps = rng.uniform((-2, 5), (2, 9.5), (8, 2))
    points = clumps[rng.integers(8, size=count - len(walls))] + rng.uniform(-0.25, 0.25, (count - len(walls), 2))
    obstacles = [{"center": tuple(center), "radius": 0.075} for center in [*walls, *points]]
    model = {"type": "unicycle", "radius": 0.267, "control_limit": [2, 4]}
    return Env(
        model=model, agents=[{"start": [0, 3], "goal": [0, 13]}], obstacles=obstacles, goal_radius=1, exit_time=8
    )
