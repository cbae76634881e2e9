"""Builds the site in build/site, from the README, docs/, results/ and a generated reference."""

import shutil
import subprocess
import sys
from pathlib import Path

import reference

ROOT = Path(__file__).resolve().parents[2]
PAGES, SOURCE = ROOT / "build" / "pages", ROOT / "build" / "source"


def gather() -> None:
    """The pages keep their places, so that their links hold both on the site and in the repository."""
    for folder in (PAGES, SOURCE):
        shutil.rmtree(folder, ignore_errors=True)
    for name in ("docs", "results"):
        shutil.copytree(ROOT / name, PAGES / name, ignore=shutil.ignore_patterns("site"))
    shutil.copy(ROOT / "README.md", PAGES)
    shutil.copy(Path(__file__).with_name("tables.css"), PAGES)
    reference.write(PAGES / "reference")
    # mkdocstrings reads the package under the name that it installs as.
    for name in ("benchmark", "controllers", "core", "envs"):
        shutil.copytree(ROOT / name, SOURCE / "safeswarm" / name, ignore=shutil.ignore_patterns("__pycache__", "*.gz"))
    (SOURCE / "safeswarm" / "__init__.py").touch()


if __name__ == "__main__":
    gather()
    sys.exit(subprocess.run([sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=ROOT).returncode)
