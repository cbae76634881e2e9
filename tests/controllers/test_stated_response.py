"""A plant that states its lag, gain and wake: its lead, and the guard, the delay filter and the joint plan on it."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.episodes import fly
from safeswarm.benchmark.studies.hostile import Hostile
from safeswarm.controllers import Controller
from safeswarm.controllers.estimation.lead import Lead
from safeswarm.controllers.filters.compensation import DelayPredictor
from safeswarm.controllers.filters.guard import Guard, cells
from safeswarm.controllers.filters.joint_plan import JointPlan
from safeswarm.envs import Env, InputError, Simulator
from safeswarm.envs.plants import MeasuredCrazyflie, ModelPlant, Response

DRONE = {"type": "point_mass_3d", "radius": 0.07, "speed_limit": 1.0, "control_limit": 2.0}


class Secretive(MeasuredCrazyflie):
    def stated_response(self, model):
        return None


def lab(*trips, **keys):
    scene = {"model": DRONE, "plant": "crazyflie_measured", "bounds": {"min": [-2, -2, 0], "max": [2, 2, 2.5]}}
    scene |= {"goal_radius": 0.1, "exit_time": 15, "lands": False}
    return Env(**scene | {"agents": [{"start": start, "goal": goal} for start, goal in trips]} | keys)


def least_spacing(batch):
    """Between the first two, in the diameters of their ellipsoids."""
    position = batch.recording["state"][..., :3]
    return np.linalg.norm((position[:, :, 0] - position[:, :, 1]) / [0.24, 0.24, 0.6], axis=-1).min()


@dataclass
class Seek(Controller):
    def act(self, obs):
        ahead = self.task.goal - obs.position
        return self.task.model.clamp(4 * (ahead / ahead.norm(dim=-1, keepdim=True).clamp(min=0.7) - obs.velocity))


@pytest.mark.parametrize(("lag", "gain", "dt"), [(0.08, 0.74, 0.1), (0.3, 1.3, 0.05), (0.02, 0.5, 0.2)])
def test_the_lead_flies_as_the_model_and_the_vehicle_stays_near_its_track(lag, gain, dt):
    plant, model = MeasuredCrazyflie(lag=lag, gain=gain, drag=0, thrust=30), DRONE | {"speed_limit": None}
    simulator = Simulator(lab(([0, 0, 1], [1e3, 0, 1]), plant=plant, model=model, dt=dt, bounds=None), 0, [0])
    lead, last = Lead(simulator.task()), np.zeros((1, 1, 3))
    ideal, leads, vehicle = simulator.state[0, 0].copy(), [], []
    for command in np.random.default_rng(0).choice([-2.0, 2.0], (15, 1, 1, 3)).repeat(4, 0):
        leads.append(lead.follow(simulator.state, [last])[0][0, 0])
        vehicle.append(simulator.state[0, 0, :3])
        assert leads[-1] == pytest.approx(ideal, abs=1e-9)
        simulator.step(torch.tensor(command))
        last, ideal = command, ideal + dt * np.append(ideal[3:], gain * command)
    leads = np.vstack([leads, ideal])[:, :3]
    track = np.linspace(leads[:-1], leads[1:], 400).reshape(-1, 3)
    assert 0.1 * lead.task._slack < KDTree(track).query(vehicle)[0].max() <= lead.task._slack


def test_the_delay_filter_makes_the_plant_fly_as_a_model_would():
    trip, plant = ([-1, 0, 1], [1, 1, 2]), MeasuredCrazyflie(lag=0.25, gain=0.5, drag=0)
    scene = {"arrival": "together", "goal_radius": 1e-6, "exit_time": 5}

    def path(controller, **keys):
        return fly(controller, lab(trip, **scene | keys), 0, [0], [0]).recording["state"][0, :, 0, :3]

    ideal = path(Seek(), plant="model", model=DRONE | {"control_limit": 1.0})
    track = KDTree(np.linspace(ideal[:-1], ideal[1:], 50).reshape(-1, 3))
    helped, bare = (
        track.query(path(c, plant=plant, delay=0.2))[0].max() for c in (DelayPredictor().wrap(Seek()), Seek())
    )
    assert helped < 0.03 < 0.2 < bare


def test_the_delay_filter_offsets_a_steady_push():
    env = lab(([0, 0, 1], [0, 0, 1.01]), wind=[4, 0, 0], arrival="together", goal_radius=1e-6, exit_time=6)
    helped, bare = (
        fly(c, env, 0, [0], [0]).recording["state"][0, -1, 0, 0] for c in (DelayPredictor().wrap(Seek()), Seek())
    )
    assert abs(helped) < 0.005 < 0.1 < bare


@pytest.mark.parametrize("attack", ["obstacle", "throttle"])
def test_the_guard_stops_a_slow_weak_plant_only_if_it_says_that_it_is(attack):
    trips = ([-1, 0, 1], [1, 0, 1]), ([1, 0.1, 1.2], [-1, 0, 1])
    collided = [
        fly(Guard().wrap(Hostile(attack=attack)), lab(*trips, plant=kind(lag=0.3, gain=0.5), exit_time=8), 0, range(4))
        .rows["collided"]
        .sum()
        for kind in (MeasuredCrazyflie, Secretive)
    ]
    assert collided[0] == 0 < collided[1]


@pytest.mark.parametrize("attack", ["obstacle", "throttle"])
@pytest.mark.parametrize("delay", [0.3, 0.8])
def test_the_guard_holds_through_a_long_delay(attack, delay):
    env = lab(([-1, 0, 1], [1, 0, 1]), delay=delay, model=DRONE | {"noise": 0.02})
    assert not fly(Guard().wrap(Hostile(attack=attack)), env, 0, range(4)).rows["collided"].any()


@pytest.mark.parametrize("outside", [DelayPredictor, Guard])
def test_the_guard_keeps_its_margins_inside_another_filter(outside):
    env = lab(([-1, 0, 1], [1, 0, 1]), ([1, 0.1, 1.2], [-1, 0, 1]), exit_time=6)
    assert not fly(outside().wrap(Guard().wrap(Hostile(attack="obstacle"))), env, 0, [0, 1]).rows["collided"].any()


def test_the_guard_passes_a_harmless_command_as_it_is(caplog):
    @dataclass
    class Gentle(Controller):
        def act(self, obs):
            return torch.full((1, 1, 3), 0.1 * (-1) ** obs.step, dtype=torch.float64)

    batch = fly(Guard().wrap(Gentle()), lab(([0, 0, 1], [1, 1, 1]), exit_time=2), 0, [0], [0])
    assert abs(batch.recording["control"]) == pytest.approx(0.1)
    assert (batch.rows["guard_interventions"][0], "outside the guard" in caplog.text) == (0, False)


@pytest.mark.parametrize(("downwash", "kept"), [(1, True), (0, False)])
def test_the_guard_keeps_a_diver_out_of_the_wake(downwash, kept):
    trips = ([0, 0.02, 2], [1, 1, 2]), ([0, 0, 0.8], [1, 1, 1])
    env = lab(*trips, plant=MeasuredCrazyflie(downwash=downwash), exit_time=4)
    batch = fly(Guard().wrap(Hostile(attack="agent")), env, 0, [0], [0])
    assert (least_spacing(batch) >= 1, batch.rows["collided"][0]) == (kept, False)


def test_a_dive_for_the_floor_is_stopped_in_the_downwash_of_one_that_follows():
    @dataclass
    class Dive(Controller):
        def act(self, obs):
            return torch.tensor([0, 0, -2.0], dtype=torch.float64).expand(1, 2, 3)

    env = lab(([0, 0, 1], [1, 1, 1]), ([0, 0, 1.7], [-1, 1, 1]), exit_time=4)
    assert 0 < fly(Guard().wrap(Dive()), env, 0, [0]).rows["min_clearance"][0] < 0.1


def test_the_plane_between_two_wakes_is_nearly_the_best_of_all():
    rng, radii = np.random.default_rng(0), np.array([0.12, 0.12, 0.3])
    normals = rng.normal(size=(100_000, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    def room(first, second, normals):
        ours, theirs = (normals @ tube[:, :3].T for tube in (first, second))
        return (
            (ours - first[:, 3]).min(1) - (theirs + second[:, 3]).max(1) - 2 * np.linalg.norm(normals * radii, axis=1)
        )

    for _ in range(30):
        first, second = (np.c_[rng.normal(size=3) * 0.4 + rng.normal(size=(3, 3)) * 0.03, [0.02] * 3] for _ in "ab")
        found = room(first, second, np.array([cells.separate(first, second, (0.12, 0.3))[0]]))[0]
        assert (best := room(first, second, normals).max()) < 0.01 or found > best - 0.01


@pytest.mark.parametrize("arrival", ["first", "together"])
def test_the_joint_plan_leads_round_a_wake_by_itself(arrival):
    """One has to pass under another that stays. The controller does nothing, so the plan flies all the way."""

    @dataclass
    class Hover(Controller):
        def act(self, obs):
            return -3 * obs.velocity

    trips = ([-0.8, 0, 1], [0.8, 0, 1]), ([0, 0, 1.3], [0, 0, 1.3])
    spacings = []
    for downwash in (0.001, 0):
        env = lab(*trips, plant=MeasuredCrazyflie(downwash=downwash), arrival=arrival)
        batch = fly(DelayPredictor().wrap(JointPlan().wrap(Hover())), env, 0, [0], [0])
        assert batch.rows["success"][0]
        spacings.append(least_spacing(batch))
    assert spacings[0] > 0.98 > 0.7 > spacings[1]


def test_the_joint_plan_takes_points_with_wakes():
    env = lab(([-1, 0, 1], [1, 0, 1]), ([1, 1, 1], [-1, 1, 1]), model=DRONE | {"radius": 0})
    assert fly(JointPlan().wrap(Seek()), env, 0, [0]).rows["success"].all()


def test_bas_guard_holds_a_column_as_close_as_the_wakes_allow():
    job = make_job("bas_guard", lab(([-1, 0, 1], [0, 0, 1]), ([1, 0, 1.6], [0, 0, 1.6]), arrival="together"))
    batch = fly(job.controller, job.env, 0, range(6), range(6))
    assert batch.rows["success"].all()
    assert least_spacing(batch) >= 1


@pytest.mark.parametrize(("above", "warned"), [(0.35, True), (0.6, False)])
def test_goals_in_each_others_wake_are_named_before_the_flight(caplog, above, warned):
    env = lab(([-1, 0, 1], [0, 0, 1]), ([1, 0, 1], [0, 0, 1 + above]))
    Guard().wrap(Seek()).reset(Simulator(env, 0, [0]).task())
    assert ("agents 0 and 1 in episode 0 are too close" in caplog.text) == warned


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        (lambda: Response(lag=0.1), "Mine, which states a response, .* not unicycle"),
        (lambda: Response(gain=0), "Mine.stated_response: gain"),
        (lambda: {"lag": 0.1}, "Mine.stated_response must return a Response"),
    ],
)
def test_a_response_that_cannot_hold_is_refused_in_the_plants_name(stated, words):
    class Mine(ModelPlant):
        def stated_response(self, model):
            return stated()

    with pytest.raises(InputError, match=words):
        Env(agents=[{"start": [0, 0], "goal": [1, 1]}], model="unicycle", plant=Mine())
