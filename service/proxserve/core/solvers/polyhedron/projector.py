"""Projections on one polyhedron in the caller's units, each warm-started from the one before.

It scales the data for `solver.py`, and the answer or the certificate back.
"""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.function import Matvec
from proxserve.core.numerics.cholesky import MOST_WORK
from proxserve.core.run import Report
from proxserve.core.solvers.polyhedron.certificates import Infeasible
from proxserve.core.solvers.polyhedron.derivative import along_face
from proxserve.core.solvers.polyhedron.problem import FAR, Answer, Budget, Problem, largest
from proxserve.core.solvers.polyhedron.refinement import refined, with_exact_zeros
from proxserve.core.solvers.polyhedron.rows import Rows
from proxserve.core.solvers.polyhedron.solver import solve
from proxserve.errors import EmptySet, Overflow

_UNIT_RANGE = 1000  # of exponents, so that a unit and its reciprocal are both ordinary numbers
# Sizes of v over that of x: from the first, v's rounding nears the default tolerance.
_DISTANT, _NEARBY = 1e5, 1e2
_SUSPECT_VIOLATION = 1e-8  # over the least size of a point of the set
_INFLATED = 1e9  # multipliers over the distance: about the most that a Netlib set needs
_LEAST_SHARE = 1e-8  # so that the nearer point still lies far beyond the error in x


class Projection(NamedTuple):
    x: Array
    y: Array
    """The multipliers of the equalities, then of the inequalities."""
    residuals: dict[str, float]
    report: Report
    derivative: Matvec


class _Solved(NamedTuple):
    """A problem in units of 2^exponent, and its answer's x in the caller's."""

    problem: Problem
    answer: Answer
    exponent: int
    x: Array

    def multipliers(self) -> Array:
        return np.ldexp(self.answer.y, self.exponent + self.problem.rows.exponents)


def _seen_from_afar(far: _Solved, near: _Solved, tol: float) -> Answer:
    """The answer to the far problem that has the near one's x."""
    x, y = far.problem.clip(np.ldexp(near.x, -far.exponent)), far.answer.y
    judge = partial(far.problem.judge, x, method=far.answer.method, kkt_error=far.answer.kkt_error)
    if y[near.answer.y == 0].any():  # from afar, a row with room to spare can look tight
        ratio = far.problem.distance(x) / (near.problem.distance(near.answer.x) or 1.0)
        if (answer := judge(ratio * near.answer.y)).normwise <= tol / 10:
            return answer
    return judge(y)


def _part(
    tol: float, budget: Budget, rows: Rows, equalities: int, *vectors: Array
) -> tuple[Array, Array]:
    """A `refinement.Project`, once it has the first two arguments."""
    projector = Projector(rows, equalities, *vectors[:-1])
    try:
        found = projector._solve(vectors[-1], None, tol, budget)
    except Infeasible as proof:
        raise Infeasible(projector._unscaled(proof.certificate)) from None
    return found.x, found.multipliers()


