"""Which plugins the first argument names, and which of the overrides are meant for each."""

import inspect
from collections.abc import Sequence
from typing import NamedTuple

from ....core.checked import unknown
from ....envs import InputError, Model, Scene
from ... import plugins
from ...plugins import label_of


class Subject(NamedTuple):
    """One plugin under test."""

    kind: str  # a key of `plugins.KINDS`
    name: str  # as that kind's key takes it

    @property
    def prefix(self) -> str:
        """What the keys of its parameters begin with."""
        fixed = {"controller": "controller.", "model": "env.model.", "env": "env."}
        return fixed.get(self.kind) or f"controller.{self.kind}s.{label_of(self.name)}."

    @property
    def parameters(self) -> dict[str, object]:
        """Its class's keys, with their defaults. A controller or a scene that a config describes has none."""
        if self.kind == "controller" or self.name in plugins.options(self.kind):
            return {}
        found = plugins.parameters(plugins.resolve(self.kind, self.name))
        return {self.prefix + name: value for name, value in found.items()}

    def owns(self, key: str) -> bool:
        """Whether the key means something only where this plugin takes part."""
        if self.kind in ("model", "env"):
            common = plugins.parameters(Model) if self.kind == "model" else Scene.model_fields
            return key in self.parameters and key.removeprefix(self.prefix) not in common
        return key.startswith(self.prefix)


def find(text: str) -> list[Subject]:
    """The plugins behind `NAME`, `KIND=NAME` or `+KIND=NAME`, where commas may join several names."""
    key, _, value = text.partition("=")
    if (kind := key.lstrip("+")) in plugins.KINDS and value:
        if kind == "controller":  # any sweep that Hydra takes
            return [Subject(kind, value)]
        return [Subject(kind, name.strip(" '\"")) for name in value.strip("[]").split(",")]
    if text.startswith(("glob(", "choice(")):
        return [Subject("controller", text)]
    return [subject for name in text.split(",") for subject in _named(name.strip(" '\""))]


def overrides_for(subject: Subject, subjects: Sequence[Subject], overrides: Sequence[str]) -> list[str]:
    """All overrides but those that set another subject's parameters, or would take this subject's place."""
    keys = [text.partition("=")[0].lstrip("+~") for text in overrides]
    given = dict(zip(keys, (text.partition("=")[2] for text in overrides), strict=True))
    if subject.kind in keys and all(other.kind == subject.kind for other in subjects):
        raise InputError(f"{subject.kind}: is given twice; to check several, join their names with commas")

    def meant(key: str) -> bool:
        """A plugin's keys also go to the checks that it joins, as a model does through `+model=`."""
        if subject.kind == "env" and "env" in given and key.startswith("env."):  # they describe the others' scene
            return key in subject.parameters
        owners = [other for other in subjects if other.owns(key)]
        if any(other.kind != "controller" for other in owners):  # its keys lie among the controller's
            owners = [other for other in owners if other.kind != "controller"]
        joins = any(o.kind != subject.kind and o.name.split(":")[0] in given.get(o.kind, "") for o in owners)
        return key != subject.kind and (not owners or subject in owners or joins)

    return [text for text, key in zip(overrides, keys, strict=True) if meant(key)]


def _named(name: str) -> list[Subject]:
    if name.endswith((".yaml", ".yml")) or (plugins.ROOT / "conf/controller" / f"{name}.yaml").is_file():
        return [Subject("controller", name)]
    if any(mark in name for mark in ".:"):
        return _defined(name, name)
    ours = {kind: {*plugins.BUILT_IN[kind], *plugins.options_beside(kind, name)} for kind in plugins.KINDS}
    theirs = {kind: plugins.discover(kind) for kind in plugins.KINDS}
    found = []
    for kind in plugins.KINDS:
        if name in ours[kind]:
            found.append(Subject(kind, name))
        elif name in theirs[kind]:
            found += [subject for subject in _defined(theirs[kind][name], name) if subject.kind == kind]
    if not found:
        raise unknown("plugin", name, {known for names in (*ours.values(), *theirs.values()) for known in names})
    return found


def _defined(target: str, name: str) -> list[Subject]:
    """The plugins in `FILE.py[:Class]` or `module[:Class]`. One that is alone of its kind goes by `name`."""
    where, attribute = plugins.split(target)
    module = plugins.load(where)
    classes = [getattr(module, attribute, None)] if attribute else plugins.leaf_classes(module)
    if attribute and inspect.isfunction(classes[0]):
        return [Subject("controller", name)]
    found = []
    for kind in plugins.KINDS:
        kin = [c for c in classes if isinstance(c, type) and plugins.kind_of(c) == kind]
        found += [Subject(kind, name if len(kin) == 1 else f"{where}:{c.__name__}") for c in kin]
    if not found:
        what = f"named {attribute}" if attribute else f"of its own; name a function as {where}:FUNCTION"
        raise InputError(f"{where} has no subclass of Controller, Filter, Cost, Model or Generator {what}")
    return found
