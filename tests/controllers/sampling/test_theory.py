"""`PathIntegral` against closed forms, Riccati's equation, finite differences and the printed formulas.

Every episode of a batch poses the same problem with its own sampling noise, so episodes are independent estimates.
`pytest -s` shows the figures.
"""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from safeswarm.controllers import Augmented, AugmentedCost, Barrier, Cost, Goal, PathIntegral, TeamTerminal
from safeswarm.controllers.sampling import estimates
from safeswarm.controllers.sampling.noise import sampling_noise
from safeswarm.envs import UAV, Env, InputError, Model, PointMass, Simulator

torch.set_num_threads(1)


@dataclass(frozen=True, kw_only=True)
class Integrator(Model):
    """dx = u dt + σ dW."""

    dim = state_size = control_size = 2

    def drift(self, x):
        return torch.zeros_like(x)

    def control_matrix(self, x):
        return torch.eye(2, dtype=x.dtype).expand(*x.shape, 2)

    def rate(self, x, u):
        return u


@dataclass(kw_only=True)
class Springs(Cost):
    """q = ½·home·|p|² + ½·pair·Σⱼ |p − pⱼ|², with the goal at the origin."""

    home: float = 0.0
    pair: float = 0.0

    def running(self, step):
        return (self.home * step.goal_distance**2 + self.pair * sum(step.distance(n) ** 2 for n in step.neighbours)) / 2


def posed(model, starts, episodes, backend="torch", goal_radius=1e-3, **options):
    """A controller in metres and seconds, which samples at the plant's noise, and its first observation."""
    agents = [{"start": start, "goal": (0, 0), "barrier_weight": 1} for start in starts]
    env = Env(model=model, agents=agents, dt=0.001, goal_radius=goal_radius, length_unit=1, speed_unit=4)
    simulator = Simulator(env, 0, range(episodes))
    controller = PathIntegral(
        **{"hold": 1, "noise_level": None, "swept": False, "first_exit": False, "margin": 0, **options}
    )
    assert controller.place(model, torch.device("cpu"), backend) == backend
    controller.reset(simulator.task())
    return controller, simulator.observe()


def assert_agrees(label, found, truth, within):
    """The mean over episodes is within four standard errors of the truth, and that is under `within`."""
    found = np.asarray(found)
    mean, error = found.mean(0), found.std(0, ddof=1) / len(found) ** 0.5
    print(f"\n{label}: {mean.round(4).tolist()} ± {error.max():.4f}, truth {np.round(truth, 4).tolist()}")
    assert np.all(np.abs(mean - truth) <= 4 * error)
    assert np.all(4 * error < within)


def riccati(model, starts, running, final, temperature, dt, steps):
    """The value and first joint control [N, 2] of point masses whose costs are ½·pᵀ(matrix ⊗ I)p in the positions."""
    team = np.eye(len(starts))
    a = np.kron(team, np.eye(4) + dt * np.eye(4, k=2))
    b = np.kron(team, dt * np.eye(4)[:, 2:])
    r = np.kron(team, np.diag(dt * temperature / np.square(model.sigma)))
    q, p = (np.kron(matrix, np.diag([1.0, 1, 0, 0])) for matrix in (dt * np.array(running), final))
    constant = 0.0
    for _ in range(steps):
        curvature = r + b.T @ p @ b
        constant += temperature / 2 * np.log(np.linalg.det(curvature) / np.linalg.det(r))
        feedback = np.linalg.solve(curvature, b.T @ p @ a)
        p = q + a.T @ p @ (a - b @ feedback)
    x = np.ravel(starts)
    return x @ p @ x / 2 + constant, -(feedback @ x).reshape(-1, 2)


MASS = PointMass(noise=(1.0, 0.7))
STARTS = [(1.0, -0.5, 0.2, 0.0), (-0.6, 0.8, 0.0, -0.3)]
GRID = {"temperature": 0.8, "step": 0.2, "horizon": 6}


def scalar_problem(a, temperature, **options):
    costs = {"end": TeamTerminal(own=a)}
    settings = {"costs": costs, "temperature": temperature, "step": 0.125, "horizon": 8, "hold": 4, "samples": 8192}
    return posed(Integrator(noise=1), [(1, 0)], 64, **settings, **options)


