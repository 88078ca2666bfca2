"""A linear map as every solver sees it: a product, an adjoint, and what structure it can offer."""

import math
from abc import ABC, abstractmethod

import numpy as np

from proxserve.core.arrays import Array, Matrix
from proxserve.core.numerics.compressed import Compressed
from proxserve.core.numerics.norms import norm

BLOCK_ENTRIES = 2**16  # 512 KiB, which stays in the processor's cache
# From a random start, k Lanczos steps miss the top eigenvalue by a share e or more with probability
# at most 1.65 sqrt(n) exp(-sqrt(e) (2 k - 1)): here 1e-5 for a million unknowns, on any spectrum.
_LANCZOS_STEPS, _LANCZOS_SHORTFALL = 30, 0.1


class LinearMap(ABC):
    @abstractmethod
    def apply(self, x: Array) -> Array:
        """K x."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """K'y."""

    def entries(self) -> Matrix | None:
        """The matrix that takes a flattened x to a flattened K x, if the map has one."""
        return None


class MatrixMap(LinearMap):
    """A dense or CSR matrix, which acts on vectors."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, (self.height, self.width) = matrix, matrix.shape
        self._compressed = None if isinstance(matrix, np.ndarray) else Compressed.of(matrix)

    def apply(self, x: Array) -> Array:
        return self._matrix.dot(x) if self._compressed is None else self._compressed.times(x)

    def adjoint(self, y: Array) -> Array:
        if self._compressed is None:
            return np.asarray(y.dot(self._matrix))
        return self._compressed.combine(y, self.width)

    def entries(self) -> Matrix:
        return self._matrix

    def absolute_adjoint(self, y: Array) -> Array:
        """|K|'|y|: what `adjoint` would give if no term cancelled another."""
        if self._compressed is not None:
            absolute = self._compressed._replace(values=np.abs(self._compressed.values))
            return absolute.combine(np.abs(y), self.width)
        sums, block = np.zeros(self.width), BLOCK_ENTRIES // self.width + 1
        for start in range(0, len(y), block):
            sums += np.abs(y[start : start + block]) @ np.abs(self._matrix[start : start + block])
        return sums


def estimated_norm(linear: LinearMap, width: int, known: float = math.inf) -> float:
    """At most 6% above the norm, and below it only by rare chance: Lanczos bidiagonalisation.

    It stops as soon as it cannot improve on a bound that is `known`.
    """
    vector = np.random.default_rng(0).standard_normal(width)
    vector /= norm(vector)
    lengths: list[float] = []
    previous: Array | float = 0.0
    for product in (linear.apply, linear.adjoint) * min(_LANCZOS_STEPS, 2 * width):
        following = product(vector) - previous
        lengths.append(norm(following))
        if not math.isfinite(lengths[-1]):
            return known
        largest = np.linalg.eigvalsh(np.diag(lengths, -1))[-1]  # of [[0, K], [K', 0]], projected
        estimate = float(largest) / math.sqrt(1 - _LANCZOS_SHORTFALL)
        if estimate >= known or lengths[-1] == 0:
            break
        previous, vector = lengths[-1] * vector, following / lengths[-1]
    return min(estimate, known)
