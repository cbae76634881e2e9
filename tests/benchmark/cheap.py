"""A plugin controller and a map that cost next to nothing, for the tests of storage, launchers and replay."""

import functools
import json
import multiprocessing
import sys

import numpy as np
import pandas as pd

from safeswarm.benchmark import plugins
from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.job import Job

# Files in the working directory steer it, as a parameter or an edit would make it another job.
PLUGIN = """
import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import torch

from safeswarm.controllers import Controller


@dataclass
class Pilot(Controller):
    gain: float = 1.0

    def act(self, obs):
        from rudder import DAMPING

        if obs.step == 1:
            with open("flown", "a") as file:
                file.write("".join(f"{episode} {os.getpid()}\\n" for episode in self.task.episode.tolist()))
            if 4 in self.task.episode and Path(f"fail {self.gain}").exists():
                raise RuntimeError("engine fire")
            if 4 in self.task.episode and Path("preempt").exists():
                Path("preempt").unlink()
                os.kill(os.getpid(), signal.SIGUSR2)
            while 4 in self.task.episode and Path("stall").exists():
                try:  # as a solver's wrapper might, this drops whatever a signal raises
                    Path("stalled").touch()
                    time.sleep(0.05)
                except BaseException:
                    break
        return self.gain * (self.task.goal - obs.state[..., :2]) - DAMPING * obs.state[..., 2:]

    def counters(self):
        return {"third": self.task.episode.float() / 3}
"""
MAP = """
version: 1
model: {type: point_mass, noise: 0.6}
dt: 0.25
exit_time: 2.5
goal_radius: 0.8
agents: [{start: [0, 0], goal: [2, 0]}]
obstacles: [{center: [1, 0.5], radius: 0.45}]
"""
KEYS = ["controller=pilot.py", "env=file", "env.path=map.yaml", "episodes=6", "batch_size=2", "record=3", "threads=1"]


def furnish(folder, monkeypatch):
    """Make this the working directory, with the plugin and the map in it."""
    (folder / "pilot.py").write_text(PLUGIN)
    (folder / "rudder.py").write_text("DAMPING = 1.0\n")
    (folder / "map.yaml").write_text(MAP)
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    sys.modules.pop("rudder", None)
    return folder


@functools.cache
def _config():
    return make_job("pilot.py", "file", KEYS[2:]).config


def cheap_job(folder, out, **options):
    """The job of KEYS in the furnished working directory, without the time that Hydra takes."""
    config = _config() | {"out": str(folder / out)} | options
    config["controller"] = config["controller"] | {"type": f"{folder / 'pilot.py'}:Pilot"}
    config["env"] = config["env"] | {"path": "map.yaml"}
    plugins.source.cache_clear()
    return Job(config)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def flown(folder, column=0):
    """The episodes flown since the last call, or with column 1 the processes that flew them."""
    (folder / "flown").touch()
    lines = (folder / "flown").read_text().splitlines()
    (folder / "flown").unlink()
    return sorted(int(line.split()[column]) for line in lines)


def rows(out):
    """The rows of all jobs below `out`, as text, timings aside."""
    tables = [pd.read_csv(path, dtype=str) for path in out.rglob("episodes.csv")]
    return sorted(pd.concat(tables).drop(columns="controller_ms").to_csv(index=False).splitlines())


def contents(out):
    """All that the one job below `out` holds, timings aside."""
    [folder] = [path.parent for path in out.rglob("meta.json")]
    with np.load(folder / "trajectories.npz") as stored:
        arrays = {name: (stored[name].shape, stored[name].tobytes()) for name in stored}
    files = sorted(path.name for path in folder.iterdir() if path.name != ".lock")
    return rows(out), arrays, files, json.loads((folder / "meta.json").read_text())["status"]


def fork(function, *arguments):
    """A real process that need not import torch again."""
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments, daemon=True)
    process.start()
    return process


def exit_code(process):
    process.join(120)
    process.kill()
    return process.exitcode
