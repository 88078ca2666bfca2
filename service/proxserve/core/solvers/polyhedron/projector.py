"""Projections on one polyhedron in the caller's units, each starting from the one before."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.function import LinearMap
from proxserve.core.run import Report
from proxserve.core.solvers.polyhedron.derivative import along_face
from proxserve.core.solvers.polyhedron.problem import FAR, Budget, Problem, largest
from proxserve.core.solvers.polyhedron.rows import Rows
from proxserve.core.solvers.polyhedron.solver import Infeasible, solve
from proxserve.errors import EmptySet, Overflow

_UNIT_RANGE = 1000  # of exponents, so that a unit and its reciprocal are both ordinary numbers


@dataclass(frozen=True, slots=True)
class Projection:
    x: Array
    y: Array
    """The multipliers of the equalities, then of the inequalities."""
    feasibility: float
    gap: float
    report: Report
    derivative: LinearMap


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
        least_sizes = [-self._h, self._h[:equalities], lower, -upper]
        self._least_size = max(sizes.max(initial=0.0) for sizes in least_sizes)
        if self._least_size == np.inf:
            raise Overflow("the set's points do not fit in float64; rescale the problem")

    def split(self, y: Array) -> dict[str, Array]:
        return {"equality": y[..., : self._equalities], "inequality": y[..., self._equalities :]}

    def project(self, v: Array, tol: float, limit: int, start: Array | None = None) -> Projection:
        """`start` holds multipliers; without it, the last projection's serve."""
        size = max(largest(v), self._least_size)
        exponent = min(max(int(np.frexp(size)[1]), -_UNIT_RANGE), _UNIT_RANGE)
        problem = self._scaled(v, 2.0**-exponent)
        start = self._last if start is None else start
        if start is not None:
            start = problem.signed(np.ldexp(start, -exponent - self._rows.exponents))
            start = start if 0 < largest(start) < FAR else None
        budget = Budget(limit, 2.0**exponent)
        try:
            answer = solve(problem, start, tol, budget)
        except Infeasible as proof:
            raise self._empty(proof.certificate) from None
        stopped = "converged" if answer.error <= tol else budget.exhausted() or "stalled"
        y = np.ldexp(answer.y, exponent + self._rows.exponents)
        self._last = y if stopped == "converged" else None
        # A bound far below the unit may have been rounded on the way.
        x = np.minimum(np.maximum(answer.x * budget.unit, self._lower), self._upper)
        report = Report(stopped, budget.spent, answer.method)
        derivative = partial(along_face, problem, answer)
        return Projection(x, y, answer.feasibility, answer.gap, report, derivative)

    def _scaled(self, v: Array, scale: float) -> Problem:
        h, bounds = np.minimum(scale * self._h, FAR), (scale * self._lower, scale * self._upper)
        return Problem(self._rows, self._equalities, h, *bounds, self._movable, scale * v)

    def _empty(self, y: Array) -> EmptySet:
        used = np.flatnonzero(y)
        exponents = self._rows.exponents
        middle = (exponents[used].min() + exponents[used].max()) // 2
        certificate = self.split(np.ldexp(y, exponents - middle))
        named = [
            f"{'rows' if len(rows) > 1 else 'row'} {', '.join(map(str, rows[:5]))}"
            f"{f' and {len(rows) - 5:,} more' if len(rows) > 5 else ''} of {name}"
            for name, rows in zip("AC", map(np.flatnonzero, certificate.values()), strict=True)
            if len(rows)
        ]
        bounded = np.isfinite(self._lower).any() or np.isfinite(self._upper).any()
        detail = f"no point {'within the bounds ' if bounded else ''}meets {' with '.join(named)}"
        return EmptySet(detail, certificate=certificate)
