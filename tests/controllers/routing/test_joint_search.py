"""A group's search against breadth-first search, and its schedule against every order of execution."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist, pdist

from safeswarm.controllers.routing.joint_search import Puzzle, solve
from safeswarm.controllers.routing.lattice import Lattice
from safeswarm.controllers.routing.roadmap import Roadmap
from safeswarm.controllers.routing.schedules import Schedule
from safeswarm.envs import geometry


def pebbles(seed, stops):
    """Three agents on a random tree in a grid of 3 x 3 nodes, each of which holds one."""
    rng, nodes = np.random.default_rng(seed), np.array(list(np.ndindex(3, 3, 1)), float)
    tree = sparse.csgraph.minimum_spanning_tree((cdist(nodes, nodes) == 1) * rng.uniform(1, 2, (9, 9))) > 0
    edges = sparse.csr_matrix(tree + tree.T, dtype=float)
    start, goals = (rng.permutation(9)[:3] for _ in range(2))
    return Puzzle(nodes, start, dijkstra(edges, indices=goals), np.full(3, stops), False, 0.6, 1.0), edges, goals


def reachable(edges, start, frozen):
    seen = [tuple(start)]
    for now in seen:
        for k, node in enumerate(now):
            free = set(edges.indices[edges.indptr[node] : edges.indptr[node + 1]]) - set(now)
            moves = [] if node == frozen[k] else [(*now[:k], to, *now[k + 1 :]) for to in free]
            seen += set(moves) - set(seen)
    return seen


@pytest.mark.parametrize("stops", [False, True])
def test_it_solves_exactly_the_puzzles_that_have_a_solution(stops):
    solved = []
    for seed in range(25):
        puzzle, edges, goals = pebbles(seed, stops)
        found = solve(puzzle, edges, 10_000)
        solved.append(len(found) > 0)
        assert solved[-1] == (tuple(goals) in reachable(edges, puzzle.start, goals if stops else [-1] * 3))
        if solved[-1]:
            assert (found[0] == puzzle.start).all() and (found[-1] == goals).all()
            for before, after in itertools.pairwise(found):
                (k,) = np.flatnonzero(before != after)
                assert edges[before[k], after[k]] and len(set(after)) == 3 and not (stops and before[k] == goals[k])
    assert 5 < sum(solved) < 25


def test_a_schedule_keeps_agents_apart_and_ends_whoever_is_late():
    rng, overtaken = np.random.default_rng(0), 0
    for seed in range(25):
        puzzle, edges, _ = pebbles(seed, False)
        if not len(found := solve(puzzle, edges, 10_000)):
            continue
        schedule, progress = Schedule.of((0, 0), [0, 1, 2], puzzle.nodes[found], 0.6), np.zeros(3, int)
        while free := [k for k in range(3) if schedule.allowed(k, progress) > progress[k]]:
            overtaken += len(free) > 1
            progress[rng.choice(free)] += 1
            assert pdist([path[at] for path, at in zip(schedule.paths, progress, strict=True)]).min() >= 1
        assert (progress + 1).tolist() == [len(path) for path in schedule.paths]
    assert overtaken


def test_a_roadmap_reaches_the_end_of_an_alcove_wherever_it_lies():
    blocks = np.array([[side * 2.36, 1.0, 2, 0.5, 0, 0, 0] for side in (-1, 1)], float)
    lattice, bounds = Lattice.of(2, 0.2, 0.3, 0.02, 0.3), np.array([[-3, -0.5], [3, 1.0]])
    for shift in np.random.default_rng(0).uniform(0, 0.2, (20, 3)) * (1, 1, 0):
        roadmap = Roadmap(lattice, shift, blocks, bounds, np.zeros((0, 3)), [])
        nodes = np.ascontiguousarray(roadmap.nodes[np.isfinite(roadmap.way_to(np.array([-2.0, 0, 0]), 0)), :2])
        assert (geometry.nearest_obstacle(nodes, blocks)[0] >= 0.3 - 1e-9).all()
        assert 0.64 < nodes[:, 1].max() <= 0.7
