import math
from functools import cached_property

import numpy as np

from proxserve.core.arrays import Array, Indices, Matrix, Shape, first_index
from proxserve.core.fields import Integers, OptionalInteger, param
from proxserve.core.maps.base import Map
from proxserve.core.maps.flat import FlatMap, Gains, Space, picking, positions


class Select(Map):
    """Some entries or slices, as `numpy.take`. One index picks one variable from a stack."""

    name = "select"
    other_names = "restriction subsample take"
    example = {"indices": [0, 2, -1], "axis": 1}

    indices: Integers = param("They start at 0, may repeat, and count from the end if negative.")
    axis: OptionalInteger = param("The axis to pick along. If absent, x is flattened.", None)

    def fit(self, source: Space) -> FlatMap:
        shape: Shape
        if self.axis is None:
            shape, axis = (math.prod(source.shape),), 0
        else:
            shape, (axis,) = source.shape, self.fit_axes((self.axis,), source, "axis")
        length = shape[axis]
        if (outside := (self.indices < -length) | (self.indices >= length)).any():
            where = first_index(outside)
            cause = f"is {self.indices[where]}, outside {-length} to {length - 1}"
            raise self.misfit(source, cause, "indices", *where)
        return _FlatSelect(self.indices % length, shape[:axis], length, shape[axis + 1 :], source)


class _FlatSelect(FlatMap):
    def __init__(
        self, indices: Indices, before: Shape, length: int, after: Shape, source: Space
    ) -> None:
        super().__init__(source, (*before, *indices.shape, *after))
        self._indices = indices.ravel()
        self._lines = (math.prod(before), length, math.prod(after))

    @cached_property
    def _repeats(self) -> bool:
        return bool(np.bincount(self._indices).max() > 1)

    @cached_property
    def _places(self) -> Indices:
        return positions(self._lines).take(self._indices, 1).ravel()

    def forward(self, x: Array) -> Array:
        return x.reshape(self._lines).take(self._indices, 1).reshape(self.target.shape)

    def backward(self, y: Array) -> Array:
        x = np.zeros(self._lines, y.dtype)
        if self._repeats:
            np.add.at(x.ravel(), self._places, y.ravel())
        elif self._lines[2] == 1:
            x.ravel()[self._places] = y.ravel()
        else:
            x[:, self._indices] = y.reshape(len(x), len(self._indices), -1)
        return x.reshape(self.source.shape)

    absolute_forward, absolute_backward = forward, backward

    def _entry_gain(self, later: Array) -> Array:
        peak = later.max() or 1.0
        squares = np.broadcast_to(np.square(later / peak), self.target.shape)
        return np.asarray(peak * np.sqrt(self.backward(squares)))

    def own_gains(self) -> Gains:
        return {"entries": self._entry_gain(np.ones(()))}

    def gains_before(self, later: Gains) -> Gains:
        return {**super().gains_before(later), "entries": self._entry_gain(later["entries"])}

    @property
    def row_nonzeros(self) -> int:
        return 1

    def build_entries(self) -> Matrix:
        return self.on_real_vectors(picking(self._places, math.prod(self._lines)))
