"""The part of space that each agent may claim in a step, and how well a tube fits into it.

A tube is a chain of H balls: an array [H, D + 1] of centres and radii, which holds the agent's centre.
"""

import math

import numpy as np

from ....core.compiling import compiled
from ....core.vectors import dot, minus, point, polar

_ROUNDS = 12  # of the search for a separating plane; any plane is safe, and a better one leaves more room
_LOOK = 0.8  # s for which a backup must miss a moving obstacle; longer makes vehicles stop in its way


@compiled
def _lowest(tube: np.ndarray, normal: np.ndarray, sign: float) -> tuple[float, int]:
    """The least of sign·normal·x over a tube, and the ball that has it."""
    least, which = math.inf, 0
    for k in range(len(tube)):
        value = -tube[k, -1]
        for a in range(len(normal)):
            value += sign * normal[a] * tube[k, a]
        if value < least:
            least, which = value, k
    return least, which


@compiled
def separate(first: np.ndarray, second: np.ndarray, normal: np.ndarray) -> tuple[float, float]:
    """Writes a unit `normal` [D] from the second tube toward the first, by Gilbert's algorithm for their hulls.

    Returns the least of normal·x over the first, and the greatest over the second.
    """
    dim = len(normal)
    nearest, trial, toward = np.empty(dim), np.empty(dim), np.empty(dim)
    for a in range(dim):
        nearest[a], normal[a] = first[0, a] - second[0, a], a == 0
    low, high = _lowest(first, normal, 1.0)[0], -_lowest(second, normal, -1.0)[0]
    for _ in range(_ROUNDS):
        length = 0.0
        for a in range(dim):
            length += nearest[a] ** 2
        if length < 1e-24:
            break
        for a in range(dim):
            trial[a] = nearest[a] / math.sqrt(length)
        (ours, i), (theirs, j) = _lowest(first, trial, 1.0), _lowest(second, trial, -1.0)
        if ours + theirs > low - high:
            low, high = ours, -theirs
            for a in range(dim):
                normal[a] = trial[a]
        gain, span = 0.0, 0.0
        for a in range(dim):
            toward[a] = first[i, a] - second[j, a] - (first[i, -1] + second[j, -1]) * trial[a] - nearest[a]
            gain, span = gain - nearest[a] * toward[a], span + toward[a] ** 2
        if gain <= 1e-4 * length:
            break
        for a in range(dim):
            nearest[a] += min(gain / span, 1.0) * toward[a]
    return low, high


@compiled
def share_space(
    who: np.ndarray,
    own: np.ndarray,
    position: np.ndarray,
    links: np.ndarray,
    mutual: np.ndarray,
    agent: np.ndarray,
    tubes: np.ndarray,
    there: np.ndarray,
    flying: np.ndarray,
    radius: float,
    guessing: bool,
) -> np.ndarray:
    """Half-spaces normal·x ≥ offset, [B, 2, K, D + 1], for the agents `who` [B] with old tubes `own` at `position`.

    `links` [B, K] index what they heard: of which `agent`, its old tube, where it is, and whether it flies. The first K
    split the gap between two tubes. The others bisect the way to a neighbour that does not hear them in turn.
    `guessing` says that the others' tubes are out of date.
    """
    dim = position.shape[1]
    planes, normal = np.zeros((len(who), 2, links.shape[1], dim + 1)), np.empty(dim)
    for b, slot in np.ndindex(links.shape):
        j, gap, bisector = links[b, slot], planes[b, 0, slot], planes[b, 1, slot]
        gap[dim] = bisector[dim] = -math.inf
        if j < 0:
            continue
        # Both agents put the lower number first, and so compute the same plane to the last bit.
        if who[b] < agent[j]:
            sign, (ours, theirs) = 1.0, separate(own[b], tubes[j], normal)
        else:
            low, high = separate(tubes[j], own[b], normal)
            sign, ours, theirs = -1.0, -high, -low
        if guessing and ours - theirs < radius:  # two who guess would pick different planes, and dodge the same way
            apart = polar(minus(point(position, b, dim), point(there, j, dim), 1.0))[1]
            for a in range(dim):
                normal[a] = apart[a]
            sign, ours, theirs = 1.0, _lowest(own[b], normal, 1.0)[0], -_lowest(tubes[j], normal, -1.0)[0]
        for a in range(dim):
            gap[a] = sign * normal[a]
        gap[dim] = max(theirs + 2 * radius, (ours + theirs) / 2 + radius if flying[j] else -math.inf)
        if flying[j] and not mutual[b, slot]:
            distance = 0.0
            for a in range(dim):
                distance += (position[b, a] - there[j, a]) ** 2
            bisector[dim] = radius
            for a in range(dim):
                bisector[a] = (position[b, a] - there[j, a]) / max(math.sqrt(distance), 1e-300)
                bisector[dim] += bisector[a] * (position[b, a] + there[j, a]) / 2
    return planes


