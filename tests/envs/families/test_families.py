import hashlib

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from safeswarm.envs import Env, InputError, families, fields, geometry

FAMILIES = families.Family.__subclasses__()


@pytest.mark.parametrize("family", FAMILIES)
def test_scenes_are_seeded_and_new_for_each_episode(family):
    env = Env(family())
    scene = env.scene(3, 5)
    assert scene.agents == Env(family()).scene(3, 5).agents
    assert scene.agents not in (env.scene(3, 6).agents, env.scene(4, 5).agents)


# Written by the code of commit 82a89b7: the family, the team, an episode of seed 0, and its hash.
RELEASED = [
    ("Forest", 4, 1, "b05935357beb"),
    ("Forest", 10, 3, "3d0c0c95bb62"),
    ("Forest3D", 3, 1, "ae535a7da1c9"),
    ("Forest3D", 12, 1, "552d8f0a69d5"),
    ("Corridor", 4, 1, "cc14b5e686e9"),
    ("Corridor", 6, 4, "874b26abbe0f"),
    ("Trap", 7, 1, "2cc0cd4268cd"),
    ("Swap", 8, 1, "432f22ca3c98"),
    ("Crossing", 8, 1, "f2acacf02c5e"),
    ("Swarm", 64, 1, "ef57cea4753b"),
]


@pytest.mark.parametrize(("family", "agents", "episode", "digest"), RELEASED)
def test_released_layouts_stay(family, agents, episode, digest):
    scene = Env(getattr(families, family)(agents=agents)).scene(0, episode)
    numbers = np.concatenate([*map(np.ravel, (scene.starts, scene.goals, scene.rows, scene.walls, scene.exit_time))])
    assert hashlib.sha256(np.rint(numbers * 1e6).astype("<i8").tobytes()).hexdigest()[:12] == digest


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("agents", [1, 6, 16, 64])
def test_every_team_fits_and_keeps_its_spacing(family, agents):
    scene = Env(family(agents=agents)).scene(0, 1)
    assert len(scene.agents) == agents
    for points in (scene.starts[:, : scene.model.dim], scene.goals):
        assert (pdist(points) >= 1.2).all()


def test_large_bodies_stand_closer():
    starts = Env(families.Forest3D(agents=16), model={"radius": 0.5}).template.starts[:, :3]
    assert len(starts) == 16 and pdist(starts).min() >= 1.2


def test_a_team_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match="agents: 16 do not fit"):
        Env(families.Swarm(agents=16, area=0.5))


@pytest.mark.parametrize("agents", [2, 64, 1024])
def test_a_swarm_keeps_its_density(agents):
    scene = Env(families.Swarm(agents=agents)).scene(0, 1)
    assert len(scene.agents) == agents
    assert np.prod(scene.walls[1]) == pytest.approx(9 * agents)


def test_a_trap_blocks_the_straight_way():
    for episode in range(10):
        scene = Env(families.Trap()).scene(0, episode)
        for start, goal in zip(scene.starts[:, :2], scene.goals, strict=True):
            assert geometry.nearest_obstacle(np.linspace(start, goal, 400), scene.rows)[0].min() < 0


@pytest.mark.parametrize(("gap", "expected"), [(0.58, False), (1.3, True)])
def test_passable_needs_a_gap_that_the_body_fits(gap, expected):
    half = (6 - gap) / 4
    walls = np.array([[5, y, 0.01, half, 0, 0, 0] for y in (half, 6 - half)])
    draft = families.Draft((10, 6), np.array([[1.0, 1]]), np.array([[9.0, 1]]), walls)
    assert families.passable(draft, 0.3) is expected


def test_the_users_body_is_the_one_that_must_pass():
    assert Env(families.Corridor(), model={"radius": 0.4}).template.model.radius == 0.4
    with pytest.raises(InputError, match="no passable layout"):
        Env(families.Corridor(agents=1), model={"radius": 1.1})


@pytest.mark.parametrize("dim", [2, 3])
def test_the_distance_field_is_exact(dim):
    rng = np.random.default_rng(0)
    box = rng.random((40, 1)) < 0.5
    rows = np.hstack(
        [rng.uniform(0, 9, (40, dim)), rng.uniform(0.1, 0.5, (40, dim)) * box, np.zeros((40, dim)), 0.3 * ~box]
    )
    grid = fields.Grid.covering(np.zeros(dim), np.full(dim, 9.0), 0.3, 1e6)
    truth = geometry.nearest_obstacle(grid.nodes().reshape(-1, dim), rows)[0].clip(0)
    assert fields.obstacle_distance(grid, rows).ravel() == pytest.approx(truth, abs=1e-5)


def test_a_cached_field_is_billed_once_at_what_it_cost(monkeypatch):
    monkeypatch.setattr(fields, "clock", iter([10.0, 13.0]).__next__)
    grid, rows, billed = fields.Grid((0.123, 0.0), 1.0, (4, 4)), np.array([[1.0, 1, 0, 0, 0, 0, 0.5]]), []
    for _ in range(2):
        bill = fields.SavedTime()
        assert fields.obstacle_distance(grid, rows) is fields.obstacle_distance(grid, rows)
        billed.append(bill.seconds)
    assert billed == [0, 3]  # the first caller spent those seconds itself
