from functools import cached_property

import numpy as np

from proxserve.core.arrays import Array, Shape, as_matrix, fit, rows
from proxserve.core.fields import MatrixLike, Vector, param
from proxserve.core.function import Matvec, Term, build
from proxserve.core.numerics.norms import dots, norms
from proxserve.core.operators.conjugates import in_span, only
from proxserve.core.operators.linear_and_quadratic.base import Solved
from proxserve.core.operators.parts import part
from proxserve.core.run import current_run
from proxserve.core.solvers.quadratic.ridge import Ridge, half_squares


class LeastSquares(Solved):
    """Half the squared residual of a linear system. Work on `A` is kept between requests.

    A sparse `A` that is too costly to factorise is solved by conjugate gradients, to a relative
    error `tol`, and then has no derivative.
    """

    name = "least_squares"
    other_names = "lstsq residual_sum_of_squares"
    formula = "norm(Ax - b)^2 / 2"
    example = {"v": [0.0, 0.0], "A": [[1.0, 1.0]], "b": [3.0]}

    A: MatrixLike = param(
        "Dense or sparse, with a column for each entry of the point.", also="X Op"
    )
    b: Vector = param("An entry for each row of `A`.", also="y")

    @cached_property
    def problem(self) -> Ridge:
        height = len(self.b) if self.A.ndim < 2 else None
        return Ridge(as_matrix(self.A, "A", height=height))

    @cached_property
    def offset(self) -> Array:
        return fit(self.b, self.problem.matrix.shape[:1], "b")[np.newaxis]

    def unit_value(self, x: Array) -> Array:
        current_run().require_entries(len(x) * self.offset.size, "A times the batch", "A")
        return half_squares(norms(self.problem.residuals(rows(x), self.offset)))

    def unit_gradient(self, x: Array) -> Array:
        return self._gradient(x, self.offset)

    def unit_hessian(self, x: Array) -> Matvec:
        return lambda d: self._gradient(d, 0.0)

    def _gradient(self, x: Array, b: Array | float) -> Array:
        return np.reshape(self.problem.residuals(rows(x), b) @ self.problem.matrix, x.shape)

    def unit_conjugate_value(self, y: Array) -> Array:
        left, values, right = self.problem.triplets
        coordinates, inside = in_span(right, y)
        # At the maximum, the residual has these coordinates and cancels the rest of b.
        residuals, (targets, rest) = coordinates / values, self.problem.split(left, self.offset)
        return only(inside, dots(residuals, residuals / 2 + targets) - half_squares(norms(rest)))

    def parts(self, shape: Shape) -> list[Term]:
        return [part(build("l2_squared", weight=self.weight), self.problem.matrix, -self.offset[0])]
