"""Z for a dense X, which is read where it lies. Only the selected columns are copied."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.kernels import F8, I8, VOID, kernel, reads, writes
from proxserve.core.solvers.lasso.design import (
    Columns,
    Design,
    Statistics,
    binary_scales,
    out_of_range,
)
from proxserve.core.solvers.lasso.penalty import L1, L2, LOWER, UPPER, coordinate_step

_ROWS_IN_A_TILE = 256  # so that the cache lines of one column are still there for its neighbours


@kernel(VOID(reads(F8, 2), reads(F8), I8, writes(F8), writes(F8), writes(F8)))
def _add_moments(
    x: Array, weights: Array, row: int, mean: Array, low: Array, variance: Array
) -> None:
    """From weighted sums of x less one row. Four rows at a time spare loads and stores."""
    last = x.shape[0] - 1
    for i in range(0, last + 1, 4):
        i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        w0, w1 = weights[i], weights[i1] * (i + 1 <= last)
        w2, w3 = weights[i2] * (i + 2 <= last), weights[i3] * (i + 3 <= last)
        for j in range(x.shape[1]):
            s = x[np.uint64(row), j]
            d0, d1, d2, d3 = x[i, j] - s, x[i1, j] - s, x[i2, j] - s, x[i3, j] - s
            low[j] += w0 * d0 + w1 * d1 + w2 * d2 + w3 * d3
            variance[j] += w0 * d0 * d0 + w1 * d1 * d1 + w2 * d2 * d2 + w3 * d3 * d3
    for j in range(x.shape[1]):
        variance[j] -= low[j] * low[j]
        mean[j] = x[row, j] + low[j]
        low[j] += x[row, j] - mean[j]


@kernel(VOID(reads(F8, 2), reads(F8), reads(F8), writes(F8)), reorder=True)
def _apply(x: Array, centre: Array, factors: Array, out: Array) -> None:
    for i in range(x.shape[0]):
        total = 0.0
        for j in range(x.shape[1]):
            total += (x[i, j] - centre[j]) * factors[j]
        out[i] = total


@kernel(VOID(reads(F8, 2), reads(F8), reads(F8), reads(F8), reads(F8), reads(F8), writes(F8)))
def _adjoint(
    x: Array, centre: Array, low: Array, scale: Array, roots: Array, y: Array, out: Array
) -> None:
    """(roots y)' (x - centre - low) scale. Centring afterwards would lose an offset's digits."""
    last, total = x.shape[0] - 1, 0.0
    for i in range(0, last + 1, 4):
        i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        v0, v1 = roots[i] * y[i], roots[i1] * y[i1] * (i + 1 <= last)
        v2, v3 = roots[i2] * y[i2] * (i + 2 <= last), roots[i3] * y[i3] * (i + 3 <= last)
        total += v0 + v1 + v2 + v3
        for j in range(x.shape[1]):
            c = centre[j]
            pair = v0 * (x[i, j] - c) + v1 * (x[i1, j] - c)
            out[j] += pair + v2 * (x[i2, j] - c) + v3 * (x[i3, j] - c)
    for j in range(len(out)):
        out[j] = (out[j] - total * low[j]) * scale[j]


@kernel(VOID(reads(F8, 2), reads(F8), reads(F8), reads(F8), reads(F8), reads(I8), writes(F8, 2)))
def _gather(
    x: Array, centre: Array, low: Array, scale: Array, roots: Array, indices: Indices, out: Array
) -> None:
    for top in range(0, x.shape[0], _ROWS_IN_A_TILE):
        for slot in range(len(indices)):
            j = np.uint64(indices[slot])
            coarse, fine, factor = centre[j], low[j], scale[j]
            for i in range(np.uint64(top), np.uint64(min(top + _ROWS_IN_A_TILE, x.shape[0]))):
                out[slot, i] = (x[i, j] - coarse - fine) * factor * roots[i]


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


def _moments(x: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Means, what rounding took from them, and variances, in one pass."""
    # The shifted-data algorithm: the heaviest row is near enough the mean that little cancels.
    found = np.zeros((3, x.shape[1]))
    mean, low, variance = found[0], found[1], found[2]
    _add_moments(x, weights, int(weights.argmax()), mean, low, variance)
    return mean, low, variance


