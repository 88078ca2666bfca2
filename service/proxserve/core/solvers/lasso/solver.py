"""The outer iteration: measure every column's violation, revise the working set, minimise on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.run import Report, Stopped, current_run
from proxserve.core.solvers.lasso.design import EPS, Design
from proxserve.core.solvers.lasso.duality import corrected, gap_at
from proxserve.core.solvers.lasso.penalty import L1, L2, penalty_value, violations
from proxserve.core.solvers.lasso.working_set import WorkingSet

# The gap is relative to the objective, or to this share of the objective at zero if that is larger.
_LEAST_OBJECTIVE = 1e-6
_PATIENCE = 4
# Shrinking the residual makes up for rounding cheaply only where l1 is this many times as large.
_WELL_PENALISED = 1e10
# While violators wait outside the working set, its solve only cuts the violation to this share.
_ROUGH = 0.2


@dataclass(frozen=True)
class Limits:
    tol: float
    max_iterations: int


class Solver:
    """It holds a point, and moves it to the minimum for one penalty after another."""

    def __init__(self, design: Design, y: Array, start: Array) -> None:
        self._design, self._y = design, y
        self._least_objective = _LEAST_OBJECTIVE * float(y @ y) / 2
        self._working = WorkingSet(design)
        self._violations = np.empty(len(start))
        self._l2 = np.zeros(len(start))
        self.iterations = 0
        """Over all its solves."""
        self.point, self.residual = np.zeros(len(start)), y
        self._working.admit(start.nonzero()[0])
        self._move(start[self._working.members], self._residual(start[self._working.members]))

    def _residual(self, values: Array) -> Array:
        return self._y - self._working.columns.combine(values) if len(values) else self._y

    def _move(self, values: Array, residual: Array) -> None:
        self.point[self._working.members] = values
        self.residual = residual
        self.correlations = self._design.correlate(residual)
        self._length = float(np.abs(values).sum())
        # What rounding the point leaves in a correlation.
        self._floor = 4 * EPS * (1 + self._length)

    def try_point(self, penalty: Array, point: Array) -> None:
        """Move to a feasible point, unless it is worse than the present one."""
        self._working.admit(np.setdiff1d(point.nonzero()[0], self._working.members))
        values = point[self._working.members]
        residual = self._residual(values)
        if residual @ residual / 2 + penalty_value(penalty, point) < self.objective(penalty):
            self._move(values, residual)

    def objective(self, penalty: Array) -> float:
        return float(self.residual @ self.residual) / 2 + penalty_value(penalty, self.point)

    def violations_above_rounding(self, penalty: Array) -> Array:
        violations(penalty, self.point, self.correlations, self._violations)
        return np.maximum(self._violations, 0.0) * (self._violations > self._floor)

    def _gap(self, penalty: Array, objective: float, tol: float, stationary: bool) -> float:
        scale = max(objective, self._least_objective)
        if scale == 0:
            return 0.0
        at, members = (penalty, self.point, self.residual), self._working.members
        # The objective is never negative, so it bounds the gap too.
        gap = min(objective, gap_at(self.residual, self.correlations, *at))
        if gap > tol * scale:
            weak = penalty[L1, members] <= stationary * _WELL_PENALISED * self._floor
            if weak.any():
                local = penalty.take(members, axis=1), self.point[members]
                theta = corrected(self._working.columns, *local, self.residual, weak)
                gap = min(gap, gap_at(theta, self._design.correlate(theta), *at))
        return gap / scale

    def _step(self, penalty: Array, objective: float, target: float, setbacks: int) -> float:
        """Minimise on the working set, and give the new objective."""
        working, floor = self._working, self._floor
        # The floor is cautious, so it gives way when it may be what holds the gap up.
        fine = floor / 4 ** min(setbacks, 4)
        target = max(target, fine)
        local, values = penalty.take(working.members, axis=1), self.point[working.members]
        refine = setbacks > 1 and setbacks % 3 != 0
        if not (refine and working.refine(local, values, self.residual.copy(), fine)):
            correlations = self.correlations[working.members]
            working.minimise(local, values, self.residual.copy(), correlations, fine, target)
        residual = self._residual(values)
        reached = float(residual @ residual) / 2 + penalty_value(local, values)
        if not reached <= objective + 4 * floor * (math.sqrt(objective) + objective + floor):
            return objective
        self._move(values, residual)
        return reached

    def solve(
        self, penalty: Array, limits: Limits, tell: Callable[[int, float, float], None]
    ) -> tuple[float, Report]:
        """Give the relative gap reached. `tell` hears iteration, objective and gap on the way."""
        run, working, tol = current_run(), self._working, limits.tol
        working.new_penalty(l2_changed=bool((penalty[L2] != self._l2).any()))
        self._l2 = penalty[L2]
        objective = self.objective(penalty)
        lowest = least_violation = math.inf
        iteration = fruitless = settled = 0
        while True:
            violations(penalty, self.point, self.correlations, self._violations)
            worst, floor = float(self._violations.max()), self._floor
            gained = (
                objective < lowest * (1 - 1e-11) or worst < least_violation / 2 or working.left_out
            )
            fruitless = 0 if gained else fruitless + 1
            lowest, least_violation = min(lowest, objective), min(least_violation, worst)
            stopped = _reason_to_stop(iteration >= limits.max_iterations, fruitless > _PATIENCE)
            # A small gap can hide wrong coefficients, as under a heavy ridge; this test cannot.
            stationary = max(tol * math.sqrt(self.residual @ self.residual), 4 * floor)
            if stopped or worst <= stationary or run.wants_progress():
                gap = self._gap(penalty, objective, tol, worst <= stationary)
                tell(self.iterations, objective, gap)
                if gap <= tol and (stopped or worst <= stationary):
                    stopped = "converged"
                if stopped:
                    return gap, Report(stopped, iteration, working.method)

            outside = working.revise(self.point, self._violations, worst, floor)
            settled = 0 if outside or working.method == "coordinate_descent" else settled + 1
            # To first order, the gap is the violation times the l1 norm of the point.
            needed = min(stationary, tol * objective / max(self._length, EPS), worst) / 4
            target = _ROUGH * worst if working.left_out else needed
            objective = self._step(penalty, objective, target, max(settled - 1, fruitless))
            iteration += 1
            self.iterations += 1


def _reason_to_stop(out_of_iterations: bool, stuck: bool) -> Stopped | None:
    if current_run().expired():
        return "time_limit"
    if out_of_iterations:
        return "max_iterations"
    return "stalled" if stuck else None
