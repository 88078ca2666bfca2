import math

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Mask, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Function, Prox, Trait, build
from proxserve.core.numerics.kernels import entry_formula
from proxserve.core.numerics.norms import SAFE_SQUARES, sums
from proxserve.core.operators.entrywise.base import PENALTY
from proxserve.core.operators.entrywise.fused import Fused, sweep_kernel


@entry_formula
def soft_threshold(v: Array, t: Array | float) -> Array:
    return v - np.minimum(np.maximum(v, -t), t)


@sweep_kernel(1)
def _sweep_l1(v: Array, x: Array, totals: Array, t: float) -> None:
    for point in range(v.shape[0]):
        total: Array | float = 0.0
        for i in range(v.shape[1]):
            x[point, i] = entry = soft_threshold(v[point, i], t)
            total += abs(entry)
        totals[point] = total


@sweep_kernel(1)
def _sweep_pairs(v: Array, x: Array, totals: Array, t: float) -> None:
    """Of complex entries. A square that underflows is below t; an overflow shows in the total."""
    for point in range(v.shape[0]):
        total, given, found = 0.0, v[point], x[point]
        for i in range(v.shape[1] // 2):
            size = math.sqrt(given[2 * i] ** 2 + given[2 * i + 1] ** 2)
            shrunk = max(size - t, 0.0)
            ratio = shrunk / max(size, t)
            found[2 * i] = ratio * given[2 * i] + 0.0
            found[2 * i + 1] = ratio * given[2 * i + 1] + 0.0
            total += shrunk
        totals[point] = total


class L1(Fused):
    """The l1 norm, whose prox is soft thresholding. At the threshold the derivative is 0."""

    name = "l1"
    other_names = "soft_threshold soft_thresholding shrinkage lasso abs absolute_value manhattan"
    formula = "abs(x)"
    example = {"v": [3.0, -0.5, -2.0], "step": 1.0}
    base_traits = PENALTY | Trait.COMPLEX | Trait.HOMOGENEOUS

    def entry_value(self, x: Array) -> Array:
        return np.abs(x)

    def entry_prox(self, v: Array, t: Array) -> Array:
        return soft_threshold(v, t)

    def entry_slope(self, v: Array, x: Array, t: Array) -> Mask:
        return np.abs(v) > t

    def sweep(self, v: Array, x: Array, totals: Array, t: float) -> None:
        _sweep_l1(v, x, totals, t)

    def value(self, x: Array) -> Array:
        if self.weight.size == 1:
            totals = sums(np.abs(x))
            if totals.min() > SAFE_SQUARES and totals.max() < math.inf:
                return np.asarray(self.weight.item() * totals)
        return super().value(x)

    def prox(self, v: Array, step: float | Array) -> Prox:
        if isinstance(step, np.ndarray):
            return super().prox(v, step)
        weight = self.weight.item(0)
        if v.dtype.kind == "c" and self.can_sweep(t := step * weight):
            x, totals = np.empty(v.shape, v.dtype), np.empty(len(v))
            pairs = np.ascontiguousarray(rows(v)).view(np.float64)
            _sweep_pairs(pairs, rows(x).view(np.float64), totals, t)
            if totals.max() < math.inf:
                return Prox(x, lambda: weight * totals, self.derivative_at(v, x, np.asarray(t)))
        return super().prox(v, step)

    def conjugate(self) -> Function:
        return build("linf_ball", radius=self.weight)

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        form.minimize(self.weight * form.magnitudes(u))
        return True
