import numpy as np
from scipy import fft

from proxserve.core.arrays import Array
from proxserve.core.fields import OptionalAxes, param
from proxserve.core.maps.base import Map
from proxserve.core.maps.flat import FlatMap, Space
from proxserve.core.maps.transform import Transform


class Fourier(Map):
    """The unitary discrete Fourier transform, as `numpy.fft.fftn(norm="ortho")`. It is complex."""

    name = "fourier"
    other_names = "fft dft"
    example = {"axes": [0, 1]}

    axes: OptionalAxes = param("The axes to transform. All if absent.", None)

    def fit(self, source: Space) -> FlatMap:
        return _FlatFourier(self.fit_axes(self.axes, source), source, source.shape, True)


class _FlatFourier(Transform):
    basis = "fourier"

    def forward(self, x: Array) -> Array:
        return np.asarray(fft.fftn(x, axes=self.axes, norm="ortho"))

    def backward(self, y: Array) -> Array:
        return np.asarray(fft.ifftn(y, axes=self.axes, norm="ortho"))
