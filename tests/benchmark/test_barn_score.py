import io
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.episodes import fly
from safeswarm.benchmark.report import terminal_table
from safeswarm.benchmark.report.clips import Footage
from safeswarm.benchmark.report.page import page
from safeswarm.benchmark.report.summary import summarize
from safeswarm.benchmark.report.tables import overview_table, result_tables
from safeswarm.benchmark.runner import execute
from safeswarm.benchmark.storage.load import load
from safeswarm.controllers import NumpyController
from safeswarm.envs import Env, InputError, Simulator
from safeswarm.envs.files import File

WORLD = """<sdf><world><model name="post"><pose>{} 8 0 0 0 0</pose><link><collision><geometry>
<cylinder><radius>0.075</radius></cylinder></geometry></collision></link></model></world></sdf>"""
CELLS = [(15, 0), (15, 10), (18, 14)]  # at (-2.325, 5.075), (-2.325, 6.575) and (-1.875, 7.175)
OPTIMAL = (np.hypot(0.075, 2.075) + 1.5 + 0.75 + np.hypot(0.375, 5.825)) / 2


def saved(array, **options):
    np.save(buffer := io.BytesIO(), array, **options)
    return buffer.getvalue()


@pytest.fixture
def world(tmp_path):
    (tmp_path / "world_7.world").write_text(WORLD.format(-4))
    np.save(tmp_path / "path_7.npy", CELLS)
    return tmp_path / "world_7.world"


def driven(world, speed=2.0, **settings):
    return fly(NumpyController(lambda view: (speed, 0)), Env(File(world), **settings), 0, [0]).rows.iloc[0]


def test_the_score_follows_barn_s_formula(world):
    assert driven(world)["barn_score"] == 0.5
    assert driven(world, 0.5)["barn_score"] == pytest.approx(OPTIMAL / 18.1)
    assert driven(world, 0.2, dt=1)["barn_score"] == 0.125
    assert driven(world, exit_time=1)["barn_score"] == 0
    world.write_text(WORLD.format(-2.25))
    assert driven(world)[["reached", "barn_score"]].tolist() == [True, 0]


def test_the_path_is_found_where_barn_keeps_it(world, monkeypatch):
    (world.parent / "path_files").mkdir()
    (world.parent / "path_7.npy").rename(world.parent / "path_files" / "path_7.npy")
    (world.parent / "world_files").mkdir()
    monkeypatch.chdir(Path(shutil.copy(world, world.parent / "world_files")).parent)
    assert "barn_score" in driven(world) and "barn_score" in driven("world_7.world")


def test_the_path_changes_a_job_s_folder_and_nothing_that_a_controller_is_told(world):
    def facts():
        job = make_job("tracker", File(world), out=world.parent)
        return job.folder, job.env.digest, repr(vars(Simulator(job.env, 0, [0]).task()) | {"logbook": None})

    before = facts()
    np.save(world.parent / "path_7.npy", CELLS[:1])
    assert [old == new for old, new in zip(before, facts(), strict=True)] == [False, True, True]
    (world.parent / "path_7.npy").unlink()
    assert facts()[1:] == before[1:] and "barn_score" not in driven(world)
    assert "no barn_score, as path_7.npy is not" in Env(File(world)).template.notes[-1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not an array"),
        (pickle.dumps(CELLS), "not an array"),
        (b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        (saved(np.array(CELLS, object), allow_pickle=True), "pickle"),
        (saved(CELLS)[:-3], "damaged"),
        (saved(CELLS).replace(b"(3, 2)", b"(2, 2)"), "damaged"),
        (saved(CELLS).replace(b"(3, 2), }" + b" " * 12, b"(3000000000000, 2), }"), "damaged"),
        (saved(np.zeros((0, 2))), r"\[0, 2\]"),
        (saved([1, 2]), r"\[2\]"),
        (saved([["a", "b"]]), "numbers"),
        (saved([[1, 2], [np.nan, 3]]), "row 1"),
        (saved([[-2.3, 5.1]]), "row 0"),
    ],
    ids=range(12),
)
def test_a_damaged_path_is_named(world, content, message):
    (world.parent / "path_7.npy").write_bytes(content)
    with pytest.raises(InputError, match=rf"path_7\.npy: .*{message}"):
        Env(File(world))


def test_tables_show_it_only_for_scenes_that_have_it(world, tmp_path):
    for name, path in (("scored", world), ("bare", shutil.copy(world, tmp_path / "world_8.world"))):
        job = make_job(
            NumpyController(lambda view: (2, 0)), File(path), {"env.name": name}, episodes=2, out=tmp_path / name
        )
        execute(job, False)
    assert pd.read_csv(next(tmp_path.glob("scored/*/episodes.csv")))["barn_score"].tolist() == [0.5, 0.5]
    assert "BARN" not in terminal_table([tmp_path / "bare"])
    text = terminal_table([tmp_path])
    block = next(block for block in text.split("\n\n") if block.startswith("BARN's score\n"))
    assert "0.500" in block and "bare" not in block and "skid" in text and "barn_score" not in text
    summary = summarize(study := load([tmp_path]))
    tables = [overview_table(study, summary, {}), *result_tables(study, summary, {})]
    html = page(study, tables, [], [], [], dict.fromkeys(["bare", "scored"], Footage({}, [], [])))
    bare, scored = html.split("<div data-scene=")[1:3]
    assert "0.500" in scored and "does not skid" in scored and "BARN" not in bare
