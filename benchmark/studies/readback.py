"""Reads an export back by Crazyswarm2's format, and judges it by brute force. It shares no code with the export."""

from pathlib import Path

import numpy as np
import yaml

from ...envs import Scene

_SAMPLES = 100  # in a piece
_ELLIPSOID = np.array([0.12, 0.12, 0.30])  # m
_GRAVITY = np.array([0.0, 0.0, 9.81])


def read(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The times [P, K], and the positions, velocities and accelerations [3, P, K, N, 3] in each of the P pieces."""
    robots = yaml.safe_load((folder / "crazyflies.yaml").read_bytes())["robots"]
    tables = np.array([np.loadtxt(folder / f"traj{i}.csv", delimiter=",", skiprows=1) for i in range(len(robots))])
    durations = tables[0, :, 0]
    if tables.shape[2] != 33 or not 2 <= len(durations) <= 31 or (tables[..., 0] != durations).any():
        raise ValueError(f"{folder}: needs 2 to 31 pieces of 33 columns, on one clock")
    powers = tables[..., 1:25].astype(np.float32).reshape(*tables.shape[:2], 3, 8)  # as the firmware holds them
    since, found = np.linspace(0, durations, _SAMPLES, axis=1), []
    for _ in range(3):
        found.append(np.einsum("npaj,pkj->pkna", powers, since[..., None] ** np.arange(powers.shape[3])))
        powers = powers[..., 1:] * np.arange(1, powers.shape[3])
    return since + (durations.cumsum() - durations)[:, None], np.array(found)


def measures(folder: Path, scene: Scene) -> dict[str, float]:
    """In SI units: the least clearance of a body; the least distance between two drones, in the diameters of their
    ellipsoids; the most speed over the scene's limit; and the most thrust, jump, motion at an end and miss of a goal.
    """
    (times, motion), dim = read(folder), scene.model.dim
    position, velocity, acceleration = motion.reshape(3, -1, *motion.shape[3:])
    inside, offsets = (
        position[..., :dim],
        (position[:, :, None] - position[:, None])[:, *np.triu_indices(len(scene.agents), 1)],
    )
    gaps = [inside - scene.walls[0], scene.walls[1] - inside, np.linalg.norm(offsets, axis=2) - scene.model.radius]
    for obstacle in scene.obstacles:
        center = obstacle.center + np.multiply(obstacle.velocity or 0.0, times.reshape(-1, 1, 1))
        beyond = abs(inside - center) - np.divide(obstacle.size or 0.0, 2)
        gaps.append(np.linalg.norm(beyond.clip(min=0), axis=2) - (obstacle.radius or 0.0))
    return {
        "clearance": min(gap.min(initial=np.inf) for gap in gaps) - scene.model.radius,
        "wakes": np.linalg.norm(offsets / (2 * _ELLIPSOID), axis=2).min(initial=np.inf),
        "speed": np.linalg.norm(velocity, axis=2).max() / scene.model.top_speed,
        "thrust": np.linalg.norm(acceleration + _GRAVITY, axis=2).max(),
        "jump": max(abs(motion[:, 1:, 0] - motion[:, :-1, -1]).max(), abs(inside[0] - scene.starts[:, :dim]).max()),
        "at ends": abs(np.array([velocity, acceleration])[:, [0, -1]]).max(),
        "miss": np.linalg.norm(inside[-1] - scene.goals, axis=1).max() / scene.goal_radius,
        "seconds": times[-1, -1],
    }


def sound(found: dict[str, float]) -> bool:
    """Whether those measures are of a flight that is clear, smooth and within the measured Crazyflie's limits."""
    clear = found["clearance"] > 0 and found["wakes"] >= 1
    within = found["speed"] <= 1 and found["thrust"] <= 13 and found["miss"] <= 1
    return clear and within and max(found["jump"], found["at ends"]) < 1e-3
