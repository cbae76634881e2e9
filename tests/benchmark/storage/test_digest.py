"""The code digest is the same on every Python, and still tells different code apart."""

import ast
import linecache
import sys
from types import ModuleType

import pytest

from safeswarm.benchmark import plugins
from safeswarm.benchmark.storage.digest import code_digest
from safeswarm.benchmark.storage.syntax import tree_digest

# It holds what versions parse or print differently: f-strings, new fields of nodes, and a letter new to Unicode 15.
SCRIPT = r'''
from dataclasses import dataclass

@dataclass
class Pilot:
    """Flies."""

    gain: float = 1.0

    def act(self, x, *, width=8, unit=None):
        label = f"{x['a']!r:>{width}.{2}f} {x=}" "\U0001e030" f"{x:{width}}{x:}" f'{"b"}\n'
        return [label for _ in x if x is not None], {**x, 0: b"", 1: ...}, lambda: 2 * self.gain
'''


def digest(text):
    return tree_digest(ast.parse(text))


def main_class(monkeypatch, text, file, script):
    """The class as a script or a notebook's cell defines it."""
    module = ModuleType("__main__")
    if script:
        file.write_text(text)
        module.__file__ = str(file)
    else:
        monkeypatch.setitem(linecache.cache, str(file), (len(text), None, text.splitlines(keepends=True), str(file)))
    monkeypatch.setitem(sys.modules, "__main__", module)
    exec(compile(text, file, "exec"), vars(module))
    plugins.source.cache_clear()
    return module.Pilot


@pytest.mark.parametrize(("script", "expected"), [(True, "22748091600455ff"), (False, "ab35ec0f7b4dbac1")])
def test_the_digest_is_the_one_that_python_3_11_and_3_14_agree_on(tmp_path, monkeypatch, script, expected):
    def of(text, name):
        return code_digest([main_class(monkeypatch, text, tmp_path / name, script)])

    assert of(SCRIPT, "first.py") == expected
    assert of(SCRIPT.replace("Flies.", "Lands.").replace("2 * self", "(2)*self"), "second.py") == expected
    assert of(SCRIPT.replace("2 * self", "3 * self"), "third.py") != expected


def test_a_script_edited_while_it_runs_passes_for_neither_version(tmp_path, monkeypatch):
    file, edited = tmp_path / "script.py", SCRIPT.replace("2 * self", "3 * self")
    before = code_digest([old := main_class(monkeypatch, SCRIPT, file, script=True)])
    after = code_digest([main_class(monkeypatch, edited, file, script=True)])
    assert len({before, after, code_digest([old])}) == 3


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("x = (1 +\n  2)  # three", "x=1+2"),
        ("x = u'a' 'b'", 'x = "ab"'),
        ("f'a' f'{x}' 'b' 'c'", 'f"a{ x }bc"'),
        ("async def f():\n  'one'\n  g()", "async def f(): g()"),
    ],
)
def test_layout_does_not_count(first, second):
    assert digest(first) == digest(second)


def test_small_changes_count():
    values = ["0", "0.0", "False", "None", "''", "b''", "'0'", "()", "[]", "[[], 1]", "[[1]]", "a - b", "b - a"]
    values += ["a[1:]", "a[:1]", "a[::1]", "f(a)", "f(*a)", "{**a}", "{None: a}", "lambda *, a, b=1: 0"]
    values += ["lambda *, a=1, b: 0", "f'{a}'", "f'{a!r}'", "f'{a:3}'", "f'{a}3'", "f'{a:{b}}'", "f'{a}{b}'"]
    texts = [f"x = {value}" for value in values] + ["if a:\n b\n c", "if a:\n b\nc", "if a: b\nelse: c"]
    assert len({digest(text) for text in texts}) == len(texts)


def test_the_ways_that_versions_build_an_f_string_are_one():
    expected = digest("f'{x:>3}'")
    for spec in (ast.Constant(">3"), ast.JoinedStr([ast.Constant(">"), ast.Constant("3"), ast.Constant("")])):
        tree = ast.parse("f'{x:>3}'")
        tree.body[0].value.values[0].format_spec = spec
        assert tree_digest(tree) == expected
