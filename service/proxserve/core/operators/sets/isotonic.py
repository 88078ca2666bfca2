import numpy as np

from proxserve.core.arrays import Array, Shape, rows
from proxserve.core.fields import Flag, param
from proxserve.core.function import Prox, Term, Trait, build
from proxserve.core.numerics.isotonic import Pools
from proxserve.core.numerics.weighted.chains import fit_chain
from proxserve.core.operators.base import CONVEX_SET, Set, projection, require_vector
from proxserve.core.operators.parts import of_differences


class Isotonic(Set):
    """Monotone vectors: isotonic regression. The Jacobian averages over each pool of entries."""

    name = "isotonic"
    other_names = "monotone pava isotonic_regression"
    formula = "x[i] <= x[i+1], or the reverse"
    example = {"v": [3.0, 1.0, 1.0, 4.0]}
    base_traits = CONVEX_SET | Trait.CONE | Trait.ARRAY_STEP

    increasing: Flag = param("False for decreasing vectors.", True)

    def check(self, shape: Shape) -> None:
        require_vector(shape)

    def project(self, v: Array) -> Prox:
        pools = Pools(rows(v) if self.increasing else -rows(v))
        x = pools.fit if self.increasing else -pools.fit
        return projection(x.reshape(v.shape), pools.derivative)

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        sign = 1.0 if self.increasing else -1.0
        x, derivative = fit_chain(sign * rows(v), rows(steps), 0.0, np.inf)
        # Rounding must not reverse two pools that nearly meet.
        return projection(sign * np.maximum.accumulate(x, axis=1).reshape(v.shape), derivative)

    def parts(self, shape: Shape) -> list[Term]:
        return [of_differences(build("nonnegative" if self.increasing else "nonpositive"), shape)]
