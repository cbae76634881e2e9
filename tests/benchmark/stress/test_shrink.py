"""Shrinking, against oracles whose smallest failing scene is known."""

import numpy as np
import pytest

from safeswarm.benchmark.parts import build_env
from safeswarm.benchmark.stress.config import compose
from safeswarm.benchmark.stress.findings import grouped, next_to_shrink
from safeswarm.benchmark.stress.scenes import CONDITIONS, as_config, present, with_agents
from safeswarm.benchmark.stress.search import Probe
from safeswarm.benchmark.stress.shrink import shrink
from safeswarm.benchmark.stress.solvable import ways
from safeswarm.benchmark.stress.trials import Outcome, Trial
from safeswarm.envs import Env, Scene, families
from safeswarm.envs.families.wide import Wide

CASES = [Env(Wide(case=case)).template for case in range(40)]
BUSY = [s for s in CASES if s.delay and len(s.agents) > 2 and len(s.obstacles) > 3 and s.model.dim == 2]


def oracle(fails, rate=1.0):
    """Stalls halfway, at this rate, in the scenes of which `fails` holds. It notes each trial."""

    def fly(trial):
        fly.trials.append(trial)
        scene = build_env({"type": "scene", **trial.scene}).template
        starts = scene.starts[:, : scene.model.dim]
        stall = Outcome("stall", "", 100, [0], np.linspace(starts, (starts + scene.goals) / 2, 9).tolist())
        lucky = [np.random.default_rng([trial.seed, episode]).random() >= rate for episode in trial.episodes]
        return [stall if fails(scene) and not luck else Outcome("success") for luck in lucky]

    fly.trials = []
    return fly


def probe(scene):
    trial = Trial(as_config(scene), 1, [0])
    return Probe(scene, "here", trial, oracle(lambda _: True)(trial)[0])


@pytest.mark.parametrize(("scene", "rate"), [(BUSY[0], 1.0), (BUSY[1], 0.8)])
def test_only_what_the_failure_needs_is_left(scene, rate):
    fly = oracle(lambda s: len(s.agents) > 1 and s.delay and s.obstacles, rate)
    finding = shrink(probe(scene), fly, 0)
    small = finding.scene
    assert (len(small.agents), len(small.obstacles), present(small), small.bounds) == (2, 1, ["delay"], None)
    assert finding.sentence == f"An agent stalls. It needs two agents, one obstacle and {small.delay:g} s of delay."
    assert ways(small, 1.0) and float(f"{small.model.radius:.2g}") == small.model.radius
    *tests, last = fly.trials
    assert len({trial.seed for trial in fly.trials}) == len(fly.trials) and last.seed == 0  # all noise is fresh
    assert finding.failures == sum(outcome.failed for outcome in fly(last)) >= 12 and tests


def test_no_scene_is_made_unsolvable():
    """Nearer walls, round numbers and nearer goals would all close the only way."""
    model = {"type": "point_mass", "radius": 0.149, "speed_limit": 1, "control_limit": 2}
    walls = [{"center": [4.04, y], "size": [0.1, 3.36]} for y in (0, 4)]
    agents = [{"start": [1, 1], "goal": [7, 3]}]
    scene = Scene(model=model, agents=agents, obstacles=walls, bounds={"min": [0, 0], "max": [8, 4]}, goal_radius=0.2)
    fly = oracle(lambda s: len(s.obstacles) == 2 and s.bounds)
    assert shrink(probe(scene), fly, 0).solvable
    assert all(ways(build_env({"type": "scene", **trial.scene}).template, 1.0) for trial in fly.trials)


def test_long_episodes_end_the_shrinking_early_and_it_says_so(monkeypatch):
    monkeypatch.setattr("safeswarm.benchmark.stress.shrink._WORK", 1)
    fly = oracle(lambda _: True)
    finding = shrink(probe(BUSY[0]), fly, 0)
    assert len(fly.trials) == 2 and "stopped at one agent" in finding.sentence


def test_a_failure_that_never_comes_again_is_kept_as_it_was_found():
    finding = shrink(found := probe(CASES[4]), oracle(lambda _: False), 0)
    assert (finding.scene, finding.example, finding.failures) == (found.scene, found.trial, 0)
    assert "did not happen again" in finding.sentence


def test_failures_of_one_kind_are_grouped_and_another_cause_is_still_shrunk():
    calm = CONDITIONS["position noise"].given(CASES[4], 0)
    calm = CONDITIONS["delay"].given(calm, 0)
    delayed = [probe(CONDITIONS["delay"].given(calm, steps * calm.dt)) for steps in (1, 2)]
    noisy = probe(CONDITIONS["position noise"].given(calm, 0.001))
    fly = oracle(lambda s: s.delay or s.observation_noise)
    findings = [shrink(found, fly, 0) for found in delayed]
    assert next_to_shrink([*delayed, noisy], findings[:1], 4) == [noisy]
    groups = grouped([*findings, shrink(noisy, fly, 0)])
    assert [group[0].group for group in groups] == [("stall", "delay"), ("stall", "position noise")]


def test_a_smaller_team_keeps_its_links():
    scene = Env(families.Swap(agents=4), graph={"type": "edges", "edges": [[0, 1], [1, 3]]}).template
    assert with_agents(scene, [3, 1]).graph.edges == ((0, 1),)
    assert with_agents(scene, [3, 1]).agents == scene.agents[1::2]


@pytest.mark.parametrize("name", ["paper_cluttered", "laggy", "flight", "crossing"])
def test_a_scene_comes_back_from_its_config(name):
    scene = build_env(compose("cbf_pd", [f"env={name}"])["env"]).template
    again = build_env({"type": "scene", **as_config(scene)}).template
    assert repr(again.plant) == repr(scene.plant)
    assert dict(again) | {"plant": 0, "notes": 0} == dict(scene) | {"plant": 0, "notes": 0}


def test_it_says_where_in_its_trip_the_agent_failed():
    scene = Scene(agents=[{"start": [0, 0], "goal": [3, 4]}])
    finding = shrink(probe(scene), oracle(lambda _: True), 0)
    assert finding.place == "As found, it failed 2.5 m from its goal, on a trip of 5 m."
