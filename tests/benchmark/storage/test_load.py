import hashlib

import numpy as np
import pytest

from safeswarm.benchmark.storage.load import load
from safeswarm.core.errors import InputError

from ..synthetic import write_job


def sizes(study):
    return study.episodes.groupby("controller_label").size().to_dict()


def test_seeds_shards_and_non_settings_fill_one_cell(tmp_path):
    write_job(tmp_path / "0", rows=range(0, 20, 2), config={"shard": 0, "shards": 2})
    write_job(tmp_path / "1", rows=range(1, 20, 2), config={"shard": 1, "shards": 2, "threads": 4})
    write_job(tmp_path / "2", {"name": "a", "search": {"gain": [1, 2]}}, seed=1, episodes=5)
    study = load([tmp_path])
    assert (sizes(study), study.swept, study.problems) == ({"a": 25}, [], [])


def test_an_episode_counts_once(tmp_path):
    write_job(tmp_path / "short", episodes=10, controller_ms=9.0)
    write_job(tmp_path / "long", episodes=30)
    (tmp_path / "link").symlink_to(tmp_path / "long")
    study = load([tmp_path, tmp_path / "long", tmp_path / "link"])
    assert (sizes(study), len(study.jobs), study.problems) == ({"a": 30}, 2, [])


def test_copies_that_disagree_are_named(tmp_path):
    write_job(tmp_path / "one")
    write_job(tmp_path / "two", reached=np.arange(20) > 2)
    study = load([tmp_path])
    [problem] = study.problems
    assert str(tmp_path / "one") in problem and str(tmp_path / "two") in problem and "on 3 of" in problem
    assert study.episodes["reached"].tolist() == [True] * 20


def test_swept_parameters_become_columns(tmp_path):
    for samples in (1024, 64):
        for agents in (2, 4):
            controller = {"name": "a", "samples": samples, "costs": {"wall": {"weight": 1}}}
            write_job(tmp_path / f"{samples}-{agents}", controller, {"name": "ring", "agents": agents})
    write_job(
        tmp_path / "b", {"name": "b", "samples": 7, "costs": {"wall": {"weight": 5}}}, {"name": "ring", "agents": 2}
    )
    study = load([tmp_path])
    assert study.swept == ["controller.samples", "env.agents"]
    assert study.cells["controller_label"].tolist()[:3] == ["a (samples=64)", "a (samples=1024)", "b"]
    assert study.episodes.groupby(study.swept).size().to_dict() == dict.fromkeys(
        [(7, 2), (64, 2), (64, 4), (1024, 2), (1024, 4)], 20
    )


@pytest.mark.parametrize(
    "change",
    [
        {"meta": {"code_digest": "c" * 15 + "d"}},
        {"meta": {"env_digest": "other"}},
        {"controller": {"name": "a", "filters": [{"gain": 2}]}},
        {"env": {"name": "field", "wind": [1, 0]}},
        {"config": {"a_later_setting": 1}},
    ],
)
def test_different_settings_are_never_pooled(tmp_path, change):
    write_job(tmp_path / "one")
    write_job(tmp_path / "two", **change)
    study = load([tmp_path])
    assert (len(study.cells), len(study.episodes), study.problems) == (2, 40, [])


def test_labels_stay_text(tmp_path):
    names = ["1", "=1+1", "NA", "a (x=1)"]
    for index, name in enumerate([*names, {"name": "a", "x": 1}, {"name": "a", "x": 2}]):
        write_job(tmp_path / str(index), name)
    assert sizes(load([tmp_path])) == dict.fromkeys([*names, "a (x=1)'", "a (x=2)"], 20)


def test_holes_are_reported(tmp_path):
    write_job(tmp_path / "good")
    write_job(tmp_path / "failed", seed=1, rows=[], meta={"status": "failed", "error": "boom", "code_digest": None})
    write_job(tmp_path / "killed", "b", rows=range(8), meta={"status": "running"})
    write_job(tmp_path / "lone shard", "c", rows=range(10), config={"shard": 0, "shards": 2})
    study = load([tmp_path])
    assert [job.folder.name for job in study.unfinished] == ["failed", "killed"]
    assert study.cells["requested"].tolist() == [40, 20, 20]
    for text in ("a on field failed: boom", "seed 1: 20 of 20", "b on field, seed 0: 12 of 20", "0: 10 of 20"):
        assert any(text in problem for problem in study.problems)


@pytest.mark.parametrize("name", ["meta.json", "config.yaml", "episodes.csv"])
@pytest.mark.parametrize("keep", [None, 0, 25, 400])
def test_a_damaged_file_is_named(tmp_path, name, keep):
    write_job(tmp_path / "good")
    path = write_job(tmp_path / "bad", "b") / name
    if keep is None:
        path.unlink()
    else:
        path.write_bytes(path.read_bytes()[:keep] + b"\n{" * (keep == 400))
    study = load([tmp_path])
    assert sizes(study) == {"a": 20}
    assert [str(path) in message for message in study.damaged] == [True]
    with pytest.raises(InputError, match=name):
        load([path.parent])


def test_a_changed_digit_fails_the_checksum(tmp_path):
    content = (write_job(tmp_path / "first") / "episodes.csv").read_bytes()
    job = write_job(tmp_path / "signed", meta={"sha256": {"episodes.csv": hashlib.sha256(content).hexdigest()}})
    assert len(load([job]).episodes) == 20
    (job / "episodes.csv").write_bytes(content.replace(b"40", b"41", 1))
    with pytest.raises(InputError, match="checksum"):
        load([job])


def test_bad_folders(tmp_path):
    with pytest.raises(InputError, match="not a folder"):
        load([tmp_path / "nowhere"])
    with pytest.raises(InputError, match="no results"):
        load([tmp_path])
    write_job(tmp_path / "new", meta={"format_version": 2})
    with pytest.raises(InputError, match="format version 2"):
        load([tmp_path])
