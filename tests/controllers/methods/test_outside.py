"""The rivals that run outside code: orca, nmpc and gcbf."""

import math
import os
import pickle
import signal
import sys
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

from safeswarm.benchmark import run
from safeswarm.benchmark.episodes import fly
from safeswarm.benchmark.radio_check import eavesdropping
from safeswarm.benchmark.studies import arena as study
from safeswarm.controllers.filters.compensation import DelayPredictor, WindOffset
from safeswarm.controllers.methods.gcbf import GCBF
from safeswarm.controllers.methods.gcbf_network import LAYERS
from safeswarm.controllers.methods.nmpc import NMPC
from safeswarm.controllers.methods.orca import ORCA
from safeswarm.core.compiler import rows
from safeswarm.core.compiler.casadi import expressions
from safeswarm.envs import Env, InputError, Model, NotApplicable, PointMass, Simulator, geometry
from safeswarm.envs.families.arena import VEHICLE, Arena

UNITS = {"length_unit": 0.25, "speed_unit": 1.0}  # the time unit is then a second
IN_PLANE, IN_SPACE = pytest.mark.needs("pyrvo"), pytest.mark.needs("rvo23d")
DRONE = {"type": "point_mass_3d", "radius": 0.2}


def first_control(controller, env):
    simulator = Simulator(env, 0, [0])
    controller.reset(simulator.task())
    return controller.act(simulator.observe())[0].numpy()


@dataclass(frozen=True, kw_only=True)
class Jerky(Model):
    """Its controls reach the position at third order."""

    dim, state_size, control_size = 2, 6, 2

    def drift(self, x):
        return torch.cat([x[..., 2:], -3 * x[..., 4:]], -1)

    def control_matrix(self, x):
        return 3 * torch.eye(6, dtype=x.dtype)[:, 4:].expand(*x.shape, 2)


@pytest.mark.parametrize("dim", [pytest.param(2, marks=IN_PLANE), pytest.param(3, marks=IN_SPACE)])
@pytest.mark.parametrize(("other", "horizon", "share"), [("agent", 4, 0.5), ("mover", 4, 1), ("box", 2, 1)])
def test_orca_takes_its_share_of_the_avoidance(dim, other, horizon, share):
    """Head on, the closing speed may be at most the gap over the horizon."""

    def at(x):
        return [x, *[0.0] * (dim - 1)]

    agents, obstacles, coming = [{"start": at(0) + at(0.3), "goal": at(50)}], [], 0.1 * (other != "box")
    if other == "agent":
        agents.append({"start": at(2) + at(-coming), "goal": at(-50)})
    else:
        shape = {"radius": 0.2, "velocity": at(-coming)} if other == "mover" else {"size": [0.4] * dim}
        obstacles.append({"center": at(2), **shape})
    model = {"type": "point_mass" if dim == 2 else "point_mass_3d", "radius": 0.2}
    orca = ORCA(time_horizon=4, obstacle_horizon=2, margin=0, pair_margin=0.4, veer=0, gain=1, guide=False)
    control = first_control(orca, Env(agents=agents, obstacles=obstacles, model=model, **UNITS))
    gap = 1.6 - 0.1 * (other == "agent")
    assert control[0] == pytest.approx(at(share * (gap / horizon - 0.3 - coming)), abs=1e-4)


@IN_SPACE
@pytest.mark.parametrize("axis", [(0, 0, 1), (1, 0, 0), (2 / 7, -3 / 7, 6 / 7)])
@pytest.mark.parametrize(("distance", "aside"), [(2, 0), (3, 1e-5), (2, 0.01), (30, 0), (30, 0.01)])
def test_orca_in_space_leaves_the_cone_of_a_neighbour_that_is_head_on(axis, distance, aside):
    """Each takes half of the shortest way out of the cone, so the two then just graze."""
    axis = np.array(axis)
    velocity = axis + aside * np.cross(axis, [0, 1, 0])
    ends = [(0 * axis, velocity), (distance * axis, -velocity)]
    agents = [{"start": [*p, *v], "goal": [*(p + 99 * v)]} for p, v in ends]
    speed = np.linalg.norm(velocity)
    orca = ORCA(speed=speed, time_horizon=20, margin=0, pair_margin=0, veer=0, gain=1, guide=False)
    first, second = first_control(orca, Env(agents=agents, model=DRONE, **UNITS))
    closing = 2 * velocity + first - second
    assert distance * np.linalg.norm(np.cross(axis, closing)) / np.linalg.norm(closing) == pytest.approx(0.4, rel=0.02)
    assert first == pytest.approx(-second, abs=1e-5)
    assert np.linalg.norm(first) <= 0.4 / distance + 1e-4


