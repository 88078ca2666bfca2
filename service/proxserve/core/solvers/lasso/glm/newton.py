"""The proximal Newton method on working sets, as in skglm and glmnet (Lee, Sun and Saunders 2014).

Measure every block's violation, and make a working set of the blocks in use and the worst others.
On that, minimise the penalty plus a quadratic model of the loss, and backtrack along the step.
"""

import math

import numpy as np
from scipy.linalg import blas

from proxserve.core.arrays import Array, Indices
from proxserve.core.run import Report, current_run
from proxserve.core.solvers.lasso.glm.coordinates import Coordinates, Selection
from proxserve.core.solvers.lasso.glm.duality import correction, gap_at
from proxserve.core.solvers.lasso.glm.hessian import Hessian
from proxserve.core.solvers.lasso.glm.losses import Curvature, Loss
from proxserve.core.solvers.lasso.glm.penalties import Entrywise
from proxserve.core.solvers.lasso.glm.point import Fitted
from proxserve.core.solvers.lasso.glm.separation import Separation
from proxserve.core.solvers.lasso.glm.subproblem import Subproblems, refined
from proxserve.core.solvers.lasso.penalty import L1, LOWER, UPPER
from proxserve.core.solvers.lasso.solver import (
    LEAST_OBJECTIVE,
    PATIENCE,
    WELL_PENALISED,
    Limits,
    Listener,
    Record,
)
from proxserve.core.solvers.lasso.working_set import NEAR
from proxserve.core.tolerances import DOT_ROUNDING, EPSILON
from proxserve.errors import Overflow

_ARMIJO = 1e-4  # the customary share of the predicted gain that a step must make
_MOST_HALVINGS = 60  # a step is then below rounding
# A sample far on the wrong side has no curvature. This share of its residual keeps steps finite.
_LEAST_CURVATURE = 1e-6
_FORCING = 0.3  # the most of the violation that a subproblem may leave, as in skglm
# The solve of a working set leaves these shares while violators wait outside it, and just after
# the last have joined, since more may follow. Both are empirical.
_WHILE_WAITING, _AFTER_JOINING = 0.3, 0.01
_MOST_STEPS = 6  # on one working set; they converge quadratically, unless it is the wrong one
_TO_SEE_SEPARATION = 1e-11  # a tol by which separated samples have run far from the others


def _largest(figures: Array) -> float:
    return float(figures[figures.argmax()])  # on a working set, a third of the time of `max`


