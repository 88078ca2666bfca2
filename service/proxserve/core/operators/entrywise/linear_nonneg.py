import numpy as np

from proxserve.core.arrays import Array, Mask, Shape
from proxserve.core.fields import Numbers, param
from proxserve.core.function import Function, Term, Trait, build
from proxserve.core.operators.entrywise.base import CONVEX, HalfLine
from proxserve.core.operators.parts import part


class LinearNonneg(HalfLine):
    """One-sided thresholding. At the threshold the derivative is 0."""

    name = "linear_nonneg"
    other_names = "nonnegative_lasso"
    formula = "a x on x >= 0"
    example = {"v": [1.0, 3.0, -1.0], "a": 2.0}
    base_traits = CONVEX | Trait.HOMOGENEOUS
    takes_any_scale = True

    a: Numbers = param("The slope, of either sign.")

    def entry_value(self, x: Array) -> Array:
        return self.a * x

    def entry_prox(self, v: Array, t: Array) -> Array:
        return np.maximum(v - t * self.a, 0.0)

    def entry_slope(self, v: Array, x: Array, t: Array) -> Mask:
        return x > 0

    def conjugate(self) -> Function:
        return build("box", upper=self.weight * self.a)

    def parts(self, shape: Shape) -> list[Term]:
        return [part(build("nonnegative")), part(build("linear", a=self.weight * self.a))]
