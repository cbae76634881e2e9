"""What was released keeps working.

Commit 82a89b7's own code wrote fixtures/released.json. Commit b2e5e5b's wrote fixtures/released_b2e5e5b.json: all its
module paths, and those of its exported or documented names that the first file lacks, as `name(positional,*,named)`.
"""

import functools
import importlib
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from safeswarm.benchmark import plugins
from safeswarm.benchmark.config import Composer
from safeswarm.benchmark.episodes import fly
from safeswarm.benchmark.job import Job

FIXTURES = Path(__file__).parent / "fixtures"
RELEASED = json.loads((FIXTURES / "released.json").read_text(encoding="utf-8"))
SECOND = json.loads((FIXTURES / "released_b2e5e5b.json").read_text(encoding="utf-8"))


def keys(node, at=""):
    items = node.items() if isinstance(node, dict) else ()
    return {path for name, item in items for path in (at + name, *keys(item, f"{at}{name}."))}


def require_name(module, path, arguments):
    """The name is there. With `arguments`, every call that was right for them still is."""
    found = functools.reduce(getattr, path.split("."), importlib.import_module(module))
    if arguments is not None:
        now = inspect.signature(found).parameters
        positional = [name for name, p in now.items() if p.kind is not p.KEYWORD_ONLY]
        assert positional[: len(arguments["positional"])] == arguments["positional"], path
        assert now.keys() >= set(arguments["named"]), path
        added = now.keys() - {*arguments["positional"], *arguments["named"]}
        assert all(now[name].default is not inspect.Parameter.empty for name in added), path


@pytest.mark.parametrize("module", RELEASED["names"])
def test_names_and_their_arguments(module):
    for path, arguments in RELEASED["names"][module].items():
        require_name(module, path, arguments)


@pytest.mark.parametrize("module", SECOND["names"])
def test_the_second_releases_names_and_their_arguments(module):
    for word in SECOND["names"][module].split():
        path, called, rest = word.partition("(")
        positional, _, named = (re.findall(r"\w+", part) for part in rest.partition("*"))
        require_name(f"safeswarm.{module}", path, {"positional": positional, "named": named} if called else None)


@pytest.mark.parametrize("package", SECOND["modules"])
def test_every_module_path_gives_the_one_module_of_its_file(package):
    """A file that is loaded again under its old name would have a second copy of each class and cache."""
    for name in [package, *(f"{package}.{leaf}" for leaf in SECOND["modules"][package].split())]:
        module = importlib.import_module(f"safeswarm.{name}")
        parts = Path(module.__file__).resolve().relative_to(plugins.ROOT).with_suffix("").parts
        assert module is sys.modules[".".join(["safeswarm", *parts]).removesuffix(".__init__")], name


def test_a_module_under_a_moved_package_is_its_new_self_when_it_is_imported_first():
    program = "import safeswarm.envs.tracing.llvm as old, safeswarm.core.compiler.llvm as new; assert old is new"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("module", ["publish", "speed"])
def test_modules_that_run_as_programs(module):
    done = subprocess.run([sys.executable, "-m", f"safeswarm.benchmark.{module}", "--help"], capture_output=True)
    assert (done.returncode, done.stdout[:6]) == (0, b"usage:"), done.stderr


def test_config_keys():
    composer = Composer()
    for choice, released in RELEASED["keys"].items():
        config = composer.compose(composer.prepare(choice.split()))
        assert keys(config) >= set(released.split()), choice


@pytest.mark.parametrize("flight", RELEASED["flights"], ids=lambda flight: flight["name"])
def test_a_stored_config_flies_the_same_first_steps(flight):
    job = Job(flight["config"])
    recording = fly(job.controller, job.env, 3, [5], [5]).recording
    assert recording["goal"][0] == pytest.approx(np.array(flight["goal"]), abs=1e-8)
    assert recording["state"][0, -1] == pytest.approx(np.array(flight["state"]), abs=2e-3)
