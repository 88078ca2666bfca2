"""The choice of methods for a projection: each is tried until one gives an answer that checks.

DAQP is fastest on small problems, and Newton's method from near the answer or with few rows.
Otherwise the interior-point method finds the active set, and Newton's finishes on it, as a
crossover does in linear programming.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.numerics.knapsack import shift_to_section
from proxserve.core.solvers.polyhedron.active_set import BRIEF_WORK, active_set, work_of
from proxserve.core.solvers.polyhedron.backward_error import NOISE
from proxserve.core.solvers.polyhedron.certificates import (
    Infeasible,
    find_certificate,
    phase_one,
    proves_empty,
    refute_by,
)
from proxserve.core.solvers.polyhedron.interior import InteriorPoint
from proxserve.core.solvers.polyhedron.newton import newton
from proxserve.core.solvers.polyhedron.problem import Answer, Budget, Problem, largest
from proxserve.core.solvers.polyhedron.small_dense import by_daqp, suits_daqp
from proxserve.core.tolerances import FORMULA_ROUNDING

# With so few rows, or so many columns for each, Newton's method is measured to need fewer steps.
_FEW_ROWS, _COLUMNS_PER_ROW = 30, 8
_NEWTON_STEPS = 25  # what the interior-point method takes on a typical Netlib set
_NEWTON_STEPS_WITHOUT_FACTORS = 200  # more, since the next method is far slower without them
_STAGES = ((1e-11, 8), (1e-14, 12), (1e-17, 30))
"""The interior point's error at which Newton's method tries to finish, and in how many steps."""
_DUAL_SCALES = (100.0, 1e5)  # the fewest steps on Netlib; then a restart, for nearly parallel rows
_MARGIN = 100.0  # of two answers about as exact, the one that checks with room to spare wins
_NEARLY_FEASIBLE = 1e-6  # a certificate must rule out a point that comes so near, however large


def solve(problem: Problem, start: Array | None, tol: float, budget: Budget) -> Answer:
    """The best answer found, or `Infeasible` with a certificate that has been checked."""
    _refuse_zero_rows(problem)
    tried = []
    for answer in _attempts(problem, start, budget):
        if answer.kkt_error == 0 and answer.normwise <= tol:
            return answer
        refute_by(problem, answer.y)
        tried.append(answer)
        if budget.reason_to_stop():
            break
    best = min(
        tried, key=lambda one: (max(one.normwise, tol), one.kkt_error + _MARGIN * one.normwise)
    )
    # A loose tolerance or a far point can hide that the set is empty.
    closest = min(tried, key=lambda answer: answer.feasibility)
    if closest.feasibility > NOISE and not budget.run.reason_to_stop():
        size = largest(closest.x) if closest.feasibility < _NEARLY_FEASIBLE else 1.0
        diverging = [answer.y for answer in tried]
        guesses = diverging if budget.reason_to_stop() else chain(diverging, phase_one(problem))
        certificate = find_certificate(problem, guesses, max(size, 1.0))
        if certificate is not None:
            raise Infeasible(certificate)
    return best


def _refuse_zero_rows(problem: Problem) -> None:
    if len(problem.rows.zero):
        y = np.zeros(len(problem.h))
        y[problem.rows.zero] = -np.sign(problem.h[problem.rows.zero])
        if (y := problem.signed(y)).any():
            raise Infeasible(y)


def _attempts(problem: Problem, start: Array | None, budget: Budget) -> Iterator[Answer]:
    height, width = problem.rows.height, problem.rows.width
    nothing, x = np.zeros(height), problem.clip(problem.v)
    if not np.count_nonzero(problem.signed(problem.excess(x))):
        yield problem.judge(x, nothing, "box", 0.0)
    first = nothing if start is None else start
    if height == 1:
        yield _one_row(problem)
    wide = height * _COLUMNS_PER_ROW <= width
    if suits_daqp(problem, x, budget, wide=wide):
        yield from by_daqp(problem, start, budget)
    if not problem.rows.gram.factorises:
        answer = newton(problem, first, budget, _NEWTON_STEPS_WITHOUT_FACTORS)
        yield answer._replace(method="conjugate_gradients")
    elif start is not None or budget.reason_to_stop():
        yield newton(problem, first, budget, _NEWTON_STEPS)
    elif height <= _FEW_ROWS or problem.is_affine():
        yield newton(problem, nothing, budget, _NEWTON_STEPS)
    elif wide:
        yield newton(problem, nothing, budget, _NEWTON_STEPS // 2)
    if work_of(problem, BRIEF_WORK) <= BRIEF_WORK:
        yield active_set(problem, budget)
    yield from _interior_then_newton(problem, budget)
    if (rows := problem.rows.with_qr()) is not None:
        by_qr = problem._replace(rows=rows)
        yield newton(by_qr, nothing, budget, _NEWTON_STEPS)
        yield from _interior_then_newton(by_qr, budget)


def _one_row(problem: Problem) -> Answer:
    """The row is violated, so it is tight at the projection."""
    one = np.ones(1)
    a, v = problem.rows.adjoint(one), problem.v[np.newaxis]
    z, y = shift_to_section(v, a, problem.h[0], problem.lower, problem.upper)
    answer = problem.judge(problem.clip(z[0]), problem.signed(y), "knapsack", 0.0)
    if not answer.backward.strict <= FORMULA_ROUNDING:
        for y in (one, problem.signed(-one)):
            if proves_empty(problem, y):
                raise Infeasible(y)
    return answer


def _interior_then_newton(problem: Problem, budget: Budget) -> Iterator[Answer]:
    for dual_scale in _DUAL_SCALES:
        interior = InteriorPoint(problem, dual_scale)
        for goal, steps in _STAGES:
            reached = interior.advance(goal, budget)
            if interior.diverged:
                yield interior.answer()
                return
            polished = newton(problem, interior.multipliers(), budget, steps)
            yield polished._replace(method="interior_point")
            yield interior.answer()
            if not reached:
                break
