"""The Cholesky factor R of the Hessian on a face, R'R = Z'Z + diag(l2), and Newton steps by it.

Columns join by bordering and leave by Givens rotations, as in scikit-learn's LARS.
"""

import math

import numpy as np
from scipy import linalg

from proxserve.core.arrays import Array, Indices, Mask
from proxserve.core.numerics.kernels import BOOL, F8, I8, VOID, kernel, reads, writes
from proxserve.core.run import current_run
from proxserve.core.solvers.lasso.penalty import Face

# Tikhonov damping, a thousand roundings of a Gram entry, so that dependent columns need no special
# case: the step along a null direction is merely long, and ends where a coordinate leaves the face.
DAMPING = 2e-13
_DEPENDENT = 1e-11  # QR's rank tolerance: a smaller pivot has fewer than five right digits
_WORK_IN_A_CALL = 5e7  # tens of milliseconds, after which a kernel lets Python see the deadline
_PASSES_TO_MAKE_DENSE = 8  # over sparse columns, before a QR
_LARGEST_QR_ENTRIES, _LARGEST_QR_WORK = 2**22, 1e9  # 32 MiB, and under a second


@kernel(VOID(writes(F8, 2), I8, writes(F8)), reorder=True)
def _border(r: Array, size: int, x: Array) -> None:
    """Overwrite x with the solution of R'z = x, and put that in the column after R's last."""
    for i in range(size):
        solved = x[i] / r[i, i]
        x[i] = r[i, size] = solved
        for j in range(np.uint64(i + 1), np.uint64(size)):
            x[j] -= solved * r[i, j]


@kernel(VOID(writes(F8, 2), writes(I8), I8, I8), reorder=True)
def _remove(r: Array, order: Indices, size: int, position: int) -> None:
    """Delete a column, and rotate rows to make R triangular again. The border turns with them."""
    one, end = np.uint64(1), np.uint64(size)
    for i in range(position + 1):
        for j in range(np.uint64(position), end):
            r[i, j] = r[i, j + one]
    for i in range(position, size - 1):
        order[i] = order[i + 1]
        length = math.sqrt(r[i, i] ** 2 + r[i + 1, i + 1] ** 2)
        cosine, sine = r[i, i] / length, r[i + 1, i + 1] / length
        upper, lower = r[i], r[i + 1]
        for j in range(np.uint64(i), end):
            above, below = upper[j], lower[j + one]
            upper[j] = cosine * above + sine * below
            lower[j] = cosine * below - sine * above


@kernel(I8(writes(F8, 2), writes(I8), I8, reads(F8, 2), reads(F8), writes(BOOL), writes(F8)))
def _update(
    r: Array, order: Indices, size: int, gram: Array, l2: Array, wanted: Mask, column: Array
) -> int:
    for position in range(size - 1, -1, -1):
        if wanted[order[position]]:
            wanted[order[position]] = False
        else:
            _remove(r, order, size, position)
            size -= 1
    work = 0
    for slot in range(len(wanted)):
        if wanted[slot] and work < _WORK_IN_A_CALL:
            for i in range(size):
                column[i] = gram[slot, order[i]]
            _border(r, size, column)
            pivot = gram[slot, slot] + l2[slot] + DAMPING
            for i in range(size):
                pivot -= column[i] * column[i]
            r[size, size] = math.sqrt(max(pivot, DAMPING))
            order[size] = slot
            size += 1
            work += size * size // 2
    return size


@kernel(
    I8(writes(F8, 2), writes(I8), I8, reads(F8), reads(F8), reads(F8), writes(F8), writes(F8)),
    reorder=True,
)
def _descend(
    r: Array,
    order: Indices,
    size: int,
    descent: Array,
    lower: Array,
    upper: Array,
    values: Array,
    step: Array,
) -> int:
    for i in range(size):
        step[i] = descent[order[i]]
    _border(r, size, step)
    work = 0
    while work < _WORK_IN_A_CALL:
        length, blocker, edge = 1.0, -1, 0.0
        for i in range(size - 1, -1, -1):
            total = r[i, size]
            for j in range(np.uint64(i + 1), np.uint64(size)):
                total -= r[i, j] * step[j]
            step[i] = total / r[i, i]
            slot = order[i]
            ahead = upper[slot] if step[i] > 0 else lower[slot]
            if abs(ahead - values[slot]) < length * abs(step[i]):
                length, blocker, edge = abs((ahead - values[slot]) / step[i]), i, ahead
        for i in range(size):
            slot = order[i]
            values[slot] = min(max(values[slot] + length * step[i], lower[slot]), upper[slot])
            r[i, size] *= 1 - length
        if blocker < 0:
            break
        values[order[blocker]] = edge
        _remove(r, order, size, blocker)
        size -= 1
        work += size * size
    return size


def affords_qr(height: int, width: int) -> bool:
    """Whether `Factor.by_qr` is small, and quick enough to run without watching the deadline.

    Ask before the columns are made dense: it also announces the step to the run.
    """
    entries = (height + width) * width
    current_run().expect(entries * max(width, _PASSES_TO_MAKE_DENSE) / _LARGEST_QR_WORK)
    return entries <= _LARGEST_QR_ENTRIES and entries * width <= _LARGEST_QR_WORK


class Factor:
    def __init__(self, capacity: int) -> None:
        self._r = np.empty((capacity, capacity + 1))
        self._order = np.empty(capacity, np.int64)
        self._scratch = np.empty(capacity)
        self._size = 0

    @classmethod
    def by_qr(cls, rows: Array, l2: Array, wanted: Mask) -> "Factor":
        """Factor the wanted columns themselves, given one to a row, for twice the digits.

        Dependent ones are left out.
        """
        slots = np.flatnonzero(wanted)
        factor = cls(len(slots))
        if len(slots):
            stacked = np.hstack([rows, np.diag(np.sqrt(l2[slots]))]).T
            _, r, pivots = linalg.qr(
                stacked, overwrite_a=True, mode="raw", pivoting=True, check_finite=False
            )
            factor._r[:, :-1], factor._order[:] = r, slots[pivots]
            factor._size = int(np.count_nonzero(np.abs(r.diagonal()) > _DEPENDENT))
        return factor

    def enlarged(self, capacity: int) -> "Factor":
        larger, size = Factor(capacity), self._size
        larger._r[:size, :size] = self._r[:size, :size]
        larger._order[:size], larger._size = self._order[:size], size
        return larger

    @property
    def slots(self) -> Indices:
        """The slots that it covers, as a view."""
        return self._order[: self._size]

    def update(self, gram: Array, l2: Array, wanted: Mask) -> None:
        """Cover the wanted slots, or as many as one call has time for, and no others."""
        self._size = _update(
            self._r, self._order, self._size, gram, l2, wanted.copy(), self._scratch
        )

    def descend(self, face: Face, values: Array) -> None:
        """Take Newton steps in place, giving up each coordinate that reaches the face's edge."""
        box = face.lower, face.upper
        self._size = _descend(
            self._r, self._order, self._size, face.descent, *box, values, self._scratch
        )

    def solve(self, descent: Array) -> Array:
        """The Newton step, heedless of edges."""
        step, r = np.zeros(len(descent)), self._r[: self._size, : self._size]
        if self._size:
            step[self.slots] = linalg.cho_solve((r, False), descent[self.slots], False, False)
        return step