class Projector:
    """Projects on M x <= h, lower <= x <= upper, where the first rows are equalities.

    The bounds are flat and not crossed. Every change of units is by a power of two, so that the
    residuals are those of the caller's own numbers.
    """

    def __init__(self, rows: Rows, equalities: int, h: Array, lower: Array, upper: Array) -> None:
        self._rows, self._equalities, self._lower, self._upper = rows, equalities, lower, upper
        self._movable = lower < upper
        self.counts = equalities, len(h) - equalities
        self._h = np.ldexp(h, rows.exponents)
        self._last: Array | None = None
        sizes = np.concatenate([-self._h, self._h[:equalities], lower, -upper])
        self._least_size = max(sizes.item(sizes.argmax()), 0.0)
        self._checked = self._least_size == 0  # for emptiness: the origin is a point of it
        if self._least_size == np.inf:
            raise Overflow("the set's points do not fit in float64; rescale the problem")

    def split(self, y: Array) -> dict[str, Array]:
        return {"equality": y[..., : self._equalities], "inequality": y[..., self._equalities :]}

    def project(self, v: Array, tol: float, limit: int, start: Array | None = None) -> Projection:
        """`start` holds multipliers; without it, the last projection's serve."""
        budget = Budget(limit)
        try:
            found = self._nearest(v, self._last if start is None else start, tol, budget)
            answer = refined(found.problem, found.answer, tol, budget, partial(_part, tol, budget))
        except Infeasible as proof:
            raise self._empty(self._unscaled(proof.certificate)) from None
        if answer is not found.answer:
            found = self._solved(found.problem, answer, found.exponent)
        y = found.multipliers()
        stopped = "converged" if answer.error <= tol else budget.reason_to_stop() or "stalled"
        self._last = y if stopped == "converged" else None
        residuals = {
            "feasibility": answer.feasibility,
            "gap": answer.gap,
            "entrywise": answer.backward.entrywise,
        }
        report = Report(stopped, budget.spent, answer.method)
        return Projection(found.x, y, residuals, report, partial(along_face, found.problem, answer))

    def _nearest(self, v: Array, start: Array | None, tol: float, budget: Budget) -> _Solved:
        """The projection, to the rounding of its own largest entry."""
        found = nearest = self._solve(v, start, tol, budget)
        answer, sizes = found.answer, found.answer.backward
        is_far = sizes.v_size > _DISTANT * sizes.x_size
        if is_far and answer.normwise <= tol and answer.method != "active_set":  # that is exact
            nearest = self._approach(found, v, tol, budget)
        if self._may_be_empty(nearest, tol) and v.any() and not budget.reason_to_stop():
            self._solve(np.zeros(len(v)), None, tol, budget)  # in the set's own units
            self._checked = True
        if nearest is found or (answer := _seen_from_afar(found, nearest, tol)).normwise > tol:
            return found
        return found._replace(answer=answer, x=nearest.x)

    def _may_be_empty(self, found: _Solved, tol: float) -> bool:
        """The rounding of a far point can hide it."""
        if self._checked:
            return False
        violation = found.answer.feasibility * found.answer.backward.x_size * 2.0**found.exponent
        return found.answer.normwise > tol or violation > _SUSPECT_VIOLATION * self._least_size

    def _approach(self, found: _Solved, v: Array, tol: float, budget: Budget) -> _Solved:
        """Rid x of the rounding of a far v, by solving again from ever nearer.

        Every point between v and its projection has the same projection.
        """
        while (far := largest(v)) > _DISTANT * (size := largest(found.x)):
            size = max(size, self._finest_limit)
            if far <= _DISTANT * size:
                break
            share = max(_NEARBY * size / far, _LEAST_SHARE)
            v = found.x + share * (v - found.x)
            start = share * found.multipliers()
            nearer = self._solve(v, start, tol, budget)
            if not nearer.answer.normwise <= tol:
                break
            found = nearer
        return found

    @cached_property
    def _finest_limit(self) -> float:
        """The least size that the set tells from 0. A cone has none."""
        limits = np.abs(np.concatenate([self._h, self._lower, self._upper]))
        return float(limits.min(initial=np.inf, where=limits > 0))

    def _solve(self, v: Array, start: Array | None, tol: float, budget: Budget) -> _Solved:
        size = max(largest(v), self._least_size)
        exponent = min(max(math.frexp(size)[1], -_UNIT_RANGE), _UNIT_RANGE)
        scale, budget.unit = 2.0**-exponent, 2.0**exponent
        h, bounds = np.minimum(scale * self._h, FAR), (scale * self._lower, scale * self._upper)
        budget.run.expect(self._rows.gram.work / MOST_WORK)
        rows = self._rows.within(budget.run.seconds_left())
        problem = Problem(rows, self._equalities, h, *bounds, self._movable, scale * v)
        if start is not None:
            start = problem.signed(np.ldexp(start, -exponent - self._rows.exponents)) * (h < FAR)
            start = start if 0 < largest(start) < FAR else None
        answer = solve(problem, start, tol, budget)
        is_inflated = answer.backward.y_size > _INFLATED * answer.backward.x_distance
        if start is not None and is_inflated and not budget.reason_to_stop():
            answer = solve(problem, None, tol, budget)  # x would have the start's rounding
        return self._solved(problem, with_exact_zeros(problem, answer), exponent)

    def _solved(self, problem: Problem, answer: Answer, exponent: int) -> _Solved:
        # A bound far below the unit may have been rounded on the way.
        x = np.minimum(np.maximum(answer.x * 2.0**exponent, self._lower), self._upper)
        return _Solved(problem, answer, exponent, x)

    def _unscaled(self, certificate: Array) -> Array:
        exponents = self._rows.exponents
        used = exponents[certificate != 0]
        return np.ldexp(certificate, exponents - int(used.min() + used.max()) // 2)

    def _empty(self, y: Array) -> EmptySet:
        certificate = self.split(y)
        named = [
            f"{'rows' if len(rows) > 1 else 'row'} {', '.join(map(str, rows[:5]))}"
            f"{f' and {len(rows) - 5:,} more' if len(rows) > 5 else ''} of {name}"
            for name, rows in zip("AC", map(np.flatnonzero, certificate.values()), strict=True)
            if len(rows)
        ]
        bounded = np.isfinite(self._lower).any() or np.isfinite(self._upper).any()
        detail = f"no point {'within the bounds ' if bounded else ''}meets {' with '.join(named)}"
        return EmptySet(detail, certificate=certificate)
