import math
from functools import cached_property

import numpy as np
from pydantic import field_validator
from scipy import sparse

from proxserve.core.arrays import Array, Shape, as_matrix, fit, rows
from proxserve.core.fields import MatrixLike, Numbers, param
from proxserve.core.function import Prox, Term, Trait, build
from proxserve.core.numerics.norms import dots, norms
from proxserve.core.operators.base import CONVEX_SET, Set, projection
from proxserve.core.operators.conjugates import in_span, only
from proxserve.core.operators.linear_and_quadratic.base import (
    size_traits,
    square,
    warn_if_triangular,
)
from proxserve.core.operators.parts import part
from proxserve.core.solvers.quadratic.forms import QuadraticForm
from proxserve.core.tolerances import FORMULA_ROUNDING
from proxserve.errors import InvalidInput

# Newton's method rises monotonically to the multiplier, in a handful of steps for most points.
_MOST_NEWTON_STEPS = 200


class Ellipsoid(Set):
    """An ellipsoid, or a cylinder if `A` is singular. On its surface the Jacobian is I."""

    name = "ellipsoid"
    other_names = "ellipse quadratic_constraint"
    formula = "(x - center)'A(x - center) <= 1"
    example = {"v": [3.0, 2.0], "A": [[0.25, 0.1], [0.1, 1.0]]}
    base_traits = CONVEX_SET & ~Trait.LIGHT
    conjugate_is_costly = True

    A: MatrixLike = param("Square. Its symmetric part counts, and must be positive semidefinite.")
    center: Numbers = param("The centre, shaped like the point.", 0.0)

    _square = field_validator("A")(square)

    @cached_property
    def form(self) -> QuadraticForm:
        return QuadraticForm(self.A)

    @property
    def traits(self) -> Trait:
        return self.base_traits | size_traits(self.A)

    def check(self, shape: Shape) -> None:
        as_matrix(self.A, "A", width=math.prod(shape))
        fit(self.center, shape, "center")
        if (least := self.form.spectrum[0].min(initial=0)) < 0:
            raise InvalidInput(f"has eigenvalue {least:.3g}; it must be positive semidefinite", "A")
        warn_if_triangular(self, self.form)

    def project(self, v: Array) -> Prox:
        values, basis = self.form.spectrum
        if not values.size:
            return projection(v.copy(), np.copy)
        center = fit(self.center, v.shape[1:], "center").ravel()
        offsets = rows(v) - center
        old = basis.coordinates(offsets)
        roots = np.sqrt(values)
        spans = _spans(old, roots)
        new, gains = old / spans / roots, 1 / roots / spans
        outside = (gains < 1).any(axis=1, keepdims=True)
        x = np.where(outside, center + basis.replaced(offsets, old, new, new - old), rows(v))

        def derivative(directions: Array) -> Array:
            # The multiplier moves so as to keep x on the boundary, whose normal is A x.
            normals = np.sqrt(roots / roots.max()) * (old / spans) / np.sqrt(spans)
            normals = np.where(outside, normals / norms(normals)[:, np.newaxis], 0.0)
            along = basis.coordinates(rows(directions))
            damped = np.sqrt(gains) * along
            moved = np.sqrt(gains) * (damped - dots(damped, normals)[:, np.newaxis] * normals)
            return basis.replaced(rows(directions), along, moved, moved - along).reshape(v.shape)

        return projection(x.reshape(v.shape), derivative)

    def conjugate_value(self, y: Array) -> Array:
        values, basis = self.form.spectrum
        coordinates, inside = in_span(basis, y)
        center = fit(self.center, y.shape[1:], "center")
        return only(inside, norms(coordinates / np.sqrt(values)) + dots(y, center))

    def parts(self, shape: Shape) -> list[Term]:
        values, basis = self.form.spectrum
        if not values.size:
            return [part(build("constant"))]
        root = basis.columns.T * np.sqrt(values)[:, np.newaxis]
        root = (
            np.ascontiguousarray(root) if isinstance(root, np.ndarray) else sparse.csr_array(root)
        )
        return [part(build("l2_ball"), root, -(root @ fit(self.center, shape, "center").ravel()))]


def _spans(y: Array, roots: Array) -> Array:
    """1 / roots + m roots for each point, with the least m >= 0 that makes |y / spans| <= 1.

    The reciprocal of that norm is concave in m, and nearly linear.
    """
    semi_axes, rates = 1 / roots, roots / roots.max()
    # No one coordinate may exceed 1, which bounds m from below and keeps the squares in range.
    m = np.maximum((np.abs(y) - semi_axes) / rates, 0.0).max(axis=1, keepdims=True)
    for _ in range(_MOST_NEWTON_STEPS):
        spans = semi_axes + m * rates
        squares = (y / spans) ** 2
        total = squares.sum(axis=1, keepdims=True)
        if not (outside := total > 1 + FORMULA_ROUNDING).any():
            break
        slope = (squares * rates / spans).sum(axis=1, keepdims=True)
        m = np.where(outside, m + (np.sqrt(total) - 1) * total / slope, m)
    return np.asarray(spans)
