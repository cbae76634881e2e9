"""The filter's quadratic programme: the point nearest to a given one that satisfies `rows @ x ≥ rhs` within a box."""

import math

import numpy as np
import osqp
from scipy import sparse
from scipy.optimize import lsq_linear

from ...core.compiling import compiled

ROWS = 8  # that OSQP is given: the ones with the least slack. The answer is then checked against all.
_TOLERANCE = 1e-6
_RHO = 1.0
_SETTINGS = {"verbose": False, "warm_starting": False, "scaling": 0, "rho": _RHO, "rho_is_vec": False}
_SETTINGS |= {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 10_000, "adaptive_rho_interval": 25}
_SOLVED = int(osqp.SolverStatus.OSQP_SOLVED)


class Projector:
    """One OSQP workspace of fixed sparsity. No solve depends on those before it."""

    def __init__(self, size: int) -> None:
        pattern = sparse.csc_matrix(np.vstack([np.ones((ROWS, size)), np.eye(size)]))
        self._solver = osqp.OSQP(algebra="builtin")  # it would prefer CUDA or MKL where they are installed
        ones = np.ones(ROWS + size)
        self._solver.setup(sparse.identity(size, format="csc"), np.zeros(size), pattern, -ones, ones, **_SETTINGS)
        # OSQP's own binding: the Python layer over it costs more than a solve of this size.
        self._core = self._solver._solver

    def __reduce__(self) -> tuple:
        return Projector, (self._solver.n,)

    def project(
        self, x: np.ndarray, rows: np.ndarray, rhs: np.ndarray, box: np.ndarray, settle: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Project points x [B, P], which lie within ±box [B, P], onto rows [B, C, P] @ x ≥ rhs [B, C].

        Returns the new points, and bool [B]: where the programme was infeasible or the solver failed. There the point
        is `least_violation`'s, if `settle`. A point that satisfies its rows is returned as it is, and one that
        needs only one of them takes that row's closed form; OSQP solves the rest.
        """
        answer, failed = x.copy(), np.zeros(len(x), bool)
        rows, rhs, todo, entries, lower, upper = _pose(x, rows, rhs, box, answer)
        if not len(todo):
            return answer, failed
        for b, q, matrix, low, high in zip(todo.tolist(), -x[todo], entries, lower, upper, strict=True):
            answer[b], failed[b] = self._solve(q, matrix, low, high)
        kept = ((rows[todo] @ answer[todo, :, None])[..., 0] >= rhs[todo] - _TOLERANCE).all(1)
        for b in todo[np.where(failed[todo], settle, ~kept)]:
            answer[b] = least_violation(x[b], rows[b], rhs[b], box[b])
            # When OSQP succeeded and only lacked a row, the whole programme may well be feasible.
            failed[b] |= (rows[b] @ answer[b] < rhs[b] - _TOLERANCE).any()
        return np.minimum(np.maximum(answer, -box), box), failed

    def _solve(self, q: np.ndarray, matrix: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, bool]:
        core = self._core
        core.update_data_vec(q, low, high)
        core.update_data_mat(None, None, matrix, None)
        core.solve()
        info = core.info
        if info.rho_updates:
            core.update_rho(_RHO)
        return core.solution.x, info.status_val != _SOLVED


@compiled
def _pose(
    x: np.ndarray, rows: np.ndarray, rhs: np.ndarray, box: np.ndarray, answer: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The rows and their bounds at unit length, the T points that need a solve, and OSQP's data for each: the matrix
    column by column [T, P·(ROWS + 1)], and the lower and upper bounds [T, ROWS + P]. Closed forms go in `answer`.
    """
    points, count, size = rows.shape
    unit, bound, todo = np.empty(rows.shape), np.empty(rhs.shape), np.empty(points, np.int64)
    entries, lower = np.zeros((points, size * (ROWS + 1))), np.empty((points, ROWS + size))
    upper, slack, t = np.full(lower.shape, 1e30), np.empty(count), 0
    for b in range(points):
        reach, broken = box[b].sum() + 1, False  # a row that asks for more than this is equally hopeless or harmless
        for c in range(count):
            norm = max(math.sqrt(dot(rows[b, c], rows[b, c])), 1e-12)
            for p in range(size):
                unit[b, c, p] = rows[b, c, p] / norm
            bound[b, c] = np.minimum(np.maximum(rhs[b, c] / norm, -reach), reach)
            slack[c] = dot(unit[b, c], x[b]) - bound[b, c]
            if bound[b, c] == -reach:  # as a batch's padding is, which must not change the solver's iterates
                slack[c] = math.inf
            broken |= slack[c] < 0
        if not broken or _one_row_decides(x[b], unit[b], bound[b], slack, box[b], answer[b]):
            continue
        for r in range(ROWS):
            lower[t, r] = -reach
            c = int(slack.argmin())
            if slack[c] < math.inf:
                lower[t, r], slack[c] = bound[b, c], math.inf
                for p in range(size):
                    entries[t, p * (ROWS + 1) + r] = unit[b, c, p]
        for p in range(size):
            entries[t, p * (ROWS + 1) + ROWS], lower[t, ROWS + p], upper[t, ROWS + p] = 1.0, -box[b, p], box[b, p]
        todo[t] = b
        t += 1
    return unit, bound, todo[:t], entries[:t], lower[:t], upper[:t]


@compiled
def _one_row_decides(
    x: np.ndarray, rows: np.ndarray, rhs: np.ndarray, slack: np.ndarray, box: np.ndarray, y: np.ndarray
) -> bool:
    """Whether the nearest point `y` within the box and one broken row satisfies all rows, and so is the answer.

    That point is x + λ·row held to the box. The row's value there is concave and piecewise linear in λ, so Newton's
    steps from 0 reach it exactly.
    """
    for c in range(len(rhs)):
        if slack[c] < 0:
            step = 0.0
            for _ in range(len(x) + 1):
                missing, slope = rhs[c], 0.0
                for p in range(len(x)):
                    y[p] = min(max(x[p] + step * rows[c, p], -box[p]), box[p])
                    missing -= rows[c, p] * y[p]
                    slope += rows[c, p] ** 2 * (y[p] * np.sign(rows[c, p]) < box[p])
                step += missing / slope if slope > 1e-12 else 0.0
            for other in range(len(rhs)):
                if not dot(rows[other], y) >= rhs[other] - 1e-12:
                    break
            else:
                return True
    return False


@compiled(inline="always")
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """a·b of short vectors, for compiled code."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


def least_violation(x: np.ndarray, rows: np.ndarray, rhs: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The point within ±box [P] that minimises Σ max(rhs − rows @ y, 0)² + 1e-8·|y − x|², for unit rows [C, P]."""
    relevant = -np.abs(rows) @ box < rhs
    rows, rhs = rows[relevant], rhs[relevant]
    count, size = rows.shape
    matrix = np.block([[rows, -np.eye(count)], [1e-4 * np.eye(size), np.zeros((size, count))]])
    bounds = np.concatenate([-box, np.zeros(count)]), np.concatenate([box, np.full(count, np.inf)])
    return lsq_linear(matrix, np.concatenate([rhs, 1e-4 * x]), bounds, "bvls", tol=1e-15, max_iter=200).x[:size]
