"""Flies a controller, or a filter in front of one, for a few steps, and tests that it keeps the benchmark's rules."""

import copy
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ....controllers import Controller
from ....envs import Env, Observation, Simulator
from ... import radio_check
from ...parts import traits
from .checklist import BrokenError, Checklist, Verdict, form

REMEDIES = {
    "shapes": "Return a torch tensor [E, N, P] from `act`, for any number of episodes E and agents N, with P = "
    "`task.model.control_size`. Each counter is a tensor [E].",
    "finite": "Guard divisions, roots and logarithms, as in `distance.clamp(min=1e-9)`: agents start at rest, and "
    "`task.bounds` and the model's limits can be infinite.",
    "limits": "Return `self.task.model.clamp(control)`. The simulator clips it anyway, so the excess is never applied.",
    "determinism": "Draw noise with `self.task.normal(obs.step, count)`, not from a global generator, and start all "
    "that the controller remembers afresh in `reset`.",
    "independence": "Never reduce over dimension 0, which holds the episodes. Draw noise with "
    "`self.task.normal(obs.step, count)`: one generator for the batch ties an episode to its place in it.",
    "locality": "Agent i may use only its own row and the rows in `obs.neighbours[:, i]`, where -1 is padding, not the "
    "last agent. A method that passes messages, one edge a step, says so with the class attribute "
    "`communicates = True`.",
    "radio": radio_check.REMEDY,
}
_IDEAL = {"loss": 0.0, "delay": 0.0}  # a radio
_BATCH = (0, 1, 2)
_ROUNDING = 1e-4  # in control scales: a float32 matrix product may round otherwise in a batch of another size


def examine(make: Callable[[], Controller], env: Env, seed: int = 0, steps: int = 8) -> list[Verdict]:
    """Every check's verdict on the controllers that `make` gives, each of them new and placed."""
    return ControllerChecklist(make, env, seed, steps).verdicts()


