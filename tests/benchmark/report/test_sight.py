"""The player with a lidar."""

import numpy as np
import pytest

from safeswarm.benchmark.episodes import fly
from safeswarm.benchmark.report import player, sight
from safeswarm.benchmark.report.clips import Clip
from safeswarm.benchmark.report.page import render
from safeswarm.controllers import NumpyController, with_mapping
from safeswarm.envs import Env, geometry


def flown(dim, model, control, **lidar):
    """A flight past a ball, a box and a mover: its recording, and the point where each ray ended [T, R, D]."""
    places = [(1.5, 1, 0), (5, -1, 0.2), (3, 2.5, 0), (0, -0.5, 0), (-1, -2, -1), (8, 3, 1)]
    ball, box, mover, drift, low, high = (place[:dim] for place in places)
    obstacles = [{"center": ball, "radius": 0.5}, {"center": box, "size": (1,) * dim}]
    scene = {"obstacles": [*obstacles, {"center": mover, "radius": 0.3, "velocity": drift}], "exit_time": 3}
    scene |= {"agents": [{"start": (0,) * dim, "goal": (7, 0, 0)[:dim]}], "bounds": {"min": low, "max": high}}
    ends = []

    def steer(view):
        if lidar:
            ends.append(view.position + view.scan[:, None] * view.rays)
        return control

    env = Env(model={"type": model, "radius": 0.1}, lidar=lidar, **scene)
    return fly(with_mapping(NumpyController(steer)), env, 0, [0], [0]).recording, np.array(ends)


@pytest.fixture(
    scope="module", params=[(2, "unicycle", (1.5, -0.1)), (3, "point_mass_3d", (1, 0, 0))], ids=["2D", "3D"]
)
def flight(request):
    return flown(*request.param, range=2.5, rays=60, fov=4.0)


def test_the_dots_are_where_rays_met_standing_obstacles(flight):
    arrays, ends = flight
    points, when = sight.surfaces(clip := Clip.cut(arrays, 0), 10, 1000)
    rows = np.column_stack([clip.obstacle_center, clip.obstacle_half, clip.obstacle_velocity, clip.obstacle_radius])
    distance, owner = geometry.nearest_obstacle(points, rows[:2])
    assert abs(distance).max() < 1e-9 and when[owner == 0].min() == 0 < when[owner == 1].min()
    assert np.linalg.norm(ends[when] - points[:, None], axis=-1).min(1).max() < 1e-9
    assert 2 < len(sight.surfaces(clip, 10, 10)[0]) <= 10 < len(points)


def test_the_page_casts_the_simulator_s_rays(flight, visit, tmp_path):
    def episode(arrays):
        return player.episode("", [player.Run("", Clip.cut(arrays, 0), "", True)], 200)

    arrays, ends = flight
    older = {name: array for name, array in arrays.items() if name != "lidar"}
    empty = {"title": "", "header": [], "groups": {"": []}}
    study = {"episodes": [], "jobs": [], "problems": []}
    html = render(
        "safeswarm.benchmark.report",
        [[episode(arrays)], [episode(older)]],
        study=study,
        scenes=["new", "old"],
        overview=empty,
        tables=[],
        breaking=[],
        ranking=[],
        legend="",
        notes=[],
        figures=[],
    )
    (tmp_path / "index.html").write_text(html, encoding="utf-8")
    page = visit(tmp_path / "index.html")
    assert "60 rays over 229°, to 2.5" in page.inner_text("#lidar")
    for frame in (0, 20):
        cast = page.evaluate(f"castRays(panels[0], {frame}, obstaclesAt({frame}))[0].ends.map((end) => end.point)")
        assert cast == pytest.approx(ends[frame], abs=0.02)
    picture = page.evaluate("panels[0].canvas.toDataURL()")
    assert page.evaluate("(panels[0].lidar.seen.fill(0), draw(), panels[0].canvas.toDataURL())") != picture
    page.select_option("#scene", "old")
    assert not page.is_visible("#lidar")


def test_only_the_settings_are_stored_and_only_with_a_lidar():
    plain, scanned = (flown(2, "unicycle", (1, 0), **lidar)[0] for lidar in ({}, {"range": 2, "noise": 0.01}))
    assert scanned.keys() - plain.keys() == {"lidar"}
    assert scanned["lidar"].tolist() == [2, 360, 2 * np.pi, 0.01, 1]
