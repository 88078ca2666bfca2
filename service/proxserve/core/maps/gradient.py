import math
from typing import Annotated, Any, Literal

import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array, Matrix
from proxserve.core.fields import OptionalAxes, Unboxed, param
from proxserve.core.maps.base import Map
from proxserve.core.maps.flat import FlatMap, Gains, Space, along_axis
from proxserve.core.numerics.kernels import BOOL, F8, I8, VOID, kernel, reads, writes


class Gradient(Map):
    """Forward differences along each axis, stacked on a new first axis."""

    name = "gradient"
    other_names = "finite_differences diff derivative"
    example = {"axes": [0, 1]}

    axes: OptionalAxes = param("The axes, in the order of the stack. All if absent.", None)
    boundary: Annotated[Literal["replicate", "periodic"], Unboxed] = param(
        "The last difference is 0 with replicate, and wraps around with periodic.", "replicate"
    )

    def fit(self, source: Space) -> FlatMap:
        return FlatGradient(self.fit_axes(self.axes, source), self.boundary == "periodic", source)


# Each row is a block of whole lines, in which neighbours lie `stride` apart.
_DIFFERENCES = VOID(reads(F8, 2), I8, F8, BOOL, writes(F8, 2))


@kernel(_DIFFERENCES)
def _differences(x: Array, stride: int, sign: float, wraps: bool, out: Array) -> None:
    inner = x.shape[1] - stride
    for row in range(len(x)):
        here, ahead, result = x[row], x[row, stride:], out[row]
        for i in range(inner):
            result[i] = ahead[i] + sign * here[i]
        last, edge = x[row, inner:], out[row, inner:]
        for i in range(stride):
            edge[i] = here[i] + sign * last[i] if wraps else 0.0


@kernel(_DIFFERENCES)
def _add_adjoint(y: Array, stride: int, sign: float, wraps: bool, out: Array) -> None:
    inner = y.shape[1] - stride
    for row in range(len(y)):
        flow, here, ahead = y[row], out[row], out[row, stride:]
        for i in range(inner):
            ahead[i] += flow[i]
        for i in range(y.shape[1] if wraps else inner):
            here[i] += sign * flow[i]
        last = y[row, inner:]
        for i in range(stride if wraps else 0):
            here[i] += last[i]


class FlatGradient(FlatMap):
    def __init__(self, axes: tuple[int, ...], periodic: bool, source: Space) -> None:
        super().__init__(source, (len(axes), *source.shape))
        self._axes, self._periodic = axes, periodic

    def _sweep(self, loop: Any, axis: int, given: Array, sign: float, out: Array) -> None:
        shape = self.source.shape
        count, wraps = math.prod(shape[:axis]), self._periodic and shape[axis] > 1
        given = np.ascontiguousarray(given).reshape(count, -1).view(float)
        loop(given, given.shape[1] // shape[axis], sign, wraps, out.reshape(count, -1).view(float))

    def forward(self, x: Array, sign: float = -1.0) -> Array:
        y = np.empty(self.target.shape, x.dtype)
        for axis, part in zip(self._axes, y, strict=True):
            self._sweep(_differences, axis, x, sign, part)
        return y

    def backward(self, y: Array, sign: float = -1.0) -> Array:
        x = np.zeros(self.source.shape, y.dtype)
        for axis, part in zip(self._axes, y, strict=True):
            self._sweep(_add_adjoint, axis, part, sign, x)
        return x

    def absolute_forward(self, x: Array) -> Array:
        return self.forward(x, 1.0)

    def absolute_backward(self, y: Array) -> Array:
        return self.backward(y, 1.0)

    def _gain(self, half_turns: float) -> Array:
        """The roots of the Laplacian's eigenvalues."""
        shape = self.source.shape
        grids = np.indices(shape, sparse=True)
        sines = (np.sin(half_turns * np.pi * grids[axis] / shape[axis]) for axis in self._axes)
        return np.asarray(2 * np.sqrt(sum(sine**2 for sine in sines)))

    def own_gains(self) -> Gains:
        if self._periodic:
            return {"fourier": self._gain(1.0)}
        # The periodic differences are these and one more on each line.
        return {"fourier": self._gain(1.0), "cosine": self._gain(0.5)}

    @property
    def row_nonzeros(self) -> int:
        return min(2, self.source.size)

    def build_entries(self) -> Matrix:
        blocks = []
        for axis in self._axes:
            length = self.source.shape[axis]
            rows = np.arange(length if self._periodic else length - 1)
            places = (np.tile(rows, 2), np.concatenate([rows, (rows + 1) % length]))
            line = sparse.csr_array((np.repeat([-1.0, 1.0], len(rows)), places), (length, length))
            blocks.append(along_axis(line, axis, self.source.shape))
        return self.on_real_vectors(sparse.vstack(blocks, format="csr"))
