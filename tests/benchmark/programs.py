"""Outside programs that tests need."""

import os
import shutil

import pytest


def tool(*names):
    """The path of the first of these programs. Without it the test is skipped, but never in CI."""
    found = next(filter(None, map(shutil.which, names)), None)
    if found is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{names[0]} is not installed")
    return found
