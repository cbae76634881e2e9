"""Wherever code keeps a number, a change of it is noticed, and nothing else is taken for one."""

import array
import collections
import functools
import logging
import os
import sys
import types
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pytest
import torch

from safeswarm.controllers import BarrierStates, Goal
from safeswarm.core.checked import check
from safeswarm.core.compiler.watch import Watch, is_built_in
from safeswarm.envs import UAV

GAIN, LOG, UNRELATED = 1.0, logging.getLogger("mine"), []
settings = types.ModuleType("settings")
settings.gain = 1.0


def helper():
    return GAIN


class Base:
    gain = 1.0


@dataclass(slots=True)
class Slotted:
    gain: float = 1.0


class Holder(Base):
    def __init__(self, held=None):
        self.held = held


def in_a_closure(patch):
    gain = 1.0

    def change():
        nonlocal gain
        gain = 2.0

    return torch.no_grad()(lambda: gain), change


def held(value, change):
    return lambda patch: (value, lambda: change(value))


def named(function, owner, name):
    return lambda patch: (function, lambda: patch.setattr(owner, name, 2.0, raising=False))


def deep(value):
    return functools.reduce(lambda inner, _: {"in": [inner]}, range(20), value)


THIS = sys.modules[__name__]
PLACES = {
    "a deque": held(collections.deque([1.0, 2.0]), collections.deque.rotate),
    "a set": held({1}, lambda s: s.add(2)),
    "a key": held({"left": None}, lambda d: d.update(right=d.pop("left"))),
    "a slot": held(Slotted(), lambda s: setattr(s, "gain", 2.0)),
    "a namespace": held(types.SimpleNamespace(), lambda n: setattr(n, "gain", 2.0)),
    "a partial": held(functools.partial(max, [1.0]), lambda p: p.args[0].append(2.0)),
    "a default": held(lambda gains=[1.0]: gains, lambda f: f().append(2.0)),
    "a large array": held(np.zeros(50_000), lambda a: a.put(31_000, 1)),
    "an array of objects": held(np.array([Slotted()]), lambda a: setattr(a[0], "gain", 2.0)),
    "a mask": held([np.ma.array([0.0], mask=[False]), np.ma.masked], lambda a: a[0].mask.fill(True)),
    "a buffer": held(array.array("d", [1.0, 2.0]), array.array.reverse),
    "a tensor's data": held(torch.zeros(50_000), lambda t: t.data.add_(1)),
    "a new tensor": held(torch.zeros(3), lambda t: setattr(t, "data", torch.ones(3))),
    "a weight": held(torch.nn.Sequential(torch.nn.Linear(2, 1)), lambda n: n[0].bias.detach().numpy().fill(7)),
    "training mode": held(torch.nn.Dropout(), torch.nn.Module.eval),
    "far down": lambda patch: (deep(bottom := [1.0]), bottom.clear),
    "a closure": in_a_closure,
    "its class": named(None, Holder, "gain"),
    "a base class": named(None, Base, "gain"),
    "a global": named(lambda: GAIN, THIS, "GAIN"),
    "a helper's global": named(lambda: [helper() for _ in "a"], THIS, "GAIN"),
    "another module": named(lambda: settings.gain, settings, "gain"),
    "a name in quotes": named(lambda: vars(settings)["gain"], settings, "gain"),
    "the environment": lambda patch: (lambda: os.environ.get("GAIN"), lambda: patch.setenv("GAIN", "2")),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_change_is_noticed(place, monkeypatch):
    value, change = PLACES[place](monkeypatch)
    watch = Watch(Holder(value))
    assert not watch.changed()
    change()
    assert watch.changed()


def test_what_changes_no_value_is_no_change():
    holder = Holder([0.5, torch.tensor([np.nan]), lambda x: LOG.debug("%s", torch.sin(x))])
    watch = Watch(holder)
    holder.held[0] = 1 / len(holder.held[:2])
    holder.held[2](torch.ones(1))
    UNRELATED.append(1)
    assert not watch.changed()


def test_only_our_own_classes_are_built_in():
    made, patched = type("Made", (UAV,), {}), Goal()
    patched.running = lambda step: 0.0
    assert all(map(is_built_in, (UAV(noise=(0.1, 0.2)), Goal(), BarrierStates())))
    assert not any(map(is_built_in, (made(), patched)))


def test_the_caches_of_our_own_toolbox_are_not_watched():
    watch = Watch(Holder(lambda: check("gain", GAIN, float)))
    check("key", 1, Annotated[int, "a type that nothing has checked before"])
    assert not watch.changed()
