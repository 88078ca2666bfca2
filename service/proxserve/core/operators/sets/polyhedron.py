import math
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import field_validator

from proxserve.core.arrays import Array, Matrix, Shape, first_index, fit
from proxserve.core.fields import EmptyIsAbsent, Lower, OptionalMatrix, OptionalVector, Upper, param
from proxserve.core.function import Function, Prox, Term, Trait, build
from proxserve.core.numerics.bounds import is_conic, require_box
from proxserve.core.operators.parts import part, within
from proxserve.core.operators.sets.polyhedral import Polyhedral, constraint_rows
from proxserve.core.operators.sets.rescaling import bounds_in, by_rescaling, with_columns_times
from proxserve.core.solvers.polyhedron.projector import Projector
from proxserve.core.solvers.polyhedron.rows import rows_of
from proxserve.errors import InvalidInput

_SET = Polyhedral.base_traits | Trait.LIGHT
_CONE = _SET | Trait.CONE


class Polyhedron(Polyhedral):
    """Linear equalities, inequalities and bounds, each optional, dense or sparse.

    The reply's multipliers prove the answer, and an empty set is refused with a certificate. The
    Jacobian holds every tight constraint fixed.
    """

    name = "polyhedron"
    other_names = "polytope polyhedral linear_constraints"
    formula = "A x = b, C x <= d, lower <= x <= upper"
    example = {
        "v": [2.0, 1.0, -1.0],
        "A": [[1.0, 1.0, 1.0]],
        "b": [1.0],
        "C": [[1.0, -1.0, 0.0]],
        "d": [0.5],
        "lower": 0.0,
    }

    A: OptionalMatrix = param("The rows of the equalities.", None, also="A_eq")
    b: OptionalVector = param("Their right-hand side.", None, also="b_eq")
    C: OptionalMatrix = param("The rows of the inequalities.", None, also="G A_ub A_ineq")
    d: Annotated[Upper | None, EmptyIsAbsent] = param(
        "Their right-hand side. A row whose entry is infinite or null is ignored.",
        None,
        also="h b_ub b_ineq",
    )
    lower: Lower = param("The lower bounds; null for none.", None)
    upper: Upper = param("The upper bounds; null for none.", None)

    @field_validator("d")
    @classmethod
    def _limits(cls, d: Array | None) -> Array | None:
        if d is None:
            return None
        if d.size != max(d.shape, default=1):
            raise InvalidInput(f"must be a vector, but has shape {list(d.shape)}")
        if np.count_nonzero(unmet := d == -np.inf):
            raise InvalidInput("must be above -inf, which no point meets", *first_index(unmet))
        return d.reshape(-1)

    @cached_property
    def traits(self) -> Trait:
        return _CONE if is_conic(*self._sides(), self.lower, self.upper) else _SET

    def _sides(self) -> list[Array]:
        return [np.empty(0) if side is None else side for side in (self.b, self.d)]

    def _matrices(self, width: int) -> list[Matrix]:
        found = []
        for matrix, side, names in ((self.A, self.b, ("A", "b")), (self.C, self.d, ("C", "d"))):
            if matrix is not None and side is not None:
                found.append(constraint_rows(matrix, side, names, width))
            elif matrix is not None or side is not None:
                given, absent = names if side is None else names[::-1]
                raise InvalidInput(f"is required with {given}", absent)
        return found

    def _box(self, shape: Shape) -> tuple[Array, Array]:
        # For a small point, filling an array takes a fraction of the time of broadcasting.
        lower, upper = (
            fit(bound, shape, name) if bound.ndim else np.full(shape, bound)
            for bound, name in ((self.lower, "lower"), (self.upper, "upper"))
        )
        return lower, upper

    def check(self, shape: Shape) -> None:
        self._matrices(math.prod(shape))
        if self.lower.ndim or self.upper.ndim or not self.lower.item() < self.upper.item():
            require_box(*self._box(shape))

    def projector(self, shape: Shape) -> Projector:
        width, (b, d), (lower, upper) = math.prod(shape), self._sides(), self._box(shape)
        matrix = rows_of(self._matrices(width), width)
        return Projector(matrix, len(b), np.concatenate([b, d]), lower.ravel(), upper.ravel())

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        names = [name for name in "AC" if getattr(self, name) is not None]
        matrices, (lower, upper) = self._matrices(v[0].size), self._box(v.shape[1:])

        def rescaled(units: Array) -> Function:
            scaled = (with_columns_times(matrix, units) for matrix in matrices)
            sides = {"b": self.b, "d": self.d, **bounds_in(units, lower, upper)}
            return self.like("polyhedron", **dict(zip(names, scaled, strict=True)), **sides)

        return by_rescaling(rescaled, v, steps, lower, upper)

    def parts(self, shape: Shape) -> list[Term]:
        sides = [build("point", p=self.b)] if self.b is not None else []
        sides += [build("box", upper=self.d)] if self.d is not None else []
        return [within(*self._box(shape)), *map(part, sides, self._matrices(math.prod(shape)))]
