import math

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Shape, as_matrix, dense, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import Numbers, param
from proxserve.core.function import Prox, Trait
from proxserve.core.operators.base import Set, projection
from proxserve.core.operators.sets.min_norm_point import face_directions, nearest_in_hull
from proxserve.errors import InvalidInput


class ConvexHull(Set):
    """The weighted averages of some points.

    The Jacobian projects on the largest face of the hull that is normal to v - x.
    """

    name = "convex_hull"
    other_names = "hull vertices"
    formula = "x = points'w, with w >= 0 and sum(w) = 1"
    example = {"v": [2.0, 1.5], "points": [[0.0, 0.0], [2.0, 0.0], [0.0, 2.0]]}
    base_traits = Trait.CONVEX | Trait.SET | Trait.DERIVATIVE | Trait.EXACT

    points: Numbers = param("The points, one a row.")

    def _points(self, shape: Shape) -> Array:
        listed = rows(self.points) if self.points.shape[1:] == shape else self.points
        if listed.ndim > 2:
            raise InvalidInput(f"must list points of shape {list(shape)}", "points")
        return dense(as_matrix(listed, "points", width=math.prod(shape)))

    def check(self, shape: Shape) -> None:
        self._points(shape)

    def project(self, v: Array) -> Prox:
        points = self._points(v.shape[1:])
        x = np.array([nearest_in_hull(points, row) for row in rows(v)])

        def derivative(d: Array) -> Array:
            bases = (face_directions(points, *pair).basis for pair in zip(rows(v), x, strict=True))
            moved = [(basis @ row) @ basis for basis, row in zip(bases, rows(d), strict=True)]
            return np.array(moved).reshape(d.shape)

        return projection(x.reshape(v.shape), derivative)

    def conjugate_value(self, y: Array) -> Array:
        return np.asarray((rows(y) @ self._points(y.shape[1:]).T).max(axis=1))

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        points = self._points(u.shape[1:])
        shares = form.variables((len(u), len(points)))
        form.nonnegative(shares)
        form.zero(shares.sum(1) - 1)
        form.zero(u.reshape(len(u), -1) - shares.mapped(points.T))
        return True
