"""Controllers: the plugin interface, the path-integral core, its cost terms, and filters."""

from typing import TYPE_CHECKING

from ..core.imports import exports, forward
from .adapters import AgentView, NumpyController, PolicyController
from .base import Controller, Filter
from .filters.cbf import CBF
from .sampling import estimates
from .sampling.augmentation import Augmented, AugmentedCost
from .sampling.barriers import Barrier
from .sampling.costs import BarrierStates, Cohesion, Cost, Goal, Penalty, Step, TeamTerminal
from .sampling.path_integral import PathIntegral

if TYPE_CHECKING:
    from .filters.mapping import with_mapping

__all__ = [
    "CBF",
    "AgentView",
    "Augmented",
    "AugmentedCost",
    "Barrier",
    "BarrierStates",
    "Cohesion",
    "Controller",
    "Cost",
    "Filter",
    "Goal",
    "NumpyController",
    "PathIntegral",
    "Penalty",
    "PolicyController",
    "Step",
    "TeamTerminal",
    "estimates",
    "with_mapping",
]
__getattr__ = exports(__name__, ["with_mapping"], ["filters.mapping"])  # it loads the guard
_HOMES = {
    "methods": ("bas_shield", "dbas_ddp", "shield_mppi", "tracker"),
    "sampling": ("augmentation", "barriers", "constraints", "costs", "estimates", "path_integral", "problem"),
    "sampling.backends": ("fused",),
    "filters": ("cbf", "qp"),
}
forward(__name__, {name: f".{home}.{name}" for home, names in _HOMES.items() for name in names})
