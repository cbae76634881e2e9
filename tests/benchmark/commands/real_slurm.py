"""Sweeps on the real Slurm that slurm_node.py starts. `make test-slurm` runs these, and `make test` does not."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from safeswarm.benchmark.runner import execute

from ..cheap import KEYS, cheap_job, flown, furnish, rows

ON_SLURM = ["hydra/launcher=submitit_slurm", "hydra.launcher.cpus_per_task=1"]
# Slurm looks at time limits twice a minute, and so signals such a job 60 to 90 s after its start.
SHORT = ["hydra.launcher.timeout_min=2", "hydra.launcher.signal_delay_s=30"]


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def queue(field="%i"):
    return slurm("squeue", "--noheader", f"--format={field}").split()


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline, f"still waiting, with this in the queue: {queue('%i,%T,%r')}"
        time.sleep(0.2)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    config = Path(os.environ.get("SLURM_CONF", os.devnull)).read_text()
    if "ClusterName=safeswarm-test" not in config.split():
        pytest.exit("these tests submit only to a node of their own: run `make test-slurm`", 2)
    yield furnish(tmp_path, monkeypatch)
    if left := queue("%F"):
        slurm("scancel", *left)
    wait_until(lambda: not queue())


@pytest.fixture
def local(here):
    execute(cheap_job(here, "local"))
    flown(here)
    return rows(here / "local")


@pytest.fixture
def start(here):
    """Starts a sweep on Slurm, as a process of its own."""
    processes = []

    def call(*keys):
        line = [sys.executable, "-m", "safeswarm.benchmark", "run", *KEYS, *ON_SLURM, *keys, "out=o"]
        with (here / "said").open("w") as file:
            processes.append(subprocess.Popen(line, stdout=file, stderr=file))
        return processes[-1]

    yield call
    for process in processes:
        process.kill()
        process.wait()


def said():
    return Path("said").read_text()


def ended(process):
    code = process.wait(400)
    print(said())  # for a failure's report
    assert "Traceback" not in said()
    return code


def statuses():
    return sorted(json.loads(path.read_text())["status"] for path in Path("o").glob("*/meta.json"))


def test_a_multirun_gives_the_rows_of_a_local_one(here, cli, start):
    sweep = ["controller=pilot.py,cbf_pd", "seed=0,1"]
    assert cli("run", "-m", *KEYS, *sweep, "out=local")[0] == 0
    assert ended(start(*sweep)) == 0
    assert (statuses(), rows(here / "o")) == (["finished"] * 4, rows(here / "local"))
    assert "submitted 4 jobs" in said() and "are pending (Resources)" in said()  # the node has two cores


def test_a_preempted_job_is_queued_again_and_finishes(here, start, local):
    (here / "stall").touch()
    command = start()
    wait_until((here / "stalled").exists)
    slurm("sbatch", "--wait", "--partition=urgent", "--cpus-per-task=2", "--wrap=rm stall")
    assert ended(command) == 0
    assert (flown(here), rows(here / "o")) == ([0, 1, 2, 3, 4, 4, 5, 5], local)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
def test_a_job_that_no_node_can_hold_is_explained_and_a_signal_cancels_it(start, number):
    command = start("hydra.launcher.cpus_per_task=4")
    wait_until(lambda: "PartitionConfig" in said() or command.poll() is not None)
    assert "will not start" in said() and "cpus_per_task" in said() and len(queue()) == 1
    command.send_signal(number)
    assert (ended(command), queue()) == (128 + number, [])


def test_a_cancelled_job_stops_and_the_same_command_goes_on(here, start, local):
    (here / "stall").touch()
    command = start("shards=2", "batch_size=1")
    wait_until((here / "stalled").exists)
    [first] = [job for job in queue() if job.endswith("_0")]
    slurm("scancel", first)
    assert (ended(command), statuses()) == (1, ["finished", "running"])
    assert "1 of 2 workers were killed" in said() and "and says: CANCELLED AT" in said()
    assert "Exited with exit code 143" in next(here.glob(f"o/.submitit/{first}/*.out")).read_text()  # not by SIGKILL
    assert flown(here) == list(range(6))
    (here / "stall").unlink()
    assert ended(start("shards=2", "batch_size=1")) == 0
    assert (flown(here), rows(here / "o")) == ([4], local)


def test_a_job_at_its_time_limit_is_queued_again_until_its_tries_run_out_and_then_goes_on(here, start, local):
    (here / "stall").touch()
    assert (ended(start(*SHORT, "hydra.launcher.max_num_timeout=1")), statuses()) == (1, ["running"])
    assert "ran out of time" in said() and "failed" not in said()
    assert flown(here) == [0, 1, 2, 3, 4, 4, 5, 5]  # the second try began at the last batch
    (here / "stall").unlink()
    assert ended(start()) == 0
    assert (flown(here), rows(here / "o")) == ([4, 5], local)