@IN_SPACE
@pytest.mark.parametrize("speed", [0, 2])
def test_orca_swaps_two_drones_that_are_one_above_the_other(speed):
    agents = [{"start": [0, 0, z, 0, 0, v], "goal": [0, 0, 3 - z]} for z, v in ((0, speed), (3, -speed))]
    env = Env(agents=agents, model=DRONE | {"speed_limit": 2, "control_limit": 4})
    assert fly(ORCA(), env, 0, [0]).rows.success.all()


@IN_SPACE
def test_orca_reuses_the_simulators_that_are_never_freed(monkeypatch):
    import rvo23d

    agents = [{"start": [0, y, 0], "goal": [5, -y, 1]} for y in (-1, 0, 1)]
    env, other = (Env(agents=agents, model=DRONE | {"radius": r}, exit_time=2, dt=r / 2) for r in (0.2, 0.1))
    first = fly(ORCA(), env, 0, [0], [0]).recording["state"]
    monkeypatch.delattr(rvo23d, "PyRVOSimulator")
    fly(ORCA(time_horizon=1, speed=2), other, 0, [0])
    assert (fly(ORCA(), env, 0, [0], [0]).recording["state"] == first).all()


@IN_PLANE
def test_orca_counts_a_velocity_that_is_not_finite_and_spares_the_others(monkeypatch):
    agents = [{"start": [0, y], "goal": [x, y]} for x, y in ((5, 0), (-5, 9))]
    env, solve = Env(agents=agents, model=PointMass(radius=0.2), exit_time=0.3, **UNITS), ORCA._in_plane
    sound = fly(ORCA(), env, 0, [0], [0])
    monkeypatch.setattr(ORCA, "_in_plane", lambda *given: (math.nan, 0) if given[3][0] < 0 else solve(*given))
    broken = fly(ORCA(), env, 0, [0], [0])
    assert (sound.rows.qp_failures[0], broken.rows.qp_failures[0]) == (0, 3)
    assert broken.recording["state"] == pytest.approx(sound.recording["state"], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "env"), [*(pytest.param("orca", env, marks=IN_PLANE) for env in ("swap", "forest")), ("nmpc", "trap")]
)
def test_they_fly_a_scene(name, env):
    assert run(name, env, seed=1000, episodes=2).success.all()


@pytest.mark.parametrize(
    ("name", "env", "module", "more"),
    [("orca", "swap", "pyrvo", "ARM Linux"), ("orca", "forest_3d", "rvo23d", "macOS"), ("nmpc", "swap", "casadi", "")],
)
def test_a_missing_extra_is_named(monkeypatch, name, env, module, more):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"needs {module} .*safeswarm\[{name}\].*{more}"):
        run(name, env)


def test_nmpc_flies_a_users_model_that_orca_cannot():
    scene = {"agents": [{"start": [0, 0], "goal": [5, 0]}], "obstacles": [{"center": [2.5, 0.1], "radius": 0.6}]}
    env = Env(model=Jerky(radius=0.2, control_limit=3), **scene, **UNITS)
    assert fly(NMPC(), env, 0, [0]).rows.success.all()
    with pytest.raises(NotApplicable, match="order 3"):
        first_control(ORCA(), env)


def test_nmpc_is_not_for_a_model_without_a_graph():
    @dataclass(frozen=True, kw_only=True)
    class Opaque(PointMass):
        def rate(self, x, u):
            return torch.cat([x[..., 2:], u - torch.from_numpy(np.tanh(x[..., 2:].numpy()))], -1)

    with pytest.raises(NotApplicable, match="traced"):
        first_control(NMPC(), Env(model=Opaque(), agents=[{"start": [0, 0], "goal": [5, 0]}]))


