"""The sensor, against closed forms, ray marching and ir-sim."""

import importlib.util
import json
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
import yaml
from scipy.spatial import KDTree, SphericalVoronoi

from safeswarm.envs import Env, InputError, PointMass, PointMass3D, Simulator, Unicycle
from safeswarm.envs.lidar import Lidar, Rays, scan

UNICYCLE = Unicycle()


def ball(center, radius, velocity=None):
    return [*center, *[0] * len(center), *(velocity or [0] * len(center)), radius]


def box(center, half, velocity=None):
    return [*center, *half, *(velocity or [0] * len(center)), 0]


def read(rows, state=(0, 0, 0), model=UNICYCLE, walls=None, time=0.0, **settings):
    """One agent's readings [R]."""
    rays, rows = (
        Rays.of(Lidar(**{"range": 10} | settings), model),
        np.array(rows, float).reshape(1, -1, 3 * model.dim + 1),
    )
    walls = np.array([[-np.inf] * model.dim, [np.inf] * model.dim] if walls is None else walls, float)
    world, one = (rows, np.array([rows.shape[1]]), walls), np.ones((1, 1), bool)
    return scan(rays, world, np.array([[state]], float), one, time, one.astype(np.uint64))[0, 0]


def test_a_ball_a_box_and_walls_in_closed_form():
    angles = np.linspace(-0.5, 0.5, 41)
    across = 4 * np.sin(angles)
    expected = np.where(abs(across) < 1, 4 * np.cos(angles) - np.sqrt((1 - across**2).clip(0)), 10)
    assert read([ball((4, 0), 1)], rays=41, fov=1) == pytest.approx(expected)
    expected = np.where(abs(3 * np.tan(angles)) < 0.5, 3 / np.cos(angles), 10)
    assert read([box((4, 0), (1, 0.5))], rays=41, fov=1) == pytest.approx(expected)
    assert read([], walls=[(-1, -2), (3, 40)], rays=4) == pytest.approx([1, 2, 3, 10])


def test_in_space_a_reading_depends_on_the_angle_from_the_axis():
    cosine = Rays.of(Lidar(range=10, rays=50, fov=1), PointMass3D()).directions[:, 0].numpy()
    assert cosine.min() > math.cos(0.5)
    cone = {"state": (0,) * 6, "model": PointMass3D(), "rays": 50, "fov": 1}
    assert read([ball((4, 0, 0), 3)], **cone) == pytest.approx(4 * cosine - np.sqrt(9 - 16 * (1 - cosine**2)))
    assert read([box((4, 0, 0), (1, 9, 9))], **cone) == pytest.approx(3 / cosine)


def test_the_nearest_hides_the_rest_and_a_mover_is_where_it_is_now():
    near, far = ball((3, 0), 1, (0, 1)), box((6, 0), (1, 1))
    assert [read(rows, rays=1)[0] for rows in ([near, far], [far, near])] == [2, 2]
    assert read([near, far], rays=1, time=1.5) == 5
    assert read([far], rays=1, walls=[(-1, -1), (4, 1)]) == 4
    assert read([far], rays=1, range=4.5) == 4.5


def test_inside_an_obstacle_or_beyond_a_wall_every_reading_is_zero():
    assert not read([ball((0.5, 0), 1)]).any() and not read([box((0.9, 0), (1, 0.1))]).any()
    assert not read([], walls=[(1, -1), (2, 1)]).any()


@pytest.mark.parametrize("heading", [0, 1, math.pi, -math.pi, 3.1, -3.1, 40])
def test_rays_turn_with_the_heading_and_cross_the_seam(heading):
    behind, left = (ball((4 * math.cos(heading + turn), 4 * math.sin(heading + turn)), 1) for turn in (math.pi, 1))
    hits = read([behind], (0, 0, heading)) < 10  # a ray for each degree, and the ball fills 14.5 each way
    assert np.flatnonzero(hits).tolist() == [*range(15), *range(346, 360)]
    assert read([behind, left], (0, 0, heading), rays=3, fov=2) == pytest.approx([10, 10, 3])
    assert read([ball((4, 0), 1)], (0, 0, 1, heading), PointMass(), rays=1) == 3