class DenseLayout(NamedTuple):
    """Z = roots * (matrix - centre - low) * scale. `low` is what rounding took from the centre."""

    statistics: Statistics
    copy: Array | None
    """The matrix, where extreme scales keep X itself from serving."""
    centre: Array
    low: Array
    scale: Array

    @classmethod
    def of(cls, x: Array, weights: Array, centred: bool) -> "DenseLayout":
        mean, low, variance = _moments(x, weights)
        statistics, copy = Statistics.of(mean, variance, centred), None
        if not statistics.in_range:
            factors, suspects = np.ones(len(mean)), out_of_range(variance)
            factors[suspects] = binary_scales(np.abs(x[:, suspects]).max(axis=0))
            if (factors != 1).any():
                copy = x / factors
                mean, low, variance = _moments(copy, weights)
                statistics = Statistics.of(mean, variance, centred).times(factors)
        if not centred:
            mean = low = np.zeros(len(mean))
        return cls(statistics, copy, mean, low, statistics.scale)


class DenseDesign(Design):
    first_batch = 48  # fewer would save less arithmetic than the extra iterations cost in calls

    def __init__(self, x: Array, layout: DenseLayout, roots: Array) -> None:
        self.statistics = layout.statistics
        self.matrix = x if layout.copy is None else layout.copy
        self.layout = layout
        self.roots = roots

    def apply(self, x: Array) -> Array:
        factors, out = x * self.layout.scale, np.empty(len(self.roots))
        _apply(self.matrix, self.layout.centre, factors, out)
        return (out - float(self.layout.low.dot(factors))) * self.roots

    def adjoint(self, y: Array) -> Array:
        layout, out = self.layout, np.zeros(len(self.layout.scale))
        _adjoint(self.matrix, layout.centre, layout.low, layout.scale, self.roots, y, out)
        return out

    def gather(self, indices: Indices, out: Array) -> None:
        """Write those columns of Z, one to a row."""
        layout = self.layout
        _gather(self.matrix, layout.centre, layout.low, layout.scale, self.roots, indices, out)

    def no_columns(self) -> Columns:
        return DenseColumns(self)


class DenseColumns(Columns):
    def __init__(self, design: DenseDesign) -> None:
        self._design = design
        # Room for every column, of which only the pages in use take memory.
        self._room = np.empty(design.matrix.shape[::-1])
        self._rows = self._room[:0]

    def pass_cost(self) -> float:
        return self._rows.size / 4  # a nanosecond is about 8 products with a vector, or 25 in bulk

    def gram_cost(self, count: int) -> float:
        return count * self._rows.size / 25

    def extend(self, indices: Indices) -> None:
        start = len(self._rows)
        self._rows = self._room[: start + len(indices)]
        self._design.gather(indices, self._rows[start:])

    def shrink(self, size: int, holes: Indices, movers: Indices) -> None:
        self._rows[holes] = self._rows[movers]
        self._rows = self._room[:size]

    def apply(self, x: Array) -> Array:
        return cast(Array, np.dot(x, self._rows))

    def adjoint(self, y: Array) -> Array:
        return cast(Array, np.dot(self._rows, y))

    def gram(self, start: int) -> Array:
        return cast(Array, np.dot(self._rows[start:], self._rows.T))

    def gram_product(self, slots: Indices) -> Callable[[Array], Array]:
        spread = np.zeros(len(self._rows))

        def product(values: Array) -> Array:
            spread[slots] = values
            return self.adjoint(self.apply(spread))[slots]

        return product

    def to_dense(self, slots: Indices) -> Array:
        return self._rows[slots]

    def sweep(self, penalty: Array, values: Array, residual: Array, floor: float) -> float:
        return _sweep(self._rows, penalty, values, residual, floor)
