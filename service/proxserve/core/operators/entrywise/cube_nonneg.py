import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.operators.entrywise.base import HalfLine


class CubeNonneg(HalfLine):
    """The cube of non-negative entries. At v = 0 the derivative is 0."""

    name = "cube_nonneg"
    other_names = "cube CubeNormL1"
    formula = "x^3 on x >= 0"
    example = {"v": [7.0, -1.0], "step": 2.0}

    def entry_value(self, x: Array) -> Array:
        return x * x * x

    def entry_prox(self, v: Array, t: Array) -> Array:
        # The textbook root, with its cancelling numerator moved below the line.
        positive = np.maximum(v, 0.0)
        return positive / (0.5 + np.sqrt(0.25 + 3 * t * positive))

    def entry_slope(self, v: Array, x: Array, t: Array) -> Array:
        return (v > 0) / (1 + 6 * t * x)

    def entry_conjugate(self, y: Array) -> Array:
        return 2 * (np.maximum(y, 0.0) / 3) ** 1.5

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        cubes = form.variables(u.shape)
        form.nonnegative(u)
        form.power(cubes, 1.0, u, 1 / 3)
        form.minimize(self.weight * cubes)
        return True
