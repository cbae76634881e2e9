"""Flies trials in processes of their own, so that even a crash ends only its trial, and keeps the outcomes."""

import contextlib
import hashlib
import json
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from ..pool import Pool, Result
from ..storage.recording import Arrays
from .trials import Outcome, Trial, crashed, film, fly

Item = TypeVar("Item")


class Journal:
    """The outcomes of the trials that have been flown, a line each. A line that a kill has torn is flown again."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock, self._known = path, threading.Lock(), {}
        for line in path.read_bytes().splitlines() if path.exists() else ():
            with contextlib.suppress(ValueError, TypeError):
                key, outcomes = json.loads(line)
                self._known[key] = [Outcome(*outcome) for outcome in outcomes]

    def __len__(self) -> int:
        return len(self._known)

    def recall(self, trial: Trial, fly: Callable[[Trial], list[Outcome]]) -> list[Outcome]:
        """The trial's outcomes, for which it is flown only once."""
        key = hashlib.sha256(json.dumps(trial).encode()).hexdigest()[:24]
        if key not in self._known:
            self._known[key] = outcomes = fly(trial)
            with self._lock, self._path.open("a", encoding="ascii") as file:
                file.write("\n" + json.dumps([key, outcomes]))
        return self._known[key]


class Workers(Pool):
    """`count` processes that fly a job's `config`."""

    def __init__(self, config: Mapping[str, Any], count: int, journal: Journal) -> None:
        super().__init__(count)
        self._config, self._journal = config, journal

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Side by side, for work that flies trials."""
        return self._threads.map(work, items)

    def fly(self, trial: Trial) -> list[Outcome]:
        return self._journal.recall(trial, self._fly)

    def film(self, trial: Trial) -> Arrays:
        try:
            return self.call(film, self._config, trial)
        except ChildProcessError:
            return film(None, trial)

    def _fly(self, trial: Trial) -> list[Outcome]:
        """A crash counts for every episode of its trial."""
        try:
            return self.call(fly, self._config, trial)
        except ChildProcessError as crash:
            return [crashed(trial, str(crash))] * len(trial.episodes)
