"""The wheel, and what the light commands import."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("benchmark", "conf", "controllers", "core", "envs")


def test_the_wheel_is_whole_and_runs_beside_a_users_own_folders(tmp_path):
    source, site, work = (tmp_path / name for name in ("source", "site", "work"))
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
        (work / folder).mkdir(parents=True)
        (work / folder / "__init__.py").write_text("raise RuntimeError('the user has such a package too')")
    expected = {f"safeswarm/{path.relative_to(source).as_posix()}" for path in source.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("safeswarm/")} == expected
        wheel.extractall(site)

    program = "import safeswarm.benchmark.cli as c; print(c.__file__); raise SystemExit(c.main())"
    arguments = ["run", "backend=torch", "episodes=1", "controller.samples=8", "env.exit_time=1"]
    environment = os.environ | {"PYTHONPATH": str(site), "NUMBA_DISABLE_JIT": "1"}  # a copy would compile anew
    done = subprocess.run([sys.executable, "-c", program, *arguments], cwd=work, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.decode().startswith(str(site))
    assert list(work.glob("runs/*/episodes.csv"))


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["check", "--help"], ["list"]])
def test_light_commands_import_nothing_heavy(command, arguments):
    done = command(*arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "safeswarm.benchmark.cli" in imported
    assert not imported & {"torch", "seaborn", "numba", "matplotlib"}
