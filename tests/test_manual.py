"""The code and the commands of the README, the tutorial and the CVXPY page, on fewer episodes."""

import re
import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
FEWER = {"run": ["episodes=1"], "bench": ["episodes=1"], "stress": ["budget=1", "threads=1"], "check": ["steps=2"]}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture
def follow(cli, monkeypatch, tmp_path):
    """Saves a page's named files, and runs the rest. Returns each command's output, by its `out`."""
    monkeypatch.syspath_prepend(tmp_path)

    def page(name):
        outcomes = {}
        for language, code in blocks(name):
            if named := re.match(r"# (\S+\.(py|yaml))\n", code):
                Path(named[1]).write_text(code, encoding="utf-8")
            elif language == "python":
                exec(code, outcomes.setdefault("python", {}))
            for _, command, *words in map(shlex.split, code.splitlines() if language == "sh" else ()):
                status, output, errors = cli(command, *words, *FEWER.get(command, ()))
                assert status == (command == "stress"), output + errors
                outcomes[next((word[4:] for word in words if word.startswith("out=")), command)] = output
        return outcomes

    yield page
    sys.modules.pop("convex", None)


def test_the_tutorial(follow):
    said = follow("docs/tutorial.md")
    assert all(Path(name).is_file() for name in ("first/report/index.html", "lab.png", "lab/traj1.csv"))
    assert all(pd.read_csv(path)["collided"].all() for path in Path("sweep").glob("*/episodes.csv"))
    bare, guarded = (
        pd.read_csv(next(Path(out).glob("bench-*/leaderboard.csv")), index_col=0).filter(like="(entry)", axis=0)
        for out in ("bare", "guarded")
    )
    assert bare["success"].item() < guarded["success"].item() == 1
    assert "(entry) ranks" in said["bare"] and list(Path("stress/failures").glob("*.yaml"))


def test_the_filter_in_cvxpy_agrees_with_ours_where_they_act(follow):
    said = follow("docs/cvxpy.md")
    assert said["python"]["change"] > 1 > 1e-3 > said["python"]["gap"]
    assert "+filter=convex.py (entry), CVXPY" in said["runs/convex"]


def test_the_readme_shows_the_tutorials_controller():
    [shown], [taught] = (
        [c for kind, c in blocks(page) if kind == "python"] for page in ("README.md", "docs/tutorial.md")
    )
    assert shown == taught