def test_the_casadi_printer_agrees_with_torch():
    import casadi

    def function(x):
        a, b = x[..., 0], x[..., 1]
        smooth = [a.sin() * b.cos(), a.exp() / (1 + b * b), a.expm1(), a.tanh(), a.erf(), torch.atan2(a, b), -a]
        positive = [(a.abs() + 1).log(), a.abs().log1p(), a.abs().sqrt(), (a.abs() + 1) ** b]
        tests = [(a < b) & (a > 0), (a <= b) | ~(a > 0), (a < 0) ^ (b < 0), a == b]
        steps = [a.floor(), a.round(), a.minimum(b), a.maximum(b), *(torch.where(test, a, 2 * b) for test in tests)]
        return torch.stack([*smooth, *positive, *steps], -1)

    points = np.vstack([np.random.default_rng(0).normal(0, 2, (40, 2)), [[k / 2, 0.5] for k in range(-5, 6)]])
    expected, x = function(torch.from_numpy(points)).numpy(), casadi.SX.sym("x", 2)
    printed = expressions(rows.trace(function, {"x": 2}, expected.shape[1]), rows.reader({"x": x}))
    found = casadi.Function("f", [x], [printed])(points.T).full().T
    assert found == pytest.approx(expected, rel=1e-9)


def toward_a_wall(speed):
    agents, bounds = [{"start": [0, 0, speed, 0], "goal": [0.9, 0]}], {"min": [-50, -50], "max": [1, 50]}
    return Env(agents=agents, bounds=bounds, model=PointMass(control_limit=1), goal_radius=0.01, exit_time=0.5, **UNITS)


def test_nmpc_finds_the_optimum_of_a_convex_problem():
    nmpc = NMPC(step=0.1, horizon=12, iterations=20, damping=0, margin=0, decay=1.0, effort=0.1)
    control = first_control(nmpc, toward_a_wall(0.8))
    u, p, v, cost, safety = cp.Variable((12, 2)), np.zeros(2), np.array([0.8, 0]), 0, []
    for k in range(12):
        before, p, v = p, p + 0.1 * v, v + 0.1 * u[k]
        cost += cp.sum_squares(p - np.array([min(0.1 * (k + 1), 0.9), 0])) + 0.1 * cp.sum_squares(u[k])
        safety += [1 - p[0] >= math.exp(-0.1) * (1 - before[0])] if k else []
    cp.Problem(cp.Minimize(cost), [*safety, cp.abs(u) <= 1]).solve()
    assert max(constraint.dual_value for constraint in safety) > 0.01
    assert control[0, 0] == pytest.approx(u.value[0, 0], abs=1e-3)
    assert 0.05 < abs(u.value[0, 0]) < 0.95


def test_nmpc_counts_the_solves_that_fail():
    slow, fast = (fly(NMPC(), toward_a_wall(speed), 0, [0]).rows for speed in (0.1, 3.0))
    assert (slow.qp_failures[0], fast.qp_failures[0]) == (0, fast.steps[0])
    assert fast.collided[0]


@dataclass(frozen=True, kw_only=True)
class Fenced(PointMass):
    """Its equations hold only up to x = 1000 m."""

    def rate(self, x, u):
        return torch.cat([x[..., 2:], u + 1e-3 * (1000 - x[..., :1]).sqrt()], -1)


def test_a_nan_in_one_solve_of_nmpc_is_counted_and_changes_no_other():
    def flown(x):
        agents = [{"start": [start, y, 1, 0], "goal": [start + 5, y]} for start, y in ((990, 0), (x, 9), (990, 1))]
        world = {"obstacles": [{"center": [992, 0.2], "radius": 0.3}], "bounds": {"min": [985, -5], "max": [1010, 15]}}
        env = Env(agents=agents, model=Fenced(radius=0.2), exit_time=0.5, **world, **UNITS)
        return fly(NMPC(horizon=4), env, 0, [0, 1], [0, 1])

    sound, broken = flown(990), flown(999.4)  # the second agent's plan then ends beyond the fence
    assert (sound.rows.qp_failures.tolist(), broken.rows.qp_failures.tolist()) == ([0, 0], [5, 5])
    assert not broken.rows.controller_failed.any()
    assert (broken.recording["state"][:, :, ::2] == sound.recording["state"][:, :, ::2]).all()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer that sends signals")
