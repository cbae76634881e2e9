"""Controllers under delay, wind and a bad radio."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch

from safeswarm.benchmark import run
from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.episodes import fly
from safeswarm.benchmark.radio_check import eavesdropping
from safeswarm.controllers import Controller, NumpyController
from safeswarm.controllers.estimation.neighbours import Listener
from safeswarm.controllers.filters.compensation import DelayPredictor, WindOffset
from safeswarm.controllers.methods.tracker import Tracker
from safeswarm.envs import Env, InputError, Simulator

BODY = {"type": "point_mass", "radius": 0.3, "speed_limit": 2, "control_limit": 2}
MEETING = {
    "model": BODY,
    "agents": [
        {"start": [-3, 0], "goal": [3, 0]},
        {"start": [3, 0.1], "goal": [-3, 0]},
        {"start": [0, -3], "goal": [0, 3]},
    ],
    "obstacles": [{"center": [2, 2], "radius": 0.5}],
    "exit_time": 12,
}
LATE = Env(**MEETING, radio={"delay": 0.3, "loss": 0.2}, delay=0.1, wind=(0.1, 0))


def test_no_built_in_controller_uses_what_it_has_not_heard(built_in):
    assert not eavesdropping(make_job(built_in, LATE).controller, LATE, 0)


def test_the_delay_and_wind_filters_use_only_what_was_heard():
    assert not eavesdropping(
        make_job("bas_shield", LATE, ["+filter=[delay_predictor,wind_offset]"]).controller, LATE, 0
    )


@dataclass
class Repel(Controller):
    source: str = "fresh"

    def reset(self, task):
        super().reset(task)
        self.last = None

    def act(self, obs):
        rows = {"fresh": obs, "heard": obs.heard, "remembered": self.last or obs.heard}[self.source]
        self.last, other = obs, (torch.arange(len(obs.state))[:, None, None], obs.neighbours)
        away = obs.position[:, :, None] - rows.position[other]
        near = (obs.neighbours >= 0) & (away.norm(dim=-1) < 1.2)
        return self.task.goal - obs.position + (away * near[..., None]).sum(2)


@pytest.mark.parametrize("source", ["fresh", "remembered"])
def test_a_plugin_that_reads_too_soon_is_refused_with_the_mend(source):
    with pytest.raises(InputError, match=r"cannot fly under env.radio.delay: at step \d+, agent .*obs.heard.position"):
        run(Repel(source), LATE, episodes=1)
    assert len(run(Repel(source), Env(**MEETING, radio={"loss": 0.5}), episodes=1)) == 1
    assert len(run(Repel("heard"), LATE, episodes=1)) == 1


def test_a_function_is_shown_old_neighbours_and_told_so():
    views = []
    run(NumpyController(lambda view: views.append(view) or [1, 0]), Env(**MEETING, radio={"delay": 0.2}), episodes=1)
    at = {(round(view.time, 1), tuple(view.goal)): view for view in views}
    assert at[1.0, (3, 0)].neighbour_position[0].tolist() == at[0.8, (-3, 0)].position.tolist()
    assert at[1.0, (3, 0)].neighbour_age == pytest.approx(0.2)


def test_a_lost_neighbour_is_carried_on_for_a_second_and_then_forgotten():
    agents = [{"start": [0, 0, 0, 0], "goal": [0, 99]}, {"start": [5, 0, -1, 0.5], "goal": [-99, 0]}]
    simulator = Simulator(Env(model=BODY, agents=agents, radio={"delay": 0.2, "loss": 1e-9}), 0, [0])
    listener, known = Listener(simulator.task()), []
    for step in range(20):
        obs = simulator.observe()
        heard = listener(obs if step < 5 else replace(obs, neighbours=-torch.ones_like(obs.neighbours)))
        known.append(heard.links[0, 0] >= 0)
        if known[-1]:
            assert heard.position[heard.links[0, 0]] == pytest.approx(simulator.state[0, 1, :2])
        simulator.step(torch.zeros(1, 2, 2))
    assert known == [True] * 15 + [False] * 5


def test_a_plan_that_is_heard_late_is_moved_on_to_the_present():
    """With no new samples an agent keeps to its plan, so the old message foretells the same path as a fresh one."""
    paths = []
    for age in (0, 0.2):
        env = Env(**MEETING, radio={"delay": age}, length_unit=0.2)
        keys = {"controller.step": 0.1, "controller.noise_level": 1e-9, "controller.neighbours": "plans"}
        controller, simulator = make_job("bas_mppi", env, keys).controller, Simulator(env, 0, [0])
        controller.reset(simulator.task())
        controller.plan[:] = [0.1, 0.3]
        for _ in range(4):
            simulator.step(controller.act(simulator.observe()))
        problem = controller.pose(simulator.observe())[2]
        paths.append(problem.paths[problem.members[0, 0], :-2])
    assert np.ptp(paths[0][:, 1]) > 0.5
    assert paths[1] == pytest.approx(paths[0], abs=1e-4)


@pytest.mark.parametrize("kind", ["point_mass", "uav", "unicycle"])
def test_behind_the_predictor_a_delayed_flight_is_the_prompt_one_started_later(kind):
    scene = MEETING | {"model": BODY | {"type": kind}, "exit_time": 2.5}
    prompt = fly(Tracker(), Env(**scene), 0, [0], [0]).recording["state"]
    late = fly(DelayPredictor().wrap(Tracker()), Env(**scene, delay=0.3), 0, [0], [0]).recording["state"]
    assert late[:, 3:] == pytest.approx(prompt[:, :-3], abs=1e-9)


@pytest.mark.parametrize("kind", ["point_mass", "uav", "unicycle"])
@pytest.mark.parametrize("delay", [0, 0.2])
def test_the_wind_is_found_and_a_straight_track_held(kind, delay):
    agents, drift = [{"start": [0, 0], "goal": [12, 0]}], []
    env = Env(model=BODY | {"type": kind}, agents=agents, wind=(0, 0.3), delay=delay, exit_time=14)
    offset = WindOffset().wrap(DelayPredictor().wrap(Tracker(speed=0.6)))
    for controller in (offset.nominal, offset):
        track = fly(controller, env, 0, [0], [0])
        drift.append(np.abs(track.recording["state"][0, :, 0, 1]).max())
    assert offset.wind[0, 0] == pytest.approx([0, 0.3], abs=1e-9)
    assert drift[1] < drift[0] / 3


@pytest.mark.parametrize("name", ["bas_mppi", "dbas_ddp", "cbf_pd"])
def test_together_an_agent_holds_its_goal_and_stays_out_of_the_way(name):
    agents = [{"start": [0, 0], "goal": [0, 0]}, {"start": [-7, 0.2], "goal": [5, 0]}]
    assert run(name, Env(model=BODY, agents=agents, arrival="together"), episodes=2).success.all()


def test_together_bas_shield_leaves_its_goal_to_let_another_pass():
    keys = {"env.path": Path(__file__).parents[2] / "examples" / "lay_by.yaml"}
    scene = dict(make_job("cbf_pd", "file", keys).env.template)
    blocker = min(scene["agents"], key=lambda agent: np.linalg.norm(np.subtract(agent.goal, agent.start[:2])))
    scene["agents"] = [a.model_copy(update={"start": a.goal}) if a is blocker else a for a in scene["agents"]]
    rows = {rule: run("bas_shield", Env(**scene | {"arrival": rule}), episodes=2) for rule in ("first", "together")}
    assert (rows["first"].success.sum(), rows["together"].success.sum()) == (0, 2)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_sampled_neighbours_are_sampled_from_their_late_reports(backend):
    """Agents that coast are where a late report, carried on, puts them. So a delay must change no path's cost."""
    agents = [{"start": [-3, 0, 1, 0], "goal": [9, 0]}, {"start": [3, 0.1, -1, 0], "goal": [-9, 0]}]

    def values(neighbours, **radio):
        env = Env(model=BODY, agents=agents, cooperation=[{"agents": [0, 1]}], radio=radio)
        controller = make_job("oc_po", env, [f"controller.neighbours={neighbours}"], backend=backend).controller
        simulator = Simulator(env, 0, [0])
        controller.reset(simulator.task())
        for _ in range(5):
            posed = controller.pose(simulator.observe())[1:]
            simulator.step(torch.zeros(1, 2, 2))
        return controller.backend.path_values(*posed)

    late, prompt = values("sampled", delay=0.3), values("sampled")
    assert np.isclose(late, prompt, rtol=1e-3).mean() > 0.99
    assert np.isclose(late, values("coasting", delay=0.3), rtol=1e-3).mean() < 0.2
