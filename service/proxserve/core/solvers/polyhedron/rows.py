"""The rows [A; C] of a polyhedron, scaled, in the layout that suits them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array, Indices, Matrix
from proxserve.core.numerics.cache import is_stored, reuse, size_of
from proxserve.core.numerics.cholesky import MOST_WORK
from proxserve.core.numerics.compressed import Compressed
from proxserve.core.numerics.gram import Gram, IterativeGram, OrthogonalGram, gram_of
from proxserve.core.numerics.row_space import scale_rows

_ALWAYS_DENSE = 6_000
_BLOCK_ENTRIES = 2**16
_DENSE_SHARE = 0.2
_FEW_ROWS = 64
_MOST_CAREFUL_WORK = 1e8
_BRIEF_SECONDS = 0.2
_FACTORISATIONS = 15


@dataclass(frozen=True)
class Rows:
    """The caller's rows times 2^exponents, which rounds nothing and gives norms near 1."""

    matrix: Matrix
    compressed: Compressed | None
    """The matrix again, if it is sparse."""
    width: int
    exponents: Indices
    norms: Array
    """1 for a row of zeros."""
    zero: Indices
    """The rows of zeros."""
    gram: Gram

    @property
    def nbytes(self) -> int:
        return size_of([self.matrix, self.compressed, self.exponents, self.norms, self.gram])

    def careful(self) -> "Rows | None":
        """The rows with a slower solver that tells nearly parallel ones apart, if affordable."""
        height, width = self.matrix.shape
        if not 0 < (height + width) * height**2 <= _MOST_CAREFUL_WORK:
            return None
        matrix = self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()
        return replace(self, gram=OrthogonalGram(matrix))

    def within(self, seconds: float) -> "Rows":
        """The rows with conjugate gradients, if there is no time for enough slow factorisations."""
        each = self.gram.work / MOST_WORK
        hurried = each > _BRIEF_SECONDS and each * _FACTORISATIONS > seconds
        return replace(self, gram=IterativeGram(self.matrix)) if hurried else self

    def times(self, x: Array) -> Array:
        return self.matrix @ x if self.compressed is None else self.compressed.times(x)

    def combine(self, y: Array) -> Array:
        """The sum of the rows, each times its entry of y."""
        return (
            y @ self.matrix if self.compressed is None else self.compressed.combine(y, self.width)
        )

    def magnitudes(self, y: Array) -> Array:
        """What `combine` would give if no term cancelled another."""
        if self.compressed is not None:
            starts, indices, values = self.compressed
            return Compressed(starts, indices, np.abs(values)).combine(np.abs(y), self.width)
        sums, height = np.zeros(self.width), _BLOCK_ENTRIES // self.width + 1
        for start in range(0, len(y), height):
            sums += np.abs(y[start : start + height]) @ np.abs(self.matrix[start : start + height])
        return sums


def _stacked(parts: Sequence[Matrix], width: int) -> Matrix:
    """A copy of the parts, one above the other."""
    entries = sum(part.shape[0] for part in parts) * width
    # One row in a hundred tells the density well enough.
    filled = sum(
        np.count_nonzero(part[::100] != 0) * len(part) / len(part[::100])
        if isinstance(part, np.ndarray)
        else part.nnz
        for part in parts
    )
    if entries <= max(_ALWAYS_DENSE, filled / _DENSE_SHARE):
        blocks = [part if isinstance(part, np.ndarray) else part.toarray() for part in parts]
        return np.concatenate([np.empty((0, width)), *blocks])
    blocks = [sparse.csr_array(p) if isinstance(p, np.ndarray) else p.tocsr() for p in parts]
    stack = sparse.vstack(blocks, format="csr", dtype=float)
    stack.eliminate_zeros()
    return stack


def prepare_rows(parts: Sequence[Matrix], width: int) -> Rows:
    matrix = _stacked(parts, width)
    exponents, norms = scale_rows(matrix)
    zero = np.flatnonzero(norms == 0)
    norms[zero] = 1.0
    compressed = None if isinstance(matrix, np.ndarray) else Compressed.of(matrix)
    return Rows(matrix, compressed, width, exponents, norms, zero, gram_of(matrix))


def rows_of(parts: Sequence[Matrix], width: int) -> Rows:
    """The rows of some matrices, kept between requests."""
    # Hashing a few dense rows takes longer than preparing them.
    if any(isinstance(p, np.ndarray) and len(p) < _FEW_ROWS and not is_stored(p) for p in parts):
        return prepare_rows(parts, width)
    return reuse(("polyhedron rows", width), parts, lambda: prepare_rows(parts, width))
