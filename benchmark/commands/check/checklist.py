"""What the checks of every kind of plugin share."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from ....core import signals
from ....core.errors import NotApplicable
from ... import plugins


class Verdict(NamedTuple):
    """The outcome of one check."""

    check: str
    status: str  # ok, FAILED, skipped or note
    detail: str = ""


class BrokenError(Exception):
    """The plugin broke the rule under test."""


class Note(str):
    """What a check found out, where that is no failure."""


class Checklist:
    """A method for each check. It raises on failure, and may return a `Note`, or the reason why it does not apply."""

    #: The checks in order, each with how to mend a failure.
    remedies: ClassVar[Mapping[str, str]]
    #: The checks without which the later ones mean nothing.
    needed: ClassVar[tuple[str, ...]]

    def verdicts(self) -> list[Verdict]:
        """Run every check. `NotApplicable` from the first one goes to the caller, as then none says anything."""
        verdicts, blocker = [], ""
        for name in self.remedies:
            try:
                with signals.watched():
                    said = f"it needs {blocker} to pass" if blocker else getattr(self, name)()
                status = "note" if isinstance(said, Note) else "skipped" if said else "ok"
                verdicts.append(Verdict(name, status, said or ""))
            except plugins.FAILURES as error:
                if isinstance(error, NotApplicable) and not verdicts:
                    raise
                detail = str(error) if isinstance(error, BrokenError) else f"it raised {plugins.blame(error)}"
                verdicts.append(Verdict(name, "FAILED", detail))
                blocker = name if name in self.needed else ""
        return verdicts


def form(value: Any) -> str:
    """A value's type or shape, for a message."""
    return f"a tensor {list(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
