"""Parameters that check themselves against their type annotations."""

import dataclasses
import difflib
import functools
import inspect
import typing
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from .errors import InputError

# The upper bound keeps every product of parameters finite in float32.
Number = Annotated[float, Field(ge=-1e12, le=1e12)]
Positive = Annotated[float, Field(gt=0, le=1e12)]
NonNegative = Annotated[float, Field(ge=0, le=1e12)]
Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(gt=0)]
Index = Annotated[int, Field(ge=0)]

_RULES = ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)


class Record(BaseModel):
    """Base for frozen data that users write: an unknown key or a number that is not finite is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the closest match."""
    names = sorted(known)
    # The parent that all keys share would make any two of them look alike.
    parent = str(name)[: str(name).rfind(".") + 1] if kind == "key" else ""
    leaves = [other.removeprefix(parent) for other in names]
    close = difflib.get_close_matches(str(name).removeprefix(parent).lower(), leaves, n=1)
    hint = f" Did you mean {parent + close[0]!r}?" if close else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Known: {', '.join(names) or 'none'}")


def describe(error: ValidationError, prefix: str = "") -> str:
    """Pydantic's first complaints as one line of `key: reason (got value)`."""
    lines: dict[str, str] = {}
    for item in error.errors():
        # Pydantic names the member of a union in the location; users wrote no such key.
        parts = [str(p) for p in item["loc"] if not any(mark in str(p) for mark in ("[", "constrained-"))]
        key = ".".join(filter(None, [prefix, *parts]))
        if item["type"] == "extra_forbidden":
            reason = "unknown key"
        elif item["type"] == "missing":
            reason = "missing"
        else:
            reason = f"{item['msg'].removeprefix('Value error, ')} (got {item['input']!r:.60})"
        lines.setdefault(key, f"{key}: {reason}" if key else reason)
    return "; ".join(list(lines.values())[:3])


def check(key: str, value: Any, annotation: Any) -> Any:
    """`value` converted to `annotation`, or an error that names `key`."""
    try:
        return _adapter(annotation).validate_python(value)
    except ValidationError as error:
        raise InputError(describe(error, key)) from None


@functools.cache
def _adapter(annotation: Any) -> TypeAdapter[Any]:
    return TypeAdapter(annotation, config=_RULES)


def construct(cls: Any, values: Mapping[str, Any], key: str) -> Any:
    """`cls(**values)`, with errors that name the config key `key` under which the values stand."""
    parameters, prefix = inspect.signature(cls).parameters, f"{key}." if key else ""
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for name in values:
            if name not in parameters:
                raise unknown("key", f"{prefix}{name}", [prefix + p for p in parameters])
        for name, parameter in parameters.items():
            if parameter.default is parameter.empty and name not in values:
                raise InputError(f"{prefix}{name}: missing")
    try:
        return cls(**values)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def chosen(settings: str | Mapping[str, Any], key: str, known: Mapping[str, type]) -> tuple[type, dict[str, Any]]:
    """The class and values of a name, or of a mapping whose `type` is a class or a name, by default the first."""
    values = {"type": settings} if isinstance(settings, str) else dict(settings)
    kind = values.pop("type", next(iter(known)))
    if not isinstance(kind, type) and (not isinstance(kind, str) or kind not in known):
        raise InputError(f"{key}.type: {unknown(key, kind, known)}")
    return kind if isinstance(kind, type) else known[kind], values


class Checked:
    """Base for dataclasses whose fields are converted and checked when an instance is made.

    A field whose metadata has `checked=False` holds other objects and is left as it is.
    """

    def __post_init__(self) -> None:
        hints = typing.get_type_hints(type(self), include_extras=True)
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            hint = hints[field.name]
            if field.init and field.metadata.get("checked", True) and not dataclasses.is_dataclass(hint):
                object.__setattr__(self, field.name, check(field.name, getattr(self, field.name), hint))