def test_nmpc_does_not_take_an_interruption_for_a_failed_solve():
    nmpc, simulator = NMPC(), Simulator(toward_a_wall(0.1), 0, range(300))
    nmpc.reset(simulator.task())
    solve, before = nmpc._solve, signal.signal(signal.SIGVTALRM, signal.default_int_handler)

    def interrupted(*columns):
        nmpc._solve = solve
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.01)
        while True:
            solve(*columns)

    nmpc._solve = interrupted
    try:
        with pytest.raises((KeyboardInterrupt, RuntimeError, SystemError)):
            nmpc.act(simulator.observe())
    finally:
        signal.signal(signal.SIGVTALRM, before)


@pytest.fixture(scope="module")
def made_up(tmp_path_factory):
    """Random weights in the layout of the published ones, by key, and their file."""
    rng, flat, tree = np.random.default_rng(0), {}, {}
    for key, shape in (item for chain in LAYERS.values() for item in chain.items()):
        kernel, bias = rng.normal(0, shape[0] ** -0.5, shape), rng.normal(0, 0.02, shape[1])
        flat[key.removeprefix("params/").removeprefix("GNN_0/GNNLayer_0/")], branch = (kernel, bias), tree
        for part in key.split("/"):
            branch = branch.setdefault(part, {})
        branch |= {"kernel": kernel, "bias": bias.astype(np.float32)}
    path = tmp_path_factory.mktemp("gcbf") / "actor.pkl"
    path.write_bytes(pickle.dumps(tree, 4))
    return flat, path


def test_gcbf_equals_its_equations_written_out(made_up):
    flat, path = made_up

    def block(x, name, last):
        for key in (f"{name}/Dense_0", f"{name}/Dense_1", last):
            x = x @ flat[key][0] + flat[key][1]
            x = x.clip(min=0) if key == f"{name}/Dense_0" else x
        return x

    states = np.array([[0, 0, 0.1, -0.2], [0.3, 0.1, -0.3, 0], [0.4, 0.45, 0, 0.2]])
    goals = np.array([[0.2, 0.3], [-2, 1], [0.5, 0.3]])
    obstacles = [{"center": [-0.2, 0.03], "size": [0.1, 0.3]}, {"center": [-0.1, -0.3], "radius": 0.15}]
    agents = [{"start": s, "goal": g} for s, g in zip(states.tolist(), goals.tolist(), strict=True)]
    env = Env(agents=agents, obstacles=obstacles, model=VEHICLE, dt=0.03, goal_radius=0.1)
    control, hits = first_control(GCBF(weights=path), env), 0

    a, b, cost = np.array([[1, 0.03], [0, 1]]), np.array([0, 0.3]), np.eye(2)
    for _ in range(1000):
        gains = b @ cost @ a / (1 + b @ cost @ b)
        cost = 5 * np.eye(2) + a.T @ cost @ (a - np.outer(b, gains))
    for own, goal, found in zip(states, goals, control, strict=True):
        error = own - [*goal, 0, 0]
        edges = [[*error, 0, 1, 0]] + [[*(own - s), 0, 0, 1] for s in states if 0 < math.dist(own[:2], s[:2]) < 0.5]
        for angle in np.arange(32) * math.pi / 16:
            ray = own[:2] + np.outer(np.linspace(0, 0.4, 8000), [math.cos(angle), math.sin(angle)])
            for point in ray[geometry.nearest_obstacle(ray, env.template.rows)[0] <= 0][:1]:
                edges, hits = [*edges, [*(own - [*point, 0, 0]), 1, 0, 0]], hits + 1
        messages = block(np.array([[*edge, 0, 0, 1] for edge in edges]), "msg", "Dense_0")
        shares = np.exp(block(messages, "attn", "Dense_1")[:, 0])
        node = block(np.array([0, 0, 1, *(shares @ messages / shares.sum())]), "update", "Dense_2")
        lqr = -gains @ (error * min(1, 0.5 / np.linalg.norm(error))).reshape(2, 2)
        force = lqr.clip(-1, 1) + 2 * np.tanh(block(node, "PolicyHead", "OutputDense"))
        assert found == pytest.approx(10 * force.clip(-1, 1), abs=1e-3)
    assert hits > 10
    assert np.abs(control).min() < 9


