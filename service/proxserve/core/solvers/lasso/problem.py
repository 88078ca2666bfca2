"""The caller's problem, and its translation to and from the solver's units."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.linalg import blas

from proxserve.core.arrays import Array, Mask, Matrix
from proxserve.core.numerics.cache import is_stored, reuse
from proxserve.core.run import Report, current_run
from proxserve.core.solvers.lasso.dense import DenseDesign, DenseLayout
from proxserve.core.solvers.lasso.design import Design
from proxserve.core.solvers.lasso.penalty import L1, L2, LOWER, UPPER
from proxserve.core.solvers.lasso.solver import Limits, Solver
from proxserve.core.solvers.lasso.sparse import SparseDesign
from proxserve.errors import Overflow

Kept = TypeVar("Kept")

# Penalties are capped here, in the solver's units, where their columns no longer move the fit.
_HEAVIEST = 1e100
# For the fit of the unpenalised columns alone, on which alpha_max rests.
_TO_ROUNDING = Limits(tol=1e-12, max_iterations=100)


@dataclass(frozen=True)
class Problem:
    """Checked input. The last three arrays have an entry for each column, or one for all."""

    x: Matrix
    y: Array
    sample_weight: Array | None
    l1_ratio: float
    fit_intercept: bool
    standardize: bool
    penalty_weight: Array
    lower: Array
    upper: Array

    def on_rows(self, rows: Mask) -> "Problem":
        weight = None if self.sample_weight is None else self.sample_weight[rows]
        return replace(self, x=self.x[rows], y=self.y[rows], sample_weight=weight)

    def without_weightless_rows(self) -> "Problem":
        """Such rows may hold any outlier, so it is not enough to multiply them by zero."""
        if self.sample_weight is None or (counted := self.shares() > 0).all():
            return self
        return self.on_rows(counted)

    def shares(self) -> Array:
        """The sample weights, summing to 1."""
        if self.sample_weight is None:
            return np.full(len(self.y), 1 / len(self.y))
        relative: Array = self.sample_weight / self.sample_weight.max()
        return relative / float(relative.sum())


@dataclass(frozen=True)
class Fit:
    coef: Array
    intercept: float
    objective: float
    gap: float
    report: Report


def _design(problem: Problem, shares: Array, roots: Array) -> Design:
    x, centred = problem.x, problem.fit_intercept

    def kept(build: Callable[[], Kept]) -> Kept:
        if not is_stored(x):
            return build()
        return reuse(("lasso design", centred), [x, problem.sample_weight], build)

    if isinstance(x, np.ndarray):
        return DenseDesign(x, kept(lambda: DenseLayout.of(x, shares, centred)), roots)
    return kept(lambda: SparseDesign(x, shares, centred))


def _centred(y: Array, shares: Array, fit_intercept: bool) -> tuple[float, Array]:
    """The mean and the rest. A constant y leaves exact zeros, and an offset no error."""
    if not fit_intercept:
        return 0.0, y
    anchor = y[shares.argmax()]
    rest = y - anchor
    mean = shares @ rest
    return float(anchor + mean), rest - mean


def _quotient(above: Sequence[Array | float], below: Sequence[Array | float]) -> Array:
    """One product over another, with no overflow or underflow on the way."""
    fraction, exponent = np.ones(1), np.zeros(1, np.int32)
    for sign, factors in ((1, above), (-1, below)):
        for part, power in map(np.frexp, factors):
            fraction, exponent = fraction * part**sign, exponent + sign * power
    return np.ldexp(fraction, exponent)


class Lasso:
    """A problem made ready for any alpha. Each fit starts from the one before."""

    def __init__(self, problem: Problem, limits: Limits) -> None:
        problem = problem.without_weightless_rows()
        self._problem, self._limits = problem, limits
        shares = problem.shares()
        roots = np.sqrt(shares)
        design = _design(problem, shares, roots)
        self._mean, self._norm = design.statistics.mean, design.statistics.norm

        excluded = problem.penalty_weight == np.inf
        self._weight = np.where(excluded, 0.0, problem.penalty_weight)
        self._nearest_zero = np.minimum(np.maximum(problem.lower, 0.0), problem.upper)
        # The penalty applies to each coefficient times its spread.
        self._spread = np.ones(1)
        if problem.standardize:
            self._spread = design.statistics.deviation + (design.statistics.deviation == 0)
        self._reach = np.minimum(self._spread / self._norm, sys.float_info.max)

        self._y_mean, y = _centred(problem.y, shares, problem.fit_intercept)
        y = roots * y
        absent = excluded | design.statistics.void
        forced = self._nearest_zero * self._norm
        forced[absent] = 0.0
        self._y_scale = float(max(blas.dnrm2(y), np.abs(forced).max())) or 1.0
        if not math.isfinite(self._y_scale):
            raise Overflow("the residuals do not fit in float64; rescale the problem")
        self._start = forced / self._y_scale
        self._unpenalised = np.zeros((4, len(forced)))
        self._unpenalised[LOWER] = self._inward(problem.lower)
        self._unpenalised[UPPER] = self._inward(problem.upper)
        self._unpenalised[LOWER:, absent.nonzero()[0]] = 0.0

        self._solver = Solver(design, y / self._y_scale, self._start)
        if ((self._weight == 0) & ~absent).any():
            penalty = self._unpenalised.copy()
            np.copyto(penalty[LOWER:], self._start, where=self._weight > 0)
            self._solver.solve(penalty, _TO_ROUNDING)
        self._pull = self._solver.violations_above_rounding(self._unpenalised)

    def _inward(self, coef: Array) -> Array:
        return coef * self._norm / self._y_scale

    def alpha_max(self, l1_ratio: float) -> float:
        """The least alpha that holds every penalised coefficient as near zero as it may go."""
        slope = l1_ratio + (1 - l1_ratio) * np.abs(self._nearest_zero) * self._spread
        alphas = self._pull / (self._weight * slope) / self._reach * self._y_scale
        return float(np.where((self._pull > 0) & (self._weight > 0), alphas, 0.0).max())

    def _penalty(self, alpha: float) -> Array:
        ratio, table = self._problem.l1_ratio, self._unpenalised.copy()
        if ratio > 0:
            l1 = alpha * ratio * self._weight / self._y_scale * self._reach
            np.minimum(l1, _HEAVIEST, out=table[L1])
        if ratio < 1:
            l2 = alpha * (1 - ratio) * self._weight * self._reach * self._reach
            np.minimum(l2, _HEAVIEST, out=table[L2])
        return table

    def _coef(self, alpha: float, penalty: Array) -> Array:
        problem, point = self._problem, self._solver.point
        coef = point * self._y_scale / self._norm
        # A coefficient at a bound is the caller's own number, whatever the change of units did.
        np.copyto(coef, problem.lower, where=point == penalty[LOWER])
        np.copyto(coef, problem.upper, where=point == penalty[UPPER])
        if problem.l1_ratio < 1 and (capped := penalty[L2] == _HEAVIEST).any():
            # Such a coefficient is inversely proportional to its ridge, so the cap can be undone.
            ridge = alpha * (1 - problem.l1_ratio) * self._weight
            undone = _quotient(
                [point * _HEAVIEST, self._y_scale], [ridge, self._reach, self._spread]
            )
            np.copyto(coef, undone, where=capped)
        np.copyto(coef, self._nearest_zero, where=point == self._start)
        return np.minimum(np.maximum(coef, problem.lower, out=coef), problem.upper, out=coef)

    def _objective(self, alpha: float, coef: Array) -> float:
        ratio, size = self._problem.l1_ratio, np.abs(coef) * self._spread
        misfit = blas.dnrm2(self._solver.residual) * self._y_scale
        strength = np.minimum(alpha * self._weight, sys.float_info.max)
        return float(misfit * (misfit / 2) + (strength * (ratio + (1 - ratio) / 2 * size)) @ size)

    def _tell(self, iteration: int, objective: float, gap: float) -> None:
        objective = objective * self._y_scale * self._y_scale
        current_run().progress(iteration=iteration, objective=objective, gap=gap)

    def fit(self, alpha: float, warm_start: Array | None = None) -> Fit:
        penalty = self._penalty(alpha)
        if warm_start is not None:
            self._solver.try_point(penalty, np.clip(self._inward(warm_start), *penalty[LOWER:]))
        gap, report = self._solver.solve(penalty, self._limits, self._tell)
        coef = self._coef(alpha, penalty)
        intercept = self._y_mean - float(self._mean @ coef) if self._problem.fit_intercept else 0.0
        if not (math.isfinite(intercept) and np.isfinite(coef).all()):
            raise Overflow("the coefficients do not fit in float64; rescale the problem")
        return Fit(coef, intercept, self._objective(alpha, coef), gap, report)
