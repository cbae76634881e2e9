import math

import numpy as np
import pytest

from safeswarm.benchmark import run
from safeswarm.benchmark.studies.hostile import Hostile
from safeswarm.controllers import Controller
from safeswarm.controllers.filters.guard import Guard
from safeswarm.controllers.filters.guard.sight import room_in_sight
from safeswarm.envs import UAV, Env, PointMass, PointMass3D, Simulator, Unicycle, geometry

BODY = {"radius": 0.3, "speed_limit": 2, "control_limit": 2}
PLANE, SPACE, CART = UAV(noise=(0.1, 0.05), **BODY), PointMass3D(noise=0.1, **BODY), Unicycle(**BODY)


def clutter(rng, dim, thickness, count):
    """Boxes and balls that are no thicker than they must be, all round the origin."""
    ways = rng.normal(size=(count, dim))
    centres = (ways / np.linalg.norm(ways, axis=1, keepdims=True) * rng.uniform(1.2, 3, (count, 1))).tolist()
    shapes = [{"radius": thickness / 2}, {"size": [thickness] * dim}]
    return [{"center": centre} | shapes[i % 2] for i, centre in enumerate(centres)]


def scene(model, obstacles, lidar, **keys):
    agents = [{"start": [0] * model.dim, "goal": [30] + [0] * (model.dim - 1)}]
    return Env(model=model, agents=agents, obstacles=obstacles, lidar={"range": 3} | lidar, **{"exit_time": 5} | keys)


@pytest.mark.parametrize(
    ("model", "lidar"),
    [
        (PLANE, {"rays": 40}),
        (PLANE, {"rays": 200, "fov": 2, "noise": 0.02}),
        (CART, {"rays": 60, "fov": 4.7}),
        (SPACE, {"rays": 400}),
        (SPACE, {"rays": 400, "fov": 3}),
    ],
)
def test_no_ball_that_is_proved_free_holds_an_obstacle(model, lidar):
    """Balls that just reach an obstacle are all refused, and many that are half as large are not."""
    rng, passed = np.random.default_rng(1), []
    for _ in range(4):
        env = scene(model, clutter(rng, model.dim, 0.4, 8 * model.dim), lidar)
        simulator, guard = Simulator(env, 0, [0]), Guard(smallest=0.4).wrap(Hostile(attack="random"))
        guard.reset(simulator.task())
        for _ in range(12):
            simulator.step(guard.act(simulator.observe()))
            centres = simulator.state[0, 0, : model.dim] + rng.normal(0, 0.5, (300, model.dim))
            distance = geometry.nearest_obstacle(centres, env.template.rows)[0].clip(min=1e-3)
            balls = (np.column_stack([centres, share * distance])[None, :, None].copy() for share in (1.001, 0.3))
            sight = guard._sight
            touching, small = (room_in_sight(sight.optics, sight.scans, np.zeros(1, int), b, 0.0) for b in balls)
            assert (touching < 0).all()
            passed.append((small == 0).mean())
    assert np.mean(passed) > 0.1


@pytest.mark.parametrize("attack", ["obstacle", "throttle", "random"])
@pytest.mark.parametrize(
    ("model", "lidar"), [(PLANE, {"range": 1}), (CART, {"fov": 4.7, "noise": 0.01}), (SPACE, {"rays": 400})]
)
def test_a_hostile_controller_hits_nothing_that_it_was_never_told_of(model, lidar, attack):
    env = scene(model, clutter(np.random.default_rng(2), model.dim, 0.4, 30 * model.dim**2 // 4), lidar)
    bare, guarded = (run(c, env, episodes=6) for c in (Hostile(attack=attack), Guard().wrap(Hostile(attack=attack))))
    assert bare["collided"].any() and not guarded["collided"].any() and not guarded["guard_uncovered"].any()
    assert guarded["path_length"].mean() > 0.3


def test_it_flies_no_faster_than_it_can_stop_within_its_range():
    lengths = [
        run(Guard().wrap(Hostile(attack="throttle")), scene(PointMass(**BODY), [], {"range": reach}), episodes=1)
        for reach in (0.6, 3)
    ]
    short, long = (rows["path_length"][0] / 5 for rows in lengths)
    assert 0.5 < short < math.sqrt(2 * 2 * math.sqrt(2) * 0.3) and long > 1.7


@pytest.mark.parametrize(
    ("obstacle", "lidar", "reason"),
    [
        ({"center": [2, 2], "radius": 0.01}, {}, "thinner than the guard's `smallest` of 0.15 m"),
        ({"center": [9, 9], "radius": 1, "velocity": [1, 0]}, {}, "obstacles move"),
        ({"center": [-0.52, 0], "radius": 0.2}, {"fov": 4}, "in its blind sector"),
        ({"center": [2, 2], "radius": 1}, {"rays": 6}, "6 rays are too far apart"),
        ({"center": [2, 20], "radius": 0.01}, {}, ""),
    ],
)
def test_a_step_at_which_an_assumption_on_the_unseen_fails_is_counted(obstacle, lidar, reason, caplog):
    rows = run(Guard().wrap(Hostile(attack="random")), scene(CART, [obstacle], lidar, exit_time=0.3), episodes=1)
    assert rows["guard_uncovered"][0] == 3 * bool(reason) and reason in caplog.text


def test_a_guard_that_a_plugin_hides_claims_no_step():
    class Hiding(Controller):
        def reset(self, task):
            self.inner = Guard().wrap(Hostile(attack="random"))
            self.inner.reset(task)

        def act(self, obs):
            return self.inner.act(obs)

        def counters(self):
            return self.inner.counters()

    assert run(Hiding(), scene(CART, [], {}, exit_time=0.3), episodes=1)["guard_uncovered"][0] == 3


def test_bas_guard_turns_round_rather_than_back_into_its_blind_sector():
    agents = [{"start": [0, 0], "goal": [-6, 0], "heading": 0.1}]
    env = Env(model=CART, agents=agents, obstacles=[{"center": [-3, 0], "radius": 0.5}], lidar={"range": 5, "fov": 4})
    careful = run("bas_guard", env, episodes=3)
    assert careful["success"].all() and careful["time_to_goal"].max() < 6 and not careful["guard_lapses"].any()
