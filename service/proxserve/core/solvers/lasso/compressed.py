"""Loops over a matrix stored by compressed columns.

scipy has most of them, but the solver makes many small matrices, and on those its checks cost more
than its arithmetic.
"""

from typing import NamedTuple

import numba
import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.kernels import F8, I8, VOID, kernel, reads, writes
from proxserve.core.solvers.lasso.penalty import L1, L2, LOWER, UPPER, coordinate_step

# Unsigned indices compile to tighter loops.
_U4 = numba.uint32
_PARTS = (reads(F8), reads(_U4), reads(_U4))


@kernel(VOID(*_PARTS, reads(F8), writes(F8), writes(F8)))
def _fill_moments(
    entries: Array, rows: Indices, starts: Indices, weights: Array, mean: Array, variance: Array
) -> None:
    for j in range(len(mean)):
        total = covered = squares = 0.0
        for k in range(starts[j], starts[j + 1]):
            total += weights[rows[k]] * entries[k]
            covered += weights[rows[k]]
        for k in range(starts[j], starts[j + 1]):
            squares += weights[rows[k]] * (entries[k] - total) * (entries[k] - total)
        if starts[j + 1] - starts[j] < len(weights):
            squares += (1 - covered) * total * total
        mean[j], variance[j] = total, squares


@kernel(VOID(*_PARTS, reads(F8), reads(F8), writes(F8)))
def _scale(
    entries: Array, rows: Indices, starts: Indices, by_row: Array, by_column: Array, out: Array
) -> None:
    for j in range(len(by_column)):
        for k in range(starts[j], starts[j + 1]):
            out[k] = entries[k] * by_column[j] * by_row[rows[k]]


@kernel(VOID(*_PARTS, reads(I8), writes(F8), writes(_U4)))
def _copy_columns(
    entries: Array, rows: Indices, starts: Indices, indices: Indices, out: Array, out_rows: Indices
) -> None:
    filled = 0
    for j in indices:
        for k in range(starts[j], starts[j + 1]):
            out[filled], out_rows[filled] = entries[k], rows[k]
            filled += 1


@kernel(VOID(*_PARTS, reads(F8), writes(F8)))
def _correlate(entries: Array, rows: Indices, starts: Indices, vector: Array, out: Array) -> None:
    for j in range(len(out)):
        total = 0.0
        for k in range(starts[j], starts[j + 1]):
            total += entries[k] * vector[rows[k]]
        out[j] = total


@kernel(VOID(*_PARTS, reads(F8), writes(F8)))
def _combine(entries: Array, rows: Indices, starts: Indices, values: Array, out: Array) -> None:
    for j in range(len(values)):
        value = values[j]
        if value != 0:
            for k in range(starts[j], starts[j + 1]):
                out[rows[k]] += value * entries[k]


@kernel(F8(*_PARTS, reads(F8), reads(F8, 2), writes(F8), writes(F8), F8))
def sweep(
    entries: Array,
    rows: Indices,
    starts: Indices,
    means: Array,
    penalty: Array,
    values: Array,
    residual: Array,
    floor: float,
) -> float:
    """`Columns.sweep`, but it leaves the residual off centre, by `drift`."""
    largest = drift = 0.0
    for j in range(len(values)):
        correlation = 0.0
        for k in range(starts[j], starts[j + 1]):
            correlation += entries[k] * residual[rows[k]]
        correlation -= drift * means[j]
        l1, l2, lower, upper = penalty[L1, j], penalty[L2, j], penalty[LOWER, j], penalty[UPPER, j]
        best = coordinate_step(values[j], correlation, l1, l2, lower, upper, floor)
        change = best - values[j]
        if change != 0:
            values[j] = best
            largest = max(largest, abs(change) * (1 + l2))
            drift -= change * means[j]
            for k in range(starts[j], starts[j + 1]):
                residual[rows[k]] -= change * entries[k]
    return largest


class Compressed(NamedTuple):
    entries: Array
    rows: Indices
    starts: Indices
    """Where each column begins, and where the last ends."""

    @classmethod
    def of(cls, x: sparse.csc_array) -> "Compressed":
        rows, starts = (part.astype(np.int32, copy=False) for part in (x.indices, x.indptr))
        return cls(x.data, rows.view(np.uint32), starts.view(np.uint32))

    @property
    def width(self) -> int:
        return len(self.starts) - 1

    def for_scipy(self, height: int) -> sparse.csc_array:
        parts = self.entries, self.rows.view(np.int32), self.starts.view(np.int32)
        return sparse.csc_array(parts, shape=(height, self.width))

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """Each column's mean and variance, for weights that sum to 1."""
        mean, variance = np.empty(self.width), np.empty(self.width)
        _fill_moments(*self, weights, mean, variance)
        return mean, variance

    def scaled(self, by_row: Array, by_column: Array, *, overwrite: bool) -> "Compressed":
        entries = self.entries if overwrite else np.empty_like(self.entries)
        _scale(*self, by_row, by_column, entries)
        return self._replace(entries=entries)

    def take(self, indices: Indices) -> "Compressed":
        starts = np.zeros(len(indices) + 1, np.uint32)
        np.add.accumulate(self.starts[1:][indices] - self.starts[indices], out=starts[1:])
        taken = Compressed(np.empty(starts[-1]), np.empty(starts[-1], np.uint32), starts)
        _copy_columns(*self, indices, taken.entries, taken.rows)
        return taken

    def correlate(self, vector: Array) -> Array:
        out = np.empty(self.width)
        _correlate(*self, vector, out)
        return out

    def combine(self, values: Array, height: int) -> Array:
        out = np.zeros(height)
        _combine(*self, values, out)
        return out
