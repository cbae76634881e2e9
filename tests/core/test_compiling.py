"""What the user is told while loops compile."""

import os
import subprocess
import sys

LOOPS = """
from safeswarm.core.compiling import compiled
{imports}
@compiled
def first(x):
    return {inner} + 1
@compiled
def second(x):
    return x * 2
"""
PROGRAM = """
import gc, logging
logging.basicConfig(level=logging.INFO, format="%(message)s")
from named import a, b
from plain import c
before = gc.get_threshold()
print([loop(1) for module in (a, b, c) for loop in (module.first, module.second)], gc.get_threshold() == before)
"""


def test_each_part_is_named_once_and_only_when_it_compiles(tmp_path):
    files = {
        "named/__init__.py": "PART = 'the sums'",
        "named/a.py": LOOPS.format(imports="from inner import d", inner="d.first(x)"),
        "named/b.py": LOOPS.format(imports="", inner="x"),
        "plain/c.py": LOOPS.format(imports="", inner="-x"),
        "inner/d.py": LOOPS.format(imports="", inner="3 * x"),
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    cache = tmp_path / "cache"
    options = {"cwd": tmp_path, "env": os.environ | {"SAFESWARM_CACHE": str(cache)}, "capture_output": True}
    first, second = (subprocess.run([sys.executable, "-c", PROGRAM], text=True, **options) for _ in range(2))
    assert first.stdout == second.stdout == "[5, 2, 2, 2, 0, 2] True\n"
    assert first.stderr == f"compiling the sums; compiled code is kept in {cache}\ncompiling the loops in plain\n"
    assert second.stderr == ""
