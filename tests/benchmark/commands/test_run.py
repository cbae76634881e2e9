"""`safeswarm run` and `run()`: the contract's files, and bad input."""

import json
from dataclasses import dataclass

import hydra
import numpy as np
import pandas as pd
import pytest
import torch
import yaml

from safeswarm.benchmark import plugins, run
from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.job import Job
from safeswarm.benchmark.runner import execute
from safeswarm.controllers import CBF, BarrierStates, Controller, Goal, PathIntegral
from safeswarm.envs import InputError, Scene

QUICK = ["controller.samples=64", "episodes=3"]


def rows_of(folder):
    return pd.read_csv(folder / "episodes.csv").drop(columns="controller_ms")


def test_a_job_writes_the_contracts_files_and_its_config_repeats_it(cli, tmp_path):
    code, out, _ = cli("run", "controller=cbf_po", "env=paper_cluttered", *QUICK, "seed=4", "record=2", "out=a (é)")
    assert code == 0
    assert "cbf_po" in out
    [folder] = [path.parent for path in tmp_path.rglob("meta.json")]
    rows, meta = rows_of(folder), json.loads((folder / "meta.json").read_text())
    assert (meta["format_version"], meta["backend"], meta["device"]) == (1, "fused", "cpu")
    assert meta["simulate_seconds"] > 0
    assert rows[["controller", "env", "seed", "episode"]].values.tolist()[2] == ["cbf_po", "paper_cluttered", 4, 2]

    with np.load(folder / "trajectories.npz") as stored:
        state, control, active = stored["state"], stored["control"], stored["active"]
        assert stored["episode"].tolist() == [0, 1]
    steps = rows.steps[:2].max()
    assert (state.shape, control.shape, active.shape) == ((2, steps + 1, 3, 4), (2, steps, 3, 2), (2, steps, 3))
    assert state[0, 0, 1].tolist() == [2.5, 70, 0.5, 0]
    assert (state[:, 1:][~active] == state[:, :-1][~active]).all()
    # The table's metrics, once more from the trajectories.
    moves = np.linalg.norm(np.diff(state[..., :2], axis=1), axis=-1)
    assert rows.path_length[:2].tolist() == pytest.approx(moves.sum(1).mean(1))
    assert rows.control_effort[:2].tolist() == pytest.approx(0.2 * (control**2).sum((1, 3)).mean(1))
    apart = np.linalg.norm(state[0, :-1, 0, :2] - state[0, :-1, 1, :2], axis=-1)
    assert rows.pair_distance[0] == pytest.approx(apart[active[0, :, :2].all(1)].mean())
    assert rows.time_to_goal.isna().tolist() == (~rows.reached).tolist()

    assert "${" not in (folder / "config.yaml").read_text()
    assert cli("run", folder / "config.yaml", "out=b")[0] == 0
    pd.testing.assert_frame_equal(rows_of(tmp_path / "b" / folder.name), rows)


def test_a_multirun_makes_a_folder_for_each_job(cli, tmp_path):
    sweep = ["controller=oc_npo,bas", "env=paper_cluttered", "controller.samples=32,64", "episodes=2"]
    assert cli("run", "-m", *sweep, "out=o")[0] == 0
    configs = [yaml.safe_load(path.read_text())["controller"] for path in tmp_path.glob("o/*/config.yaml")]
    assert sorted((c["name"], c["samples"]) for c in configs) == [
        ("bas", 32),
        ("bas", 64),
        ("oc_npo", 32),
        ("oc_npo", 64),
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("controller=bass", "unknown controller 'bass'. Did you mean 'bas'?"),
        ("env=moon", "unknown env 'moon'"),
        ("controller.sample=3", "controller.sample"),
        ("+controller.sample=3", "Did you mean 'controller.samples'"),
        ("+epsiodes=3", "Did you mean 'episodes'"),
        ("+env.speed=3", "env.speed"),
        ("env.dt=-0.1", "env.dt: Input should be greater than 0 (got -0.1)"),
        ("env.dt=nan", "env.dt"),
        ("env.model.noise=[0.1,nan]", "env.model.noise"),
        ("controller.temperature=nan", "controller.temperature"),
        ("controller.samples=0", "controller.samples"),
        ("controller.samples=many", "'many'"),
        ("controller=cbf_po controller.filters.cbf.k1=-1", "controller.filters.cbf.k1"),
        ("env.agents.0.start=[15,3]", "env.agents.0.start: [15.0, 3.0] is inside obstacle 0"),
        ("env.agents.2.goal=[20,60]", "env.agents.2.goal: [20.0, 60.0] is inside obstacle 4"),
        ("env.graph.type=edges env.graph.edges=[[0,3]]", "[0, 3] names a missing agent"),
        ("env=swarm env.agents=0", "env.agents"),
        ("episodes=0", "episodes"),
        ("seed=-1", "seed"),
        ("backend=fast", "backend"),
        ("record=some", "record"),
        ("controller=bas,oc_po", "add -m"),
        ("-m controller.samples=64,0", "controller.samples"),
        ("episodes", "episodes"),
        pytest.param("device=cuda", "no GPU", marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has one")),
    ],
)
def test_bad_input_is_named_before_any_work(cli, tmp_path, arguments, message):
    code, _, errors = cli("run", *arguments.split())
    assert code == 2
    assert message in errors
    assert "Traceback" not in errors
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", plugins.configs("experiment"))
def test_every_experiment_composes(cli, name):
    one_dose = ["++env={}"] if name == "robustness" else []  # test_robustness.py composes the others
    code, out, _ = cli("run", f"+experiment={name}", "env=paper_simple", *one_dose, "--cfg", "job")
    assert code == 0
    assert len(list(yaml.safe_load_all(out))) > 1


@dataclass
class Faulty(Controller):
    def act(self, obs):
        control = torch.zeros(*obs.active.shape, 2)
        control[(self.task.episode == 1) & (obs.step == 3)] = torch.nan
        return control


def test_nan_fails_that_episode_visibly(tmp_path):
    rows = run(Faulty(), episodes=3, out=tmp_path / "o")
    assert rows.controller_failed.tolist() == [False, True, False]
    assert rows.steps.tolist() == [100, 4, 100]
    assert not rows.success.any()


def test_objects_run_as_their_config_does_and_leave_no_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene = Scene(agents=[{"start": [0, 0], "goal": [9, 0]}], obstacles=[{"center": [4, 0], "radius": 1}], exit_time=9)
    controller = CBF(k1=2).wrap(PathIntegral(costs={"goal": Goal(), "z": BarrierStates(weight=3)}, samples=64))
    rows = run(controller, scene, episodes=2)
    assert not list(tmp_path.iterdir())
    assert rows.success.all()
    config = make_job(controller, scene, episodes=2).config

    assert execute(Job(yaml.safe_load(yaml.safe_dump(config, sort_keys=False)))).path_length.equals(rows.path_length)
    with pytest.raises(InputError, match="do not apply to an object"):
        run(controller, overrides={"controller.samples": 3})


def test_run_works_inside_a_users_hydra_application(tmp_path):
    (tmp_path / "mine.yaml").write_text("answer: 42")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert len(run("oc_npo", episodes=1, overrides={"controller.samples": 8})) == 1
        assert hydra.compose("mine").answer == 42


def test_a_users_config_is_never_shadowed_in_silence(cli, tmp_path):
    (tmp_path / "controller").mkdir()
    (tmp_path / "controller" / "bas.yaml").write_text("name: mine")
    code, _, errors = cli("run", "--config-dir", tmp_path, "controller=bas")
    assert code == 2
    assert "both built in and in" in errors
