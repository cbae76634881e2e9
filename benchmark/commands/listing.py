"""`safeswarm list`: what can be named on the command line. It reads files as text, and runs no plugin's code."""

import ast
import itertools
from collections.abc import Iterator
from pathlib import Path

from .. import arguments, plugins

_TITLES = {
    "controller": "controllers (controller=NAME)",
    "filter": "filters (+filter=NAME)",
    "cost": "cost terms (+cost=NAME)",
    "model": "models (+model=NAME)",
    "plant": "plants (env.plant=NAME)",
    "env": "scenes (env=NAME)",
    "experiment": "experiments (+experiment=NAME)",
}


def entries(kind: str) -> Iterator[tuple[str, str]]:
    """The name and one-line summary of each part of one kind: ours, and then the plugins."""
    classes, configs = plugins.BUILT_IN.get(kind, {}), plugins.options(kind)
    comments = _folded({name: _comment(path) for name, path in configs.items()})
    for name, comment in (comments or dict.fromkeys(classes, "")).items():
        if not comment and name in classes:
            module, _, cls = classes[name].partition(":")
            path = plugins.ROOT.joinpath(*module.split("."))
            comment = _docstring(sorted(path.glob("*.py")) if path.is_dir() else [path.with_suffix(".py")], cls)
        yield name, comment
    for name, where in sorted(plugins.discover(kind).items()) if kind in plugins.KINDS else ():
        if name in configs or name in classes:
            yield name, f"[plugin {where}] hidden by the built-in of this name: rename it"
        elif where.endswith(".py"):
            outline = plugins.outline(Path(where))
            summary = f"BROKEN: {outline.error}" if outline.error else _docstring([Path(where)])
            yield name, f"[plugin {where}] {summary}"
        else:
            yield name, f"[plugin {where}]"


def _folded(comments: dict[str, str]) -> dict[str, str]:
    """The configs of a folder that all begin alike, as tuned ones do, share one line."""
    plain = [name for name in comments if "/" not in name]
    lines: dict[str, str] = {}
    for folder, group in itertools.groupby(comments, lambda name: name.rpartition("/")[0]):
        own = {name: comments[name] for name in group}
        if folder and len(own) > 1 and len(shared := set(own.values())) == 1:
            lacking = ", ".join(name for name in plain if f"{folder}/{name}" not in own)
            own = {f"{folder}/NAME": shared.pop() + f" Not for {lacking}." * bool(lacking)}
        lines |= own
    return lines


def _comment(path: Path) -> str:
    """The comment that a config begins with."""
    lines = [line for line in path.read_text(encoding="utf-8").splitlines() if "@package" not in line]
    return lines[0].lstrip("# ") if lines and lines[0].startswith("#") else ""


def _docstring(paths: list[Path], name: str | None = None) -> str:
    """The first line on the class `name`; without one, on the module or else its last class that has any."""
    for path in paths:
        tree = ast.parse(path.read_bytes())
        classes = [node for node in tree.body if isinstance(node, ast.ClassDef) and name in (None, node.name)]
        texts = [ast.get_docstring(node) for node in reversed(classes)]
        for text in filter(None, texts if name else [ast.get_docstring(tree), *texts]):
            sentence = " ".join(text.split("\n\n")[0].split()).split(". ")[0].rstrip(".")
            return sentence + (" ..." if sentence.endswith((",", ":")) else ".")
    return ""


def main(argv: list[str]) -> int:
    """Always 0: a broken plugin is shown as such."""
    chosen = arguments.listing(argv).kind
    for kind in [chosen] if chosen else _TITLES:
        rows = list(entries(kind))
        width = max((len(name) for name, _ in rows), default=0)
        print(_TITLES[kind], *(f"  {name:<{width}}  {summary}".rstrip() for name, summary in rows), "", sep="\n")
    return 0
