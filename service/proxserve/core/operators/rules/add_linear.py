from dataclasses import replace

import numpy as np

from proxserve.core.arrays import Array, Shape, fit
from proxserve.core.fields import Numbers, param
from proxserve.core.function import Function, Matvec, Prox, Step, Tangent, Term, Trait, build
from proxserve.core.geometry import Bregman
from proxserve.core.numerics.norms import dots
from proxserve.core.operators.base import passed_on, with_vector
from proxserve.core.operators.conjugates import conjugate_of
from proxserve.core.operators.parts import part, scaled
from proxserve.core.operators.rules.base import ANALYSIS, COMPUTATION, COORDINATES, Rule
from proxserve.core.operators.rules.subgradient import tangent


class AddLinear(Rule):
    """A function tilted by a linear term."""

    name = "add_linear"
    other_names = "tilt"
    formula = "g(x) + a.x"
    example = {"v": [5.0, 0.0], "function": {"operator": "l1"}, "a": [1.5, 0.5], "step": 1.0}
    inherited = ANALYSIS | COMPUTATION | COORDINATES | Trait.HOMOGENEOUS

    a: Numbers = param("A number, or an array that broadcasts to the point.")

    def adjusted(self, traits: Trait) -> Trait:
        return with_vector(traits, self.a)

    def inner_shape(self, shape: Shape) -> Shape:
        fit(self.a, shape, "a")
        return shape

    def _a(self, x: Array) -> Array:
        return fit(self.a, x.shape[1:], "a")

    def unit_value(self, x: Array) -> Array:
        return self.inner_value(x) + dots(x, self._a(x))

    def unit_prox(self, v: Array, t: Step) -> Prox:
        a = self._a(v)
        u = self.shifted(v, -t * a, t)
        inner = self.inner_prox(u, t)

        def value() -> Array:
            return inner.value() + dots(inner.x, a)

        def touching() -> Tangent:
            slope, conjugate = tangent(self.function, u, inner, t)
            return Tangent(slope + a, conjugate)

        def velocity() -> Array:
            assert inner.derivative is not None
            return self.inner_velocity(u, inner, t) - inner.derivative(a + np.zeros_like(v))

        return passed_on(
            inner,
            inner.x,
            lambda jacobian, d: jacobian(d),
            value,
            touching,
            velocity=velocity,
        )

    @property
    def takes_geometry(self) -> bool:
        return self.function.takes_geometry

    def unit_bregman_prox(self, problem: Bregman) -> Prox:
        a = self._a(problem.v)
        inner = self.inner_bregman_prox(problem.tilted(a))
        return replace(inner, value=lambda: inner.value() + dots(inner.x, a), details={})

    def unit_gradient(self, x: Array) -> Array:
        return self.function.gradient(x) + self._a(x)

    def unit_hessian(self, x: Array) -> Matvec:
        return self.function.hessian(x)

    def unit_conjugate(self) -> Function:
        return build("precompose", function=conjugate_of(self.function), shift=-self.a)

    def parts(self, shape: Shape) -> list[Term]:
        return [
            part(scaled(each, self.weight)) for each in (self.function, build("linear", a=self.a))
        ]
