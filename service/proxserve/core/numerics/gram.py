"""Systems (M diag(weights) M' + diag(ridge)) y = r, for one M and many weights and ridges.

Weights are at least 0. A ridge is positive, and an infinite one leaves its row out, with y = 0.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from proxserve.core.arrays import Array, Indices, Matrix
from proxserve.core.numerics.cholesky import MOST_ENTRIES, MOST_WORK, PIVOT_FLOOR, Pattern
from proxserve.core.numerics.conjugate_gradients import conjugate_gradients
from proxserve.core.numerics.kernels import F8, VOID, kernel, reads, writes

Solve = Callable[[Array], Array]

_BLOCK_ENTRIES = 2**16
_SOFT_RIDGE = 1e-4
_GRADIENT_GAIN = 1e-5
_GRADIENT_STEPS = 2_000


class Gram(ABC):
    """It keeps its last factors, which serve again while an active set stays the same."""

    factorises = True
    nbytes: int
    """What it holds, with room for those factors."""
    _last: tuple[tuple[bytes, bytes], Solve] | None = None

    @abstractmethod
    def _factor(self, weights: Array, ridge: Array) -> Solve: ...

    def factor(self, weights: Array, ridge: Array) -> Solve:
        last, key = self._last, (ridge.tobytes(), weights.tobytes())
        if last is None or last[0] != key:
            last = self._last = key, self._factor(weights, ridge)
        return last[1]


class _DenseGram(Gram):
    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix
        self.nbytes = 8 * (len(matrix) ** 2 + sum(matrix.shape))

    def _triangle(self, present: Indices, weights: Array, ridge: Array) -> Array:
        """The upper Cholesky factor for the rows that are present."""
        product = np.zeros((len(present), len(present)), order="F")
        roots = np.sqrt(weights)
        # By blocks that stay in the processor's cache.
        width = max(_BLOCK_ENTRIES // len(present), 512)
        for start in range(0, len(weights), width):
            block = self._matrix[present, start : start + width]
            block *= roots[start : start + width]
            product = blas.dsyrk(1.0, block.T, 1.0, product, trans=True, overwrite_c=True)
        diagonal, floor = product.diagonal().copy(), PIVOT_FLOOR
        while True:
            product.flat[:: len(present) + 1] = diagonal * (1 + floor) + ridge
            triangle, failed = lapack.dpotrf(product, clean=False)
            if not failed or floor > 1:
                return np.asarray(triangle)
            floor *= 10

    def _factor(self, weights: Array, ridge: Array) -> Solve:
        present = (ridge < np.inf).nonzero()[0]
        if len(present) == 0:
            return np.zeros_like
        triangle = self._triangle(present, weights, ridge[present])

        def solve(r: Array) -> Array:
            y = np.zeros(len(r))
            y[present] = lapack.dpotrs(triangle, r[present])[0]
            return y

        return solve


class OrthogonalGram(_DenseGram):
    """It never forms the product, whose condition number is the square of the matrix's."""

    def _triangle(self, present: Indices, weights: Array, ridge: Array) -> Array:
        stack = np.hstack([self._matrix[present] * np.sqrt(weights), np.diag(np.sqrt(ridge))])
        return np.asfortranarray(np.linalg.qr(stack.T, mode="r"))


@kernel(VOID(writes(F8, 2), writes(F8), writes(F8, 2), writes(F8, 2)), reorder=True)
def _absorb(columns: Array, pivots: Array, gains: Array, sums: Array) -> None:
    """Factorise diag(pivots) + columns columns' as a product of rank-one triangles.

    This is the product form of Goldfarb and Scheinberg. Unlike Woodbury's formula, it stays
    accurate where the pivots are tiny. `sums` comes as the identity.
    """
    width = np.uint64(columns.shape[1])
    for i in range(len(pivots)):
        if pivots[i] < np.inf:
            for j in range(width):
                entry, before = columns[i, j], sums[j, j]
                sums[j, j] += entry * entry / pivots[i]
                gain = gains[i, j] = entry / (pivots[i] * sums[j, j])
                pivots[i] *= sums[j, j] / before
                for k in range(j + np.uint64(1), width):
                    columns[i, k] -= entry * sums[j, k]
                    sums[j, k] += gain * columns[i, k]


@kernel(VOID(reads(F8, 2), reads(F8, 2), writes(F8), writes(F8), F8))
def _sweep(taken: Array, given: Array, x: Array, sums: Array, way: float) -> None:
    """Divide x by the triangles of `_absorb`, or by their transposes if `way` is negative."""
    height, width = taken.shape
    for row in range(height):
        i = row if way > 0 else height - 1 - row
        entry = x[i]
        for column in range(width):
            j = column if way > 0 else width - 1 - column
            entry -= taken[i, j] * sums[j]
            sums[j] += given[i, j] * entry
        x[i] = entry


