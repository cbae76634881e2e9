"""Who hears whom. An agent's factorial subsystem is itself and its neighbours."""

import math
from typing import Literal

import numpy as np

from ...core.checked import Count, Index, Positive, Record
from ...core.compiling import compiled
from ...core.errors import InputError
from ..geometry import in_order_of_x

PART = "the search for neighbours"
MAX_COMPLETE = 2048  # agents that all hear each other; no graph may need a larger table of neighbours


class Graph(Record):
    """The communication graph. Agents are numbered from 0."""

    type: Literal["complete", "ring", "edges", "nearest"] = "complete"
    edges: tuple[tuple[Index, Index], ...] = ()  # for `edges`; undirected
    k: Count = 6  # for `nearest`: at most this many neighbours ...
    range: Positive | None = None  # ... whose centres are within this many metres

    def fixed(self, agents: int) -> np.ndarray | None:
        """Neighbours [N, K], padded with -1; None for a graph that is renewed each step. Checks the size."""
        if self.type == "nearest":
            _check_table("graph.k", agents, min(self.k, agents - 1))
            return None
        if self.type == "complete":
            _check_table("graph.type", agents, agents - 1)
            slots = np.arange(agents - 1)
            return slots + (slots >= np.arange(agents)[:, None])
        edges = [(i, (i + 1) % agents) for i in range(agents)] if self.type == "ring" else self.edges
        pairs = np.array([(i, j) for i, j in edges if i != j], int).reshape(-1, 2)
        agent, neighbour = np.unique(np.vstack([pairs, pairs[:, ::-1]]), axis=0).T
        slots = np.arange(len(agent)) - np.searchsorted(agent, agent)
        width = int(slots.max(initial=-1)) + 1
        _check_table("graph.edges", agents, width)
        table = np.full((agents, width), -1)
        table[agent, slots] = neighbour
        return table

    def nearest(self, position: np.ndarray, active: np.ndarray, present: np.ndarray) -> np.ndarray:
        """For each active agent, its nearest present agents in range, closest first: [E, N, K], padded with -1."""
        k = min(self.k, position.shape[1] - 1)
        return _nearest(np.ascontiguousarray(position), active, present, k, self.range or math.inf)


def _check_table(key: str, agents: int, neighbours: int) -> None:
    if agents * neighbours > MAX_COMPLETE**2:
        raise InputError(
            f"env.{key}: {agents:,} agents with up to {neighbours:,} neighbours each are over the limit of "
            f"{MAX_COMPLETE**2:,} links, or {MAX_COMPLETE:,} agents in a complete graph; "
            f"use env.graph.type=nearest with env.graph.k at most {MAX_COMPLETE**2 // agents:,}"
        )


@compiled
def _nearest(position: np.ndarray, active: np.ndarray, present: np.ndarray, k: int, reach: float) -> np.ndarray:
    episodes, agents, dim = position.shape
    found = np.full((episodes, agents, k), -1)
    squared = np.empty(k)
    for e in range(episodes if k else 0):
        order = in_order_of_x(position[e], present[e])
        for rank, i in enumerate(order):
            if not active[e, i]:
                continue
            squared[:] = reach**2
            # Scan outward in order of x, on both sides in turn, until x alone rules out anything closer.
            for offset in range(1, len(order)):
                hopeful = False
                for other in (rank - offset, rank + offset):
                    if not 0 <= other < len(order):
                        continue
                    j = order[other]
                    distance = (position[e, i, 0] - position[e, j, 0]) ** 2
                    hopeful |= distance < squared[-1]
                    for a in range(1, dim):
                        distance += (position[e, i, a] - position[e, j, a]) ** 2
                    slot = k
                    while slot and distance < squared[slot - 1]:
                        slot -= 1
                        if slot + 1 < k:
                            squared[slot + 1], found[e, i, slot + 1] = squared[slot], found[e, i, slot]
                    if slot < k:
                        squared[slot], found[e, i, slot] = distance, j
                if not hopeful:
                    break
    return found