class Newton:
    """It holds a point, and moves it to the minimum for one penalty after another."""

    def __init__(self, loss: Loss, coordinates: Coordinates, offset: Array, centred: bool) -> None:
        self._loss, self._coordinates, self._offset = loss, coordinates, offset
        self._roots, self._shares = coordinates.roots, coordinates.roots**2
        self._intercepts = np.arange(int(loss.ignores_shifts), len(offset) if centred else 0)
        self._subproblems = Subproblems()
        self._all_iterations = 0
        self._settled = 0
        """How many working sets in a row have lacked nothing."""
        self._overdue = False
        self.place(np.zeros(coordinates.size))
        self.null = self.fitted
        """The fit of the intercept alone."""
        self._negligible = self.null.negligible()

    def _fit(self, eta: Array) -> Fitted:
        return Fitted(self._loss, eta, self._shares, self._roots)

    def _eta(self, selection: Selection, values: Array) -> Array:
        return np.asarray(selection.apply(values, self._offset.shape) / self._roots + self._offset)

    def _settle(self, fitted: Fitted) -> None:
        self.fitted, self._l1_norm = fitted, blas.dasum(self.point)
        self.floor = fitted.floor(self._l1_norm)
        self._correlations: Array | None = None

    def correlations(self) -> Array:
        if self._correlations is None:
            self._correlations = self._coordinates.adjoint(self.fitted.residual)
        return self._correlations

    def place(self, point: Array) -> None:
        """Move to a point whose intercept is 0, and fit the intercept there."""
        self.point, members, intercepts = point, point.nonzero()[0], self._intercepts
        eta = self._eta(self._coordinates.select(members), point[members])
        if len(intercepts):
            point[intercepts] = self._loss.intercept(eta, self._shares)[intercepts]
            eta += point[: len(eta), np.newaxis]
        self._settle(self._fit(eta))
        if len(members) or self._offset.any():
            table = np.zeros((4, len(intercepts)))
            table[LOWER], table[UPPER] = -math.inf, math.inf
            if len(intercepts) and math.isfinite(self.fitted.misfit):
                self._descend(intercepts, Entrywise(table), 0.0, 0.0, _MOST_HALVINGS)

    def objective(self, penalty: Entrywise) -> float:
        return self.fitted.misfit + penalty.value(self.point)

    def try_point(self, penalty: Entrywise, point: Array) -> None:
        """Move as `place` does, unless that is worse."""
        objective, before = self.objective(penalty), (self.point, self.fitted)
        self.place(point)
        if not self.objective(penalty) < objective:
            self.point = before[0]
            self._settle(before[1])

    def _hessian(self, selection: Selection) -> Hessian:
        diagonal, coupling = self.fitted.curvature
        diagonal = np.maximum(diagonal, _LEAST_CURVATURE * np.abs(self.fitted.difference))
        return Hessian(selection, Curvature(diagonal, coupling))

    def _line_search(
        self, selection: Selection, penalty: Entrywise, values: Array, best: Array, slopes: Array
    ) -> Array | None:
        """Move towards the model's minimiser, and give the values reached, if any are better."""
        fitted, step, before = self.fitted, best - values, penalty.value(values)
        change = selection.apply(step, fitted.eta.shape) / self._roots
        objective, after = fitted.misfit + before, penalty.value(best)
        predicted = min(after - before - float(slopes.dot(step)), 0.0)
        rounding = 2 * DOT_ROUNDING * (objective + fitted.residual_norm * (1 + self._l1_norm))
        trial, length = best, 1.0
        for _ in range(_MOST_HALVINGS):
            reached = self._fit(fitted.eta + change)
            if reached.misfit + after <= objective + _ARMIJO * length * predicted + rounding:
                self.fitted = reached
                return trial
            length, change = length / 2, change / 2
            trial = values + length * step
            after = penalty.value(trial)
        return None

    def _descend(
        self, members: Indices, penalty: Entrywise, target: float, needed: float, most: int
    ) -> None:
        """Take Newton steps on a working set, until its violation is down to the target."""
        selection, values = self._coordinates.select(members), self.point[members]
        # The floor is a worst case, so it gives way when it may be what holds the gap up.
        run, floor = current_run(), self.floor / 4 ** min(max(self._settled - 1, 0), 4)
        for taken in range(most):
            fitted = self.fitted
            slopes = selection.adjoint(fitted.residual)
            worst = _largest(penalty.violations(values, slopes))
            if taken and (worst <= max(target, floor) or run.expired()):
                break
            hessian = self._hessian(selection)
            # Inexact Newton: a forcing term that shrinks keeps the convergence superlinear.
            forcing = min(_FORCING, math.sqrt(max(worst, 0.0) / (fitted.residual_norm + floor)))
            enough = max(forcing * worst, needed / 2, floor)
            best = self._subproblems.minimise(hessian, penalty, values, slopes, floor, enough)
            if (reached := self._line_search(selection, penalty, values, best, slopes)) is None:
                break
            values = reached
        self.point[members] = values
        self._settle(self.fitted)

    def _refine(self, members: Indices, penalty: Entrywise) -> bool:
        selection, values = self._coordinates.select(members), self.point[members]
        residual = self.fitted.residual
        best = refined(self._hessian(selection), penalty, values, residual)
        slopes = selection.adjoint(residual)
        if best is None:
            return False
        if (reached := self._line_search(selection, penalty, values, best, slopes)) is not None:
            self.point[members] = reached
            # Large coefficients cancel, so the sum of the steps is not to be trusted as eta.
            self._settle(self._fit(self._eta(selection, reached)))
        self._subproblems.method = "active_set_qr"
        return True

    def _working_set(self, penalty: Entrywise, found: Array, worst: float) -> tuple[Indices, int]:
        """Its members, and how many violators are not in use: negative if some were left out."""
        kept = penalty.in_use(self.point)
        kept[penalty.smooth] = True
        found[kept] = -math.inf
        batch = max(self._coordinates.first_batch, int(np.count_nonzero(kept)) // 2)
        near = (found >= -NEAR * abs(worst)).nonzero()[0]
        scores = found[near]
        outside = int(np.count_nonzero(scores > self.floor))
        room = min(batch, 2 * outside + 4)
        if len(near) > room:
            # A group's coordinates have one score, so a threshold keeps it whole.
            near = near[scores >= np.partition(scores, -room)[-room]]
        kept[near] = True
        return kept.nonzero()[0], outside if outside <= len(near) else -outside

    def _gap(self, penalty: Entrywise, objective: float, tol: float, stationary: bool) -> float:
        scale = max(objective, LEAST_OBJECTIVE * self.null.misfit)
        if scale <= self._negligible:
            return 0.0
        gap = objective  # the minimum is never negative
        if not self._overdue:  # what remains of a path after the deadline gets only that bound
            gap = min(gap, self._gap_holding(penalty, penalty.unpenalised))
        if gap > tol * scale and stationary and not self._overdue:
            table = penalty.table
            weak = (table[L1] <= WELL_PENALISED * self.floor) & penalty.in_use(self.point)
            weak[penalty.smooth] = True
            gap = min(gap, self._gap_holding(penalty, weak.nonzero()[0]))
        return gap / scale

    def _gap_holding(self, penalty: Entrywise, weak: Indices) -> float:
        fitted, coordinates = self.fitted, self._coordinates
        shift = correction(coordinates, penalty, self.point, fitted, weak)
        is_shifted = np.count_nonzero(shift)
        c = coordinates.adjoint(fitted.residual - shift) if is_shifted else self.correlations()
        return gap_at(self._loss, self._roots, penalty, self.point, fitted, shift, c)

    def _separation(self, penalty: Entrywise) -> Separation | None:
        """The search for it, if the penalty is 0 and more than the intercept can move."""
        may_run_off = self._loss.can_level_off and len(penalty.unpenalised) > len(self._intercepts)
        if not may_run_off or penalty.table[:LOWER].any():
            return None
        return Separation(self._loss, self._coordinates, penalty.table, penalty.unpenalised)

    def _step(
        self, penalty: Entrywise, found: Array, worst: float, needed: float, is_first: bool
    ) -> None:
        members, outside = self._working_set(penalty, found, worst)
        local = penalty.take(members)
        self._settled = 0 if outside else self._settled + 1
        # QR cannot move along a null direction, so the usual method keeps one retry in three.
        is_retry = self._settled > 2 and self._settled % 3 != 2
        if len(members) and not (is_retry and self._refine(members, local)):
            # A first working set with room for every violator is likely to be the last.
            share = _AFTER_JOINING if outside and not is_first else 0.0
            share = _WHILE_WAITING if outside < 0 else share
            self._descend(members, local, max(share * worst, needed), needed, _MOST_STEPS)

    def _needed(self, objective: float, tol: float) -> float:
        """The violation to aim for. To first order, the gap is that times the point's l1 norm."""
        return min(self._allowed(tol), tol * objective / max(self._l1_norm, EPSILON)) / 2

    def _allowed(self, tol: float) -> float:
        """A small gap can hide wrong coefficients, as under a heavy ridge; this limit cannot."""
        return max(tol * self.fitted.residual_norm, 4 * self.floor)

    def _follow(self, penalty: Entrywise, guess: Array, tol: float) -> bool:
        """Go on from a guess that is better than the point, and tell whether it was.

        The working set is chosen before the move, which saves a pass over X: it is what violates
        the new penalty at the last fit, much as in glmnet's sequential strong rule.
        """
        found = penalty.violations(self.point, self.correlations())
        members, _ = self._working_set(penalty, found, max(_largest(found), 0.0))
        local, selection = penalty.take(members), self._coordinates.select(members)
        fitted = self._fit(self._eta(selection, guess[members]))
        objective = fitted.misfit + local.value(guess[members])
        if not objective < self.fitted.misfit + local.value(self.point[members]):
            return False
        self.point, self.fitted, needed = guess, fitted, self._needed(objective, tol)
        self._descend(members, local, needed, needed, _MOST_STEPS)
        return True

    def solve(
        self,
        penalty: Entrywise,
        limits: Limits,
        listener: Listener | None = None,
        guess: Array | None = None,
    ) -> tuple[float, Report]:
        """Minimise, and give the relative gap reached. `guess` is a prediction along a path."""
        run, record, separation = current_run(), Record(), self._separation(penalty)
        tol = limits.tol if separation is None else min(limits.tol, _TO_SEE_SEPARATION)
        self._settled = iteration = 0
        if guess is not None and separation is None and self._follow(penalty, guess, tol):
            iteration = 1
        while True:
            if not math.isfinite(objective := self.objective(penalty)):
                raise Overflow("the loss at the start does not fit in float64; rescale the problem")
            found = penalty.violations(self.point, self.correlations())
            worst = _largest(found)
            record.note(objective, worst, 0)
            stopped = run.reason_to_stop(iteration, limits.max_iterations)
            stopped = stopped or ("stalled" if record.stalls > PATIENCE else None)
            allowed = self._allowed(tol)
            may_end = stopped is not None or worst <= allowed
            if separation:
                separation.check(self.point, self.fitted if may_end else None)
            if may_end or (listener and run.wants_progress()):
                gap = self._gap(penalty, objective, limits.tol, worst <= allowed)
                if listener:
                    listener(self._all_iterations, objective, gap)
                self._overdue = run.expired()
                if may_end and gap <= limits.tol:
                    stopped = "converged"
                if stopped:
                    return gap, Report(stopped, iteration, self._subproblems.method)

            needed = min(self._needed(objective, tol), worst / 2)
            self._step(penalty, found, worst, needed, iteration == 0)
            iteration += 1
            self._all_iterations += 1
