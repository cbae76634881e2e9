"""No margin may keep a vehicle from a goal that its body fits."""

import pytest

from safeswarm.benchmark.api import run
from safeswarm.envs import Scene

BESIDE = {
    "wall": {"bounds": {"min": [-1, -2], "max": [2.33, 2]}},
    "box": {"obstacles": [{"center": [2.83, 0], "size": [1, 3]}]},
    "disc": {"obstacles": [{"center": [2.83, 0], "radius": 0.5}]},
}
MARGINS = {
    "cbf_pd": {"controller.filters.cbf.margin": 1.5},
    "dbas_ddp": {"controller.margin": 1.5},
    "nmpc": {"controller.margin": 1.5},
    "orca": {"controller.margin": 1.5, "controller.guide": False},  # the goal is smaller than a cell of the guide
}


@pytest.mark.parametrize("thing", BESIDE)
@pytest.mark.parametrize("name", ["cbf_pd", "dbas_ddp", "nmpc", pytest.param("orca", marks=pytest.mark.needs("pyrvo"))])
def test_a_goal_three_centimetres_from_something_is_reached_without_touching_it(name, thing):
    model = {"type": "point_mass", "radius": 0.3, "speed_limit": 1.0, "control_limit": 2.0}
    agents = [{"start": [0, 0.3], "goal": [2, 0]}]
    scene = Scene(model=model, agents=agents, goal_radius=0.05, exit_time=15, **BESIDE[thing])
    [row] = run(name, scene, episodes=1, overrides=MARGINS[name]).itertuples()
    assert row.success
    assert 0 < row.min_clearance <= 0.08
