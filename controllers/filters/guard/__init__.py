"""The guard: a filter that passes a control only if it leaves a backup that is safe for ever. See docs/guard.md."""

from . import gears, heading, pivot  # noqa: F401  # which enter their backups for the models
from .guard import Guard

PART = "the guard"
__all__ = ["Guard"]
