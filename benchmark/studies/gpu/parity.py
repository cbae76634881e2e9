"""The Warp back end against the torch one on the CPU, given the same problems and the same keyed noise."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ....controllers import Augmented, AugmentedCost, Goal, PathIntegral
from ....controllers.sampling.backends import Placement
from ....controllers.sampling.problem import PER_PROBLEM, Problem, Settings
from ....envs import Env, PointMass, Simulator
from ...api import make_job
from ...job import Job
from ..speed import parts

_BARRIER = "controller.costs.barrier"
_SAMPLES = 300  # a whole number neither of groups nor of blocks


def _named(controller: str, env: str, *keys: str) -> Callable[..., Job]:
    return lambda **options: make_job(controller, env, [f"controller.samples={_SAMPLES}", *keys], **options)


def _augmented(**options: Any) -> Job:
    model = Augmented(base=PointMass(), constraints=lambda x: (x[..., :1] - 5) ** 2 + (x[..., 1:2] - 1) ** 2 - 0.25)
    controller = PathIntegral(costs={"goal": Goal(), "z": AugmentedCost(model=model)}, samples=_SAMPLES)
    return make_job(controller, Env(model=model, agents=[{"start": [0, 0], "goal": [30, 0]}]), **options)


#: Jobs by name, from `backend` and `device`. Between them they have every built-in model, cost term and barrier, every
#: way to predict neighbours, every kind of obstacle, and a user's model and cost.
CASES: dict[str, Callable[..., Job]] = {
    "bas": _named("bas", "paper_cluttered"),
    "as printed": _named("bas_literal", "paper_cluttered"),
    "sampled neighbours around a plan": _named("bas_mppi", "paper_cluttered", "controller.neighbours=sampled"),
    "sampled over a bad radio": _named(
        "bas", "paper_cluttered", "env.radio.delay=0.4", "env.radio.loss=0.3", "controller.count_density=true"
    ),
    "bas_shield": _named("bas_shield", "forest"),
    "moving obstacles": _named("bas_mppi", "crossing", "+model=point_mass", "+cost=penalty", f"{_BARRIER}.barrier=log"),
    "unicycle": _named(
        "bas", "trap", "+model=unicycle", "+cost=team_terminal", f"{_BARRIER}.barrier=tolerant", f"{_BARRIER}.width=5"
    ),
    "euler": _named("bas", "paper_cluttered", f"{_BARRIER}.dynamics=euler", "controller.hold=5"),
    "3D": _named("bas_mppi", "forest_3d", "controller.hold=5"),
    "augmented model": _augmented,
    "plugins": _named(
        "bas_mppi",
        "forest_3d",
        f"+model={parts.__name__}:Tilting",
        "env.model.control_limit=[0.4,0.4,3]",
        f"+cost={parts.__name__}:Centreline",
    ),
}

#: The most that each of `errors` may be. A path that grazes a threshold may fall on either side of it in float32, and
#: 1/h² magnifies rounding.
LIMITS = {"median S": 1e-4, "outliers": 0.01, "shift": 0.05, "log Z": 2e-3, "cheapest": 3e-3, "batch": 0.0}


def posed(case: str, device: str) -> tuple[Any, Any, Settings, Problem]:
    """The Warp and the torch back end, and the problems that the first meets after it has flown for a while."""
    job = CASES[case](backend="warp", device=device)
    ours, simulator = getattr(job.controller, "nominal", job.controller), Simulator(job.env, 0, [0, 1])
    assert isinstance(ours, PathIntegral)
    ours.reset(task := simulator.task())
    for _ in range(10):
        simulator.step(ours.act(simulator.observe()))
    on_torch = Placement(task.model, ours.costs.values(), torch.device("cpu"), "torch")
    theirs = on_torch.backend(task, ours.subsystems.table, ours.guides.fields)
    return ours.backend, theirs, *ours.pose(simulator.observe())[1:]


def errors(ours: Any, reference: Any, settings: Settings, problem: Problem) -> dict[str, float]:
    """How far two back ends differ, by the names in `LIMITS`. `batch` is what the first's answers change by when its
    problems come twice.
    """
    value = _relative(ours.path_values(settings, problem), reference.path_values(settings, problem))
    a, b = ours.solve(settings, problem), reference.solve(settings, problem)
    twice = problem._replace(**{name: np.concatenate([getattr(problem, name)] * 2) for name in PER_PROBLEM})

    plans = problem.plan + np.random.default_rng(0).normal(size=(3, *problem.plan.shape)) * problem.sigma
    costs = []
    for backend in (ours, reference):
        resident, given = backend.resident(problem, *plans.astype(np.float32))
        chosen = torch.as_tensor(backend.cheapest(settings, resident, given)).cpu().numpy()
        exact = problem._replace(plan=chosen, sigma=0 * problem.sigma, sampled=np.full_like(problem.sampled, -1))
        costs.append(reference.path_values(settings._replace(samples=1), exact))
    return {
        "median S": float(np.median(value)),
        "outliers": float(np.mean(~(value < 3e-3))),
        "shift": float(np.abs(a.shift - b.shift).max()),
        "log Z": float(_relative(a.log_desirability, b.log_desirability).max()),
        "cheapest": float(_relative(*costs).max()),
        "batch": float(np.abs(ours.solve(settings, twice).shift - np.concatenate([a.shift] * 2)).max()),
    }


def _relative(ours: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return np.abs(ours - reference) / (np.abs(reference) + 10)
