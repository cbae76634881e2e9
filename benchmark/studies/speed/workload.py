"""The sampling problem that every contender solves, and the two contenders that are not safeswarm's back ends."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ....controllers import PathIntegral
from ....controllers.sampling.backends.fused.kernel import BLOCK
from ....controllers.sampling.geometry import between
from ....controllers.sampling.problem import H_FAR
from ....core import threads
from ....core.compiler.llvm import Compiled, Function
from ....core.compiler.thread_pool import side_by_side
from ....envs import Simulator
from ...api import make_job

SIZE = {"controller.samples": 1024, "controller.horizon": 40}
#: `bas_mppi` cut to what the peer can express: fresh noise each step, and no guide or swept check. It keeps
#: its first exit, which the others lack: a check in each step, and an early end for a block that has arrived.
PLAIN = {"controller.hold": 1} | dict.fromkeys(("controller.guide", "controller.swept"), False)


class Workload:
    """The first control step of plain `bas_mppi` on `paper_cluttered`: three problems for each episode."""

    def __init__(self, episodes: int, device: str = "cpu") -> None:
        job = make_job("bas_mppi", "paper_cluttered", SIZE | PLAIN | {"controller.first_exit": False}, device=device)
        controller, simulator = job.controller, Simulator(job.env, 0, range(episodes))
        assert isinstance(controller, PathIntegral)
        controller.reset(simulator.task())
        self.controller, self.device = controller, job.device
        _, self.settings, self.problem = controller.pose(simulator.observe())
        problem, settings, barrier = self.problem, self.settings, vars(controller.costs["barrier"])
        self.sample_steps = len(problem.state) * settings.samples * settings.horizon
        self.floor = barrier["floor"]
        rows = controller.subsystems.table.rows[0, : controller.subsystems.table.listed[0]]
        #: [O, 3]: x, y and the squared radius with its margin
        self.discs = np.column_stack([rows[:, :2], (rows[:, -1] + settings.reach) ** 2])
        partner = problem.paths[problem.members[np.arange(len(problem.state)), problem.cohesion.argmax(1)]]
        weights = [problem.weights[:, 0], problem.weights[:, 1] * barrier["weight"], problem.cohesion.max(1)]
        #: [B, 9]: the goal, the partner's position and its move in one step, and the goal, barrier and cohesion weights
        self.constants = np.column_stack([problem.goal, partner[:, 0], partner[:, 1] - partner[:, 0], *weights])

    def dynamics(self, state: Tensor, control: Tensor) -> Tensor:
        """For the peer: states [Q, 5] are the UAV's, and the number of steps taken."""
        (x, y, speed, heading, k), dt = state.unbind(-1), self.settings.dt
        moved = [x + dt * speed * heading.cos(), y + dt * speed * heading.sin()]
        return torch.stack([*moved, speed + dt * control[:, 0], heading + dt * control[:, 1], k + 1], -1)

    def cost(self, which: slice) -> Callable[[Tensor, Tensor], Tensor]:
        """For the peer: the cost of one step of the problems `which`, whose samples lie one problem after another."""
        columns = torch.from_numpy(self.constants[which]).to(self.device).T.contiguous()[..., None]
        gx, gy, px, py, vx, vy, goal, barrier, pull = columns
        discs, floor, dt = self.discs.tolist(), self.floor, self.settings.dt

        def step_cost(state: Tensor, control: Tensor) -> Tensor:
            x, y, k = (state[:, i].reshape(len(gx), -1).contiguous() for i in (0, 1, 4))
            q = goal * ((x - gx) ** 2 + (y - gy) ** 2).sqrt()
            q = q + pull * ((x - px - k * vx) ** 2 + (y - py - k * vy) ** 2).sqrt()
            for cx, cy, squared in discs:
                h = ((x - cx) ** 2 + (y - cy) ** 2 - squared).clamp(min=floor)
                q = q + barrier * (1 / h - 1 / H_FAR).clamp(min=0) ** 2
            return (q * dt).flatten()

        return step_cost

    def peer(self, batched: bool, compiled: bool) -> Callable[[], object]:
        """One control step of pytorch-mppi: one `MPPI_Batched`, or one `MPPI` called for each problem in turn."""
        from pytorch_mppi.mppi import MPPI, MPPI_Batched

        states = torch.from_numpy(np.pad(self.problem.state, ((0, 0), (0, 1)))).to(self.device)
        sigma = torch.diag(torch.from_numpy(self.problem.sigma[0]) ** 2).to(self.device)
        options = {"num_samples": self.settings.samples, "horizon": self.settings.horizon, "device": self.device}
        options |= {"lambda_": self.settings.temperature}
        if batched:
            planner = MPPI_Batched(self.dynamics, self.cost(slice(None)), 5, sigma, len(states), **options)
        else:
            planner = MPPI(self.dynamics, self.cost(slice(1)), 5, sigma, **options)
        if compiled:
            planner.compile(dynamic=False)
        return torch.no_grad()(lambda: [planner.command(s).cpu() for s in ([states] if batched else states)])

    def bare(self, noise: np.ndarray, width: int = 16) -> np.ndarray:
        """The limit: each path's cost [B, S] from given noise [B, blocks, H, 2, BLOCK], by a loop written for this
        one problem. It draws nothing, weighs nothing, and has no simulator around it. Its vectors hold `width` samples.
        """
        cost, counter = np.empty((*noise.shape[:2], BLOCK), np.float32), np.zeros(1, np.int64)
        fixed = (self.problem.state, self.constants, self.discs, self.problem.sigma[0], self.settings.dt, self.floor)
        side_by_side(_bare(width), [_bare(width).arguments(*fixed, noise, cost, counter)] * threads.limit)
        return cost.reshape(len(cost), -1)


