import numpy as np
from scipy import fft

from proxserve.core.arrays import Array
from proxserve.core.fields import OptionalAxes, param
from proxserve.core.maps.base import Map
from proxserve.core.maps.flat import FlatMap, Space
from proxserve.core.maps.transform import Transform


class Cosine(Map):
    """The orthonormal discrete cosine transform of type II, as `scipy.fft.dctn(norm="ortho")`."""

    name = "cosine"
    other_names = "dct"
    example = {"axes": [0, 1]}

    axes: OptionalAxes = param("The axes to transform. All if absent.", None)

    def fit(self, source: Space) -> FlatMap:
        return _FlatCosine(self.fit_axes(self.axes, source), source, source.shape)


class _FlatCosine(Transform):
    basis = "cosine"

    def forward(self, x: Array) -> Array:
        return np.asarray(fft.dctn(x, axes=self.axes, norm="ortho"))

    def backward(self, y: Array) -> Array:
        return np.asarray(fft.idctn(y, axes=self.axes, norm="ortho"))
