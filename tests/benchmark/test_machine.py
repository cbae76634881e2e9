"""Jobs on one machine share its cores."""

import contextlib
import itertools
import multiprocessing
import os
import time
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch

from safeswarm.benchmark import machine
from safeswarm.benchmark.storage import files
from safeswarm.core import locks, threads

from .cheap import exit_code, fork


@pytest.fixture(autouse=True)
def six_cores(tmp_path, monkeypatch):
    """A machine of its own, whose clock moves a second each time it is read."""
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    clock = SimpleNamespace(monotonic=itertools.count().__next__, time=lambda: time.time() + 1)
    monkeypatch.setattr(machine, "time", clock)


def neighbour(cores=range(6)):
    """Another process, with a job under way."""

    def hold():
        os.sched_getaffinity = lambda _: set(cores)
        with machine.share_of_cores(1, for_torch=False):
            ready.set()
            time.sleep(120)

    ready = multiprocessing.get_context("fork").Event()
    process = fork(hold)
    assert ready.wait(60)
    return process


def test_the_share_follows_jobs_as_they_start_and_are_killed(tmp_path):
    before, shares, others = (threads.limit, torch.get_num_threads()), [], []
    with machine.share_of_cores(None, for_torch=True) as rebalance:
        for _ in range(2):
            shares.append((threads.limit, torch.get_num_threads()))
            others.append(neighbour())
            rebalance()
        for other in others:
            shares.append((threads.limit, torch.get_num_threads()))
            other.kill()
            exit_code(other)
            rebalance()
        shares.append((threads.limit, torch.get_num_threads()))
    assert shares == [(n, n) for n in (6, 3, 2, 3, 6)]
    assert (threads.limit, torch.get_num_threads()) == before
    assert not list(tmp_path.rglob("*.lock"))


def test_a_job_on_other_cores_takes_no_share():
    other = neighbour(range(6, 12))
    with machine.share_of_cores(None, for_torch=False):
        assert (threads.limit, torch.get_num_threads()) == (6, 1)
    other.kill()


@pytest.mark.parametrize(("fixed", "variable", "share"), [(4, "", 4), (None, "2", 2)])
def test_the_users_limits_hold(monkeypatch, fixed, variable, share):
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    with machine.share_of_cores(fixed, for_torch=False):
        assert threads.limit == share


@pytest.fixture
def opened(monkeypatch):
    """The files that are open. As on Windows, they cannot be removed."""
    paths, lock, unlink = set(), locks.held, Path.unlink

    @contextlib.contextmanager
    def locked(path, **options):
        with lock(path, **options) as held:
            paths.add(path)
            try:
                yield held
            finally:
                paths.remove(path)

    def remove(path, **options):
        if path in paths:
            raise PermissionError(13, "The process cannot access the file", str(path))
        unlink(path, **options)

    monkeypatch.setattr(locks, "held", locked)
    monkeypatch.setattr(Path, "unlink", remove)
    return paths


def test_a_killed_jobs_lock_is_cleared_under_the_rules_of_windows(tmp_path, opened):
    other = neighbour()
    other.kill()
    exit_code(other)
    assert len(list(tmp_path.rglob("*.lock"))) == 1
    with machine.share_of_cores(None, for_torch=False):
        assert threads.limit == 6
    assert not list(tmp_path.rglob("*.lock"))


def test_a_job_ends_well_while_another_has_its_lock_open(monkeypatch):
    before = threads.limit
    with machine.share_of_cores(5, for_torch=False):
        monkeypatch.setattr(Path, "unlink", Mock(side_effect=PermissionError))
    assert threads.limit == before


def test_a_write_waits_for_a_reader_under_the_rules_of_windows(tmp_path, monkeypatch):
    refusals, replace = [PermissionError()] * 2, Path.replace

    def refuse(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(Path, "replace", refuse)
    files.write_atomically(tmp_path / "meta.json", b"{}")
    assert (tmp_path / "meta.json").read_bytes() == b"{}"
