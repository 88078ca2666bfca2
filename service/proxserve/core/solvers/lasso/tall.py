"""Z for a tall dense X, with its whole Gram matrix made at once: scikit-learn's `precompute`."""

from collections.abc import Callable

import numpy as np

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.kernels import F8, VOID, kernel, reads, writes
from proxserve.core.solvers.lasso.dense import DenseColumns, DenseDesign, DenseLayout
from proxserve.core.solvers.lasso.design import Columns

# Within these, one product in bulk costs less than copying a working set out of X's rows.
_WIDEST, _LEAST_ROWS_FOR_A_COLUMN = 256, 6
_ROWS_IN_A_BLOCK = 1024  # so that a block stays in the processor's cache


def is_tall(design: DenseDesign) -> bool:
    height, width = len(design.roots), len(design.layout.scale)
    return design.first_batch < width <= min(_WIDEST, height / _LEAST_ROWS_FOR_A_COLUMN)


@kernel(VOID(reads(F8, 2), reads(F8), reads(F8), reads(F8), reads(F8), writes(F8, 2)))
def _write_rows(x: Array, centre: Array, low: Array, scale: Array, roots: Array, z: Array) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            z[i, j] = (x[i, j] - centre[j] - low[j]) * scale[j] * roots[i]


def whole_gram(design: DenseDesign) -> Array:
    x, layout = design.matrix, design.layout
    gram, block = np.zeros((x.shape[1], x.shape[1])), np.empty((_ROWS_IN_A_BLOCK, x.shape[1]))
    for top in range(0, len(x), _ROWS_IN_A_BLOCK):
        rows = slice(top, top + _ROWS_IN_A_BLOCK)
        z = block[: len(x) - top]
        _write_rows(x[rows], layout.centre, layout.low, layout.scale, design.roots[rows], z)
        gram += z.T @ z
    return gram


class TallDesign(DenseDesign):
    def __init__(self, x: Array, layout: DenseLayout, roots: Array, gram: Array) -> None:
        super().__init__(x, layout, roots)
        self.gram = gram
        self.first_batch = len(gram)  # a column costs nothing more to select

    def no_columns(self) -> Columns:
        return TallColumns(self)


class TallColumns(Columns):
    """It copies no column, except for the rare methods that work on the residual."""

    def __init__(self, design: TallDesign) -> None:
        self._design, self._gram = design, design.gram
        self._indices: Indices = np.arange(0)

    def pass_cost(self) -> float:
        return self._design.matrix.size

    def gram_cost(self, count: int) -> float:
        return count * len(self._indices)

    def extend(self, indices: Indices) -> None:
        self._indices = np.concatenate([self._indices, indices])

    def shrink(self, size: int, holes: Indices, movers: Indices) -> None:
        self._indices[holes] = self._indices[movers]
        self._indices = self._indices[:size]

    def apply(self, x: Array) -> Array:
        spread = np.zeros(len(self._gram))
        spread[self._indices] = x
        return self._design.apply(spread)

    def adjoint(self, y: Array) -> Array:
        return self._design.adjoint(y)[self._indices]

    def gram(self, start: int) -> Array:
        return self._gram.take(self._indices[start:], axis=0).take(self._indices, axis=1)

    def gram_product(self, slots: Indices) -> Callable[[Array], Array]:
        block = self._gram[self._indices[slots]][:, self._indices[slots]]
        return lambda values: block @ values

    def to_dense(self, slots: Indices) -> Array:
        return self._copied(self._indices[slots]).to_dense(np.arange(len(slots)))

    def sweep(self, penalty: Array, values: Array, residual: Array, floor: float) -> float:
        return self._copied(self._indices).sweep(penalty, values, residual, floor)

    def _copied(self, indices: Indices) -> DenseColumns:
        columns = DenseColumns(self._design)
        columns.extend(indices)
        return columns
