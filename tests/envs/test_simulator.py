import numpy as np
import pytest
import torch

from safeswarm.envs import UAV, Env, InputError, Model, PointMass, PointMass3D, Simulator, Unicycle
from safeswarm.envs.models.dynamics import dynamics_of
from safeswarm.envs.scene.graph import Graph

FAR = {"start": [0, 0, 2, 0.3], "goal": [500, 0]}


def fly(env, control, steps, episodes=(0,), seed=0):
    simulator = Simulator(env, seed, episodes)
    for _ in range(steps):
        simulator.step(torch.tensor(control, dtype=torch.float64).expand(simulator.control.shape))
    return simulator


def test_the_uav_follows_the_papers_equation():
    state = fly(Env(agents=[FAR], dt=0.1), [0.5, -1.0], 1).state[0, 0]
    assert state == pytest.approx([0.2 * np.cos(0.3), 0.2 * np.sin(0.3), 2.05, 0.2])


@pytest.mark.parametrize("speed_limit", [None, 1.0])
@pytest.mark.parametrize("kind", [UAV, Unicycle, PointMass, PointMass3D])
def test_the_generated_step_is_the_model(kind, speed_limit):
    model, rng = kind(speed_limit=speed_limit), np.random.default_rng(0)
    x, u = (rng.normal(size=(20, 5, size)) for size in (model.state_size, model.control_size))
    tensors = torch.from_numpy(x), torch.from_numpy(u)
    assert dynamics_of(model).step(x, u, 0.3) == pytest.approx(model.step(*tensors, 0.3).numpy(), abs=1e-14)
    velocity = model.rate(*tensors)[..., : model.dim].numpy()
    assert dynamics_of(model).velocity(x, u) == pytest.approx(velocity, abs=1e-14)


@pytest.mark.parametrize("dt", [0.05, 0.2])
def test_noise_is_brownian_at_any_step(dt):
    env = Env(agents=[FAR], dt=dt, model={"noise": [0.1, 0.05]})
    state = fly(env, [0, 0], round(2 / dt), range(4000)).state[:, 0, 2:]
    assert state.mean(0) == pytest.approx([2, 0.3], abs=0.008)
    assert state.std(0) == pytest.approx(np.array([0.1, 0.05]) * np.sqrt(2), rel=0.04)
    assert abs(np.corrcoef(state.T)[0, 1]) < 0.05


def test_noise_depends_on_seed_and_episode_alone():
    env = Env(agents=[FAR], model={"noise": 0.1})
    alone, among = fly(env, [0, 0], 5, [7]).state[0], fly(env, [0, 0], 5, [3, 7, 9]).state
    assert (alone == among[1]).all()
    assert (alone != among[0]).all()
    assert (alone != fly(env, [0, 0], 5, [7], seed=1).state[0]).all()
    assert fly(env, [1, 0], 5, [7]).state[0, 0, 2] == pytest.approx(alone[0, 2] + 0.5)


def test_limits_hold_and_the_applied_control_is_what_is_kept():
    model = {"type": "point_mass", "control_limit": [1, 2], "speed_limit": 1.5}
    simulator = fly(Env(agents=[{"start": [0, 0], "goal": [500, 0]}], model=model), [9, -9], 30)
    assert simulator.control[0, 0].tolist() == [1, -2]
    assert np.hypot(*simulator.state[0, 0, 2:]) == pytest.approx(1.5)


def test_wind_moves_the_agent_and_is_not_told():
    simulator = fly(Env(agents=[{"start": [0, 0], "goal": [9, 0]}], wind=[0.5, -1]), [0, 0], 10)
    assert simulator.state[0, 0, :2] == pytest.approx([0.5, -1])
    assert not simulator.observe().velocity.any()


def test_observation_noise_leaves_the_true_state_alone():
    simulator = Simulator(Env(agents=[FAR], observation_noise=0.2), 0, range(3000))
    assert simulator.observe().position.std().item() == pytest.approx(0.2, rel=0.04)
    assert not simulator.state[..., :2].any()


def test_a_controller_cannot_alter_the_score():
    env = Env(agents=[FAR], obstacles=[{"center": [1, 0.3], "radius": 0.5}])
    simulator, honest = Simulator(env, 0, [0]), fly(env, [0, 0], 5)
    for _ in range(5):
        task, obs = simulator.task(), simulator.observe()
        for tensor in (task.goal, task.start, task.obstacles.radius, task.bounds, obs.state, obs.active, obs.present):
            tensor.zero_()
        simulator.step(torch.zeros(1, 1, 2))
    assert simulator.clearance[0, 0] == honest.clearance[0, 0] < 0
    assert simulator.arrival[0, 0] == -1


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_control_that_is_not_finite_fails_its_episode_alone(bad):
    simulator = Simulator(Env(agents=[FAR], model={"control_limit": 1}), 0, [0, 1])
    simulator.step(torch.tensor([[[bad, 0]], [[0, 0]]]))
    assert simulator.failed.tolist() == [True, False]
    assert simulator.active[:, 0].tolist() == [False, True]
    assert np.isfinite(simulator.state).all()


def test_a_control_of_the_wrong_shape_is_named():
    with pytest.raises(InputError, match=r"\[1, 1, 2\], got shape \[2\]"):
        Simulator(Env(agents=[FAR]), 0, [0]).step(torch.zeros(2))


@pytest.mark.parametrize("kind", [UAV, Unicycle, PointMass, PointMass3D])
def test_hand_written_shortcuts_agree_with_autograd(kind):
    model, generator = kind(noise=0.3), torch.Generator().manual_seed(0)
    x, u = (torch.randn(9, n, dtype=torch.float64, generator=generator) for n in (kind.state_size, kind.control_size))
    torch.testing.assert_close(model.rate(x, u), Model.rate(model, x, u))
    torch.testing.assert_close(model.actuation(x), Model.actuation(model, x))


@pytest.mark.parametrize(
    ("graph", "expected"),
    [
        ({"type": "complete"}, [{1, 2, 3}, {0, 2, 3}, {0, 1, 3}, {0, 1, 2}]),
        ({"type": "ring"}, [{1, 3}, {0, 2}, {1, 3}, {0, 2}]),
        ({"type": "edges", "edges": [[0, 1], [2, 1]]}, [{1}, {0, 2}, {1}, set()]),
    ],
)
def test_fixed_graphs(graph, expected):
    assert [set(row) - {-1} for row in Graph(**graph).fixed(4).tolist()] == expected


@pytest.mark.parametrize("dim", [2, 3])
def test_nearest_neighbours_agree_with_brute_force(dim):
    rng = np.random.default_rng(dim)
    position, present = rng.uniform(0, 10, (3, 60, dim)), rng.random((3, 60)) < 0.8
    found = Graph(type="nearest", k=4, range=2.5).nearest(position, present, present)
    for e, i in np.argwhere(present):
        distance = np.linalg.norm(position[e] - position[e, i], axis=1)
        truth = [j for j in distance.argsort() if j != i and present[e, j] and distance[j] < 2.5][:4]
        assert found[e, i].tolist() == truth + [-1] * (4 - len(truth))
