import math

import numpy as np

from proxserve.core.arrays import Array, Shape, fit, rows
from proxserve.core.fields import Lower, Number, Numbers, Upper, param
from proxserve.core.function import Function, Prox, Term, Trait, build
from proxserve.core.numerics.bounds import is_conic, require_box
from proxserve.core.numerics.knapsack import onto_section
from proxserve.core.operators.base import is_uniform, projection
from proxserve.core.operators.parts import one_row, part, within
from proxserve.core.operators.sets.polyhedral import support
from proxserve.core.operators.sets.rescaling import bounds_in, by_rescaling
from proxserve.core.operators.sets.slab import Form, along_planes
from proxserve.core.tolerances import DOT_ROUNDING
from proxserve.errors import EmptySet, Overflow


class BoxSection(Form):
    """A box cut by a hyperplane, such as the capped simplex.

    The Jacobian holds an entry fixed if it lies on a bound.
    """

    name = "box_section"
    other_names = "capped_simplex knapsack"
    formula = "a.x = b, lower <= x <= upper"
    example = {"v": [0.9, 0.4, -0.3], "b": 1.0, "lower": 0.0, "upper": 0.6}
    conjugate_is_costly = True

    a: Numbers = param("The normal, shaped like the point.", 1.0)
    b: Number = param("The value of a.x.")
    lower: Lower = param("The lower bounds; null for none.")
    upper: Upper = param("The upper bounds; null for none.")

    @property
    def traits(self) -> Trait:
        ends = (self.lower, self.upper)
        is_cone = self.b == 0 and is_conic(*ends)
        uniform = all(map(is_uniform, (self.a, *ends)))
        symmetric = Trait.SYMMETRIC if uniform else Trait.NONE
        return self.base_traits | symmetric | (Trait.CONE if is_cone else Trait.NONE)

    def _box(self, shape: Shape) -> tuple[Array, Array]:
        return fit(self.lower, shape, "lower"), fit(self.upper, shape, "upper")

    def _flat(self, shape: Shape) -> list[Array]:
        """The scaled normal and the bounds, each as one number or one for each entry."""
        named = {"a": self.a, "lower": self.lower, "upper": self.upper}
        fitted = {name: fit(array, shape, name) for name, array in named.items()}
        a, *box = ((named if named[name].size == 1 else fitted)[name].ravel() for name in named)
        return [np.ldexp(a, self._exponent), *box]

    def check(self, shape: Shape) -> None:
        (a, lower, upper), b = self._flat(shape), np.ldexp(self.b, self._exponent)
        if not (lower < upper).all():
            require_box(*self._box(shape))
        at_lower, at_upper = a * lower, a * upper
        repeats = math.prod(shape) // max(at_lower.size, at_upper.size)
        for sign, extreme, side in ((1, np.minimum, "below"), (-1, np.maximum, "above")):
            terms = extreme(at_lower, at_upper)
            terms[np.isnan(terms)] = 0.0  # a is 0, and a bound is infinite
            # Ten bounds of 0.1 are meant to reach 1, whichever way their sum rounds.
            beyond = sign * (repeats * terms.sum() - b)
            if beyond > 0 and beyond > DOT_ROUNDING * repeats * np.abs(terms).sum():
                raise EmptySet(f"is {side} every value that a.x takes in the box", "b")
        if np.isinf(b):
            raise Overflow("the set's points do not fit in float64; rescale the problem")

    def project(self, v: Array) -> Prox:
        (a, lower, upper), b = self._flat(v.shape[1:]), np.ldexp(self.b, self._exponent)
        x = onto_section(rows(v), a, b, lower, upper)[0]

        def derivative(d: Array) -> Array:
            free = (lower < x) & (x < upper)
            return along_planes(free * rows(d), free * a).reshape(d.shape)

        return projection(x.reshape(v.shape), derivative)

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        a, (lower, upper) = fit(self.a, v.shape[1:], "a"), self._box(v.shape[1:])

        def rescaled(units: Array) -> Function:
            return build("box_section", a=a * units, b=self.b, **bounds_in(units, lower, upper))

        return by_rescaling(rescaled, v, steps, lower, upper)

    def conjugate_value(self, y: Array) -> Array:
        return np.array([support(self, point) for point in y])

    def parts(self, shape: Shape) -> list[Term]:
        return [within(*self._box(shape)), part(build("point", p=self.b), one_row(self.a, shape))]
