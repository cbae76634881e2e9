import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path
from PIL import Image

from safeswarm.benchmark.report import draw_scene, save_trajectories, write_gif
from safeswarm.benchmark.report.clips import Clip, read_footage
from safeswarm.benchmark.report.plots import sweep_figures
from safeswarm.benchmark.report.scene import outlines
from safeswarm.benchmark.report.summary import summarize
from safeswarm.benchmark.report.trajectories import trajectory_figure
from safeswarm.benchmark.storage.load import load
from safeswarm.core.errors import InputError

from ..synthetic import recording, write_flown_job, write_job


def collision_pixels(image):
    return int((np.abs(np.asarray(image.convert("RGB"), int) - (0xD5, 0x5E, 0)).max(-1) < 12).sum())


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize(("half", "radius"), [(0, 2.0), (1, 0.0), (1, 0.5)])
def test_outlines_lie_on_the_surface(dimensions, half, radius):
    center, half = np.array([3.0, -1, 2])[:dimensions], half * np.array([1.0, 2, 3])[:dimensions]
    points = np.vstack(outlines(center[None], half[None], np.array([radius])))
    assert np.linalg.norm((np.abs(points - center) - half).clip(min=0), axis=1) == pytest.approx(radius, abs=1e-9)
    assert np.ptp(points, axis=0) == pytest.approx(2 * (half + radius))


def test_draw_scene_from_plain_lists():
    ax = Figure().add_subplot()
    draw_scene(
        ax, start=[[0, 0, 0.5, 0]], goal=[[9, 0]], obstacle_center=[[5, 7], [np.nan] * 2], obstacle_radius=[2, 0]
    )
    [disc] = ax.collections[0].get_paths()
    assert Path(disc.vertices).contains_points([[5, 8.9], [6.6, 8.6]]).tolist() == [True, False]
    assert ax.get_ylim()[1] > 9 and ax.get_xlim()[0] < 0
    with pytest.raises(InputError, match="3D axes"):
        draw_scene(ax, start=[[0, 0, 0]], goal=[[1, 1, 1]])


def test_barrier_follows_a_moving_box_and_the_body_radius():
    arrays = recording(1, agents=1, moving=True) | {"body_radius": np.array(0.5)}
    arrays["state"][..., :2] = 10, 12
    barrier = Clip.cut(arrays, 0).barrier(np.array([0]))
    # The box's near corner starts at (14, 11), and after five seconds its top edge is one metre below the agent.
    assert barrier[[0, 25]] == pytest.approx([1 / (17 - 0.25), 1 / (1 - 0.25)])
    assert np.isinf(Clip.cut(recording(1, agents=1), 0).barrier(np.array([0]))[20])


def test_collisions_are_marked_where_they_begin_and_other_maps_are_not_overlaid(tmp_path):
    arrays = recording(3)
    arrays["obstacle_center"][2, 1] += 1
    write_flown_job(tmp_path / "a", "a", "field", arrays)
    write_flown_job(tmp_path / "b", "b", "field", recording(3, bend=4))
    hit, clean = trajectory_figure({"field": read_footage(load([tmp_path]), "field", [])}).axes
    [marks] = [line.get_xydata() for line in hit.lines if line.get_marker() == "X"]
    assert marks == pytest.approx(np.array([[8, 0]] * 2), abs=0.5)
    assert not [line for line in clean.lines if line.get_marker() == "X"]
    assert (hit.get_title(), clean.get_title()) == ("a, 2 runs", "b, 3 runs")


def test_save_trajectories(tmp_path):
    write_flown_job(tmp_path / "runs/a", r"_$\bad$", "flat", recording(agents=1))
    write_flown_job(tmp_path / "runs/b", "b", "solid", recording(dimensions=3, walls=True, moving=True))
    with Image.open(save_trajectories([tmp_path / "runs"], tmp_path / "new/figure.png")) as image:
        assert collision_pixels(image.crop((0, 0, image.width, image.height - 60))) > 0
    with pytest.raises(InputError, match="record="):
        save_trajectories([write_job(tmp_path / "unrecorded")], tmp_path / "none.png")


def test_saved_panels_follow_the_order_given(tmp_path, monkeypatch):
    saved = []
    monkeypatch.setattr("safeswarm.benchmark.report.style.save", lambda figure, _: saved.append(figure))
    save_trajectories([write_flown_job(tmp_path / name, name, "field", recording()) for name in "za"], "unused.png")
    assert [ax.get_title() for ax in saved[0].axes] == ["z, 2 runs", "a, 2 runs"]


def test_a_sweep_line_varies_one_parameter(tmp_path):
    for samples in (8, 64):
        for mode in ("x", "y"):
            reached = np.arange(20) < samples / 8 + 10 * (mode == "y")
            write_job(tmp_path / f"{samples}{mode}", {"name": "a", "samples": samples, "mode": mode}, reached=reached)
    study = load([tmp_path])
    figures = {key: draw() for key, _, draw in sweep_figures(study, summarize(study, intervals=False))}
    success = [bars.lines[0].get_xydata() for bars in figures["controller.samples"].axes[0].containers]
    assert np.array(success) == pytest.approx(np.array([[[8, 5], [64, 40]], [[8, 55], [64, 90]]]))
    assert [text.get_text() for text in figures["controller.mode"].legends[0].texts] == [
        "a (samples=8)",
        "a (samples=64)",
    ]


@pytest.mark.parametrize("dimensions", [2, 3])
def test_gif_shows_a_collision_only_after_it_and_only_in_its_panel(tmp_path, dimensions):
    options = {"dimensions": dimensions, "moving": True}
    recordings = {"clean": recording(bend=4, steps=20, **options), "hit": recording(**options)}
    with Image.open(write_gif(recordings, tmp_path / "a.gif", episode=1, frames=6)) as gif:
        assert gif.n_frames == 6
        assert collision_pixels(gif) == 0
        gif.seek(5)
        assert 0 < collision_pixels(gif) == collision_pixels(gif.crop((gif.width // 2, 0, gif.width, gif.height)))


def test_gif_of_an_episode_that_never_began(tmp_path):
    arrays = recording()
    arrays["active"][:] = False
    with Image.open(write_gif({"a": arrays}, tmp_path / "a.gif")) as gif:
        assert gif.n_frames == 1


@pytest.mark.parametrize(
    ("recordings", "message"),
    [({}, "no recordings"), ({"a": recording(2)}, "no episode 5"), ({"a": {"episode": [5]}}, "lacks state")],
)
def test_gif_bad_input(tmp_path, recordings, message):
    with pytest.raises(InputError, match=message):
        write_gif(recordings, tmp_path / "a.gif", episode=5)
