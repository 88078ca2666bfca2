import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field
from scipy import sparse
from typing_extensions import TypedDict

from proxserve.core.arrays import Array, Mask, Shape, rows
from proxserve.core.fields import Listed, param, published_as
from proxserve.core.function import Iterative, Prox, Term, Trait
from proxserve.core.maps.base import Space, fit_map
from proxserve.core.operators.base import Set, projection
from proxserve.core.operators.cones.cone_forms import Piece, cone_pieces, row_cone
from proxserve.core.operators.cones.psd_cone import PsdCone
from proxserve.core.operators.parts import linear_map, part, sets_first
from proxserve.core.operators.sets.nonnegative import Nonnegative
from proxserve.core.operators.sets.polyhedral import Residuals
from proxserve.core.run import current_run
from proxserve.core.solvers.composite.terms import FlatTerm, flatten
from proxserve.core.solvers.conic.problem import ConicProblem
from proxserve.core.solvers.conic.solver import ConicSolver, Infeasible
from proxserve.core.tolerances import MEMBERSHIP_TOLERANCE
from proxserve.errors import BadPoint, EmptySet, Failure, InvalidInput, Overflow, located


class ConicProof(TypedDict):
    multipliers: Annotated[
        Array,
        published_as("ReplyPoint"),
        Field(description="Each constraint's z in turn: in its dual cone, with x = v + sum K'z."),
    ]
    residuals: Annotated[Residuals, Field(description="`converged` means both are at most `tol`.")]


def _flat_terms(constraints: list[Term], shape: Shape) -> list[FlatTerm]:
    """The constraints fitted to x as the terms of a sum are, with their cones not yet checked."""
    of_any_shape = {"function": Nonnegative.model_validate({})}
    try:
        terms = flatten(
            [term.model_copy(update=of_any_shape) for term in constraints], Space(shape)
        )
    except Failure as failure:
        failure.path = ("constraints", *failure.path[1:])
        raise
    return [replace(term, function=constraints[term.index].function) for term in terms]


def _require_real(constraints: list[Term], shape: Shape) -> None:
    cause = "must be real, not complex: a cone holds real points"
    for index, term in enumerate(constraints):
        with located("constraints", index, "matrix"):
            if term.matrix is not None and fit_map(term.matrix, Space(shape)).target.is_complex:
                raise InvalidInput(cause)
        if term.offset is not None and np.iscomplexobj(term.offset):
            raise InvalidInput(cause, "constraints", index, "offset")


def _cone_shape(term: FlatTerm) -> Shape:
    side = math.isqrt(term.offset.size)
    is_flat_square = max(term.space.shape) == term.offset.size == side * side
    return (
        (side, side) if isinstance(term.function, PsdCone) and is_flat_square else term.space.shape
    )


def _pieces(term: FlatTerm) -> list[Piece]:
    shape = _cone_shape(term)
    with located("constraints", term.index, "function"):
        try:
            term.function.check(shape)
        except BadPoint as failure:
            raise InvalidInput(f"its argument {failure.detail}") from None
        return cone_pieces(term.function, shape)


@dataclass(frozen=True)
class _Restated:
    """The constraints as one problem, whose rows are `selector` times the caller's rows."""

    solver: ConicSolver
    selector: sparse.csr_array

    def for_caller(self, z: Array, exponent: int = 0) -> Array:
        return np.asarray(np.ldexp(z, self.solver.problem.exponents + exponent) @ self.selector)


