"""Naming and setting a plant, and storing the first hit."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from safeswarm.benchmark import report
from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.episodes import fly
from safeswarm.benchmark.runner import execute
from safeswarm.benchmark.storage import store
from safeswarm.benchmark.storage.load import load
from safeswarm.envs import Env, InputError
from safeswarm.envs.families import Forest3D
from safeswarm.envs.plants import Crazyflie, ModelPlant

CONVEYOR = """
from dataclasses import dataclass
from safeswarm.envs import Plant

@dataclass
class Conveyor(Plant):
    speed: float = 0.0

    def step(self, state, control, wind, active):
        state[..., 0] += self.speed * self.task.dt * (self.task.episode.numpy()[:, None] % 2)
        return state[None]
"""
SCENE = """
version: 1
model: point_mass
exit_time: 1
agents: [{start: [0, 0], goal: [9, 9]}]
obstacles: [{center: [1.55, 0], radius: 1}]
"""
FILE = ["env=file", "env.path=scene.yaml"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(vars(report), "write_gif", lambda *_: None)
    Path("conveyor.py").write_text(CONVEYOR)
    Path("scene.yaml").write_text(SCENE)


def job(*keys, **options):
    return make_job("cbf_pd", "file", ["env.path=scene.yaml", *keys], device="cpu", **options)


@pytest.mark.parametrize(
    ("written", "keys", "plant"),
    [
        ("", [], ModelPlant()),
        ("", ["env.plant=crazyflie"], Crazyflie()),
        ("", ["env.plant.downwash=false", "env.plant=crazyflie"], Crazyflie(downwash=0)),
        ("plant: Crazyflie", ["env.plant.downwash=0.5"], Crazyflie(downwash=0.5)),
        ("plant: {type: crazyflie, downwash: 0}", ["env.plant=crazyflie"], Crazyflie(downwash=0)),
        ("plant: {type: crazyflie, downwash: 0}", ["env.plant=model"], ModelPlant()),
    ],
)
def test_keys_are_laid_over_the_file(written, keys, plant):
    Path("scene.yaml").write_text(SCENE + written)
    assert job(*keys).env.template.plant == plant


@pytest.mark.parametrize(
    ("written", "keys", "message"),
    [
        ("plant: conveyor.py", [], "unknown plant 'conveyor.py'"),
        ("plant: [crazyflie]", [], "plant: expected a name"),
        ("", ["env.plant=crazyfly"], "Did you mean 'crazyflie'"),
        ("", ["env.plant=crazyflie", "env.plant.downwsh=0"], "Did you mean 'plant.downwash'"),
        ("", ["env.plant=crazyflie", "env.plant.downwash=-1"], "plant.downwash"),
        ("", ["env.plant=crazyflie", "+model=unicycle"], "not unicycle"),
    ],
)
def test_bad_plants_are_named(written, keys, message):
    Path("scene.yaml").write_text(SCENE + written)
    with pytest.raises(InputError, match=message):
        job(*keys)


def test_a_plant_given_as_an_object_is_stored_by_name():
    config = make_job("cbf_pd", Env(Forest3D(), plant=Crazyflie(downwash=0))).config
    assert config["env"]["plant"] == {"type": "crazyflie", "downwash": 0}


def test_a_plugins_code_counts():
    before = job("env.plant=conveyor.py").code_digest
    Path("conveyor.py").write_text(CONVEYOR.replace("+=", "-="))
    assert job("env.plant=conveyor.py").code_digest != before


def test_the_first_hit_survives_chunks_resuming_loading_and_replay(cli):
    keys = "env.plant=conveyor.py", "env.plant.speed=1"
    execute(job(*keys, episodes=1, out="o"))  # its column is all empty
    stopped = job(*keys, episodes=5, out="o")
    with store.opened(stopped.request) as held:
        held.begin()
        held.add(*fly(stopped.controller, stopped.env, 0, [1, 2], [1, 2]))
    execute(job(*keys, episodes=5, out="o"))
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "study_v1", "old")

    study = load(["o", "old"])
    for rows in (study.episodes.query("controller == 'cbf_pd'"), pd.read_csv(stopped.folder / "episodes.csv")):
        assert rows.first_hit.fillna("").tolist() == ["", "obstacle", "", "obstacle", ""]
        assert rows.first_hit_time.fillna(0).tolist() == pytest.approx([0, 0.55, 0, 0.55, 0], abs=1e-8)
    assert study.episodes.query("controller != 'cbf_pd'").first_hit.isna().all()
    assert not {"first_hit", "first_hit_time"} & set(study.metrics)
    assert [cli("replay", "o", "--episode", episode)[0] for episode in (0, 1)] == [0, 0]


def test_plants_can_be_swept(cli):
    assert cli("run", "-m", "controller=cbf_pd", *FILE, "env.plant=model,crazyflie", "episodes=1", "out=o")[0] == 0
    assert load(["o"]).episodes["env.plant.type"].tolist() == ["crazyflie", "model"]
