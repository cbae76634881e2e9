"""Families of scenes, drawn anew for each episode."""

from .base import Agents, Draft, Family, Things, passable
from .standard import Corridor, Crossing, Forest, Forest3D, Maze, Swap, Swarm, Trap

__all__ = [
    "Agents",
    "Corridor",
    "Crossing",
    "Draft",
    "Family",
    "Forest",
    "Forest3D",
    "Maze",
    "Swap",
    "Swarm",
    "Things",
    "Trap",
    "passable",
]
