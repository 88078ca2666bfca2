import math
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from scipy import fft, sparse

from proxserve.core.arrays import Array, Matrix
from proxserve.core.fields import OptionalAxes, Point, Unboxed, param
from proxserve.core.maps.base import Map
from proxserve.core.maps.flat import FlatMap, Gains, Space, positions
from proxserve.core.run import current_run

Boundary = Literal["periodic", "zero", "reflect"]

_MOST_DIRECT_TAPS = 9  # about where shifted sums cost as much as two FFTs, on 256 x 256
_ROUNDING = 1e-14  # between the halves of a kernel that was computed to be symmetric
_PAD_MODES: dict[Boundary, Any] = {"periodic": "wrap", "zero": "constant", "reflect": "symmetric"}


class Convolution(Map):
    """Convolution with a centred kernel, as `scipy.ndimage.convolve`. It keeps the shape of x."""

    name = "convolution"
    other_names = "blur filter conv"
    example = {"kernel": [[0.25, 0.5, 0.25]], "boundary": "reflect"}

    kernel: Point = param(
        "Real or complex, with an axis for each of `axes`. Entry n // 2 is lag 0."
    )
    axes: OptionalAxes = param(
        "The axes to convolve along, which the kernel has in x's order. All if absent.", None
    )
    boundary: Annotated[Boundary, Unboxed] = param(
        "What lies past the edge: x again, zeros, or x's mirror image.", "periodic"
    )

    def fit(self, source: Space) -> FlatMap:
        axes, kernel = sorted(self.fit_axes(self.axes, source)), self.kernel
        if kernel.size == 1 or (len(axes) == 1 and kernel.size == max(kernel.shape)):
            kernel = kernel.reshape((-1,) + (1,) * (len(axes) - 1))
        if kernel.ndim != len(axes):
            cause = f"has shape {list(kernel.shape)}, but needs an axis for each of {axes}"
            raise self.misfit(source, cause, "kernel")
        kernel = kernel.reshape(kernel.shape + (1,) * (len(source.shape) - len(axes)))
        kernel = np.moveaxis(kernel, range(len(axes)), axes)
        for axis in axes:
            kernel = _folded(kernel, axis, source.shape[axis], self.boundary)
        fitted = _FlatConvolution(kernel, self.boundary, source)
        current_run().require_entries(fitted.padded_entries, "the padded input", "kernel")
        return fitted


def _folded(kernel: Array, axis: int, length: int, boundary: Boundary) -> Array:
    """A centred kernel with the same effect, which reaches no further than x is long."""
    most = {"periodic": length, "reflect": 2 * length, "zero": 2 * length - 1}[boundary]
    if kernel.shape[axis] <= most:
        return kernel
    lines = kernel.swapaxes(0, axis)
    places = np.arange(len(lines)) - len(lines) // 2 + most // 2
    if boundary == "zero":
        return lines[(places >= 0) & (places < most)].swapaxes(0, axis)
    folded = np.zeros((most, *lines.shape[1:]), lines.dtype)
    np.add.at(folded, places % most, lines)
    return folded.swapaxes(0, axis)


