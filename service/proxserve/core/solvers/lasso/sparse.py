"""A sparse X, kept sparse: Z = A - roots means', where A is X weighted and normalised."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.kernels import F8, VOID, kernel, reads, writes
from proxserve.core.run import current_run
from proxserve.core.solvers.lasso.design import Statistics, doubtful, taming_factors
from proxserve.core.solvers.lasso.penalty import L1, L2, LOWER, UPPER, coordinate_step

# A column whose mean is more deviations than this has few zeros, so it is centred outright.
_LARGEST_OFFSET = 8.0

# Entries, their rows, and where each column starts. Unsigned indices compile to tighter loops.
_Parts = tuple[Array, Indices, Indices]
_PARTS = (reads(F8), reads(numba.uint32), reads(numba.uint32))


def _parts(x: sparse.csc_array) -> _Parts:
    rows, starts = (part.astype(np.int32, copy=False) for part in (x.indices, x.indptr))
    return x.data, rows.view(np.uint32), starts.view(np.uint32)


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
    entries: Array, rows: Indices, starts: Indices, roots: Array, factors: Array, out: Array
) -> None:
    for j in range(len(factors)):
        for k in range(starts[j], starts[j + 1]):
            out[k] = entries[k] * factors[j] * roots[rows[k]]


@kernel(F8(*_PARTS, reads(F8), reads(F8, 2), writes(F8), writes(F8), F8))
def _sweep(
    entries: Array,
    rows: Indices,
    starts: Indices,
    means: Array,
    penalty: Array,
    values: Array,
    residual: Array,
    floor: float,
) -> float:
    """It leaves the residual off centre, by `drift` times the roots of the weights."""
    largest = drift = 0.0
    for j in range(len(values)):
        correlation = -drift * means[j]
        for k in range(starts[j], starts[j + 1]):
            correlation += entries[k] * residual[rows[k]]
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


def _moments(x: sparse.csc_array, weights: Array) -> tuple[Array, Array]:
    mean, variance = np.empty((2, x.shape[1]))
    _fill_moments(*_parts(x), weights, mean, variance)
    return mean, variance


def _with_entries(x: sparse.csc_array, entries: Array) -> sparse.csc_array:
    return sparse.csc_array((entries, x.indices, x.indptr), shape=x.shape)


def _column_magnitudes(x: sparse.csc_array, indices: Indices) -> Array:
    return np.asarray(abs(x[:, indices]).max(axis=0).toarray()).reshape(-1)


def _shifted(x: sparse.csc_array, shift: Array) -> sparse.csc_array:
    """The matrix less one number for each column. Columns that are shifted fill up."""
    filled = x.shape[0] * int(np.count_nonzero(shift))
    current_run().require_entries(filled, "X, with its nearly constant columns centred,", "X")
    return x - sparse.csc_array(np.ones((x.shape[0], 1))) @ sparse.csc_array(shift[np.newaxis])


class SparseDesign:
    def __init__(self, matrix: Any, weights: Array, centred: bool) -> None:
        x = matrix.tocsc()
        mean, variance = _moments(x, weights)
        factors = np.ones(len(mean))
        if len(suspects := np.flatnonzero(doubtful(variance) & (np.diff(x.indptr) > 0))):
            factors[suspects] = taming_factors(_column_magnitudes(x, suspects))
            x = _with_entries(x, x.data / np.repeat(factors, np.diff(x.indptr)))
            mean, variance = _moments(x, weights)
        shift = np.where(mean * mean > _LARGEST_OFFSET**2 * variance, mean, 0.0)
        if shift.any():
            shifted = _shifted(x, shift)
            mean, variance = _moments(shifted, weights)
            x = shifted if centred else x
        statistics = Statistics.of(shift + mean, variance, centred)
        inverse = ~statistics.void / statistics.norm

        self.statistics = statistics.times(factors)
        self.first_batch = max(64, len(mean) // 16)
        self.roots = np.sqrt(weights)
        self.centred = centred
        self.means = mean * inverse * centred
        # A matrix made here can be overwritten, and the caller's cannot.
        entries = np.empty_like(x.data) if x is matrix else x.data
        _scale(*_parts(x), self.roots, inverse, entries)
        self.matrix = _with_entries(x, entries)

    def correlate(self, vector: Array) -> Array:
        products: Array = vector @ self.matrix
        products -= (self.roots @ vector) * self.means
        return products

    def no_columns(self) -> "SparseColumns":
        return SparseColumns(self, np.arange(0))


class SparseColumns:
    def __init__(self, design: SparseDesign, indices: Indices) -> None:
        self._design = design
        self._select(indices)

    def _select(self, indices: Indices) -> None:
        self._indices = indices
        self._means = self._design.means[indices]
        self._copy: tuple[sparse.csc_array, sparse.csr_array] | None = None

    def _matrices(self) -> tuple[sparse.csc_array, sparse.csr_array]:
        """The selection and its transpose. A compact copy is several times faster to pass over."""
        if self._copy is None:
            selected = self._design.matrix[:, self._indices]
            self._copy = selected, selected.T
        return self._copy

    def _centre(self, vector: Array) -> Array:
        if self._design.centred:
            vector -= (self._design.roots @ vector) * self._design.roots
        return vector

    def pass_cost(self) -> float:
        return float(
            1.5 * self._matrices()[0].nnz + 10 * len(self._means) + len(self._design.roots)
        )

    def gram_cost(self, count: int) -> float:
        return 3e5 + count * (5 * len(self._means) + self.pass_cost() / 16)

    def extend(self, indices: Indices) -> None:
        self._select(np.concatenate([self._indices, indices]))

    def shrink(self, size: int, holes: Indices, movers: Indices) -> None:
        self._indices[holes] = self._indices[movers]
        self._select(self._indices[:size])

    def combine(self, values: Array) -> Array:
        return self._centre(self._matrices()[0] @ values)

    def correlate(self, vector: Array) -> Array:
        products: Array = self._matrices()[1] @ vector
        products -= (self._design.roots @ vector) * self._means
        return products

    def gram(self, start: int) -> Array:
        matrix, transpose = self._matrices()
        products: Array = (transpose[start:] @ matrix).toarray()
        products -= np.outer(self._means[start:], self._means)
        return products

    def gram_product(self, slots: Indices) -> Callable[[Array], Array]:
        face = (
            self
            if len(slots) == len(self._means)
            else SparseColumns(self._design, self._indices[slots])
        )
        (matrix, transpose), means = face._matrices(), face._means
        return lambda values: transpose @ (matrix @ values) - (means @ values) * means

    def written_out(self, slots: Indices) -> Array:
        rows: Array = self._matrices()[1][slots].toarray()
        rows -= np.outer(self._means[slots], self._design.roots)
        return rows

    def sweep(self, penalty: Array, values: Array, residual: Array, floor: float) -> float:
        parts = _parts(self._matrices()[0])
        largest = _sweep(*parts, self._means, penalty, values, residual, floor)
        self._centre(residual)
        return largest
