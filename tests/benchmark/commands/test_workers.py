"""What becomes of submitit's workers. The local ones are real; Slurm is a mock that runs its scripts here."""

import functools
import operator
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from ..cheap import KEYS, exit_code, flown, fork, furnish

submitit = pytest.importorskip("submitit")
workers = pytest.importorskip("safeswarm.benchmark.commands.workers")

# Files in the working directory steer it. `queue/ID` exists while array ID is queued. It keeps no accounts.
SLURM = {
    "sbatch": r"""
last=$(sed -n 's/^#SBATCH --array=0-\([0-9]*\).*/\1/p' "$1")
if [ "${last:-0}" -ge "$(cat limit || echo 1001)" ]; then echo "Invalid job array specification" >&2; exit 1; fi
echo $((${last:-0} + 1)) >> sizes
id=$((100 + $(wc -l < sizes)))
cp "$1" script$id
[ -e drop ] || touch queue/$id
if [ -e interrupt ]; then kill -INT $PPID; fi
if [ -e start ]; then (
    export SLURM_JOB_ID=$id SLURM_CPUS_PER_TASK=$(sed -n 's/^#SBATCH --cpus-per-task=//p' script$id)
    for task in $(seq 0 ${last:-0}); do
        env ${last:+SLURM_ARRAY_JOB_ID=$id SLURM_ARRAY_TASK_ID=$task} bash script$id
    done
    rm queue/$id
) > /dev/null 2>&1 & fi
echo "Submitted batch job $id"
""",
    "srun": 'echo "${SRUN_CPUS_PER_TASK:-1} $SITE" >> steps; shift 3; [ -e lose$SLURM_ARRAY_TASK_ID ] || exec "$@"',
    "squeue": '[ -n "$(ls queue)" ] && ls queue || { echo "Invalid job id specified" >&2; exit 1; }',
    "scancel": 'if [ -e down ]; then echo "no controller" >&2; exit 1; fi; cd queue; rm "$@"',
    "scontrol": "cat config",
    "sacct": "exit 1",
}
ON_SLURM = ["run", *KEYS, "shards=2", "hydra/launcher=submitit_slurm", "out=o"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    for folder in ("bin", "queue"):
        (tmp_path / folder).mkdir()
    for name, script in SLURM.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    monkeypatch.setattr(workers, "_RESULT_DELAY", 0)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
    yield furnish(tmp_path, monkeypatch)
    signal.signal(signal.SIGINT, handler)


def launch(cluster, function, items, **parameters):
    """Submit and collect as Hydra's launcher does."""
    with workers.supervised([Path("o/job")]):
        executor = submitit.AutoExecutor(cluster=cluster, folder="o/.submitit/%j")
        executor.update_parameters(stderr_to_stdout=True, **parameters)
        return [job.result() for job in executor.map_array(function, items)]


def shell(line):
    return functools.partial(subprocess.call, line, shell=True)


def sizes():
    return [int(size) for size in Path("sizes").read_text().split()]


@pytest.mark.parametrize("cluster", ["local", "slurm"])
def test_the_others_are_waited_for_when_a_worker_is_killed(here, cluster):
    (here / "start").touch()
    with pytest.raises(ChildProcessError, match="1 of 2 workers were killed"):
        launch(cluster, operator.call, [shell("kill -KILL $PPID"), shell("sleep 1; touch ended")])
    assert (here / "ended").exists()


def test_a_sweep_with_a_lost_worker_tables_all_the_rest(here, cli):
    (here / "start").touch()
    (here / "lose0").touch()
    code, table, errors = cli(*ON_SLURM, "hydra.launcher.setup=['export SITE=ours']")
    assert (code, "1 of 2 workers were killed" in errors, "Traceback" in errors) == (1, True, False)
    assert ("3 of 6 episodes are missing" in table, flown(here)) == (True, [1, 3, 5])
    assert (here / "steps").read_text() == "4 ours\n" * 2  # srun is told the cores, beside the user's own setup


def test_ctrl_c_cancels_the_array_even_while_sbatch_runs(here, cli):
    (here / "interrupt").touch()
    code, _, errors = cli(*ON_SLURM)
    assert (code, "cancelled 101" in errors, sizes(), os.listdir("queue")) == (130, True, [2], [])


def test_a_sweep_that_is_still_queued_is_not_submitted_again(here, cli):
    (here / "interrupt").touch()
    (here / "down").touch()
    code, _, errors = cli(*ON_SLURM)
    assert (code, "scancel 101" in errors, "no controller" in errors) == (130, True, True)
    code, _, errors = cli(*ON_SLURM)
    assert (code, "scancel 101" in errors, sizes()) == (2, True, [2])
    (here / "queue/101").unlink()
    assert (cli(*ON_SLURM)[0], sizes()) == (130, [2, 2])


def test_the_queue_is_read_on_the_chosen_cluster_without_the_users_filters(here, monkeypatch):
    (here / "start").touch()
    (here / "bin/squeue").write_text('#!/bin/sh\nif [ "$1$SQUEUE_PARTITION" = --clusters=far ]; then ls queue; fi\n')
    monkeypatch.setenv("SQUEUE_PARTITION", "other")
    assert launch("slurm", operator.call, [shell("sleep 0.5")], slurm_additional_parameters={"clusters": "far"}) == [0]


def test_ctrl_c_ends_local_workers(here):
    program = f"import os, time; open('pid', 'w').write(str(os.getpid())); os.kill({os.getpid()}, 2); time.sleep(100)"
    with pytest.raises(KeyboardInterrupt):
        launch("local", functools.partial(os.execv, sys.executable), [[sys.executable, "-c", program]])
    with pytest.raises(ProcessLookupError):
        for _ in range(600):
            os.kill(int((here / "pid").read_text()), 0)
            time.sleep(0.05)


@pytest.mark.parametrize(
    ("config", "limit", "count", "expected"),
    [
        (None, 1001, 1003, [1001, 2]),
        ("MaxArraySize            = 2000", 2000, 1003, [1003]),
        ("MaxArraySize = 1001\nSchedulerParameters = bf_continue,max_array_tasks=3", 3, 7, [3, 3, 1]),
        ("MaxArraySize = 0", 1, 2, [1, 1]),
    ],
)
def test_arrays_keep_to_the_sites_limit(here, config, limit, count, expected):
    (here / "drop").touch()
    (here / "limit").write_text(str(limit))
    if config:
        (here / "config").write_text(config)
    with pytest.raises(ChildProcessError, match=f"{count} of {count} workers"):
        launch("slurm", abs, range(count))
    assert sizes() == expected


def test_results_of_several_arrays_come_back_in_order(here):
    (here / "start").touch()
    (here / "config").write_text("MaxArraySize = 2")
    assert launch("slurm", operator.neg, [1, 2, 3], slurm_array_parallelism=4) == [-1, -2, -3]
    assert sizes() == [2, 1]


def test_why_jobs_are_pending_is_told_once_for_each_reason(here, monkeypatch):
    (here / "drop").touch()
    answers = [
        "101 PENDING None\n",
        "101 PENDING PartitionConfig\n",
        "CLUSTER: far\n101 PENDING PartitionConfig\n7 PENDING Licenses\n",
        "101 PENDING ReqNodeNotAvail, Reserved for maintenance\n101 RUNNING Prolog\n",
        "",
    ]
    told, ask = [], workers.slurm.ask
    monkeypatch.setattr(workers.slurm, "ask", lambda *line: (True, answers.pop(0)) if "squeue" in line else ask(*line))
    monkeypatch.setattr(workers.log, "warning", lambda text, *values: told.append(text % values))
    monkeypatch.setattr(workers, "time", SimpleNamespace(monotonic=time.monotonic, sleep=lambda _: None))
    with pytest.raises(ChildProcessError):
        launch("slurm", abs, [1], timeout_min=2, slurm_signal_delay_s=120)
    no_time, never, later = told
    assert "raise timeout_min" in no_time
    assert "will not start 101 (PartitionConfig)" in never and "cpus_per_task" in never
    assert later == "jobs of 101 are pending (ReqNodeNotAvail, Reserved for maintenance)"


@pytest.mark.parametrize(
    ("answer", "stops"), [("PreemptTime=None", True), ("Partition=low", True), ("PreemptTime=2025-01-01", False)]
)
def test_sigterm_stops_a_worker_unless_slurm_is_preempting_it(here, monkeypatch, answer, stops):
    (here / "config").write_text(answer)
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "slurm")
    monkeypatch.setenv("SLURM_JOB_ID", "101")
    assert exit_code(fork(workers.in_worker, signal.raise_signal, signal.SIGTERM)) == (143 if stops else 0)


def test_the_cause_of_a_workers_end_is_that_of_its_last_try(here):
    start, end = "INFO - Starting with JobEnvironment()\n", "slurmstepd: error: *** JOB 7 ON n1 CANCELLED AT {} ***\n"
    (here / "log").write_text(start + end.format("1 DUE TO JOB REQUEUE") + start + end.format("2 DUE TO TIME LIMIT"))
    assert workers.slurm.cause_of_end(here / "log") == "CANCELLED AT 2 DUE TO TIME LIMIT"
