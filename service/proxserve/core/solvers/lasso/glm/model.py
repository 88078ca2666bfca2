"""The caller's problem, with any loss or with groups: its reduction to the solver's."""

import math

import numpy as np
from scipy.linalg import blas

from proxserve.core.arrays import Array, Indices, all_finite
from proxserve.core.numerics.kernels import F8, VOID, kernel, reads, writes
from proxserve.core.run import current_run
from proxserve.core.solvers.lasso.glm.coordinates import Coordinates
from proxserve.core.solvers.lasso.glm.losses import LOSSES
from proxserve.core.solvers.lasso.glm.newton import Newton
from proxserve.core.solvers.lasso.glm.penalties import Entrywise, Grouped
from proxserve.core.solvers.lasso.penalty import L1, L2, LOWER, UPPER
from proxserve.core.solvers.lasso.problem import TO_ROUNDING, Fit, Problem, centred, plain_design
from proxserve.core.solvers.lasso.solver import Limits
from proxserve.core.solvers.lasso.units import Units
from proxserve.errors import NoMinimizer, Overflow

_LARGEST_RESIDUAL = 1e80  # `units` caps a penalty at 1e100, which must outweigh any correlation
_LEAST_GROUP_WEIGHT = 1e-60  # far below rounding, yet the reciprocal of its fourth power fits


def by_response(array: Array) -> Array:
    """y or an offset, with a row for each response."""
    return np.ascontiguousarray(array.reshape(len(array), -1).T)


@kernel(VOID(reads(F8, 2), reads(F8), reads(F8), F8, writes(F8)))
def _extrapolate(table: Array, older: Array, last: Array, reach: float, out: Array) -> None:
    """Move the coordinates in use along the secant, as far as a kink or a bound."""
    for j in range(len(last)):
        if last[j] != 0:
            moved = last[j] + reach * (last[j] - older[j])
            moved = moved if moved * last[j] > 0 or table[L1, j] == 0 else 0.0
            out[j] = min(max(moved, table[LOWER, j]), table[UPPER, j])


