"""The robustness sweep, its breaking points, and failures by cause."""

import json
import math
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

from safeswarm.benchmark import stats
from safeswarm.benchmark.config import Composer
from safeswarm.benchmark.report import terminal_table, write_report
from safeswarm.benchmark.report.robustness import breaking_points, dose_curves
from safeswarm.benchmark.report.summary import summarize
from safeswarm.benchmark.storage.load import load
from safeswarm.benchmark.studies.publish import publish
from safeswarm.envs import InputError

from ..synthetic import write_job
from .test_report import tool

NAN, INF = math.nan, math.inf


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([100, 100, 100, 100], (3, 3, INF)),
        ([100, 99, 92, 50], (2, 1, 3)),
        ([100, 90, 100, 100], (0, 0, INF)),  # 90% is not above 90%, and a recovery does not count
        ([93, 20, 0, 0], (0, NAN, 1)),
        ([50, 100, 100, 100], (NAN, NAN, 0)),
    ],
)
def test_breaking_points(counts, expected):
    np.testing.assert_equal(tuple(stats.breaking_point([3, 2, 1, 0], counts[::-1], [100] * 4)), expected)


def test_the_bounds_are_those_of_exact_tests():
    for count in range(70, 101):
        found = stats.breaking_point([0, 1], [100, count], [100, 100])
        assert (found.low == 1) == (binomtest(count, 100, 0.9, "greater").pvalue < 0.025)
        assert (found.high == 1) == (binomtest(count, 100, 0.9, "less").pvalue < 0.025 / 2)
    with pytest.raises(InputError, match="total"):
        stats.breaking_point([0, 1], [0, 0], [5, 0])


@pytest.mark.parametrize("paired", [True, False])
def test_the_bounds_hold_a_true_breaking_point_beside_the_threshold(paired):
    rng, rates = np.random.default_rng(0), np.array([0.901] * 4 + [0.899] * 4)
    counts = (rng.random((400, 100, 1 if paired else 8)) < rates).sum(1)
    found = [stats.breaking_point(range(8), row, [100] * 8) for row in counts]
    assert np.mean([not point.low > 3 and point.high > 3 for point in found]) >= 0.95


def job(root, controller, failures, episodes=100, **settings):
    env = {"name": "field", "delay": None, "wind": None, "radio": {"loss": None}} | settings
    folder, hit = root / f"job{len(list(root.glob('*')))}", np.arange(episodes) < failures
    write_job(folder, controller, env, episodes=episodes, min_clearance=np.where(hit, -1.0, 1.0))
    return folder


def points(root):
    study = load([root])
    table = breaking_points(dose_curves(study, summarize(study, intervals=False)))
    return {(r.scene, r.controller_label, r.key): (r.breaking_point, r.place) for r in table.fillna(-1).itertuples()}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("doses")
    doses = [{}, {"delay": 0.1}, {"delay": 0.2}, {"wind": [0.3, 0, 0.4]}, {"radio": {"loss": 0.25}}]
    for name, failures in {"firm": [0, 1, 40, 0, 30], "frail": [20, 0, 0, 0, 0]}.items():
        for count, dose in zip(failures, doses, strict=True):
            job(root, name, count, **dose)
    return root


def test_doses_one_at_a_time_share_the_cell_without_any(study):
    assert points(study) == {
        ("field", "firm", "env.delay"): (0.1, "within"),
        ("field", "firm", "env.wind"): (0.5, "beyond"),
        ("field", "firm", "env.radio.loss"): (0, "below"),
    } | {("field", "frail", key): (-1, "none") for key in ("env.delay", "env.wind", "env.radio.loss")}


def test_other_settings_make_other_curves_and_the_worst_direction_counts(tmp_path):
    for agents, failures in ((2, [0, 0, 0]), (8, [0, 0, 50])):
        for count, wind in zip(failures, ([0, 0.1], [0, 0.2], [-0.2, 0]), strict=True):
            job(tmp_path, "a", count, agents=agents, wind=wind)
    job(tmp_path, "b", 50, agents=2, wind=[0, 0.1])
    job(tmp_path, "b", 0, agents=2, wind=[0, 0.2])
    job(tmp_path, "once", 0, agents=2, wind=[0, 0.2])
    assert points(tmp_path) == {
        ("field (agents=2)", "a", "env.wind"): (0.2, "beyond"),
        ("field (agents=2)", "b", "env.wind"): (-1, "below"),
        ("field (agents=8)", "a", "env.wind"): (0.1, "within"),
    }


def test_a_dose_whose_job_failed_is_not_passed_over_in_silence(tmp_path):
    job(tmp_path, "a", 0)
    job(tmp_path, "a", 0, delay=0.2)
    write_job(tmp_path / "lost", "a", {"name": "field", "delay": 0.1}, rows=[], meta={"status": "failed"})
    assert ">= 0.2 (incomplete)" in terminal_table([tmp_path])


