import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path

from safeswarm.envs import UAV, Env, InputError, PointMass, PointMass3D, Unicycle
from safeswarm.envs.files import File
from safeswarm.envs.files.grid import merge, path_lengths, span

FIXTURES = Path(__file__).parents[2] / "fixtures" / "maps"
PUBLIC = Path(__file__).parents[4] / "shared" / "maps"
OURS, PROBLEM, WORLD, MAP, SCEN = NAMES = (
    "format_1.yaml",
    "problem.yaml",
    "posts.world",
    "yard.map",
    "yard-random-1.scen",
)


def load(path, keys=None, **settings):
    return Env(File(path, **keys or {}), **settings).template


@pytest.fixture
def edit(tmp_path):
    """A copy of a fixture, among the others, with each old text replaced by the new one that follows it."""
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)

    def edited(name, *changes):
        text = (tmp_path / name).read_text()
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return edited


def test_format_1_opens():
    scene = load(FIXTURES / OURS)
    assert scene.model == UAV(radius=0.2, noise=(0.1, 0.05), control_limit=(2, 1.5), speed_limit=1.5)
    assert scene.starts.tolist() == [[0, 0, 0.25, 0.5], [8, 0, 0.5, 3]]
    assert scene.rows.tolist() == [[4, 2, 0, 0, 0, 0, 0.75], [2, 4, 0.5, 0.25, 0, -0.1, 0]]
    assert (scene.steps, scene.goal_radius, scene.lands, scene.wind) == (240, 0.25, False, (0.1, 0))
    assert (scene.graph.edges, scene.cooperation[0].weight, scene.agents[1].goal_weight) == (((0, 1),), 0.3, 2)
    assert (scene.walls.tolist(), scene.units[:2], scene.observation_noise) == ([[-1, -2], [9, 6]], (0.1, 1.25), 0.01)


