"""The guard: its invariant against the simulator's true state, its tubes against sampled noise, and its counters."""

import re
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from safeswarm.benchmark.commands.check import examine
from safeswarm.benchmark.episodes import fly
from safeswarm.benchmark.radio_check import eavesdropping
from safeswarm.benchmark.report.causes import count_causes
from safeswarm.benchmark.studies.hostile import Hostile
from safeswarm.controllers import Controller
from safeswarm.controllers.filters.compensation import DelayPredictor
from safeswarm.controllers.filters.guard import Guard, cells
from safeswarm.controllers.filters.guard.backup import Backup
from safeswarm.envs import Env, InputError, Model, PointMass, Simulator

BODY = {"radius": 0.3, "speed_limit": 2, "control_limit": 2}
MODELS = {
    "point_mass": {"type": "point_mass", "noise": 0.1, **BODY},
    "point_mass_3d": {"type": "point_mass_3d", "noise": 0.1, **BODY},
    "uav": {"type": "uav", "noise": (0.1, 0.05), **BODY},
    "unicycle": {"type": "unicycle", "noise": 0.03, **BODY},
}


def room(name, **keys):
    """Six agents around a box and a ball, each of whom hears two."""
    z = [0.0] * (name == "point_mass_3d")
    spots = [[3.5 * np.cos(a), 3.5 * np.sin(a), *z] for a in np.arange(6) * np.pi / 3]
    scene = {
        "model": MODELS[name],
        "agents": [{"start": s, "goal": [-x for x in s]} for s in spots],
        "obstacles": [
            {"center": [1, 0, *z], "size": [0.1, 1.5, *[2] * len(z)]},
            {"center": [-1, 1, *z], "radius": 0.4},
        ],
        "bounds": {"min": [-5] * (2 + len(z)), "max": [5] * (2 + len(z))},
        "graph": {"type": "nearest", "k": 2, "range": 6},
        "lands": False,
        "exit_time": 6,
    }
    return Env(**scene | keys)


def alone(name, start=(0, 0), goal=(50, 0), heading=None, **keys):
    z = [0.0] * (name == "point_mass_3d")
    agent = {"start": [*start, *z], "goal": [*goal, *z], "heading": heading}
    return Env(**{"model": MODELS[name], "agents": [agent], "exit_time": 8} | keys)


def guarded(attack="agent", **keys):
    return Guard(**keys).wrap(Hostile(attack=attack))


@dataclass
class Steady(Controller):
    control: tuple[float, ...] = (2.0, 0.0)

    def act(self, obs):
        return torch.tensor(self.control, dtype=torch.float64).expand(*obs.active.shape, -1)


def dense(tube):
    """Points along a chain of balls, with their radii."""
    return np.concatenate([tube[:-1] + share * np.diff(tube, axis=0) for share in (0, 0.25, 0.5, 0.75)] + [tube[-1:]])


@pytest.mark.parametrize(
    ("name", "attack", "keys"),
    [
        ("point_mass", "agent", {}),
        ("point_mass", "obstacle", {"delay": 0.2, "wind": (0, 0.3)}),
        ("point_mass", "throttle", {"observation_noise": 0.01, "arrival": "together"}),
        ("point_mass", "random", {"wind": (0.2, 0), "gust": {"speed": 0.01}}),
        ("point_mass_3d", "agent", {"delay": 0.1}),
        ("uav", "obstacle", {}),
        ("uav", "agent", {"delay": 0.2}),
        ("unicycle", "agent", {"graph": {"type": "complete"}}),
        ("unicycle", "random", {"delay": 0.2}),
        ("unicycle", "obstacle", {"wind": (0, 0.3), "gust": {"speed": 0.02}, "observation_noise": 0.01}),
    ],
)
def test_tubes_hold_their_agents_and_stay_clear_of_everything(name, attack, keys):
    simulator, guard = Simulator(room(name, **keys), 3, [0]), guarded(attack)
    task = simulator.task()
    guard.reset(task)
    dim, centre, half, _, rounding = task.model.dim, *(part[0].numpy() for part in task.obstacles)
    settling = guard._planner.backup.window.settling
    assert not guard.uncovered
    while not simulator.done:
        control = guard.act(simulator.observe())
        flying = np.flatnonzero(simulator.active[0])
        if simulator.step_count > settling:
            assert guard.certified[flying].all()
            tubes = [guard.tubes[i, min(guard.age[i], guard.tubes.shape[1] - 2) :] for i in flying]
            for i, tube in zip(flying, tubes, strict=True):
                assert np.linalg.norm(simulator.state[0, i, :dim] - tube[0, :dim]) <= tube[0, dim] + 1e-9
            tubes = [dense(tube) for tube in tubes]
            for n, tube in enumerate(tubes):
                points, size = tube[:, :dim], tube[:, dim] + 0.3 - 1e-9
                apart = np.linalg.norm((abs(points[:, None] - centre) - half).clip(0), axis=-1) - rounding
                assert (apart.min(1) >= size).all()
                assert (5 - abs(points).max(1) >= size).all()
                for other in tubes[:n]:
                    apart = np.linalg.norm(points[:, None] - other[:, :dim], axis=-1)
                    assert (apart >= size[:, None] + other[:, dim] + 0.3).all()
        simulator.step(control)
        assert simulator.clearance.min() >= 0
    counts = guard.counters()
    assert counts["guard_interventions"] > 0
    assert counts["guard_uncovered"] == 6 * settling < 6 * 40


