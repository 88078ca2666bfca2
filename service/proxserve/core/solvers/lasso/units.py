"""The change of variables b = coef * norm / unit of y, for coefficients, bounds and penalties.

It is compiled because on a small problem dozens of numpy calls would cost as much as the solve.
"""

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.numerics.kernels import BOOL, F8, VOID, kernel, reads, writes
from proxserve.core.solvers.lasso.design import Statistics
from proxserve.core.solvers.lasso.penalty import L1, L2, LOWER, UPPER
from proxserve.errors import Overflow

# Penalties are capped where their columns no longer move the fit, and their squares still fit.
_HEAVIEST = 1e100
_LARGEST = sys.float_info.max
# A subnormal coefficient below this has under 8 digits: too few, unless it hardly moves the fit.
_SMALLEST, _NEGLIGIBLE = 1e-316, 1e-8

# The rows of a table of terms. The penalty applies to coef times SCALE, and RATIO is SCALE / NORM.
# START is the allowed coef nearest zero, in the solver's units.
_WEIGHT, _SCALE, _LOWER, _UPPER, _NORM, _RATIO, _START = range(7)


@kernel(F8(F8, F8))
def _nearest_zero(lower: float, upper: float) -> float:
    return min(max(0.0, lower), upper)


@kernel(F8(writes(F8, 2), reads(F8), F8, BOOL, writes(F8, 2)))
def _complete(terms: Array, scale: Array, y_norm: float, may_grow: bool, bounds: Array) -> float:
    """Fill in the last two terms and the solver's bounds. Gives the unit of y."""
    unit = y_norm
    for j in range(len(scale)):
        terms[_RATIO, j] = min(terms[_SCALE, j] / terms[_NORM, j], _LARGEST)
        if may_grow and scale[j] != 0:
            unit = max(
                unit, abs(_nearest_zero(terms[_LOWER, j], terms[_UPPER, j])) * terms[_NORM, j]
            )
    unit = unit if unit > 0 else 1.0
    for j in range(len(scale)):
        lower = upper = 0.0
        if terms[_WEIGHT, j] == math.inf:
            terms[_WEIGHT, j] = 0.0
        elif scale[j] != 0:
            lower = terms[_LOWER, j] * terms[_NORM, j] / unit
            upper = terms[_UPPER, j] * terms[_NORM, j] / unit
        bounds[LOWER, j], bounds[UPPER, j] = lower, upper
        terms[_START, j] = _nearest_zero(lower, upper)
    return unit


@kernel(VOID(reads(F8, 2), F8, F8, F8, writes(F8, 2)))
def _fill_penalties(terms: Array, l1: float, l2: float, unit: float, table: Array) -> None:
    for j in range(table.shape[1]):
        weight, ratio = terms[_WEIGHT, j], terms[_RATIO, j]
        table[L1, j] = min(l1 * weight / unit * ratio, _HEAVIEST)
        table[L2, j] = min(l2 * weight * ratio * ratio, _HEAVIEST)


@kernel(F8(reads(F8, 2), reads(F8), F8, F8))
def _alpha_max(terms: Array, violations: Array, noise: float, l1_ratio: float) -> float:
    largest = 0.0
    for j in range(len(violations)):
        if violations[j] > noise and terms[_WEIGHT, j] > 0:
            least = _nearest_zero(terms[_LOWER, j], terms[_UPPER, j])
            slope = l1_ratio + (1 - l1_ratio) * abs(least) * terms[_SCALE, j]
            largest = max(largest, violations[j] / (terms[_WEIGHT, j] * slope) / terms[_RATIO, j])
    return largest


@kernel(F8(reads(F8, 2), reads(F8, 2), reads(F8), F8, F8, writes(F8)))
def _finish(
    terms: Array, bounds: Array, point: Array, alpha: float, ratio: float, coef: Array
) -> float:
    """Make each coefficient at a bound the caller's own number, and give the penalty of all.

    That is NaN if a coefficient does not fit in float64.
    """
    total = 0.0
    for j in range(len(point)):
        if point[j] == terms[_START, j]:
            value = _nearest_zero(terms[_LOWER, j], terms[_UPPER, j])
        elif point[j] == bounds[LOWER, j]:
            value = terms[_LOWER, j]
        elif point[j] == bounds[UPPER, j]:
            value = terms[_UPPER, j]
        elif abs(coef[j]) < _SMALLEST and abs(point[j]) > _NEGLIGIBLE:
            return math.nan
        else:
            value = min(max(coef[j], terms[_LOWER, j]), terms[_UPPER, j])
        coef[j] = value
        if not math.isfinite(value):
            return math.nan
        if value != 0:
            size = abs(value) * terms[_SCALE, j]
            total += alpha * terms[_WEIGHT, j] * (ratio + (1 - ratio) / 2 * size) * size
    return total


