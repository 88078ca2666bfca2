"""The regularisation path, by warm starts on a geometric grid, and K-fold cross-validation.

Both follow glmnet (Friedman, Hastie and Tibshirani 2010), as does the one-standard-error rule.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas

from proxserve.core.arrays import Array, Indices
from proxserve.core.run import Report, Run, current_run
from proxserve.core.solvers.lasso.glm.losses import LOSSES
from proxserve.core.solvers.lasso.glm.model import GeneralLasso, by_response
from proxserve.core.solvers.lasso.problem import Fit, Lasso, Problem
from proxserve.core.solvers.lasso.solver import Limits
from proxserve.errors import NoMinimizer, Overflow

Model = Lasso | GeneralLasso

_USUAL_LEAST_RATIO = 1e-3  # scikit-learn's
# No alpha zeroes a ridge fit, so its grid starts where that of this l1_ratio would, as in glmnet.
_L1_RATIO_FOR_RIDGE = 1e-3
# A ridge term of these shares of a column's curvature leaves it alone, and leaves 1% of it.
_LIGHT_RIDGE, _HEAVY_RIDGE = 1e-4, 100.0


def model_of(problem: Problem, limits: Limits) -> Model:
    is_plain = problem.family == "gaussian" and problem.groups is None
    return Lasso(problem, limits) if is_plain else GeneralLasso(problem, limits)


def grid(model: Model, l1_ratio: float, count: int, least_ratio: float | None) -> Array:
    """Alphas falling geometrically from alpha_max, or from 1 where no alpha changes the fit.

    alpha_max grows with the unit of y, and a ridge term's effect does not. So by default the grid
    goes on until that term is light: the more so, the less of an l1 term there is to take over.
    """
    alpha_max = model.alpha_max(l1_ratio or _L1_RATIO_FOR_RIDGE)
    top = alpha_max or 1.0
    if top == math.inf:
        raise Overflow("alpha_max does not fit in float64; rescale the problem or give alphas")
    if least_ratio is None and l1_ratio < 1 and alpha_max and len(scales := model.ridge_scales()):
        light = max(_LIGHT_RIDGE, l1_ratio**2) * float(scales.min()) / (1 - l1_ratio)
        if l1_ratio == 0 and (heavy := _HEAVY_RIDGE * float(scales.max())) < math.inf:
            top = max(top, heavy)
        if 0 < light < _USUAL_LEAST_RATIO * top:
            return np.geomspace(top, light, count)
    return top * np.geomspace(1.0, least_ratio or _USUAL_LEAST_RATIO, count)


class Path:
    """Fits at falling alphas, which can be broken off and taken up again."""

    def __init__(
        self,
        build: Callable[[], Model],
        keep: Callable[[int, Fit], bool],
        start: Array | None = None,
    ) -> None:
        """`keep` gets each fit with its rank, and tells whether the path may include it."""
        self._build, self._keep, self._start = build, keep, start
        self.reports: list[Report] = []
        self.is_cut = False

    def advance(self, alphas: Array, *, to_the_end: bool = False) -> None:
        """Fit until time runs out, or with `to_the_end` give the rest the point reached by then."""
        model, start = self._build(), self._start
        for rank in range(len(self.reports), len(alphas)):
            fit, start = model.fit(float(alphas[rank]), start), None
            self._start = fit.coef
            if fit.report.stopped == "time_limit" and not to_the_end:
                return
            if not self._keep(rank, fit):
                self.is_cut = True
                return
            self.reports.append(fit.report)


def _root_mean_deviance(problem: Problem, roots: Array, fit: Fit) -> float:
    """A root, because for the Gaussian loss the square may not fit in float64."""
    eta = problem.x @ fit.coef.T + fit.intercept
    if problem.family == "gaussian":
        return float(blas.dnrm2((roots * (problem.less_offset() - eta).T).reshape(-1)))
    eta = by_response(eta if problem.offset is None else eta + problem.offset)
    return math.sqrt(2 * LOSSES[problem.family](by_response(problem.y)).at(eta).losses @ roots**2)


class Fold(Path):
    """A path without one fold, and its errors on that. It holds no copy of X while it waits."""

    def __init__(self, problem: Problem, limits: Limits, folds: Indices, fold: int) -> None:
        super().__init__(lambda: model_of(problem.on_rows(folds != fold), limits), self._score)
        self._problem, self._folds, self._fold = problem, folds, fold
        self.errors: list[float] = []

    def _score(self, rank: int, fit: Fit) -> bool:
        self.errors.append(_root_mean_deviance(self._held_out, self._roots, fit))
        return True

    def advance(self, alphas: Array, *, to_the_end: bool = False) -> None:
        held = self._folds == self._fold
        self._held_out = self._problem.on_rows(held).without_weightless_rows()
        self._roots = np.sqrt(self._held_out.shares())
        try:
            super().advance(alphas)
        except NoMinimizer as failure:
            cause = f"without the fold of row {held.argmax()}, y {failure.detail}"
            raise NoMinimizer(cause, "cv") from None
        del self._held_out, self._roots


def share_of_time(run: Run, sharers: int) -> Run:
    """A run of its own, so that a `stop` during it is not undone at its end."""
    return replace(run, deadline=time.monotonic() + run.seconds_left() / sharers)


def cross_validate(
    whole: Path, problem: Problem, limits: Limits, alphas: Array, folds: Indices
) -> tuple[Array, list[Report]]:
    """Advance the path on all rows, and one without each fold, over falling alphas.

    Gives the folds' root mean deviances, a row to a fold, at the alphas that all of them finished.
    So that there are some, each fold in turn gets an equal share of the time that is left. The
    path on all rows is worth having alone, so it may take half.
    """
    run = current_run()
    others = [Fold(problem, limits, folds, fold) for fold in range(int(folds.max()) + 1)]
    waiting: list[Path] = [whole, *others]
    while waiting and not run.expired():
        goal = len(alphas)
        for turn, path in enumerate(waiting):
            if len(path.reports) < goal and not run.expired():
                sharers = len(waiting) - turn
                with share_of_time(run, min(sharers, 2) if path is whole else sharers):
                    path.advance(alphas[:goal])
            goal = min(goal, len(path.reports))
            if path.is_cut:
                alphas = alphas[:goal]
        waiting = [path for path in waiting if len(path.reports) < len(alphas)]
        waiting.sort(key=lambda path: len(path.reports))
    finished = min(len(path.reports) for path in (whole, *others))
    reports = [report for fold in others for report in fold.reports]
    if finished < len(alphas):
        reports.insert(0, Report("time_limit", 0, reports[-1].method if reports else "active_set"))
    return np.array([fold.errors[:finished] for fold in others]), reports


@dataclass(frozen=True)
class Validation:
    """Figures for falling alphas, and two ranks among them."""

    errors: Array
    mean_error: Array
    standard_error: Array
    best: int
    within_1se: int


def choose_alpha(rmse: Array) -> Validation:
    """From root mean deviances, a row to a fold. They are squared in units that are safe."""
    if not np.isfinite(rmse).all():
        raise Overflow("a held-out error does not fit in float64; rescale the problem")
    units = rmse.max(axis=0)
    units[units == 0] = 1.0
    errors = (rmse / units) ** 2
    mean, spread = errors.mean(axis=0), errors.std(axis=0, ddof=1) / math.sqrt(len(errors))
    root_mean = np.sqrt(mean) * units
    best = int(root_mean.argmin())
    near = root_mean <= math.sqrt(mean[best] + spread[best]) * units[best]
    mean, spread = mean * units * units, spread * units * units
    return Validation(rmse * rmse, mean, spread, best, int(near.argmax()))
