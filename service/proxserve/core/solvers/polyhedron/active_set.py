"""The dual active-set method of Goldfarb and Idnani (1983), in as many digits as the data need.

It starts from clip(v), and makes one violated constraint after another tight. On the way it keeps
the active ones tight, and drops any whose multiplier reaches 0.

Columns 2^40 apart give the Gram matrix a condition of 2^80, and a column cannot be rescaled without
changing the distance. Long decimals make that harmless, at a cost that only small problems bear.
"""

import decimal
import math
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from proxserve.core.arrays import Array
from proxserve.core.solvers.polyhedron.backward_error import GOOD
from proxserve.core.solvers.polyhedron.certificates import Infeasible, proves_empty
from proxserve.core.solvers.polyhedron.problem import Answer, Budget, Problem
from proxserve.core.tolerances import FORMULA_ROUNDING

BRIEF_WORK = 3e3
"""About as long as the interior-point method takes on the smallest problems."""
WORK_IN_A_SECOND = 2e6
_ROUNDINGS, _SHORT_BITS = 32, 49  # either moves y by less than NOISE
_SPARE_DIGITS = 20  # float64's own, and a few

Decimals = NDArray[Any]


def _exact(floats: Array) -> Decimals:
    return np.asarray(np.frompyfunc(Decimal, 1, 1)(floats))


def _significant_digits(problem: Problem) -> int:
    """The decades that the Gram matrix's terms span, and those of float64."""
    entries = problem.rows.entries()
    sizes = np.abs(entries if isinstance(entries, np.ndarray) else entries.data)
    return _SPARE_DIGITS - 2 * int(math.log10(sizes.min(initial=1.0, where=sizes > 0)))


def work_of(problem: Problem, limit: float) -> float:
    """About the products that it takes, at 120 digits, or any figure past the limit."""
    height, width = problem.rows.height, problem.rows.width
    work = float((min(height, width) + width) * height * width)
    return work if work > limit else work * max(_significant_digits(problem) / 40, 1) ** 2


def active_set(problem: Problem, budget: Budget) -> Answer:
    budget.run.expect(work_of(problem, math.inf) / WORK_IN_A_SECOND)
    digits = _significant_digits(problem)
    # Updates of an inverse can lose its condition number twice.
    with decimal.localcontext(decimal.Context(prec=3 * digits)):
        state = _ActiveSet(problem, Decimal(10) ** -digits)
        while (violated := state.most_violated()) and budget.spend(problem, *violated[:2]):
            state.enforce(*violated[2:])
        x, y = state.point()
        answer = problem.judge(problem.clip(x), problem.signed(y), "active_set", 0.0)
        if not violated and (answer.kkt_error or answer.gap > GOOD):  # huge multipliers cancel
            y = min(_roundings(answer.y), key=state.dual_loss)
            answer = problem.judge(answer.x, y, "active_set", 0.0)
    return answer._replace(kkt_error=violated[1]) if violated else answer


def _roundings(y: Array) -> Iterator[Array]:
    """Floats within rounding of y. In short ones, sums with small integers round no further."""
    for k in range(_ROUNDINGS):
        yield (near := y * (1 + k * FORMULA_ROUNDING))
        fractions, exponents = np.frexp(near)
        yield np.ldexp(np.rint(np.ldexp(fractions, _SHORT_BITS)), exponents - _SHORT_BITS)


