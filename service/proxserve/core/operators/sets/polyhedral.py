"""What the sets share that the polyhedron's solver projects on."""

import math
from abc import abstractmethod
from functools import cached_property
from itertools import zip_longest
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from proxserve.core.arrays import Array, Matrix, Shape, as_matrix, rows
from proxserve.core.fields import EmptyIsAbsent, Model, OptionalNumbers, param, published_as
from proxserve.core.function import Function, Iterative, Prox, Trait, build
from proxserve.core.numerics.norms import norm
from proxserve.core.operators.base import Set
from proxserve.core.run import current_run
from proxserve.core.solvers.polyhedron.projector import Projector
from proxserve.core.tolerances import MEMBERSHIP_TOLERANCE
from proxserve.errors import InvalidInput, Timeout

_GROWTH, _NEAREST, _FARTHEST = 2.0**10, 1e-290, 1e290
_Figures = Annotated[Array, published_as("ReplyPoint")]
_Residual = (
    Annotated[float, published_as("ReplyNumber")] | Annotated[Array, published_as("ReplyNumbers")]
)


def support(polyhedral: Function, y: Array) -> float:
    """Project ever longer steps along y: they end on the farthest face, or else run away."""

    def nearest(v: Array) -> Array:
        prox = polyhedral.prox(v[np.newaxis], 1.0)
        if not all(report.converged for report in prox.reports):
            failure = Timeout if current_run().expired() else InvalidInput
            raise failure("has a projection that did not converge, so there is no value")
        return np.asarray(prox.x[0])

    z, heading, reach = nearest(np.zeros(y.shape)), y / (norm(y) or 1.0), _NEAREST
    while (reach := _GROWTH * max(reach, norm(z))) < _FARTHEST:
        before, z = z, nearest(z + reach * heading)
        if norm(z - before) <= MEMBERSHIP_TOLERANCE * reach:
            return float(np.vdot(y, z))
    return math.inf


class Multipliers(TypedDict):
    equality: Annotated[_Figures, Field(description="mu, one for each row of A.")]
    inequality: Annotated[_Figures, Field(description="eta >= 0, one for each row of C.")]


class Residuals(TypedDict):
    feasibility: Annotated[_Residual, Field(description="The largest violation, relative.")]
    gap: Annotated[_Residual, Field(description="The duality gap, relative.")]


class PolyhedralResiduals(Residuals):
    entrywise: Annotated[_Residual, Field(description="The componentwise backward error.")]


class Proof(TypedDict, total=False):
    multipliers: Annotated[Multipliers, Field(description="They prove `x`, and warm-start.")]
    residuals: Annotated[
        PolyhedralResiduals, Field(description="`converged` means all are at most `tol`.")
    ]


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
        starts = np.empty((max(map(len, parts)), equalities + inequalities))
        starts[:, :equalities], starts[:, equalities:] = parts
        return starts


def constraint_rows(matrix: Matrix, side: Array, names: tuple[str, str], width: int) -> Matrix:
    """The matrix of some constraints, checked against the point's size and the right-hand side."""
    matrix = as_matrix(matrix, names[0], width=width)
    if matrix.shape[0] != len(side):
        sizes = f"has {len(side)} entries, but {names[0]} has {matrix.shape[0]} rows"
        raise InvalidInput(sizes, names[1])
    return matrix


class Polyhedral(Iterative, Set):
    """A set that the polyhedron's solver projects on. It remembers where its last call ended."""

    base_traits = Trait.CONVEX | Trait.SET | Trait.DERIVATIVE | Trait.ARRAY_STEP
    details_schema: ClassVar[type | None] = Proof
    conjugate_is_costly = True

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
            if self.warm_start is not None and Trait.EXACT not in self.traits:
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
            key: np.array([one.residuals[key] for one in found]) for key in found[0].residuals
        }
        multipliers = projector.split(np.array([one.y for one in found]))
        return Prox(
            np.array([one.x for one in found]).reshape(v.shape),
            lambda: np.zeros(len(v)),
            derivative,
            reports=[one.report for one in found],
            details={"multipliers": multipliers, "residuals": residuals},
        )

    def like(self, name: str, **parameters: object) -> Function:
        """Another set, with this one's options."""
        options = {
            option: getattr(self, option) for option in ("tol", "max_iterations", "warm_start")
        }
        return build(name, **options, **parameters)

    def starts(self, equalities: int, points: int) -> Array | None:
        """Rows of multipliers, for a set of equations in a geometry."""
        current_run().require_entries(points * equalities, "the reply's multipliers")
        return None if self.warm_start is None else self.warm_start.stacked(equalities, 0, points)

    def conjugate_value(self, y: Array) -> Array:
        return np.array([support(self, point) for point in y])
