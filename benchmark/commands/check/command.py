"""The command line of `safeswarm check`: gives each plugin its checklist, and prints the verdicts."""

import functools
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from ....controllers import Controller, with_mapping
from ....core.checked import Count, check
from ....core.errors import NotApplicable
from ....envs.env import overlay
from ....envs.scene import make_model
from ... import arguments, devices, machine, parts, plugins
from ...config import Composer
from ...job import Job, Natural
from ...plugins import label_of
from .checklist import Checklist, Verdict
from .controller import ControllerChecklist, FilterChecklist
from .cost import CostChecklist
from .model import ModelChecklist
from .scene import SceneChecklist
from .subjects import Subject, find, overrides_for

#: One scene for each built-in model.
SCENES = ("forest", "swap", "corridor", "forest_3d")
#: The controller that a filter stands in front of, and the one whose config holds a cost term's keys.
_HOSTS = {"filter": "tracker", "cost": "path_integral"}

_Config = dict[str, Any]


class _Section(NamedTuple):
    """One plugin's checks in one setting."""

    heading: str
    checklist: type[Checklist]
    run: Callable[[], list[Verdict]]


def main(argv: list[str]) -> int:
    """Returns 1 if any check failed."""
    args = arguments.check(argv)
    own, overrides = arguments.take(args.overrides, ["steps"])
    steps = check("steps", own.get("steps", 8), Count)
    failures: list[tuple[type[Checklist], str]] = []
    sections, refusals = _sections(args.plugin, overrides, steps), []
    for heading, checklist, run in sections:
        print(heading, flush=True)
        try:
            verdicts = run()
        except NotApplicable as refusal:
            print(f"  not applicable: {refusal}")
            refusals.append(refusal)
            continue
        for name, status, detail in verdicts:
            print(f"  {name:<13} {status}{': ' if detail else ''}{detail}")
            if status == "FAILED":
                if (checklist, name) not in failures:
                    print(textwrap.indent(textwrap.fill(f"To mend it: {checklist.remedies[name]}", 100), " " * 16))
                failures.append((checklist, name))
    if refusals and len(refusals) == len(sections):
        raise NotApplicable(f"nothing was checked, as it refused every scene: {refusals[0]}")
    print(f"\nFailed checks: {len(failures)}." if failures else "\nNo check failed.")
    wrong_shapes = any(name == "shapes" and checklist is not ModelChecklist for checklist, name in failures)
    if wrong_shapes and not _scene_chosen(overrides):
        print("If it is written for one model only, name a scene that has it, such as env=swap for the point mass.")
    return int(bool(failures))


def _sections(plugin: str, overrides: Sequence[str], steps: int) -> list[_Section]:
    """All that is to be checked. Bad input is refused here, before any check runs."""
    composer, subjects, sections = Composer(), find(plugin), []
    for subject in subjects:
        own = overrides_for(subject, subjects, overrides)
        missing = [key for key, value in subject.parameters.items() if value == "???" and key not in _given(own)]
        if missing and len(subjects) > 1:
            print(f"{subject.kind} {label_of(subject.name)} is skipped: give a value to {', '.join(missing)}")
        else:
            configs = composer.sweep(composer.prepare([*_setting(subject, own), *own]), multirun=True)
            sections += [_PREPARE[subject.kind](subject, config, steps) for config in configs]
    return sections


def _given(overrides: Sequence[str]) -> dict[str, str]:
    return {key.lstrip("+"): value for key, _, value in (text.partition("=") for text in overrides)}


def _scene_chosen(overrides: Sequence[str]) -> bool:
    return any(key.split(".")[0] in ("env", "model") for key in _given(overrides))


def _setting(subject: Subject, overrides: Sequence[str]) -> Iterator[str]:
    """The overrides that bring in the plugin, with a controller and scenes for it unless the user names them."""
    kind, given = subject.kind, _given(overrides)
    if kind in _HOSTS and "controller" not in given:
        yield f"controller={_HOSTS[kind]}"
    yield f"{kind}={subject.name}"
    if kind != "env" and "env" not in given:
        model = subject.name if kind == "model" else given.get("model", "").split(",")[0]
        if model and getattr(plugins.resolve("model", model), "dim", None) == 3:
            yield "env=forest_3d"
        else:
            yield f"env={SCENES[0] if model or _scene_chosen(overrides) else ','.join(SCENES)}"


def _flown(subject: Subject, config: _Config, steps: int) -> _Section:
    job = Job(config, keep_refusal=True)
    checklist = FilterChecklist if subject.kind == "filter" else ControllerChecklist

    def make() -> Controller:
        controller = parts.build_controller(job.config["controller"])
        controller = with_mapping(controller) if job.env.template.lidar.range else controller
        controller.place(job.env.template.model, job.device, "torch" if job.backend == "torch" else job.options.backend)
        return controller

    def run() -> list[Verdict]:
        if job.refusal:
            raise job.refusal
        with machine.share_of_cores(job.options.threads, for_torch=job.backend != "fused"):
            verdicts = checklist(make, job.env, job.options.seed, steps).verdicts()
        advice = devices.advice(job.controller)
        return [*verdicts, Verdict("gpu", "note", advice)] if advice else verdicts

    heading = "{} on {} ({})".format(*job.labels, type(job.env.template.model).__name__)
    if subject.kind == "filter":
        heading = f"filter {label_of(subject.name)} in front of {heading}"
    return _Section(heading, checklist, run)


def _cost(subject: Subject, config: _Config, steps: int) -> _Section:
    label, env = label_of(subject.name), parts.build_env(config["env"])
    alone = {"type": _HOSTS["cost"], "costs": {label: config["controller"]["costs"][label] or {}}}

    def make() -> Any:
        return parts.build_controller(alone).costs[label]  # type: ignore[attr-defined]

    make()  # a bad parameter is bad input, and no failed check
    heading = f"cost {label} on {config['env']['name']} ({type(env.template.model).__name__})"
    return _Section(heading, CostChecklist, CostChecklist(make, env, _seed(config), steps).verdicts)


def _model(subject: Subject, config: _Config, steps: int) -> _Section:
    """The model gets the scene's body and limits without entering the scene, which would run it unchecked."""
    settings = {key: value for key, value in config["env"]["model"].items() if value is not None}
    usual = parts.build_env(config["env"] | {"model": None}).template.model
    model = make_model(overlay(usual, settings | {"type": plugins.resolve("model", settings["type"])}))
    checklist = ModelChecklist(model, functools.partial(parts.build_env, config["env"]), _seed(config), steps)
    return _Section(f"model {label_of(subject.name)} on {config['env']['name']}", ModelChecklist, checklist.verdicts)


def _scene(subject: Subject, config: _Config, steps: int) -> _Section:
    env, episodes = config["env"], check("episodes", config["episodes"], Count)
    parts.build_generator(env)  # a bad parameter is bad input, and no failed check
    checklist = SceneChecklist(functools.partial(parts.build_env, env), _seed(config), episodes)
    return _Section(f"scene {env['name']}, {episodes} episodes", SceneChecklist, checklist.verdicts)


def _seed(config: _Config) -> int:
    return check("seed", config["seed"], Natural)


_PREPARE = {"controller": _flown, "filter": _flown, "cost": _cost, "model": _model, "env": _scene}
