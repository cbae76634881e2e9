"""ROS maps, on a floor of two rooms that is drawn here."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from PIL import Image
from scipy.spatial.distance import pdist

from safeswarm.envs import Env, InputError, geometry
from safeswarm.envs.files import File

SAMPLE = Path(__file__).parents[4] / "shared" / "maps" / "ros" / "map.yaml"
KEYS = {"resolution": 0.1, "origin": [-2, 1, 0], "negate": 0, "occupied_thresh": 0.65, "free_thresh": 0.196}

GREY = np.full((40, 60), 205, np.uint8)
GREY[4:34, 5:55] = 0
GREY[5:33, 6:54] = 254  # x from -1.4 to 3.4, y from 1.7 to 4.5
GREY[5:33, 38] = 0  # a wall at x = 1.8 ...
GREY[10:15, 38] = 254  # ... with a door of 0.5 m
GREY[25:29, 10:15] = 205
GREY[6:8, 20:22] = 150
FREE = GREY == 254


@pytest.fixture
def save(tmp_path):
    def saved(pixels=GREY, name="floor.pgm", **keys):
        (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(tmp_path / name)
        (tmp_path / "lab.yaml").write_text(yaml.safe_dump({"image": name} | KEYS | keys))
        return tmp_path / "lab.yaml"

    return saved


def room(scene, points):
    return np.minimum(geometry.nearest_obstacle(points, scene.rows)[0], geometry.wall_distance(points, scene.walls))


def free_pixels(scene, shape=GREY.shape, cell=0.1, origin=(-2, 1), yaw=0.0, within=(0.5, 0.5)):
    """Whether the scene is free at one point of each pixel, by the format's own definition of where that lies."""
    row, column = np.indices(shape).reshape(2, -1)
    place = complex(*origin) + cell * (column + within[0] + 1j * (shape[0] - 1 - row + within[1])) * np.exp(1j * yaw)
    return room(scene, np.column_stack([place.real, place.imag])).reshape(shape) > 1e-9


@pytest.mark.parametrize(
    ("pixels", "name", "keys"),
    [
        (GREY, "floor.pgm", {}),
        (GREY, "floor.png", {"mode": "Trinary", "saved_by": "a tool"}),
        (GREY, "floor.pgm", {"image": "/home/robot/maps/floor.pgm", "origin": [-2, 1, "-nan"]}),
        (255 - GREY, "floor.pgm", {"negate": 1}),
        (255 - GREY, "floor.bmp", {"negate": True}),
        (GREY.astype(np.uint16) * 257, "floor.png", {}),
        (Image.fromarray(GREY).convert("RGBA"), "floor.png", {}),
        (Image.fromarray(GREY).quantize(), "floor.png", {}),
        (Image.fromarray(FREE), "floor.png", {}),
        (np.dstack([GREY * 0 + 255, FREE * 255, GREY * 0 + 255]).astype(np.uint8), "floor.png", {}),
        (np.dstack([GREY | 255 * (GREY == 205), 255 * (GREY != 205)]).astype(np.uint8), "floor.png", {"mode": "scale"}),
        (np.select([FREE, GREY == 0], [0, 100], 255).astype(np.uint8), "floor.pgm", {"mode": "raw"}),
    ],
)
def test_each_pixel_lies_where_the_format_puts_it(save, pixels, name, keys):
    assert (free_pixels(Env(File(save(pixels, name, **keys))).template) == FREE).all()


def test_a_plain_text_image_with_its_own_white(save):
    path = save()
    path.with_name("floor.pgm").write_text("P2\n# a comment\n60 40\n15\n" + " ".join(map(str, FREE.ravel() * 15)))
    assert (free_pixels(Env(File(path)).template) == FREE).all()


def test_a_threshold_that_frees_unknown_cells_is_followed_and_noted(save):
    scene = Env(File(save(free_thresh=0.25))).template
    assert (free_pixels(scene) == (GREY >= 205)).all() and "grey 205" in scene.notes[1]


@pytest.mark.parametrize(
    ("free", "blocked", "keys"),
    [
        (255, 254, {"free_thresh": 0}),
        (0, 1, {"free_thresh": 0, "negate": 1}),
        (204, 203, {"free_thresh": 0.2}),
        (51, 52, {"free_thresh": 0.2, "negate": 1}),
        (254, 253, {"free_thresh": 0, "occupied_thresh": 1, "mode": "scale"}),  # a speed mask: 0.4% and 0.8%
        # GraphicsMagick, which nav2 reads with, gives these the greys 225 and 105, then 210 and 199, then 29 and 76.
        ((255, 255, 0), (255, 0, 255), {}),
        ((255, 180, 255), (255, 190, 100), {"free_thresh": 45.5 / 255}),
        ((0, 0, 255), (255, 0, 0), {"free_thresh": 29.5 / 255, "negate": 1}),
        ((0, 255, 0), (0, 0, 0), {"free_thresh": 106.5 / 255}),  # 149, where rounding would give 150
        ((255, 255, 255), (0, 255, 0), {"free_thresh": 105.5 / 255}),
        ((0, 0, 0, 0), (1, 1, 1, 255), {"mode": "raw"}),
    ],
)
def test_thresholds_and_colours_are_nav2s(save, free, blocked, keys):
    pixels = np.array([blocked, free], np.uint8)[FREE.astype(int)]
    assert (free_pixels(Env(File(save(pixels, "floor.png", **keys))).template) == FREE).all()


