"""The reference pages, from the commands' help, the configs, and the docstrings and comments of the classes."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import pkgutil
import re
from collections.abc import Iterator
from pathlib import Path

from safeswarm.benchmark import cli, plugins
from safeswarm.benchmark.report.formats import markdown_text

_KINDS = {
    "controller": ("Controllers", "A config's `type` names one of these. Its keys are under `controller`."),
    "filter": ("Filters", "`+filter=NAME` adds one. Its keys are under `controller.filters.NAME`."),
    "cost": ("Cost terms", "`+cost=NAME` adds one. Its keys are under `controller.costs.NAME`."),
    "model": ("Models", "`env.model.type=NAME` chooses one. Its keys are under `env.model`."),
    "plant": ("Plants", "`env.plant=NAME` chooses one. Its keys are under `env.plant`."),
    "env": (
        "Scenes",
        "`env=NAME` chooses one. Its keys are under `env`, with [those of any scene](../docs/scenes.md#keys).",
    ),
}
_EXPORTING = ("benchmark", "controllers", "envs")
_FURTHER = ("envs.plants.Response", "benchmark.commands.tune.tune", "benchmark.storage.load.load", "benchmark.stats")
_FURTHER += ("envs.learning.parallel.ParallelEnv", "envs.learning.batched.BatchedEnv")


def write(folder: Path) -> None:
    """One page for each of the functions below."""
    folder.mkdir()
    for page in (commands, configs, keys, python):
        (folder / f"{page.__name__}.md").write_text("\n\n".join(page()) + "\n", encoding="utf-8")


def commands() -> Iterator[str]:
    yield "# Commands"
    for name, (parse, *_) in cli.COMMANDS.items():
        with contextlib.redirect_stdout(said := io.StringIO()), contextlib.suppress(SystemExit):
            parse(["--help"])
        yield f"## {name}\n\n```text\n{said.getvalue()}```"


def configs() -> Iterator[str]:
    yield "# Configs"
    yield "Each sets some of [the keys](keys.md), and inherits the rest from its `defaults`."
    for group, key in (("controller", "controller"), ("env", "env"), ("experiment", "+experiment")):
        yield f"## {key}="
        for name, path in plugins.configs(group).items():
            yield f"### {name}\n\n```yaml\n{path.read_text(encoding='utf-8')}```"


def keys() -> Iterator[str]:
    yield "# Keys"
    yield "These are the classes' own defaults, which [a config](configs.md) may change."
    for kind, (title, use) in _KINDS.items():
        yield f"## {title}\n\n{use}"
        for name in plugins.BUILT_IN[kind]:
            cls = plugins.resolve(kind, name)
            yield f"### {name}"
            yield re.sub(r"^\S.*", lambda line: line[0].replace("*", r"\*"), inspect.getdoc(cls) or "", flags=re.M)
            yield _table_of_fields(cls)


def _table_of_fields(cls: type) -> str:
    """A field's meaning is the comment beside or above it, in the nearest class that has one."""
    sources = [inspect.getsource(base) for base in cls.__mro__ if dataclasses.is_dataclass(base)]
    rows = []
    for field in (field for field in dataclasses.fields(cls) if field.init):
        comment = re.compile(rf"^    {field.name}: .*?  # (.*)|((?:^    #:.*\n)+)    {field.name}: ", re.MULTILINE)
        found = next(filter(None, map(comment.search, sources)), None)
        meaning = " ".join((found[1] or found[2]).replace("#:", "").split()) if found else ""
        default = "" if field.default is dataclasses.MISSING else f"`{json.dumps(field.default, default=str)}`"
        rows.append(f"| `{field.name}` | {default} | {_in_a_cell(meaning)} |")
    return "\n".join(["| Field | Default | Meaning |", "|---|---|---|", *rows]) if rows else ""


def _in_a_cell(comment: str) -> str:
    """A comment's backticks still mark code."""
    return "`".join(text if index % 2 else markdown_text(text) for index, text in enumerate(comment.split("`")))


def python() -> Iterator[str]:
    yield "# Python"
    yield "Shapes count E episodes, N agents, M states, P controls and D dimensions."
    for package in _EXPORTING:
        yield f"## safeswarm.{package}"
        for name in importlib.import_module(f"safeswarm.{package}").__all__:
            yield from _described(f"safeswarm.{package}.{name}", full_path=False)
    yield "## Further names"
    for name in _FURTHER:
        yield from _described(f"safeswarm.{name}", full_path=True)


def _described(path: str, full_path: bool) -> Iterator[str]:
    """mkdocstrings shows docstrings, but not the comments on a dataclass's fields."""
    yield f"::: {path}\n    options: {{heading_level: 3, show_root_full_path: {json.dumps(full_path)}}}"
    if isinstance(found := pkgutil.resolve_name(path), type) and dataclasses.is_dataclass(found):
        yield _table_of_fields(found)
