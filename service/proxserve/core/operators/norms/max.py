import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, per_point, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Function, Prox, Trait, build
from proxserve.core.numerics.selection import simplex_threshold
from proxserve.core.numerics.weighted.thresholds import max_level
from proxserve.core.operators.base import SUBLINEAR, Whole
from proxserve.core.operators.sets.simplex import simplex_derivative


class Max(Whole):
    """The largest entry, whose prox lowers the largest entries to a common level.

    The derivative treats an entry exactly at that level as not lowered.
    """

    name = "max"
    other_names = "maximum largest"
    formula = "max(x)"
    example = {"v": [3.0, 2.5, -1.0], "step": 1.0}
    base_traits = SUBLINEAR | Trait.SYMMETRIC | Trait.ARRAY_STEP

    def unit_value(self, x: Array) -> Array:
        return np.asarray(rows(x).max(axis=1))

    def unit_prox(self, v: Array, t: float) -> Prox:
        threshold = simplex_threshold(v, t)
        cut_off = simplex_derivative(v, threshold)
        x = np.minimum(v, per_point(threshold.level, v))
        return Prox(x, lambda: threshold.level, lambda d: d - cut_off(d))

    def unit_weighted_prox(self, v: Array, t: Array) -> Prox:
        found = max_level(v, t)
        return Prox(np.minimum(v, found.level), found.level.ravel, found.averaged)

    def conjugate(self) -> Function:
        return build("simplex", total=self.weight)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        largest = form.variables((len(u), 1))
        form.nonnegative(largest - u.reshape(len(u), -1))
        form.minimize(self.weight * largest)
        return True
