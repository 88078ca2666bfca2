"""Z for a sparse X, centred implicitly, as in scikit-learn's sparse coordinate descent.

Z = A - roots means', where A is X weighted and normalised, and stays sparse.
"""

from collections.abc import Callable

import numba
import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.compressed import COMPRESSED, Compressed
from proxserve.core.numerics.kernels import F8, I8, VOID, kernel, reads, writes
from proxserve.core.numerics.linear import LinearMap
from proxserve.core.run import current_run
from proxserve.core.solvers.lasso.design import (
    Columns,
    Design,
    Statistics,
    binary_scales,
    out_of_range,
)
from proxserve.core.solvers.lasso.penalty import L1, L2, LOWER, UPPER, coordinate_step

# Implicit centring loses (mean / deviation)^2 in accuracy. Past this ratio, zeros have under 1/64
# of a column's weight (Cantelli's inequality), so it is centred outright.
_LARGEST_OFFSET = 8.0


@kernel(VOID(*COMPRESSED, reads(F8), writes(F8), writes(F8)))
def _moments(
    starts: Indices, rows: Indices, entries: Array, weights: Array, mean: Array, variance: Array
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


@kernel(VOID(*COMPRESSED, reads(F8), reads(F8), writes(F8)))
def _scale(
    starts: Indices, rows: Indices, entries: Array, by_row: Array, by_column: Array, out: Array
) -> None:
    for j in range(len(by_column)):
        for k in range(starts[j], starts[j + 1]):
            out[k] = entries[k] * by_column[j] * by_row[rows[k]]


@kernel(VOID(*COMPRESSED, reads(I8), writes(F8), writes(numba.uint32)))
def _copy_columns(
    starts: Indices, rows: Indices, entries: Array, indices: Indices, out: Array, out_rows: Indices
) -> None:
    filled = 0
    for j in indices:
        for k in range(starts[j], starts[j + 1]):
            out[filled], out_rows[filled] = entries[k], rows[k]
            filled += 1


@kernel(F8(*COMPRESSED, reads(F8), reads(F8, 2), writes(F8), writes(F8), F8))
def _sweep(
    starts: Indices,
    rows: Indices,
    entries: Array,
    means: Array,
    penalty: Array,
    values: Array,
    residual: Array,
    floor: float,
) -> float:
    """`Columns.sweep`, but it leaves the residual off centre, by `drift` times the roots."""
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


def _take(x: Compressed, indices: Indices) -> Compressed:
    """Those columns. On a small matrix, scipy's checks would cost more than the copying."""
    starts = np.zeros(len(indices) + 1, np.uint64)
    np.add.accumulate(x.starts[1:][indices] - x.starts[indices], out=starts[1:])
    taken = Compressed(starts, np.empty(starts[-1], np.uint32), np.empty(starts[-1]))
    _copy_columns(*x, indices, taken.values, taken.indices)
    return taken


def _for_scipy(x: Compressed, height: int) -> sparse.csc_array:
    parts = x.values, x.indices.view(np.int32), x.starts.astype(np.int32)
    return sparse.csc_array(parts, shape=(height, len(x.starts) - 1))


def _rescaled(x: Compressed, suspects: Indices) -> tuple[Compressed, Array]:
    """The matrix with its extreme columns divided by powers of two, and those powers."""
    factors, taken = np.ones(len(x.starts) - 1), _take(x, suspects)
    largest = np.maximum.reduceat(np.abs(taken.values), taken.starts[:-1].astype(np.intp))
    factors[suspects] = binary_scales(largest)
    if (factors != 1).any():
        x = x._replace(values=x.values / np.repeat(factors, np.diff(x.starts).astype(np.intp)))
    return x, factors


def _shifted(x: Compressed, shift: Array, height: int) -> Compressed:
    """The matrix less one number for each column. Columns that are shifted fill up."""
    filled = height * int(np.count_nonzero(shift))
    current_run().require_entries(filled, "X, with its nearly constant columns centred,", "X")
    shifts = sparse.csc_array(np.ones((height, 1))) @ sparse.csc_array(shift[np.newaxis])
    return Compressed.of(_for_scipy(x, height) - shifts)


class _Centred(LinearMap):
    """matrix - roots means', for all the columns or for some."""

    matrix: Compressed
    means: Array
    roots: Array
    centred: bool

    def _centre(self, vector: Array) -> Array:
        if self.centred:
            vector -= (self.roots @ vector) * self.roots
        return vector

    def apply(self, x: Array) -> Array:
        return self._centre(self.matrix.combine(x, len(self.roots)))

    def adjoint(self, y: Array) -> Array:
        return self.matrix.times(y) - float(self.roots @ y) * self.means


class SparseDesign(_Centred, Design):
    def __init__(
        self, matrix: sparse.csr_array | sparse.csc_array, weights: Array, centred: bool
    ) -> None:
        x, factors = Compressed.of(matrix.tocsc()), np.ones(1)
        mean, variance = np.empty((2, matrix.shape[1]))
        _moments(*x, weights, mean, variance)
        if len(suspects := (out_of_range(variance) & (x.starts[1:] > x.starts[:-1])).nonzero()[0]):
            x, factors = _rescaled(x, suspects)
            _moments(*x, weights, mean, variance)
        shift = mean * (mean * mean > _LARGEST_OFFSET**2 * variance)
        if shift.any():
            shifted = _shifted(x, shift, len(weights))
            _moments(*shifted, weights, mean, variance)
            x = shifted if centred else x
        statistics = Statistics.of(shift + mean, variance, centred)
        scale = statistics.scale

        self.statistics = statistics.times(factors)
        self.first_batch = 192 + len(mean) // 16  # sparse columns are cheap beside a pass over all
        self.roots = np.sqrt(weights)
        self.centred = centred
        self.means = mean * scale * centred
        # The entries are overwritten, unless they are the caller's own.
        self.matrix = x._replace(values=np.empty_like(x.values)) if x.values is matrix.data else x
        _scale(*x, self.roots, scale, self.matrix.values)

    def no_columns(self) -> "SparseColumns":
        return SparseColumns(self)


class SparseColumns(_Centred, Columns):
    """A compact copy, which is several times faster to pass over than scattered columns."""

    def __init__(self, design: SparseDesign) -> None:
        self._design, self.roots, self.centred = design, design.roots, design.centred
        self._height = len(design.roots)
        self._select(np.arange(0))

    def _select(self, indices: Indices) -> None:
        self._indices = indices
        self.means = self._design.means[indices]
        self.matrix = _take(self._design.matrix, indices)

    def pass_cost(self) -> float:
        return 1.5 * len(self.matrix.values) + 10 * len(self.means) + self._height

    def gram_cost(self, count: int) -> float:
        # scipy takes 0.6 ms to set up a sparse product.
        return 6e5 + count * (5 * len(self.means) + self.pass_cost() / 8)

    def extend(self, indices: Indices) -> None:
        self._select(np.concatenate([self._indices, indices]))

    def shrink(self, size: int, holes: Indices, movers: Indices) -> None:
        self._indices[holes] = self._indices[movers]
        self._select(self._indices[:size])

    def gram(self, start: int) -> Array:
        matrix = _for_scipy(self.matrix, self._height)
        products: Array = (matrix[:, start:].T @ matrix).toarray()
        products -= np.outer(self.means[start:], self.means)
        return products

    def gram_product(self, slots: Indices) -> Callable[[Array], Array]:
        face = self.matrix if len(slots) == len(self.means) else _take(self.matrix, slots)
        means = self.means[slots]

        def product(values: Array) -> Array:
            uncentred = face.times(face.combine(values, self._height))
            return uncentred - float(means @ values) * means

        return product

    def to_dense(self, slots: Indices) -> Array:
        rows: Array = _for_scipy(_take(self.matrix, slots), self._height).T.toarray()
        rows -= np.outer(self.means[slots], self.roots)
        return rows

    def sweep(self, penalty: Array, values: Array, residual: Array, floor: float) -> float:
        largest = _sweep(*self.matrix, self.means, penalty, values, residual, floor)
        self._centre(residual)
        return largest
