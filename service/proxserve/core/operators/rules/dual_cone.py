import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.norms import norms
from proxserve.core.operators.base import passed_on
from proxserve.core.operators.rules.base import COMPUTATION, COORDINATES, SetRule
from proxserve.core.operators.steps import for_conjugate
from proxserve.core.tolerances import FORMULA_ROUNDING

# Where the answer is the apex the sum is only the rounding of a few closed forms.
_APEX = 4 * FORMULA_ROUNDING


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
            x[norms(x) <= _APEX * norms(v)] = 0.0
        return passed_on(inner, x, lambda jacobian, d: d - jacobian(d))

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        if Trait.ENTRYWISE in self.traits:
            return self.project(v)
        inner = self.inner_prox(*for_conjugate(-v, steps))
        x = v + steps * inner.x
        x[np.abs(x) <= _APEX * np.abs(v)] = 0.0
        return passed_on(inner, x, lambda jacobian, d: d - steps * jacobian(d / steps))