def test_settings_lie_over_the_file():
    scene = load(FIXTURES / OURS, model={"radius": 0.1}, exit_time=5)
    assert (scene.model.radius, scene.model.speed_limit, scene.exit_time) == (0.1, 1.5, 5)
    with pytest.raises(InputError, match="a state of the file's model"):
        load(FIXTURES / OURS, model="point_mass")
    with pytest.raises(InputError, match="agents: applies only to a Moving AI or ROS map"):
        load(FIXTURES / OURS, {"agents": 1})


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_encoding_line_ends_case_and_exponents_change_nothing(tmp_path, name, encoding):
    for each in NAMES:
        text = (FIXTURES / each).read_text().replace("0.05", "5e-2").upper().replace("\n", " \r\n")
        (tmp_path / each.upper()).write_bytes(text.encode(encoding))
    assert Env(File(tmp_path / name.upper())).digest == Env(File(FIXTURES / name)).digest


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        (OURS, "version: 1", "version: 2\nnew_key: true", "version: 2 is newer"),
        (OURS, "version: 1", "version: true", "version: expected 1"),
        (OURS, "version: 1", "", "version: missing"),
        (OURS, "obstacles:", "obstacels:", "Did you mean 'obstacles'"),
        (OURS, "radius: 0.75", "raduis: 0.75", "Did you mean 'obstacles.0.radius'"),
        (OURS, "speed_limit", "speed_limt", "Did you mean 'model.speed_limit'"),
        (OURS, "type: uav", "type: 'mine.py:Model'", "unknown model"),
        (OURS, "goal: [8, 4]", "goal: [8, 4], radius: 1", "agents.0.radius: not supported: all agents share one"),
        (OURS, "radius: 0.75", "radius: 0.75, yaw: 1", "obstacles.0.yaw: not supported: boxes are axis-aligned"),
        (OURS, "goal: [8, 4]", "goal: [8, 4], colour: red", "unknown key 'agents.0.colour'. Known"),
        (OURS, "dt: 0.05", "dt: yes", "dt: got the boolean"),
        (OURS, "dt: 0.05", "dt: 0.05\nDT: 1", "dt: the key is repeated"),
        (OURS, "dt: 0.05", "dt: .nan", "dt: .*finite"),
        (OURS, "goal: [8, 4]", "goal: [4, 2]", "agents.0.goal: .* inside obstacle 0"),
        (PROBLEM, "obstacles:", "obstacle:", "Did you mean 'environment.obstacles'"),
        (PROBLEM, "obstacles:", "moving_obstacles:", "moving_obstacles: .* not supported"),
        (PROBLEM, "sphere", "octomap", "obstacle type 'octomap'"),
        (PROBLEM, "[1, 2, 0.5]", "[1, 2]", "robots.0.start: unicycle1_v0 needs 3"),
        (PROBLEM, "[1, 2, 0.5]", "[1, true, 0.5]", "robots.0.start.1: got the boolean"),
        (PROBLEM, "unicycle1_v0", "car1_v0", "unsupported robot type 'car1_v0'.*env.model.type"),
        (PROBLEM, "1_v0\n    start: [1", "1_sphere_v0\n    start: [1", "mixed .*unicycle1_sphere_v0, unicycle1_v0"),
        (WORLD, "cylinder>", "mesh>", "model 'left': its geometry is mesh"),
        (WORLD, "0.2<", "0,2<", "model 'right': <radius>: .*'0,2'"),
        (WORLD, "<pose frame=''>-1.5 7 0 0 0 0</pose>", "<pos>-1.5 7 0 0 0 0</pos>", "Did you mean 'pose'"),
        (WORLD, "7 0 0 0 0", "7 0 1.57 0 0", "tilted"),
        (WORLD, "1 1 1", "2 2 1", "<scale>"),
        (WORLD, "</world>", "<include><uri>model://wall</uri></include></world>", "model://wall"),
        (WORLD, "</world>", "<a>" * 100, "nested deeper"),
        (WORLD, "</sdf>", "", "not valid XML"),
        (WORLD, "<sdf ", "<!DOCTYPE sdf [<!ENTITY a 'b'>]><sdf ", "entities"),
        (MAP, "height 4", "height 5", "the height is 5, but 4 rows"),
        (MAP, "height 4", "height 99999999", "limit of 4096"),
        (MAP, "width", "widht", "line 3: .*widht"),
        (MAP, "TW", "TX", "line 7: unknown terrain 'X'"),
        (MAP, "TW", "T", "line 7: has 5 cells"),
        (SCEN, "version 1", "version 2", "expected `version 1`"),
        (SCEN, "\t0\t0\t", "\t1\t0\t", r"line 2: the start \(1, 0\) is not a free cell"),
        (SCEN, "\t0\t0\t", "\t-1\t0\t", "not a free cell"),
        (SCEN, "\t0\t0\t", "\t0.5\t0\t", "whole numbers"),
        (SCEN, "\t4\t1\t", "\t0\t0\t", "line 4: starts where line 2 does; set env.agents to at most 2"),
        (SCEN, "6\t4", "4\t6", "is for 4 x 6 cells"),
        (SCEN, "yard.map", "field.map", "'field.map' is not beside it"),
    ],
)
def test_errors_name_the_file_and_the_cause(edit, name, old, new, cause):
    with pytest.raises(InputError, match=f"{re.escape(name)}.*{cause}"):
        load(edit(name, old, new))


def test_counts_have_limits(edit):
    with pytest.raises(InputError, match="limit of 500,000 elements"):
        load(edit(WORLD, "</world>", "<gui/>" * 500_000 + "</world>"))
    with pytest.raises(InputError, match="agents: 10,002 are more than the limit"):
        load(edit(OURS, "\nagents:\n", "\nagents:\n" + "  - 0\n" * 10_000))


def test_dynobench():
    scene = load(FIXTURES / PROBLEM)
    assert scene.model == Unicycle(radius=math.hypot(0.25, 0.125), control_limit=(0.5, 0.5), speed_limit=0.5)
    assert (scene.starts.tolist(), scene.goals.tolist()) == ([[1, 2, 0.5], [7, 2, 3]], [[7, 4], [1, 4]])
    assert scene.rows.tolist() == [[4, 1, 0.025, 1, 0, 0, 0], [4, 5, 0, 0, 0, 0, 0.75]]
    assert (scene.exit_time, scene.lands) == (120, False)
    assert "enclosing disc" in scene.notes[0]


