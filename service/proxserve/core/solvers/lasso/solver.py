"""The working-set method, as in skglm (Bertrand, Klopfenstein, Bannier, Gidel and Massias 2022).

Measure every column's violation, bring the worst into the working set, and minimise on that.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from proxserve.core.arrays import Array
from proxserve.core.run import Report, current_run
from proxserve.core.solvers.lasso.design import Design
from proxserve.core.solvers.lasso.duality import gap_at, projected_residual
from proxserve.core.solvers.lasso.penalty import L1, penalty_value, violations
from proxserve.core.solvers.lasso.working_set import WorkingSet
from proxserve.core.tolerances import DOT_ROUNDING, EPSILON

Listener = Callable[[int, float, float], None]
"""It hears the iteration, the objective and the gap."""

# The gap is relative to at least this share of the objective at zero: 1e-8 of that is 50 roundings.
LEAST_OBJECTIVE = 1e-6
# Where y is 0 and bounds force coefficients that cancel, no more than this is left of either.
_ONLY_ROUNDING = (4 * DOT_ROUNDING) ** 2
# Rescaling the residual adds about floor / l1 to the gap: past this ratio, 1% of the default tol.
WELL_PENALISED = 1e10
# While violators wait outside the working set, its solve leaves this share. skglm's leaves 0.3.
_INNER_SHARE = 0.2
_LEAST_GAIN = 1e-11  # a smaller share of the objective may be rounding, where columns cancel
PATIENCE = 4  # enough to try each of the retries in `_step`


class Limits(NamedTuple):
    tol: float
    max_iterations: int


@dataclass
class Record:
    """The best figures so far, and how many iterations in a row have failed to better them."""

    objective: float = math.inf
    violation: float = math.inf
    columns: int = 0
    stalls: int = 0

    def note(self, objective: float, violation: float, columns: int) -> None:
        gained = objective < self.objective * (1 - _LEAST_GAIN) or violation < self.violation / 2
        self.stalls = 0 if gained or columns > self.columns else self.stalls + 1
        self.objective = min(self.objective, objective)
        self.violation = min(self.violation, violation)
        self.columns = max(self.columns, columns)


class Solver:
    """It holds a point, and moves it to the minimum for one penalty after another."""

    def __init__(self, design: Design, y: Array, start: Array) -> None:
        self._design, self._y = design, y
        self._least_objective = LEAST_OBJECTIVE * float(y.dot(y)) / 2
        self._working = WorkingSet(design)
        self._all_iterations = 0
        self._overdue = False
        self.point = np.zeros(len(start))
        self._working.admit(start.nonzero()[0])
        values = start[self._working.members]
        self._move(values, self._residual(values))

    def _residual(self, values: Array) -> Array:
        return self._y - self._working.columns.apply(values) if len(values) else self._y

    def _move(self, values: Array, residual: Array) -> None:
        self.point[self._working.members] = values
        self.residual = residual
        self._misfit = float(residual.dot(residual)) / 2
        self._correlations = self._design.adjoint(residual)
        self._l1_norm = blas.dasum(values) if len(values) else 0.0
        self.floor = DOT_ROUNDING * (1 + self._l1_norm)
        """What rounding the point leaves in a correlation."""

    def _objective(self, penalty: Array) -> float:
        return self._misfit + penalty_value(penalty, self.point)

    def try_point(self, penalty: Array, point: Array) -> None:
        """Move to a point within the bounds, unless it is worse than the present one."""
        self._working.admit(np.setdiff1d(point.nonzero()[0], self._working.members))
        values = point[self._working.members]
        residual = self._residual(values)
        if residual @ residual / 2 + penalty_value(penalty, point) < self._objective(penalty):
            self._move(values, residual)

    def violations(self, penalty: Array) -> Array:
        found = np.empty(len(self.point))
        violations(penalty, self.point, self._correlations, found)
        return found

    def _gap(self, penalty: Array, objective: float, tol: float, stationary: bool) -> float:
        scale = max(objective, self._least_objective)
        if scale <= _ONLY_ROUNDING:
            return 0.0
        at, members = (penalty, self.point, self.residual), self._working.members
        # The minimum is never negative, so the objective bounds the gap too.
        gap = min(objective, gap_at(self.residual, self._correlations, *at))
        if gap > tol * scale and not self._overdue:
            weak = penalty[L1, members] <= (WELL_PENALISED * self.floor if stationary else 0.0)
            if weak.any():
                local = penalty.take(members, axis=1), self.point[members]
                theta = projected_residual(self._working.columns, *local, self.residual, weak)
                gap = min(gap, gap_at(theta, self._design.adjoint(theta), *at))
        return gap / scale

    def _step(self, penalty: Array, objective: float, target: float, retries: int) -> float:
        """Minimise on the working set, and give the new objective, which is never worse."""
        working, residual = self._working, self.residual.copy()
        local, values = penalty.take(working.members, axis=1), self.point[working.members]
        # The floor is a worst case, so it gives way when it may be what holds the gap up.
        floor = self.floor / 4 ** min(retries, 4)
        # QR cannot move along a null direction, so the usual method keeps one retry in three.
        if not (retries % 3 and working.refine(local, values, residual)):
            correlations = self._correlations[working.members]
            working.minimise(local, values, residual, correlations, floor, max(target, floor))
        residual = self._residual(values)
        reached = float(residual.dot(residual)) / 2 + penalty_value(local, values)
        rounding = 4 * self.floor * (math.sqrt(objective) + objective + self.floor)
        if not reached <= objective + rounding:
            return objective
        self._move(values, residual)
        return reached

    def solve(
        self, penalty: Array, limits: Limits, listener: Listener | None = None
    ) -> tuple[float, Report]:
        """Minimise, and give the relative gap reached."""
        run, working, tol = current_run(), self._working, limits.tol
        working.start(penalty)
        objective, record = self._objective(penalty), Record()
        iteration = 0
        settled = 0  # exact solves in a row on a working set that lacked nothing
        while True:
            found = self.violations(penalty)
            worst = float(found[found.argmax()])
            record.note(objective, worst, len(working.members))
            stopped = run.reason_to_stop(iteration, limits.max_iterations)
            stopped = stopped or ("stalled" if record.stalls > PATIENCE else None)
            # A small gap can hide wrong coefficients, as under a heavy ridge; this test cannot.
            allowed = max(tol * math.sqrt(2 * self._misfit), 4 * self.floor)
            may_end = stopped is not None or worst <= allowed
            if may_end or (listener and run.wants_progress()):
                gap = self._gap(penalty, objective, tol, worst <= allowed)
                if listener:
                    listener(self._all_iterations, objective, gap)
                # What remains of a path after the deadline gets only the quick bound.
                self._overdue = run.expired()
                if may_end and gap <= tol:
                    stopped = "converged"
                if stopped:
                    return gap, Report(stopped, iteration, working.method)

            lacked = working.revise(self.point, found, worst, self.floor)
            settled = settled + 1 if working.is_exact and not lacked else 0
            # To first order, the gap is the violation times the l1 norm of the point.
            needed = min(allowed, tol * objective / max(self._l1_norm, EPSILON), worst) / 4
            target = _INNER_SHARE * worst if working.left_out else needed
            objective = self._step(penalty, objective, target, max(settled - 1, 0))
            iteration += 1
            self._all_iterations += 1