@pytest.mark.parametrize("attack", ["random", "agent", "obstacle", "throttle"])
def test_each_attack_crashes_without_the_guard_and_not_with_it_in_a_side_wind(attack):
    env = room("uav", wind=(0, 0.3), exit_time=10)
    assert fly(Hostile(attack=attack), env, 1, range(2)).rows["collided"].all()
    rows = fly(guarded(attack), env, 1, range(2)).rows
    assert not rows["collided"].any()
    assert (rows["guard_uncovered"] >= rows["steps"]).all()


def test_a_tube_that_is_left_is_counted():
    simulator, guard = Simulator(alone("point_mass"), 0, [0, 1]), Guard().wrap(Steady())
    guard.reset(simulator.task())
    for step in range(6):
        simulator.state[1, 0, 1] += step == 3
        simulator.step(guard.act(simulator.observe()))
    assert guard.counters()["guard_lapses"].tolist() == [0, 1]


def test_a_lower_risk_keeps_more_room():
    env = alone("point_mass", obstacles=[{"center": [3, 0], "size": [1, 40]}])
    bold, shy = (fly(Guard(risk=r).wrap(Steady()), env, 0, [0]).rows["min_clearance"][0] for r in (0.5, 1e-9))
    assert 0 < bold < shy < 0.5


def test_a_safe_control_passes_to_the_last_bit():
    env, nominal = alone("uav", exit_time=3), Steady((0.3, 0.2))
    bare, behind = (fly(c, env, 0, [0], [0]) for c in (nominal, Guard().wrap(nominal)))
    assert np.array_equal(bare.recording["state"], behind.recording["state"])
    assert behind.rows["guard_interventions"][0] == 0


def test_without_noise_it_passes_a_door_with_three_centimetres_to_spare():
    posts = [{"center": [0, y], "size": [0.2, 2.67]} for y in (-1.665, 1.665)]
    model = {"type": "unicycle", "radius": 0.3, "control_limit": (0.5, 1.5)}
    env = alone("unicycle", (-1, 0), (1.5, 0), model=model, obstacles=posts)
    row = fly(Guard().wrap(Steady((0.5, 0.0))), env, 0, [0]).rows.iloc[0]
    assert (row["success"], row["guard_interventions"], row["guard_lapses"]) == (True, 0, 0)


@pytest.mark.parametrize("name", ["point_mass", "uav", "unicycle"])
def test_a_start_too_close_for_a_tube_is_counted_and_left(name):
    env = alone(name, goal=(4, 2), heading=0, obstacles=[{"center": [0, -0.805], "size": [2, 1]}])
    rows = fly(guarded(), env, 0, range(4)).rows
    assert rows["success"].all()
    assert (rows["guard_lapses"] > 0).all()


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"radio": {"loss": 0.1}}, "radio"),
        ({"graph": {"type": "ring"}}, "never hear"),
        ({"obstacles": [{"center": [0, 0], "radius": 0.2, "velocity": [0.1, 0]}]}, "obstacles move"),
        ({"gust": {"speed": 0.5}}, "too weak"),
    ],
)
def test_what_the_theorem_leaves_out_is_named_and_counted(keys, reason):
    guard = guarded()
    assert fly(guard, room("point_mass", exit_time=3, **keys), 0, [0]).rows["guard_uncovered"][0] == 30 * 6
    assert reason in guard.uncovered