def test_a_picked_model_replaces_an_unsupported_robot(edit):
    scene = load(edit(PROBLEM, "unicycle1_v0", "car1_v0"), model={"type": "uav", "radius": 0.1})
    assert scene.model == UAV(radius=0.1, speed_limit=0.5)
    assert scene.starts[0].tolist() == [1, 2, 0, 0.5]
    assert "replaces car1_v0" in scene.notes[0]


def test_three_dimensions_and_a_start_at_the_edge(tmp_path):
    path = tmp_path / "air.yaml"
    robot = "{type: Integrator2_3d_v0, start: [1, 1, 0, 0, 0, 0.25], goal: [2, 2, 2, 0, 0, 0]}"
    path.write_text(f"environment: {{min: [0, 0, 0], max: [3, 3, 3]}}\nrobots: [{robot}]")
    scene = load(path)
    assert isinstance(scene.model, PointMass3D) and scene.starts.tolist() == [[1, 1, 0, 0, 0, 0.25]]
    assert scene.walls.tolist() == [[-0.1] * 3, [3.1] * 3]
    assert any("0.5 x 0.25 x 1 m box" in note and f"{math.hypot(0.5, 0.25, 1) / 2:.3f}" in note for note in scene.notes)
    with pytest.raises(InputError, match="has 3 dimensions"):
        load(path, model="unicycle")


def test_a_shared_goal_loads_with_a_note(edit):
    assert "no episode can succeed" in load(edit(PROBLEM, "[1, 4, 3]", "[7, 4, 3]")).notes[-1]


def test_barn_takes_each_collision_shape_once():
    scene = load(FIXTURES / WORLD)
    assert [(*o.center, o.radius) for o in scene.obstacles] == [(-3, 6, 0.05), (-1.5, 7, 0.2)]
    assert (scene.starts.tolist(), scene.goals.tolist()) == ([[-2.25, 3, 1.57]], [[-2.25, 13]])
    assert (scene.model.radius, scene.model.limits, scene.goal_radius, scene.exit_time) == (0.267, (2, 4), 1, 100)


def test_barn_composes_poses_and_prefers_the_saved_state(edit):
    offset = "<link name='link'><pose>1 0 0 0 0 0</pose>"
    scene = load(edit(WORLD, "-3.0 6.0 0 0 0 0", f"-4 8 0 0 0 {math.pi / 2}", "<link name='link'>", offset))
    assert scene.rows[:, :2] == pytest.approx(np.array([[-4, 9], [-0.5, 7]]))
    assert "<state> moves 1" in scene.notes[-2]


def test_movingai():
    scene = load(FIXTURES / MAP, {"cell": 2, "agents": 2})
    assert scene.model == PointMass(radius=0.3, speed_limit=1, control_limit=2)
    assert (scene.starts[:, :2].tolist(), scene.goals.tolist()) == ([[1, 1], [11, 1]], [[11, 7], [3, 7]])
    assert sorted(o.center + o.size for o in scene.obstacles) == [(1, 7, 2, 2), (4, 2, 4, 4), (10, 5, 4, 2)]
    assert (scene.walls.tolist(), scene.exit_time) == ([[0, 0], [12, 8]], 45)
    assert load(FIXTURES / MAP).model_dump() == load(FIXTURES / SCEN).model_dump()
    with pytest.raises(InputError, match="has 3 rows, too few"):
        load(FIXTURES / SCEN, {"agents": 4})


def test_a_map_and_its_tasks_in_different_places(tmp_path):
    alone = Path(shutil.copy(FIXTURES / MAP, tmp_path / "other.map"))
    with pytest.raises(InputError, match=r"env\.scen=PATH"):
        load(alone)
    assert load(alone, {"scen": FIXTURES / SCEN}).model_dump() == load(FIXTURES / SCEN, {"map": alone}).model_dump()


@pytest.mark.parametrize("density", [0, 0.2, 0.5, 0.9, 1])
def test_boxes_cover_each_blocked_cell_once(density):
    blocked = np.random.default_rng(0).random((23, 31)) < density
    painted = np.zeros(blocked.shape, int)
    for (x, y), (width, height) in merge(blocked):
        painted[y : y + height, x : x + width] += 1
    assert (painted == blocked).all()


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public maps are not here")
def test_public_maps():
    for path in PUBLIC.glob("*/*.*"):
        if path.parent.name == "ros" or path.suffix == ".npy":
            continue
        scene, text = load(path), path.read_text()
        assert scene.notes and not any(scene.model.sigma)
        if path.suffix == ".world":
            assert len(scene.obstacles) == text.split("<state")[0].count("<model name='unit_cylinder")
        elif path.suffix == ".map":
            assert sum(math.prod(o.size) for o in scene.obstacles) == text.count("@")
        elif path.suffix == ".yaml":
            assert (len(scene.obstacles), len(scene.agents)) == (text.count("type: box"), text.count("start:"))


