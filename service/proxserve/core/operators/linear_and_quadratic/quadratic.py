from dataclasses import replace
from functools import cached_property

import numpy as np
from pydantic import field_validator

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Shape, fit, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import MatrixLike, Number, OptionalVector, param
from proxserve.core.function import Matvec, Prox, Trait
from proxserve.core.numerics.norms import norms
from proxserve.core.operators.conjugates import in_span, only
from proxserve.core.operators.linear_and_quadratic.base import Solved, square, warn_if_triangular
from proxserve.core.solvers.quadratic.forms import QuadraticForm
from proxserve.core.solvers.quadratic.ridge import half_squares


class Quadratic(Solved):
    """A quadratic function, convex or not. Work on `A` is kept between requests.

    A sparse `A` that is too costly to factorise is solved by conjugate gradients, to a relative
    error `tol` in x, and then has no derivative.
    """

    name = "quadratic"
    other_names = "quad_form quadratic_form"
    formula = "x'Ax / 2 + b.x + c"
    example = {"v": [4.0, 7.0], "A": [[2.0, 0.0], [0.0, 4.0]], "b": [1.0, 2.0]}

    A: MatrixLike = param("Square, dense or sparse. Its symmetric part counts.", also="P Q H Op")
    b: OptionalVector = param("The linear term.", 0.0, also="q")
    c: Number = param("The constant term.", 0.0)

    _square = field_validator("A")(square)

    @cached_property
    def problem(self) -> QuadraticForm:
        return QuadraticForm(self.A)

    @cached_property
    def offset(self) -> Array:
        return fit(np.zeros(1) if self.b is None else self.b, self.A.shape[:1], "b")[np.newaxis]

    @cached_property
    def traits(self) -> Trait:
        return super().traits if self.problem.convex else super().traits & ~Trait.CONVEX

    def check(self, shape: Shape) -> None:
        super().check(shape)
        warn_if_triangular(self, self.problem)

    def unit_value(self, x: Array) -> Array:
        return self.problem.value(rows(x), self.offset) + self.c

    def unit_prox(self, v: Array, t: float) -> Prox:
        prox = super().unit_prox(v, t)
        return replace(prox, value=lambda: prox.value() + self.c)

    def unit_gradient(self, x: Array) -> Array:
        return (self.problem.times(rows(x)) + self.offset).reshape(x.shape)

    def unit_hessian(self, x: Array) -> Matvec:
        return lambda d: self.problem.times(rows(d)).reshape(d.shape)

    def unit_conjugate_value(self, y: Array) -> Array:
        values, basis = self.problem.spectrum
        coordinates, inside = in_span(basis, y, self.offset)
        return only(inside, half_squares(norms(coordinates / np.sqrt(np.abs(values)))) - self.c)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        form.minimize_quadratic(u, self.A, self.weight)
        form.minimize(self.weight * self.offset * u.reshape(len(u), -1))
        form.minimize(self.weight * self.c * len(u))
        return True

    def hessian_diagonal(self) -> Array:
        return np.asarray(self.weight * self.A.diagonal())
