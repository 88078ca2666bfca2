"""One projection in scaled units, and the residuals that judge an answer to it.

    minimise |x - v|^2 / 2  subject to  M x <= h,  lower <= x <= upper

Multipliers y give the point w = clip(v - M'y) and the dual value |w - v|^2 / 2 + y.(M w - h), which
by weak duality is at most the minimum. Hager and Zhang's PPROJ solves the same problem.
"""

import math
import time
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from proxserve.core.arrays import Array, Mask
from proxserve.core.numerics.norms import distances
from proxserve.core.run import Run, Stopped, current_run
from proxserve.core.solvers.polyhedron.backward_error import BackwardError
from proxserve.core.solvers.polyhedron.rows import Rows
from proxserve.core.tolerances import EPSILON

_RIDGE_SHARE = 1e-13  # some 500 roundings of M x, so a step moves y by a 500th of its size
_HUGE = 1e3  # multipliers below this many distances cannot cancel enough to disturb the gap
_CHECKABLE = 1e-10  # a tenth of the default tolerance
_OVERRUN = 1.0  # seconds: half of what a worker has past its deadline

FAR = 1e30
"""In a problem's units, where the point is about 1, a limit beyond this is as good as absent."""


def largest(x: Array) -> float:
    """The largest magnitude, or NaN if there is one."""
    magnitudes = np.abs(x)
    return float(magnitudes[magnitudes.argmax()]) if len(x) else 0.0


def least_ridge(x_size: float, y_size: float) -> float:
    """The proximal regularisation of the dual under which the rounding in M x - h hardly moves y.

    Dependent rows never quite agree, and without it their multipliers would grow past checking.
    Its few values let one factorisation serve many steps. The limits are for an x or a y of 0.
    """
    wanted = min(max(_RIDGE_SHARE * x_size / max(y_size, 1e-300), 1e-24), 1e-6)
    return 2.0 ** (math.frexp(wanted)[1] // 6 * 6)


class Answer(NamedTuple):
    x: Array
    y: Array
    """The multipliers of the equalities, then of the inequalities."""
    method: str
    feasibility: float
    gap: float
    backward: BackwardError
    kkt_error: float
    """How far it is from the conditions of optimality: 0 if by rounding alone.

    A gap shrinks with the square of the error in x, so it cannot tell a good answer from the best.
    """

    @property
    def normwise(self) -> float:
        return max(self.feasibility, self.gap)

    @property
    def error(self) -> float:
        return max(self.normwise, self.backward.entrywise)


class Problem(NamedTuple):
    """Project v on M x <= h, lower <= x <= upper, where the first rows are equalities."""

    rows: Rows
    equalities: int
    h: Array
    lower: Array
    upper: Array
    movable: Mask
    """Where the bounds differ."""
    v: Array

    def is_affine(self) -> bool:
        unbounded = np.isinf(self.lower).all() and np.isinf(self.upper).all()
        return bool(unbounded) and self.equalities == len(self.h)

    def clip(self, z: Array) -> Array:
        x = np.maximum(z, self.lower)
        return np.minimum(x, self.upper, out=x)

    def signed(self, y: Array) -> Array:
        """y with 0 for each negative entry of an inequality."""
        signed = np.maximum(y, 0.0)
        signed[: self.equalities] = y[: self.equalities]
        return signed

    def excess(self, x: Array) -> Array:
        return self.rows.apply(x) - self.h

    def distance(self, x: Array) -> float:
        return float(distances(x[np.newaxis], self.v[np.newaxis])[0])

    def judge(self, x: Array, y: Array, method: str, kkt_error: float) -> Answer:
        """The residuals of a point within the bounds, and of multipliers of the right signs."""
        y = y * (self.h < FAR)  # the caller's limit may be infinite
        bounds, matrix, gap = (self.lower, self.upper), self.rows.for_kernels(), 0.0
        backward = BackwardError.of(matrix, self.equalities, self.h, bounds, x, self.v, y)
        r, s, w = backward.x_distance, max(backward.x_size, backward.v_size), backward.w
        if not r and np.count_nonzero(y):
            return self.judge(x, np.zeros(len(y)), method, kkt_error)
        if r:
            # Both terms of the gap are divided by r first, so that no square underflows.
            moved = backward.w_distance
            dual = moved / r * moved / 2 + float((y / r).dot(self.excess(w)))
            gap = abs(r / 2 - dual) / max(r, s)
            if backward.y_size > _HUGE * r:
                # Multipliers that cancel leave the gap to the order of the caller's sums.
                terms = float(self.rows.absolute_adjoint(y / r) @ np.abs(w))
                rounding = EPSILON * terms / max(r, s)
                kkt_error = max(kkt_error, rounding) if rounding > _CHECKABLE else kkt_error
        violation = backward.violation
        feasibility = violation / s if s else math.inf if violation else 0.0
        if math.isnan(gap + feasibility):
            feasibility = gap = math.inf
            backward = backward._replace(entrywise=math.inf, strict=math.inf)
        return Answer(x, y, method, feasibility, gap, backward, kkt_error)


@dataclass(slots=True)
class Budget:
    """The iterations and the time that all methods share."""

    limit: int
    unit: float = 1.0
    """What 1 in the problem is to the caller, who hears of the progress."""
    spent: int = 0
    run: Run = field(default_factory=current_run)
    _last_start: float = math.inf
    _reserve: float = 0.0
    """The seconds that a step as slow as any so far needs, if it is not to overrun by much."""

    def reason_to_stop(self) -> Stopped | None:
        return self.run.reason_to_stop(self.spent, self.limit, seconds_needed=self._reserve)

    def spend(self, problem: Problem, x: Array, residual: float) -> bool:
        """Count an iteration from x, if there is room for it."""
        now = time.monotonic()
        self._last_start, self._reserve = now, max(self._reserve, now - self._last_start - _OVERRUN)
        if self.reason_to_stop():
            return False
        if self.run.wants_progress():
            distance = self.unit * problem.distance(x)
            objective = distance * distance / 2
            self.run.progress(iteration=self.spent, objective=objective, residual=residual)
        self.spent += 1
        return True
