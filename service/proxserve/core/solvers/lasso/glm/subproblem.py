"""Newton's subproblem: the penalty plus a quadratic model of the loss, on a working set.

    minimise over b   (b - centre)' H (b - centre) / 2 - correlations'(b - centre) + penalty(b)

The methods are the Gaussian lasso's. Sweeps choose the blocks that are not zero, and Newton steps
minimise over those: subspace optimisation (Wen, Yin, Goldfarb and Zhang 2010).
"""

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.numerics.kernels import F8, VOID, kernel, reads, writes
from proxserve.core.run import current_run
from proxserve.core.solvers.lasso.active_set import minimise_on_gram
from proxserve.core.solvers.lasso.active_set_qr import minimise_by_qr
from proxserve.core.solvers.lasso.factor import Factor
from proxserve.core.solvers.lasso.glm.dual_newton import dual_newton
from proxserve.core.solvers.lasso.glm.hessian import Hessian
from proxserve.core.solvers.lasso.glm.penalties import Entrywise, Grouped, SmoothPart
from proxserve.core.solvers.lasso.glm.sweeps import METRIC, SLOPE, sweep
from proxserve.core.solvers.lasso.penalty import L1, L2, LOWER, UPPER
from proxserve.core.solvers.lasso.working_set import CALL_COST

_GOOD_RATE = 0.7  # empirical: once a sweep leaves more of the violation than this, CG is faster
_LEAST_PASSES = 8  # a rough solve takes about so many
_MOST_PASSES = 1000  # then the working set is revised, and progress is told
_FIRST_STEPS = 16  # of CG: few, as they are wasted while the signs are wrong
_MOST_HALVINGS = 12  # a step cut to 1/4096 is left to the next sweep
_MOST_CUT_SHORT = 4  # empirical: so many steps on groups fail only where many more would
_ROUND_COST = 30 * CALL_COST  # Python's part in a Newton step on the blocks in use


@kernel(VOID(reads(F8, 2), reads(F8), writes(F8, 2)))
def _write_in_units(table: Array, units: Array, scaled: Array) -> None:
    for j in range(len(units)):
        unit = units[j]
        scaled[L1, j], scaled[L2, j] = table[L1, j] / unit, table[L2, j] / unit / unit
        scaled[LOWER, j], scaled[UPPER, j] = table[LOWER, j] * unit, table[UPPER, j] * unit


def _in_units(table: Array, units: Array) -> Array:
    """The table for the variables b * units."""
    _write_in_units(table, units, scaled := np.empty(table.shape))
    return scaled


@kernel(VOID(reads(F8, 2), reads(F8), writes(F8)))
def _from_units(table: Array, units: Array, values: Array) -> None:
    """The way back, in place, on which a value at a bound stays exactly there."""
    for j in range(len(units)):
        if values[j] <= table[LOWER, j] * units[j]:
            values[j] = table[LOWER, j]
        elif values[j] >= table[UPPER, j] * units[j]:
            values[j] = table[UPPER, j]
        else:
            values[j] /= units[j]


def _by_active_set(
    hessian: Hessian, table: Array, values: Array, correlations: Array, floor: float, target: float
) -> Array:
    matrix, units = hessian.matrix, np.sqrt(hessian.diagonal)
    gram = matrix / units
    gram /= units[:, np.newaxis]
    scaled, values, unit = _in_units(table, units), values * units, float(units[units.argmax()])
    slopes = correlations / units
    minimise_on_gram(gram, Factor(len(units)), scaled, values, slopes, floor / unit, target / unit)
    _from_units(table, units, values)
    return values


def refined(hessian: Hessian, penalty: Entrywise, values: Array, residual: Array) -> Array | None:
    """The minimiser by QR, if affordable, for columns too near dependence for a Gram matrix."""
    if penalty.has_groups or not (root := hessian.square_root()):
        return None
    (rows, weights), units = root, np.sqrt(hessian.diagonal)
    scaled, values = _in_units(penalty.table, units), values * units
    minimise_by_qr(rows, scaled, values, residual.reshape(-1) / (weights + (weights == 0)))
    _from_units(penalty.table, units, values)
    return values