class _ActiveSet:
    """Constraints are numbered by the rows, then by the entries, for whichever bound is active."""

    def __init__(self, problem: Problem, noise: Decimal) -> None:
        self._problem, self._noise, self._height = problem, noise, problem.rows.height
        self._floats = problem.rows.dense()
        self._matrix, x = _exact(self._floats), problem.clip(problem.v)
        self._x = _exact(x)
        self._multipliers = np.append(_exact(np.zeros(self._height)), _exact(problem.v) - self._x)
        # The sign that an active constraint's multiplier must keep, or 0 if it may have either.
        sides = np.sign(problem.v - x) * problem.movable
        self._signs = np.append(np.zeros(self._height), sides).astype(int)
        self._free = (x == problem.v) & problem.movable
        self._rows: list[int] = []
        self._inverse = np.empty((0, 0), object)  # of the active rows' Gram matrix, on free entries
        self._waived: list[int] = []

    def point(self) -> tuple[Array, Array]:
        return self._x.astype(float), self._multipliers[: self._height].astype(float)

    def dual_loss(self, y: Array) -> float:
        """Twice what the dual loses by the rounding of its multipliers."""
        z = (_exact(self._problem.v) - _exact(y) @ self._matrix).astype(float)
        return float(np.square(self._problem.clip(z) - self._x.astype(float)).sum())

    def most_violated(self) -> tuple[Array, float, int, int] | None:
        """x, its largest violation beyond rounding, that constraint, and the side it is on."""
        problem, x = self._problem, self._x.astype(float)
        excess = problem.signed(problem.excess(x))
        excess[np.abs(excess) <= FORMULA_ROUNDING * (np.abs(self._floats) @ np.abs(x))] = 0.0
        excess = np.append(excess, x - problem.clip(x))
        excess[self._rows + self._waived] = 0.0
        worst = int(np.abs(excess).argmax())
        if not 0 < abs(excess[worst]) < np.inf:
            return None
        return x, abs(excess[worst]), worst, int(np.sign(excess[worst]))

    def _difference(self, a: Decimals, b: Decimals) -> Decimals:
        """a - b, with exact zeros where the two cancel."""
        difference: Decimals = a - b
        difference[np.abs(difference) <= self._noise * np.abs(b)] = Decimal(0)
        return difference

    def enforce(self, index: int, side: int) -> None:
        """Raise a violated constraint's multiplier until it is tight."""
        problem, entry = self._problem, index - self._height
        if entry < 0:
            normal, limit = self._matrix[index], problem.h[index]
        else:
            normal = _exact(1.0 * (np.arange(len(self._x)) == entry))
            limit = (problem.upper if side > 0 else problem.lower)[entry]
        while True:
            free, active = self._free, self._matrix[self._rows]
            shares = self._inverse @ (active[:, free] @ normal[free])
            rest = normal - shares @ active
            for part in (shares, rest):
                part[np.abs(part) < self._noise] = Decimal(0)
            rates = np.zeros(len(self._signs), object)  # at which the multipliers fall
            rates[self._rows], rates[self._height :][~free] = side * shares, side * rest[~free]
            rates[index] = -side
            curvature = rest[free] @ rest[free]
            falling = np.flatnonzero(self._signs * rates > 0)
            lengths = list(self._multipliers[falling] / rates[falling])
            if curvature:
                lengths.append(side * (normal @ self._x - Decimal(limit)) / curvature)
            if not lengths:
                return self._refute(index, -rates[: self._height])
            first = int(np.argmin(lengths))
            self._x[free] = self._difference(self._x[free], side * lengths[first] * rest[free])
            self._multipliers = self._difference(self._multipliers, lengths[first] * rates)
            if first == len(falling):
                break
            self._drop(int(falling[first]))
        self._signs[index] = side * (index >= problem.equalities)
        if entry < 0:
            self._rows.append(index)
            self._inverse, shares = np.pad(self._inverse, (0, 1)), np.append(shares, -1)
        else:
            self._free[entry], self._x[entry] = False, Decimal(limit)
        self._inverse += np.outer(shares, shares / curvature)
        return None

    def _drop(self, index: int) -> None:
        self._signs[index] = 0
        if index < self._height:
            place = self._rows.index(index)
            column = self._inverse[place]
            reduced = self._inverse - np.outer(column, column / column[place])
            self._inverse = np.delete(np.delete(reduced, place, 0), place, 1)
            del self._rows[place]
        else:
            column = self._matrix[self._rows, index - self._height]
            image = self._inverse @ column
            self._inverse -= np.outer(image, image / (1 + image @ column))
            self._free[index - self._height] = True

    def _refute(self, index: int, ray: Decimals) -> None:
        """The dual rises without end along the ray, unless only the data's rounding makes it."""
        y = (ray / np.abs(ray).max()).astype(float)
        if proves_empty(self._problem, y, 0.0):
            raise Infeasible(y)
        self._waived.append(index)
