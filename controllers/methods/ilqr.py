"""The compiled loops of `dbas_ddp`: one agent at a time, in float64."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core.compiler.llvm import Function
from ...core.compiler.rows import reader
from ...core.compiling import compiled
from ...core.vectors import distance, inlined, minus, point, polar
from ...envs.geometry import closest_approach, distance_and_normal, from_center, moves, signed_distance
from ...envs.models.dynamics import Dynamics
from ..routing.descent import to_goal
from ..routing.guides import CostToGo
from .world import World, gather


class Objective(NamedTuple):
    """The weights of `DBaSDDP`'s cost for B agents, each for one rollout step."""

    who: np.ndarray  # int [B], indices into the `CostToGo`
    goal: np.ndarray  # [B], per m
    barrier: np.ndarray  # [B]
    cohesion: np.ndarray  # [B, J], per m
    effort: np.ndarray  # [P]
    overspeed: float
    final: float  # the last state's goal cost counts this many times more
    dt: float  # s
    arrival: float  # m; a path that comes this near to its goal has arrived
    ends: bool  # whether it then pays no more
    table: np.ndarray  # the barrier state at evenly spaced clearances from −`far` to `far`, where it is 0
    far: float  # m
    margin: float  # m, the part of an obstacle's reach that is no contact


@inlined
def _add(lx: np.ndarray, lxx: np.ndarray, k: int, dim: int, along: Any, slope: float, bend: float, bowl: float) -> None:
    """Add slope·n to the gradient in position, and bend·nnᵀ + bowl·I to the Hessian."""
    for a in range(dim):
        lx[k, a] += slope * along[a]
        lxx[k, a, a] += bowl
        for c in range(dim):
            lxx[k, a, c] += bend * along[a] * along[c]


@inlined
def _barrier(table: np.ndarray, far: float, clearance: float) -> Any:
    """The barrier state at a clearance below `far`, and its slope."""
    spacing = 2 * far / (len(table) - 1)
    place = (clearance + far) / spacing
    node = min(int(max(place, 0.0)), len(table) - 2)
    rise = table[node + 1] - table[node]
    return table[node] + (place - node) * rise, rise / spacing


@inlined
def _pull(lx: np.ndarray, lxx: np.ndarray, k: int, dim: int, weight: float, measured: Any, least: float) -> float:
    """The cost weight·d of a distance d, `measured` with its gradient. It lies below a bowl of curvature 1/d."""
    length, uphill = measured
    _add(lx, lxx, k, dim, uphill, weight, 0.0, weight / max(length, least))
    return weight * length


@inlined
def _overspeed(lx: np.ndarray, lxx: np.ndarray, k: int, weight: float, excess: np.ndarray) -> float:
    """The cost ½·weight·|excess|² of state k. Adds its derivatives."""
    squared = 0.0
    for value in excess:
        squared += value * value
    for a in range(len(excess) if squared > 0 else 0):
        lx[k, a] += weight * excess[a]
        for c in range(len(excess)):
            lxx[k, a, c] += weight * excess[a] * excess[c] / squared
    return weight * squared / 2


@inlined
def _at_goal(weights: Objective, near: np.ndarray, c: int, goal: Any) -> float:
    """The value from which row c's barrier state is measured on the final approach."""
    gap = signed_distance(near, c, goal, 0.0)
    if moves(near, c) or not -weights.margin - 1e-9 < gap < weights.far - weights.arrival:
        return 0.0
    return _barrier(weights.table, weights.far, gap + weights.arrival)[0]


