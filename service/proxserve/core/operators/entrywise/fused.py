"""A single compiled pass for the penalties that are asked for most, with no temporary arrays."""

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from proxserve.core.arrays import Array, rows
from proxserve.core.function import Prox
from proxserve.core.numerics.kernels import F8, VOID, kernel, reads, writes
from proxserve.core.operators.entrywise.base import Entrywise

# Products of a few numbers in this range neither overflow nor underflow.
_SMALL, _LARGE = 1e-50, 1e50
# A sum above this has lost nothing that matters to underflow.
_SAFE_SUM = 1e-280


def sweep_kernel(numbers: int) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compile `loop(v, x, totals, t, *parameters)`, given the count of numbers from t on."""
    return kernel(VOID(reads(F8, 2), writes(F8, 2), writes(F8), *[F8] * numbers), reorder=True)


class Fused(Entrywise):
    """Real points with one moderate number for each parameter take the compiled pass."""

    @abstractmethod
    def sweep(self, v: Array, x: Array, totals: Array, t: float) -> None:
        """Fill each row of x with the prox of t f at that row of v, and `totals` with f(x)."""

    def can_sweep(self, t: float) -> bool:
        for array in vars(self).values():
            if array.size > 1 or not _SMALL < array.item() < _LARGE:
                return False
        return _SMALL < t < _LARGE

    def prox(self, v: Array, step: float | Array) -> Prox:
        if isinstance(step, np.ndarray):
            return super().prox(v, step)
        weight = self.weight.item(0)
        t = step * weight
        if v.dtype.kind == "c" or not self.can_sweep(t):
            return super().prox(v, step)
        x, totals = np.empty(v.shape), np.empty(len(v))
        self.sweep(np.ascontiguousarray(rows(v)), rows(x), totals, t)

        def value() -> Array:
            # A weight can bring back into range a sum that had left it.
            least, most = (totals[0], totals[0]) if len(v) == 1 else (totals.min(), totals.max())
            underflowed = weight > 1 and least < _SAFE_SUM and x.any()
            return self.value(x) if underflowed or most == math.inf else weight * totals

        return Prox(x, value, self.derivative_at(v, x, np.asarray(t)))
