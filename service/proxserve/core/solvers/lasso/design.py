"""The design matrix Z: X weighted, centred and normalised, as a linear map that is never formed."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxserve.core.arrays import Array, Indices, Mask
from proxserve.core.numerics.kernels import BOOL, F8, kernel, reads, writes
from proxserve.core.numerics.linear import LinearMap
from proxserve.core.tolerances import EPSILON

# Both leave a wide margin to float64's 1e-308 and 2^1024, for squares times uneven weights.
_SAFE_VARIANCE, _SAFE_EXPONENT = 1e-240, 200


@kernel(BOOL(reads(F8), reads(F8), BOOL, writes(F8, 2)))
def _describe(mean: Array, variance: Array, centred: bool, out: Array) -> bool:
    in_range = True
    for j in range(len(mean)):
        in_range &= _SAFE_VARIANCE < variance[j] < 1 / _SAFE_VARIANCE
        deviation = math.sqrt(variance[j])
        # A column that varies only in its last bit is constant.
        deviation = deviation if deviation > EPSILON * abs(mean[j]) else 0.0
        norm = deviation if centred else math.hypot(deviation, mean[j])
        out[0, j], out[1, j], out[2, j] = (
            deviation,
            norm if norm else 1.0,
            1 / norm if norm else 0.0,
        )
    return in_range


class Statistics(NamedTuple):
    """Weighted figures for each column of X, in the caller's units."""

    mean: Array
    deviation: Array
    norm: Array
    """What the column is divided by. It is 1 for a column that vanishes."""
    scale: Array
    """What takes the column to Z from the units that it was measured in: 0 if it vanishes."""
    in_range: bool
    """False if some column is `out_of_range`."""

    @classmethod
    def of(cls, mean: Array, variance: Array, centred: bool) -> "Statistics":
        out = np.empty((3, len(mean)))
        in_range = _describe(mean, variance, centred, out)
        return cls(mean, out[0], out[1], out[2], in_range)

    def times(self, factor: Array) -> "Statistics":
        norm = np.where(self.scale == 0, 1.0, self.norm * factor)
        return self._replace(mean=self.mean * factor, deviation=self.deviation * factor, norm=norm)


def out_of_range(variance: Array) -> Mask:
    """The columns whose squares may have left the range of float64."""
    return ~((variance > _SAFE_VARIANCE) & (variance < 1 / _SAFE_VARIANCE))


def binary_scales(largest: Array) -> Array:
    """Powers of two that bring extreme columns near 1 when divided by, and 1 for the others."""
    exponent = np.frexp(largest)[1]
    return np.ldexp(1.0, np.where(np.abs(exponent) > _SAFE_EXPONENT, exponent - 1, 0))


class Columns(LinearMap):
    """A changing selection of the columns of Z. A column's place in it is its slot."""

    @abstractmethod
    def pass_cost(self) -> float:
        """Rough nanoseconds for one `adjoint` and one `apply`, to choose a method by."""

    @abstractmethod
    def gram_cost(self, count: int) -> float:
        """The same for so many rows of `gram`."""

    @abstractmethod
    def extend(self, indices: Indices) -> None:
        """Select more columns, in new slots at the end."""

    @abstractmethod
    def shrink(self, size: int, holes: Indices, movers: Indices) -> None:
        """Move the columns in the slots `movers` to the slots `holes`, and keep `size` slots."""

    @abstractmethod
    def gram(self, start: int) -> Array:
        """The rows of Z'Z from the slot `start` on."""

    @abstractmethod
    def gram_product(self, slots: Indices) -> Callable[[Array], Array]:
        """Multiplication by Z'Z, cut down to those slots."""

    @abstractmethod
    def to_dense(self, slots: Indices) -> Array:
        """The columns in those slots, one to a row."""

    @abstractmethod
    def sweep(self, penalty: Array, values: Array, residual: Array, floor: float) -> float:
        """Minimise along each coordinate in turn, in place. Gives the largest violation met."""


class Design(LinearMap):
    """Z, with every column."""

    statistics: Statistics
    first_batch: int
    """How many columns are worth selecting at once, however few are in use."""

    @abstractmethod
    def no_columns(self) -> Columns:
        """An empty selection."""
