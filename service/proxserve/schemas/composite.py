"""`/solve/composite`."""

import math
from typing import Annotated, Literal, NotRequired

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from proxserve.core.arrays import Array, Shape, fit
from proxserve.core.fields import (
    EmptyIsAbsent,
    Flag,
    Integers,
    Listed,
    OptionalPoint,
    Point,
    Range,
    Unboxed,
    param,
)
from proxserve.core.function import Iterative, Term, Trait
from proxserve.core.maps.base import Map
from proxserve.core.maps.flat import Space
from proxserve.core.run import current_run
from proxserve.core.solvers.composite.driver import minimize
from proxserve.core.solvers.composite.methods import MethodName, require_applies
from proxserve.core.solvers.composite.terms import FlatTerm, flatten
from proxserve.errors import InvalidInput
from proxserve.schemas.base import (
    Computation,
    Convergence,
    ReplyNumber,
    ReplyPoint,
    convergence,
    described,
)

_MOST_AXES = 8


class CompositeResiduals(TypedDict):
    primal: Annotated[ReplyNumber, described("The relative violation of the constraints.")]
    dual: Annotated[ReplyNumber, described("The sum of K'y, relative to its parts.")]
    gap: Annotated[ReplyNumber, described("What the primal residual costs, in relative terms.")]


class HistoryEntry(TypedDict):
    iteration: int
    objective: Annotated[ReplyNumber, described("The objective, counting constraints as met.")]
    residual: Annotated[ReplyNumber, described("The largest of the residuals.")]


class CompositeReply(Convergence):
    x: Annotated[ReplyPoint, described("The minimiser, or the best point found.")]
    objective: Annotated[ReplyNumber, described('The sum at `x`; "inf" if a constraint is unmet.')]
    convex: Annotated[bool, described("If false, `converged` means only that `x` is stationary.")]
    multipliers: Annotated[list[ReplyPoint], described("A subgradient y of each term's function.")]
    residuals: CompositeResiduals
    history: Annotated[list[HistoryEntry], described("At most 100 checks, spread over the run.")]
    diagnosis: NotRequired[
        Annotated[
            Literal["infeasible", "unbounded"],
            described("Why there is no minimiser, where `multipliers` or `ray` proves it."),
        ]
    ]
    ray: NotRequired[Annotated[ReplyPoint, described("From `x`, the sum falls for ever along it.")]]


class CompositeRequest(Computation, Iterative):
    """Minimise a sum of terms f(Kx + b), where each f is any function or set in the catalogue."""

    path = "/solve/composite"
    other_names = (
        "composite minimize admm fista primal_dual chambolle_pock qp lp "
        "quadratic_program linear_program basis_pursuit"
    )
    summary = "Minimise a sum of terms"
    example = {
        "terms": [
            {
                "function": {"operator": "l2_squared"},
                "matrix": [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]],
                "offset": [-1.0, -2.0, -4.0],
            },
            {"function": {"operator": "l1", "weight": 0.5}},
        ],
        "shape": [2],
    }
    reply = CompositeReply
    default_tol = 1e-7
    default_max_iterations = 50_000

    terms: Annotated[list[Term], Listed, Field(min_length=1)] = param(
        "The terms f(Kx + b).", also="functions"
    )
    x0: OptionalPoint = param(
        "The start, which also gives the shape of x. Zero if absent.",
        None,
        also="v x warm_start init",
    )
    shape: Annotated[Annotated[Integers, Range(at_least=1)] | None, EmptyIsAbsent] = param(
        "The shape of x, where neither `x0` nor a matrix gives it.", None
    )
    complex: Flag = param("Whether x is complex. It is if `x0` is.", False)
    method: Annotated[MethodName, Unboxed] = param("`auto` picks from the terms' traits.", "auto")
    multipliers: Annotated[list[Point] | None, EmptyIsAbsent] = param(
        "Those of an earlier reply, which with `x0` make a full warm start.", None
    )

    def compute(self) -> CompositeReply:
        x0 = np.zeros(()) if self.x0 is None else self.x0
        space = Space(self._shape(), self.complex or np.iscomplexobj(x0))
        terms = flatten(self.terms, space)
        require_applies(self.method, terms)
        start, multipliers = space.flat(fit(x0, space.shape, "x0")), self._multipliers(terms)
        solution = minimize(
            terms, space, start, multipliers, self.method, self.tolerance, self.iteration_limit
        )
        pairs = zip(solution.multipliers, terms, strict=True)
        primal, dual, gap = solution.residuals
        reply: CompositeReply = {
            "x": space.shaped(solution.x),
            "objective": sum(solution.values),
            "convex": all(term.has(Trait.CONVEX) for term in terms),
            "multipliers": [term.space.shaped(y) for y, term in pairs],
            "residuals": {"primal": primal, "dual": dual, "gap": gap},
            "history": solution.history,
            **convergence(solution.report),  # type: ignore[typeddict-item]
        }
        if solution.diagnosis:
            reply["diagnosis"] = solution.diagnosis
        if solution.ray is not None:
            reply["ray"] = space.shaped(solution.ray)
        return reply

    def _shape(self) -> Shape:
        if self.shape is not None:
            if self.shape.size > _MOST_AXES:
                raise InvalidInput(f"must list at most {_MOST_AXES} sizes", "shape")
            shape = tuple(self.shape.ravel().tolist())
        elif self.x0 is not None:
            shape = self.x0.shape or (1,)
        else:
            matrices = (t.matrix for t in self.terms if not isinstance(t.matrix, Map | None))
            shape = next((matrix.shape[1:] for matrix in matrices if matrix.ndim == 2), ())
            if not shape:
                raise InvalidInput("is required where neither x0 nor a matrix gives it", "shape")
        current_run().require_entries(math.prod(shape), "x", "shape")
        return shape

    def _multipliers(self, terms: list[FlatTerm]) -> list[Array] | None:
        if self.multipliers is None:
            return None
        if len(self.multipliers) != len(terms):
            counts = f"{len(self.multipliers)} arrays, but there are {len(terms)} terms"
            raise InvalidInput(f"has {counts}", "multipliers")
        flat = []
        for y, term in zip(self.multipliers, terms, strict=True):
            if np.iscomplexobj(y) and not term.space.is_complex:
                raise InvalidInput("must be real, as its term is", "multipliers", term.index)
            if y.size != (size := math.prod(term.space.shape)):
                sizes = f"{y.size} entries, but its term has {size}"
                raise InvalidInput(f"has {sizes}", "multipliers", term.index)
            flat.append(term.space.flat(y))
        return flat
