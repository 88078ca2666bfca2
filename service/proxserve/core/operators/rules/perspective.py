import math
from functools import cache

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Shape, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.norms import dots, norms
from proxserve.core.operators.base import fitting, passed_on
from proxserve.core.operators.parts import scaled
from proxserve.core.operators.rules.base import Rule
from proxserve.core.operators.rules.perspective_search import Search
from proxserve.core.tolerances import EPSILON, FORMULA_ROUNDING, MEMBERSHIP_TOLERANCE
from proxserve.errors import BadPoint, located

# The slope of g is measured at these distances, which leave room for a weight of 1e100.
_FAR = (2.0**200, 2.0**400, 2.0**600)
# Beyond this size the square of a point overflows.
_ROOT_OF_LARGEST = 1e154
# A slope with fewer digits than this is worse than one by differences.
_MOST_NOISE = 1e-6


def _after_zero(y: Array) -> Array:
    return np.pad(y, ((0, 0), (1, 0)))


class Perspective(Rule):
    """The perspective of a convex function, which is convex in x[0] >= 0 and the rest together.

    At x[0] = 0 it is its limit: the slope of g far out along x[1:]. Of a set it is the cone over
    that set. Where x[0] just reaches 0, the Jacobian holds it there.
    """

    name = "perspective"
    other_names = "f_divergence phi_divergence csiszar quad_over_lin homogenization conic_hull"
    formula = "x[0] g(x[1:] / x[0])"
    example = {"v": [1.0, 3.0, -2.0], "function": {"operator": "huber"}}
    hypothesis = Trait.CONVEX
    base_traits = Trait.CONVEX | Trait.HOMOGENEOUS
    inherited = Trait.DERIVATIVE | Trait.EXACT | Trait.SET

    def inner_shape(self, shape: Shape) -> Shape:
        size = math.prod(shape)
        if size < 2 or size != max(shape):
            hint = "the rule along takes each column of a matrix"
            raise BadPoint(f"must be a vector of a scale and at least one more entry; {hint}")
        return (size - 1,)

    def unit_value(self, x: Array) -> Array:
        s, y = rows(x)[:, 0], rows(x)[:, 1:]
        value = np.full(len(x), np.inf)
        if (positive := s > 0).any():
            value[positive] = self._dilated(s[positive], y[positive])
        if (zero := s == 0).any():
            value[zero] = self._recession(y[zero])
        return value

    def _dilated(self, s: Array, y: Array) -> Array:
        z = fitting(y / s[:, np.newaxis])
        value = s * self.inner_value(z)
        for i in np.flatnonzero(np.isinf(value) & (norms(z) > _ROOT_OF_LARGEST)):
            value[i] = scaled(self.function, s[i]).value(z[i : i + 1])[0]
        if Trait.FINITE in self.function.traits or np.isfinite(value).all():
            return value
        # The division must not round a point out of g's domain.
        nearest = self.nearest_in_domain(z)
        near = (np.abs(nearest.x - z) <= FORMULA_ROUNDING * np.abs(z)).all(axis=1)
        return np.where(
            near & (value == np.inf) & (nearest.x != z).any(1), s * nearest.value(), value
        )

    def _recession(self, y: Array) -> Array:
        """The limit of (g(z + c y) - g(z)) / c, for any z in the domain."""
        if Trait.HOMOGENEOUS in self.function.traits:
            return self.inner_value(y)
        sizes, origin = norms(y), self.inner_prox(np.zeros_like(y[:1]), 1.0)
        heading = y / np.where(sizes > 0, sizes, 1.0)[:, np.newaxis]
        if Trait.SET in self.function.traits:
            return np.where(sizes > 0, self.inner_value(origin.x + _FAR[1] * heading), 0.0)
        near, middle, far = (
            (self.inner_value(origin.x + c * heading) - origin.value()) / c for c in _FAR
        )
        first, second = middle - near, far - middle
        # Aitken's extrapolation is exact for a power of c. Under a logarithm the rises are equal.
        fades = second < first * (1 - MEMBERSHIP_TOLERANCE)
        limit = np.where(fades, far + second * (second / (first - second)), np.inf)
        limit = np.where(np.abs(limit) <= EPSILON * np.abs(middle), 0.0, limit)
        limit = np.where(second <= MEMBERSHIP_TOLERANCE * np.abs(far), far, limit)
        return np.where(sizes > 0, np.where(far < np.inf, sizes * limit, np.inf), 0.0)

    def unit_prox(self, v: Array, t: float) -> Prox:
        g, height, w = self.function, rows(v)[:, :1], rows(v)[:, 1:]
        if Trait.HOMOGENEOUS in g.traits or (t == 0 and Trait.FINITE in g.traits):
            # Then s only has to be at least 0.
            inner = self.inner_prox(w, t)
            return passed_on(
                inner,
                np.hstack([np.maximum(height, 0.0), inner.x]).reshape(v.shape),
                lambda jacobian, d: np.hstack(
                    [rows(d)[:, :1] * (height > 0), jacobian(rows(d)[:, 1:])]
                ).reshape(d.shape),
                velocity=lambda: _after_zero(self.inner_velocity(w, inner, t)).reshape(v.shape),
            )
        with located("function"):
            search = Search(g, height[:, 0], w, t)
            s = search.roots()
            inner = search.inner(s, search.w)
        x, positive = search.point(s, inner.x), s > search.least
        z = inner.x * positive[:, np.newaxis]

        def value() -> Array:
            values: Array = search.units * (s * inner.value())
            if not positive.all():
                limits = self._recession(x[~positive, 1:])
                values[~positive] = np.where(limits < np.inf, limits, values[~positive])
            return values

        @cache
        def linearised() -> tuple[Prox, Array, Array]:
            """g's prox, dy/ds for a fixed w, and the slope of the equation for s."""
            near = inner if positive.all() else search.inner(s, search.off_ties(s))
            assert near.derivative is not None
            held = z - near.derivative(z)
            slope = 1 + np.maximum(dots(held, z), dots(held, held))
            # There g's Jacobian is the identity to the last digit, and hides how steep this is.
            if (hidden := dots(z, z) * EPSILON > _MOST_NOISE * slope).any():
                slope[hidden] = np.maximum(search.slopes(s, hidden), slope[hidden])
            return near, held, slope

        def move(of_height: Array, of_y: Array) -> Array:
            """From the right side's change for a fixed s, and that of y."""
            _, held, slope = linearised()
            lifted = np.where(positive, of_height / slope, 0.0)
            return np.column_stack([lifted, of_y + held * lifted[:, np.newaxis]]).reshape(v.shape)

        def derivative(d: Array) -> Array:
            (near, held, _), along_w = linearised(), rows(d)[:, 1:]
            assert near.derivative is not None
            return move(rows(d)[:, 0] + dots(held, along_w), near.derivative(along_w))

        def velocity() -> Array:
            near = linearised()[0]
            assert near.velocity is not None
            of_y = near.velocity() * x.any(axis=1, keepdims=True)  # the origin stays
            return move(-inner.value() - dots(z, of_y), of_y)

        return Prox(x.reshape(v.shape), value, derivative, reports=inner.reports, velocity=velocity)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        u, epigraph = u.reshape(len(u), -1), ConicForm(0)
        point = epigraph.variables((1, u.shape[1]))
        g = scaled(self.function, self.weight)
        if not epigraph.at_most(point[0, 0], lambda: g.restate_in(epigraph, point[:, 1:])):
            return False
        copies = form.variables((len(u), epigraph.size))
        form.zero(copies[:, 1 : u.shape[1]] - u[:, 1:])
        form.minimize(copies[:, 0])
        return form.cone_over(epigraph, copies, u[:, :1])
