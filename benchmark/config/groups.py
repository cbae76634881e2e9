"""Registers parts with Hydra as the options of its config groups: ours, and the plugins that a command names."""

import re
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from ...core.errors import InputError
from ...core.text import read_yaml
from .. import plugins
from ..parts import defaults

#: Where each group's options land in the config.
PACKAGES = {
    "controller": "controller",
    "filter": "controller.filters.{}",
    "cost": "controller.costs.{}",
    "model": "env.model",
    "env": "env",
}
#: Our controllers' and scenes' own groups hold the files of conf/, which build on the classes in these.
_CLASS_GROUPS = {"controller": "core", "env": "family"}


def register_built_ins() -> None:
    """Make each of our classes an option."""
    for kind, package in PACKAGES.items():
        for name in plugins.BUILT_IN[kind].keys() - {"file"}:
            node, group = defaults(kind, plugins.resolve(kind, name)), _CLASS_GROUPS.get(kind, kind)
            ConfigStore.instance().store(name, node, group, package.format(name), provider="safeswarm")


def register_stored(path: Path) -> str:
    """Make a stored `config.yaml` a config to start from. Returns its name."""
    ConfigStore.instance().store("safeswarm_stored", {"defaults": ["job", "_self_"], **_read(path)})
    return "safeswarm_stored"


def option(kind: str, name: str, directory: Path | None) -> str:
    """The option that `kind=name` stands for. A plugin, or a controller's file, is registered under a name of its own.

    `directory` is a folder of the user's own config groups.
    """
    folders = [plugins.ROOT / "conf", *filter(None, [directory])]
    files = {path.resolve() for folder in folders if (path := Path(f"{folder}/{kind}/{name}.yaml")).is_file()}
    if len(files) > 1:  # Hydra would take ours without a word
        raise InputError(f"{kind}={name} is both built in and in {directory}: rename your file")
    if files or name == "null" or (kind not in _CLASS_GROUPS and name in plugins.BUILT_IN[kind]):
        return name
    is_file = kind == "controller" and name.endswith((".yaml", ".yml"))
    node = _controller_file(Path(name)) if is_file else _plugin(kind, name)
    registered = "plugin_" + re.sub(r"\W", lambda match: f"_{ord(match[0]):x}", name, flags=re.ASCII)
    ConfigStore.instance().store(registered, node, kind, PACKAGES[kind].format(plugins.label_of(name)))
    return registered


def _controller_file(path: Path) -> dict[str, Any]:
    """A controller's config, from a file of its own or from a whole job's."""
    content = _read(path)
    node = {"name": path.stem, **content.get("controller", content)}
    if "defaults" in node and "_self_" not in node["defaults"]:
        node["defaults"] = [*node["defaults"], "_self_"]
    return node


def _plugin(kind: str, name: str) -> dict[str, Any]:
    node = defaults(kind, plugins.resolve(kind, name))
    if kind in ("controller", "env"):
        node = {"name": plugins.label_of(name), **node}
    return {"defaults": ["/env/common/settings@_here_", "_self_"], **node} if kind == "env" else node


def _read(path: Path) -> dict[str, Any]:
    content = read_yaml(path)
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected a mapping of keys")
    return content