class ControllerChecklist(Checklist):
    """The rules that make a comparison of controllers fair and repeatable."""

    remedies = REMEDIES
    needed = ("shapes", "finite", "determinism")

    def __init__(self, make: Callable[[], Controller], env: Env, seed: int, steps: int) -> None:
        self.make, self.env, self.seed, self.steps = make, env, seed, steps

    def shapes(self) -> None:
        self.used = self.make()
        self.seen, self.controls = self._fly(self.used, self.env, _BATCH)
        self.alone = self._fly(self.make(), self.env, _BATCH[-1:])[1]
        if not self.seen:
            raise BrokenError("it was never asked to act, as every agent starts at its goal: choose another scene")
        for name, values in self.used.counters().items():
            if not isinstance(values, Tensor) or values.shape != (len(_BATCH),):
                raise BrokenError(f"the counter {name!r} is {form(values)}, not a tensor [{len(_BATCH)}]")

    def finite(self) -> None:
        self._require(self.controls.isfinite(), "is not finite")

    def limits(self) -> str | None:
        limits = torch.tensor(self.env.template.model.limits)
        self._require(self.controls.abs() <= limits * (1 + 1e-6), f"exceeds the limits {limits.tolist()}")
        return None if limits.isfinite().any() else "this model has none"

    def determinism(self) -> None:
        for controller, who in ((self.make(), "a new controller"), (self.used, "the same controller, after `reset`,")):
            again = self._replay(controller, self.env, _BATCH, self.seen)
            self._require(again == self.controls, f"changes when {who} meets the same observations")

    def independence(self) -> None:
        # The other episodes are also disturbed, as in a fixed scene without noise they would equal this one.
        disturbed = copy.deepcopy(self.seen)
        for obs in disturbed:
            obs.state[:-1] += 0.1 * self.env.template.units.length
            obs.velocity[:-1] *= 0.5
        steps = min(len(self.alone), len(self.seen))
        scale = torch.tensor(Simulator(self.env, self.seed, [0]).task().control_scale)
        for together in (self.controls, self._replay(self.make(), self.env, _BATCH, disturbed)):
            same = (together[:steps, -1] - self.alone[:steps, 0]).abs() <= _ROUNDING * scale
            if not same.all():
                step, agent, _ = (~same).nonzero()[0].tolist()
                raise BrokenError(f"at step {step}, agent {agent} acts otherwise when other episodes share its batch")

    def locality(self) -> str | None:
        """On a chain, agents some edges from one end are put right in its way. It must not notice."""
        agents = len(self.env.template.agents)
        if agents < 2:
            return "it needs a scene with two agents or more"
        chain = [(i, i + 1) for i in range(agents - 1)] if agents > 2 else []
        env = self._env_with(graph={"type": "edges", "edges": chain}, radio=_IDEAL)
        seen, controls = self._fly(controller := self.make(), env, [0])
        talks = traits(controller)["communicates"]
        for end in (0, agents - 1):
            edges = (torch.arange(agents) - end).abs() * (1 if chain else len(seen) + 1)
            for least in (2, 3) if talks and chain else (2,):
                # News from `least` edges away can arrive at step `least` - 1, and no sooner.
                early = seen[: least - 1] if talks and chain else seen
                far = (edges >= least).nonzero()[:, 0]
                moved = self._replay(self.make(), env, [0], [self._crowd(obs, end, far) for obs in early])
                if (changed := (moved != controls[: len(moved)])[:, 0, end].any(-1)).any():
                    step = changed.nonzero()[0].item()
                    raise BrokenError(
                        f"at step {step}, agent {end} reacts to agents {far[:8].tolist()}, not its neighbours"
                    )
        return None

    def radio(self) -> str | None:
        """A fault counts only on a scene whose radio is delayed, as elsewhere fresh rows are what is heard."""
        scene = self.env.template
        if len(scene.agents) < 2:
            return "it needs a scene with two agents or more"
        env = self.env if scene.radio.delay else self._env_with(radio={"delay": 2 * scene.dt})
        if not (how := radio_check.eavesdropping(self.make(), env, self.seed)):
            return None
        if scene.radio.delay:
            raise BrokenError(how)
        return f"this scene has no env.radio.delay, under which it would be refused: {how}. {radio_check.REMEDY}"

    def _env_with(self, **settings: object) -> Env:
        return Env(self.env.generator, **self.env.settings | settings)

    def _crowd(self, obs: Observation, agent: int, others: Tensor) -> Observation:
        """The observation with `others` just ahead of `agent`, and coming at it."""
        scene, obs = self.env.scene(self.seed, 0), copy.deepcopy(obs)
        ahead = torch.nn.functional.normalize(torch.from_numpy(scene.goals[agent]) - obs.position[0, agent], dim=0)
        gaps = 2 * scene.model.radius + scene.units.length * (1 + torch.arange(len(others)))
        obs.state[0, others] += 0.1
        obs.position[0, others] = obs.position[0, agent] + gaps[:, None] * ahead + 0.1 * scene.units.length
        obs.velocity[0, others] = -scene.units.speed * ahead
        return obs

    def _fly(self, controller: Controller, env: Env, episodes: Sequence[int]) -> tuple[list[Observation], Tensor]:
        """The observations, and the controls [T, E, N, P]."""
        simulator, controls = Simulator(env, self.seed, episodes), []
        seen: list[Observation] = []
        controller.reset(simulator.task())
        while len(seen) < self.steps and not simulator.done:
            seen.append(simulator.observe())
            controls.append(self._act(controller, seen[-1]))
            simulator.step(controls[-1])
        return seen, torch.stack(controls) if controls else torch.zeros(0)

    def _replay(self, controller: Controller, env: Env, episodes: Sequence[int], seen: list[Observation]) -> Tensor:
        controller.reset(Simulator(env, self.seed, episodes).task())
        return torch.stack([self._act(controller, obs) for obs in seen])

    def _act(self, controller: Controller, obs: Observation) -> Tensor:
        """The controls that count: those of inactive agents are 0."""
        control, shape = controller.act(copy.deepcopy(obs)), [*obs.active.shape, self.env.template.model.control_size]
        if not isinstance(control, Tensor) or list(control.shape) != shape:
            raise BrokenError(f"`act` returned {form(control)}, not a tensor {shape}")
        return control.detach().to("cpu", torch.float64).where(obs.active[..., None], 0.0)

    def _require(self, holds: Tensor, complaint: str) -> None:
        if not holds.all():
            step, episode, agent, _ = (~holds).nonzero()[0].tolist()
            control = ", ".join(f"{u:.4g}" for u in self.controls[step, episode, agent].tolist())
            raise BrokenError(f"at step {step}, agent {agent}'s control [{control}] {complaint}")


class FilterChecklist(ControllerChecklist):
    """The same rules, for a filter in front of a controller that keeps them."""

    remedies = REMEDIES | {"shapes": REMEDIES["shapes"].replace("`act`", "`correct`")}
