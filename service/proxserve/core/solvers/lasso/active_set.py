"""A primal active-set method, which solves the problem on a working set exactly.

Coordinate sweeps on the Gram matrix (glmnet's covariance updates) choose the signs. Newton steps
then minimise with those signs fixed, as in feature-sign search (Lee, Battle, Raina and Ng 2007).
"""

import numpy as np

from proxserve.core.arrays import Array, Indices, Mask
from proxserve.core.numerics.kernels import F8, VOID, kernel, reads, writes
from proxserve.core.run import current_run
from proxserve.core.solvers.lasso.design import Columns
from proxserve.core.solvers.lasso.factor import Factor
from proxserve.core.solvers.lasso.penalty import L1, L2, LOWER, UPPER, Face, coordinate_step

LARGEST_GRAM = 2048  # 32 MiB, and as much for its factor
_LEAST_CAPACITY = 136  # room for the working set of a small problem
_MOST_ROUNDS = 40  # it usually takes a few; past this, rounding has made it cycle
_CUBED_COLUMNS_IN_A_SECOND = 1e10  # to factor them all, and give them all up
_SWEEPS_IN_A_ROUND = 6  # a wrong sign costs the factor about as much as a sweep


@kernel(F8(reads(F8, 2), reads(F8, 2), writes(F8), writes(F8), F8, F8), reorder=True)
def _sweeps(
    gram: Array, penalty: Array, values: Array, correlations: Array, floor: float, target: float
) -> float:
    """A round of sweeps, or one if that meets the target. Gives the first sweep's violation."""
    largest = 0.0
    for sweep in range(_SWEEPS_IN_A_ROUND):
        for j in range(len(values)):
            l1, l2 = penalty[L1, j], penalty[L2, j]
            if values[j] == 0 and abs(correlations[j]) <= l1:
                continue
            lower, upper = penalty[LOWER, j], penalty[UPPER, j]
            best = coordinate_step(values[j], correlations[j], l1, l2, lower, upper, floor)
            change = best - values[j]
            if abs(change) * (1 + l2) > floor or (change != 0 and best == 0):
                values[j] = best
                if sweep == 0:
                    largest = max(largest, abs(change) * (1 + l2))
                for i in range(len(values)):
                    correlations[i] -= change * gram[j, i]
        if largest <= target:
            break
    return largest


@kernel(VOID(reads(F8, 2), reads(F8), reads(F8), writes(F8)), reorder=True)
def _update_correlations(gram: Array, before: Array, after: Array, correlations: Array) -> None:
    for j in range(len(after)):
        change = after[j] - before[j]
        if change != 0:
            for i in range(len(after)):
                correlations[i] -= change * gram[j, i]


def minimise_on_gram(
    gram: Array,
    factor: Factor,
    penalty: Array,
    values: Array,
    correlations: Array,
    floor: float,
    target: float,
) -> None:
    """Bring the violation down to the target, in place. The Gram matrix has a unit diagonal."""
    run = current_run()
    for done in range(_MOST_ROUNDS):
        seen = _sweeps(gram, penalty, values, correlations, floor, target)
        # One Newton step is always taken: a small violation can hide a long step.
        if (done and seen <= target) or run.expired():
            break
        face, before = Face(penalty, values, correlations), values.copy()
        run.expect(len(values) ** 3 / _CUBED_COLUMNS_IN_A_SECOND)
        factor.update(gram, penalty[L2], face.free)
        factor.descend(face, values)
        _update_correlations(gram, before, values, correlations)


class ActiveSet:
    """Its Gram matrix and factor last from one working set, and one alpha, to the next."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._gram = np.empty((_LEAST_CAPACITY, _LEAST_CAPACITY))
        self._factor = Factor(_LEAST_CAPACITY)
        self.size = 0
        """How many slots the Gram matrix covers."""

    def forget_factor(self) -> None:
        """Call it when l2 changes."""
        self._factor = Factor(len(self._gram))

    def shrink(self, kept: Mask, holes: Indices, movers: Indices) -> None:
        """Follow `Columns.shrink`."""
        covered = np.zeros(self.size, np.bool_)
        covered[self._factor.slots] = True
        self._factor.update(self._gram, np.zeros(self.size), covered & kept)
        moved = np.arange(self.size)
        moved[movers] = holes
        self._factor.slots[:] = moved[self._factor.slots]
        gram = self._gram[: self.size, : self.size]
        self.size = int(np.count_nonzero(kept))
        gram[holes] = gram[movers]
        gram[: self.size, holes] = gram[: self.size, movers]

    def _cover(self, size: int) -> None:
        known = self.size
        current_run().expect(self._columns.gram_cost(size - known) / 1e9)
        if size > len(self._gram):
            capacity = min(3 * size // 2, LARGEST_GRAM)
            gram = np.empty((capacity, capacity))
            gram[:known, :known] = self._gram[:known, :known]
            self._gram, self._factor = gram, self._factor.enlarged(capacity)
        if size > known:
            rows = self._columns.gram(known)
            self._gram[known:size, :size] = rows
            self._gram[:known, known:size] = rows[:, :known].T
            self.size = size

    def minimise(
        self, penalty: Array, values: Array, correlations: Array, floor: float, target: float
    ) -> None:
        """Bring the violation down to the target, in place."""
        self._cover(len(values))
        minimise_on_gram(self._gram, self._factor, penalty, values, correlations, floor, target)