def test_one_agent_meets_the_closed_form():
    """With φ = a|x|²/2, u* = −a·x/(R + aT) and V = ½·aR|x|²/(R + aT) + λ·log(1 + aT/R) in the plane."""
    a, temperature = 2, 0.5
    r = float(estimates.control_weight((1, 1), temperature)[0, 0])
    controller, obs = scalar_problem(a, temperature)
    assert_agrees("closed form, control", controller.act(obs)[:, 0], [-a / (r + a), 0], 0.025)
    value = a * r / (r + a) / 2 + temperature * np.log(1 + a / r)
    assert_agrees("closed form, value", controller.estimate(obs)[0][:, 0], value, 0.01)


@pytest.mark.parametrize(("a", "temperature", "wrong"), [(4, 1, -2 / 3), (2, 0.5, -4 / 7)])
def test_counting_the_density_again_gives_the_wrong_control(a, temperature, wrong):
    """Both problems have u* = −0.8. The printed term multiplies R by 1 + 1/λ."""
    controller, obs = scalar_problem(a, temperature, count_density=True)
    assert_agrees(f"density counted again, λ = {temperature}", controller.act(obs)[:, 0, 0], wrong, 0.03)


@pytest.mark.parametrize("warm", [False, True])
def test_two_coupled_agents_meet_riccati(warm):
    costs = {"springs": Springs(home=0.5, pair=1.0), "end": TeamTerminal(own=1.0, others=0.3)}
    controller, obs = posed(MASS, STARTS, 48, costs=costs, samples=4096, warm_start=warm, **GRID)
    if warm:
        controller.plan[:] = np.tile([[[-0.4, 0.2]], [[0.3, -0.1]]], (48, 1, 1))
    value, joint = controller.estimate(obs)
    for own, order in enumerate([STARTS, STARTS[::-1]]):
        truth = riccati(MASS, order, [[1.5, -1], [-1, 1]], np.diag([1.0, 0.3]), 0.8, 0.2, 6)
        assert_agrees(f"coupled, warm {warm}, value {own}", value[:, own], truth[0], 0.03)
        assert_agrees(f"coupled, warm {warm}, joint control {own}", joint[:, own], truth[1], 0.07)
    torch.testing.assert_close(controller.act(obs), joint[:, :, 0], atol=1e-4, rtol=0)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("warm", [False, True])
def test_both_back_ends_meet_quadrature_on_a_distance_cost(backend, warm):
    """With φ = 3|p| alone, Z is an integral over the passive end point, which is Gaussian; u* = σ²·∂log Z/∂v."""
    costs = {"goal": Goal(weight=0, final=1)}
    controller, obs = posed(MASS, STARTS[:1], 32, backend, costs=costs, samples=4096, warm_start=warm, **GRID)
    if warm:
        controller.plan[:] = [-0.6, 0.3]
    dt, sigma, levers = 0.2, np.array(MASS.sigma), 0.2 * np.arange(6)  # a kick in v moves the end point by its lever
    normal = np.stack(np.meshgrid(*[np.linspace(-7, 7, 281)] * 2), -1).reshape(-1, 2)
    spread = sigma * np.sqrt(dt * (levers**2).sum())
    end = np.array(STARTS[0][:2]) + 6 * dt * np.array(STARTS[0][2:]) + spread * normal
    density = np.exp(-(normal**2).sum(-1) / 2)
    weight = density * np.exp(-3 * np.linalg.norm(end, axis=-1) / 0.8)
    control = sigma**2 * levers[-1] / spread * (weight @ normal) / weight.sum()
    value = -0.8 * np.log(weight.sum() / density.sum())
    assert_agrees(f"quadrature, {backend}, warm {warm}, control", controller.act(obs)[:, 0], control, 0.08)
    assert_agrees(f"quadrature, {backend}, warm {warm}, value", controller.estimate(obs)[0][:, 0], value, 0.03)