class _SparseGram(Gram):
    """Long columns would fill the factors, so they are absorbed afterwards."""

    def __init__(self, pattern: Pattern, long: Indices, columns: Array) -> None:
        self._pattern, self._long, self._columns = pattern, long, columns
        self._place = np.argsort(pattern.order)
        vectors = len(pattern.starts) + len(pattern.by_column.starts)
        held = len(pattern.rows) + 2 * len(pattern.by_row.indices) + 2 * columns.size + 4 * vectors
        self.nbytes = 12 * held

    def _factor(self, weights: Array, ridge: Array) -> Solve:
        pattern, order = self._pattern, self._pattern.order
        values, pivots = pattern.factorise(weights, ridge[order])
        width = 0
        if len(self._long):
            used = np.flatnonzero(weights[self._long])
            width = len(used)
            columns = np.multiply(
                self._columns[used], np.sqrt(weights[self._long[used], np.newaxis]), order="C"
            )
            for column in columns:
                pattern.substitute(values, column)
            columns, gains = columns.T.copy(), np.zeros((len(order), width))
            _absorb(columns, pivots, gains, np.eye(width))

        def solve(r: Array) -> Array:
            x = r[order]
            pattern.substitute(values, x)
            if width:
                _sweep(columns, gains, x, np.zeros(width), 1.0)
            x /= pivots
            if width:
                _sweep(gains, columns, x, np.zeros(width), -1.0)
            pattern.substitute(values, x, backward=True)
            return x[self._place]

        return solve


def _is_tall(height: int, width: int) -> bool:
    return height > max(2 * width, 100)


class _TallGram(Gram):
    """For many dense rows: those with a large ridge are eliminated on the side of the columns."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix
        self.nbytes = 3 * matrix.nbytes + 128 * len(matrix)

    def _factor(self, weights: Array, ridge: Array) -> Solve:
        stiff = ridge < _SOFT_RIDGE
        if _is_tall(int(stiff.sum()), len(weights)):
            empty = Pattern.of(sparse.csr_array(self._matrix.shape))
            assert empty is not None
            columns = self._matrix[empty.order].T
            return _SparseGram(empty, np.arange(len(weights)), columns).factor(weights, ridge)
        soft = ~stiff & (ridge < np.inf)
        roots, scales = np.sqrt(weights), ridge[soft] ** -0.5
        folded = self._matrix[soft] * roots * scales[:, np.newaxis]
        lower = lapack.dpotrf(np.eye(len(weights)) + folded.T @ folded, lower=True)[0]
        inverse = lapack.dtrtri(lower, lower=True)[0]
        kept = (self._matrix[stiff] * roots) @ inverse.T
        solve_stiff = _DenseGram(kept).factor(np.ones(len(weights)), ridge[stiff])

        def solve(r: Array) -> Array:
            y, scaled = np.zeros(len(r)), scales * r[soft]
            pull = inverse @ (scaled @ folded)
            y[stiff] = solve_stiff(r[stiff] - kept @ pull)
            y[soft] = scales * (scaled - folded @ ((pull + y[stiff] @ kept) @ inverse))
            return y

        return solve


class _IterativeGram(Gram):
    """Rough solutions by conjugate gradients, for a caller that corrects them."""

    factorises = False

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._matrix = matrix
        self.nbytes = 32 * sum(matrix.shape)

    def _factor(self, weights: Array, ridge: Array) -> Solve:
        matrix, transpose, present = self._matrix, self._matrix.T, ridge < np.inf
        added = np.where(present, ridge, 1.0)
        diagonal = matrix.power(2) @ weights + added

        def apply(y: Array) -> Array:
            return np.asarray(present * (matrix @ (weights * (transpose @ y))) + added * y)

        def solve(r: Array) -> Array:
            return conjugate_gradients(
                apply,
                present * r,
                tol=_GRADIENT_GAIN,
                max_iterations=_GRADIENT_STEPS,
                diagonal=diagonal,
            ).x

        return solve


def _long_columns(matrix: sparse.csr_array) -> Indices | None:
    """The columns that are cheaper to absorb than to factorise, or None if both cost too much."""
    height, counts = matrix.shape[0], np.bincount(matrix.indices, minlength=matrix.shape[1])
    lengths = np.append(np.sort(counts)[::-1], 0).astype(float)
    taken = np.arange(len(lengths), dtype=float)
    pairs = np.cumsum(lengths[::-1] ** 2)[::-1]
    costs = height * taken * (taken / 2 + 60) + pairs + lengths**3 / 6
    best = int(np.argmin(costs))
    too_many = min(pairs[best], height**2) + height * best > MOST_ENTRIES
    if too_many or costs[best] > MOST_WORK:
        return None
    return np.flatnonzero(counts > lengths[best])


def gram_of(matrix: Matrix) -> Gram:
    """The solver that suits a dense or CSR matrix."""
    if isinstance(matrix, np.ndarray):
        return _TallGram(matrix) if _is_tall(*matrix.shape) else _DenseGram(matrix)
    long = _long_columns(matrix)
    if long is None:
        return _IterativeGram(matrix)
    short = matrix
    if len(long):
        short = matrix.copy()
        short.data[np.isin(short.indices, long)] = 0
        short.eliminate_zeros()
    pattern = Pattern.of(short)
    if pattern is None:
        return _IterativeGram(matrix)
    columns = matrix[:, long].toarray()[pattern.order].T.copy() if len(long) else np.empty(0)
    return _SparseGram(pattern, long, columns)