@compiled(inline="always")
def _distance(offset: np.ndarray, row: np.ndarray, slope: np.ndarray) -> float:
    """The signed distance to an obstacle from a point at `offset` [D] from its centre. Writes its gradient."""
    dim, outside, deepest, axis = len(offset), 0.0, -math.inf, 0
    for a in range(dim):
        gap = abs(offset[a]) - row[dim + a]
        slope[a] = math.copysign(max(gap, 0.0), offset[a])
        outside += slope[a] ** 2
        if gap > deepest:
            deepest, axis = gap, a
    if outside == 0:
        slope[axis] = math.copysign(1.0, offset[axis])
        return deepest - row[-1]
    outside = math.sqrt(outside)
    for a in range(dim):
        slope[a] /= outside
    return outside - row[-1]


@compiled
def room_among_agents(tubes: np.ndarray, planes: np.ndarray, position: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """[B, C, H]: the metres by which each ball of tubes [B, C, H, D + 1] is inside the half-spaces [B, Q, D + 1], and
    within `reach` [B] of `position` [B, D]. Only a negative value is exact.
    """
    room, dim = np.empty(tubes.shape[:3]), position.shape[1]
    for b in range(len(tubes)):
        here = point(position, b, dim)
        for c in range(tubes.shape[1]):
            tube, out, extent = tubes[b, c], room[b, c], 0.0
            for k in range(len(tube)):
                offset = minus(point(tube, k, dim), here, 1.0)
                size = math.sqrt(dot(offset, offset)) + tube[k, dim]
                out[k], extent = reach[b] - size, max(extent, size)
            for q in range(planes.shape[1]):
                normal, level = point(planes[b], q, dim), planes[b, q, dim]
                for k in range(len(tube) if dot(normal, here) - level <= extent + 1e-9 else 0):
                    out[k] = min(out[k], dot(normal, point(tube, k, dim)) - level - tube[k, dim])
    return room


@compiled
def shortfall(room: np.ndarray) -> np.ndarray:
    """[2, B, C]: the least of 0 and a tube's `room` [B, C, H], and that plus the mean of what is negative."""
    out = np.empty((2, *room.shape[:2]))
    for b in range(room.shape[0]):
        for c in range(room.shape[1]):
            least, total = 0.0, 0.0
            for value in room[b, c]:
                short = 0.0 if value >= 0 else value
                least, total = min(least, short), total + short
            out[0, b, c] = least if total == total else -math.inf
            out[1, b, c] = out[0, b, c] + (total / room.shape[2] if total == total else 0.0)
    return out


@compiled
def keep_clear(
    room: np.ndarray,
    tubes: np.ndarray,
    episode: np.ndarray,
    obstacles: np.ndarray,
    counts: np.ndarray,
    bounds: np.ndarray,
    radius: float,
    time: float,
    dt: float,
) -> None:
    """Lowers `room` [B, C, H] to the clearance from walls and obstacles, wherever that is negative.

    The distance to a convex obstacle lies above its tangent at each centre, which bounds it halfway to the next ones.
    """
    dim, last = bounds.shape[1], tubes.shape[2] - 1
    offset, slope = np.empty(dim), np.empty(dim)
    for b in range(len(tubes)):
        extent, first = 0.0, point(tubes[b, 0], 0, dim)
        for c in range(tubes.shape[1]):
            tube, squared = tubes[b, c], 0.0
            for k in range(last + 1):
                away = minus(point(tube, k, dim), first, 1.0)
                squared = max(squared, dot(away, away))
            extent = max(extent, math.sqrt(squared) + tube[last, dim] + radius)
        for a in range(dim):
            for c in range(tubes.shape[1] if min(first[a] - bounds[0, a], bounds[1, a] - first[a]) <= extent else 0):
                for k in range(last + 1):
                    x, size = tubes[b, c, k, a], tubes[b, c, k, dim] + radius
                    room[b, c, k] = min(room[b, c, k], min(x - bounds[0, a], bounds[1, a] - x) - size)
        layout = episode[b] % len(obstacles)
        for row in obstacles[layout, : counts[layout]]:
            speed = 0.0
            for a in range(dim):
                offset[a] = tubes[b, 0, 0, a] - row[a] - row[2 * dim + a] * time
                speed += abs(row[2 * dim + a])
            if _distance(offset, row, slope) > extent + speed * _LOOK:
                continue
            for c in range(tubes.shape[1]):
                for k in range(math.ceil(_LOOK / dt) if speed else last + 1):
                    here, before, after = min(k, last), min(max(k - 1, 0), last), min(k + 1, last)
                    for a in range(dim):
                        offset[a] = tubes[b, c, here, a] - row[a] - row[2 * dim + a] * (time + k * dt)
                    distance, back, forth = _distance(offset, row, slope), 0.0, 0.0
                    for a in range(dim):
                        back += slope[a] * (tubes[b, c, before, a] - tubes[b, c, here, a])
                        forth += slope[a] * (tubes[b, c, after, a] - tubes[b, c, here, a])
                    distance += min(0.0, back, forth) / 2 - tubes[b, c, after, dim] - radius
                    room[b, c, here] = min(room[b, c, here], distance)