def _restate(constraints: list[Term], shape: Shape) -> _Restated:
    _require_real(constraints, shape)
    terms, size = _flat_terms(constraints, shape), math.prod(shape)
    height = sum(term.offset.size for term in terms)
    current_run().require_entries(height, "the list of all rows", "constraints")
    # Pieces in equal cones are gathered, so that one call projects them all.
    alike: dict[tuple[str, str], list[Piece]] = defaultdict(list)
    start = 0
    for term in terms:
        for cone, piece in _pieces(term):
            layout = (piece.data, piece.indices + start, piece.indptr)
            placed = sparse.csr_array(layout, shape=(piece.shape[0], height))
            if piece.shape[0]:
                alike[cone.function.name, repr(cone.solver_cones)].append((cone, placed))
        start += term.offset.size
    runs = list(alike.values()) or [[(row_cone(is_equality=True), sparse.csr_array((1, height)))]]
    selector = sparse.vstack([piece for run in runs for _, piece in run], format="csr")
    identity = sparse.eye_array(size, format="csr")
    matrices = [sparse.csr_array(t.map.entries()) if t.map else identity for t in terms]
    problem = ConicProblem(
        selector @ sparse.vstack(matrices, format="csr"),
        selector @ np.concatenate([term.offset for term in terms]),
        [(run[0][0], sum(piece.shape[0] for _, piece in run) // run[0][0].size) for run in runs],
    )
    return _Restated(ConicSolver(problem), selector)


class ConicSet(Iterative, Set):
    """The points for which every Kx + b lies in its convex cone, by an interior-point method.

    A semidefinite block is flattened by rows. The reply's multipliers prove the answer. An empty
    set is refused with a certificate of the same form, for which sum K'z = 0 and sum b.z < 0.
    """

    name = "conic_set"
    other_names = "conic_constraints spectrahedron"
    formula = "Kx + b lies in its cone, for each constraint"
    example = {
        "v": [2.0, -1.0],
        "constraints": [
            {
                "function": {"operator": "second_order_cone"},
                "matrix": [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]],
                "offset": [1.0, 0.0, 0.0],
            },
            {"function": {"operator": "nonnegative"}, "offset": 0.25},
        ],
    }
    base_traits = Trait.CONVEX | Trait.SET
    details_schema: ClassVar[type | None] = ConicProof
    default_tol = 1e-8

    constraints: Annotated[list[Term], Listed, Field(min_length=1)] = param(
        "Terms whose functions are convex cones, such as nonnegative, point or psd_cone."
    )

    @property
    def traits(self) -> Trait:
        is_cone = all(term.offset is None or not term.offset.any() for term in self.constraints)
        return self.base_traits | (Trait.CONE if is_cone else Trait.NONE)

    @cached_property
    def _by_shape(self) -> dict[Shape, _Restated]:
        return {}

    def _restated(self, shape: Shape) -> _Restated:
        if shape not in self._by_shape:
            self._by_shape[shape] = _restate(self.constraints, shape)
        return self._by_shape[shape]

    def check(self, shape: Shape) -> None:
        self._restated(shape)

    def contains(self, x: Array) -> Mask:
        problem = self._restated(x.shape[1:]).solver.problem
        violations = np.array([problem.violation(point) for point in rows(x)])
        tolerance = max(self.tolerance, MEMBERSHIP_TOLERANCE)
        return np.asarray(violations <= tolerance * np.abs(rows(x)).max(axis=1))

    def project(self, v: Array) -> Prox:
        restated = self._restated(v.shape[1:])
        current_run().require_entries(len(v) * restated.selector.shape[1], "the multipliers")
        tol, limit = self.tolerance, self.iteration_limit
        try:
            found = [restated.solver.project(point, tol, limit) for point in rows(v)]
        except Infeasible as proof:
            exponents = restated.solver.problem.exponents[proof.certificate != 0]
            middle = (exponents.min() + exponents.max()) // 2
            certificate = restated.for_caller(proof.certificate, -middle)
            detail = "no point meets them all"
            raise EmptySet(detail, "constraints", certificate=certificate) from None
        multipliers = np.array([restated.for_caller(one.z) for one, _ in found])
        if not np.isfinite(multipliers).all():
            raise Overflow("the multipliers do not fit in float64; rescale the problem")
        residuals = {
            "feasibility": np.array([one.feasibility for one, _ in found]),
            "gap": np.array([one.gap for one, _ in found]),
        }
        return replace(
            projection(np.array([one.x for one, _ in found]).reshape(v.shape)),
            reports=[report for _, report in found],
            details={"multipliers": multipliers, "residuals": residuals},
        )

    def parts(self, shape: Shape) -> list[Term]:
        terms = []
        for given, flat in zip(self.constraints, _flat_terms(self.constraints, shape), strict=True):
            matrix, wanted = given.matrix, _cone_shape(flat)
            if wanted != flat.space.shape:
                square = linear_map("select", indices=np.arange(flat.offset.size).reshape(wanted))
                matrix = square if matrix is None else linear_map("chain", maps=[matrix, square])
            terms.append(part(given.function, matrix, flat.offset.reshape(wanted)))
        return sets_first(terms)
