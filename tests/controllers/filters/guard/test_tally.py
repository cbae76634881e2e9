import numpy as np
import pytest

from safeswarm.controllers.filters.guard.tally import Standstill


@pytest.mark.parametrize("dim", [2, 3])
def test_an_agent_that_is_held_counts_whatever_the_others_do(dim):
    watch, position = Standstill(np.zeros(2, bool), reach=1.0, patience=3), np.full((2, dim), 5.0)
    for _ in range(5):
        position[0] += 2
        held = watch.holds(np.arange(2), position, np.ones(2, bool))
    assert held.tolist() == [False, True]
