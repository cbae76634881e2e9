"""Asks Slurm's commands about jobs, and puts their answers into words."""

import contextlib
import os
import re
import subprocess
from pathlib import Path

# The reasons for which no amount of waiting starts a job.
_TOO_MUCH = r"Partition(Config|NodeLimit|TimeLimit)|BadConstraints|.*Max\w*Per(Job|Node)\w*|QOSMin\w+"
_MEANINGS = {
    "Resources": "until nodes are free",
    "Priority": "behind other jobs",
    "JobArrayTaskLimit": "as array_parallelism of them run at once",
    "BeginTime": "for their start time, which after a requeue is about two minutes on",
}


def ask(*command: str) -> tuple[bool, str]:
    """Whether one of Slurm's commands succeeded, and its output or else its complaint."""
    # Variables such as SQUEUE_PARTITION would hide our jobs.
    env = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        done = subprocess.run(command, env=env, capture_output=True, text=True, errors="replace", timeout=120)
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    return (False, done.stderr) if done.returncode else (True, done.stdout)


def queued(ids: list[str], *options: str) -> dict[str, list[str]] | None:
    """Those of these arrays that still have a job waiting or running, each with the reasons for which jobs wait.

    None if Slurm does not say.
    """
    done, answer = ask("squeue", *options, "--all", "--noheader", "--format=%F %T %r", f"--jobs={','.join(ids)}")
    if not done:
        return {} if "Invalid job id" in answer else None  # it forgets a job some minutes after its end
    rows = re.findall(r"^\s*(\d+)(?: PENDING (?!None$)(.+))?", answer, re.MULTILINE)
    listed = {array for array, _ in rows}
    return {name: [reason for array, reason in rows if array == name and reason] for name in ids if name in listed}


def pending(array: str, reason: str) -> str:
    """What to tell of an array whose jobs wait for this reason of squeue's."""
    if re.fullmatch(_TOO_MUCH, reason):
        return (
            f"warning: Slurm will not start {array} ({reason}): no node or limit of the partition fits what a job asks "
            "for. Press Ctrl-C, and change hydra.launcher.cpus_per_task, mem_gb, timeout_min, gpus_per_node or "
            "partition. `sinfo -o '%P %c %m %l %G'` shows what there is"
        )
    return f"jobs of {array} are pending ({reason}) {_MEANINGS.get(reason, '')}".strip()


def may_be_preempted(job: str) -> bool:
    """Whether Slurm has chosen this job to make way for another, or does not say."""
    done, answer = ask("scontrol", "show", "job", job)
    return not done or bool(re.search(r"\bPreemptTime=(?!None)", answer))


def cause_of_end(log: Path) -> str:
    """What Slurm wrote into a job's log as it ended the latest attempt, if anything."""
    with contextlib.suppress(OSError):
        attempt = log.read_text(encoding="utf-8", errors="replace").rpartition("Starting with JobEnvironment")[2]
        if match := re.search(r"\*\*\* (?:JOB|STEP) \S+ ON \S+ (.+?) \*\*\*|(Detected \d+ oom.kill event)", attempt):
            return match[1] or match[2]
    return ""
