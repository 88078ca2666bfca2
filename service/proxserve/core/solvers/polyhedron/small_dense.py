"""A small projection by DAQP, a dual active-set method in C (github.com/darnstrom/daqp).

Given neither a Hessian nor a gradient, DAQP finds the shortest u within some limits: here x - v.
Only its multipliers are taken, and they are judged like those of any other method.
"""

from collections.abc import Iterator

import daqp
import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.solvers.polyhedron.certificates import refute_by_ray
from proxserve.core.solvers.polyhedron.newton import newton
from proxserve.core.solvers.polyhedron.problem import FAR, Answer, Budget, Problem
from proxserve.core.tolerances import FORMULA_ROUNDING, SOLVE_ROUNDING

_SOLVED, _EMPTY = 1, (-1, -6)  # DAQP's exit flags; the last is for equalities that disagree
_VIOLATION = 1e-12  # what Newton's method counts as exact, where the point is about 1
# At an apex every row is tight, and rounding must not pass for a violation: half the digits.
# A narrowly empty set has pivots there as small as the square of its margin.
_AT_AN_APEX = {"primal_tol": 1e-8, "sing_tol": SOLVE_ROUNDING}
# For each column, random dense problems take up to 3 steps, and in raw units up to 12.
_USUAL_STEPS, _MOST_STEPS = 8, 20
_POLISHING_STEPS = 8  # as after the interior-point method
_WORK_IN_A_SECOND = 1e9  # as `suits_daqp` counts it
# Beyond each, the other methods are measured to be faster: on dense, sparse and few rows.
_MOST_WORK, _MOST_SPARSE_WORK, _MOST_WIDE_WORK = 6e7, 2.5e6, 1e6
_FEW_COLUMNS = 50  # within every such limit, however many bounds are tight
_WIDEST = 500  # its factor has room for a row for each column


def _share(budget: Budget) -> int:
    """It has no best point to hand in, so it leaves half of the iterations to other methods."""
    return (budget.limit - budget.spent) // 2


def suits_daqp(problem: Problem, clipped: Array, budget: Budget, *, wide: bool) -> bool:
    """A step adds one constraint, and reads every row and the factor of those that are tight."""
    rows = problem.rows
    if rows.width > _WIDEST or _USUAL_STEPS * (rows.width + 1) > _share(budget):
        return False
    tight = rows.width
    if tight > max(rows.height, _FEW_COLUMNS):
        tight = min(tight, rows.height + np.count_nonzero(clipped != problem.v))
    most = _MOST_WIDE_WORK if wide else _MOST_WORK if rows.is_dense else _MOST_SPARSE_WORK
    if (work := tight * (rows.height * rows.width + tight * tight)) > most:
        return False
    if work > _WORK_IN_A_SECOND / 1e3:
        budget.run.expect(work / _WORK_IN_A_SECOND)
    return True


def by_daqp(problem: Problem, start: Array | None, budget: Budget) -> Iterator[Answer]:
    """Its answer, polished if more than rounding is left, or `Infeasible`, or nothing."""
    rows, v, first = problem.rows, problem.v, problem.equalities
    if not budget.spend(problem, v, 1.0):
        return
    matrix, room = rows.dense(), -problem.excess(v)
    # The bounds come first. Equal limits make an equality.
    upper = np.concatenate([problem.upper - v, room])
    lower = np.concatenate([problem.lower - v, room])
    lower[rows.width + first :] = -np.inf
    if start is not None:
        z = v - rows.adjoint(start)
        start = np.concatenate([z - problem.clip(z), start])
    flag, y = _shortest(
        problem, budget, matrix, upper, lower, primal_tol=_VIOLATION, dual_start=start
    )
    if flag in _EMPTY:
        _refute(problem, budget, matrix, upper, lower)
    if flag != _SOLVED:
        return
    y = problem.signed(y[rows.width :])
    answer = problem.judge(problem.clip(v - rows.adjoint(y)), y, "daqp", 0.0)
    if answer.backward.strict <= FORMULA_ROUNDING:
        yield answer
    else:
        yield newton(problem, y, budget, _POLISHING_STEPS)._replace(method="daqp")


def _shortest(
    problem: Problem, budget: Budget, *constraints: Array | None, **settings: Array | float | None
) -> tuple[int, Array]:
    """DAQP's exit flag and multipliers, which mean nothing unless it solved the problem."""
    limit = min(_MOST_STEPS * (problem.rows.width + 1), _share(budget))
    # Without a Hessian, version 0.11 loses the multipliers of equalities that it has eliminated.
    settings |= {"iter_limit": limit, "eq_reduction": daqp.EQ_REDUCTION_OFF}
    _, _, flag, found = daqp.solve(None, None, *constraints, **settings)
    budget.spent += max(found["iterations"] - 1, 0)
    return flag, found["lam"]


def _refute(problem: Problem, budget: Budget, matrix: Array, upper: Array, lower: Array) -> None:
    """DAQP gives no certificate, so ask it for the projection that has one as its multipliers.

    If no u meets N u <= c, the cone N u <= c t has no point with t > 0. Then (0, 1) projects on
    its apex, with multipliers y that give N'y = 0 and c.y = -1. The cone is moved by (0, -1).
    """
    width = problem.rows.width
    above, below = (upper < FAR / 2).nonzero()[0], (lower > -FAR / 2).nonzero()[0]
    normals = np.concatenate([np.eye(width), matrix])
    limits = np.concatenate([upper[above], -lower[below]])
    cone = np.column_stack([np.concatenate([normals[above], -normals[below]]), -limits])
    flag, found = _shortest(problem, budget, cone, limits, **_AT_AN_APEX)
    if flag == _SOLVED:
        y = np.zeros(len(normals))
        y[above] = found[: len(above)]
        y[below] -= found[len(above) :]
        refute_by_ray(problem, y[width:])
