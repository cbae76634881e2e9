"""The distance to go and its gradient, for compiled loops in float64 and the map's coordinates."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...core.compiling import compiled
from ...core.vectors import inlined, minus, point, polar
from .guides import CostToGo


def _load(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.inttoptr(args[0], ir.FloatType().as_pointer()))

    return types.float32(types.int64), generate


_float32_at: Any = intrinsic(_load)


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
    x = min(max(0.0, free[0] / cell), nx - 1.0)
    y = min(max(0.0, free[1] / cell), ny - 1.0)
    z = min(max(0.0, free[2] / cell), nz - 1.0)
    ix, iy, iz = min(int(x), nx - 2), min(int(y), ny - 2), max(min(int(z), nz - 2), 0)
    value, gx, gy, gz = 0.0, 0.0, 0.0, 0.0
    for corner in range(1 << dim):
        a, b, c = corner & 1, corner >> 1 & 1, corner >> 2
        wx, wy, wz = abs(1 - a - (x - ix)), abs(1 - b - (y - iy)), abs(1 - c - (z - iz))
        node = float(_float32_at(first + 4 * (((ix + a) * ny + iy + b) * nz + iz + c)))
        value += node * wx * wy * wz
        gx += node * (2 * a - 1) * wy * wz
        gy += node * wx * (2 * b - 1) * wz
        gz += node * wx * wy * (2 * c - 1) * (dim - 2)
    beyond, outward = polar(minus(free, (x, y, z), cell))
    if beyond < 1e-9 * cell:
        return value, (gx / cell, gy / cell, gz / cell)
    inside = (gx * (0 < x < nx - 1), gy * (0 < y < ny - 1), gz * (0 < z < nz - 1))
    return value + beyond, minus(outward, inside, -1 / cell)


@compiled(error_model="numpy")
def downhill(cost_to_go: CostToGo, who: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The unit directions [B, D] in which the distance to go of agents `who` [B] falls fastest at points [B, D]."""
    out, dim = np.empty_like(points), points.shape[1]
    for b in range(len(who)):
        uphill = polar(to_goal(cost_to_go, who[b], point(points, b, dim), dim)[1])[1]
        for a in range(dim):
            out[b, a] = -uphill[a]
    return out
