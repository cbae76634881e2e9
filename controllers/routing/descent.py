"""The distance to go and its gradient, for compiled loops in float64 and the map's coordinates."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...core.compiling import compiled
from ...core.vectors import dot, inlined, minus, point, polar
from .guides import CostToGo


def _load(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fpext(builder.load(builder.inttoptr(args[0], ir.FloatType().as_pointer())), ir.DoubleType())

    return types.float64(types.int64), generate


_float32_at: Any = intrinsic(_load)


@inlined
def _bilinear(node: int, along_x: int, along_y: int, shares: Any) -> Any:
    """A field's value and its slopes in x and y, at these shares of the cell whose first node is at an address."""
    near, far = _float32_at(node), _float32_at(node + along_x)
    near_rise, far_rise = _float32_at(node + along_y) - near, _float32_at(node + along_x + along_y) - far
    near, far = near + shares[1] * near_rise, far + shares[1] * far_rise
    return near + shares[0] * (far - near), far - near, near_rise + shares[0] * (far_rise - near_rise)


@inlined
def to_goal(cost_to_go: CostToGo, i: int, p: Any, dim: int) -> Any:
    """Agent i's distance to go from p, and its gradient: the guide, interpolated, or the straight line."""
    field = cost_to_go.guide[i]
    if field < 0:
        return polar(minus(p, point(cost_to_go.goal, i, 3), 1.0))
    cell, first = float(cost_to_go.grids[field, -1]), cost_to_go.addresses[field]
    nx, ny = int(cost_to_go.grids[field, dim]), int(cost_to_go.grids[field, dim + 1])
    nz = int(cost_to_go.grids[field, 2 * dim - 1]) if dim == 3 else 1
    free = minus(minus(p, point(cost_to_go.origin, i, 3), 1.0), point(cost_to_go.grids, field, dim), 1.0)
    scale = 1 / cell
    x = min(max(0.0, free[0] * scale), nx - 1.0)
    y = min(max(0.0, free[1] * scale), ny - 1.0)
    z = min(max(0.0, free[2] * scale), nz - 1.0)
    ix, iy, iz = min(int(x), nx - 2), min(int(y), ny - 2), max(min(int(z), nz - 2), 0)
    node, shares = first + 4 * ((ix * ny + iy) * nz + iz), (x - ix, y - iy)
    value, gx, gy = _bilinear(node, 4 * ny * nz, 4 * nz, shares)
    gz = 0.0
    if dim == 3:
        gz, dx, dy = minus(_bilinear(node + 4, 4 * ny * nz, 4 * nz, shares), (value, gx, gy), 1.0)
        value, gx, gy = minus((value, gx, gy), (gz, dx, dy), iz - z)
    outside = minus(free, (x, y, z), cell)
    if dot(outside, outside) < (1e-9 * cell) ** 2:
        return value, (gx * scale, gy * scale, gz * scale)
    beyond, outward = polar(outside)
    inside = (gx * (0 < x < nx - 1), gy * (0 < y < ny - 1), gz * (0 < z < nz - 1))
    return value + beyond, minus(outward, inside, -scale)


@compiled(error_model="numpy")
def downhill(cost_to_go: CostToGo, who: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The unit directions [B, D] in which the distance to go of agents `who` [B] falls fastest at points [B, D]."""
    out, dim = np.empty_like(points), points.shape[1]
    for b in range(len(who)):
        uphill = polar(to_goal(cost_to_go, who[b], point(points, b, dim), dim)[1])[1]
        for a in range(dim):
            out[b, a] = -uphill[a]
    return out
