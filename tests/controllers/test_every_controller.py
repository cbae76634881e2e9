"""What must hold for every built-in controller."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

from safeswarm.benchmark import plugins, run
from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.episodes import fly
from safeswarm.benchmark.parts import build_controller
from safeswarm.envs import Env, Generator, PointMass, Simulator

ONE = [{"start": [-6, 1], "goal": [6, 0]}]


@pytest.fixture(scope="module")
def make(built_in):
    """Makes this controller afresh, with few samples."""
    config = make_job(built_in, "paper_simple").config["controller"]
    config |= {key: value for key, value in {"samples": 64, "horizon": 8, "temperature": 50}.items() if key in config}

    def fresh(env, backend="fused"):
        controller = build_controller(config)
        controller.place(env.template.model, torch.device("cpu"), backend)
        return controller

    return fresh


@pytest.fixture(scope="module")
def short_envs():
    names = plugins.configs("env").keys() - {"file"}
    return {name: make_job("oc_npo", name, {"env.exit_time": 0.2, "env.dt": 0.1}).env for name in names}


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("dim", [2, 3])
def test_runs_on_every_family(built_in, make, backend, dim, short_envs):
    if (built_in, dim) == ("orca", 3):
        pytest.importorskip("rvo23d", reason="needs rvo23d, which is not built for every platform: see pyproject.toml")
    for name, env in short_envs.items():
        if env.template.model.dim != dim:
            continue
        rows = fly(make(env, backend), env, 0, [0]).rows
        assert not rows.controller_failed.any(), name
        assert (rows.steps == 2).all(), name


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize(
    "scene",
    [
        {"agents": ONE},
        {"agents": ONE, "obstacles": [{"center": [0, 0], "radius": 2}], "model": {"noise": 0.1}},
        {"agents": ONE, "obstacles": [{"center": [2, 0], "radius": 2}], "model": {"noise": 0.1}},
        {"agents": [{"start": [-6, 0, 90, 0], "goal": [60, 0]}], "obstacles": [{"center": [20, 0], "radius": 25.9}]},
        {"agents": [{"start": [0, 0], "goal": [0, 0]}, *ONE], "lands": False},
    ],
    ids=["alone and no noise", "obstacle over origin", "obstacle touching origin", "all collide", "starts at its goal"],
)
def test_odd_scenes_give_finite_controls(make, scene, backend):
    env = Env(exit_time=0.3, **scene)
    batch = fly(make(env, backend), env, 0, [0], [0])
    assert not batch.rows.controller_failed.any()
    assert np.isfinite(batch.recording["control"]).all()


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_non_neighbours_state_cannot_affect_a_control(make, backend):
    agents = [{"start": [0, y, 2, -0.3 * y], "goal": [8, -y]} for y in (0, 1.2, -1.2)]
    cooperation = [{"agents": [0, j], "weight": 2} for j in (1, 2)]
    scene = {"graph": {"type": "edges", "edges": [[0, 1], [1, 2]]}, "model": {"radius": 0.3, "noise": 0.1}}
    env = Env(agents=agents, cooperation=cooperation, speed_unit=2, exit_time=3, **scene)
    simulator, controls = Simulator(env, 0, [0]), []
    obs = simulator.observe()
    for moved in (None, 2, 1):
        controller, state, velocity = make(env, backend), obs.state.clone(), obs.velocity.clone()
        controller.reset(simulator.task())
        if moved:
            state[0, moved], velocity[0, moved] = torch.tensor([1.0, 0.1, -1, 0]), torch.tensor([-1.0, 0])
        # A method that shares plans passes news on by one edge each step, so only its first step is local.
        inner = controller
        while hasattr(inner, "nominal"):
            inner = inner.nominal
        for step in range(1 if getattr(inner, "neighbours", "") == "plans" else 3):
            control = controller.act(replace(obs, step=step, state=state, velocity=velocity))
        controls.append(control[0, 0])
    assert torch.equal(controls[0], controls[1])
    assert not torch.equal(controls[0], controls[2])


def test_batch_size_changes_no_episode(make):
    for name in ("paper_cluttered", "forest"):
        env = make_job("oc_npo", name, {"env.exit_time": 1.6}).env
        for backend in ("fused", "torch"):
            controller = make(env, backend)
            whole, alone = (fly(controller, env, 0, episodes, [2]) for episodes in ([0, 1, 2, 3, 4], [2]))
            assert (whole.recording["state"] == alone.recording["state"]).all(), (name, backend)


class SometimesMoving(Generator):
    """Three agents cross, among up to ten posts. In about half the episodes some of those move."""

    model = PointMass(radius=0.25, speed_limit=1.5, control_limit=2.0, noise=0.05)

    def layout(self, rng, model):
        moving = rng.integers(2) * rng.integers(1, 3)
        posts = [
            {"center": [rng.uniform(1.5, 4), rng.uniform(-3, 3)], "radius": 0.2} for _ in range(rng.integers(2, 11))
        ]
        posts[:moving] = [post | {"velocity": [-0.4, 0.3]} for post in posts[:moving]]
        return {"agents": [{"start": [0, y, 1.2, 0], "goal": [6, -y]} for y in (-1, 0, 1)], "obstacles": posts}


def assert_no_row_depends_on_its_batch(controller, env, seed):
    movers = Simulator(env, seed, range(5)).task().movers_in
    assert 0 < movers.sum() < 5
    order = np.random.default_rng(seed).permutation(5).tolist()
    splits = [order], [[e for e in order if movers[e] == kind] for kind in (False, True)], [order[:1], order[1:]]
    whole, *others = (
        pd.concat(fly(controller, env, seed, part).rows for part in split).set_index("episode").sort_index()
        for split in splits
    )
    for rows in others:
        assert_frame_equal(
            *(each.drop(columns="controller_ms") for each in (whole, rows)), check_exact=True, check_dtype=False
        )
    return whole, movers


def test_no_row_depends_on_its_batch_with_movers_in_some_episodes(make):
    env = Env(SometimesMoving(), exit_time=0.6)
    assert_no_row_depends_on_its_batch(make(env), env, 1)


@pytest.mark.parametrize(
    ("name", "keys", "conditions"),
    [
        ("bas_guard", [], {}),
        ("bas_guard", [], {"delay": 0.1, "wind": (0, 0.1)}),
        ("cbf_pd", ["+filter=guard"], {"observation_noise": 0.01}),
    ],
)
def test_the_guard_covers_just_the_episodes_without_movers(name, keys, conditions):
    env = Env(SometimesMoving(), exit_time=2, **conditions)
    rows, movers = assert_no_row_depends_on_its_batch(guard := make_job(name, env, keys).controller, env, 2)
    settling = guard._planner.backup.window.settling
    assert (settling > 0) == bool(conditions)
    assert rows.guard_uncovered.tolist() == (3 * np.where(movers, rows.steps, rows.steps.clip(upper=settling))).tolist()


def test_batch_size_changes_no_row_of_a_whole_run():
    a, b = (run("cbf_po", episodes=5, batch_size=size).drop(columns="controller_ms") for size in (2, 5))
    assert a.steps.nunique() > 1
    assert_frame_equal(a, b, check_exact=True)


@pytest.mark.parametrize("name", ["bas", "bas_mppi"])
def test_moving_or_scaling_a_scene_changes_nothing(name):
    def flown(shift, scale):
        def at(x, y):
            return [scale * x + shift, scale * y - shift]

        model = {"radius": 0.25 * scale, "speed_limit": 2 * scale, "noise": [0.1 * scale, 0.05]}
        obstacles = [{"center": at(3 + i % 4, i // 4 * 2 - 2.25), "radius": 0.25 * scale} for i in range(12)]
        agents = [{"start": at(0, 0), "goal": at(9, 1)}]
        return run(name, Env(agents=agents, obstacles=obstacles, model=model, goal_radius=scale / 2), episodes=2)

    home, moved, small = flown(0, 1), flown(2**20, 1), flown(0, 1 / 8)
    assert home.steps.tolist() == moved.steps.tolist()
    assert moved.min_clearance.tolist() == pytest.approx(home.min_clearance.tolist(), abs=0.02)
    assert small.success.tolist() == home.success.tolist()
    assert small.time_to_goal.tolist() == pytest.approx(home.time_to_goal.tolist(), rel=0.25, nan_ok=True)


@pytest.mark.parametrize("env", ["paper_simple", "paper_cluttered"])
@pytest.mark.parametrize("name", ["bas", "bas_mppi"])
def test_barrier_states_solve_the_papers_scenes(name, env):
    assert run(name, env, episodes=4).success.all()


def test_a_copy_made_in_flight_flies_on_alike(make):
    env = make_job("oc_npo", "trap").env
    simulator, controller = Simulator(env, 0, [0]), make(env)
    controller.reset(simulator.task())
    simulator.step(controller.act(simulator.observe()))
    copies = [pickle.loads(pickle.dumps(controller)), copy.deepcopy(controller)]
    expected = controller.act(simulator.observe())
    assert all(torch.equal(each.act(simulator.observe()), expected) for each in copies)
