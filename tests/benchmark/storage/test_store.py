"""Nothing lost: kills, full disks, changed inputs, rival launches, failures and damage."""

import contextlib
import errno
import functools
import itertools
import json
import multiprocessing
import os
import random
import resource
import signal
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

from safeswarm.benchmark import run
from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.cli import main
from safeswarm.benchmark.runner import execute
from safeswarm.benchmark.storage import files, store
from safeswarm.benchmark.storage.digest import code_digest
from safeswarm.benchmark.storage.load import load
from safeswarm.controllers import Controller
from safeswarm.envs import InputError

from ..cheap import KEYS, cheap_job, contents, edit, exit_code, flown, fork, furnish


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    return furnish(tmp_path, monkeypatch)


@pytest.fixture
def job(here):
    return functools.partial(cheap_job, here)


@pytest.fixture
def unbroken(here, job):
    execute(job("unbroken"))
    assert flown(here) == list(range(6))
    return contents(here / "unbroken")


def run_until(job, moment, number):
    """Run the job, and send this process the signal at the `moment`-th line that stores. Returns those lines."""
    lines = []

    def trace(frame, event, _):
        if frame.f_code.co_filename not in (store.__file__, files.__file__) or frame.f_code.co_name.startswith("<"):
            return None
        if event == "line":
            lines.append(frame.f_code.co_name)
            if len(lines) == moment:
                os.kill(os.getpid(), number)
        return trace

    signal.signal(signal.SIGINT, signal.default_int_handler)
    before = sys.gettrace()
    sys.settrace(trace)
    try:
        execute(job)
    except KeyboardInterrupt:
        os._exit(130)
    finally:
        sys.settrace(before)
    return lines


@pytest.mark.parametrize(("number", "code", "earlier"), [(signal.SIGKILL, -9, 2), (signal.SIGINT, 130, 0)])
def test_a_job_stopped_at_any_line_goes_on_to_the_same_files(here, job, unbroken, number, code, earlier):
    def prepared(out):
        if earlier:  # then the merge replaces files that hold results
            execute(job(out, episodes=earlier))
        return job(out)

    lines, rng = run_until(prepared("counted"), 0, number), random.Random(number + earlier)
    merge = lines.index("end")
    for moment in rng.sample(range(1, merge), 3) + rng.sample(range(merge, len(lines)), 6):
        flown(here)
        assert exit_code(fork(run_until, prepared(f"{moment}"), moment, number)) == code
        with contextlib.suppress(InputError):  # too early for there to be a job
            assert not load([here / f"{moment}"]).damaged
        execute(job(f"{moment}"))
        assert contents(here / f"{moment}") == unbroken, lines[moment - 1]
        assert len(flown(here)) <= 6 + (2 if moment < merge else 0), "more than one batch was flown twice"


def test_the_command_goes_on_after_signals_from_outside(here, job):
    def start():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.exit(main(["run", *KEYS, "episodes=40", "out=o"]))

    execute(job("unbroken", episodes=40))
    rng = random.Random(0)
    for number, code in [(signal.SIGKILL, -9), (signal.SIGINT, 130)]:
        wanted, process = len(list(here.glob("o/*/chunks/*.npz"))) + 1, fork(start)
        while len(list(here.glob("o/*/chunks/*.npz"))) < wanted and process.is_alive():
            time.sleep(0.001)
        time.sleep(rng.uniform(0, 0.01))
        os.kill(process.pid, number)
        assert exit_code(process) == code
    assert "stopped or is still running" in load([here / "o"]).problems[0]
    execute(job("o", episodes=40))
    assert contents(here / "o") == contents(here / "unbroken")


