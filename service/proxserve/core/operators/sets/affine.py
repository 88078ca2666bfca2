"""The solutions of a linear system."""

import math
from functools import cached_property

import numpy as np

from proxserve.core.arrays import Array, Matrix, Shape, as_matrix, dense, rows
from proxserve.core.bases import Set, projection
from proxserve.core.fields import MatrixLike, Vector, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.cache import reuse
from proxserve.core.numerics.row_space import RowSpace, scale_rows
from proxserve.errors import EmptySet


class AffineSet(Set):
    """The solutions of a linear system of any rank."""

    name = "affine_set"
    formula = "A x = b"
    example = {"v": [1.0, 2.0, 3.0], "A": [[1.0, 1.0, 0.0], [0.0, 1.0, 1.0]], "b": [1.0, 1.0]}
    base_traits = Trait.CONVEX | Trait.SET | Trait.DERIVATIVE | Trait.EXACT

    A: MatrixLike = param("The matrix, dense or sparse.")
    b: Vector = param("The right-hand side.")

    @property
    def traits(self) -> Trait:
        return self.base_traits | (Trait.NONE if self.b.any() else Trait.CONE)

    @cached_property
    def _matrix(self) -> Matrix:
        return as_matrix(self.A, "A", height=len(self.b))

    def check(self, shape: Shape) -> None:
        as_matrix(self._matrix, "A", width=math.prod(shape))

    @cached_property
    def _solved(self) -> tuple[RowSpace, Array]:
        matrix = dense(self._matrix)
        exponents = scale_rows(matrix)[0]
        matrix, b = np.ldexp(matrix, exponents[:, np.newaxis]), np.ldexp(self.b, exponents)
        space = reuse("row space", [self.A], lambda: RowSpace.of(matrix))
        coordinates = space.coordinates(b)
        least = coordinates @ space.basis
        if np.abs(matrix @ least - b).max() > 1e-9 * np.abs(least).max():
            raise EmptySet("the equations contradict each other", "b")
        return space, coordinates

    def project(self, v: Array) -> Prox:
        space, coordinates = self._solved
        x = rows(v)
        for _ in range(2):
            x = x - (x @ space.basis.T - coordinates) @ space.basis
        return projection(x.reshape(v.shape), lambda d: space.without(rows(d)).reshape(d.shape))
