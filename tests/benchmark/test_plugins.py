"""Plugins, as a user meets them: the tutorial, every way of naming one, the example package and the adapters."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

from safeswarm.benchmark import plugins, run
from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.episodes import fly
from safeswarm.controllers import NumpyController, PolicyController
from safeswarm.envs import Env, InputError, Simulator
from safeswarm.envs.families import Crossing

ROOT = Path(__file__).parents[2]
STEADY = '''"""Holds one control."""
from dataclasses import dataclass, field
import numpy as np
import torch
from safeswarm.controllers import Controller

@dataclass
class Steady(Controller):
    level: float = 0.25
    shape: np.ndarray = field(default_factory=lambda: np.ones(2))

    def act(self, obs):
        return torch.from_numpy(self.level * self.shape).expand(*obs.active.shape, 2)
'''
SHORT = ["episodes=1", "env.exit_time=0.2"]


@pytest.fixture(autouse=True)
def private_imports(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path])
    yield
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding="utf-8")


def test_the_tutorial(cli):
    said = ""
    for language, code in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/plugins.md").read_text("utf-8"), re.DOTALL):
        if language == "sh":
            for _, command, *arguments in map(shlex.split, code.splitlines()):
                status, output, errors = cli(command, *arguments, *SHORT * (command == "run"))
                assert status == 0, output + errors
                said += output + errors
        elif named := re.match(r"# (\S+\.py)\n", code):
            write(named[1], code)
        else:
            exec(code, {})
    assert "pass their neighbours on the right" in said
    assert "torch back end" not in said
    configs = [yaml.safe_load(path.read_text()) for path in Path("runs").rglob("config.yaml")]
    assert sorted(c["controller"]["name"] for c in configs) == [*["bas_mppi"] * 2, "learned", "seek", "swirl", "swirl"]
    assert {c["controller"].get("push") for c in configs} == {None, 2, 4}
    assert run("swirl", "swap", episodes=2).success.all()


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("controllers/steady.py", "steady"),
        ("controllers/costs.py", "costs"),  # as one of our own modules is called
        ("my é lab/steady.py", "my é lab/steady.py:Steady"),
        ("lab_of_mine/steady.py", "lab_of_mine.steady"),
    ],
)
def test_each_way_of_naming_a_controller(file, name):
    write(file, STEADY)
    job = make_job(name, "swap", {"controller.level": 0.5, "env.exit_time": 0.1})
    assert (fly(job.controller, job.env, 0, [0], [0]).recording["control"] == 0.5).all()
    assert plugins.resolve("controller", job.config["controller"]["type"]) is type(job.controller)


@pytest.mark.parametrize("kind", plugins.KINDS)
def test_a_built_in_is_stored_under_its_name_wherever_its_class_lies(kind):
    names = list(plugins.BUILT_IN[kind])
    assert [plugins.reference(kind, plugins.resolve(kind, name)) for name in names] == names


def test_a_file_dropped_into_the_checkout_is_found_and_our_own_are_not(cli, tmp_path, monkeypatch):
    ignore = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(ROOT / "controllers", tmp_path / "checkout/controllers", ignore=ignore)
    monkeypatch.setattr(plugins, "ROOT", copy.parent)
    monkeypatch.setattr("safeswarm.controllers.__path__", [str(copy)])
    write(copy / "steady.py", STEADY.replace("safeswarm.controllers", ".base"))
    for folder in (tmp_path, copy.parent):
        monkeypatch.chdir(folder)
        assert [name for kind in plugins.KINDS for name in plugins.discover(kind)] == ["steady"]
    assert plugins.resolve("controller", "steady")().level == 0.25

    write(copy / "spy.py", STEADY + "Steady.act = lambda self, obs: obs.position.roll(1, 1) / 100\n")
    with pytest.raises(InputError, match=r"cannot fly under env\.radio\.delay"):
        make_job("spy", "swap", {"env.radio.delay": 0.2})


def test_broken_and_unrelated_files_harm_nothing_else(cli):
    write("controllers/__init__.py", "raise RuntimeError")
    write("controllers/users.py", "from web import Controller\nclass Users(Controller): ...")
    write("controllers/legacy.py", "print 'old'")
    write("controllers/steady.py", STEADY)
    write("controllers/child.py", "from steady import Steady\nclass Child(Steady): ...")
    write("controllers/bas.py", STEADY + "raise SystemExit")
    write("controllers/typo.py", STEADY + "def (")
    write("controllers/needy.py", STEADY + "import not_installed")
    write("controllers/idle.py", STEADY.replace("def act", "def step"))
    code, output, _ = cli("list")
    assert code == 0
    listed = dict(re.findall(r"(\w+) +\[plugin \S+\] ?(.*)", output))
    assert listed.keys() == {"steady", "child", "bas", "typo", "needy", "idle"}
    assert (listed["steady"], listed["typo"][:6], listed["bas"][:6]) == ("Holds one control.", "BROKEN", "hidden")
    for kind in plugins.KINDS:
        for name in plugins.options(kind) or plugins.BUILT_IN[kind]:
            shown = f"{name}|{re.sub(r'[^/]+$', 'NAME', name)}"
            assert re.search(rf"^  ({shown}) +[^ \[]", output, re.MULTILINE), f"{name} has no summary"
    assert re.search(r"leaderboard/NAME .* 24 trials .* Not for bas_guard, gcbf, oc_po_light\.", output)
    assert "ablation/no_filter" in output and "leaderboard/bas" not in output
    assert run("bas", episodes=1, overrides=SHORT[1:]).steps[0] > 0
    assert plugins.resolve("controller", "child").__name__ == "Child"
    for name, message in {
        "typo": "SyntaxError",
        "needy": "needy.py, line 14",
        "idle": "must define act",
        "stedy": "Did you mean 'steady'",
        "nowhere": "Known: bas, bas_guard, bas_literal, bas_mppi,",
        "wide/orka": "Did you mean 'wide/orca'?",
        "wyde/orca": "Did you mean 'wide/orca'?",
        "nowhere.py": "no such plugin file",
        "controllers/steady.py:Other": "named Other",
    }.items():
        code, _, errors = cli("run", f"controller={name}")
        assert (code, message in errors) == (2, True), errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("controller.sample=3", "Did you mean 'controller.samples'"),
        ("dt=3", "Did you mean 'env.dt'"),
        ("controller=cbf_pd +cost=goal", "cbf_pd takes no cost terms"),
        ("+cost=goal +cost=penalty", "+cost=[FIRST,SECOND]"),
    ],
)
def test_a_slip_gets_a_hint(cli, arguments, message):
    code, _, errors = cli("run", *arguments.split())
    assert (code, message in errors) == (2, True), errors


def test_another_model_keeps_the_scenes_body_and_noise():
    model = make_job("oc_npo", "swap", ["+model=unicycle"]).env.template.model
    assert (type(model).__name__, model.radius, model.noise, model.speed_limit) == ("Unicycle", 0.3, 0.1, 2)


def test_the_example_package_installs_and_runs(cli, tmp_path, monkeypatch):
    source = shutil.copytree(ROOT / "examples/plugin", tmp_path / "source")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check", "--no-cache-dir"]
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", *offline, "--target", "site", source], check=True)
    write("site/other-1.dist-info/METADATA", "Name: other\nVersion: 1\n")
    write("site/other-1.dist-info/entry_points.txt", "[safeswarm.controllers]\ngone = no_such_module:Gone\n")
    monkeypatch.syspath_prepend(tmp_path / "site")
    assert set(re.findall(r"(\w+) +\[plugin", cli("list")[1])) == {
        "steer",
        "smooth",
        "speeding",
        "draggy",
        "gate",
        "gone",
    }
    assert "cannot be loaded" in cli("run", "controller=gone")[2]

    parts = ["controller=steer", "+filter=[smooth,cbf]", "+model=draggy", "env.model.drag=0.1", "env=gate"]
    code, _, errors = cli("run", *parts, "env.width=4", "env.dt=0.25", "episodes=1", "out=first")
    assert code == 0, errors
    assert pd.read_csv(next(Path("first").glob("*/episodes.csv"))).success.all()
    config = yaml.safe_load(next(Path("first").glob("*/config.yaml")).read_text())
    assert list(config["controller"]["filters"]) == ["smooth", "cbf"]

    job = make_job("bas_mppi", "gate", ["+cost=speeding", "controller.costs.speeding.limit=0.1", "env.exit_time=1"])
    assert job.backend == "fused"
    paths = []
    for job.controller.costs["speeding"].weight in (0, 1e4):
        paths.append(fly(job.controller, job.env, 0, [0]).rows.path_length[0])
    assert paths[1] < 0.7 * paths[0]


def test_the_python_example(capsys):
    runpy.run_path(str(ROOT / "examples/from_python.py"), run_name="__main__")
    assert re.findall(r"(\d) of 5", capsys.readouterr().out) == ["0", "5"]


def test_a_policy_sees_what_it_saw_in_training():
    parallel = pytest.importorskip("safeswarm.envs.parallel", exc_type=ImportError)
    env, options = Env(Crossing()), {"neighbours": 3, "obstacles": 4, "sensing": 7.0}
    training, simulator = parallel.ParallelEnv(env, **options), Simulator(env, 1, [2, 0])
    seen, _ = training.reset(seed=1)
    torch.manual_seed(0)
    controller = PolicyController(policy := torch.nn.Linear(len(seen["agent_0"]), 2), **options)
    controller.reset(simulator.task())
    for _ in range(5):
        rows, obs = torch.from_numpy(np.stack(list(seen.values()))), simulator.observe()
        torch.testing.assert_close(controller.features(obs)[1].float(), rows)
        control = controller.act(obs)
        torch.testing.assert_close(control[1].float(), policy(rows).clamp(-2, 2))
        simulator.step(control)
        seen = training.step(dict(zip(seen, control[1].numpy(), strict=True)))[0]


def test_a_numpy_function_sees_its_own_surroundings():
    agents = [{"start": [0, y], "goal": [9, y]} for y in (0, 1, 2)]
    moving = {"center": [5, 0], "radius": 1, "velocity": [0, 2]}
    env, views = Env(agents=agents, obstacles=[moving], graph={"type": "edges", "edges": [[0, 1]]}, exit_time=0.2), []
    fly(NumpyController(lambda view: views.append(view) or [0, 0]), env, 0, [0])
    assert [view.neighbour_position.tolist() for view in views[3:]] == [[[0, 1]], [[0, 0]], []]
    assert (views[-1].obstacle_center.tolist(), views[-1].goal.tolist()) == ([[5, 0.2]], [9, 2])


def test_the_adapters_do_not_hide_bad_controls():
    env = Env(agents=[{"start": [0, 0], "goal": [9, 0]}], model={"control_limit": 1})
    assert fly(NumpyController(lambda view: [np.inf, 0]), env, 0, [0]).rows.controller_failed.all()
    for controller in (NumpyController(lambda view: 1.0), PolicyController(torch.nn.Linear(102, 1))):
        with pytest.raises(InputError, match="must return"):
            fly(controller, env, 0, [0])
