from typing import Annotated

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.fields import NonNegativeNumbers, Numbers, Range, param
from proxserve.core.numerics.kernels import entry_formula
from proxserve.core.operators.entrywise.fused import Fused, sweep_kernel
from proxserve.core.operators.entrywise.nonconvex import Candidates, Jumping


@entry_formula
def _scad(x: Array, h: Array, a: Array) -> Array:
    u = np.minimum(np.abs(x), a * h)
    bent = np.maximum(u - h, 0.0)
    penalty: Array = h * u - bent * bent * (0.5 / (a - 1))
    return penalty


@entry_formula
def _gradual_scad_prox(v: Array, t: Array, h: Array, a: Array) -> Array:
    """The prox where t < a - 1, which keeps the objective convex."""
    u = np.abs(v)
    steep = u - np.maximum(a * h - u, 0.0) * (t / (a - 1 - t))
    x: Array = np.copysign(np.maximum(np.maximum(u - t * h, 0.0), steep), v) + 0.0
    return x


@sweep_kernel(3)
def _sweep_scad(v: Array, x: Array, totals: Array, t: float, h: float, a: float) -> None:
    for point in range(v.shape[0]):
        total: Array | float = 0.0
        for i in range(v.shape[1]):
            x[point, i] = entry = _gradual_scad_prox(v[point, i], t, h, a)
            total += _scad(entry, h, a)
        totals[point] = total


class Scad(Fused, Jumping):
    """The smoothly clipped absolute deviation. Its prox jumps once step * weight >= a - 1."""

    name = "scad"
    other_names = "smoothly_clipped_absolute_deviation"
    formula = (
        "with u = abs(x), h = threshold: h u up to h; (2 a h u - u^2 - h^2) / (2 (a - 1)) up to "
        "a h; then (a + 1) h^2 / 2"
    )
    example = {"v": [0.5, 1.5, 3.0, -5.0], "threshold": 1.0, "a": 3.7}

    threshold: NonNegativeNumbers = param("The slope at 0.", 1.0, also="lambda sigma")
    a: Annotated[Numbers, Range(above=1)] = param("The penalty is flat beyond a * threshold.", 3.7)

    def entry_value(self, x: Array) -> Array:
        return _scad(x, self.threshold, self.a)

    def can_sweep(self, t: float) -> bool:
        return super().can_sweep(t) and t < self.a.item() - 1

    def sweep(self, v: Array, x: Array, totals: Array, t: float) -> None:
        _sweep_scad(v, x, totals, t, self.threshold.item(), self.a.item())

    def candidates(self, v: Array, t: Array) -> Candidates:
        u, h, a = np.abs(v), self.threshold, self.a
        soft = np.maximum(u - t * h, 0.0)
        gradual = _gradual_scad_prox(u, t, h, a)
        near, far = np.where(t < a - 1, gradual, soft), np.where(t < a - 1, gradual, u)
        gain = np.where(soft > 0, 2 * u, u * u)
        return Candidates(near, far, gain, np.where(soft > 0, (a + 1 + t) * h, t * (a + 1) * h * h))
