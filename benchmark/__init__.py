"""Episodes, storage, statistics, reports and the command line."""

from typing import TYPE_CHECKING

from ..core.imports import exports, forward

if TYPE_CHECKING:
    from .api import run

PART = "the episodes' measures"
__all__ = ["run"]
__getattr__ = exports(__name__, __all__, ["api"])
forward(
    __name__,
    {"load": ".storage.load", "tune": ".commands.tune", "publish": ".studies.publish", "speed": ".studies.speed"}
    | {"hearing": ".radio_check", "commands.check.exam": ".commands.check.checklist"}
    | {"storage.hits": ".storage.columns"},
)