@pytest.mark.parametrize("agents", [1, 2])
def test_error_falls_as_the_root_of_samples_and_a_warm_start_lowers_it(agents):
    running = [[1.0]] if agents == 1 else [[1.5, -0.5], [-0.5, 0.5]]
    costs = {"springs": Springs(home=1.0, pair=0.5), "end": TeamTerminal(own=2.0, others=0.0)}
    truth = riccati(MASS, STARTS[:agents], running, np.diag([2.0, 0][:agents]), 0.8, 0.2, 6)[1][0]
    counts, errors = [64, 256, 1024], {False: [], True: []}
    for warm, found in errors.items():
        for samples in counts:
            controller, obs = posed(MASS, STARTS[:agents], 192, costs=costs, samples=samples, warm_start=warm, **GRID)
            if warm:
                controller.plan[::agents] = np.linspace(truth, 0, 6)
            found.append(float(np.sqrt(np.mean((controller.act(obs)[:, 0].numpy() - truth) ** 2))))
        slope = np.polyfit(np.log(counts), np.log(found), 1)[0]
        print(f"\n{agents} agents, warm {warm}: errors {np.round(found, 3)}, slope {slope:.2f}")
        assert slope == pytest.approx(-0.5, abs=0.07)
    assert np.all(np.array(errors[True]) < 0.9 * np.array(errors[False]))


def disc(x):
    return ((x[..., :1] - 1.2) ** 2 + (x[..., 1:2] - 0.9) ** 2) - 0.25


def solve_hjb(beta, start, exit_radius, cells):
    """Z, then u* = σ²∇Z/Z, at `start`, from −∂Z/∂t = ½∇²Z − qZ/λ with σ = 1, λ = ½, T = 1, q = z² and φ = |x|²/4.

    z = β(x) − β(0) on every path, so the equation on (x, z) is solved on that surface. Z = 1 where paths exit.
    """
    cell = 4 / cells
    offsets = cell * np.arange(-cells, cells + 1)
    x = np.stack(np.meshgrid(start[0] + offsets, start[1] + offsets, indexing="ij"), -1)
    squared, steps = (x**2).sum(-1), round(2.5 / cell**2)
    decay = np.exp(-((beta(disc(x)) - beta(disc(np.zeros(2))))[..., 0] ** 2) / 0.5 / steps)
    z, exited = np.exp(-squared / 4 / 0.5), squared < exit_radius**2
    for _ in range(steps):
        z[exited] = 1
        z[1:-1, 1:-1] += 0.2 * (z[2:, 1:-1] + z[:-2, 1:-1] + z[1:-1, 2:] + z[1:-1, :-2] - 4 * z[1:-1, 1:-1])
        z *= decay
    return np.array([z[cells, cells], *(slope[cells, cells] for slope in np.gradient(np.log(z), cell))])


@pytest.mark.parametrize("first_exit", [False, True])
def test_barrier_augmented_problem_meets_the_linear_hjb_equation(first_exit):
    model = Augmented(base=Integrator(noise=1), constraints=disc, barrier=Barrier(floor=0.5), reference=(0, 0))
    costs = {"z": AugmentedCost(model=model), "end": TeamTerminal(own=0.5)}
    options = {"costs": costs, "temperature": 0.5, "step": 0.02, "horizon": 50, "first_exit": first_exit}
    controller, obs = posed(model, [(1.6, -0.4)], 32, goal_radius=0.8, samples=4096, **options)
    value, joint = controller.estimate(obs)
    # A Brownian path that is looked at every ε seconds meets a boundary as if it lay −ζ(½)/√(2π)·σ√ε further on.
    radius = (0.8 - 0.5826 * 0.02**0.5) * first_exit
    coarse, fine = (solve_hjb(lambda h: 1 / np.maximum(h, 0.5), (1.6, -0.4), radius, cells) for cells in (50, 100))
    z, *control = 2 * fine - coarse if first_exit else fine  # the grid's jagged exit costs an error of one cell's order
    assert_agrees(f"HJB, exit {first_exit}, Z", estimates.desirability(value[:, 0], 0.5), z, 0.005)
    assert_agrees(f"HJB, exit {first_exit}, control", joint[:, 0, 0], control, 0.17)


@dataclass(kw_only=True)
class Brake(Cost):
    """q = v²/4, which depends on a directly actuated state."""

    def running(self, step):
        return step.state[..., 2] ** 2 / 4


def explicit_paths(model, controller, obs):
    """The passive paths [N, S, K + 1, M] of one episode, stepped here in float64 from the controller's noise."""
    _, settings, problem = controller.pose(obs)
    noise = sampling_noise(torch.from_numpy(problem.key), 2 * settings.horizon, settings.samples).double()
    states = [obs.state[0, :, None].expand(-1, settings.samples, -1)]
    for kick in noise.unflatten(1, (-1, 2)).unbind(1):
        states.append(model.step(states[-1], kick.mT * torch.tensor(model.sigma) / settings.dt**0.5, settings.dt))
    return torch.stack(states, 2)


