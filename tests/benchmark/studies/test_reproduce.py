import numpy as np
import pandas as pd
import pytest

from safeswarm.benchmark import plugins, run
from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.studies.publish import publish
from safeswarm.benchmark.studies.reproduce import claims, design, study
from safeswarm.envs import InputError


def test_the_named_options_are_all_that_parts_bas_from_bas_literal():
    def settings(controller, overrides):
        config = make_job(controller, "paper_simple", overrides).config["controller"]
        return {key: value for key, value in config.items() if key not in ("name", "search")}

    first, *_, last = design.ladder()
    assert settings(*first[1:]) == settings("bas_literal", {})
    assert last.overrides == {}


def episodes(collided, reached, distance, n=1000):
    hit, arrived = np.arange(n) < collided, np.arange(n) < reached
    noise = np.random.default_rng(collided + reached).normal(size=n)
    return pd.DataFrame(
        {"collided": hit, "reached": arrived, "success": arrived & ~hit, "pair_distance": distance + noise}
    )


def test_verdicts_follow_the_data():
    rows = {
        "oc_po_light": episodes(900, 1000, 12),
        "oc_po": episodes(510, 1000, 8),
        "bas_literal": episodes(1, 1000, 10),
        "bas": episodes(0, 1000, 10),
        "bas_mppi": episodes(0, 992, 10),
        "cbf_npo": episodes(0, 100, 10),
        "cbf_po": episodes(0, 990, 10),
    }
    verdicts = [finding.verdict for finding in claims.judge({("scene", name): r for name, r in rows.items()})]
    assert verdicts == ["holds", "undecided", "fails", "holds", "undecided", "holds", "fails", "holds", "fails"]


def test_reproduce_writes_its_findings(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(design, "PRINTED", dict(list(design.PRINTED.items())[-1:]))
    monkeypatch.setattr(design, "CHOICES", dict(list(design.CHOICES.items())[-1:]))
    sweeps = design.sweeps()
    monkeypatch.setattr(design, "sweeps", lambda: {key: sweeps[key][:1] for key in list(sweeps)[:2]})
    few = {"controller.samples": 16, "env.dt": 0.5}
    monkeypatch.setattr(study, "make_job", lambda name, scene, keys, **rest: make_job(name, scene, keys | few, **rest))
    code, out, _ = cli("reproduce", "episodes=2", "--out", "found")
    assert code == 0
    assert "Penalty-only control mostly collides" in out
    assert {path.name for path in (tmp_path / "found").glob("*.png")} == {
        "paper_simple.png",
        "paper_cluttered.png",
        "sweep.png",
    }
    assert pd.read_csv(tmp_path / "found" / "table.csv").episodes.tolist() == [2] * 14
    assert "mend: no margin" in (tmp_path / "found" / "README.md").read_text(encoding="utf-8")
    assert cli("reproduce", "episodes=0")[0] == 2


def test_publish_shows_the_rates_of_the_stored_episodes(tmp_path):
    for name in ("oc_npo", "bas_mppi"):
        run(name, episodes=8, out=tmp_path / "runs")
    with pytest.raises(InputError, match="--against"):
        publish(tmp_path / "runs", tmp_path / "board", against="nobody")
    publish(tmp_path / "runs", tmp_path / "board", against="bas_mppi")
    text = (tmp_path / "board" / "README.md").read_text(encoding="utf-8")
    assert "| bas_mppi | **100 [63, 100] of 8** |\n| oc_npo | 0 [0, 37] of 8 |" in text
    assert "**Finding.** Success changes clearly, in points, for oc_npo by -100 on paper_cluttered." in text
    assert "| oc_npo | **-100** |" in text  # eight pairs that all differ: p = 2⁻⁷


@pytest.mark.parametrize("group", ["controller/ablation", "controller/leaderboard"])
def test_every_study_config_builds_a_controller_of_its_own(group):
    configs = [
        make_job(f"{group.split('/')[1]}/{name}", "paper_simple").config["controller"]
        for name in plugins.configs(group)
    ]
    assert len({str(config | {"name": ""}) for config in configs}) == len(configs) > 1
