"""A dense X, read where it lies. Only the selected columns are copied."""

from dataclasses import dataclass

import numpy as np

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.kernels import F8, I8, VOID, kernel, reads, writes
from proxserve.core.solvers.lasso.design import Statistics, doubtful, taming_factors
from proxserve.core.solvers.lasso.penalty import L1, L2, LOWER, UPPER, coordinate_step

_ROWS_IN_A_TILE = 32
# A mean of more deviations than this would cost products with X too many digits.
_LARGEST_OFFSET = 1e3


@kernel(VOID(reads(F8, 2), reads(F8), reads(F8), writes(F8), writes(F8)), reorder=True)
def _add_moments(x: Array, shift: Array, weights: Array, first: Array, second: Array) -> None:
    """Weighted sums of x - shift and of its square. Four rows at a time spare loads and stores."""
    last = x.shape[0] - 1
    for i in range(0, last + 1, 4):
        i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        w0, w1 = weights[i], weights[i1] * (i + 1 <= last)
        w2, w3 = weights[i2] * (i + 2 <= last), weights[i3] * (i + 3 <= last)
        for j in range(x.shape[1]):
            s = shift[j]
            d0, d1, d2, d3 = x[i, j] - s, x[i1, j] - s, x[i2, j] - s, x[i3, j] - s
            first[j] += w0 * d0 + w1 * d1 + w2 * d2 + w3 * d3
            second[j] += w0 * d0 * d0 + w1 * d1 * d1 + w2 * d2 * d2 + w3 * d3 * d3


@kernel(VOID(reads(F8, 2), reads(F8), reads(F8), reads(F8), reads(I8), writes(F8, 2)))
def _gather(
    x: Array, centre: Array, norm: Array, roots: Array, indices: Indices, out: Array
) -> None:
    for top in range(0, x.shape[0], _ROWS_IN_A_TILE):
        for slot in range(len(indices)):
            j = np.uint64(indices[slot])
            shift, factor = centre[j], 1 / norm[j]
            for i in range(np.uint64(top), np.uint64(min(top + _ROWS_IN_A_TILE, x.shape[0]))):
                out[slot, i] = (x[i, j] - shift) * factor * roots[i]


@kernel(F8(reads(F8, 2), reads(F8, 2), writes(F8), writes(F8), F8), reorder=True)
def _sweep(columns: Array, penalty: Array, values: Array, residual: Array, floor: float) -> float:
    largest = 0.0
    for j in range(len(values)):
        correlation = 0.0
        for i in range(len(residual)):
            correlation += columns[j, i] * residual[i]
        l1, l2, lower, upper = penalty[L1, j], penalty[L2, j], penalty[LOWER, j], penalty[UPPER, j]
        best = coordinate_step(values[j], correlation, l1, l2, lower, upper, floor)
        change = best - values[j]
        if change != 0:
            values[j] = best
            largest = max(largest, abs(change) * (1 + l2))
            for i in range(len(residual)):
                residual[i] -= change * columns[j, i]
    return largest


def _moments(x: Array, weights: Array) -> tuple[Array, Array]:
    """Means and variances in one pass. The heaviest row is near enough the mean to shift by."""
    shift = x[weights.argmax()]
    first, second = np.zeros((2, x.shape[1]))
    _add_moments(x, shift, weights, first, second)
    return shift + first, second - first * first


@dataclass(frozen=True)
class DenseLayout:
    """All that is worked out from X once: Z = roots * (matrix - centre) / norm."""

    statistics: Statistics
    copy: Array | None
    """The matrix, where extreme scales or offsets keep X itself from serving."""
    centre: Array
    norm: Array
    """Infinite for a void column."""

    @classmethod
    def of(cls, x: Array, weights: Array, centred: bool) -> "DenseLayout":
        mean, variance = _moments(x, weights)
        copy = factors = None
        if (suspects := doubtful(variance)).any():
            factors = np.ones(len(mean))
            factors[suspects] = taming_factors(np.abs(x[:, suspects]).max(axis=0))
            if (factors != 1).any():
                copy = x / factors
                mean, variance = _moments(copy, weights)
        statistics = Statistics.of(mean, variance, centred)
        centre = mean if centred else np.zeros(len(mean))
        norm = np.where(statistics.void, np.inf, statistics.norm)
        if (np.abs(centre) > _LARGEST_OFFSET * norm).any():
            copy = np.subtract(x if copy is None else copy, centre, out=copy)
            centre = weights @ copy
        return cls(statistics if factors is None else statistics.times(factors), copy, centre, norm)


class DenseDesign:
    first_batch = 24

    def __init__(self, x: Array, layout: DenseLayout, roots: Array) -> None:
        self.statistics = layout.statistics
        self.matrix = x if layout.copy is None else layout.copy
        self.layout = layout
        self.roots = roots

    def correlate(self, vector: Array) -> Array:
        weighted = self.roots * vector
        products: Array = weighted @ self.matrix
        products -= weighted.sum() * self.layout.centre
        products /= self.layout.norm
        return products

    def no_columns(self) -> "DenseColumns":
        return DenseColumns(self)


class DenseColumns:
    def __init__(self, design: DenseDesign) -> None:
        self._design = design
        # Room for every column, of which only the pages in use take memory.
        self._room = np.empty(design.matrix.shape[::-1])
        self._rows = self._room[:0]

    @property
    def pass_cost(self) -> float:
        return self._rows.size / 4

    def extend(self, indices: Indices) -> None:
        design, start = self._design, len(self._rows)
        self._rows = self._room[: start + len(indices)]
        centre, norm = design.layout.centre, design.layout.norm
        _gather(design.matrix, centre, norm, design.roots, indices, self._rows[start:])

    def shrink(self, size: int, holes: Indices, movers: Indices) -> None:
        self._rows[holes] = self._rows[movers]
        self._rows = self._room[:size]

    def combine(self, values: Array) -> Array:
        return values @ self._rows

    def correlate(self, vector: Array) -> Array:
        return self._rows @ vector

    def gram(self, start: int) -> Array:
        return self._rows[start:] @ self._rows.T

    def written_out(self, slots: Indices) -> Array:
        return self._rows[slots]

    def sweep(self, penalty: Array, values: Array, residual: Array, floor: float) -> float:
        return _sweep(self._rows, penalty, values, residual, floor)
