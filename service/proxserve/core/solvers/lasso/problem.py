"""The caller's problem, its reduction to the solver's by centring and scaling, and its fits."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg import blas

from proxserve.core.arrays import Array, Indices, Mask, Matrix
from proxserve.core.numerics.cache import is_stored, reuse
from proxserve.core.run import Report, current_run
from proxserve.core.solvers.lasso.dense import DenseDesign, DenseLayout
from proxserve.core.solvers.lasso.design import Design
from proxserve.core.solvers.lasso.solver import Limits, Solver
from proxserve.core.solvers.lasso.sparse import SparseDesign
from proxserve.core.solvers.lasso.tall import TallDesign, is_tall, whole_gram
from proxserve.core.solvers.lasso.units import Penalty, Units
from proxserve.errors import Overflow

Kept = TypeVar("Kept")

# For the fit of the unpenalised columns alone, on which alpha_max rests: to 12 digits.
TO_ROUNDING = Limits(tol=1e-12, max_iterations=100)


@dataclass(frozen=True)
class Problem:
    """Checked input."""

    x: Matrix
    y: Array
    """A vector, or a column for each response. A class is 1 for its samples and 0 for others."""
    sample_weight: Array | None
    fit_intercept: bool
    penalty: Penalty
    family: str = "gaussian"
    offset: Array | None = None
    """Shaped like y."""
    groups: Indices | None = None
    """Each column's group, from 0, if the penalty is on norms. Its weight is in the columns'."""

    @property
    def coef_shape(self) -> tuple[int, ...]:
        return *self.y.shape[1:], self.x.shape[1]

    def on_rows(self, rows: Mask) -> "Problem":
        weight = None if self.sample_weight is None else self.sample_weight[rows]
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, x=self.x[rows], y=self.y[rows], sample_weight=weight, offset=offset)

    def less_offset(self) -> Array:
        """y for the Gaussian loss, which needs no offset apart from it."""
        return self.y if self.offset is None else self.y - self.offset

    def without_weightless_rows(self) -> "Problem":
        """Such rows may hold any outlier, so it is not enough to multiply them by zero."""
        if self.sample_weight is None or (counted := self.shares() > 0).all():
            return self
        return self.on_rows(counted)

    def shares(self) -> Array:
        """The sample weights, summing to 1."""
        if self.sample_weight is None:
            even = np.empty(len(self.y))
            even.fill(1 / len(self.y))
            return even
        relative: Array = self.sample_weight / self.sample_weight.max()
        return relative / float(relative.sum())


class Fit(NamedTuple):
    coef: Array
    intercept: float | Array
    objective: float
    gap: float
    report: Report
    explained: float
    """The share of the null model's deviance that it removes."""


def _kept(problem: Problem, what: str, build: Callable[[], Kept]) -> Kept:
    if not is_stored(problem.x):
        return build()
    return reuse(("lasso", what, problem.fit_intercept), [problem.x, problem.sample_weight], build)


def plain_design(problem: Problem, shares: Array, roots: Array) -> DenseDesign | SparseDesign:
    x, centre = problem.x, problem.fit_intercept
    if not isinstance(x, np.ndarray):
        return _kept(problem, "layout", lambda: SparseDesign(x, shares, centre))
    layout = _kept(problem, "layout", lambda: DenseLayout.of(x, shares, centre))
    return DenseDesign(x, layout, roots)


def _design(problem: Problem, shares: Array, roots: Array) -> Design:
    plain = plain_design(problem, shares, roots)
    if isinstance(plain, DenseDesign) and is_tall(plain):
        gram = _kept(problem, "gram", lambda: whole_gram(plain))
        return TallDesign(plain.matrix, plain.layout, roots, gram)
    return plain


def centred(y: Array, shares: Array, fit_intercept: bool) -> tuple[float, Array]:
    """The mean and the rest. A constant y leaves exact zeros, and an offset no error."""
    if not fit_intercept:
        return 0.0, y
    shift = y[shares.argmax()]
    rest = y - shift
    mean = shares.dot(rest)
    rest -= mean
    return float(shift + mean), rest


class Lasso:
    """A Gaussian problem with one response and no groups, made ready for any alpha.

    Each fit starts from the one before.
    """

    def __init__(self, problem: Problem, limits: Limits) -> None:
        problem = problem.without_weightless_rows()
        shares = problem.shares()
        roots = np.sqrt(shares)
        design = _design(problem, shares, roots)
        self._limits = limits
        self._means = design.statistics.mean if problem.fit_intercept else None
        self._y_mean, y = centred(problem.less_offset(), shares, problem.fit_intercept)
        y = roots * y
        self._y_norm: float = blas.dnrm2(y)
        self._units = units = Units(problem.penalty, design.statistics, self._y_norm)
        self._solver = Solver(design, y / units.of_y, units.start)
        self._noise = self._solver.floor
        if np.count_nonzero(problem.penalty.weight) < len(problem.penalty.weight):
            self._solver.solve(units.table_at_infinity(), TO_ROUNDING)
            self._noise = self._solver.floor + TO_ROUNDING.tol
        self._violations = self._solver.violations(units.bounds)

    def alpha_max(self, l1_ratio: float) -> float:
        """The least alpha that holds every penalised coefficient as near zero as it may go."""
        return self._units.alpha_max(self._violations, self._noise, l1_ratio)

    def ridge_scales(self) -> Array:
        """For each penalised column, the alpha at which a ridge term doubles its curvature."""
        return self._units.ridge_scales()

    def _tell(self, iteration: int, objective: float, gap: float) -> None:
        objective = objective * self._units.of_y * self._units.of_y
        current_run().progress(iteration=iteration, objective=objective, gap=gap)

    def fit(self, alpha: float, warm_start: Array | None = None) -> Fit:
        solver, units = self._solver, self._units
        table = units.table(alpha)
        if warm_start is not None:
            solver.try_point(table, units.to_solver(warm_start))
        gap, report = solver.solve(
            table, self._limits, self._tell if current_run().on_progress else None
        )
        coef, penalty = units.to_caller(solver.point, alpha, table)
        intercept = 0.0 if self._means is None else self._y_mean - float(self._means.dot(coef))
        if math.isnan(penalty) or not math.isfinite(intercept):
            raise Overflow("the coefficients do not fit in float64; rescale the problem")
        misfit = blas.dnrm2(solver.residual) * units.of_y
        left = misfit / self._y_norm if self._y_norm else 1.0
        return Fit(coef, intercept, misfit * (misfit / 2) + penalty, gap, report, 1 - left * left)
