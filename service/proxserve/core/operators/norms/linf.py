import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, per_point, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Function, Prox, Trait, build
from proxserve.core.numerics.selection import capped_threshold
from proxserve.core.numerics.weighted.thresholds import max_level
from proxserve.core.operators.base import NORM, Whole
from proxserve.core.operators.sets.simplex import l1_ball_derivative


class Linf(Whole):
    """The largest magnitude, whose prox clips the point at a common level.

    The derivative treats an entry exactly at that level as not clipped.
    """

    name = "linf"
    other_names = "max_norm infinity_norm inf_norm sup_norm chebyshev"
    formula = "max(abs(x))"
    example = {"v": [3.0, -2.5, 1.0], "step": 1.0}
    base_traits = NORM | Trait.SYMMETRIC | Trait.ARRAY_STEP

    def unit_value(self, x: Array) -> Array:
        return np.asarray(np.abs(rows(x)).max(axis=1))

    def unit_prox(self, v: Array, t: float) -> Prox:
        threshold, binds = capped_threshold(np.abs(v), t)
        level = per_point(threshold.level, v)
        clipped_off = l1_ball_derivative(v, threshold, binds)
        return Prox(
            np.clip(v, -level, level), lambda: threshold.level, lambda d: d - clipped_off(d)
        )

    def unit_weighted_prox(self, v: Array, t: Array) -> Prox:
        found, signs = max_level(np.abs(v), t), np.sign(v)
        level = np.maximum(found.level, 0.0)

        def derivative(d: Array) -> Array:
            return np.where(found.support, signs * found.averaged(signs * d), d) * (level > 0)

        return Prox(np.clip(v, -level, level) + 0.0, level.ravel, derivative)

    def conjugate(self) -> Function:
        return build("l1_ball", radius=self.weight)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        largest = form.variables((len(u), 1))
        form.nonnegative(largest - u.reshape(len(u), -1))
        form.nonnegative(largest + u.reshape(len(u), -1))
        form.minimize(self.weight * largest)
        return True
