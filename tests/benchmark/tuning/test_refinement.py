"""The moves of one parameter that end a search on a suite, on scores that are known in closed form."""

import numpy as np
import pytest

from safeswarm.benchmark.config import Composer
from safeswarm.benchmark.suites.suite import ENTRANTS
from safeswarm.benchmark.tuning.objective import WORST, Trial
from safeswarm.benchmark.tuning.refinement import Step, refine
from safeswarm.benchmark.tuning.space import Space

SEARCH = {"speed": {"low": 0, "high": 10}, "gain": {"low": 1, "high": 1e10, "log": True}}
START = {"gain": 1e5, "speed": 1.0}


@pytest.fixture
def space():
    return Space(Composer().compose(["controller=orca"])["controller"] | {"search": SEARCH})


def moves(space, decide, screen=None, rounds=3):
    def flight(score):
        return lambda name, setting, race: Trial(values=setting, score=score(**setting))

    steps = refine(space, Step("start", Trial(values=START, score=0)), rounds, flight(screen or decide), flight(decide))
    return [step.name for step in steps[1:]]


def test_neighbours_lie_a_stride_away_on_their_own_scale(space):
    assert list(space.neighbours(START | {"speed": 0.5})) == ["gain=100.0", "gain=100000000.0", "speed=3.5"]
    assert space.neighbours(START | {"speed": 8})["speed=10.0"] == {"gain": 1e5, "speed": 10}


@pytest.mark.parametrize("key", ENTRANTS)
def test_every_parameter_of_an_entrant_has_neighbours_inside_its_space(key):
    space = Space(Composer().compose([f"controller={key}"])["controller"])
    own, moved = space.setting_of(space.config), set()
    for setting in space.neighbours(own).values():
        (path,) = (path for path in own if setting[path] != own[path])
        kind = space.distributions[path]
        assert setting[path] in kind.choices if hasattr(kind, "choices") else kind.low <= setting[path] <= kind.high
        moved.add(path)
    assert moved == own.keys()


def test_it_takes_the_best_move_until_none_gains_or_the_rounds_end(space):
    def peak(speed, gain):
        return 1 - abs(speed - 7) / 10 - abs(np.log10(gain) - 2) / 30

    assert moves(space, peak, rounds=9) == ["speed=4.0", "speed=7.0", "gain=100.0"]
    assert moves(space, peak, rounds=1) == ["speed=4.0"]


def test_a_small_gain_luck_in_the_screening_and_an_error_are_not_kept(space):
    assert moves(space, lambda speed, gain: speed / 100) == []
    assert moves(space, lambda speed, gain: 0.5, screen=lambda speed, gain: speed / 10) == []
    assert moves(space, lambda speed, gain: speed / 10, lambda speed, gain: WORST if speed > 5 else speed, 9) == [
        "speed=4.0"
    ]


def test_nothing_is_screened_without_room_for_a_gain(space):
    assert moves(space, lambda speed, gain: 1.16, screen=lambda speed, gain: 1 / 0) == []
