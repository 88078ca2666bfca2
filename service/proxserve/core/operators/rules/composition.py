"""The prox of g(Ax + b), where AA' is a multiple of the identity."""

from abc import abstractmethod
from typing import Any

import numpy as np

from proxserve.core.arrays import Array, Shape, everywhere, fit
from proxserve.core.function import Matvec, Prox, Step, Tangent, Term, Trait
from proxserve.core.numerics.norms import distances, dots, norms
from proxserve.core.operators.base import fitting, passed_on
from proxserve.core.operators.parts import part, scaled
from proxserve.core.operators.rules.base import ANALYSIS, COMPUTATION, Rule
from proxserve.core.operators.rules.subgradient import ALLOWED_LOSS, can_refine, tangent
from proxserve.core.operators.steps import fitting_step, is_zero
from proxserve.core.tolerances import FORMULA_ROUNDING


class Composition(Rule):
    """g(Ax + b). Subclasses give A, as maps of batches."""

    inherited = ANALYSIS | COMPUTATION | Trait.CONE

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """Ax."""

    @abstractmethod
    def absolute(self, x: Array) -> Array:
        """abs(A) abs(x), which bounds the rounding in Ax."""

    @abstractmethod
    def adjoint(self, y: Array, shape: Shape) -> Array:
        """A'y, for points of the given shape."""

    @abstractmethod
    def inner_step(self, t: Step, shape: Shape) -> Step:
        """t AA', the step for g at Av + b."""

    @abstractmethod
    def pseudoinverse(self, y: Array, shape: Shape) -> Array:
        """The least x with Ax = y."""

    def least_move(self, y: Array, shape: Shape, t: Step) -> Array:
        """`pseudoinverse` in the metric of the steps, for a rule where they matter."""
        return self.pseudoinverse(y, shape)

    def lift(self, v: Array, image: Array, target: Array, t: Step) -> Array:
        """The point nearest to v, whose Av is `image`, that has Ax = target."""
        x = v + self.least_move(target - image, v.shape[1:], t)
        # A far point leaves rounding of its own size in Ax, which a second step removes.
        return x + self.least_move(target - self.forward(x), v.shape[1:], t)

    @property
    def offset(self) -> Array:
        """b."""
        return np.zeros(())

    def adjusted(self, traits: Trait) -> Trait:
        if not self.offset.any():
            return traits
        # Recovering digits and breaking ties both take further proxes.
        one_prox = Trait.CONVEX | Trait.SET in traits
        return traits & ~(
            Trait.HOMOGENEOUS | Trait.EVEN | (Trait.NONE if one_prox else Trait.LIGHT)
        )

    def _shifted(self, image: Array) -> Array:
        return fitting(image + fit(self.offset, image.shape[1:], "b"))

    def unit_value(self, x: Array) -> Array:
        """Rounding in Ax + b must not carry a point out of g's domain, or across a jump at 0."""
        u, traits = self._shifted(self.forward(x)), self.function.traits
        if Trait.CONVEX | Trait.FINITE in traits:
            return self.inner_value(u)
        rounding = FORMULA_ROUNDING * self.absolute(x)
        if Trait.CONVEX not in traits:
            u = np.where(np.abs(u) <= rounding, 0.0, u)
        value = self.inner_value(u)
        if Trait.FINITE in traits or np.isfinite(value).all():
            return value
        nearest = self.nearest_in_domain(u)
        if Trait.ENTRYWISE in traits:
            near = everywhere(np.abs(nearest.x - u) <= rounding)
        else:
            near = distances(nearest.x, u) <= norms(rounding)
        return np.where(near & (value == np.inf), nearest.value(), value)

    def unit_prox(self, v: Array, t: Step) -> Prox:
        g, shape = self.function, v.shape[1:]
        any_step = Trait.SET in g.traits and (Trait.ENTRYWISE in g.traits or not np.ndim(t))
        least = t.min() if isinstance(t, np.ndarray) else t
        step = float(least > 0) if any_step else fitting_step(self.inner_step(t, shape), least)
        image = self.forward(v)
        offset = fit(self.offset, image.shape[1:], "b")
        u = self.shifted(image, offset, t)
        inner, found = self.inner_prox(u, step), None
        # Where g leaves an entry alone, so does the rule, to the last digit.
        target = np.where(inner.x == u, image, inner.x - offset)
        if not is_zero(step) and self.offset.any() and can_refine(g):
            cancelled = np.abs(offset) > ALLOWED_LOSS * (np.abs(image) + np.abs(u - inner.x))
            if cancelled.any():
                found = tangent(g, u, inner, step, norms(image / step))
                target = np.where(cancelled, image - step * found.slope, target)

        def touching() -> Tangent:
            slope, conjugate = found or tangent(g, u, inner, step)
            return Tangent(self.adjoint(slope, shape), lambda: conjugate() - dots(slope, offset))

        def derivative(jacobian: Matvec, d: Array) -> Array:
            moved = self.forward(d)
            return self.lift(d, moved, jacobian(moved), t)

        def velocity() -> Array:
            return self.pseudoinverse(self.inner_velocity(u, inner, step) * (step / t), shape)

        x = self.lift(v, image, target, t)
        return passed_on(inner, x, derivative, None, touching, velocity=velocity)

    def unit_gradient(self, x: Array) -> Array:
        return self.adjoint(self.function.gradient(self._shifted(self.forward(x))), x.shape[1:])

    def unit_hessian(self, x: Array) -> Matvec:
        hessian = self.function.hessian(self._shifted(self.forward(x)))
        return lambda d: self.adjoint(hessian(self.forward(d)), d.shape[1:])

    def behind(self, matrix: Any, offset: Array | None = None) -> list[Term] | None:
        """The rule as one term, unless g is not convex: rounding could take Ax + b over a jump."""
        if Trait.CONVEX not in self.traits:
            return None
        return [part(scaled(self.function, self.weight), matrix, offset)]