def test_it_is_local_and_independent_of_the_batch():
    assert {verdict.status for verdict in examine(lambda: guarded("throttle"), room("point_mass"))} == {"ok"}
    assert not eavesdropping(guarded("throttle"), room("point_mass", radio={"delay": 0.3, "loss": 0.2}), 0)
    env = room("uav", wind=(0.1, 0), exit_time=3)
    one, many = (fly(guarded(), env, 0, episodes).rows.iloc[-1] for episodes in ([2], [0, 1, 2]))
    assert one.drop("controller_ms").equals(many.drop("controller_ms"))


def test_the_plane_between_two_tubes_is_near_the_best():
    rng = np.random.default_rng(0)
    for _ in range(20):
        first, second = (np.linspace(*rng.uniform(-1, 1, (2, 3)), 9) for _ in range(2))
        first[:, 0] += 2.5
        first[:, 2], second[:, 2] = 0.1, 0.2
        ends = first[[0, -1], :2], second[[0, -1], :2]

        def apart(t, ends=ends):
            return np.linalg.norm([1 - t[0], t[0]] @ ends[0] - [1 - t[1], t[1]] @ ends[1])

        truth = minimize(apart, [0.5, 0.5], bounds=[(0, 1)] * 2, tol=1e-12).fun - 0.3
        _, low, high = cells.separate(first, second)
        assert 0.9 * truth <= low - high <= truth + 1e-6


@dataclass(frozen=True, kw_only=True)
class Cart(Model):
    dim = state_size = control_size = 2

    def drift(self, x):
        return torch.zeros_like(x)

    def control_matrix(self, x):
        return torch.eye(2, dtype=x.dtype).expand(*x.shape, 2)


class Halt(Backup):
    steps, radius = 1, np.zeros(1)

    def brake(self, x, wind):
        return -wind


class StoppingCart(Cart):
    def backup(self, given):
        return Halt()


class Slippery(PointMass):
    def drift(self, x):
        return 2 * super().drift(x)


@pytest.mark.parametrize("model", [Cart, Slippery])
def test_a_model_without_a_backup_of_its_own_is_refused_by_name(model):
    with pytest.raises(InputError, match=f"{model.__name__} has none"):
        fly(guarded(), room("point_mass", model=model()), 0, [0])


def test_a_model_may_borrow_a_built_in_backup():
    class Twin(Model):
        dim, state_size, control_size = 2, 4, 2
        rate, drift, control_matrix = PointMass.rate, PointMass.drift, PointMass.control_matrix
        saturate, backup = PointMass.saturate, PointMass.backup

    row = fly(guarded(), room("point_mass", model=Twin(**BODY), exit_time=3), 0, [0]).rows.iloc[0]
    assert (row["collided"], row["guard_uncovered"], row["guard_interventions"] > 0) == (False, 0, True)


def test_a_model_supplies_its_backup():
    row = fly(guarded(), room("point_mass", model=StoppingCart(radius=0.3, control_limit=1)), 0, [0]).rows.iloc[0]
    assert 0 <= row["min_clearance"] < 0.05
    assert row["guard_lapses"] == 0


def test_the_changed_control_is_near_the_closest_that_fits():
    """Toward a wall without noise, the stopping distance gives the largest acceleration in closed form."""
    model, gap = MODELS["point_mass"] | {"noise": 0.0}, 0.4
    wall = [{"center": [gap + 0.8, 0], "size": [1, 40]}]
    env = alone("point_mass", agents=[{"start": [0, 0, 1, 0], "goal": [50, 0]}], model=model, obstacles=wall)
    simulator, guard = Simulator(env, 0, [0]), Guard().wrap(Steady((2.0, 0.7)))
    guard.reset(simulator.task())
    along, across = guard.act(simulator.observe())[0, 0].tolist()
    u = np.linspace(-2, 2, 4001)
    travel = 0.1 + 0.1 * (1 + 0.1 * u[:, None] - 0.2 * np.arange(20)).clip(min=0).sum(1)
    assert along == pytest.approx(u[travel <= gap].max(), abs=0.25)
    assert across == pytest.approx(0.7)


