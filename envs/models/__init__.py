"""Vehicle models. Each is written once, in torch; `dynamics` derives its compiled forms."""

from .base import Model
from .control_affine import Actuation
from .point_mass import PointMass, PointMass3D
from .uav import UAV
from .unicycle import Unicycle

__all__ = ["MODELS", "UAV", "Actuation", "Model", "PointMass", "PointMass3D", "Unicycle"]

MODELS: dict[str, type[Model]] = {
    "uav": UAV,
    "unicycle": Unicycle,
    "point_mass": PointMass,
    "point_mass_3d": PointMass3D,
}
