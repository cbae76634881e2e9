"""Composes configs with Hydra. Every part's keys and defaults come from its dataclass."""

from .composer import Composer
from .overrides import override, quote
from .values import identity, plain

__all__ = ["Composer", "identity", "override", "plain", "quote"]
