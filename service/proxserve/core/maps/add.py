import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np

from proxserve.core.arrays import Array, Matrix
from proxserve.core.fields import param
from proxserve.core.maps.base import Map, Maps, fit_map
from proxserve.core.maps.composition import composed
from proxserve.core.maps.diagonal import FlatDiagonal
from proxserve.core.maps.flat import BASES, Basis, FlatMap, Gains, Space
from proxserve.errors import located


class Add(Map):
    """The sum of the results of several maps, which must have one shape."""

    name = "add"
    other_names = "plus"
    example = {"maps": [{"map": "cosine"}, {"map": "diagonal", "entries": -0.5}]}

    maps: Maps = param("Maps or plain matrices, each of which acts on the input.")

    def fit(self, source: Space) -> FlatMap:
        parts: list[FlatMap] = []
        for index, given in enumerate(self.maps):
            with located("maps", index):
                parts.append(fit_map(given, source))
                first, this = (list(part.target.shape) for part in (parts[0], parts[-1]))
                if this != first:
                    raise self.misfit(
                        source, f"gives shape {this}, but the first map gives {first}"
                    )
        if any(part.target.is_complex for part in parts):
            parts = [made_complex(part) for part in parts]
        return _FlatAdd(parts)


def made_complex(fitted: FlatMap) -> FlatMap:
    if fitted.target.is_complex:
        return fitted
    return composed(fitted, FlatDiagonal(np.ones((), complex), fitted.target))


class _FlatAdd(FlatMap):
    gains_are_loose = True

    def __init__(self, parts: Sequence[FlatMap]) -> None:
        super().__init__(parts[0].source, parts[0].target.shape, parts[0].target.is_complex)
        self._parts = parts

    def forward(self, x: Array) -> Array:
        flat = self.source.flat(x)
        return self.target.shaped(reduce(operator.iadd, (p.apply(flat) for p in self._parts)))

    def backward(self, y: Array) -> Array:
        flat = self.target.flat(y)
        return self.source.shaped(reduce(operator.iadd, (p.adjoint(flat) for p in self._parts)))

    def absolute_forward(self, x: Array) -> Array:
        return reduce(np.add, (part.absolute_forward(x) for part in self._parts))

    def absolute_backward(self, y: Array) -> Array:
        return reduce(np.add, (part.absolute_backward(y) for part in self._parts))

    def own_gains(self) -> Gains:
        return {basis: self._gain(basis) for basis in BASES}

    def _gain(self, basis: Basis) -> Array:
        """By Cauchy-Schwarz, |sum K x|^2 <= (sum n) (sum |K x|^2 / n), with n each part's norm."""
        parts = [part for part in self._parts if part.norm_bound > 0]
        shares = sum(p.norm_bound * np.square(p.gains[basis] / p.norm_bound) for p in parts)
        return np.asarray(np.sqrt(sum(part.norm_bound for part in parts)) * np.sqrt(shares))

    @property
    def row_nonzeros(self) -> int:
        return min(sum(part.row_nonzeros for part in self._parts), self.source.size)

    @property
    def nonzeros(self) -> int:
        return min(sum(part.nonzeros for part in self._parts), self.target.size * self.source.size)

    def build_entries(self) -> Matrix:
        return reduce(operator.add, (part.entries() for part in self._parts))
