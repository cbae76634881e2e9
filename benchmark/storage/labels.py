"""Labels stored jobs: by their names, and by whatever tells jobs of one name apart."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from .. import naming
from .study import StoredJob

_NOT_SETTINGS = {"seed", "episodes", "out", "batch_size", "record", "device", "backend"}
_NOT_SETTINGS |= {"shard", "shards", "threads", "plugins"}
#: The key of each side's digest in meta.json, and its word in a label.
_DIGESTS = {"controller": ("code_digest", "code"), "env": ("env_digest", "content")}
_LONGEST_SUFFIX = 48
#: A disturbance that is off, which a label that is too long does without.
_NO_DOSE = re.compile(r"(delay|wind|gust\.speed|observation_noise|radio\.(loss|delay))=(None|[][0., ]+)")


def label(jobs: Sequence[StoredJob]) -> list[str]:
    """Fill in each job's `labels`, `swept` and `shown`. Returns the swept keys."""
    swept = _label_side(jobs, "controller") + _label_side(jobs, "env")
    for job in jobs:
        settings = _settings(job, "controller") | _settings(job, "env")
        job.swept = {key: settings.get(key) for key in swept}
    _show(jobs)
    return swept


def flatten(value: Any, key: str) -> dict[str, Any]:
    """Dotted keys for nested mappings and lists of mappings. Any other list is one value, as text."""
    if isinstance(value, list) and all(isinstance(item, Mapping) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        return {k: v for name, item in value.items() for k, v in flatten(item, f"{key}.{name}").items()}
    if isinstance(value, list) or value != value:  # NaN would differ from itself
        return {key: json.dumps(value, default=str, sort_keys=True)}
    return {key: value}


def differing(settings: Sequence[Mapping[str, Any]]) -> list[str]:
    """The keys, in order, whose values are not the same in all of these flat settings."""
    every_key = sorted({key for own in settings for key in own})
    return [key for key in every_key if len({own.get(key) for own in settings}) > 1]


def sort_key(value: Any) -> tuple[int, float, str]:
    """Orders a parameter's values: numbers by size, then the rest as text."""
    return (0, value, "") if isinstance(value, int | float) else (1, 0, str(value))


def grouped(jobs: Iterable[StoredJob], key: Callable[[StoredJob], Any]) -> dict[Any, list[StoredJob]]:
    """The jobs by `key`, in the order in which they come."""
    groups = defaultdict(list)
    for job in jobs:
        groups[key(job)].append(job)
    return groups


def _settings(job: StoredJob, side: str) -> dict[str, Any]:
    own = {key: value for key, value in job.config[side].items() if key not in ("name", "search")}
    settings = flatten(own, side)
    if side == "controller":
        for key in job.config.keys() - _NOT_SETTINGS - {"controller", "env"}:
            settings |= flatten(job.config[key], key)
    return settings


def _label_side(jobs: Sequence[StoredJob], side: str) -> list[str]:
    """Fill in each job's label for "controller" or "env". Returns the keys that differ among jobs of one name."""
    by_name = grouped(jobs, lambda job: job.names[side])
    taken, swept = set(by_name), []
    for kin in by_name.values():
        settings = [_settings(job, side) for job in kin]
        keys = differing(settings)
        variants = defaultdict(list)
        for job, own in zip(kin, settings, strict=True):
            variants[tuple(map(own.get, keys))].append(job)
        for number, values in enumerate(sorted(variants, key=lambda values: [*map(sort_key, values)]), 1):
            words = [f"{key.removeprefix(side + '.')}={value}" for key, value in zip(keys, values, strict=True)]
            _label_versions(variants[values], side, _shortened(words, side, number), taken)
        swept += keys
    return list(dict.fromkeys(swept))


def _shortened(words: list[str], side: str, number: int) -> list[str]:
    """The `key=value` words of a name's `number`-th setting, or what stands for them if they are too long."""
    if side == "env" and len(", ".join(words)) > _LONGEST_SUFFIX:
        words = [word for word in words if not _NO_DOSE.fullmatch(word)] or ["undisturbed"]
    return [f"setting {number}"] if len(", ".join(words)) > _LONGEST_SUFFIX else words


def _label_versions(jobs: Sequence[StoredJob], side: str, words: list[str], taken: set[str]) -> None:
    """Label the jobs of one setting, each version of its code or content apart, with labels that are not `taken`."""
    name, (digest_key, word) = jobs[0].names[side], _DIGESTS[side]
    versions = grouped(jobs, lambda job: str(job.meta.get(digest_key) or ""))
    # A job that failed early may have no digest. It has no rows either, so it joins its nearest kin.
    if len(versions) > 1 and "" in versions and not any(len(job.rows) for job in versions[""]):
        empty = versions.pop("")
        versions[min(versions)] += empty
    for digest, members in sorted(versions.items()):
        suffix = ", ".join([*words, f"{word} {digest[:6] or 'unknown'}"] if len(versions) > 1 else words)
        text = f"{name} ({suffix})" if suffix else name
        while suffix and text in taken:
            text += "'"
        taken.add(text)
        for job in members:
            job.labels[side] = text


def _show(jobs: Sequence[StoredJob]) -> None:
    """Fill in `shown`. Each controller label takes its shortest typed name; those that share one are then parted."""
    by_label, stand_ins = grouped(jobs, lambda job: job.labels["controller"]), []
    for stored_label, members in by_label.items():
        names = [stored_label if naming.is_titled(job.typed) else job.typed for job in members if job.typed]
        job = max(members, key=lambda job: (len(job.rows), bool(job.meta.get("code_digest"))))
        own = job.config["controller"]
        own = own | {"name": min(names, key=len, default=stored_label), "stored_name": own["name"]}
        stand_ins.append(StoredJob(job.folder, job.meta, job.config | {"controller": own}, job.rows))
    _label_side(stand_ins, "controller")
    for members, stand_in in zip(by_label.values(), stand_ins, strict=True):
        for job in members:
            job.shown = stand_in.labels["controller"]
