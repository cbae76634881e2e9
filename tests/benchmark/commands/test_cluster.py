"""Shards and launchers. joblib and submitit's local executor run for real; Slurm's commands are mocks."""

import argparse
import os

import pytest
import yaml

from safeswarm.benchmark import run
from safeswarm.benchmark.commands import launch
from safeswarm.benchmark.runner import execute
from safeswarm.benchmark.storage.load import load

from ..cheap import KEYS, cheap_job, edit, flown, furnish, rows


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    return furnish(tmp_path, monkeypatch)


@pytest.fixture
def serial(here):
    execute(cheap_job(here, "serial"))
    flown(here)
    return rows(here / "serial")


def test_shards_merge_to_the_serial_rows_and_a_missing_one_is_a_hole(here, cli, serial):
    code, table, _ = cli("run", "-m", *KEYS, "shards=3", "shard=0,2", "out=o")
    assert code == 0
    assert "2 of 6 episodes are missing" in table
    assert flown(here) == [0, 2, 3, 5]
    assert cli("run", *KEYS, "shards=3", "episodes=7", "out=o")[0] == 0  # the last shard has nothing to add
    assert flown(here) == [1, 4, 6]
    assert set(rows(here / "o")) > set(serial)
    study = load([here / "o", here / "serial"])
    assert (len(study.jobs), len(study.episodes), study.problems) == (4, 7, [])


def test_more_shards_than_episodes(here, cli):
    assert cli("run", *KEYS, "shards=2", "episodes=1", "out=o")[0] == 0
    assert not load([here / "o"]).problems


def test_python_runs_one_shard_or_all(cli):
    assert run("pilot.py", "file", overrides=KEYS[2:], shards=4, shard=1).episode.tolist() == [1, 5]
    assert len(run("pilot.py", "file", overrides=KEYS[2:], shards=4)) == 6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("shards=2 shard=2", "not below shards=2"),
        ("shards=9 shard=8", "holds none"),
        ("-m shards=2,3", "one number"),
        ("shards=many", "shards"),
        ("hydra/launcher=pbs", "pbs"),
    ],
)
def test_bad_shards_and_launchers_are_named(here, cli, keys, message):
    code, _, errors = cli("run", *KEYS, *keys.split(), "out=o")
    assert (code, message in errors, (here / "o").exists()) == (2, True, False)


def test_a_stored_config_takes_shards_and_a_launcher(here, cli, serial):
    [stored] = here.glob("serial/*/config.yaml")
    code, out, _ = cli("run", stored, "shards=2", "hydra/launcher=joblib", "--cfg")
    assert (code, [config["shard"] for config in yaml.safe_load_all(out)]) == (0, [0, 1])


def test_out_may_hold_the_home_folder_and_the_time(here, cli, monkeypatch):
    monkeypatch.setenv("HOME", str(here / "home"))
    assert cli("run", *KEYS, "out=~/${now:%S_%f}")[0] == 0
    assert [len(list(here.glob(f"{out}/*/meta.json"))) for out in ("home/*", "~/*")] == [1, 0]
    assert len(list(here.glob("home/*"))) == 1


def test_a_map_edited_while_the_job_is_queued_leaves_a_warning_and_no_hole(here, cli, monkeypatch):
    real = launch._launch
    monkeypatch.setattr(launch, "_launch", lambda *given: edit(here / "map.yaml", "0.45", "0.4") or real(*given))
    code, _, errors = cli("run", *KEYS, "out=o")
    assert (code, "kept apart" in errors) == (0, True)
    assert [job.folder for job in load([here / "o"]).jobs] == [cheap_job(here, "o").folder]


def test_joblib_workers_load_the_plugin_and_their_failures_reach_the_exit_code(here, cli, serial):
    loky = pytest.importorskip("joblib.externals.loky")
    line = ["run", *KEYS, "shards=2", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "out=o"]
    try:
        (here / "fail 1.0").touch()
        code, _, errors = cli(*line)
        assert (code, "engine fire" in errors) == (1, True)
        assert os.getpid() not in flown(here, 1)
        (here / "fail 1.0").unlink()
        (cheap_job(here, "o", shards=2, shard=1).folder / "trajectories.npz").write_bytes(b"")
        assert cli(*line)[0] == 1  # although both jobs' meta.json say "finished"
        assert flown(here) == [4]
        assert rows(here / "o") == serial
    finally:
        loky.get_reusable_executor().shutdown()


def test_submitits_local_executor_queues_a_preempted_job_again(here, cli, serial):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    (here / "preempt").touch()
    code, _, errors = cli("run", *KEYS, "batch_size=1", "hydra/launcher=submitit_local", "out=o")
    assert code == 0, errors
    assert flown(here) == [0, 1, 2, 3, 4, 4, 5]
    assert rows(here / "o") == serial


def test_slurm_is_asked_for_one_array_and_its_refusal_is_shown(here, cli, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    for name in ("sbatch", "srun"):
        (here / name).write_text('#!/bin/sh\ncp "$1" asked\necho "invalid partition" >&2\nexit 1\n')
        (here / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{here}:{os.environ['PATH']}")
    slurm = ["hydra/launcher=submitit_slurm", "hydra.launcher.partition=short", "hydra.launcher.mem_gb=3"]
    code, _, errors = cli("run", *KEYS, "shards=3", *slurm, "out=o")
    assert (code, "invalid partition" in errors, "Traceback" in errors) == (1, True, False)
    for option in ("array=0-2", "partition=short", "mem=3GB", "cpus-per-task=4", "time=240"):
        assert f"#SBATCH --{option}" in (here / "asked").read_text()
    assert flown(here) == []


@pytest.mark.parametrize("keys", [[], ["shards=2"]])
def test_jobs_run_where_argparse_takes_only_text_for_help_as_in_python_3_14(here, cli, monkeypatch, serial, keys):
    real = argparse.ArgumentParser.add_argument

    def add_argument(self, *names, **options):
        if not isinstance(options.get("help") or "", str):
            raise ValueError("badly formed help string")
        return real(self, *names, **options)

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", add_argument)
    assert cli("run", *KEYS, *keys, "out=o")[0] == 0
    assert rows(here / "o") == serial


def test_a_folder_of_configs_may_have_a_quote_in_its_name(here, cli):
    (here / "lab's/experiment").mkdir(parents=True)
    (here / "lab's/experiment/mine.yaml").write_text("# @package _global_\nseed: 7\n")
    code, out, _ = cli("run", *KEYS, "--config-dir", "lab's", "+experiment=mine", "--cfg")
    assert (code, yaml.safe_load(out)["seed"]) == (0, 7)
