"""Tests that a family of scenes loads in every episode, and that a seed decides all of it."""

from collections.abc import Callable

import numpy as np

from ....envs import Env, InputError, Scene
from ... import plugins
from .checklist import BrokenError, Checklist, Note

_REPEATED = 8  # episodes that are drawn again


class SceneChecklist(Checklist):
    """`make` gives a new environment around a new instance of the generator."""

    remedies = {  # noqa: RUF012
        "loads": "Return the fields of a scene from `layout`, as docs/scenes.md lists them. Draw again while a start "
        "or a goal is blocked, with room for `model.radius`: one bad episode stops a whole job.",
        "settings": "Let only `agents` and `obstacles` depend on `rng`, and keep the number of agents. Make anything "
        "else a field of the class, and sweep it.",
        "determinism": "Draw with the `rng` that `layout` is given, not with `random`, `np.random` or torch, and keep "
        "nothing from one call to the next.",
        "variety": "",
    }
    needed = ("loads",)

    def __init__(self, make: Callable[[], Env], seed: int, episodes: int) -> None:
        self.make, self.seed, self.episodes = make, seed, episodes
        self.scenes: dict[int, Scene] = {}
        self.unlike: list[str] = []

    def loads(self) -> None:
        self.env, refused = self.make(), list[str]()
        for episode in range(self.episodes):
            try:
                self.scenes[episode] = self.env.scene(self.seed, episode)
            except Exception as error:
                unlike = isinstance(error, InputError) and "differs between episodes" in str(error)
                (self.unlike if unlike else refused).append(f"episode {episode}: {plugins.blame(error)}")
        if refused:
            raise BrokenError(f"{len(refused)} of {self.episodes} episodes do not load, first {refused[0]}")

    def settings(self) -> None:
        if self.unlike:
            raise BrokenError(self.unlike[0])

    def determinism(self) -> str | None:
        if not self.scenes:
            return "it needs settings to pass"
        for env, who in ((self.make(), "a new generator"), (self.env, "the same generator")):
            for episode in reversed(list(self.scenes)[:_REPEATED]):
                if env.scene(self.seed, episode) != self.scenes[episode]:
                    raise BrokenError(f"{who} gives another scene for seed {self.seed}, episode {episode}")
        return None

    def variety(self) -> Note | str | None:
        scenes = list(self.scenes.values())
        if len(scenes) < 2:
            return "it needs two episodes or more"
        trips = [np.linalg.norm(s.goals - s.starts[:, : s.model.dim], axis=1).max() for s in scenes]
        if idle := sum(trip <= scenes[0].goal_radius for trip in trips):
            return Note(f"in {idle} of {len(scenes)} episodes every agent starts inside its goal")
        if all(scene == scenes[0] for scene in scenes):
            return Note("every episode has the same scene, so only noise tells them apart")
        return None
