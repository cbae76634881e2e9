import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.image import imread

from safeswarm.benchmark import cli
from safeswarm.benchmark.commands import show
from safeswarm.envs import InputError

ROOT = Path(__file__).parents[3]
MAPS = ROOT / "tests" / "fixtures" / "maps"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_file_alone_is_the_same_as_its_keys(capsys):
    shutil.copy(MAPS / "problem.yaml", "gate (é), a=1.yaml")
    assert show.main(["gate (é), a=1.yaml"]) == 0
    printed = capsys.readouterr().out
    assert "1 round, 1 boxes" in printed and "note: The 0.5 x 0.25 m box" in printed
    shutil.copy(MAPS / "problem.yaml", "gate.yaml")
    show.main(["gate.yaml"])
    show.main(["env=file", "env.path=gate.yaml", "out=new/keys.png"])
    assert (imread("gate.png") == imread("new/keys.png")).all()
    assert Path("gate (é), a=1.png").is_file()


def test_the_episode_picks_the_scene(monkeypatch):
    drawn = []
    monkeypatch.setattr(show, "_draw", lambda scene, title, out, y_down: drawn.append((scene.goals.tolist(), out.name)))
    for episode in (3, 3, 4):
        show.main(["env=swap", "seed=1", f"episode={episode}"])
    assert drawn[0] == drawn[1] and drawn[0][0] != drawn[2][0] and drawn[2][1] == "swap-1-4.png"


def test_map_coordinates_are_in_full(capsys):
    scene = "{version: 1, bounds: {min: [3948996, 512340.25], max: [3949016, 512350]}, agents: [%s]}"
    home, away = (f"{{start: [3948999, 512345], goal: [{x}, 512345]}}" for x in (3948999.4, 3949009))
    for agents, noted in ((home, True), (f"{home}, {away}", False)):
        Path("field.yaml").write_text(scene % agents)
        show.main(["field.yaml", "out=field.svg"])
        printed = capsys.readouterr().out
        assert "(3948996, 512340.25) to (3949016, 512350) m" in printed
        assert ("All agents start inside their goals" in printed) is noted
    assert "3949000" in Path("field.svg").read_text() and "512345" in Path("field.svg").read_text()


def test_three_dimensions():
    show.main(["env=forest_3d", "env.spheres=2", "env.pillars=1", "out=air.svg"])
    assert "z (m)" in Path("air.svg").read_text()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("env=swap episode=-1", "episode: "),
        ("env=swap episodes=3", "unknown key 'episodes'"),
        ("env=swap out=picture.yaml", "must end in"),
        ("env=swap room.yaml", "one scene"),
        ("forest", "write env=forest"),
        ("absent.world", "absent.world: no such file"),
        ("env=file", "env.path: missing"),
    ],
)
def test_bad_input(words, cause):
    with pytest.raises(InputError, match=cause):
        show.main(words.split())
    assert not list(Path().iterdir())


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / "scenes.md").read_text("utf-8"), re.DOTALL)


def test_the_manual_s_first_scene():
    assert blocks("yaml")[0] == (ROOT / "examples" / "room.yaml").read_text()
    Path("room.yaml").write_text(blocks("yaml")[0])
    drawing, running = (shlex.split(line)[1:] for line in blocks("sh")[0].splitlines()[:2])
    assert cli.main(drawing) == 0 and Path("room.png").is_file()
    assert cli.main([*running, "episodes=1", "controller.samples=32", "env.exit_time=1", "backend=torch"]) == 0
    assert pd.read_csv(next(Path("runs").rglob("episodes.csv"))).steps.tolist() == [10]


def test_the_manual_s_model(capsys):
    Path("room.yaml").write_text(blocks("yaml")[0])
    Path("drag.py").write_text(blocks("python")[0])
    assert cli.main(shlex.split(blocks("sh")[-1].splitlines()[0])[1:]) == 0
    assert "Drag: radius 0.15" in capsys.readouterr().out
