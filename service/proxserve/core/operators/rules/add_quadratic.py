import numpy as np

from proxserve.core.arrays import Array, Shape, all_finite, fit
from proxserve.core.fields import NonNegative, Numbers, param
from proxserve.core.function import Function, Matvec, Prox, Step, Tangent, Term, Trait, build
from proxserve.core.numerics.norms import dots, norms
from proxserve.core.operators.base import fitting, passed_on, with_vector
from proxserve.core.operators.conjugates import conjugate_of
from proxserve.core.operators.parts import part, scaled
from proxserve.core.operators.rules.base import ANALYSIS, COMPUTATION, COORDINATES, Rule
from proxserve.core.operators.rules.subgradient import tangent
from proxserve.core.operators.rules.ties import rounds
from proxserve.core.operators.steps import fitting_step
from proxserve.errors import Overflow


class AddQuadratic(Rule):
    """A function with a pull towards a centre."""

    name = "add_quadratic"
    other_names = "regularize"
    formula = "g(x) + mu norm(x - center)^2 / 2"
    example = {"v": [5.0, -2.0], "function": {"operator": "l1"}, "mu": 2.0, "center": 1.5}
    inherited = ANALYSIS | COMPUTATION | COORDINATES

    mu: NonNegative = param("The strength of the pull.")
    center: Numbers = param("A number, or an array that broadcasts to the point.", 0.0)

    def adjusted(self, traits: Trait) -> Trait:
        return with_vector(traits, self.center)

    def inner_shape(self, shape: Shape) -> Shape:
        fit(self.center, shape, "center")
        return shape

    def _center(self, x: Array) -> Array:
        return fit(self.center, x.shape[1:], "center")

    def _quadratic(self, x: Array) -> Array:
        distance = norms(x - self._center(x))
        return self.mu * distance * (distance / 2)

    def unit_value(self, x: Array) -> Array:
        return self.inner_value(x) + self._quadratic(x)

    def unit_prox(self, v: Array, t: Step) -> Prox:
        # The two quadratics make one, about a weighted mean of their centres.
        curvature = 1 + t * self.mu
        if np.count_nonzero(curvature == np.inf):
            raise Overflow("times the step does not fit in float64; rescale the problem", "mu")
        center, step = self._center(v), t / curvature
        # With one division, a mean that float64 can hold comes out exact, and so does a tie at it.
        mean = (v + t * self.mu * center) / curvature
        if not all_finite(mean):
            mean = v / curvature + t * self.mu / curvature * center
        inner = self.inner_prox(mean, step)

        def touching() -> Tangent:
            x, (slope, conjugate) = inner.x, tangent(self.function, mean, inner, step)
            # A large mu would magnify the rounding in x - center.
            added = np.where(curvature > 2, (v - x) / t - slope, self.mu * (x - center))
            return Tangent(slope + added, lambda: conjugate() + dots(added, x / 2 + center / 2))

        def velocity() -> Array:
            assert inner.derivative is not None
            pulled = self.mu / curvature * inner.derivative(center - v)
            return (self.inner_velocity(mean, inner, step) / curvature + pulled) / curvature

        return passed_on(
            inner,
            inner.x,
            lambda jacobian, d: jacobian(d / curvature),
            lambda: inner.value() + self._quadratic(inner.x),
            touching,
            rounds(curvature),
            velocity,
        )

    def unit_gradient(self, x: Array) -> Array:
        return self.function.gradient(x) + self.mu * (x - self._center(x))

    def unit_hessian(self, x: Array) -> Matvec:
        hessian = self.function.hessian(x)
        return lambda d: hessian(d) + self.mu * d

    def unit_conjugate(self) -> Function | None:
        if self.center.any():
            return None
        return build("envelope", function=conjugate_of(self.function), smoothing=self.mu)

    def unit_conjugate_value(self, y: Array) -> Array | None:
        if self.mu == 0:
            return None
        u = fitting(self._center(y) + y / self.mu)
        best = self.function.prox(u, fitting_step(1 / self.mu, 1.0))
        return dots(y, best.x) - best.value() - self._quadratic(best.x)

    def parts(self, shape: Shape) -> list[Term]:
        square = scaled(build("l2_squared", weight=self.mu), self.weight)
        return [part(scaled(self.function, self.weight)), part(square, offset=-self.center)]
