import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated

import numpy as np
import pywt
from pydantic import AfterValidator

from proxserve.core.arrays import Array, Indices, Shape
from proxserve.core.fields import EmptyIsAbsent, Integer, OptionalAxes, Range, Unboxed, param
from proxserve.core.maps.base import Map
from proxserve.core.maps.flat import FlatMap, Gains, Space
from proxserve.core.maps.transform import Transform
from proxserve.errors import InvalidInput, quoted

_FAMILIES = ("haar", "db", "sym", "coif")  # dmey is only roughly orthogonal
_MOST_LEVELS = 32  # by then any axis is down to one entry
_FILTER_ERROR = 1e-10  # the tabulated symlets are orthogonal to about 1e-11
_MODE = "periodization"


def _orthogonal(name: str) -> str:
    families = [pywt.wavelist(family) for family in _FAMILIES]
    if not any(name.lower() in names for names in families):
        known = ", ".join(" to ".join(dict.fromkeys([names[0], names[-1]])) for names in families)
        raise InvalidInput(f"must be an orthogonal wavelet ({known}), not {quoted(name)}")
    return name.lower()


class Wavelet(Map):
    """A wavelet transform, as `pywt.coeffs_to_array` of `wavedecn(mode="periodization")`.

    It is orthogonal, and keeps the shape of x, if each axis is a multiple of 2^levels long.
    """

    name = "wavelet"
    other_names = "dwt"
    example = {"wavelet": "haar", "levels": 1}

    wavelet: Annotated[str, Unboxed, AfterValidator(_orthogonal)] = param(
        "An orthogonal wavelet, by its name in PyWavelets: haar, db4, sym8, coif2 and so on."
    )
    levels: Annotated[
        Annotated[Integer, Range(at_least=0, at_most=_MOST_LEVELS)] | None, EmptyIsAbsent
    ] = param("If absent, the most for which the filter is shorter than the data.", None)
    axes: OptionalAxes = param("The axes to transform. All if absent.", None)

    def fit(self, source: Space) -> FlatMap:
        axes, levels = self.fit_axes(self.axes, source), self.levels
        if levels is None:
            levels = pywt.dwtn_max_level(source.shape, self.wavelet, axes)
        return _FlatWavelet(self.wavelet, levels, axes, source)


class _FlatWavelet(Transform):
    """A level makes an odd axis even by repeating its last entry, which the adjoint adds back."""

    def __init__(self, name: str, levels: int, axes: tuple[int, ...], source: Space) -> None:
        self._filters, self._shapes = pywt.Wavelet(name), [source.shape]
        for _ in range(levels):
            halved = ((n + 1) // 2 if a in axes else n for a, n in enumerate(self._shapes[-1]))
            self._shapes.append(tuple(halved))
        # Where each level's details start along an axis, from the finest level on.
        self._starts = list(np.cumsum([self._shapes[-1], *self._shapes[:0:-1]], axis=0)[::-1])
        whole = self._starts.pop(0)
        shape = tuple(int(whole[a]) if a in axes else n for a, n in enumerate(source.shape))
        super().__init__(axes, source, shape)
        self.gains_are_loose = shape != source.shape

    @cached_property
    def _details(self) -> list[dict[str, tuple[slice, ...]]]:
        """For each level, where its blocks lie in the result."""
        levels = zip(self._shapes[1:], self._starts, strict=True)
        return [dict(self._blocks(shape, starts)) for shape, starts in levels]

    def _blocks(self, shape: Shape, starts: Indices) -> Iterator[tuple[str, tuple[slice, ...]]]:
        for letters in itertools.islice(itertools.product("ad", repeat=len(self.axes)), 1, None):
            block = [slice(length) for length in shape]
            for axis, letter in zip(self.axes, letters, strict=True):
                if letter == "d":
                    block[axis] = slice(starts[axis], starts[axis] + shape[axis])
            yield "".join(letters), tuple(block)

    def forward(self, x: Array) -> Array:
        y = np.zeros(self.target.shape, x.dtype)
        for blocks in self._details:
            parts = pywt.dwtn(x, self._filters, _MODE, self.axes)
            x = parts.pop("a" * len(self.axes))
            for key, part in parts.items():
                y[blocks[key]] = part
        y[tuple(map(slice, x.shape))] = x
        return y

    def backward(self, y: Array) -> Array:
        x = y[tuple(map(slice, self._shapes[-1]))].copy()
        for blocks, shape in zip(self._details[::-1], self._shapes[-2::-1], strict=True):
            parts = {key: y[block] for key, block in blocks.items()} | {"a" * len(self.axes): x}
            x = pywt.idwtn(parts, self._filters, _MODE, self.axes)
            for axis in self.axes:
                if shape[axis] % 2:
                    lines = x.swapaxes(0, axis)
                    lines[-2] += lines[-1]
                    x = lines[:-1].swapaxes(0, axis)
        return x

    def own_gains(self) -> Gains:
        lengths = (shape[axis] for shape in self._shapes[:-1] for axis in self.axes)
        factors = (math.sqrt(1 + length % 2) * (1 + _FILTER_ERROR) for length in lengths)
        return {"entries": np.array(math.prod(factors, start=1.0))}
