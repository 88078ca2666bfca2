from proxserve.core.arrays import Array
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.norms import norms
from proxserve.core.operators.base import passed_on
from proxserve.core.operators.rules.base import COMPUTATION, COORDINATES, SetRule
from proxserve.core.tolerances import FORMULA_ROUNDING


class DualCone(SetRule):
    """The dual of a convex cone: the points at no obtuse angle to any point of it."""

    name = "dual_cone"
    other_names = "conjugate_cone"
    formula = "x.y >= 0 for all y in the cone g"
    example = {"v": [-2.0, 3.0, 1.0], "function": {"operator": "halfspace", "a": [1, 2, 0], "b": 0}}
    hypothesis = Trait.CONE | Trait.CONVEX
    base_traits = hypothesis
    inherited = COMPUTATION | COORDINATES | Trait.COMPLEX

    def project(self, v: Array) -> Prox:
        inner = self.inner_prox(-v, 1.0)
        x = v + inner.x
        if Trait.ENTRYWISE not in self.traits:
            # Where the answer is the apex the sum is only the rounding of a few closed forms.
            x[norms(x) <= 4 * FORMULA_ROUNDING * norms(v)] = 0.0
        return passed_on(inner, x, lambda jacobian, d: d - jacobian(d))