def test_every_format_has_the_breaking_points(study, tmp_path, monkeypatch):
    from safeswarm.benchmark.report import figures

    every = figures._figures

    def one_of_each_new_kind(*given):
        return {found[0]: found for found in every(*given) if found[0] in ("robustness", "failures")}.values()

    monkeypatch.setattr(figures, "_figures", one_of_each_new_kind)
    written = {path.name: path for path in write_report([study], tmp_path / "report")}
    publish(study, tmp_path / "published")
    texts = {name: written[name].read_text("utf-8") for name in ("table.txt", "table.md", "table.tex", "index.html")}
    for text in [*texts.values(), (tmp_path / "published/README.md").read_text("utf-8")]:
        assert "0.1, 0.2" in text
        assert "= 0.5" in text
        assert "not recorded" in text
    assert "| field | firm | 0.1 [0.1, 0.2] | &gt;= 0.5 [0.5, inf] | &lt; 0.25 [0, 0.25] |" in texts["table.md"]
    assert 'alt="Robustness: field"' in texts["index.html"]
    assert 'alt="Failures: field' in texts["index.html"]
    row = pd.read_csv(written["breaking_points.csv"]).iloc[0]
    assert row[["key", "breaking_point", "low", "high"]].tolist() == ["env.delay", 0.1, 0.1, 0.2]
    command = [tool("pdflatex"), "-halt-on-error", "table.tex"]
    subprocess.run(command, cwd=tmp_path / "report", check=True, capture_output=True, stdin=subprocess.DEVNULL)


def test_each_failure_has_one_cause_and_older_results_still_report(tmp_path):
    columns = {
        "min_clearance": [1, -1, -1, -1, -1, -1, 1, 1, 1],
        "reached": [True] * 5 + [False] * 4,
        "controller_failed": [False] * 5 + [True, True, False, False],
    }
    hits = {"first_hit": ["", "obstacle", "mover", "wall", "agent", "agent", "", "", ""]}
    hits["first_hit_time"] = [NAN, 1, 2, 3, 4, 5, NAN, NAN, NAN]
    write_job(tmp_path / "new", "new", episodes=9, **columns, **hits, guard_held=[0, 4, 0, 0, 0, 0, 0, 3, 0])
    write_job(tmp_path / "old", "old", episodes=9, **columns)
    write_job(tmp_path / "safe", "safe", first_hit="", first_hit_time=NAN)
    summary = summarize(load([tmp_path])).set_index("controller")
    assert summary.filter(like="failed_").T.to_dict("list") == {
        "new": [1, 1, 1, 2, 0, 1, 1, 1],
        "old": [0, 0, 0, 0, 5, 1, 0, 2],
        "safe": [0] * 8,
    }
    np.testing.assert_equal(summary["first_hit_time"].to_numpy(), [3, NAN, NAN])
    assert "First hit (s)" in terminal_table([tmp_path])
    for text in ("first_hit", "Failures by cause", "Breaking"):  # empty columns are read as numbers
        assert text not in terminal_table([tmp_path / "safe"])


def sweep(*overrides):
    composer = Composer()
    return composer.sweep(composer.prepare(["+experiment=robustness", "controller=cbf_pd", *overrides]), False)


@pytest.mark.parametrize(("scene", "dim", "dt"), [("forest_3d", 3, 0.1), ("paper_cluttered", 2, 0.2)])
def test_the_experiment_raises_one_dose_at_a_time_and_fits_the_scene(scene, dim, dt):
    envs = [config["env"] for config in sweep(f"env={scene}")]
    assert {(env["name"], len(env["wind"])) for env in envs} == {(scene, dim)}
    doses = np.array([[e["delay"], math.hypot(*e["wind"]), e["observation_noise"], e["radio"]["loss"]] for e in envs])
    assert (doses > 0).sum(1).tolist() == [0] + [1] * 16
    assert (doses > 0).sum(0).tolist() == [4] * 4
    np.testing.assert_allclose(doses[1:5, 0] / dt, [2, 4, 6, 10])


def test_the_doses_can_be_replaced_and_a_bad_scene_is_named():
    configs = sweep("env=swap", "++env={},{wind:${crosswind:2}}")
    assert [config["env"]["wind"] for config in configs] == [[0, 0], [0, 2]]
    with pytest.raises(InputError, match=r"^env.agents"):
        sweep("env=swap", "env.agents=0")


def test_a_launch_works_each_dose_out_for_its_own_scene(tmp_path):
    (tmp_path / "experiment").mkdir()
    params = {"env": "swap,paper_simple", "++env": r"{delay:\${steps:2}}"}
    text = json.dumps({"hydra": {"mode": "MULTIRUN", "sweeper": {"params": params}}})
    (tmp_path / "experiment/doses.yaml").write_text(f"# @package _global_\n{text}")
    composer, seen = Composer(directory=tmp_path), []
    composer.sweep(prepared := composer.prepare(["+experiment=doses"]), False)
    composer.launch(lambda config: seen.append(config.env.delay), prepared, True)
    assert seen == [0.2, 0.1]
