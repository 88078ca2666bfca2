from dataclasses import replace
from functools import partial

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, per_point
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Matvec, Prox, Trait
from proxserve.core.numerics.norms import distances, dots, norms
from proxserve.core.operators.base import passed_on
from proxserve.core.operators.conjugates import at_most, conjugate_of, only
from proxserve.core.operators.rules.base import Rule
from proxserve.core.operators.rules.envelope import Smoothed, between
from proxserve.core.operators.rules.subgradient import tangent


class Distance(Rule):
    """The distance to a set. At exactly one step from it, the Jacobian is the projection's."""

    name = "distance"
    other_names = "DistL2"
    formula = "distance(x, g)"
    example = {"v": [3.0, 4.0], "function": {"operator": "l2_ball"}}
    hypothesis = Trait.SET
    base_traits = Trait.FINITE
    inherited = Smoothed.inherited & ~(Trait.ENTRYWISE | Trait.ARRAY_STEP) | Trait.HOMOGENEOUS
    conjugate_is_costly = True

    def unit_value(self, x: Array) -> Array:
        return distances(x, self.inner_prox(x, 1.0).x)

    def unit_prox(self, v: Array, t: float) -> Prox:
        inner = self.nearest_in_domain(v)
        distance = distances(v, inner.x)
        if t == 0:
            return replace(passed_on(inner, v, lambda _, d: d, lambda: distance), unique=True)
        length = per_point(np.maximum(distance, t), v)
        keep, move = (length - t) / length, t / length
        normal = (v - inner.x) / length

        def derivative(jacobian: Matvec, d: Array) -> Array:
            # Far away, x follows v in full along the normal.
            tangent = jacobian(d)
            along = (keep > 0) * per_point(dots(d - tangent, normal), v) * normal
            return np.asarray(between(d, tangent, keep, move) + move * along)

        # Far from the set, t / distance may underflow where a move of t still counts.
        x = np.where(keep < move, inner.x + (length - t) * normal, v - t * normal)
        # At `normal` the conjugate is the set's own: its support function.
        touching = partial(tangent, self.function, v, inner, length)
        return passed_on(inner, x, derivative, lambda: np.maximum(distance - t, 0.0), touching)

    def unit_conjugate_value(self, y: Array) -> Array:
        return only(at_most(norms(y), 1), conjugate_of(self.function).value(y))

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        move = form.variables(u.shape, is_complex=u.is_complex)
        form.minimize(self.weight * form.norms(move, u.shape[:1]))
        return self.function.restate_in(form, u - move)