class _FlatConvolution(FlatMap):
    """Pad x, convolve, and keep the part that the padding fully supports."""

    def __init__(self, kernel: Array, boundary: Boundary, source: Space) -> None:
        super().__init__(source, source.shape, kernel.dtype.kind == "c")
        self._kernel, self._boundary = kernel, boundary
        self.gains_are_loose = boundary != "periodic"
        self._axes = [axis for axis, taps in enumerate(kernel.shape) if taps > 1] or [0]
        self._is_direct = np.count_nonzero(kernel) <= _MOST_DIRECT_TAPS
        self._is_circular = boundary == "periodic" and not self._is_direct
        self._margins = [((taps - 1) // 2, taps // 2) for taps in kernel.shape]
        self._padded = [n + taps - 1 for n, taps in zip(source.shape, kernel.shape, strict=True)]
        self._grid = list(source.shape)  # of the FFT
        if boundary != "periodic":
            for axis in self._axes:
                self._grid[axis] = fft.next_fast_len(self._padded[axis], real=True)
        self.padded_entries = math.prod(map(max, self._padded, self._grid))

    def _window(self, tap: Any) -> tuple[slice, ...]:
        """The part of the padded x that this entry of the kernel multiplies."""
        sizes = zip(self._padded, self.source.shape, tap, strict=True)
        return tuple(slice(padded - n - j, padded - j) for padded, n, j in sizes)

    @cached_property
    def _taps(self) -> list[tuple[Any, tuple[slice, ...]]]:
        return [(self._kernel[tuple(tap)], self._window(tap)) for tap in np.argwhere(self._kernel)]

    def _transform(self, array: Array) -> Array:
        transform = fft.fftn if self.target.is_complex else fft.rfftn
        return np.asarray(transform(array, [self._grid[axis] for axis in self._axes], self._axes))

    @cached_property
    def _spectra(self) -> tuple[Array, Array]:
        """Of the kernel and of its adjoint, shifted so that the result starts at the corner."""
        lengths = [self._grid[axis] if axis in self._axes else 1 for axis in range(len(self._grid))]
        placed = np.zeros(lengths, self._kernel.dtype)
        placed[tuple(map(slice, self._kernel.shape))] = self._kernel
        shifts = [-(taps // 2 if self._is_circular else taps - 1) for taps in self._kernel.shape]
        spectrum = self._transform(np.roll(placed, shifts, range(placed.ndim)))
        return spectrum, spectrum.conj()

    def _filtered(self, array: Array, spectrum: Array, shape: Any) -> Array:
        product = self._transform(array)
        product *= spectrum
        inverse = fft.ifftn if self.target.is_complex else fft.irfftn
        whole = inverse(product, [self._grid[a] for a in self._axes], self._axes, overwrite_x=True)
        return np.asarray(whole[tuple(map(slice, shape))])

    def forward(self, x: Array) -> Array:
        if not self._is_circular:
            x = np.pad(x, self._margins, _PAD_MODES[self._boundary])
        if not self._is_direct:
            return self._filtered(x, self._spectra[0], self.target.shape)
        y = np.zeros(self.target.shape, np.result_type(x, self._kernel))
        for value, window in self._taps:
            y += value * x[window]
        return y

    def backward(self, y: Array) -> Array:
        if self._is_circular:
            return self._filtered(y, self._spectra[1], self.source.shape)
        if not self._is_direct:
            return self._unpadded(self._filtered(y, self._spectra[1], self._padded))
        x = np.zeros(self._padded, y.dtype)
        for value, window in self._taps:
            x[window] += value.conjugate() * y
        return self._unpadded(x)

    def _unpadded(self, x: Array) -> Array:
        """The adjoint of padding: each margin is added to the entries that it copies."""
        for axis in self._axes:
            (before, after), n = self._margins[axis], self.source.shape[axis]
            head, inner, tail = np.split(x.swapaxes(0, axis), [before, before + n])
            if self._boundary == "periodic":
                inner[n - before :] += head
                inner[:after] += tail
            elif self._boundary == "reflect":
                inner[:before] += head[::-1]
                inner[n - after :] += tail[::-1]
            x = inner.swapaxes(0, axis)
        return x

    @cached_property
    def _absolute(self) -> FlatMap:
        return _FlatConvolution(np.abs(self._kernel), self._boundary, Space(self.source.shape))

    def absolute_forward(self, x: Array) -> Array:
        return np.abs(self._absolute.forward(x))  # an FFT can round 0 to either side

    def absolute_backward(self, y: Array) -> Array:
        return np.abs(self._absolute.backward(y))

    def _response(self, periods: Any) -> Array:
        """The moduli of the kernel's DFT with these periods, as far as the grid goes."""
        response = self._kernel
        for axis in self._axes:
            kept = range(min(periods[axis], self._grid[axis]))
            response = fft.fft(response, periods[axis], axis).take(kept, axis)
        return np.abs(response)

    def own_gains(self) -> Gains:
        shape = self.source.shape
        if self._boundary == "periodic":
            return {"fourier": self._response(shape)}
        if self._boundary == "zero":  # it is a block of the circulant matrix on the grid
            return {"entries": self._response(self._grid).max()}
        odd = np.pad(self._kernel, [(0, 1 - taps % 2) for taps in self._kernel.shape])
        asymmetry = max(np.abs(odd - np.flip(odd, axis)).max() for axis in self._axes)
        if asymmetry <= _ROUNDING * np.abs(odd).max():
            return {"cosine": self._response([2 * n for n in shape])[tuple(map(slice, shape))]}
        # Padding copies an entry at most three times along each axis.
        return {"entries": self._response(self._grid).max() * math.sqrt(3) ** len(self._axes)}

    @property
    def row_nonzeros(self) -> int:
        return min(int(np.count_nonzero(self._kernel)) * self.source.parts, self.source.size)

    def build_entries(self) -> Matrix:
        count = math.prod(self.source.shape)
        # Counting from 1 leaves 0 for what lies past a zero boundary.
        padded = np.pad(positions(self.source.shape) + 1, self._margins, _PAD_MODES[self._boundary])
        columns = np.array([padded[window].ravel() for _, window in self._taps], int)
        taps, rows = np.nonzero(columns.reshape(-1, count))
        values = self._kernel[self._kernel != 0][taps]
        places = (rows, columns.reshape(-1, count)[taps, rows] - 1)
        return self.on_real_vectors(sparse.csr_array((values, places), shape=(count, count)))
