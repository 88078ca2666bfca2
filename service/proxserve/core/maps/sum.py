import math

import numpy as np

from proxserve.core.arrays import Array, Matrix
from proxserve.core.fields import OptionalAxes, param
from proxserve.core.maps.base import Map
from proxserve.core.maps.flat import FlatMap, Gains, Space, picking, positions


class Sum(Map):
    """The sum along axes, as `numpy.sum`: the marginals of a table, or of a stack of variables."""

    name = "sum"
    other_names = "reduce"
    example = {"axis": 0}

    axis: OptionalAxes = param("One axis or several. All of them if absent.", None)

    def fit(self, source: Space) -> FlatMap:
        return _FlatSum(self.fit_axes(self.axis, source, "axis"), source)


class _FlatSum(FlatMap):
    def __init__(self, axes: tuple[int, ...], source: Space) -> None:
        super().__init__(source, tuple(n for a, n in enumerate(source.shape) if a not in axes))
        self._axes = axes
        self._kept = tuple(1 if axis in axes else n for axis, n in enumerate(source.shape))
        self._count = math.prod(source.shape[axis] for axis in axes)

    def forward(self, x: Array) -> Array:
        return np.asarray(x.sum(self._axes)).reshape(self.target.shape)

    def backward(self, y: Array) -> Array:
        x = np.empty(self.source.shape, y.dtype)
        x[...] = y.reshape(self._kept)
        return x

    absolute_forward, absolute_backward = forward, backward

    def own_gains(self) -> Gains:
        # Only the constant component along the axes survives, and both bases put it first.
        gain = np.zeros([n if a in self._axes else 1 for a, n in enumerate(self.source.shape)])
        gain.flat[0] = math.sqrt(self._count)
        return {"fourier": gain, "cosine": gain}

    @property
    def row_nonzeros(self) -> int:
        return self._count

    def build_entries(self) -> Matrix:
        places = np.broadcast_to(positions(self._kept), self.source.shape)
        return self.on_real_vectors(picking(places, math.prod(self._kept)).T)