class GeneralLasso:
    """`Lasso`, for every other problem."""

    def __init__(self, problem: Problem, limits: Limits) -> None:
        self._problem = problem = problem.without_weightless_rows()
        self._limits, shares = limits, problem.shares()
        design = plain_design(problem, shares, np.sqrt(shares))
        self._means, y = design.statistics.mean, by_response(problem.y)
        offset = np.zeros(y.shape) if problem.offset is None else by_response(problem.offset)
        self._count, self._y_means, y_norm = len(y), np.zeros(len(y)), None
        if problem.family == "gaussian":
            y, offset = y - offset, np.zeros(y.shape)
            for response, row in enumerate(y):
                self._y_means[response], row[:] = centred(row, shares, problem.fit_intercept)
            y_norm = blas.dnrm2((design.roots * y).reshape(-1))
        elif problem.fit_intercept and not y.any():
            raise NoMinimizer("is all 0, so the loss falls for ever with the intercept", "y")
        self._units = units = Units(problem.penalty, design.statistics, y_norm)
        self._order, self._labels = self._layout()
        self._coordinates = Coordinates(design, self._count, self._order)
        self._loss = loss = LOSSES[problem.family](y / units.of_y)
        self._solver = solver = Newton(loss, self._coordinates, offset, problem.fit_intercept)
        if units.start.any():
            solver.place(self._to_solver(units.start))
        if not solver.fitted.residual_norm < _LARGEST_RESIDUAL:
            raise Overflow("the counts, or their means at the start, are too large; rescale them")
        self._noise = solver.floor
        if np.count_nonzero(problem.penalty.weight) < len(problem.penalty.weight):
            solver.solve(Entrywise(self._spread(units.table_at_infinity())), TO_ROUNDING)
            self._noise = solver.floor + TO_ROUNDING.tol * solver.fitted.residual_norm
        self._base = self._by_response(solver.point).copy()
        self._base_correlations = self._by_response(solver.correlations())
        self._earlier: list[tuple[float, Array]] = []

    def _layout(self) -> tuple[Indices | None, Indices | None]:
        """The order of the columns and the coordinates' labels, as `Grouped` wants them."""
        groups, bounds = self._problem.groups, self._units.bounds
        if groups is None:
            return None, None
        labels = np.where((self._units.slopes() > 0) & (bounds[LOWER] < bounds[UPPER]), groups, -1)
        order = np.argsort(labels, kind="stable")
        return order, np.concatenate([[-1], labels[order]]).repeat(self._count)

    def _spread(self, table: Array) -> Array:
        """The table of the solver's coordinates, from that of the columns."""
        room = math.inf if self._problem.fit_intercept else 0.0
        table = table if self._order is None else table.take(self._order, axis=1)
        table = np.concatenate([[[0.0], [0.0], [-room], [room]], table], axis=1)
        if self._count == 1:
            return table
        spread = table.repeat(self._count, axis=1)
        # Held at 0 for the first class, a free column has one minimiser and not a line of them.
        spread[LOWER:, self._free_of_shifts(table) * self._count] = 0.0
        return spread

    def _free_of_shifts(self, table: Array) -> Indices:
        """The columns to whose every class a number may be added, with no effect at all."""
        if not self._loss.ignores_shifts:
            return np.arange(0)
        found: Indices = (table[L1] + table[L2] == 0).nonzero()[0]
        return found.compress(np.isinf(table[LOWER:, found]).all(axis=0))

    def _to_solver(self, rows: Array) -> Array:
        """A point with no intercept, from a row for each response or one for all."""
        point = np.zeros((1 + len(self._means), self._count))
        point[1:] = np.atleast_2d(rows if self._order is None else rows[..., self._order]).T
        return point.reshape(-1)

    def _by_response(self, point: Array) -> Array:
        """The reverse."""
        rows = np.empty((self._count, len(self._means)))
        columns = slice(None) if self._order is None else self._order
        rows[:, columns] = point[self._count :].reshape(-1, self._count).T
        return rows

    def _penalty(self, table: Array) -> Entrywise:
        spread, labels = self._spread(table), self._labels
        if labels is None or labels[-1] < 0 or not spread[L1].any():
            return Entrywise(spread)
        np.maximum(spread[L1], _LEAST_GROUP_WEIGHT * (labels >= 0), out=spread[L1])
        return Grouped(spread, labels)

    def alpha_max(self, l1_ratio: float) -> float:
        """The least alpha that holds every penalised coefficient as near zero as it may go."""
        units, groups, unpenalised = (
            self._units,
            self._problem.groups,
            Entrywise(self._units.bounds),
        )
        found = np.array(list(map(unpenalised.violations, self._base, self._base_correlations)))
        if groups is None:
            return units.alpha_max(found.max(axis=0), self._noise, l1_ratio)
        slopes = units.slopes()
        ratios = np.where((found > self._noise) & (slopes > 0), found / slopes, 0.0)
        if not (largest := float(ratios.max())):
            return 0.0
        norm = math.sqrt(np.bincount(groups, np.square(ratios / largest).sum(axis=0)).max())
        return largest * norm * units.of_y / l1_ratio if l1_ratio else math.inf

    def ridge_scales(self) -> Array:
        """For each penalised column, the alpha at which a ridge term doubles its curvature."""
        return self._units.ridge_scales() * self._solver.null.mean_curvature

    def _tell(self, iteration: int, objective: float, gap: float) -> None:
        objective = objective * self._units.of_y * self._units.of_y
        current_run().progress(iteration=iteration, objective=objective, gap=gap)

    def _guess(self, alpha: float, table: Array) -> Array | None:
        """A point on the secant through the last two fits, as in predictor-corrector methods."""
        if len(self._earlier) < 2 or current_run().expired():
            return None
        (older_alpha, older), (last_alpha, last) = self._earlier
        if not older_alpha > last_alpha > alpha > 0:
            return None
        reach = math.log(last_alpha / alpha) / math.log(older_alpha / last_alpha)
        _extrapolate(table, older, last, reach, guess := np.zeros(len(last)))
        return guess

    def fit(self, alpha: float, warm_start: Array | None = None) -> Fit:
        solver, units = self._solver, self._units
        penalty = self._penalty(table := units.table(alpha))
        if alpha == 0 and self._loss.can_level_off:
            # From far along a separating direction, the loss looks flat.
            solver.place(self._to_solver(self._base))
        elif warm_start is not None:
            rows = np.array([units.to_solver(row) for row in np.atleast_2d(warm_start)])
            free = self._free_of_shifts(table)
            rows[:, free] -= rows[0, free]
            solver.try_point(penalty, self._to_solver(rows))
        guess = self._guess(alpha, penalty.table) if warm_start is None else None
        listener = self._tell if current_run().on_progress else None
        gap, report = solver.solve(penalty, self._limits, listener, guess)
        self._earlier = [*self._earlier[-1:], (alpha, solver.point.copy())]
        coef, intercept, entrywise = self._to_caller(alpha, table)
        if self._problem.groups is None:  # bounds may force a penalty on a column of zeros
            objective = solver.fitted.misfit + entrywise
        else:
            objective = solver.objective(penalty) * units.of_y * units.of_y
        explained = 1 - solver.fitted.misfit / solver.null.misfit if solver.null.misfit else 0.0
        if self._problem.y.ndim == 1:
            return Fit(coef[0], float(intercept[0]), objective, gap, report, explained)
        return Fit(coef, intercept, objective, gap, report, explained)

    def _to_caller(self, alpha: float, table: Array) -> tuple[Array, Array, float]:
        """The coefficients, the intercepts, and the penalty if it is entrywise."""
        problem, units, point = self._problem, self._units, self._solver.point
        rows = self._by_response(point)
        intercept = (point[: self._count] + rows.dot(self._coordinates.means)) * units.of_y
        if len(free := self._free_of_shifts(table)):
            rows[:, free] -= rows[:, free].mean(axis=0)
        coef, penalties = zip(*(units.to_caller(row, alpha, table) for row in rows), strict=True)
        coefs = np.array(coef)
        if problem.fit_intercept:
            intercept += self._y_means - coefs.dot(self._means)
        if self._loss.ignores_shifts:
            intercept -= intercept.mean()
        if any(map(math.isnan, penalties)) or not all_finite(intercept):
            raise Overflow("the coefficients do not fit in float64; rescale the problem")
        return coefs, intercept, sum(penalties)
