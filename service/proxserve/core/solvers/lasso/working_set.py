"""The working set, which doubles with the support as skglm's does, and the choice of a method."""

import math

import numba
import numpy as np

from proxserve.core.arrays import Array, Indices, Mask
from proxserve.core.numerics.kernels import BOOL, F8, I8, kernel, reads, writes
from proxserve.core.run import current_run
from proxserve.core.solvers.lasso.active_set import LARGEST_GRAM, ActiveSet
from proxserve.core.solvers.lasso.active_set_qr import minimise_by_qr
from proxserve.core.solvers.lasso.coordinate_descent import coordinate_descent
from proxserve.core.solvers.lasso.design import Design
from proxserve.core.solvers.lasso.dual_newton import TALLEST, dual_newton
from proxserve.core.solvers.lasso.factor import affords_qr
from proxserve.core.solvers.lasso.penalty import L2

# Costs are rough, empirical nanoseconds. They are counted, not timed, so that a request gets the
# same answer unless its deadline is near.
CALL_COST = 5000  # Python's part in one pass
_PRODUCTS_IN_A_NANOSECOND = 30  # in a factorisation
_USUAL_PASSES, _USUAL_NEWTON_STEPS = 30, 12  # what a well-conditioned working set takes
_ALWAYS_EXACT = 64  # on so few columns, an exact solve costs less than the other methods' calls
_MOST_PASSES = 1000  # then the working set is revised, and progress is told
BRIEF_SECONDS = 0.1  # well within the time that a worker has after its deadline
# Columns that fall short of violating by this share of the worst violation are likely to be next.
NEAR = 0.5
_MOST_BISECTIONS = 53  # what still differs then is a tie, to the rounding of the worst violation
_COUNTS = numba.types.UniTuple(I8, 3)


@kernel(_COUNTS(reads(F8), reads(I8), F8, F8, I8, writes(F8), writes(BOOL)))
def _survey(
    point: Array,
    members: Indices,
    worst: float,
    floor: float,
    first_batch: int,
    violations: Array,
    kept: Mask,
) -> tuple[int, int, int]:
    """Mark the members worth keeping, and strike all from `violations`.

    Gives how many are idle, how many columns may enter, and how many violate.
    """
    in_use = idle = outside = 0
    for slot in range(len(members)):
        j = np.uint64(members[slot])
        kept[slot] = point[j] != 0 or violations[j] > -NEAR * worst
        in_use += point[j] != 0
        idle += not kept[slot]
        violations[j] = -math.inf
    for column in range(len(violations)):
        outside += violations[column] > floor
    return idle, max(first_batch, in_use), outside


@kernel(I8(reads(F8), F8, F8, writes(I8)))
def _largest(scores: Array, low: float, high: float, out: Indices) -> int:
    """List in order the largest scores above `low`, as many as fit. None is above `high`.

    It bisects for their threshold, since counting is far quicker than comparisons that branch.
    """
    middle, above_high = low, 0
    for _ in range(_MOST_BISECTIONS):
        count = 0
        for j in range(len(scores)):
            count += scores[j] > middle
        if count > len(out):
            low = middle
        else:
            high, above_high = middle, count
        if count == len(out) or high <= low:
            break
        middle = (low + high) / 2
    filled, ties = 0, len(out) - above_high
    for j in range(len(scores)):
        if scores[j] > (low if ties else high) and filled < len(out):
            ties -= scores[j] <= high
            out[filled] = j
            filled += 1
    return filled


