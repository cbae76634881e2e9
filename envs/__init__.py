"""The world: models, scenes and the simulator."""

from typing import TYPE_CHECKING

from ..core.errors import InputError, NotApplicable
from ..core.imports import exports, forward

if TYPE_CHECKING:
    from .env import Env, Generator
    from .models import UAV, Model, PointMass, PointMass3D, Unicycle
    from .plants import Plant
    from .scene import Scene
    from .simulator import Simulator
    from .task import Observation, Task

__all__ = [
    "UAV",
    "Env",
    "Generator",
    "InputError",
    "Model",
    "NotApplicable",
    "Observation",
    "Plant",
    "PointMass",
    "PointMass3D",
    "Scene",
    "Simulator",
    "Task",
    "Unicycle",
]
PART = "the simulator"
__getattr__ = exports(__name__, __all__, ["models", "plants", "scene", "env", "task", "simulator"])
forward(
    __name__,
    {name: f"..core.{name}" for name in ("checked", "compiling", "errors", "text", "threads")}
    | dict.fromkeys(("extras", "lazy", "moved"), "..core.imports")
    | {"foreign": "..core.file_kinds", "triples": "..core.vectors", "tracing": "..core.compiler"}
    | {"tracing.crew": "..core.compiler.thread_pool", "tracing.launching": "..core.compiler.warp_runtime"}
    | {name: f".learning.{name}" for name in ("batched", "features", "parallel", "rendering", "training")}
    | {f"models.{name}": f"..controllers.filters.guard.{name}" for name in ("backup", "stopping", "tubes")}
    | {name: f".scene.{name}" for name in ("graph", "unsupported")}
    | {"arena": ".families.arena", "generators": ".families", "plant": ".models.dynamics"},
)
