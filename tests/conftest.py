import functools
import gc
import subprocess
import sys

import pytest
import torch
from hydra.core.config_store import ConfigStore

from safeswarm.benchmark import plugins
from safeswarm.benchmark.cli import main
from safeswarm.benchmark.config import groups

torch.set_num_threads(1)  # test workers run side by side

# For each config, Hydra copies its whole store, which grows with every test's plugins. It only reads that copy.
ConfigStore.__deepcopy__ = lambda store, memo: store
groups.register_built_ins = functools.cache(groups.register_built_ins)


def pytest_collection_finish():
    """Python's collector would otherwise spend a sixth of the run on walking over the imported libraries."""
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)


def require_built(module):
    pytest.importorskip(module, reason=f"needs {module}, which is not built for every platform: see pyproject.toml")


def pytest_runtest_setup(item):
    for mark in item.iter_markers("needs"):
        require_built(*mark.args)


@pytest.fixture(scope="module", params=[name for name in plugins.configs("controller") if name != "gcbf"])
def built_in(request):
    """The name of each controller but gcbf, which needs weights: see test_outside.py."""
    if request.param == "orca":
        require_built("pyrvo")
    return request.param


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder. Returns its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return call


@pytest.fixture
def command(tmp_path):
    """Runs the command as a process of its own, in an empty folder."""

    def call(*arguments, **options):
        line = [sys.executable, "-m", "safeswarm.benchmark", *map(str, arguments)]
        return subprocess.run(line, **{"cwd": tmp_path, "capture_output": True, "text": True, "timeout": 400} | options)

    return call