def _quotient(above: Sequence[Array | float], below: Sequence[Array | float]) -> Array:
    """One product over another, with no overflow or underflow on the way."""
    fraction, exponent = np.ones(1), np.zeros(1, np.int32)
    for sign, factors in ((1, above), (-1, below)):
        for part, power in map(np.frexp, factors):
            fraction, exponent = fraction * part**sign, exponent + sign * power
    return np.ldexp(fraction, exponent)


class Penalty(NamedTuple):
    """The caller's penalty at alpha = 1. An array has an entry for each column, or one for all."""

    l1_ratio: float
    standardize: bool
    weight: Array
    lower: Array
    upper: Array


class Units:
    def __init__(self, penalty: Penalty, statistics: Statistics, y_norm: float | None) -> None:
        """`y_norm` is None for a loss that cannot be rescaled."""
        self._l1_ratio = penalty.l1_ratio
        self._terms = terms = np.empty((7, len(statistics.norm)))
        terms[_WEIGHT], terms[_LOWER], terms[_UPPER] = penalty.weight, penalty.lower, penalty.upper
        terms[_NORM], deviation = statistics.norm, statistics.deviation
        terms[_SCALE] = deviation + (deviation == 0) if penalty.standardize else 1.0
        self.bounds = np.zeros((4, len(deviation)))
        """The solver's table for alpha = 0."""
        scales = y_norm is not None
        self.of_y = _complete(terms, statistics.scale, y_norm or 0.0, scales, self.bounds)
        if not math.isfinite(self.of_y):
            raise Overflow("the residuals do not fit in float64; rescale the problem")
        self.start: Array = terms[_START]

    def table_at_infinity(self) -> Array:
        """The solver's table for an infinite alpha."""
        table = self.bounds.copy()
        np.copyto(table[LOWER:], self.start, where=self._terms[_WEIGHT] > 0)
        return table

    def alpha_max(self, violations: Array, noise: float, l1_ratio: float) -> float:
        """The least alpha that outweighs the penalised columns' violations above `noise`."""
        return _alpha_max(self._terms, violations, noise, l1_ratio) * self.of_y

    def slopes(self) -> Array:
        """Each column's l1 in the table for alpha = l1_ratio = 1, times the unit of y."""
        return np.asarray(self._terms[_WEIGHT] * self._terms[_RATIO])

    def ridge_scales(self) -> Array:
        """For each penalised column, the alpha at which a ridge term equals its sum of squares."""
        scales = 1 / (self.slopes() * self._terms[_RATIO])
        moves = self.bounds[LOWER] < self.bounds[UPPER]
        return np.asarray(scales[moves & (scales > 0) & (scales < math.inf)])

    def table(self, alpha: float) -> Array:
        table, ratio = self.bounds.copy(), self._l1_ratio
        _fill_penalties(self._terms, alpha * ratio, alpha * (1 - ratio), self.of_y, table)
        return table

    def to_solver(self, coef: Array) -> Array:
        """The nearest point within the bounds."""
        point: Array = np.clip(coef * self._terms[_NORM] / self.of_y, *self.bounds[LOWER:])
        return point

    def to_caller(self, point: Array, alpha: float, table: Array) -> tuple[Array, float]:
        """The coefficients and their penalty, which is NaN if one does not fit in float64."""
        terms, ratio = self._terms, self._l1_ratio
        coef = point * self.of_y / terms[_NORM]
        if ratio < 1 and (capped := table[L2] == _HEAVIEST).any():
            # Such a coefficient is inversely proportional to its ridge, so the cap can be undone.
            ridge = [alpha * (1 - ratio), terms[_WEIGHT], terms[_RATIO], terms[_SCALE]]
            np.copyto(coef, _quotient([point * _HEAVIEST, self.of_y], ridge), where=capped)
        return coef, _finish(terms, table, point, alpha, ratio, coef)
