"""Shrunk failures: what each needs, which others it may explain, and which failure to shrink next."""

import collections
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...envs import Scene, geometry
from ...envs.plants import ModelPlant
from .. import plugins
from .scenes import CONDITIONS, is_fast, present
from .search import Probe
from .trials import CRASH, LATE, NOT_FINITE, STALL, Trial

FRESH_EPISODES = 20
_FREQUENT = 5  # failures among those, from which a finding may explain others
_NUMBERS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_EVENTS = {
    "hit obstacle": "An agent hits an obstacle",
    "hit mover": "An agent hits a moving obstacle",
    "hit wall": "An agent hits a wall",
    "hit agent": "Two agents collide",
    STALL: "An agent stalls",
    LATE: "An agent is still on its way at the exit time",
    NOT_FINITE: "A control or a state is not finite",
    CRASH: "The process dies",
}


@dataclass(frozen=True)
class Finding:
    """A failure and the scene that it shrank to. One that did not come again is left as it was found."""

    found: Probe
    scene: Scene
    example: Trial  # an episode of `scene` that fails
    failures: int  # of this kind, in `FRESH_EPISODES`
    solvable: bool  # whether ways were found for all agents
    finished: bool = True  # whether all ways to shrink it were tried

    @property
    def kind(self) -> str:
        return self.found.outcome.kind

    @property
    def model(self) -> str:
        return model_name(self.scene)

    @property
    def group(self) -> tuple[str, ...]:
        """Findings of one kind share it, whatever their vehicles."""
        return (self.kind, *needs(self.scene)) if self.failures else (self.kind, "rare")

    @property
    def event(self) -> str:
        return _EVENTS.get(self.kind, f"The controller raises {self.kind}")

    @property
    def sentence(self) -> str:
        """As in "Two agents collide. It needs two agents and 0.1 s of delay."."""
        if not self.failures:
            return f"{self.event}. It did not happen again on fresh noise, so the scene is not shrunk."
        walls = {"walls": "walls"} if self.scene.bounds else {}  # they tell no two kinds of failure apart
        *first, last = ({"team": "one agent"} | walls | needs(self.scene)).values()
        verb = "It needs" if self.finished else "Shrinking took too long, and stopped at"
        return f"{self.event}. {verb} {', '.join(first) + ' and ' if first else 'only '}{last}."

    @property
    def place(self) -> str:
        """A sentence on where in its trip the first agent failed, before the trip was shortened; or none."""
        scene, outcome = self.found.scene, self.found.outcome
        if not outcome.agents:
            return ""
        agent = outcome.agents[0]
        whole, left = (math.dist(outcome.way[moment][agent], scene.goals[agent]) for moment in (0, -1))
        return f"As found, it failed {left:.3g} m from its goal, on a trip of {whole:.3g} m."

    def explains(self, probe: Probe) -> bool:
        """Whether a failure is of its kind, in a scene with all that it needs. The vehicles may differ."""
        enough = self.failures >= _FREQUENT and needs(self.scene).keys() <= needs(probe.scene).keys()
        return probe is self.found or (probe.outcome.kind == self.kind and enough)


def model_name(scene: Scene) -> str:
    return plugins.label_of(plugins.reference("model", type(scene.model)))


def needs(scene: Scene) -> dict[str, str]:
    """All that a scene has beyond one agent in an empty, ideal world: a name for each, and its words."""
    agents, moving = len(scene.agents), int((~geometry.static(scene.rows)).sum())
    standing, limit = len(scene.obstacles) - moving, scene.model.top_speed
    features = {
        "team": agents > 1 and _counted(agents, "agent"),
        "obstacles": standing and _counted(standing, "obstacle"),
        "movers": moving and _counted(moving, "moving obstacle"),
        "fast": is_fast(scene)
        and (f"a speed limit as high as {limit:g} m/s" if limit < math.inf else "no speed limit"),
        **{name: CONDITIONS[name].words(scene, name) for name in present(scene)},
        "staying": agents > 1 and not scene.lands and "that arrived agents stay",
        "together": scene.arrival == "together" and "that all arrive together",
        "graph": scene.graph.type != "complete" and f"the {scene.graph.type} graph",
        "cooperation": scene.cooperation and "cooperation",
        "plant": type(scene.plant) is not ModelPlant and f"the {type(scene.plant).__name__} plant",
    }
    return {name: str(words) for name, words in features.items() if words}


def _counted(count: int, noun: str) -> str:
    return f"{_NUMBERS[count] if count < len(_NUMBERS) else count} {noun}{'s' * (count != 1)}"


def next_to_shrink(failures: Sequence[Probe], findings: Sequence[Finding], count: int) -> list[Probe]:
    """Unlike failures that no finding for their model explains: of a new kind first, and then the most typical."""
    alike = collections.defaultdict(list)  # by kind, model and circumstances
    for probe in failures:
        model = model_name(probe.scene)
        if not any(finding.model == model and finding.explains(probe) for finding in findings):
            circumstances = frozenset([model, *present(probe.scene), *["fast"] * is_fast(probe.scene)])
            alike[_Type(probe.outcome.kind, model, circumstances)].append(probe)
    kinds, chosen = {finding.kind for finding in findings}, list[Probe]()

    def priority(type_: _Type) -> tuple[bool, float]:
        return type_.kind not in kinds, sum(type_.likeness(other) * len(probes) for other, probes in alike.items())

    while alike and len(chosen) < count:
        best = max(alike, key=priority)
        chosen.append(min(alike[best], key=lambda probe: probe.outcome.step * len(probe.scene.agents)))
        kinds.add(best.kind)
        for other in [
            other for other in alike if other.kind == best.kind and other.circumstances >= best.circumstances
        ]:
            del alike[other]
    return chosen


class _Type(NamedTuple):
    kind: str
    model: str
    circumstances: frozenset[str]

    def likeness(self, other: "_Type") -> float:
        """From 0 to 1: the cube of the share of circumstances that both have."""
        shared = len(self.circumstances & other.circumstances) / len(self.circumstances | other.circumstances)
        return shared**3 if (self.kind, self.model) == (other.kind, other.model) else 0.0


def grouped(findings: Sequence[Finding]) -> list[list[Finding]]:
    """By kind and needs, the most frequent first, with the best finding for each model.

    One that never came again is kept only if its kind has no other.
    """
    repeated = {finding.kind for finding in findings if finding.failures}
    groups: dict[tuple[str, ...], dict[str, Finding]] = collections.defaultdict(dict)
    for finding in sorted(findings, key=lambda f: (len(f.scene.agents) + len(f.scene.obstacles), -f.failures)):
        if finding.failures or finding.kind not in repeated:
            groups[finding.group].setdefault(finding.model, finding)
    return sorted((list(group.values()) for group in groups.values()), key=lambda g: -sum(f.failures for f in g))