def test_a_disk_that_fills_at_any_write_loses_nothing(here, job, unbroken, monkeypatch):
    for room in itertools.count():
        writes = itertools.count()

        def fsync(descriptor, writes=writes, room=room):
            if next(writes) >= 2 * room:  # a file and its folder
                raise OSError(errno.ENOSPC, "No space left on device")

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fsync)
            try:
                execute(job(f"{room}"))
                break
            except OSError as error:
                assert error.errno == errno.ENOSPC and str(here) in error.filename
        execute(job(f"{room}"))
        assert contents(here / f"{room}") == unbroken
        assert len(flown(here)) <= 8
    assert room > 6


def test_a_file_size_limit_fails_the_command_in_the_merge_and_keeps_the_batches(here, job):
    def limited():
        resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, 12_000))
        sys.exit(main(["run", *keys]))

    keys = [*KEYS, "episodes=40", "record=all", "out=o"]
    assert exit_code(fork(limited)) == 1
    assert flown(here) == list(range(40))
    assert "File too large" in load([here / "o"]).problems[0]
    execute(job("o", episodes=40, record="all"))
    assert flown(here) == []
    execute(job("unbroken", episodes=40, record="all"))
    assert contents(here / "o") == contents(here / "unbroken")


def test_raising_episodes_or_record_flies_only_what_is_new(here, job, unbroken):
    for options, new in [
        ({"episodes": 3, "record": 0}, [0, 1, 2]),
        ({"episodes": 6, "record": 0, "batch_size": 5}, [3, 4, 5]),
        ({"episodes": 4, "record": 3}, [0, 1, 2]),
        ({"episodes": 2, "record": 1}, []),
    ]:
        assert execute(job("o", **options)).episode.tolist() == list(range(options["episodes"]))
        assert flown(here) == new
    assert contents(here / "o") == unbroken
    assert load([here / "o"]).cells.requested.tolist() == [6]


def test_a_request_that_was_given_up_leaves_no_hole(here, job):
    store.announce(job("o", episodes=1000).request)
    assert "1000 of 1000 episodes are missing" in load([here / "o"]).problems[-1]
    execute(job("o"))
    assert not load([here / "o"]).problems


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("map.yaml", "radius: 0.45", "radius: 0.4"),
        ("pilot.py", "gain: float = 1.0", "gain: float = 2.0"),
        ("pilot.py", "- DAMPING", "- 2 * DAMPING"),
        ("rudder.py", "1.0", "1.25"),
    ],
)
def test_a_change_neither_reuses_nor_touches_old_results(here, file, old, new):
    def once():
        sys.modules.pop("rudder", None)
        return run("pilot.py", "file", overrides=KEYS[2:], out="o")

    first, before = once(), {path: path.read_bytes() for path in here.glob("o/*/*")}
    edit(here / file, old, new)
    assert not once().min_clearance.equals(first.min_clearance)
    assert {path: path.read_bytes() for path in before} == before
    assert load([here / "o"]).episodes.groupby(["env_label", "controller_label"]).size().tolist() == [6, 6]
    flown(here)
    edit(here / file, new, old)
    edit(here / "pilot.py", "import os", "# A comment changes nothing.\nimport os")
    assert once().equals(first)
    assert flown(here) == []


def test_code_that_was_edited_while_loaded_passes_for_neither_version(here):
    def folder():
        return make_job("pilot.py", "file", KEYS[2:], out="o").folder

    unloaded = folder()
    __import__("rudder")
    assert folder() == unloaded
    edit(here / "rudder.py", "1.0", "1.25")
    stale = folder()
    del sys.modules["rudder"]
    assert len({unloaded, stale, folder()}) == 3


def test_the_digest_follows_names_from_our_packages_to_their_modules(here, monkeypatch):
    read, real = [], Path.read_bytes
    (here / "pilot.py").write_text((here / "pilot.py").read_text() + "\nfrom safeswarm.controllers import CBF\n")
    cls = type(make_job("pilot.py", "file", KEYS[2:]).controller)
    monkeypatch.setattr("safeswarm.benchmark.storage.digest.source", lambda path: read.append(path.name) or real(path))
    code_digest([cls])
    assert {"pilot.py", "rudder.py", "cbf.py", "base.py"} <= set(read)
    assert "path_integral.py" not in read