def marched(rows, walls, here, directions, time, reach):
    """The first of 2,000 points along each ray that is in an obstacle or beyond a wall."""
    metres, dim = np.linspace(0, reach, 2001), len(here)
    points = here[:, None, None] + directions.T[..., None] * metres
    solid = ((points < walls[0, :, None, None]) | (points > walls[1, :, None, None])).any(0)
    for row in rows:
        center, half = (part[:, None, None] for part in (row[:dim] + time * row[2 * dim : -1], row[dim : 2 * dim]))
        solid |= ((abs(points - center) - half).clip(0) ** 2).sum(0) <= row[-1] ** 2
    return np.where(solid.any(1), metres[solid.argmax(1)], reach)


@pytest.mark.parametrize("model", [UNICYCLE, PointMass3D()], ids=["2D", "3D"])
@pytest.mark.parametrize("fov", [math.tau, 6.2, 4.7, 1.0])
def test_against_ray_marching(model, fov):
    rng, dim, errors = np.random.default_rng(round(10 * fov)), model.dim, []
    for _ in range(5):
        places, drifts = rng.uniform(-4, 4, (8, dim)), rng.uniform(-1, 1, (8, dim)).tolist()
        rows = [ball(places[k], rng.uniform(0.2, 0.6 * dim), drifts[k]) for k in range(4)]
        rows += [box(places[k], rng.uniform(0.1, 0.6 * dim, dim), drifts[k]) for k in range(4, 8)]
        walls, state = rng.uniform(2, 7, (2, dim)) * [[-1], [1]], rng.uniform(-2, 2, model.state_size)
        directions = Rays.of(Lidar(range=5, rays=60, fov=fov), model).pointing(torch.tensor(state)).numpy()
        readings = read(rows, state, model, walls, 0.7, range=5, rays=60, fov=fov)
        errors += [*marched(np.array(rows), walls, state[:dim], directions, 0.7, 5) - readings]
    assert min(errors) > -1e-9 and max(errors) <= 5 / 2000 + 1e-9 and np.count_nonzero(errors) > 50


def team(**lidar):
    """Two agents that face each other, beside a long wall."""
    agents = [{"start": (0, 0), "goal": (3, 0)}, {"start": (1, 0), "goal": (-3, 0)}]
    obstacles = [{"center": (0, 3), "size": (50, 2)}]
    return Env(model={"type": "point_mass", "radius": 0.2}, agents=agents, obstacles=obstacles, lidar=lidar)


def test_agents_see_the_obstacles_that_they_are_not_told_and_not_each_other():
    simulator = Simulator(team(range=5, rays=4), 0, [0])
    assert simulator.observe().scan.tolist() == [[[5, 5, 5, 2]] * 2]
    assert (simulator.task().rows.size, simulator.truth().counts.tolist()) == (0, [1])


def test_noise_is_keyed_and_only_on_hits():
    def scans(episodes, seed=1, noise=0.05):
        simulator = Simulator(team(range=5, rays=2000, noise=noise), seed, episodes)
        first = simulator.observe().scan
        assert torch.equal(first, simulator.observe().scan)
        simulator.step(torch.zeros(len(episodes), 2, 2))
        return torch.stack([first, simulator.observe().scan], 1).numpy()  # [E, 2 steps, N, R]

    exact, batch = scans([0], noise=0)[0, 0, 0], scans([3, 7, 5])
    assert np.array_equal(batch[1], scans([7])[0]) and (batch[..., exact == 5] == 5).all() and batch.max() == 5
    errors = (np.vstack([batch, scans([7], seed=2)]) - exact)[..., exact < 4.5].reshape(16, -1)
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.05), abs=0.002)
    assert abs(np.corrcoef(errors) - np.eye(16)).max() < 0.15


@pytest.mark.parametrize("fov", [0.01, 1, 4.712, 6.27, math.tau])
def test_spacing_is_the_widest_gap_in_the_plane(fov):
    for count in (1, 2, 3, 32, 720):
        fan = Rays.of(Lidar(range=1, rays=count, fov=fov), UNICYCLE).fan
        angles = np.linspace(-fan.half_view, fan.half_view, 20 * count + 1)
        chord = KDTree(fan.directions[:, :2]).query(np.column_stack([np.cos(angles), np.sin(angles)]))[0].max()
        assert 0.89 * fan.spacing < 2 * math.asin(min(chord / 2, 1)) <= fan.spacing + 1e-7