@pytest.mark.parametrize("count_density", [False, True])
def test_the_printed_formulas_give_what_the_core_returns(count_density):
    model = Augmented(base=UAV(noise=(0.8, 0.5)), constraints=disc, reference=(0, 0))
    costs = {"z": AugmentedCost(model=model), "pair": Springs(pair=1), "v": Brake(), "end": TeamTerminal(others=0.3)}
    starts = [model.initial_state((3, 0), 3.0, 1.0), model.initial_state((2, -2), 2.0, 0.5)]
    controller, obs = posed(model, starts, 1, costs=costs, samples=256, count_density=count_density, **GRID)
    value, joint = controller.estimate(obs)

    def running(y):
        return y[0, ..., 4] ** 2 + ((y[0, ..., :2] - y[1, ..., :2]) ** 2).sum(-1) / 2 + y[0, ..., 2] ** 2 / 4

    paths, temperature, dt = explicit_paths(model, controller, obs), GRID["temperature"], GRID["step"]
    own, other = (paths[:, :, -1, :2] ** 2).sum(-1) / 2
    cost = own + 0.3 * other + dt * running(paths[:, :, :-1]).sum(-1)
    members = [estimates.increments(model, path, dt) for path in paths]
    assert members[0].actuated.tolist() == [False, False, True, True, False]
    printed = estimates.printed_path_value(cost, temperature, members if count_density else [])
    distribution, log_z = estimates.path_distribution(printed[None])
    # The core leaves out ½·Σ log det H, which is the same for all of a UAV's paths.
    constant = count_density * 2 * GRID["horizon"] * np.log(0.8 * 0.5)
    assert float(value[0, 0]) == pytest.approx(-temperature * (float(log_z) + constant), abs=1e-4)

    weight, gradient = estimates.control_weight(model.sigma, temperature), torch.func.grad(running)(obs.state[0])
    # The core also leaves out the gradient term, −ε·R⁻¹Bᵀ∇q, which vanishes with ε.
    omitted = torch.tensor([[-dt * 0.8**2 / temperature * 1.0 / 2, 0], [0, 0]])
    for j, member in enumerate(members):
        initial = estimates.initial_control(member, gradient[j], temperature)
        control = estimates.optimal_control(distribution[0], initial, member.gain[0, 0], weight, temperature)
        torch.testing.assert_close(control, joint[0, 0, j] + omitted[j], atol=1e-4, rtol=0)


@dataclass(frozen=True, kw_only=True)
class Sheared(PointMass):
    """A point mass whose B, and so H, changes with its position. It is never stepped."""

    def control_matrix(self, x):
        return super().control_matrix(x) * (2 + x[..., :1, None].sin()) + x.new_tensor([[0, 0], [0, 0], [0, 1], [0, 0]])


def test_the_printed_terms_are_the_passive_density_and_the_initial_control_is_their_slope():
    model, dt = Sheared(noise=(0.8, 0.5)), 0.1
    path = torch.randn(5, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).requires_grad_()
    member = estimates.increments(model, path, dt)
    cost = dt * path[:-1].cos().sum()
    value = estimates.printed_path_value(cost, 1.0, [member])

    factor = model.control_matrix(path[:-1])[:, 2:] * path.new_tensor(model.sigma)
    passive = torch.distributions.MultivariateNormal(path[:-1, 2:], dt * factor @ factor.mT)
    torch.testing.assert_close(value, cost - passive.log_prob(path[1:, 2:]).sum() - 4 * np.log(2 * np.pi * dt))
    (slope,) = torch.autograd.grad(value, path)
    torch.testing.assert_close(estimates.initial_control(member, -path[0].sin(), 1.0), -slope[0, 2:])


def test_formulas_that_have_no_value_say_so():
    model = Augmented(base=UAV(noise=0.1), constraints=lambda x: 4 - x[..., 2:3] ** 2)
    member = estimates.increments(model, model.lift(torch.ones(3, 4, dtype=torch.float64)), 0.1)
    assert member.actuated.tolist() == [False, False, True, True, True]
    with pytest.raises(InputError, match=r"H is singular.*\[2, 3, 4\]"):
        estimates.printed_path_value(torch.zeros(()), 1.0, [member])
    with pytest.raises(InputError, match="sigma"):
        estimates.control_weight((0.1, 0.0), 1.0)