class WorkingSet:
    """It holds every column whose coefficient is not zero, and those likeliest to join them."""

    def __init__(self, design: Design) -> None:
        self.columns = design.no_columns()
        self.members: Indices = np.arange(0)
        self.method = "active_set"
        self.left_out = False
        """Whether the last revision had no room for some violators."""
        self._first_batch = design.first_batch
        self._exact = ActiveSet(self.columns)
        self._spent_on_sweeps = 0.0
        self._dual_serves = True
        self._l2 = np.zeros(0)

    @property
    def is_exact(self) -> bool:
        """Whether the last solve left only rounding error."""
        return self.method.startswith("active_set")

    def start(self, penalty: Array) -> None:
        """Get ready for a new penalty on every column."""
        self._spent_on_sweeps, self._dual_serves, self.left_out = 0.0, True, False
        if self._exact.size and np.count_nonzero(penalty[L2] != self._l2):
            self._exact.forget_factor()
        self._l2 = penalty[L2]

    def admit(self, indices: Indices) -> None:
        if len(indices):
            self.members = np.concatenate([self.members, indices])
            self.columns.extend(indices)

    def _retain(self, kept: Mask) -> None:
        size = int(np.count_nonzero(kept))
        holes, movers = (~kept[:size]).nonzero()[0], size + kept[size:].nonzero()[0]
        if self._exact.size == len(kept):
            self._exact.shrink(kept, holes, movers)
        else:
            self._exact = ActiveSet(self.columns)
        self.columns.shrink(size, holes, movers)
        self.members[holes] = self.members[movers]
        self.members = self.members[:size]

    def revise(self, point: Array, violations: Array, worst: float, floor: float) -> bool:
        """Swap idle members for the worst violators. Tells whether any violator was outside.

        It overwrites `violations`.
        """
        size, first = len(self.members), self._first_batch
        kept, entering = np.empty(size, np.bool_), np.empty(max(size, first), np.int64)
        idle, batch, outside = _survey(point, self.members, worst, floor, first, violations, kept)
        if idle > batch:
            self._retain(kept)
        self.left_out, least = outside > batch, floor
        # With room to spare, those likely to be next may save an iteration. With no violator,
        # the gap may still need them, to project the residual off.
        if 0 < outside < batch or worst <= floor:
            batch = min(batch, 2 * outside + first // 4)
            least = math.nextafter(-NEAR * abs(worst), -math.inf)
        self.admit(entering[: _largest(violations, least, worst, entering[:batch])])
        return outside > 0

    def _exact_cost(self, height: int, wide: bool) -> float:
        size = len(self.members)
        if wide:
            return _USUAL_NEWTON_STEPS * height**2 * (size + height) / _PRODUCTS_IN_A_NANOSECOND
        if size > LARGEST_GRAM:
            return math.inf
        fresh = size - self._exact.size
        gram_cost = self.columns.gram_cost(fresh)
        # Nothing can interrupt the making of a Gram matrix.
        if gram_cost > 1e9 * max(current_run().seconds_left(), BRIEF_SECONDS):
            return math.inf
        return gram_cost + fresh * size**2 / _PRODUCTS_IN_A_NANOSECOND

    def minimise(
        self,
        penalty: Array,
        values: Array,
        residual: Array,
        correlations: Array,
        floor: float,
        target: float,
    ) -> None:
        """Lower the violation in place: by sweeps, until they cost as much as an exact solve."""
        if len(values) > _ALWAYS_EXACT and self._iterate(penalty, values, residual, floor, target):
            return
        self.method = "active_set"
        self._exact.minimise(
            penalty, values, correlations, floor, target if self.left_out else floor
        )

    def _iterate(
        self, penalty: Array, values: Array, residual: Array, floor: float, target: float
    ) -> bool:
        """Minimise without a Gram matrix, if that is likely to be cheaper. Tells whether it did."""
        columns, size, height = self.columns, len(values), len(residual)
        wide = self._dual_serves and height <= TALLEST
        wide = wide and int(np.count_nonzero(values)) > max(2 * height, _ALWAYS_EXACT)
        pass_cost = columns.pass_cost() + CALL_COST
        affordable = (self._exact_cost(height, wide) - self._spent_on_sweeps) / pass_cost
        # Sweeps slow down as the columns come to fill the space, by up to twenty times.
        expected = _USUAL_PASSES / max(1 - size / height, 0.05)
        if affordable > expected:
            self.method, most = "coordinate_descent", int(min(affordable, _MOST_PASSES))
            passes = coordinate_descent(columns, penalty, values, residual, floor, target, most)
            self._spent_on_sweeps += passes * pass_cost
        elif wide:
            self.method = "dual_newton"
            current_run().expect(self._exact_cost(height, wide) / 1e9)
            self._dual_serves = dual_newton(columns, penalty, values, residual, target)
        return affordable > expected or wide

    def refine(self, penalty: Array, values: Array, residual: Array) -> bool:
        """Minimise by QR, if affordable, for columns too near dependence for a Gram matrix."""
        if not affords_qr(len(residual), len(values)):
            return False
        self.method = "active_set_qr"
        minimise_by_qr(self.columns.to_dense(np.arange(len(values))), penalty, values, residual)
        return True
