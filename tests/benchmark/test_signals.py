"""A signal stops the run wherever it lands, is never taken for a failure, and spoils nothing that is stored."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import osqp
import pytest
from scipy import sparse

from safeswarm.benchmark.commands.check.checklist import Checklist
from safeswarm.benchmark.runner import execute
from safeswarm.benchmark.studies.processes import mapping_in
from safeswarm.core import signals

from .cheap import KEYS, cheap_job, exit_code, flown, fork, furnish

# The pilot multiplies by DAMPING at each step. In its second batch, this one meets the signal that `plan` names.
RUDDER = """
import ctypes
import signal
from pathlib import Path


def dropped(send):
    try:
        send()
    except BaseException:
        pass


def changed(send):
    dropped(send)
    raise RuntimeError("as from CasADi, with no cause")


def in_a_callback(send):
    ctypes.CFUNCTYPE(None)(send)()


def in_a_destructor(send):
    type("Litter", (), {"__del__": lambda self: send()})()


class Damping:
    def __mul__(self, velocity):
        if Path("plan").exists() and Path("flown").exists() and len(Path("flown").read_text().splitlines()) > 2:
            fate, number = Path("plan").read_text().split()
            Path("plan").unlink()
            globals()[fate](lambda: signal.raise_signal(int(number)))
            return 0 * velocity  # as after a failed solve
        return velocity


DAMPING = Damping()
"""


class OutOfTriesError(RuntimeError):
    """submitit's handler raises such an ordinary error, or else SystemExit."""


def raising(error):
    def handler(*_):
        raise error

    return handler


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR2)}
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    furnish(tmp_path, monkeypatch)
    (tmp_path / "rudder.py").write_text(RUDDER)
    yield tmp_path
    sys.modules.pop("rudder", None)
    for number, handler in before.items():
        signal.signal(number, handler)


def plan(fate, number=signal.SIGINT):
    Path("plan").write_text(f"{fate} {int(number)}")


def statuses():
    return [json.loads(path.read_text())["status"] for path in Path("o").glob("*/meta.json")]


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    ("fate", "number", "error"),
    [
        ("dropped", signal.SIGINT, KeyboardInterrupt),
        ("in_a_callback", signal.SIGTERM, SystemExit),
        ("in_a_destructor", signal.SIGINT, KeyboardInterrupt),
        ("changed", signal.SIGUSR2, SystemExit),
        ("changed", signal.SIGUSR2, OutOfTriesError),
    ],
)
def test_a_job_ends_with_the_handlers_exception_and_keeps_only_its_earlier_batch(here, fate, number, error):
    signal.signal(number, handler := raising(error()))
    plan(fate, number)
    with pytest.raises(error):
        execute(cheap_job(here, "o"))
    assert (flown(here), statuses(), signal.getsignal(number)) == ([0, 1, 2, 3], ["running"], handler)
    assert [path.name.partition("-")[0] for path in here.glob("o/*/chunks/*")] == ["0"]


def test_a_handler_that_returns_stops_nothing(here):
    calls = []
    signal.signal(signal.SIGUSR2, lambda number, _: calls.append(number))
    plan("dropped", signal.SIGUSR2)
    assert (len(execute(cheap_job(here, "o", episodes=4))), calls) == (4, [signal.SIGUSR2])


def test_python_stops_without_a_folder_too_and_runs_in_any_thread(here):
    plan("dropped")
    job = cheap_job(here, "o")
    job.options.out = None
    with pytest.raises(KeyboardInterrupt):
        execute(job)
    assert flown(here) == [0, 1, 2, 3]
    with ThreadPoolExecutor() as pool:
        assert len(pool.submit(execute, cheap_job(here, "o", episodes=1)).result()) == 1


def test_a_sweep_does_not_fly_on(here, cli):
    plan("changed", signal.SIGTERM)
    code, _, errors = cli("run", "-m", *KEYS, "seed=0,1", "out=o")
    assert (code, "error" in errors, flown(here), statuses()) == (143, False, [0, 1, 2, 3], ["running"] * 2)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_tune_does_not_score_the_trial(here, cli):
    pytest.importorskip("optuna")
    plan("changed")
    search = "+controller.search.gain={low:0.5,high:2}"
    code, _, errors = cli("tune", *KEYS, search, "episodes=2", "trials=3", "out=o")
    trials = json.loads((here / "o/pilot.trials.json").read_text())["trials"]
    assert (code, "failed" in errors, ["error" in trial for trial in trials]) == (130, False, [False])


def test_check_gives_no_verdict():
    class Interrupted(Checklist):
        remedies, needed = dict.fromkeys(["solves"], ""), ()

        def solves(self):
            with contextlib.suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            raise RuntimeError

    with pytest.raises(KeyboardInterrupt):
        Interrupted().verdicts()


def test_a_studys_workers_end_with_it():
    with pytest.raises(KeyboardInterrupt), mapping_in(2) as each:
        errands = each(time.sleep, [30])
        raise KeyboardInterrupt
    with pytest.raises(RuntimeError, match="terminated abruptly"):
        next(errands)


def test_a_forked_worker_of_a_command_still_dies_of_sigterm():
    def work():
        with contextlib.suppress(BaseException):  # as in a pool
            signal.raise_signal(signal.SIGTERM)

    assert signals.as_command(lambda: exit_code(fork(work))) == 143


def solve_until_ctrl_c(solver):
    """Only the signal ends this solve, and OSQP takes it before Python can."""
    one = sparse.identity(1, format="csc")
    solver.setup(one, np.ones(1), one, -np.ones(1), np.ones(1), verbose=False, max_iter=2**31 - 1, check_termination=0)
    with subprocess.Popen(["sh", "-c", f"sleep 0.2; kill -INT {os.getpid()}"]):
        return solver.solve(raise_error=False)


def test_osqp_passes_ctrl_c_on():
    with pytest.raises(KeyboardInterrupt), signals.watched():
        solve_until_ctrl_c(osqp.OSQP(algebra="builtin"))


def test_osqp_finishes_its_solve_for_a_program_that_outlives_ctrl_c():
    solver = osqp.OSQP(algebra="builtin")
    signal.signal(signal.SIGINT, lambda *_: solver.update_settings(check_termination=1))
    with signals.watched():
        assert solve_until_ctrl_c(solver).info.status == "solved"
