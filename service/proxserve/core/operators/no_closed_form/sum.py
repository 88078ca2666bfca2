import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from proxserve.core.arrays import Array, Shape, fit
from proxserve.core.fields import Listed, OptionalPoint, Unboxed, param
from proxserve.core.function import Function, Iterative, Matvec, Prox, Step, Term, Trait, build
from proxserve.core.maps.flat import Space
from proxserve.core.operators.base import Set, Whole, with_vector
from proxserve.core.operators.parts import part, scaled, sets_first
from proxserve.core.operators.steps import refusing
from proxserve.core.run import Report
from proxserve.core.solvers.composite.block import root_mean_square
from proxserve.core.solvers.composite.driver import minimize
from proxserve.core.solvers.composite.methods import MethodName, require_applies
from proxserve.core.solvers.composite.solution import Solution
from proxserve.core.solvers.composite.terms import FlatTerm, flatten
from proxserve.errors import InvalidInput

_SHARED = Trait.CONVEX | Trait.SET | Trait.FINITE | Trait.SMOOTH | Trait.COMPLEX
# The solver measures a violation against sizes in its own units, which may be somewhat larger.
_MARGIN = 10


class Sum(Whole, Iterative):
    """A sum of convex terms f(Kx + b), whose prox is found by iteration.

    It is solved as a composite problem, by the same methods.
    """

    name = "sum"
    other_names = "intersection dykstra sum_of_functions"
    formula = "sum of f(Kx + b) over the terms"
    example = {
        "v": [3.0, -3.0, 0.5],
        "terms": [
            {"function": {"operator": "huber"}, "matrix": [[1.0, -1.0, 0.0], [0.0, 1.0, -1.0]]},
            {"function": {"operator": "nonnegative"}},
        ],
    }
    base_traits = Trait.CONVEX
    default_tol = 1e-9

    terms: Annotated[list[Term], Listed, Field(min_length=1)] = param("The terms f(Kx + b).")
    method: Annotated[MethodName, Unboxed] = param("`auto` picks from the terms' traits.", "auto")
    warm_start: OptionalPoint = param("A guess at x, such as an earlier answer.", None)

    @property
    def traits(self) -> Trait:
        by_entry = Trait.ENTRYWISE | Trait.EVEN | Trait.SYMMETRIC
        shared = _SHARED | by_entry | Trait.HOMOGENEOUS
        for term in self.terms:
            shared &= term.function.traits
            if term.matrix is not None:
                shared &= ~by_entry
            if term.offset is not None and term.offset.any():
                shared = with_vector(shared & ~Trait.HOMOGENEOUS, term.offset)
        return shared | (Trait.ARRAY_STEP if Trait.ENTRYWISE in shared else Trait.NONE)

    @cached_property
    def _fitted(self) -> dict[Space, list[FlatTerm]]:
        return {}

    def _flat_terms(self, space: Space) -> list[FlatTerm]:
        if space not in self._fitted:
            self._fitted[space] = flatten(self.terms, space)
        return self._fitted[space]

    def check(self, shape: Shape) -> None:
        self.check_batch((1, *shape))

    def check_batch(self, shape: Shape) -> None:
        terms = self._flat_terms(Space(shape[1:]))
        for term in terms:
            if not term.has(Trait.CONVEX):
                raise InvalidInput(
                    f"must be convex, and this {term.function.name} is not: no method could vouch"
                    " for a global minimiser; /solve/composite finds a stationary point",
                    *("terms", term.index, "function"),
                )
        require_applies(self.method, terms)
        if self.warm_start is not None:
            fit(self.warm_start, shape, "warm_start")

    def unit_value(self, x: Array) -> Array:
        space = _space(x)
        terms, tolerance = self._flat_terms(space), _MARGIN * self.tolerance
        return np.array(
            [sum(t.value_within(space.flat(point), tolerance) for t in terms) for point in x]
        )

    def unit_gradient(self, x: Array) -> Array:
        space = _space(x)

        def gradient(point: Array) -> Array:
            each = [t.adjoint(t.gradient(t.argument(point))) for t in self._flat_terms(space)]
            return space.shaped(np.sum(each, axis=0))

        return np.array([gradient(space.flat(point)) for point in x])

    def unit_hessian(self, x: Array) -> Matvec:
        space = _space(x)
        pairs = [(t, t.hessian(t.argument(space.flat(x)))) for t in self._flat_terms(space)]

        def product(direction: Array) -> Array:
            each = [term.adjoint(hessian(term.linear(direction))) for term, hessian in pairs]
            return space.shaped(np.sum(each, axis=0))

        return lambda directions: np.array([product(space.flat(d)) for d in directions])

    def unit_prox(self, v: Array, t: float) -> Prox:
        terms = self._flat_terms(_space(v))
        if Trait.SET in self.traits:
            return self._prox_of(terms, v, 1.0, self.method)
        if t > 0 and 1 / t < math.inf:
            return self._prox_of(terms, v, t, self.method)
        nearest = self._prox_of(_domains(terms), v, 1.0, "auto")
        return replace(nearest, value=lambda: self.unit_value(nearest.x))

    def prox(self, v: Array, step: Step) -> Prox:
        """It takes any array of steps, and so serves the convex functions that do not."""
        if self.weight == 0 and isinstance(step, np.ndarray):
            domains = _domains(self._flat_terms(_space(v)))
            nearest = self._prox_of(domains, v, step, "auto")
            return replace(nearest, value=lambda: np.zeros(len(v)))
        return super().prox(v, step)

    def unit_weighted_prox(self, v: Array, t: Array) -> Prox:
        return self._prox_of(self._flat_terms(_space(v)), v, t, self.method)

    def _prox_of(self, terms: Sequence[FlatTerm], v: Array, t: Step, method: MethodName) -> Prox:
        with refusing(over="raise"):
            space, weights = _space(v), 1 / t
        each = np.broadcast_to(weights, v.shape) if np.ndim(t) else [weights] * len(v)
        starts = v if self.warm_start is None else fit(self.warm_start, v.shape, "warm_start")
        if not np.can_cast(starts.dtype, v.dtype):
            raise InvalidInput("must be real, as v is", "warm_start")
        solutions, reports, limits = [], [], (self.tolerance, self.iteration_limit)
        for point, start, weight in zip(v, starts, each, strict=True):
            square = build("l2_squared", weight=weight)
            distance = FlatTerm(len(self.terms), square, None, -space.flat(point), space)
            solutions.append(
                minimize([*terms, distance], space, space.flat(start), None, method, *limits)
            )
            reports.append(self._verdict(terms, space, solutions[-1], point, weight))
        return Prox(
            np.array([space.shaped(solution.x) for solution in solutions]),
            lambda: np.array([sum(solution.values[:-1], 0.0) for solution in solutions]),
            reports=reports,
        )

    def _verdict(
        self, terms: Sequence[FlatTerm], space: Space, found: Solution, v: Array, weights: Step
    ) -> Report:
        """Stalled, where x + steps * slope misses v in any entry.

        The solver's tolerance is relative to the largest forces, beside which an entry that weighs
        little may be off by the tolerance times the span of the steps.
        """
        allowed = math.sqrt(self.tolerance)
        if not found.report.converged or allowed * np.max(weights) <= np.min(weights):
            return found.report
        slopes = (term.adjoint(y) for term, y in zip(terms, found.multipliers, strict=False))
        x, slope = space.shaped(found.x), space.shaped(sum(slopes, np.zeros(space.size)))
        floor = root_mean_square(found.x) + allowed * root_mean_square(space.flat(v))
        holds = np.abs(x + slope / weights - v) <= allowed * (np.abs(x) + np.abs(v) + floor)
        return found.report if holds.all() else replace(found.report, stopped="stalled")

    def parts(self, shape: Shape) -> list[Term]:
        terms = [part(scaled(t.function, self.weight), t.matrix, t.offset) for t in self.terms]
        return sets_first(terms)


def _space(batch: Array) -> Space:
    return Space(batch.shape[1:], np.iscomplexobj(batch))


def _domains(terms: Sequence[FlatTerm]) -> list[FlatTerm]:
    """What a weight of 0 leaves of the terms."""
    kept = []
    for term in terms:
        if Trait.SET in term.traits:
            kept.append(term)
        elif Trait.FINITE not in term.traits:
            kept.append(replace(term, function=_Domain(function=term.function)))
    return kept


class _Domain(Set):
    """The closure of a function's domain."""

    function: Function

    @property
    def traits(self) -> Trait:
        kept = self.function.traits & (Trait.ENTRYWISE | Trait.DERIVATIVE)
        steps = Trait.ARRAY_STEP if Trait.ENTRYWISE in kept else Trait.NONE
        return Trait.CONVEX | Trait.SET | kept | steps

    def project(self, v: Array) -> Prox:
        return replace(self.function.prox(v, 0.0), value=lambda: np.zeros(len(v)))
