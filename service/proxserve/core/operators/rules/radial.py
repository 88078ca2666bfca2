import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Shape
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Function, Matvec, Prox, Trait, build
from proxserve.core.numerics.groups import Polar
from proxserve.core.operators.base import passed_on
from proxserve.core.operators.conjugates import conjugate_of
from proxserve.core.operators.grouped import Grouped
from proxserve.core.operators.parts import scaled
from proxserve.core.operators.rules.base import COMPUTATION, Rule
from proxserve.core.tolerances import MEMBERSHIP_TOLERANCE


class Radial(Grouped, Rule):
    """An even entrywise g applied to the norm of each group, such as the group MCP.

    With neither `groups` nor `axis`, the whole point is one group. An array parameter of g has an
    entry for each group, in the order of their labels.
    """

    name = "radial"
    other_names = "of_norm"
    formula = "sum over groups of g(norm(x[group]))"
    example = {
        "v": [3.0, 4.0, 0.3, -0.4],
        "groups": [0, 0, 1, 1],
        "function": {"operator": "huber"},
    }
    base_traits = Trait.EVEN | Trait.COMPLEX
    hypothesis = Trait.ENTRYWISE | Trait.EVEN
    inherited = Trait.CONVEX | Trait.CONE | Trait.FINITE | Trait.SMOOTH | COMPUTATION
    needs_groups = False
    check = Rule.check

    def adjusted(self, traits: Trait) -> Trait:
        is_whole = self.groups is None and self.axis is None
        return traits | (Trait.SYMMETRIC if is_whole else Trait.NONE)

    def inner_shape(self, shape: Shape) -> Shape:
        return self.partition(shape).shape

    def _polar(self, x: Array) -> Polar:
        return Polar(x, self.partition(x.shape[1:]))

    def unit_value(self, x: Array) -> Array:
        lengths = self._polar(x).lengths
        if Trait.FINITE not in self.traits:
            # Rounding may take the norm of a point on the domain's edge just past it.
            nearest = np.abs(self.inner_prox(lengths, 0.0).x)
            is_near = np.abs(nearest - lengths) <= MEMBERSHIP_TOLERANCE * nearest
            lengths = np.where(is_near, nearest, lengths)
        return self.inner_value(lengths)

    def unit_prox(self, v: Array, t: float) -> Prox:
        polar = self._polar(v)
        inner = self.inner_prox(polar.lengths, t)
        lengths = np.abs(inner.x)

        def derivative(jacobian: Matvec, d: Array) -> Array:
            return polar.derivative(lengths, jacobian(np.ones_like(lengths)))(d)

        def velocity() -> Array:
            return polar.directions * polar.groups.spread(
                self.inner_velocity(polar.lengths, inner, t)
            )

        x = polar.resized(lengths)
        return passed_on(inner, x, derivative, rounded=True, velocity=velocity)

    def unit_gradient(self, x: Array) -> Array:
        polar = self._polar(x)
        return polar.directions * polar.groups.spread(self.function.gradient(polar.lengths))

    def unit_hessian(self, x: Array) -> Matvec:
        polar = self._polar(x)
        curvatures = self.function.hessian(polar.lengths)(np.ones_like(polar.lengths))
        return polar.derivative(self.function.gradient(polar.lengths), curvatures)

    def unit_conjugate(self) -> Function:
        groups = {"groups": self.groups, "axis": self.axis}
        return build("radial", function=conjugate_of(self.function), **groups)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        # An even convex g rises with its argument, so a bound on each norm will do.
        shape = (len(u), *self.inner_shape(u.shape[1:]))
        lengths = form.norms(u, shape, self.group_labels(u.shape))
        return scaled(self.function, self.weight).restate_in(form, lengths)
