import math
from functools import cached_property

import numpy as np

from proxserve.core.arrays import Array, Matrix
from proxserve.core.fields import Point, param
from proxserve.core.maps.base import Map
from proxserve.core.maps.flat import FlatMap, Gains, Space, picking, positions, root_sum_of_squares


class Diagonal(Map):
    """`entries * x`, broadcast as in numpy: a mask, weights, or the sensitivities of coils."""

    name = "diagonal"
    other_names = "mask scale multiply"
    example = {"entries": [1.0, 0.0, 2.0, 1.0, 0.0, -1.0]}

    entries: Point = param("The factors, real or complex. With more axes than x, they repeat x.")

    def fit(self, source: Space) -> FlatMap:
        pairs = zip(reversed(self.entries.shape), reversed(source.shape), strict=False)
        if any(own != other and 1 not in (own, other) for own, other in pairs):
            raise self.misfit(source, f"has shape {list(self.entries.shape)}", "entries")
        return FlatDiagonal(self.entries, source)


class FlatDiagonal(FlatMap):
    def __init__(self, factors: Array, source: Space) -> None:
        ndim = max(factors.ndim, len(source.shape))
        own, padded = ((1,) * (ndim - len(s)) + s for s in (factors.shape, source.shape))
        super().__init__(source, tuple(map(max, own, padded)), factors.dtype.kind == "c")
        self._factors = factors.reshape(own)
        self._repeated = tuple(axis for axis in range(ndim) if own[axis] > padded[axis])

    @cached_property
    def _conjugates(self) -> Array:
        return self._factors.conj()

    def _gathered(self, y: Array) -> Array:
        return (y.sum(self._repeated) if self._repeated else y).reshape(self.source.shape)

    def forward(self, x: Array) -> Array:
        return self._factors * x

    def backward(self, y: Array) -> Array:
        return self._gathered(self._conjugates * y)

    def absolute_forward(self, x: Array) -> Array:
        return np.abs(self._factors) * x

    def absolute_backward(self, y: Array) -> Array:
        return self._gathered(np.abs(self._factors) * y)

    def _entry_gain(self, later: Array | float) -> Array:
        gain = root_sum_of_squares(np.abs(self._factors) * later, self._repeated)
        return gain.reshape(gain.shape[-len(self.source.shape) :])

    def own_gains(self) -> Gains:
        return {"entries": self._entry_gain(1.0)}

    def gains_before(self, later: Gains) -> Gains:
        if self._factors.size == 1 and self.source.shape == self.target.shape:
            return {basis: self.norm_bound * gain for basis, gain in later.items()}
        return {**super().gains_before(later), "entries": self._entry_gain(later["entries"])}

    @property
    def row_nonzeros(self) -> int:
        return self.source.parts

    def build_entries(self) -> Matrix:
        places = np.broadcast_to(positions(self.source.shape), self.target.shape)
        matrix = picking(places, math.prod(self.source.shape), self._factors)
        matrix.eliminate_zeros()
        return self.on_real_vectors(matrix)
