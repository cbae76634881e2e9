"""On a file system without locks, a run goes on and says what it lacks."""

import errno
import fcntl
import logging
import os
from pathlib import Path

import filelock
import pytest

from safeswarm.benchmark.runner import execute
from safeswarm.benchmark.storage import store
from safeswarm.core import locks
from safeswarm.core.compiling import turn

from .cheap import KEYS, cheap_job, flown, furnish

NO_LOCKS = [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(locks, "_PATIENCE", 0.01)
    return furnish(tmp_path, monkeypatch)


@pytest.fixture
def lose_locks(monkeypatch):
    def lose(number):
        calls = []

        def flock(*_):
            calls.append(number)
            if len(calls) > 100:
                pytest.fail("it polls for a lock that cannot be had")
            raise OSError(number, os.strerror(number))

        monkeypatch.setattr(fcntl, "flock", flock)

    return lose


@pytest.mark.parametrize("number", NO_LOCKS, ids=errno.errorcode.get)
def test_a_job_is_stored_with_a_warning_and_its_holes_are_still_found(here, lose_locks, monkeypatch, number):
    told = []
    monkeypatch.setattr(locks.log, "warning", lambda text, *values: told.append(text % values))
    lose_locks(number)
    job = cheap_job(here, "o", episodes=1, threads=None)
    store.announce(job.request)
    assert "did not start" in store.complaint(job.folder)  # and not None, as for a job that another launch holds
    assert store.withdraw(job.folder)
    execute(job)
    execute(job)
    assert (store.complaint(job.folder), flown(here)) == (None, [0])
    assert [text.rpartition(": ")[2] for text in told] == ["start only one at a time", "set threads=N"]


@pytest.mark.parametrize("number", NO_LOCKS, ids=errno.errorcode.get)
def test_compiling_takes_no_turns_and_leaves_no_file_to_wait_for(here, lose_locks, number):
    lose_locks(number)
    with turn(here / "cache/loop.lock"), turn(here / "cache/loop.lock"):
        assert not list((here / "cache").iterdir())


def test_tune_goes_on_too(cli, lose_locks):
    pytest.importorskip("optuna")
    lose_locks(errno.ENOLCK)
    code, _, errors = cli("tune", *KEYS, "+controller.search.gain={low:1,high:2}", "episodes=1", "trials=1", "out=t")
    assert (code, "waiting" in errors, errors.count("one at a time")) == (0, False, 1)


def test_a_wait_ends_when_the_locks_are_lost_and_filelock_takes_that_for_contention(lose_locks, monkeypatch):
    waits = []

    class Polling(filelock.FileLock):
        def acquire(self, timeout):
            waits.append(timeout)
            assert len(waits) <= 3
            if len(waits) == 3:
                lose_locks(errno.ENOLCK)
            raise filelock.Timeout(self.lock_file)

    monkeypatch.setattr(locks, "FileLock", Polling)
    with locks.held(Path("job.lock")) as held:
        assert (held, len(waits)) == (False, 3)


def test_a_lock_that_is_taken_is_not_mistaken_for_none(here, monkeypatch):
    def release_at(message, *_):
        assert message.startswith("waiting for another launch")
        other.release()

    (other := filelock.FileLock(here / "job.lock")).acquire()
    with pytest.raises(filelock.Timeout), locks.held(here / "job.lock", wait=False):
        pass
    monkeypatch.setattr(logging.getLogger("safeswarm"), "info", release_at)
    with locks.alone(here / "job.lock", here), pytest.raises(filelock.Timeout):
        other.acquire(timeout=0)