@compiled(error_model="numpy")
def expand(
    world: World,
    cost_to_go: CostToGo,
    weights: Objective,
    which: np.ndarray,
    x: np.ndarray,
    excess: np.ndarray,
    u: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The cost [n] of paths x [n, H + 1, M] under controls u [n, H, P], for agents `which` [n], with its gradient in
    each state [n, H + 1, M], its Gauss–Newton Hessian [n, H + 1, M, M], and whether the path breaks a constraint [n].
    `excess` is what `saturate` would take off x.
    """
    size, steps, states = x.shape
    cost, gradient, hessian = np.zeros(size), np.zeros(x.shape), np.zeros((size, steps, states, states))
    near = np.empty((world.rows.shape[1] + world.others.shape[1], 10))
    dim, dt, table, far = world.dim, weights.dt, weights.table, weights.far
    at_goal, unsafe = np.empty(len(near)), np.zeros(size, np.bool_)
    for n in range(size):
        b, path, lx, lxx, total = which[n], x[n], gradient[n], hessian[n], 0.0
        count, others, i = gather(world, b, path, dt, far, near), world.others[b], weights.who[b]
        goal = point(cost_to_go.goal, i, 3)
        approaching = distance(goal, point(path, 0, dim)) < 2 * weights.arrival + weights.margin + far
        for c in range(count):
            at_goal[c] = _at_goal(weights, near, c, goal) if approaching else 0.0
        for k in range(steps - 1):
            for a in range(u.shape[2]):
                total += weights.effort[a] * u[n, k, a] * u[n, k, a] / 2
        for k in range(1, steps):
            p = point(path, k, dim)
            for c in range(count):
                if signed_distance(near, c, p, k * dt) < far:
                    clearance, normal = distance_and_normal(near, c, p, k * dt)
                    beta, slope = _barrier(table, far, clearance)
                    w, q = beta - at_goal[c], weights.barrier[b]
                    if w > 0:
                        total += q * w * w
                        unsafe[n] |= clearance < 0
                        _add(lx, lxx, k, dim, normal, 2 * q * w * slope, 2 * q * slope * slope, 0.0)

            q = weights.goal[b] * (1 + weights.final * (k == steps - 1))
            total += _pull(lx, lxx, k, dim, q, to_goal(cost_to_go, i, p, dim), weights.arrival)
            for j in range(len(others)):
                if weights.cohesion[b, j] > 0:
                    apart = polar(from_center(others, j, p, k * dt))
                    total += _pull(lx, lxx, k, dim, weights.cohesion[b, j], apart, weights.arrival)
            total += _overspeed(lx, lxx, k, weights.overspeed, excess[n, k])
            was = point(path, k - 1, dim)
            if weights.ends and closest_approach(minus(was, goal, 1.0), minus(p, was, 1.0)) <= weights.arrival:
                break
        cost[n] = total
    return cost, gradient, hessian, unsafe


@compiled(error_model="numpy")
def riccati(
    f: np.ndarray, lx: np.ndarray, lxx: np.ndarray, u: np.ndarray, effort: np.ndarray, limit: np.ndarray, mu: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """iLQR's backward pass: the step [n, H, P] and gains [n, H, P, M] of the policy δu = step + gains·δx.

    f [n, H, M, M + P] is the dynamics' Jacobian in (x, u). Controls cost ½·effort·u² and stay within ±limit [P]: each
    step solves a box QP, and a control on its limit gets no feedback. A change δu costs a further ½·mu·effort·δu².
    """
    size, steps, m, both = f.shape
    step, gains = np.zeros(u.shape), np.zeros((size, steps, both - m, m))
    # The value's gradient and Hessian are the leading block of Q's, once the controls are eliminated.
    q, qq, vx, vf = np.empty(both), np.empty((both, both)), np.empty(m), np.empty((m, both))
    held = np.empty(both, np.bool_)
    for n in range(size):
        q.fill(0.0)
        qq.fill(0.0)
        for k in range(steps - 1, -1, -1):
            _step_back(q, qq, f[n, k], lx[n, k + 1], lxx[n, k + 1], vx, vf)
            for a in range(m, both):
                q[a] += effort[a - m] * u[n, k, a - m]
                qq[a, a] += effort[a - m] * (1 + mu[n])
            _box_qp(q, qq, u[n, k], limit, effort, step[n, k], held)
            _eliminate(q, qq, held, gains[n, k])
    return step, gains


@inlined
def _step_back(
    q: np.ndarray, qq: np.ndarray, f: np.ndarray, lx: np.ndarray, lxx: np.ndarray, vx: np.ndarray, vf: np.ndarray
) -> None:
    """Turn the next state's value, and its cost, into q = fᵀ·Vₓ and qq = fᵀ·Vₓₓ·f. `vx` and `vf` are workspace."""
    m, both = f.shape
    vf.fill(0.0)
    for a in range(m):
        vx[a] = q[a] + lx[a]
        for c in range(m):
            vxx = qq[a, c] + lxx[a, c]
            for d in range(both):
                vf[a, d] += vxx * f[c, d]
    for a in range(both):
        total = 0.0
        for d in range(m):
            total += f[d, a] * vx[d]
        q[a] = total
        for c in range(a + 1):
            total = 0.0
            for d in range(m):
                total += f[d, a] * vf[d, c]
            qq[a, c] = qq[c, a] = total


@inlined
def _box_qp(
    q: np.ndarray, qq: np.ndarray, u: np.ndarray, limit: np.ndarray, effort: np.ndarray, step: np.ndarray, held: Any
) -> None:
    """The best `step` [P] within the limits, by coordinate descent. q follows it, and `held` marks those on one."""
    m = len(q) - len(u)
    for _ in range(100):
        gained = 0.0
        for p in range(len(u)):
            now = u[p] + step[p]
            wanted = now - q[m + p] / qq[m + p, m + p]
            change, held[m + p] = min(max(wanted, -limit[p]), limit[p]) - now, abs(wanted) > limit[p]
            step[p] += change
            gained += change * change * effort[p]
            for c in range(len(q)):
                q[c] += qq[c, m + p] * change
        if gained < 1e-10:
            break


@inlined
def _eliminate(q: np.ndarray, qq: np.ndarray, held: np.ndarray, gains: np.ndarray) -> None:
    """Gaussian elimination of the free controls, the last first. Substituting back gives their `gains` [P, M]."""
    m, both = gains.shape[1], len(q)
    for a in range(both - 1, m - 1, -1):
        for c in range(0 if held[a] else a):
            share = qq[a, c] / qq[a, a]
            q[c] -= share * q[a]
            for d in range(a):
                qq[c, d] -= share * qq[a, d]
    for a in range(m, both):
        for c in range(0 if held[a] else m):
            total = qq[a, c]
            for d in range(m, a):
                total += qq[a, d] * gains[d - m, c]
            gains[a - m, c] = -total / qq[a, a]


def roll(
    dynamics: Dynamics, dt: float, limit: np.ndarray, guess: np.ndarray, gains: np.ndarray, around: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """States [n, H + 1, M] and controls [n, H, P] from `around[:, 0]` under u = guess + gains·(x − around), held within
    ±limit, in Euler steps that do not saturate. Between the two, what saturating would take off the states.
    """
    x, u = around.copy(), np.empty(guess.shape)
    if "rate" in dynamics.graphs:
        _generated_roll(dynamics)(dt, limit, guess, gains, around, x, u)
    else:
        for k in range(guess.shape[1]):
            u[:, k] = (guess[:, k] + (gains[:, k] * (x[:, k] - around[:, k])[:, None]).sum(-1)).clip(-limit, limit)
            x[:, k + 1] = x[:, k] + dt * dynamics.rate(x[:, k], u[:, k])
    return x, x - dynamics.saturate(x), u


@functools.lru_cache(64)
def _generated_roll(dynamics: Dynamics) -> Callable[..., None]:
    size, controls, f = dynamics.model.state_size, dynamics.model.control_size, Function("float64")
    dt, limit = f.argument("float64", 1)[0], f.argument("float64", controls)
    shapes = [controls], [controls, size], [size], [size], [controls]
    guess, gains, around, x, u = (f.argument("float64", None, None, *shape) for shape in shapes)
    with f.loop(u.shape[0]) as n, f.loop(u.shape[1]) as k:
        state = list(x[n, k])
        errors = [now - planned for now, planned in zip(state, around[n, k], strict=True)]
        for p, top in enumerate(limit):
            feedback = (gain * error for gain, error in zip(gains[n, k, p], errors, strict=True))
            u[n, k, p] = sum(feedback, guess[n, k, p]).clamp(-top, top)
        for m, rate in enumerate(f.evaluate(dynamics.graphs["rate"], reader({"x": state, "u": list(u[n, k])}))):
            x[n, k + 1, m] = state[m] + dt * rate
    return f.compile(f"the feedback rollout of {type(dynamics.model).__name__}")