@dataclass
class Learned(Controller):
    weights: Path

    def act(self, obs):
        return torch.zeros(*obs.active.shape, 2)


def test_a_file_that_a_controller_names_counts_as_its_code(here):
    folders = set()
    for content in "aba":
        (here / "weights").write_text(content)
        folders.add(make_job(Learned(here / "weights"), "paper_simple", out="o").folder)
    assert len(folders) == 2


def test_rival_launches_into_one_folder_fly_each_episode_once(here, job, unbroken):
    def launch(episodes):
        rival = job("o", episodes=episodes)
        gate.wait(60)
        store.announce(rival.request)
        assert len(execute(rival)) == episodes

    gate = multiprocessing.get_context("fork").Barrier(4)
    assert [exit_code(process) for process in [fork(launch, n) for n in (6, 3, 6, 5)]] == [0] * 4
    assert flown(here) == list(range(6))
    assert contents(here / "o") == unbroken


def test_a_job_that_raises_leaves_a_hole_and_the_sweep_goes_on(here, cli):
    sweep = ["run", "-m", *KEYS, "controller.gain=2.0,3.0"]
    (here / "fail 2.0").touch()
    code, table, errors = cli(*sweep, "out=o")
    assert code == 1
    assert "RuntimeError: engine fire" in errors and "Traceback" not in errors
    assert "2 of 6 episodes are missing" in table
    study = load([here / "o"])
    assert study.episodes.groupby("controller.gain").size().to_dict() == {2: 4, 3: 6}
    assert "pilot (gain=2.0) on file failed: RuntimeError: engine fire" in study.problems[0]
    assert "pilot.py" in study.unfinished[0].meta["traceback"]

    (here / "fail 2.0").unlink()
    flown(here)
    assert cli(*sweep, "out=o")[0] == 0
    assert flown(here) == [4, 5]
    assert not load([here / "o"]).problems


def test_jobs_that_a_stopped_sweep_never_began_are_holes(here, cli, monkeypatch):
    monkeypatch.setattr(store.Store, "add", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
    assert cli("run", "-m", *KEYS, "seed=0,1", "out=o")[0] == 130
    assert sum("6 of 6 episodes are missing" in text for text in load([here / "o"]).problems) == 2


@pytest.mark.parametrize(
    ("name", "record"),
    [("episodes.csv", 3), ("trajectories.npz", 3), ("trajectories.npz", 0), ("meta.json", 3), ("config.yaml", 3)],
)
def test_a_damaged_file_is_named_and_deleting_it_mends_the_job(here, job, name, record):
    execute(damaged := job("o", record=record))
    whole, path = contents(here / "o"), damaged.folder / name
    for content in (path.read_bytes()[: path.stat().st_size // 5], b"", b"[\xff"):
        path.write_bytes(content)
        with pytest.raises(InputError, match=f"{name} is damaged"):
            execute(damaged)
        assert path.read_bytes() == content
    path.unlink()
    execute(damaged)
    assert contents(here / "o") == whole
    assert json.loads((damaged.folder / "meta.json").read_text())["sha256"].keys() == {
        "episodes.csv",
        "trajectories.npz",
    }


def test_a_changed_byte_of_a_chunk_is_named_or_harmless(here, job, unbroken):
    rng, named = random.Random(0), 0
    for trial in range(6):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(store.Store, "end", lambda *_: None)
            execute(stopped := job(f"{trial}"))
        [chunk] = stopped.folder.glob("chunks/0-*")
        content = bytearray(chunk.read_bytes())
        content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
        chunk.write_bytes(content)
        try:
            execute(stopped)
        except InputError as error:
            assert chunk.name in str(error)
            named += 1
            chunk.unlink()
            execute(stopped)
        assert contents(here / f"{trial}") == unbroken
    assert named
