import numpy as np

from proxserve.core.arrays import Array, Shape, per_point
from proxserve.core.function import Prox, Term, Trait, build
from proxserve.core.numerics.norms import dots, norm
from proxserve.core.numerics.precision import extended, rounded
from proxserve.core.operators.base import FINITE_CONVEX
from proxserve.core.operators.conjugates import nearest_multiple, only
from proxserve.core.operators.linear_and_quadratic.linear import OfForm
from proxserve.core.operators.parts import one_row, part


class AbsLinear(OfForm):
    """The magnitude of an affine function: soft thresholding along `a`.

    Where the step just reaches a.x + b = 0, the Jacobian is the identity.
    """

    name = "abs_linear"
    other_names = "absolute_residual"
    formula = "abs(a.x + b)"
    example = {"v": [3.0, 1.0], "a": [1.0, 1.0], "step": 0.5}
    base_traits = FINITE_CONVEX | Trait.ARRAY_STEP

    def unit_value(self, x: Array) -> Array:
        return np.abs(dots(x, self._coefficients(x)) + self.b)

    def unit_prox(self, v: Array, t: float) -> Prox:
        a = self._coefficients(v)
        length = norm(a)
        if length == 0:
            return Prox(v.copy(), lambda: self.unit_value(v), np.copy)
        normal, threshold = a / length, t * length
        height = dots(v, normal) + self.b / length
        move = np.clip(height, -threshold, threshold)
        lands = np.abs(height) < threshold
        return Prox(
            v - per_point(move, v) * normal,
            lambda: length * np.abs(height - move),
            lambda d: d - per_point(lands * dots(d, normal), d) * normal,
        )

    def unit_weighted_prox(self, v: Array, t: Array) -> Prox:
        a = extended(self._coefficients(v))
        height, reach = dots(extended(v), a) + self.b, dots(t * a, a)
        lands = np.abs(height) < reach
        slope = per_point(np.where(lands, height / reach, np.sign(height)), v)

        def derivative(d: Array) -> Array:
            change = np.where(lands, dots(extended(d), a) / reach, 0.0)
            return rounded(d - t * a * per_point(change, d))

        value = rounded(np.maximum(np.abs(height) - reach, 0.0))
        return Prox(rounded(v - slope * t * a), lambda: value, derivative)

    def unit_conjugate_value(self, y: Array) -> Array:
        multiple, inside = nearest_multiple(self.a, y, -1.0, 1.0)
        return only(inside, -multiple * self.b if self.a.any() else -abs(self.b))

    def parts(self, shape: Shape) -> list[Term]:
        return [part(build("l1", weight=self.weight), one_row(self.a, shape), np.array(self.b))]