def test_gcbf_is_local_in_any_batch_and_behind_the_filters(made_up):
    conditions = {"radio": {"delay": 0.06, "loss": 0.2}, "delay": 0.03, "wind": (0.05, 0)}
    env = Env(Arena(agents=12, side=1.5, boxes=2), exit_time=0.3, **conditions)
    gcbf = WindOffset().wrap(DelayPredictor().wrap(GCBF(weights=made_up[1], guide=True)))
    assert not eavesdropping(gcbf, env, 0)
    whole, alone = (fly(gcbf, env, 0, episodes, [2]).recording["state"] for episodes in (range(5), [2]))
    assert (whole == alone).all()


def test_gcbf_is_only_for_its_own_vehicle_and_needs_weights_there():
    with pytest.raises(NotApplicable, match="env=arena"):
        run("gcbf", "swarm")
    with pytest.raises(InputError, match="weights: missing"):
        run("gcbf", "arena")


def test_loading_weights_runs_no_code_and_names_what_is_wrong(made_up, tmp_path):
    class Maker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    whole = made_up[1].read_bytes()
    narrow, endless = pickle.loads(whole), pickle.loads(whole)
    narrow["params"]["OutputDense"]["bias"], endless["params"]["OutputDense"]["bias"] = np.ones(3), np.full(2, np.nan)
    files = [(pickle.dumps(Maker()), "mkdir"), (b"", "actor.pkl"), (whole[:9999], "actor.pkl")]
    files += [(pickle.dumps(each, 4), key) for each, key in (([], "msg"), (narrow, "Output"), (endless, "Output"))]
    for data, message in files:
        (tmp_path / "bad").write_bytes(data)
        with pytest.raises(InputError, match=f"weights: .*bad.*{message}"):
            GCBF(weights=tmp_path / "bad")
    assert not (tmp_path / "made").exists()
    with pytest.raises(InputError, match="cannot read"):
        GCBF(weights=tmp_path / "none")


def test_the_arena_is_gcbfs():
    scene = Env(Arena(agents=60, boxes=8)).scene(1000, 0)
    for points in (scene.starts[:, :2].copy(), scene.goals):
        assert (np.linalg.norm(points[:, None] - points, axis=-1) + np.eye(60)).min() > 0.2
        assert geometry.nearest_obstacle(points, scene.rows)[0].min() > 0.2
    after = scene.model.step(torch.tensor([0, 0, 0.4, -0.45]), torch.tensor([10.0, -1.0]), scene.dt)
    assert after.tolist() == pytest.approx([0.012, -0.0135, 0.5, -0.48])
    assert replace(scene.model, speed_limit=0.6).top_speed == 0.6
    with pytest.raises(InputError, match="do not fit"):
        Env(Arena(agents=40, side=0.5))


@IN_PLANE
def test_the_arena_study_measures_and_resumes(made_up, tmp_path, monkeypatch):
    small = study.Setting(3, 1, 0, 2)
    for name, value in {"THEIRS": {small: (5, 100.0, 50.0)}, "COMPARED": (small,), "PATIENCE": 3.0}.items():
        monkeypatch.setattr(study, name, value)
    study.study(made_up[1], ["orca"], 16, 1000, tmp_path / "runs", tmp_path / "first")
    orca = pd.read_csv(tmp_path / "first/comparison.csv").set_index("Controller").loc["orca"]
    rows = run("orca", Arena(agents=3, side=1), seed=1000, episodes=2)
    assert (orca["Succeed, %"], orca["Episodes in which all succeed"]) == (100, rows.success.sum())
    assert orca["Last arrival, s"] == pytest.approx(rows.time_to_goal.max(), abs=0.051)
    monkeypatch.delattr(study, "fly")
    study.study(made_up[1], ["orca"], 16, 1000, tmp_path / "runs", tmp_path / "again")
    assert (tmp_path / "again/README.md").read_text() == (tmp_path / "first/README.md").read_text()
