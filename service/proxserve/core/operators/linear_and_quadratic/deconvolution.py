import math
from functools import cached_property

import numpy as np

from proxserve.core.arrays import Array, Shape, fit
from proxserve.core.fields import Numbers, param
from proxserve.core.function import Matvec, Prox, Term, Trait, build
from proxserve.core.numerics.norms import norms
from proxserve.core.numerics.spectra import rounding
from proxserve.core.operators.base import FINITE_CONVEX, Whole
from proxserve.core.operators.parts import linear_map, part
from proxserve.core.solvers.quadratic.ridge import damping, half_squares
from proxserve.errors import InvalidInput


class Deconvolution(Whole):
    """Least squares with a circular convolution, over every axis of the point, solved by FFT."""

    name = "deconvolution"
    other_names = "deblur L2Convolve"
    formula = "norm(kernel * x - b)^2 / 2"
    example = {"v": [0.0, 0.0, 0.0, 0.0], "kernel": [0.75, 0.25], "b": [0.0, 3.0, 1.0, 0.0]}
    base_traits = FINITE_CONVEX | Trait.SMOOTH | Trait.QUADRATIC

    kernel: Numbers = param(
        "Its first entry is lag 0. It is padded with zeros to the point.", also="h psf"
    )
    b: Numbers = param("The observation, shaped like the point.", also="y")

    def _fitted_kernel(self, shape: Shape) -> Array:
        """The kernel with an axis for each of the point's. A flat one runs along the last."""
        kernel = self.kernel
        if kernel.squeeze().ndim == 1 and math.prod(shape) == max(shape):
            kernel = kernel.reshape(np.where(np.arange(len(shape)) == np.argmax(shape), -1, 1))
        kernel = kernel.reshape((1,) * (len(shape) - kernel.ndim) + kernel.shape)
        if kernel.ndim > len(shape) or np.greater(kernel.shape, shape).any():
            shapes = f"{list(self.kernel.shape)}, which does not fit within {list(shape)}"
            raise InvalidInput(f"has shape {shapes}", "kernel")
        return kernel

    def check(self, shape: Shape) -> None:
        self._fitted_kernel(shape)
        fit(self.b, shape, "b")

    @cached_property
    def _spectra(self) -> dict[Shape, tuple[Array, Array]]:
        return {}

    def _transforms(self, shape: Shape) -> tuple[Array, Array]:
        """Those of the kernel and of b, where a frequency that is only rounding is exactly 0."""
        if shape not in self._spectra:
            gains = _forward(self._fitted_kernel(shape), shape)
            gains[np.abs(gains) <= rounding(1) * np.abs(self.kernel).sum()] = 0
            self._spectra[shape] = gains, _forward(fit(self.b, shape, "b"), shape)
        return self._spectra[shape]

    def unit_value(self, x: Array) -> Array:
        shape = x.shape[1:]
        image = _backward(self._transforms(shape)[0] * _forward(x, shape), shape)
        return half_squares(norms(image - fit(self.b, shape, "b")))

    def unit_prox(self, v: Array, t: float) -> Prox:
        shape = v.shape[1:]
        gains, targets = self._transforms(shape)
        sizes = np.abs(gains)
        cosines, sines, steps = damping(sizes, t)
        old = _forward(v, shape)
        fitted = steps * np.sign(gains).conj() * targets
        # A slight move is added to v, since transforming v back would drown it.
        if sines.max() < cosines.min():
            x = v + _backward(fitted - old * sines * sines, shape)
        else:
            x = _backward(fitted + old * cosines * cosines, shape)

        def value() -> Array:
            residuals = (gains * cosines * old - cosines * targets) * cosines
            return half_squares(norms(_backward(residuals, shape)))

        return Prox(x, value, lambda d: _backward(cosines**2 * _forward(d, shape), shape))

    def unit_gradient(self, x: Array) -> Array:
        shape = x.shape[1:]
        gains, targets = self._transforms(shape)
        return _backward(gains.conj() * (gains * _forward(x, shape) - targets), shape)

    def unit_hessian(self, x: Array) -> Matvec:
        shape = x.shape[1:]
        powers = np.abs(self._transforms(shape)[0]) ** 2
        return lambda d: _backward(powers * _forward(d, shape), shape)

    def parts(self, shape: Shape) -> list[Term]:
        kernel = self._fitted_kernel(shape)
        centred = np.pad(kernel, [(taps - 1, 0) for taps in kernel.shape])
        blur = linear_map("convolution", kernel=centred)
        return [part(build("l2_squared", weight=self.weight), blur, -fit(self.b, shape, "b"))]


def _forward(x: Array, shape: Shape) -> Array:
    return np.asarray(np.fft.rfftn(x, shape, range(-len(shape), 0)))


def _backward(spectrum: Array, shape: Shape) -> Array:
    return np.fft.irfftn(spectrum, shape, range(-len(shape), 0))