@pytest.mark.parametrize("fov", [0.2, 1, 2, math.pi, 4.712, 6, 6.27, math.tau])
def test_spacing_covers_the_view_in_space(fov):
    """The direction in view that is furthest from a ray is a Voronoi vertex, or on the rim, or opposite a lone ray."""
    turns, shares = np.linspace(0, math.tau, 1000), []
    for count in (*range(1, 20), 32, 55, 100, 360, 2000):
        fan = Rays.of(Lidar(range=1, rays=count, fov=fov), PointMass3D()).fan
        cos, sin = math.cos(fan.half_view), math.sin(fan.half_view)
        places = [np.column_stack([cos + 0 * turns, sin * np.cos(turns), sin * np.sin(turns)]), -fan.directions]
        places += [SphericalVoronoi(fan.directions).vertices] if count > 3 else []
        places = np.vstack([*places, -fan.directions[:3].sum(0) / np.linalg.norm(fan.directions[:3].sum(0))])
        chord = KDTree(fan.directions).query(places[places[:, 0] >= cos])[0].max()
        shares.append(2 * math.asin(min(chord / 2, 1)) / fan.spacing)
    assert 0.9 < max(shares) <= 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *(({"range": value}, "lidar.range") for value in (0, -1, math.nan, math.inf, 1e9, "far")),
        *(({"range": 5, "rays": value}, "lidar.rays") for value in (0, 2.5, 10**9)),
        *(({"range": 5, "fov": value}, "lidar.fov") for value in (0, math.nan)),
        *(({"range": 5, "noise": value}, "lidar.noise") for value in (-1, math.inf)),
        ({"range": 5, "fov": 270}, "lidar.fov.*radians"),
        ({"range": 0.2}, "lidar.range.*inside the body"),
        ({"rays": 90}, "lidar.*needs a `range`"),
        ({"range": 5, "beams": 9}, "lidar.beams"),
    ],
)
def test_absurd_settings_are_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        team(**settings)


def test_too_many_readings_are_refused():
    agents = [{"start": (2 * i, 0), "goal": (2 * i, 5)} for i in range(201)]
    with pytest.raises(InputError, match=r"lidar\.rays: 20,000 for each of 201 agents"):
        Env(agents=agents, lidar={"range": 5, "rays": 20_000})


IR_SIM = """
import json, irsim
world = irsim.make("world.yaml", display=False, disable_all_plot=True, log_level="CRITICAL")
world.step([0, 0])
json.dump(list(world.get_lidar_scan()["ranges"]), open("ranges.json", "w"))
"""


@pytest.mark.skipif(not importlib.util.find_spec("irsim"), reason="needs ir-sim")
def test_against_ir_sim(tmp_path):
    """It runs apart, as its import sets matplotlib's back end. Its circles are polygons of 64 sides."""
    state, circles = [10, 10, 2.5], [((7, 12), 0.8), ((12, 13), 0.3), ((9, 7), 1.0), ((4, 15), 1.0)]
    boxes = [((10, 14), (1, 0.5)), ((6, 9), (0.3, 1.5)), ((15, 15), (2, 1))]
    sensor = {"name": "lidar2d", "range_max": 7, "angle_range": 4.712, "number": 720}
    robot = {"kinematics": {"name": "diff"}, "shape": {"name": "circle", "radius": 0.2}, "sensors": [sensor]}
    shapes = [(center, {"name": "circle", "radius": radius}) for center, radius in circles]
    shapes += [(center, {"name": "rectangle", "length": 2 * x, "width": 2 * y}) for center, (x, y) in boxes]
    world = {"world": {"width": 20, "height": 20}, "robot": [robot | {"state": state}]}
    world["obstacle"] = [{"shape": shape, "state": [*center, 0]} for center, shape in shapes]
    (tmp_path / "world.yaml").write_text(yaml.safe_dump(world))
    subprocess.run([sys.executable, "-c", IR_SIM], cwd=tmp_path, check=True, timeout=120)
    theirs = np.array(json.loads((tmp_path / "ranges.json").read_text()))

    def ours(scale):
        rows = [ball(center, scale * radius) for center, radius in circles] + [box(*shape) for shape in boxes]
        return read(rows, state, range=7, rays=720, fov=4.712)

    assert (ours(1) <= theirs + 1e-9).all() and (theirs <= ours(math.cos(math.pi / 64)) + 1e-9).all()
    assert 300 < (theirs < 7).sum() < 600
