"""A sparse X, kept sparse: Z = A - roots means', where A is X weighted and normalised."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array, Indices
from proxserve.core.run import current_run
from proxserve.core.solvers.lasso.compressed import Compressed, sweep
from proxserve.core.solvers.lasso.design import Statistics, doubtful, taming_factors

# A column whose mean is more deviations than this has few zeros, so it is centred outright.
_LARGEST_OFFSET = 8.0


def _tamed(x: Compressed, suspects: Indices) -> tuple[Compressed, Array]:
    """The matrix with its extreme columns divided by powers of two, and those powers."""
    factors, taken = np.ones(x.width), x.take(suspects)
    largest = np.maximum.reduceat(np.abs(taken.entries), taken.starts[:-1])
    factors[suspects] = taming_factors(largest)
    if (factors != 1).any():
        x = x._replace(entries=x.entries / np.repeat(factors, np.diff(x.starts)))
    return x, factors


def _shifted(x: Compressed, shift: Array, height: int) -> Compressed:
    """The matrix less one number for each column. Columns that are shifted fill up."""
    filled = height * int(np.count_nonzero(shift))
    current_run().require_entries(filled, "X, with its nearly constant columns centred,", "X")
    shifts = sparse.csc_array(np.ones((height, 1))) @ sparse.csc_array(shift[np.newaxis])
    return Compressed.of(x.for_scipy(height) - shifts)


class SparseDesign:
    def __init__(
        self, matrix: sparse.csr_array | sparse.csc_array, weights: Array, centred: bool
    ) -> None:
        x, factors = Compressed.of(matrix.tocsc()), np.ones(1)
        mean, variance = x.moments(weights)
        if len(suspects := (doubtful(variance) & (x.starts[1:] > x.starts[:-1])).nonzero()[0]):
            x, factors = _tamed(x, suspects)
            mean, variance = x.moments(weights)
        shift = mean * (mean * mean > _LARGEST_OFFSET**2 * variance)
        if shift.any():
            shifted = _shifted(x, shift, len(weights))
            mean, variance = shifted.moments(weights)
            x = shifted if centred else x
        statistics = Statistics.of(shift + mean, variance, centred)
        scale = ~statistics.void / statistics.norm

        self.statistics = statistics.times(factors)
        self.first_batch = 192 + x.width // 16
        self.roots = np.sqrt(weights)
        self.centred = centred
        self.means = mean * scale * centred
        self.matrix = x.scaled(self.roots, scale, overwrite=x.entries is not matrix.data)

    def correlate(self, vector: Array) -> Array:
        return self.matrix.correlate(vector) - float(self.roots @ vector) * self.means

    def no_columns(self) -> "SparseColumns":
        return SparseColumns(self)


class SparseColumns:
    """A compact copy, which is several times faster to pass over than scattered columns."""

    def __init__(self, design: SparseDesign) -> None:
        self._design = design
        self._height = len(design.roots)
        self._select(np.arange(0))

    def _select(self, indices: Indices) -> None:
        self._indices = indices
        self._means = self._design.means[indices]
        self._matrix = self._design.matrix.take(indices)

    def _centre(self, vector: Array) -> Array:
        if self._design.centred:
            vector -= (self._design.roots @ vector) * self._design.roots
        return vector

    def pass_cost(self) -> float:
        return 1.5 * len(self._matrix.entries) + 10 * len(self._means) + self._height

    def gram_cost(self, count: int) -> float:
        return 6e5 + count * (5 * len(self._means) + self.pass_cost() / 8)

    def extend(self, indices: Indices) -> None:
        self._select(np.concatenate([self._indices, indices]))

    def shrink(self, size: int, holes: Indices, movers: Indices) -> None:
        self._indices[holes] = self._indices[movers]
        self._select(self._indices[:size])

    def combine(self, values: Array) -> Array:
        return self._centre(self._matrix.combine(values, self._height))

    def correlate(self, vector: Array) -> Array:
        return self._matrix.correlate(vector) - float(self._design.roots @ vector) * self._means

    def gram(self, start: int) -> Array:
        matrix = self._matrix.for_scipy(self._height)
        products: Array = (matrix[:, start:].T @ matrix).toarray()
        products -= np.outer(self._means[start:], self._means)
        return products

    def gram_product(self, slots: Indices) -> Callable[[Array], Array]:
        face = self._matrix if len(slots) == len(self._means) else self._matrix.take(slots)
        means = self._means[slots]

        def product(values: Array) -> Array:
            uncentred = face.correlate(face.combine(values, self._height))
            return uncentred - float(means @ values) * means

        return product

    def written_out(self, slots: Indices) -> Array:
        rows: Array = self._matrix.take(slots).for_scipy(self._height).T.toarray()
        rows -= np.outer(self._means[slots], self._design.roots)
        return rows

    def sweep(self, penalty: Array, values: Array, residual: Array, floor: float) -> float:
        largest = sweep(*self._matrix, self._means, penalty, values, residual, floor)
        self._centre(residual)
        return largest
