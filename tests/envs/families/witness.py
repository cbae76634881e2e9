"""Flies a scene one agent at a time, with none of safeswarm's controllers, routing or geometry.

It is told the steady wind. It knows neither the gusts nor the noise, and sees only the observed positions.
"""

import collections
import itertools
import sys

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph

from safeswarm.envs import Env, Simulator, Unicycle
from safeswarm.envs.families.wide import Wide
from safeswarm.envs.models import UAV


def room(scene, points, others):
    """The clearance of a body at points [Q, D], among the obstacles and the other agents' places."""
    least = np.minimum(points - scene.bounds.min, scene.bounds.max - points).min(1)
    shapes = [(o.center, o.size or 0.0, o.radius or 0.0) for o in scene.obstacles]
    for center, size, rim in shapes + [(place, 0.0, scene.model.radius) for place in others]:
        outside = np.maximum(np.abs(points - center) - np.divide(size, 2), 0)
        least = np.minimum(least, np.sqrt((outside**2).sum(1)) - rim)
    return least - scene.model.radius


def route(scene, start, goal, others):
    """Corners of a way that keeps wide of everything, and its least clearance."""
    size = np.array(scene.bounds.max)
    cell = size[0] / (110 if len(size) == 2 else 60)
    shape = tuple((size / cell).astype(int) + 1)
    nodes, index = np.indices(shape).reshape(len(shape), -1).T * cell, np.arange(np.prod(shape)).reshape(shape)
    cost = 1 + (8 * size[0] / 110 / room(scene, nodes, others).clip(min=1e-6)) ** 4
    pairs = [(np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel()) for axis in range(len(shape))]
    a, b = np.concatenate(pairs, 1)
    first, last = (np.linalg.norm(nodes - end, axis=1).argmin() for end in (start, goal))
    graph = sparse.coo_matrix((cost[a] + cost[b], (a, b)), (len(nodes),) * 2)
    before, way = csgraph.dijkstra(graph, False, last, return_predecessors=True)[1], [first]
    while way[-1] != last:
        way.append(before[way[-1]])
    points = np.vstack([start, nodes[way], goal])
    gaps, corners = room(scene, points, others), [0]
    while (at := corners[-1]) < len(points) - 1:
        for ahead in range(len(points) - 1, at, -1):
            if (
                room(scene, np.linspace(points[at], points[ahead], 60), others).min()
                >= 0.95 * gaps[at : ahead + 1].min()
            ):
                break
        corners.append(ahead)
    return points[corners], gaps.min()


class Witness:
    def __init__(self, scene):
        self.scene, self.model, self.dim, self.dt = scene, scene.model, scene.model.dim, scene.dt
        self.wind = np.array(scene.wind or np.zeros(self.dim))
        self.sent = collections.deque(
            [np.zeros((len(scene.agents), self.model.control_size))] * round(scene.delay / self.dt)
        )
        self.places, self.turn, self.legs = scene.starts[:, : self.dim].copy(), -1, []
        self.lag = scene.delay + 2 * self.dt
        self.heading = isinstance(self.model, UAV | Unicycle)
        self.thrust = np.inf if isinstance(self.model, Unicycle) else self.model.limits[0]

    def act(self, obs):
        state = obs.state[0].clone()
        for control in self.sent:
            state = self.model.step(state, torch.from_numpy(control), self.dt)
            state[:, : self.dim] += torch.from_numpy(self.wind * self.dt)
        state = state.numpy()
        if self.turn < 0 or not obs.active[0, self.turn]:
            self.hand_over(obs)
        gain = min(
            0.25 / self.dt,
            np.sqrt(self.thrust / self.model.radius) / 2,
            self.model.limits[1] if self.heading else np.inf,
        )
        wanted = gain * (self.places - state[:, : self.dim])
        wanted[self.turn] = self.along(state[self.turn, : self.dim], gain)
        control = self.steer(state, wanted - self.wind).clip(-np.array(self.model.limits), self.model.limits)
        self.sent.append(control)
        self.sent.popleft()
        return torch.from_numpy(control)[None]

    def hand_over(self, obs):
        if self.turn >= 0:
            self.places[self.turn] = obs.position[0, self.turn]
        self.turn = int(obs.active[0].nonzero()[0])
        others = [p for i, p in enumerate(self.places) if i != self.turn and obs.present[0, i]]
        corners, self.gap = route(self.scene, self.places[self.turn], self.scene.goals[self.turn], others)
        self.legs = list(itertools.pairwise(corners))

    def along(self, position, gain):
        """The velocity that follows the present leg, and nearly stops at its end."""
        while True:
            start, end = self.legs[0]
            direction = (end - start) / max(np.linalg.norm(end - start), 1e-12)
            left = (end - position) @ direction
            if len(self.legs) == 1 or left > 0.3 * self.gap:
                break
            self.legs.pop(0)
        speed = min(0.85 * self.model.top_speed, np.sqrt(0.8 * self.thrust * abs(left)), 2 * gain * abs(left))
        speed = min(speed, 2 * self.gap / self.lag, 3 * self.gap * self.model.limits[1] if self.heading else np.inf)
        return np.sign(left) * speed * direction + gain * (end - position - left * direction)

    def steer(self, state, velocity):
        if not self.heading:
            push = (velocity - state[:, self.dim :]) / (2 * self.dt)
            return push / np.maximum(np.abs(push).max(1, keepdims=True) / self.thrust, 1)
        off = (np.arctan2(velocity[:, 1], velocity[:, 0]) - state[:, -1] + np.pi) % (2 * np.pi) - np.pi
        speed = np.linalg.norm(velocity, axis=1) * np.cos(off) ** 7
        turn = ((off + np.pi / 2) % np.pi - np.pi / 2) / (2 * self.dt)
        return np.column_stack([speed if self.thrust == np.inf else (speed - state[:, 2]) / (2 * self.dt), turn])


def fly(env):
    """The least clearance in body radii, and the share of the exit time used; inf if an agent did not arrive."""
    simulator, witness, least = Simulator(env, 0, [0]), Witness(env.template), np.inf
    while not simulator.done:
        simulator.step(witness.act(simulator.observe()))
        least = min(least, simulator.clearance.min())
    used = simulator.step_count / env.template.steps if (simulator.arrival >= 0).all() else np.inf
    return least / env.template.model.radius, used


if __name__ == "__main__":  # python witness.py FIRST LAST flies that range of cases
    clearance, used = np.transpose([fly(Env(Wide(case=case))) for case in range(*map(int, sys.argv[1:]))])
    solved = (clearance > 0) & (used < np.inf)
    print(f"solved {solved.sum()} of {len(solved)}; least clearance {clearance.min():.2f} radii")
    print(f"share of the exit time used: mean {used.mean():.2f}, most {used.max():.2f}")
