"""Writes overrides in Hydra's grammar."""

from collections.abc import Mapping
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from .. import plugins
from ..parts import describe

_TEXT_KEYS = (".path", ".name", ".map", ".scen")


def quote(text: str) -> str:
    """Text as a value in an override."""
    return QuotedString(text, Quote.single).with_quotes()


def override(key: str, value: Any) -> str:
    """An override that sets `key` to a Python value."""

    def write(item: Any) -> str:
        if isinstance(item, Mapping):
            return "{" + ",".join(f"{k}:{write(v)}" for k, v in item.items()) + "}"
        if isinstance(item, list):
            return "[" + ",".join(map(write, item)) + "]"
        return quote(item) if isinstance(item, str) else "null" if item is None else str(item)

    return f"{key}={write(describe(value))}"


def rewritten(text: str) -> str:
    """One of the user's overrides, other than the choice of a group's option, as Hydra takes it."""
    key, _, value = text.partition("=")
    if key.lstrip("+").split(".")[:2] == ["env", "plant"]:
        return _plant_override(key.lstrip("+"), value)
    if (key == "out" or key.endswith(_TEXT_KEYS)) and not value.startswith(("'", '"', "$")):
        # Hydra's grammar refuses brackets and accents, which paths and labels have, unless they are quoted.
        return f"{key}={','.join(map(quote, [value] if key == 'out' else value.split(',')))}"
    return text


def _plant_override(key: str, value: str) -> str:
    """`env.plant=NAME` sets the type. The other keys are added freely, since only the plant knows which it has."""
    if key in ("env.plant", "env.plant.type") and not value.startswith(("{", "[", "$", "choice(")):
        names = [name.strip(" '\"") for name in value.split(",")]
        types = [n if n == "null" else quote(plugins.reference("plant", plugins.resolve("plant", n))) for n in names]
        return f"++env.plant.type={','.join(types)}"
    return f"++{key}={value}"
