"""The sampler of `bas_shield`. Its config puts a last-resort CBF filter in front."""

from dataclasses import dataclass

from ...core.checked import Share
from ..filters.last_resort import LastResort
from ..sampling.refined import RefinedPathIntegral

__all__ = ["BasShield", "LastResort"]


@dataclass(kw_only=True)
class BasShield(RefinedPathIntegral):
    """The refined sampler, with its rules of the road: agents keep right, and give way."""

    keep_right: Share = 0.85
    give_way: bool = True
