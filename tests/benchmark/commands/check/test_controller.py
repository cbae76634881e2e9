"""Each check fails for a controller that breaks its rule, and for no other."""

import sys
from pathlib import Path

import pytest
import torch

from safeswarm.benchmark.api import make_job
from safeswarm.benchmark.commands.check import examine
from safeswarm.benchmark.config import Composer
from safeswarm.benchmark.parts import build_controller
from safeswarm.controllers import Controller, NumpyController, PolicyController
from safeswarm.envs import Env

# Without noise, so that all episodes are alike and a leak between them is hard to see.
AGENTS = [{"start": [0, 1.2 * i], "goal": [8, 3 - i]} for i in range(4)]
MODEL = {"type": "point_mass", "radius": 0.3, "control_limit": 2, "speed_limit": 2}
ENV = Env(agents=AGENTS, model=MODEL, obstacles=[{"center": [2, 1], "radius": 0.5}])


class Law(Controller):
    """A spring to the goal, plus `extra(self, obs)`."""

    def __init__(self, extra):
        self.extra, self.calls = extra, 0

    def reset(self, task):
        super().reset(task)
        self.heard = torch.zeros_like(task.goal)

    def act(self, obs):
        self.calls += 1
        return 0.1 * (self.task.goal - obs.position) + self.extra(self, obs)


class Talker(Law):
    communicates = True


def relay(law, obs, hops=1):
    """Passes on the neighbours' positions, and what they had heard."""
    for _ in range(hops):
        theirs = (obs.position + law.heard)[torch.arange(len(obs.state))[:, None, None], obs.neighbours]
        law.heard = 0.05 * (theirs * (obs.neighbours >= 0)[..., None]).sum(2)
    return law.heard


def shun(law, obs):
    """Reacts to any agent, but only at close range."""
    return 0.1 * (torch.cdist(obs.position, obs.position) < 1).sum(-1, keepdim=True)


def failed(make, env=ENV, steps=4):
    return [verdict.check for verdict in examine(make, env, steps=steps) if verdict.status == "FAILED"]


@pytest.mark.parametrize(
    ("extra", "expected"),
    [
        (lambda law, obs: 0.1 * law.task.normal(obs.step, 2), []),
        (lambda law, obs: sys.exit(0), ["shapes"]),
        (lambda law, obs: torch.zeros(1, 1, 1, 1), ["shapes"]),
        (lambda law, obs: torch.zeros(3, 4, 2), ["shapes"]),
        (lambda law, obs: 1 / 0, ["shapes"]),
        (lambda law, obs: obs.velocity / obs.velocity.norm(dim=-1, keepdim=True), ["finite"]),
        (lambda law, obs: 2.0 * (obs.step == 3), ["limits"]),
        (lambda law, obs: 0.1 * torch.rand(2), ["determinism"]),
        (lambda law, obs: 0.01 * law.calls, ["determinism"]),
        (lambda law, obs: 0.1 * obs.position.mean(0), ["independence"]),
        (
            lambda law, obs: 0.1 * torch.rand(obs.position.shape, generator=torch.Generator().manual_seed(0)),
            ["independence"],
        ),
        (lambda law, obs: 0.1 * obs.position.mean(1, keepdim=True), ["locality"]),
        (lambda law, obs: 0.1 * obs.position[0, obs.neighbours[0]].mean(1), ["independence", "locality"]),
        (shun, ["locality"]),
        (relay, ["locality"]),
    ],
)
def test_a_fault_fails_its_own_check(extra, expected):
    assert failed(lambda: Law(extra)) == expected


def test_declared_messages_may_travel_one_edge_a_step_and_no_faster():
    assert failed(lambda: Talker(relay)) == []
    assert failed(lambda: Talker(lambda law, obs: relay(law, obs, hops=2))) == ["locality"]
    assert failed(lambda: Talker(lambda law, obs: relay(law, obs, hops=1 + obs.step))) == ["locality"]


def test_small_teams():
    assert failed(lambda: Law(shun), Env(agents=AGENTS[:2], model=MODEL)) == ["locality"]
    verdicts = examine(lambda: Law(shun), Env(agents=AGENTS[:1], model="point_mass"))
    assert [verdict.check for verdict in verdicts if verdict.status == "skipped"] == ["limits", "locality", "radio"]


def test_the_adapters_keep_careless_code_within_the_rules():
    def careless(view):
        view.memory["sum"] = view.memory.get("sum", 0) + view.neighbour_position.sum(0) + view.rng.normal(size=2)
        for array in (view.position, view.neighbour_position, view.obstacle_radius, view.goal):
            array += 1
        return 0.1 * view.memory["sum"] + 0.1 * view.goal + view.obstacle_radius

    class Mixer(torch.nn.Linear):
        def forward(self, x):
            return torch.nn.functional.dropout(super().forward(x + x.mean(0)), training=self.training)

    torch.manual_seed(0)
    policy = Mixer(102, 2)
    assert failed(lambda: NumpyController(careless)) == failed(lambda: PolicyController(policy)) == []
    assert policy.training


def test_every_built_in_passes(built_in):
    config = Composer().compose([f"controller={built_in}"])["controller"]
    config |= {key: value for key, value in {"samples": 16, "horizon": 8}.items() if key in config}
    assert {verdict.status for verdict in examine(lambda: build_controller(config), ENV, steps=3)} == {"ok"}


def test_the_command_says_what_failed_where_and_how_to_mend_it(cli):
    Path("flat.py").write_text(
        "import torch\nfrom safeswarm.controllers import Controller\n"
        "class Flat(Controller):\n    def act(self, obs):\n        return obs.position @ torch.eye(2).double()\n"
    )
    code, output, _ = cli("check", "flat.py", "steps=1")
    assert code == 1
    for text in ("exceeds the limits", "model.clamp", "flat on forest_3d", "flat.py, line 5", "env=swap"):
        assert text in output
    code, output, _ = cli("check", "flat.py", "steps=1", "env.model.control_limit=100")
    assert (code, output.count(" ok")) == (0, 7)
    assert cli("check", "flat.py", "steps=0")[0] == 2


def test_fresh_rows_fail_on_a_scene_with_a_radio_delay_and_are_noted_elsewhere():
    class Flock(Controller):
        def act(self, obs):
            other = torch.arange(len(obs.state))[:, None, None], obs.neighbours
            return self.task.model.clamp((obs.velocity[other] * (obs.neighbours >= 0)[..., None]).sum(2))

    found = [examine(Flock, make_job("cbf_pd", name).env, steps=2)[-1] for name in ("laggy", "swarm")]
    assert [(verdict.check, verdict.status) for verdict in found] == [("radio", "FAILED"), ("radio", "skipped")]
    assert "obs.heard" in found[1].detail