@pytest.mark.parametrize("model", [{}, {"radius": 0.1}, {"radius": 0.45}, {"type": "uav"}, UAV(radius=0.2)])
def test_dynobench_bounds_the_centre_of_the_body_that_flies(model):
    scene = load(FIXTURES / PROBLEM, model=model)
    assert scene.walls + np.array([[1], [-1]]) * scene.model.radius == pytest.approx(np.array([[0, 0], [8, 6]]))


def test_a_higher_speed_limit_lets_a_fast_start_load(edit):
    path = edit(OURS, "speed: 0.25", "speed: 3")
    with pytest.raises(InputError, match=r"format_1\.yaml: agents\.0\.speed: .* 3 m/s"):
        load(path)
    assert load(path, model={"speed_limit": 3}).starts[0, 2] == 3


@pytest.mark.parametrize(("length", "exit_time"), [(0, 126), (2, 126), (9999, 126), (42, 126), (42.004, 127)])
def test_the_exit_time_follows_the_true_path(tmp_path, length, exit_time):
    rows = ["." * 21, "@" * 20 + ".", "." * 21]  # 20 cells out, 2 down and 20 back
    (tmp_path / "u.map").write_text("type octile\nheight 3\nwidth 21\nmap\n" + "\n".join(rows))
    (tmp_path / "u.scen").write_text(f"version 1\n0 u.map 21 3 0 0 0 2 {length}")
    assert load(tmp_path / "u.scen").exit_time == exit_time
    (tmp_path / "u.map").write_text((tmp_path / "u.map").read_text().replace("@.", "@@"))
    assert "No path joins the start and goal of line 2" in load(tmp_path / "u.scen").notes[-1]


@pytest.mark.parametrize(
    ("name", "model", "exit_time"),
    [
        (PROBLEM, {"speed_limit": 0.1}, 600),  # six diagonals of 10 m
        (PROBLEM, {"control_limit": [0.25, 1]}, 240),
        (PROBLEM, {"speed_limit": 2}, 120),  # the robot's control limit still holds it to 0.5 m/s
        (PROBLEM, {"speed_limit": 0.8, "control_limit": 1}, 75),
        (PROBLEM, {"type": "unicycle", "control_limit": 2}, 120),  # and here its speed limit does
        (PROBLEM, {"speed_limit": 1e-9}, 100_000),
        (SCEN, {"speed_limit": 0.1}, 223),  # three times 6 + √2 m
        (MAP, {"speed_limit": 0.1}, 223),
        (SCEN, {"type": "unicycle", "control_limit": 0.1}, 223),
        (SCEN, PointMass(speed_limit=0.1), 223),
        (WORLD, {"speed_limit": 0.1}, 100),  # the challenge's own rule
    ],
)
def test_the_exit_time_follows_the_model_that_flies(name, model, exit_time):
    scene = load(FIXTURES / name, model=model)
    assert scene.exit_time == exit_time
    assert any(f" {exit_time} s" in note for note in scene.notes)


@pytest.mark.parametrize(
    ("name", "changes", "radius", "largest"),
    [
        (PROBLEM, ("[7, 2, 3]", "[1, 2.36, 0]"), None, 0.18),
        (PROBLEM, ("[7, 2, 3]", "[1, 2.36, 0]", "[7, 4, 0]", "[4, 4.1, 0]"), None, 0.15),  # a goal has less room still
        (PROBLEM, ("[7, 2, 3]", "[1.1, 2.1, 0]"), None, 0.0707),
        (PROBLEM, ("[7, 2, 3]", "[1, 2, 0]"), None, 0),
        (SCEN, (), 0.6, 0.5),
        (WORLD, (), 4, 3.04),  # √(0.75² + 3²) − 0.05
        (OURS, (), 1.5, 1),  # the walls
    ],
)
def test_a_body_that_does_not_fit_is_told_the_largest_that_does(edit, name, changes, radius, largest):
    path = edit(name, *changes)
    with pytest.raises(InputError, match=rf"largest body that fits has env\.model\.radius={largest}$"):
        load(path, model={"radius": radius})
    assert load(path, model={"radius": largest}).model.radius == largest
    with pytest.raises(InputError):
        load(path, model={"radius": 1.01 * largest + 1e-6})


