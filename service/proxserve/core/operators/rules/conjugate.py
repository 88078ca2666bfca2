from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from proxserve.core.arrays import Array, Shape
from proxserve.core.function import Function, Matvec, Prox, Step, Tangent, Term, Trait, build
from proxserve.core.numerics.norms import norms
from proxserve.core.operators.base import fitting, passed_on
from proxserve.core.operators.parts import part, scaled
from proxserve.core.operators.rules.base import COMPUTATION, COORDINATES, Rule
from proxserve.core.operators.rules.subgradient import can_refine, tangent, velocity_of
from proxserve.core.operators.steps import fitting_step, for_conjugate, is_zero
from proxserve.core.tolerances import EPSILON, MEMBERSHIP_TOLERANCE, SMALLEST_NORMAL
from proxserve.errors import InvalidInput, located

# The decomposition divides by the step, so a small one stands for 0. It moves a point of the domain
# by no more than about its root.
_VANISHING_STEP = 2.0**-200
_NO_MOVE = 2.0**-90
_NOTICEABLE = 1e-6  # about what checks of gradients by differences can see


class Conjugate(Rule):
    """The convex conjugate. The conjugate of a norm is a set: the ball of the dual norm.

    Its prox and the value there work for every convex g. The value at any other point needs a
    formula, and is refused for the few g that have none.
    """

    name = "conjugate"
    other_names = "fenchel_conjugate legendre proxdual support_function"
    formula = "max over y of x.y - g(y)"
    example = {"v": [0.3, -5.0], "function": {"operator": "l1"}, "step": 3.0}
    hypothesis = Trait.CONVEX
    base_traits = Trait.CONVEX
    inherited = COMPUTATION | COORDINATES | Trait.COMPLEX

    @cached_property
    def _known(self) -> Function | None:
        g = self.function
        if Trait.CONE in g.traits:
            return build("precompose", function=build("dual_cone", function=g), scale=-1.0)
        if Trait.FINITE in g.traits and not np.any(g.weight):
            return build("point")
        try:
            return g.conjugate()
        except ValueError:  # a parameter is out of its range, such as the inverse of a zero weight
            return None

    def _known_at(self, x: Array) -> Function | None:
        known = self._known
        return known if known and (np.isrealobj(x) or Trait.COMPLEX in known.traits) else None

    def adjusted(self, traits: Trait) -> Trait:
        if Trait.HOMOGENEOUS in self.function.traits:
            traits |= Trait.SET
        if Trait.SET in self.function.traits:
            traits |= Trait.HOMOGENEOUS
        if self._known is not None:
            return self._known.traits | (traits & ~COMPUTATION)
        is_slow = can_refine(self.function) or self.function.conjugate_is_costly
        return traits & ~Trait.LIGHT if is_slow else traits

    def unit_value(self, x: Array) -> Array:
        if known := self._known_at(x):
            with located("function"):
                return known.value(x)
        if (value := self.function.conjugate_value(x)) is not None:
            return value
        if Trait.HOMOGENEOUS | Trait.EXACT not in self.function.traits:
            name = self.function.name
            lack = f"the conjugate of this {name} has no formula, so only its prox gives a value"
            raise InvalidInput(lack, "function")
        # The prox of g is what projecting on the set takes away. Only an exact one tells a 0.
        inside = norms(self.inner_prox(x, 1.0).x) <= MEMBERSHIP_TOLERANCE * norms(x)
        return np.where(inside, 0.0, np.inf)

    def unit_prox(self, v: Array, t: Step) -> Prox:
        known = self._known_at(v)
        if known and (not isinstance(t, np.ndarray) or Trait.ARRAY_STEP in known.traits):
            with located("function"):
                prox = known.prox(v, t)
            velocity = partial(velocity_of, known, v, prox, t)
            touching = partial(tangent, known, v, prox, t)
            return replace(prox, details={}, tangent=touching, velocity=velocity)
        g, is_set = self.function, Trait.SET in self.traits
        if is_zero(t) and not is_set:
            size = min(float(norms(v).max()) or 1.0, 1.0)
            limit = self.unit_prox(v, max(_VANISHING_STEP * size, SMALLEST_NORMAL))
            return replace(limit, x=np.where(np.abs(limit.x - v) < _NO_MOVE * size, v, limit.x))
        t = 1.0 if is_set and not np.ndim(t) else t
        step: Step
        if isinstance(t, np.ndarray) and Trait.ENTRYWISE not in g.traits:
            u, step = for_conjugate(v, t)
        else:
            u, step = fitting(v / t, v), fitting_step(1 / t, 1.0)
        inner = self.inner_prox(u, step)
        # x is the subgradient of g at its own prox. Where that prox is 0, x is v to the last digit.
        slope, conjugate = tangent(g, u, inner, step)

        def derivative(jacobian: Matvec, d: Array) -> Array:
            return d - (t * jacobian(d / t) if np.ndim(t) else jacobian(d))

        def decomposed_velocity() -> Array:
            assert inner.derivative is not None
            found = -derivative(inner.derivative, inner.x)
            if (EPSILON * norms(inner.x) > _NOTICEABLE * np.maximum(norms(found), 1.0)).any():
                cause = "has a conjugate whose slope here dwarfs `step_derivative`, which may be"
                error = f"off by {EPSILON * norms(inner.x).max():.0e} times the norm of `direction`"
                self.warn("inexact_step_derivative", f"{cause} {error}", "function")
            return found

        return passed_on(
            inner,
            np.where(inner.x == 0, v, slope),
            derivative,
            (lambda: np.zeros(len(v))) if is_set else conjugate,
            lambda: Tangent(inner.x, inner.value),
            velocity=decomposed_velocity,
        )

    def unit_gradient(self, x: Array) -> Array:
        assert self._known is not None
        return self._known.gradient(x)

    def unit_hessian(self, x: Array) -> Matvec:
        assert self._known is not None
        return self._known.hessian(x)

    def unit_conjugate(self) -> Function:
        return self.function

    def parts(self, shape: Shape) -> list[Term] | None:
        return None if self._known is None else [part(scaled(self._known, self.weight))]