class _Descent:
    """A point that sweeps and Newton steps move, and what they have cost."""

    def __init__(self, hessian: Hessian, penalty: Entrywise, centre: Array, slopes: Array) -> None:
        self._hessian, self._penalty, self._centre = hessian, penalty, centre
        self.values = centre.copy()
        diagonal, self._coupling = hessian.curvature
        self._weights = diagonal + self._coupling**2 if self._coupling.size else diagonal
        self._state = np.zeros((len(diagonal) + 1, diagonal.shape[1]))
        self._blocks = penalty.starts()
        self._terms = np.empty((3, len(centre)))
        self._terms[SLOPE], self._terms[METRIC] = slopes, hessian.diagonal
        if penalty.has_groups:
            # A block's Hessian is at most its diagonal times its number of columns, by the trace,
            # and twice that where classes are coupled, by Gershgorin's discs.
            sizes = np.diff(self._blocks)
            bounds = np.maximum(sizes / len(diagonal) * (2 if self._coupling.size else 1), 1.0)
            self._terms[METRIC] *= bounds.repeat(sizes)

    def sweep(self, floor: float) -> float:
        model = *self._hessian.selection, self._weights, self._coupling
        penalty = self._penalty.table, self._blocks
        return sweep(*model, *penalty, self._terms, self.values, self._state, floor)

    def correlations(self) -> Array:
        state = self._state
        moved = state[:-1] + self._coupling * state[-1] if self._coupling.size else state[:-1]
        return np.asarray(self._terms[SLOPE] + self._hessian.selection.adjoint(moved))

    def search(self, smooth: SmoothPart, step: Array, correlations: Array) -> bool:
        """Backtrack along a projected step. Tells whether all of it was taken."""
        hessian, penalty, values = self._hessian, self._penalty, self.values
        before = penalty.value(values)
        for halvings in range(_MOST_HALVINGS):
            trial = values.copy()
            trial[smooth.free] += step / 2**halvings
            change = (trial := smooth.project(trial)) - values
            image = hessian.selection.apply(change, hessian.shape)
            rise = np.vdot(image, hessian.curvature.times(image)) / 2 - correlations @ change
            if rise + penalty.value(trial) <= before * (1 + 1e-15):
                values[:] = trial
                self._state[:-1] -= self._weights * image
                if self._coupling.size:
                    self._state[-1] += (self._coupling * image).sum(axis=0)
                return halvings == 0
        return False


class Subproblems:
    """It solves one after another: by passes, until one's cost as much as an exact solve."""

    def __init__(self) -> None:
        self.method = "active_set"
        self._passes = _LEAST_PASSES
        """How many the last solve by passes took."""

    def minimise(
        self,
        hessian: Hessian,
        penalty: Entrywise,
        centre: Array,
        correlations: Array,
        floor: float,
        target: float,
    ) -> Array:
        """A point at which the model's violation is down to the target."""
        pass_cost = hessian.pass_cost + CALL_COST
        affordable = hessian.exact_cost() / pass_cost
        values = centre
        if penalty.has_groups or affordable > self._passes + _ROUND_COST / pass_cost:
            self.method = "coordinate_descent"
            descent = _Descent(hessian, penalty, centre, correlations)
            most = _MOST_PASSES if penalty.has_groups else min(affordable, _MOST_PASSES)
            done = self._descend(descent, hessian, penalty, floor, target, most)
            if done or current_run().expired():
                return descent.values
            if isinstance(penalty, Grouped):
                self.method = "dual_newton"
                return dual_newton(hessian, penalty, descent.values, descent.correlations(), target)
            if most == _MOST_PASSES:
                return descent.values
            self._passes *= 2
            values, correlations = descent.values, descent.correlations()
        self.method = "active_set"
        return _by_active_set(hessian, penalty.table, values, correlations, floor, target)

    def _descend(
        self,
        descent: _Descent,
        hessian: Hessian,
        penalty: Entrywise,
        floor: float,
        target: float,
        most: float,
    ) -> bool:
        """Tells whether it met the target within so many passes."""
        run, pass_cost = current_run(), hessian.pass_cost + CALL_COST
        exact = penalty.has_groups and hessian.exact_cost() < self._passes * pass_cost
        self._passes, steps, cut_short = 0, _FIRST_STEPS, 0
        while self._passes < most and not (penalty.has_groups and cut_short == _MOST_CUT_SHORT):
            seen, patience = np.inf, self._passes + _ROUND_COST / pass_cost
            while self._passes < most:
                seen, previous = descent.sweep(floor), seen
                self._passes += 1
                if seen <= target or run.expired():
                    return seen <= target
                if seen > _GOOD_RATE * previous and self._passes > patience:
                    break
            correlations = descent.correlations()
            smooth = penalty.smooth_part(descent.values, correlations)
            if not len(smooth.free):
                continue
            part = hessian.take(smooth.free)
            exact = exact or part.exact_cost() < self._passes * pass_cost + _ROUND_COST
            if penalty.has_groups and exact and part.exact_cost() < np.inf:
                step, taken = part.solve(smooth.hessian, smooth.descent), _FIRST_STEPS
            else:
                tol = target / seen / 2
                step, taken = part.solve_roughly(smooth.hessian, smooth.descent, tol, steps)
            self._passes += taken + 2
            whole = descent.search(smooth, step, correlations)
            cut_short += not whole
            steps = min(2 * steps, _MOST_PASSES) if whole else max(steps // 2, 4)
        return False