@pytest.mark.parametrize("yaw", [1.570796, -math.pi, 0.4, -2.0])
def test_a_turned_map_frees_nothing_that_is_blocked(save, yaw):
    scene = Env(File(save(origin=[-2, 1, yaw]))).template
    for within in np.random.default_rng(0).uniform(0.01, 0.99, (20, 2)):
        free = free_pixels(scene, yaw=yaw, within=within)
        assert not (free & ~FREE).any()
        assert free.sum() >= FREE.sum() * (0.8 if yaw in (0.4, -2) else 1)


def test_trips_are_seeded_and_new_for_each_episode(save):
    env = Env(File(save(), agents=5))
    assert len(env.template.agents) == 5 and env.scene(1, 2) == Env(File(save(), agents=5)).scene(1, 2)
    assert env.scene(1, 2).agents not in (env.scene(1, 3).agents, env.scene(2, 2).agents)


@pytest.mark.parametrize(("radius", "passes_the_door"), [(0.1, True), (0.26, False)])
def test_goals_are_reachable_for_the_body_that_flies(save, radius, passes_the_door):
    env = Env(File(save(), agents=3), model={"radius": radius}, goal_radius=0.4)
    scenes = [env.scene(0, episode) for episode in range(20)]
    ends = np.array([[scene.starts[:, :2], scene.goals] for scene in scenes])
    assert (ends[..., 0] > 1.8).any() == passes_the_door
    assert room(scenes[0], ends.reshape(-1, 2)).min() >= 1.5 * radius - 1e-9
    assert np.linalg.norm(ends[:, 0] - ends[:, 1], axis=-1).min() >= 0.8


def test_the_team_that_is_said_to_fit_does_in_every_episode(save):
    with pytest.raises(InputError, match=r"room for \d+ bodies") as error:
        Env(File(save(), agents=1000))
    env = Env(File(save(), agents=int(re.search(r"room for (\d+)", str(error.value))[1])))
    assert all(pdist(env.scene(0, episode).goals).min() > 0.3 - 1e-6 for episode in range(10))


@pytest.mark.parametrize(("agents", "radius"), [(1, 50), (30, 0.5), (300, 0.1)])
def test_a_team_that_does_not_fit_is_told_a_radius_that_does(save, agents, radius):
    with pytest.raises(InputError, match=r"env\.model\.radius=") as error:
        Env(File(save(), agents=agents), model={"radius": radius})
    named = float(re.search(r"radius=(\S+)", str(error.value))[1])
    env = Env(File(save(), agents=agents), model={"radius": named})
    assert all(len(env.scene(0, episode).agents) == agents for episode in range(5))
    with pytest.raises(InputError, match=r"has room for|too small for trips"):
        Env(File(save(), agents=agents), model={"radius": 1.2 * named})
    with pytest.raises(InputError, match="no smaller body helps"):
        Env(File(save(), agents=FREE.sum() + 1))


def test_a_scene_file_names_a_map(save):
    path = save().parent / "scenes" / "mine.yaml"
    path.parent.mkdir()
    text = "version: 1\nmap: ../lab.yaml\nagents: [{start: [0, 2], goal: [3, 4]}]\n"
    path.write_text(text)
    scene = Env(File(path)).scene(3, 4)
    assert scene.goals.tolist() == [[3, 4]] and (free_pixels(scene) == FREE).all()
    path.write_text(text + "obstacles: [{center: [1, 3], radius: 0.2}]\nbounds: {min: [-9, 0], max: [3.2, 9]}")
    more = Env(File(path)).template
    assert more.obstacles[1:] == scene.obstacles and more.walls == pytest.approx(np.array([[-1.4, 1.7], [3.2, 4.5]]))
    path.write_text(text.replace("[0, 2]", "[-0.75, 2.35]"))  # an unknown cell
    with pytest.raises(InputError, match=r"agents\.0\.start: .* inside obstacle"):
        Env(File(path))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"image": "absent.pgm"}, "image: .*absent.pgm: no such file"),
        ({"image": "lab.yaml"}, "image: .*expected a PGM or PNG"),
        ({"resolution": 0}, "resolution: .*greater than 0"),
        ({"resolution": None}, "resolution: missing"),
        ({"origin": [0, 0]}, "origin: expected"),
        ({"negate": 2}, "negate: "),
        ({"free_thresh": 19.6}, "free_thresh: "),
        ({"free_thresh": 0.9}, "free_thresh: 0.9 must not be above"),
        ({"mode": "binary"}, "mode: .*'trinary'"),
        ({"mod": "raw"}, "Did you mean 'mode'"),
        ({"free_thresh": 0}, "no cell of floor.pgm is free"),
    ],
)
def test_errors_name_the_file_and_the_cause(save, keys, cause):
    with pytest.raises(InputError, match=rf"lab\.yaml: .*{cause}"):
        Env(File(save(**keys)))


@pytest.mark.parametrize(
    ("size", "cause"), [(b"60 40", "cut short"), (b"9000 9000", "limit"), (b"99999 99999", "limit")]
)
def test_broken_and_huge_images(save, size, cause):
    path = save()
    path.with_name("floor.pgm").write_bytes(b"P5\n" + size + b"\n255\n" + bytes(100))
    with pytest.raises(InputError, match=cause):
        Env(File(path))


def test_the_image_points_to_its_yaml_file(save):
    with pytest.raises(InputError, match=r"floor\.pgm: is the image of a ROS map; .*lab\.yaml"):
        Env(File(save().with_name("floor.pgm")))


@pytest.mark.skipif(not SAMPLE.is_file(), reason="the public maps are not here")
def test_the_public_sample():
    grey = np.frombuffer(SAMPLE.with_suffix(".pgm").read_bytes()[-(384**2) :], np.uint8).reshape(384, 384)
    scene = Env(File(SAMPLE, agents=64)).scene(0, 1)
    assert (free_pixels(scene, grey.shape, 0.05, (-10, -10)) == (grey == 254)).all()
