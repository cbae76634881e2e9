import subprocess
import sys

import numpy as np
import pytest

from safeswarm.benchmark.report import terminal_table
from safeswarm.benchmark.report.summary import compare, summarize, winners
from safeswarm.benchmark.report.tables import number, percent
from safeswarm.benchmark.storage.load import load

from ..synthetic import write_job


def rows(table, label):
    return [" ".join(line.split()[1:]) for line in table.splitlines() if line.split()[:1] == [label]]


def won(folder):
    study = load([folder])
    return {metric: who for (_, metric), who in winners(summarize(study, intervals=False), compare(study)).items()}


def test_the_terminal_table_shows_the_stored_numbers(tmp_path):
    episode = np.arange(20)
    columns = {"min_clearance": episode + 1.0, "reached": episode < 10, "time_to_goal": episode, "path_length": 7.0}
    write_job(tmp_path / "a", **columns, qp_failures=2, controller_failed=episode > 16, energy=3.0)
    table = terminal_table([tmp_path])
    assert rows(table, "a") == [
        "20 0 [0, 16.8] 50.0 [27.2, 72.8] 50.0 [27.2, 72.8] 4.50 3",
        "10.5 1.50 7.00 5.00 - 40 0.500 fused/cpu",
        "3.00",
        "20 3 7",  # failures by cause: NaN controls, and late arrivals
    ]
    assert max(map(len, table.splitlines())) <= 120


def test_nothing_to_hit_nothing_arrived_and_nothing_run(tmp_path):
    write_job(tmp_path / "a", "a", min_clearance=np.inf, reached=False, episodes=1)
    write_job(tmp_path / "b", "b", rows=[], meta={"status": "failed", "error": "\x1b[2Jboom"})
    table = terminal_table([tmp_path])
    assert rows(table, "a")[0].endswith("- 0") and rows(table, "a")[1].startswith("inf inf")
    assert rows(table, "b")[0] == "0 of 20 - - - - -"
    assert "boom" in table and "\x1b" not in table


def test_long_settings_are_spelled_out_below(tmp_path):
    for value in (1, 2):
        write_job(tmp_path / str(value), {"name": "a"} | {f"a_long_parameter_{i}": value for i in range(4)})
    assert "a (setting 2): controller.a_long_parameter_0=2" in terminal_table([tmp_path])


@pytest.mark.parametrize(("failures", "rivals", "wins"), [(5, 1, False), (6, 1, True), (6, 2, False), (7, 2, True)])
def test_a_winner_needs_the_corrected_test(tmp_path, failures, rivals, wins):
    """McNemar gives 2^(1 − failures), and three controllers make three pairs for Holm."""
    write_job(tmp_path / "m", "m")
    for name in "az"[:rivals]:
        write_job(tmp_path / name, name, reached=np.arange(20) >= failures)
    assert won(tmp_path) == ({"success": "m", "reached": "m"} if wins else {})


def test_lower_is_better_for_time_and_collisions(tmp_path):
    write_job(tmp_path / "a", "a", min_clearance=-1.0, time_to_goal=np.linspace(1, 2, 20))
    write_job(tmp_path / "b", "b")
    assert won(tmp_path) == {"success": "b", "collided": "b", "min_clearance": "b", "time_to_goal": "a"}


def test_no_winner_with_a_tie_or_without_shared_episodes(tmp_path):
    for folder, seed in (("tie", 0), ("apart", 1)):
        write_job(tmp_path / folder / "a", "a")
        write_job(tmp_path / folder / "b", "b", reached=False, seed=seed)
    write_job(tmp_path / "tie" / "c", "c")
    assert won(tmp_path / "tie") == won(tmp_path / "apart") == {}


def test_pairs_are_matched_by_episode_not_by_row(tmp_path):
    write_job(tmp_path / "a", "a")
    write_job(tmp_path / "b", "b", rows=range(19, 4, -1))
    tests = compare(load([tmp_path]))
    assert set(tests["pairs"]) == {15} and set(tests["difference"]) == {0}


def test_the_tail_gets_an_interval_only_with_enough_episodes(tmp_path):
    write_job(tmp_path / "a", "a", episodes=99)
    write_job(tmp_path / "b", "b", episodes=100)
    few, enough = summarize(load([tmp_path])).itertuples()
    assert np.isnan(few.tail_clearance_low) and few.min_clearance_low < few.min_clearance < few.min_clearance_high
    assert enough.tail_clearance_low < enough.tail_clearance < enough.tail_clearance_high


def test_rare_events_and_grazes_are_not_rounded_away():
    assert [percent(rate) for rate in (0, 1e-5, 0.5, 1 - 1e-5, 1)] == ["0", "0.001", "50.0", "99.999", "100"]
    assert number(-0.0004) == "-0.000400"


def test_the_terminal_table_imports_nothing_heavy(tmp_path):
    write_job(tmp_path / "a")
    code = (
        "import sys; from safeswarm.benchmark.report import terminal_table as t; t(sys.argv[1:]); print(*sys.modules)"
    )
    modules = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True, check=True).stdout
    assert {"torch", "numba", "matplotlib", "seaborn", "pandas"} & set(modules.split()) == {"pandas"}
