"""One step's sampling problems as flat arrays: all that a back end is given, and what it gives back.

There is one problem for each of the B active agents. Positions are float32, measured from the episode's first goal, so
that precision does not depend on where a map has its origin. Constraints are h = (D² − R²) / length unit², where D is
the distance from the agent's centre to the obstacle's core (a sphere's centre, a box, a wall), and R is the sum of the
radii and the margin. For the paper's circles that is the paper's h.

The fields are NumPy arrays for the fused back end and tensors for the torch one.
"""

from typing import Any, NamedTuple

from ..routing.guides import LISTED as LISTED

#: Walls, other agents, moving obstacles and the nearest of many count for nothing beyond this h in
#: the built-in costs.
H_FAR = 100.0


class Settings(NamedTuple):
    """Scalars, the same for all problems."""

    samples: int  # S
    horizon: int  # H, rollout steps
    hold: int  # rollout steps for which one control is held; there are K = ceil(H / hold) such segments
    dt: float  # s, one rollout step
    time: float  # s, now
    temperature: float  # λ
    reach: float  # m, body radius + margin
    goal_radius: float  # m
    length_unit: float
    distance_unit: float
    time_unit: float
    swept: bool
    first_exit: bool
    count_density: bool
    walled: bool
    uncharged: int = 0  # the first rollout steps, which are flown but add no running cost


class ObstacleTable(NamedTuple):
    """What stays the same throughout a batch, for L layouts."""

    rows: Any  # [L, C, 3D + 1], the listed obstacles: the standing ones, then the moving ones
    standing: Any  # int [L], how many of them stand
    listed: Any  # int [L], how many there are
    walls: Any  # [L, 2, D]
    nearest: Any  # int [L], the field of squared distance to the unlisted obstacles, or -1
    origin: Any  # [L, D], in the map's coordinates


class Problem(NamedTuple):
    """What changes each step. J is the largest number of neighbours, and R counts the reports of agents that
    have been heard.
    """

    state: Any  # [B, M]
    goal: Any  # [B, D]
    key: Any  # int32 [B, 2], of this step's sampling noise
    plan: Any  # [B, K, P], the mean of the sampled controls
    sigma: Any  # [K, P], their standard deviation
    layout: Any  # int [B]
    guide: Any  # int [B], the field of distance to the goal, or -1 for the straight line
    weights: Any  # [B, 4], the goal, barrier and indicator weights, and a constant running cost
    anchors: Any  # [B, 2, LISTED], h of each standing obstacle at the goal and at the map's origin
    members: Any  # int [B, J], the neighbours, as rows of `paths`, or -1
    sampled: Any  # int [B, J], the row of `passive` whose paths stand for that neighbour, or -1 to use `paths`
    cohesion: Any  # [B, J], the weight of the distance to that neighbour
    apart: Any  # [B, J], the distance to keep from that neighbour's centre, m
    until: Any  # int [B, J], the last rollout step at which that neighbour can be hit, or -1
    paths: Any  # [R, H + 1, D], predicted positions
    goals: Any  # [R, D]
    # Over a radio that is slow or lossy, neighbours are sampled from the reports. Otherwise these have no rows.
    heard_state: Any  # [R, M], with its position carried on to the present
    heard_key: Any  # int32 [R, 2]
    heard_layout: Any  # int [R]

    @property
    def passive(self) -> "Passive":
        """Where the passive paths of neighbours start: at the reports if there are any, or else at the problems."""
        if self.heard_state.shape[0]:
            return Passive(self.heard_state, self.heard_key, self.heard_layout)
        return Passive(self.state, self.key, self.layout)


class Passive(NamedTuple):
    """The Q agents whose paths without control may stand for them in a subsystem."""

    state: Any  # [Q, M]
    key: Any  # int32 [Q, 2]
    layout: Any  # int [Q]


#: The fields of a `Problem` that have a row for each problem.
PER_PROBLEM = tuple(name for name in Problem._fields[: Problem._fields.index("paths")] if name != "sigma")


class Solution(NamedTuple):
    """A back end's answer, in arrays of the kind that the problem came in."""

    shift: Any  # [B, K, P], the mean of the standard normal noise under the optimal path distribution
    log_desirability: Any  # [B], log Z = −V/λ
