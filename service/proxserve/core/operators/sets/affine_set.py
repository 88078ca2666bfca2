import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from proxserve.core.arrays import Array, Indices, Shape, as_matrix, dense, rows
from proxserve.core.fields import MatrixLike, Vector, param
from proxserve.core.function import Function, Prox, Term, Trait, build
from proxserve.core.geometry import Bregman
from proxserve.core.numerics.cache import reuse
from proxserve.core.numerics.norms import norms
from proxserve.core.numerics.row_space import RowSpace, scale_rows, settled
from proxserve.core.operators.base import projection
from proxserve.core.operators.parts import part
from proxserve.core.operators.sets.bregman import on_affine_set
from proxserve.core.operators.sets.polyhedral import Polyhedral, constraint_rows
from proxserve.core.operators.sets.rescaling import by_rescaling, with_columns_times
from proxserve.core.solvers.polyhedron.backward_error import (
    GOOD,
    SPREAD,
    BackwardError,
    has_mixed_units,
)
from proxserve.core.solvers.polyhedron.projector import Projector
from proxserve.core.solvers.polyhedron.rows import rows_of
from proxserve.core.tolerances import FORMULA_ROUNDING, SOLVE_ROUNDING
from proxserve.errors import InvalidInput

_SMALL_ENTRIES = 100_000
_CONSISTENT = 1e-9


class _Factors(NamedTuple):
    """A times 2^exponents, row by row, and the span of its rows."""

    matrix: Array
    exponents: Indices
    space: RowSpace
    suits: bool
    """Not where rows nearly depend on each other, perhaps only since some columns are small."""

    @classmethod
    def of(cls, matrix: Array) -> "_Factors":
        exponents = scale_rows(matrix := np.array(matrix, order="C"))[0]
        space = RowSpace.of(matrix)
        independent = (np.abs(space.triangle.diagonal()) > SPREAD).sum() == len(matrix)
        return cls(matrix, exponents, space, bool(independent or not has_mixed_units(matrix)))

    def confirms(self, b: Array, v: Array, x: Array) -> bool:
        """Whether x is right entry by entry, once its rounding is replaced by exact zeros."""
        y, far = np.zeros(len(b)), np.full(len(x), np.inf)
        y[self.space.independent] = self.space.combination(v - x)
        for vector in (x, y):
            vector[np.abs(vector) < FORMULA_ROUNDING * np.abs(v).max()] = 0.0
        return BackwardError.of(self.matrix, len(b), b, (-far, far), x, v, y).strict <= GOOD


class AffineSet(Polyhedral):
    """The solutions of a linear system of any rank.

    A sparse A of over 100,000 entries once dense is solved as a polyhedron, by sparse factors or
    conjugate gradients. Only then does the reply have the `multipliers` that `warm_start` takes.
    """

    name = "affine_set"
    other_names = "affine linear_equalities subspace"
    formula = "A x = b"
    example = {"v": [1.0, 2.0, 3.0], "A": [[1.0, 1.0, 0.0], [0.0, 1.0, 1.0]], "b": [1.0, 1.0]}

    A: MatrixLike = param("The matrix, dense or sparse.", also="A_eq Op")
    b: Vector = param("The right-hand side.", also="b_eq")

    @property
    def traits(self) -> Trait:
        exact = isinstance(self.A, np.ndarray) or math.prod(self.A.shape) <= _SMALL_ENTRIES
        cone = Trait.NONE if self.b.any() else Trait.CONE
        return self.base_traits | cone | (Trait.EXACT if exact else Trait.NONE)

    def check(self, shape: Shape) -> None:
        constraint_rows(self.A, self.b, ("A", "b"), math.prod(shape))

    def projector(self, shape: Shape) -> Projector:
        width = math.prod(shape)
        matrix, far = constraint_rows(self.A, self.b, ("A", "b"), width), np.full(width, np.inf)
        return Projector(rows_of([matrix], width), len(self.b), self.b, -far, far)

    @cached_property
    def _factors(self) -> _Factors:
        shape = len(self.b), -1
        return reuse(
            ("row space", shape), [self.A], lambda: _Factors.of(dense(self.A).reshape(shape))
        )

    @cached_property
    def _coordinates(self) -> Array | None:
        """Those of the solutions in the basis of the rows, or None if QR cannot tell them."""
        matrix, exponents, space, suits = self._factors
        b = np.ldexp(self.b, exponents)
        coordinates = space.coordinates(b)
        least = coordinates @ space.basis
        allowed = np.abs(matrix) @ (_CONSISTENT * np.abs(least))
        allowed += SOLVE_ROUNDING * norms(least[np.newaxis])
        return coordinates if suits and (np.abs(matrix @ least - b) <= allowed).all() else None

    def project(self, v: Array) -> Prox:
        if Trait.EXACT not in self.traits:
            return super().project(v)
        if (coordinates := self._coordinates) is None:
            return self._as_polyhedron(v)
        factors, points = self._factors, np.ascontiguousarray(rows(v))
        space, basis = factors.space, factors.space.basis
        x = settled(lambda x: x - (x @ basis.T - coordinates) @ basis, space.without(points))
        # QR leaves every entry with the rounding of the largest.
        small = np.abs(x) < SPREAD * np.maximum(norms(x), norms(points))[:, np.newaxis]
        doubtful, b = set(np.flatnonzero(small) // x.shape[1]), np.ldexp(self.b, factors.exponents)
        if wrong := [k for k in doubtful if not factors.confirms(b, points[k], x[k])]:
            found = self._as_polyhedron(v[wrong])
            if found.reports:
                return super().project(v)
            x[wrong] = rows(found.x)
        return projection(x.reshape(v.shape), lambda d: space.without(rows(d)).reshape(d.shape))

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        matrix = as_matrix(self.A, "A", width=v[0].size)

        def rescaled(units: Array) -> Function:
            return self.like("affine_set", A=with_columns_times(matrix, units), b=self.b)

        return by_rescaling(rescaled, v, steps)

    @property
    def takes_geometry(self) -> bool:
        return True

    def bregman_prox(self, problem: Bregman) -> Prox:
        matrix = as_matrix(self.A, "A", width=problem.v[0].size)
        starts = self.starts(len(self.b), len(problem.v))
        return on_affine_set(
            problem, matrix, self.b, (self.tolerance, self.iteration_limit), starts
        )

    def parts(self, shape: Shape) -> list[Term]:
        return [part(build("point", p=self.b), as_matrix(self.A, "A", width=math.prod(shape)))]

    def _as_polyhedron(self, v: Array) -> Prox:
        """That solver proves the set empty or finds its points. It reports only if it fails."""
        found = super().project(v)
        residuals = found.details["residuals"]
        # Rounded multipliers, which this reply does not have, can spoil the gap of an exact x.
        exact = np.array([report.method == "active_set" for report in found.reports])
        errors = np.maximum(residuals["entrywise"], np.where(exact, 0.0, residuals["gap"]))
        if errors.max() <= self.tolerance:
            return projection(found.x, found.derivative)
        if self._coordinates is None and self._factors.suits:
            raise InvalidInput("has rows too nearly dependent to tell whether b is met", "A")
        return found
