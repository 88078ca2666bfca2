"""Polyhedra given by equalities, inequalities and bounds."""

import math
from abc import abstractmethod
from functools import cached_property
from itertools import zip_longest
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field, field_validator
from typing_extensions import TypedDict

from proxserve.core.arrays import Array, Matrix, Shape, as_matrix, first_index, fit, rows
from proxserve.core.bases import Set
from proxserve.core.fields import (
    EmptyIsAbsent,
    Lower,
    Model,
    OptionalMatrix,
    OptionalNumbers,
    OptionalVector,
    Upper,
    param,
    published_as,
)
from proxserve.core.function import Iterative, Prox, Trait
from proxserve.core.numerics.bounds import is_conic, require_box
from proxserve.core.run import current_run
from proxserve.core.solvers.polyhedron.projector import Projector
from proxserve.core.solvers.polyhedron.rows import rows_of
from proxserve.errors import InvalidInput

_Figures = Annotated[Array, published_as("ReplyPoint")]


class Multipliers(TypedDict):
    equality: Annotated[_Figures, Field(description="mu, one for each row of A.")]
    inequality: Annotated[_Figures, Field(description="eta >= 0, one for each row of C.")]


_Residual = (
    Annotated[float, published_as("ReplyNumber")] | Annotated[Array, published_as("ReplyNumbers")]
)


class Residuals(TypedDict):
    feasibility: Annotated[_Residual, Field(description="The largest violation, relative.")]
    gap: Annotated[_Residual, Field(description="The duality gap, relative.")]


class Proof(TypedDict, total=False):
    multipliers: Annotated[Multipliers, Field(description="They prove `x`, and warm-start.")]
    residuals: Annotated[Residuals, Field(description="`converged` means both are at most `tol`.")]


class WarmStart(Model):
    """The `multipliers` of an earlier reply. Those that are absent start from 0."""

    equality: OptionalNumbers = param("mu; for a batch, one list or a list for each point.", None)
    inequality: OptionalNumbers = param("eta, in the same way.", None)

    def stacked(self, equalities: int, inequalities: int, points: int) -> Array:
        """A row of all multipliers for each point, or one row for the first."""
        parts = []
        for name, count in (("equality", equalities), ("inequality", inequalities)):
            given: Array | None = getattr(self, name)
            if given is None:
                parts.append(np.zeros((1, count)))
            elif given.size == count or (count and given.shape[-1:] == (count,)) or count == 1:
                parts.append(given.reshape(-1, count))
            else:
                found = f"has shape {list(given.shape)}, but there are {count} such rows"
                raise InvalidInput(found, "warm_start", name)
            if len(parts[-1]) not in (1, points):
                found = f"has multipliers for {len(parts[-1])} points, not {points}"
                raise InvalidInput(found, "warm_start", name)
        height = max(map(len, parts))
        return np.hstack([np.broadcast_to(part, (height, part.shape[1])) for part in parts])


def constraint_rows(matrix: Matrix, side: Array, names: tuple[str, str], width: int) -> Matrix:
    """The matrix of some constraints, checked against the point's size and the right-hand side."""
    matrix = as_matrix(matrix, names[0], width=width)
    if matrix.shape[0] != len(side):
        sizes = f"has {len(side)} entries, but {names[0]} has {matrix.shape[0]} rows"
        raise InvalidInput(sizes, names[1])
    return matrix


class Polyhedral(Iterative, Set):
    """A set that the polyhedron's solver projects on. It remembers where its last call ended."""

    base_traits = Trait.CONVEX | Trait.SET | Trait.DERIVATIVE
    details_schema: ClassVar[type | None] = Proof

    warm_start: Annotated[WarmStart | None, EmptyIsAbsent] = param(
        "The `multipliers` of the reply for a nearby point.", None
    )

    @abstractmethod
    def projector(self, shape: Shape) -> Projector: ...

    @cached_property
    def _projectors(self) -> dict[Shape, Projector]:
        return {}

    def project(self, v: Array) -> Prox:
        shape, starts = v.shape[1:], []
        if shape not in self._projectors:
            self._projectors[shape] = self.projector(shape)
            if self.warm_start is not None:
                starts = list(self.warm_start.stacked(*self._projectors[shape].counts, len(v)))
        projector = self._projectors[shape]
        current_run().require_entries(len(v) * sum(projector.counts), "the reply's multipliers")
        tol, limit = self.tolerance, self.iteration_limit
        found = [
            projector.project(x, tol, limit, start) for x, start in zip_longest(rows(v), starts)
        ]

        def derivative(d: Array) -> Array:
            moved = [one.derivative(row) for one, row in zip(found, rows(d), strict=True)]
            return np.array(moved).reshape(d.shape)

        residuals = {
            "feasibility": np.array([one.feasibility for one in found]),
            "gap": np.array([one.gap for one in found]),
        }
        multipliers = projector.split(np.array([one.y for one in found]))
        return Prox(
            np.array([one.x for one in found]).reshape(v.shape),
            lambda: np.zeros(len(v)),
            derivative,
            reports=[one.report for one in found],
            details={"multipliers": multipliers, "residuals": residuals},
        )


class Polyhedron(Polyhedral):
    """Linear equalities, inequalities and bounds, each optional, dense or sparse.

    The reply's multipliers prove the answer, and an empty set is refused with a certificate. The
    Jacobian holds every tight constraint fixed.
    """

    name = "polyhedron"
    formula = "A x = b, C x <= d, lower <= x <= upper"
    example = {
        "v": [2.0, 1.0, -1.0],
        "A": [[1.0, 1.0, 1.0]],
        "b": [1.0],
        "C": [[1.0, -1.0, 0.0]],
        "d": [0.5],
        "lower": 0.0,
    }

    A: OptionalMatrix = param("The rows of the equalities.", None)
    b: OptionalVector = param("Their right-hand side.", None)
    C: OptionalMatrix = param("The rows of the inequalities.", None)
    d: Annotated[Upper | None, EmptyIsAbsent] = param(
        "Their right-hand side. A row whose entry is infinite or null is ignored.", None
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
        if (unmet := d == -np.inf).any():
            raise InvalidInput("must be above -inf, which no point meets", *first_index(unmet))
        return d.reshape(-1)

    @property
    def traits(self) -> Trait:
        is_cone = is_conic(*self._sides(), self.lower, self.upper)
        return self.base_traits | (Trait.CONE if is_cone else Trait.NONE)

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
        return fit(self.lower, shape, "lower"), fit(self.upper, shape, "upper")

    def check(self, shape: Shape) -> None:
        self._matrices(math.prod(shape))
        require_box(*self._box(shape))

    def projector(self, shape: Shape) -> Projector:
        width, (b, d), (lower, upper) = math.prod(shape), self._sides(), self._box(shape)
        matrix = rows_of(self._matrices(width), width)
        return Projector(matrix, len(b), np.concatenate([b, d]), lower.ravel(), upper.ravel())
