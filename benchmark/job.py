"""One controller on one environment with one seed: checked, built, and given its place on disk."""

import functools
import hashlib
import inspect
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import torch
from pydantic import Field

from .. import controllers
from ..controllers import Controller
from ..core.checked import Checked, Count, construct
from ..envs import Env, InputError, NotApplicable, Simulator
from . import devices, machine, parts, plugins
from .episodes import Batch
from .radio_check import REMEDY, eavesdropping
from .storage.digest import code_digest
from .storage.store import Request

Natural = Annotated[int, Field(ge=0, lt=2**63)]

_BATCH_AGENTS = 768  # enough to hide Python's overhead, and little to lose when a job is killed
_BATCH_BYTES = 1e9
_GPU_AGENTS = 8 * _BATCH_AGENTS  # their samples fill a GPU, and their distance fields still fit the host


@dataclass(kw_only=True)
class Options(Checked):
    """The top-level keys of a config. conf/job.yaml holds their defaults and meanings."""

    episodes: Annotated[int, Field(gt=0, le=10**9)]
    seed: Natural
    out: Path | None
    batch_size: Count | None
    device: Literal["auto", "cpu", "cuda"]
    backend: Literal["auto", "fused", "warp", "torch"]
    record: Natural | Literal["all"]
    threads: Count | None
    shards: Count
    shard: Natural | None


class Job:
    """Making one checks everything that can be checked before any work.

    `controller` and `env` are used in place of building them, when the caller already holds the objects. With
    `keep_refusal`, a controller's `NotApplicable` is raised only when the job runs, so that its folder can hold it.
    `typed` is the controller's name in tables, as `naming` describes it; it decides nothing about the job.
    """

    def __init__(
        self,
        config: Mapping[str, Any],
        controller: Controller | None = None,
        env: Env | None = None,
        keep_refusal: bool = False,
        typed: str = "",
    ) -> None:
        self.typed = typed
        values = {key: value for key, value in config.items() if key not in ("controller", "env")}
        self.options = options = construct(Options, values, "")
        if (options.shard or 0) >= options.shards:
            raise InputError(f"shard: {options.shard} is not below shards={options.shards}; they count from 0")
        if options.device == "cuda" and not torch.cuda.is_available():
            raise InputError("device=cuda, but torch finds no GPU here; use device=cpu or device=auto")

        self.config = dict(config)
        for side in ("controller", "env"):
            if not isinstance(config.get(side), Mapping):
                raise InputError(f"{side}: expected a config, got {config.get(side)!r}")
            self.config[side] = {**config[side], "name": str(config[side].get("name", config[side].get("type")))}
        self.controller = controller or parts.build_controller(config["controller"])
        self.env = (env or parts.build_env(config["env"])).pinned()
        if self.env.template.lidar.range:
            self.controller = controllers.with_mapping(self.controller)
        for key in config["env"]:
            if isinstance(path := getattr(self.env.generator, key, None), Path):
                self.config["env"][key] = str(path.resolve())  # so that the config repeats from any folder
        if options.out is not None:
            _require_utf8(self.config)
        self.refusal: NotApplicable | None = None
        try:
            model = self.env.template.model
            self.device, self.backend = devices.place(self.controller, model, options.device, options.backend)
            self._require_fair_listening()
        except NotApplicable as error:
            if not keep_refusal:
                raise
            self.device, self.backend, self.refusal = torch.device("cpu"), "none", error

    def _require_fair_listening(self) -> None:
        """Refuse a plugin that reads what a delayed radio has not brought. Our own parts are held to that by tests."""
        if not self.env.template.radio.delay or all(map(plugins.is_ours, parts.with_costs(self.controller))):
            return
        try:
            how = eavesdropping(self.controller, self.env, self.options.seed)
        except NotApplicable:
            raise
        except plugins.FAILURES as error:
            reason = plugins.blame(error)
            raise InputError(f"{self.labels[0]} failed its trial under env.radio.delay: {reason}") from error
        if how:
            raise InputError(f"{self.labels[0]} cannot fly under env.radio.delay: {how}. {REMEDY}")

    @property
    def labels(self) -> tuple[str, str]:
        """The controller's and the environment's name."""
        return self.config["controller"]["name"], self.config["env"]["name"]

    @property
    def episodes(self) -> range:
        """The episodes of this job's shard, or all if it names none."""
        options = self.options
        return range(options.shard or 0, options.episodes, 1 if options.shard is None else options.shards)

    def records(self, episode: int) -> bool:
        """Whether this episode keeps its trajectories."""
        return self.options.record == "all" or episode < self.options.record

    @functools.cached_property
    def code_digest(self) -> str:
        """A hash of the code that flies and measures, and of the files that its `Path` parameters name."""
        used = [*parts.with_costs(self.controller), self.env.template.model, self.env.template.plant]
        values = [getattr(part, key, None) for part in used for key in inspect.signature(type(part)).parameters]
        files = [value for value in values if isinstance(value, Path) and value.is_file()]
        return code_digest([Simulator, Batch, *(type(part) for part in used)], files)

    @functools.cached_property
    def folder(self) -> Path:
        """Named by a hash of all that decides the rows, so that other settings or code never share a folder."""
        options = self.options
        assert options.out is not None
        controller = {key: value for key, value in self.config["controller"].items() if key != "search"}
        generator = code_digest([type(self.env.generator)]) if self.env.generator and self.env.generator.random else ""
        # The order of filters matters, which sorting the keys would hide.
        identity = [controller, list(controller.get("filters") or ()), self.config["env"], self.env.digest, generator]
        identity += [options.seed, self.episodes.start, self.episodes.step, self.backend, self.device.type]
        identity += [round(self.env._barn_time, 9)] if self.env._barn_time else []
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True, default=str).encode()).hexdigest()
        words = [re.sub(r"[^A-Za-z0-9_]+", "_", label)[:40] for label in self.labels]
        return options.out.expanduser() / "-".join([*words, digest[:10], self.code_digest[:6]])

    @property
    def request(self) -> Request:
        """What the job's store needs to know."""
        return Request(self.folder, self.config, self.episodes, self.records, self.typed, self.about)

    def about(self) -> dict[str, Any]:
        """What meta.json says of the job and the machine."""
        return {
            "backend": self.backend,
            "device": self.device.type,
            "env_digest": self.env.digest,
            "code_digest": self.code_digest,
            "traits": parts.traits(self.controller),
            "notes": list(self.env.template.notes),
            **machine.provenance(self.device),
        }

    def batch_size(self, bytes_per_agent: float) -> int:
        """`batch_size`, or as many episodes as suit the memory."""
        scene = self.env.template
        on_host = 200 * len(scene.obstacles) + 120 * scene.lidar.count(scene.model.dim) + 1
        if self.device.type == "cuda" and not devices.plans_on_host(self.controller):
            agents = min(_GPU_AGENTS, _BATCH_BYTES / on_host, torch.cuda.mem_get_info()[0] / 2 / (bytes_per_agent + 1))
        else:
            agents = min(_BATCH_AGENTS, _BATCH_BYTES / (bytes_per_agent + on_host))
        return self.options.batch_size or max(1, int(agents / len(scene.agents)))


def _require_utf8(value: Any, key: str = "") -> None:
    """A file name of another code page reaches Python with stray bytes, which a stored config cannot hold."""
    if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        raise InputError(f"{key}: {value!r} is not valid UTF-8, so it cannot be stored; rename it")
    for name, item in value.items() if isinstance(value, Mapping) else ():
        _require_utf8(item, f"{key}.{name}" if key else name)
