"""A sparse X, kept sparse: Z = A - roots means', where A is X weighted and normalised."""

from typing import Any

import numba
import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.kernels import F8, I8, VOID, kernel, reads, writes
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


@kernel(VOID(*_PARTS, reads(I8), reads(F8), writes(F8)))
def _correlate(
    entries: Array, rows: Indices, starts: Indices, indices: Indices, vector: Array, out: Array
) -> None:
    for slot, j in enumerate(indices):
        total = 0.0
        for k in range(starts[j], starts[j + 1]):
            total += entries[k] * vector[rows[k]]
        out[slot] = total


@kernel(VOID(*_PARTS, reads(I8), reads(F8), writes(F8)))
def _add_combination(
    entries: Array, rows: Indices, starts: Indices, indices: Indices, values: Array, out: Array
) -> None:
    for slot, j in enumerate(indices):
        value = values[slot]
        if value != 0:
            for k in range(starts[j], starts[j + 1]):
                out[rows[k]] += value * entries[k]


@kernel(F8(*_PARTS, reads(I8), reads(F8), reads(F8, 2), writes(F8), writes(F8), F8))
def _sweep(
    entries: Array,
    rows: Indices,
    starts: Indices,
    indices: Indices,
    means: Array,
    penalty: Array,
    values: Array,
    residual: Array,
    floor: float,
) -> float:
    """It leaves the residual off centre, by `drift` times the roots of the weights."""
    largest = drift = 0.0
    for slot, j in enumerate(indices):
        correlation = 0.0
        for k in range(starts[j], starts[j + 1]):
            correlation += entries[k] * residual[rows[k]]
        correlation -= drift * means[slot]
        l1, l2 = penalty[L1, slot], penalty[L2, slot]
        lower, upper = penalty[LOWER, slot], penalty[UPPER, slot]
        best = coordinate_step(values[slot], correlation, l1, l2, lower, upper, floor)
        change = best - values[slot]
        if change != 0:
            values[slot] = best
            largest = max(largest, abs(change) * (1 + l2))
            drift -= change * means[slot]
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
        return SparseColumns(self, np.arange(len(self.means))).correlate(vector)

    def no_columns(self) -> "SparseColumns":
        return SparseColumns(self, np.arange(0))


class SparseColumns:
    def __init__(self, design: SparseDesign, indices: Indices) -> None:
        self._design = design
        self._parts = _parts(design.matrix)
        self._select(indices)

    def _select(self, indices: Indices) -> None:
        self._indices = indices
        self._means = self._design.means[indices]

    def _centre(self, vector: Array) -> Array:
        if self._design.centred:
            vector -= (self._design.roots @ vector) * self._design.roots
        return vector

    @property
    def pass_cost(self) -> float:
        starts = self._design.matrix.indptr
        entries = int((starts[self._indices + 1] - starts[self._indices]).sum())
        return 1.5 * entries + 10 * len(self._indices) + len(self._design.roots)

    def extend(self, indices: Indices) -> None:
        self._select(np.concatenate([self._indices, indices]))

    def shrink(self, size: int, holes: Indices, movers: Indices) -> None:
        self._indices[holes] = self._indices[movers]
        self._select(self._indices[:size])

    def combine(self, values: Array) -> Array:
        out = np.zeros(len(self._design.roots))
        _add_combination(*self._parts, self._indices, values, out)
        return self._centre(out)

    def correlate(self, vector: Array) -> Array:
        out = np.empty(len(self._indices))
        _correlate(*self._parts, self._indices, vector, out)
        out -= (self._design.roots @ vector) * self._means
        return out

    def gram(self, start: int) -> Array:
        selected = self._design.matrix[:, self._indices]
        products: Array = (selected[:, start:].T @ selected).toarray()
        products -= np.outer(self._means[start:], self._means)
        return products

    def written_out(self, slots: Indices) -> Array:
        rows: Array = self._design.matrix[:, self._indices[slots]].T.toarray()
        rows -= np.outer(self._means[slots], self._design.roots)
        return rows

    def sweep(self, penalty: Array, values: Array, residual: Array, floor: float) -> float:
        largest = _sweep(*self._parts, self._indices, self._means, penalty, values, residual, floor)
        self._centre(residual)
        return largest
