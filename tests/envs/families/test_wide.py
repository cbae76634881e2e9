import hashlib
import json
import math

import pandas as pd
import pytest

from safeswarm.envs import Env
from safeswarm.envs.families.wide import Wide

from . import witness


@pytest.fixture(scope="module")
def layouts():
    return [Wide(case=case).layout(None, None) for case in [*range(150), 10**6, 2**63 - 1]]


def test_released_cases_stay(layouts):
    text = json.dumps(layouts, sort_keys=True)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "8258565670b8c7ba"


def test_the_seed_and_the_episode_change_no_scene():
    assert Env(Wide(case=5)).scene(3, 7) == Env(Wide(case=5)).template != Env(Wide(case=6)).template


def test_the_cases_are_as_wide_as_the_manual_says(layouts):
    models = [layout["model"] for layout in layouts]
    assert {model["type"] for model in models} == {"uav", "unicycle", "point_mass", "point_mass_3d"}
    assert min(model["radius"] for model in models) < 0.06 and max(model["radius"] for model in models) > 1.4
    assert {len(layout["agents"]) for layout in layouts} >= {1, 2, 3, 4, 6, 8}
    for key in ("delay", "wind", "gust", "observation_noise"):
        assert 0.15 < sum(key in layout for layout in layouts) / len(layouts) < 0.5
    limits = [(model["speed_limit"], layout) for model, layout in zip(models, layouts, strict=True)]
    assert any(limit is None for limit, _ in limits)
    masses = [(limit, layout) for limit, layout in limits if limit and layout["model"]["type"] == "point_mass"]
    assert any(v > math.sqrt(4 * s["model"]["control_limit"] * math.hypot(*s["bounds"]["max"])) for v, s in masses)


@pytest.mark.parametrize("case", range(2, 8))
def test_a_pilot_that_shares_no_code_with_ours_solves_a_case_with_time_to_spare(case):
    clearance, used = witness.fly(Env(Wide(case=case)))
    assert clearance > 0.3
    assert used < 0.7


def test_cases_are_drawn_and_swept(cli, tmp_path):
    code, printed, _ = cli("show", "env=wide", "env.case=2")
    assert code == 0 and "wide, case 2" in printed and "delay" in printed and (tmp_path / "wide-2.png").exists()
    keys = ["controller=cbf_pd", "env=wide", "env.case=range(2)", "env.exit_time=0.4", "episodes=1", "out=runs"]
    assert cli("run", "-m", *keys)[0] == 0
    rows = pd.concat(map(pd.read_csv, tmp_path.glob("runs/*/episodes.csv")))
    assert rows["min_clearance"].nunique() == 2
    assert "env.case" in cli("show", "env=wide", "env.case=-1")[2]