@pytest.mark.parametrize(("start", "cause"), [("[8.1, 2, 0]", "outside the environment's"), ("[4, 5, 0]", "is inside")])
def test_no_radius_is_named_where_none_fits(edit, start, cause):
    with pytest.raises(InputError, match=cause) as error:
        load(edit(PROBLEM, "[7, 2, 3]", start))
    assert "radius" not in str(error.value).rpartition(".yaml")[2]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("form", ["```yaml\n{}```\n", "\n  ~~~\n{}", "{}```"])
def test_a_markdown_fence_is_named(tmp_path, edit, name, form):
    edit(name).write_text(form.format((FIXTURES / name).read_text()))
    with pytest.raises(InputError, match=rf"{name}, line \d+: ... is a Markdown code fence"):
        load(tmp_path / name)


def test_a_fence_is_named_amid_prose_but_may_stand_in_a_note(edit):
    assert "```" in load(edit(OURS, "notes: [A test scene]", "notes:\n- |\n  ```\n  code\n  ```")).notes[0]
    (path := edit(OURS)).write_text(f"Try this:\n\n```yaml\n{(FIXTURES / OURS).read_text()}```\n\nGood luck.")
    with pytest.raises(InputError, match="line 3: ``` is a Markdown code fence"):
        load(path)


def test_path_lengths_agree_with_a_graph_search():
    rng = np.random.default_rng(0)
    blocked = rng.random((12, 17)) < 0.3
    cells = np.argwhere(~blocked)
    offset = cells[:, None] - cells
    corner = blocked[cells[:, None, 0], cells[:, 1]]
    truth = shortest_path(np.linalg.norm(offset, axis=2) * ((np.abs(offset).max(2) == 1) & ~corner & ~corner.T))
    first, second = rng.integers(len(cells), size=(2, 300))
    assert np.isinf(truth[first, second]).any()
    assert path_lengths(blocked, cells[first, ::-1], cells[second, ::-1]) == pytest.approx(truth[first, second])
    assert span(np.zeros((4, 9), bool)) == pytest.approx(5 + 3 * math.sqrt(2))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("plan.png", b"\x89PNG\r\n\x1a\n", "is an image"),
        ("plan.yaml", b"P2\n1 1\n255\n0", "is an image"),
        ("flight.bag", b"#ROSBAG V2.0\n\0", "is a ROS bag"),
        ("room.bt", b"# Octomap OcTree binary file\n", "is an OctoMap"),
        ("paths.npz", b"PK\x03\x04\x14\0", "is a ZIP archive"),
        ("city.map", b"\x1f\x8b\x08\0", "is a compressed file"),
        ("room.yaml", bytes(range(200, -1, -1)), "is a binary file"),
        ("room.world", b"\n<!DOCTYPE html><html>", "is a web page"),
        ("room.world", b"version https://git-lfs.github.com/spec/v1", "is a Git LFS pointer"),
        ("paths.csv", "x;é".encode("cp1252"), "unknown kind of file '.csv'"),
        ("nav2.yaml", b"amcl: {alpha: 1}", "is not a scene .* its keys are amcl"),
    ],
)
def test_foreign_files_are_named(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: {cause}") as error:
        load(tmp_path / name)
    assert "UTF-8" not in str(error.value)


@pytest.mark.parametrize(("words", "page"), [("Büro, 5 m²", "cp1252"), ("зал Ж…", "cp1251"), ("部屋の表", "cp932")])
def test_comments_may_be_in_a_code_page(tmp_path, words, page):
    for name, old, new in ((OURS, "dt: 0.05", "dt: 0.05  # {}"), (WORLD, "</world>", "<!--\n{} --></world>")):
        (tmp_path / name).write_bytes((FIXTURES / name).read_text().replace(old, new.format(words)).encode(page))
        assert load(tmp_path / name) == load(FIXTURES / name)