def test_the_controller_is_told_of_the_tube_and_the_predictor_of_what_was_applied():
    env = alone("point_mass", delay=0.2, obstacles=[{"center": [3, 0], "size": [1, 40]}])

    class Watching(Steady):
        def act(self, obs):
            seen.append(obs.state[0, 0].numpy().copy())
            return super().act(obs)

    seen, inner = [], Watching()
    batch = fly(Guard().wrap(DelayPredictor().wrap(inner)), env, 0, [0], [0])
    assert batch.rows["guard_interventions"][0] > 20
    assert 0.3 < inner.task.model.radius < inner.task.model.radius + inner.task.tube < 0.6
    truth = batch.recording["state"].reshape(-1, 4)
    assert abs(np.array(seen)[:-2, 2] - truth[2 : len(seen), 2]).max() < 0.2  # a control unknown to it would give 0.4


def test_it_can_stand_aside_near_a_moving_obstacle():
    env = alone("point_mass", exit_time=2, obstacles=[{"center": [2.5, 0], "radius": 0.3, "velocity": [-0.1, 0]}])
    minding, aside = (fly(Guard(movers=movers).wrap(Steady()), env, 0, [0]).rows.iloc[0] for movers in (True, False))
    assert (minding["collided"], aside["collided"], aside["guard_interventions"]) == (False, True, 0)
    assert aside["guard_lapses"] > 0


def test_a_large_guessed_tube_does_not_press_an_agent_into_a_wall():
    lane = {"bounds": {"min": [-3, -0.5], "max": [3, 0.5]}, "radio": {"delay": 1.0}, "exit_time": 6}
    agents = [{"start": [x, 0], "goal": [-x, 0]} for x in (-2, 2)]
    env = Env(model=MODELS["unicycle"] | {"noise": 0.0}, agents=agents, **lane)
    states = fly(guarded("throttle"), env, 0, range(4), range(4)).recording["state"].reshape(-1, 3)
    assert (abs(states[:, :2]).max(0) <= [2.7 + 1e-6, 0.2 + 1e-6]).all()


def test_a_controller_that_overwrites_its_inputs_does_not_blind_it():
    class Careless(Steady):
        def act(self, obs):
            obs.state.zero_()
            self.task.obstacles.center.add_(100)
            return super().act(obs)

    env = alone("point_mass", obstacles=[{"center": [3, 0], "size": [1, 40]}])
    assert not fly(Guard().wrap(Careless()), env, 0, [0]).rows["collided"][0]


def door(width, **keys):
    posts = [{"center": [2, side * (width / 2 + 1)], "size": [0.2, 2]} for side in (-1, 1)]
    return alone("point_mass", goal=(4, 0), obstacles=posts, bounds={"min": [-1, -2], "max": [5, 2]}, **keys)


def test_it_slows_down_for_a_door_that_its_tube_at_speed_does_not_fit():
    guard = guarded()
    rows = fly(guard, door(0.76, exit_time=20), 0, range(4)).rows
    assert guard._planner.tube < 0.08 < guard._planner.radius[-1, -1]
    assert rows["success"].all() and not rows["guard_held"].any()


def test_a_way_that_is_too_narrow_is_named_before_the_flight_and_is_the_cause_of_the_failure(caplog):
    env, guard = door(1.0, delay=0.6, exit_time=15), Guard().wrap(Steady())
    guard.reset(Simulator(env, 0, [0]).task())
    gap, needed = map(float, re.search(r"gap of about (.*) m, and .* needs (.*) m\.", caplog.text).groups())
    assert gap == pytest.approx(1.0, abs=0.15) and needed == pytest.approx(0.6 + 2 * guard._planner.tube, abs=0.06)
    rows = fly(guard, env, 0, range(2)).rows
    assert not rows["collided"].any() and count_causes(rows)["failed_held"] == 2


def test_an_agent_that_rests_by_itself_is_not_held_by_the_guard(caplog):
    rows = fly(
        Guard().wrap(Steady((0.0, 0.0))), door(1.0, exit_time=7, model=BODY | {"type": "point_mass"}), 0, [0]
    ).rows
    assert count_causes(rows)["failed_late"] == 1 and not caplog.text
