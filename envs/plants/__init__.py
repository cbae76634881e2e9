"""What flies. The model is what a controller is told, and the plant may differ from it."""

from collections.abc import Mapping
from typing import Any

from ...core.checked import chosen, construct
from .base import Plant, Response
from .crazyflie import Crazyflie
from .measured import MeasuredCrazyflie
from .model import ModelPlant
from .rotorpy import RotorPy

__all__ = ["PLANTS", "Crazyflie", "MeasuredCrazyflie", "ModelPlant", "Plant", "Response", "RotorPy", "make_plant"]

PART = "the quadrotor"
PLANTS: dict[str, type[Plant]] = {
    "model": ModelPlant,
    "crazyflie": Crazyflie,
    "crazyflie_measured": MeasuredCrazyflie,
    "rotorpy": RotorPy,
}


def make_plant(settings: str | Mapping[str, Any]) -> Plant:
    """A plant from a name, or from a mapping with `type`. `type` is a built-in name or a class, never an import."""
    return construct(*chosen(settings, "plant", PLANTS), "plant")