@functools.cache
def _bare(width: int) -> Compiled:
    f = Function("float32", width)
    start, constants, discs, sigma, (dt,), (floor,), noise, cost = (
        f.argument("float32", *shape)
        for shape in ([None, 4], [None, 9], [None, 3], [2], [1], [1], [None, None, None, 2, BLOCK], [None, None, BLOCK])
    )
    counter, x, blocks, spread = f.argument("int64", 1), f.scratch(5, BLOCK), noise.shape[1], [dt * s for s in sigma]
    ticket = f.variable(f.take_ticket(counter), "int64")
    with f.repeat(lambda: ticket.get() < noise.shape[0] * blocks):
        b = ticket.get() // blocks
        block, (gx, gy, px, py, vx, vy, goal, barrier, pull) = ticket.get() - b * blocks, constants[b]
        with f.lanes(BLOCK) as s:
            for row, value in enumerate([*start[b], 0.0]):
                x[row, s] = value
        with f.loop(noise.shape[2]) as k:
            with f.lanes(BLOCK) as s:
                at, squares = [x[0, s], x[1, s]], f.variable(0.0, wide=True)
                with f.loop(discs.shape[0]) as o:
                    *center, reach = discs[o]
                    z = (1 / (between(at, center) - reach).clamp(min=floor) - 1 / H_FAR).clamp(min=0)
                    squares.set(squares.get() + z * z)
                to_goal, to_partner = between(at, [gx, gy]).sqrt(), between(at, [px + k * vx, py + k * vy]).sqrt()
                x[4, s] += goal * to_goal + pull * to_partner + barrier * squares.get()
            with f.lanes(BLOCK) as s:
                travel, heading = dt * x[2, s], x[3, s]
                x[0, s] += travel * heading.cos()
                x[1, s] += travel * heading.sin()
                x[2, s] += spread[0] * noise[b, block, k, 0, s]
                x[3, s] += spread[1] * noise[b, block, k, 1, s]
        with f.lanes(BLOCK) as s:
            cost[b, block, s] = x[4, s] * dt
        ticket.set(f.take_ticket(counter))
    return f.compile("the bare rollout loop")
