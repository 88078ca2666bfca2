from dataclasses import replace

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import Positive, param
from proxserve.core.function import Function, Matvec, Prox, Step, Tangent, Trait, build
from proxserve.core.numerics.norms import distances, dots, norms
from proxserve.core.operators.base import passed_on
from proxserve.core.operators.conjugates import conjugate_of
from proxserve.core.operators.parts import scaled
from proxserve.core.operators.rules.base import COMPUTATION, COORDINATES, Rule
from proxserve.core.operators.rules.subgradient import tangent
from proxserve.core.operators.steps import fitting_step, is_zero


def between(v: Array, p: Array, keep: Array | float, move: Array | float) -> Array:
    """keep v + move p, for shares that add up to 1. It starts at the nearer end, for its digits."""
    return np.where(keep < move, p + keep * (v - p), v + move * (p - v))


class Smoothed(Rule):
    """The least g(y) + norm(x - y)^2 / (2 width), whose prox is part way to that of g.

    That holds for a g that is not convex too, since it minimises over x and y together.
    """

    base_traits = Trait.FINITE
    inherited = COMPUTATION | COORDINATES | Trait.CONVEX | Trait.COMPLEX

    @property
    def width(self) -> float:
        return 1.0

    def adjusted(self, traits: Trait) -> Trait:
        return traits | Trait.SMOOTH if Trait.CONVEX | Trait.DERIVATIVE in traits else traits

    def _total(self, inner: Prox, distance: Array) -> Array:
        return inner.value() + distance / self.width * (distance / 2)

    def unit_value(self, x: Array) -> Array:
        inner = self.inner_prox(x, self.width)
        return self._total(inner, distances(x, inner.x))

    def unit_prox(self, v: Array, t: Step) -> Prox:
        step = fitting_step(t + self.width, t)
        any_step = Trait.SET in self.function.traits and not np.ndim(t)
        inner = self.nearest_in_domain(v) if any_step else self.inner_prox(v, step)
        keep, move = self.width / step, t / step

        def touching() -> Tangent:
            slope, conjugate = tangent(self.function, v, inner, step)
            return Tangent(slope, lambda: conjugate() + dots(self.width / 2 * slope, slope))

        prox = passed_on(
            inner,
            between(v, inner.x, keep, move),
            lambda jacobian, d: between(d, jacobian(d), keep, move),
            lambda: self._total(inner, norms(keep * (v - inner.x))),
            touching,
        )
        return replace(prox, unique=True) if is_zero(t) else prox

    def unit_gradient(self, x: Array) -> Array:
        return tangent(self.function, x, self.inner_prox(x, self.width), self.width).slope

    def unit_hessian(self, x: Array) -> Matvec:
        jacobian = self.inner_prox(x, self.width).derivative
        assert jacobian is not None

        def hessian(d: Array) -> Array:
            moved = np.concatenate([jacobian(each) for each in d.reshape(-1, *x.shape)])
            return (d - moved) / self.width

        return hessian

    def unit_conjugate(self) -> Function:
        return build("add_quadratic", function=conjugate_of(self.function), mu=self.width)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        move = form.variables(u.shape, is_complex=u.is_complex)
        form.minimize_squares(move, self.weight / self.width)
        return scaled(self.function, self.weight).restate_in(form, u - move)


class Envelope(Smoothed):
    """The Moreau envelope: a smoothed function with the same minimisers."""

    name = "envelope"
    other_names = "moreau_envelope moreau_yosida"
    formula = "min over y of g(y) + norm(x - y)^2 / (2 smoothing)"
    example = {"v": [4.0, -0.75, 0.0], "function": {"operator": "l1"}, "smoothing": 0.5}

    smoothing: Positive = param("The envelope's own step: larger is smoother.", 1.0)

    @property
    def width(self) -> float:
        return self.smoothing
