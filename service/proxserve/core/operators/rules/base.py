"""What the rules on one function share: its traits, its hypothesis and where its failures lie."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, reduce
from typing import Annotated, ClassVar, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from proxserve.core.arrays import Array, Shape
from proxserve.core.fields import Listed, param
from proxserve.core.function import Function, Matvec, Nested, Prox, Step, Trait
from proxserve.core.geometry import Bregman
from proxserve.core.operators.base import Set, Whole, fitting
from proxserve.core.operators.entrywise.bregman import bregman_prox
from proxserve.core.operators.rules.subgradient import velocity_of
from proxserve.core.operators.rules.ties import sum_rounded_to_odd
from proxserve.core.operators.steps import is_zero
from proxserve.core.run import Report, combined
from proxserve.errors import InvalidInput, located

Result = TypeVar("Result")

COMPUTATION = Trait.DERIVATIVE | Trait.EXACT | Trait.LIGHT
"""What a rule keeps when it calls the prox of g once."""
ANALYSIS = Trait.CONVEX | Trait.FINITE | Trait.SMOOTH | Trait.COMPLEX
"""What a linear change of variables keeps, as does a smooth convex term."""
COORDINATES = Trait.ENTRYWISE | Trait.ARRAY_STEP | Trait.EVEN | Trait.SYMMETRIC
"""What a rule keeps when it treats every entry alike."""

# A light operator takes up to about a millisecond, and LIGHT promises a few.
_MOST_LIGHT_OPERATORS = 5
_PROPERTIES = {
    Trait.SET: "a set",
    Trait.HOMOGENEOUS: "a cone",
    Trait.CONVEX: "convex",
    Trait.ENTRYWISE: "a sum over entries",
    Trait.EVEN: "even in each entry",
    Trait.SYMMETRIC: "symmetric in its entries",
}


def _operator_count(function: Function) -> int:
    inner = [function.function] if isinstance(function, Wrapper) else []
    return 1 + sum(map(_operator_count, getattr(function, "functions", inner)))


def _limited(rule: Function, traits: Trait) -> Trait:
    # Many light operators, nested or listed, are not light together.
    if Trait.LIGHT in traits and _operator_count(rule) > _MOST_LIGHT_OPERATORS:
        traits &= ~Trait.LIGHT
    # A weight of 0 reaches g as a step of 0, which has lost the metric to project in.
    if rule.weight == 0 and not traits & (Trait.FINITE | Trait.ENTRYWISE | Trait.SET):
        traits &= ~Trait.ARRAY_STEP
    return traits


class Wrapper(Function):
    """A function made of one other, g. `base_traits` are those it has whatever g is."""

    kind: ClassVar[str] = "rule"
    base_traits = Trait.NONE
    hypothesis: ClassVar[Trait] = Trait.NONE
    """What g must be."""
    inherited: ClassVar[Trait]
    """The traits that the rule has when g has them."""

    function: Nested = param("The function g.")

    @model_validator(mode="after")
    def _meets_hypothesis(self) -> Self:
        lacking = self.hypothesis & ~self.function.traits
        for trait, words in _PROPERTIES.items():
            if trait in lacking:
                detail = f"must be {words} for {self.name}, and this {self.function.name} is not"
                raise InvalidInput(detail, "function")
        return self

    @cached_property
    def traits(self) -> Trait:
        # Cached, or a rule that asks twice would cost twice as much at every level of nesting.
        traits = self.adjusted(self.base_traits | (self.function.traits & self.inherited))
        return _limited(self, traits)

    def adjusted(self, traits: Trait) -> Trait:
        """Override it where the parameters add to the traits or take from them."""
        return traits

    def inner_shape(self, shape: Shape) -> Shape:
        """The shape of g's points. Raise unless the rule's own parameters suit `shape`."""
        return shape

    def check(self, shape: Shape) -> None:
        inner = self.inner_shape(shape)
        with located("function"):
            self.function.check(inner)

    def inner_value(self, x: Array) -> Array:
        with located("function"):
            return self.function.value(x)

    def inner_prox(self, v: Array, step: Step) -> Prox:
        if self._nearest and is_zero(step) and np.array_equal(self._nearest[0][0], v):
            return self._nearest[0][1]
        with located("function"):
            return self.function.prox(v, step)

    def inner_bregman_prox(self, problem: Bregman) -> Prox:
        with located("function"):
            return bregman_prox(self.function, problem)

    @cached_property
    def _nearest(self) -> list[tuple[Array, Prox]]:
        return []

    def nearest_in_domain(self, u: Array) -> Prox:
        """g's prox for a step of 0. A rule's is kept, as rules around may ask for it again."""
        prox = self.inner_prox(u, 0.0)
        if self.function.kind == "rule":
            prox = replace(prox, value=cache(prox.value))
            self._nearest[:] = [(u.copy(), prox)]
        return prox

    def inner_velocity(self, u: Array, inner: Prox, step: Step) -> Array:
        with located("function"):
            return velocity_of(self.function, u, inner, step)

    def shifted(self, v: Array, shift: Array, step: Step) -> Array:
        """v + shift, as a point for g's prox."""
        has_ties = Trait.CONVEX not in self.function.traits and not is_zero(step)
        return fitting(sum_rounded_to_odd(v, shift) if has_ties and np.isrealobj(v) else v + shift)


class Rule(Wrapper, Whole):
    """A rule that gives `unit_value` and `unit_prox`."""


class SetRule(Wrapper, Set):
    """A rule that always makes a set, and gives `project`."""


class Several(Whole):
    """A function made of a list of others."""

    kind: ClassVar[str] = "rule"
    base_traits = Trait.NONE
    inherited: ClassVar[Trait]
    """The traits that the rule has when every function has them."""

    functions: Annotated[list[Nested], Listed, Field(min_length=1)] = param("The functions.")

    @cached_property
    def traits(self) -> Trait:
        traits = reduce(operator.and_, (f.traits for f in self.functions), self.inherited)
        return _limited(self, traits)

    def each(self, call: Callable[[Function, int], Result]) -> list[Result]:
        """Call with each function and its index, and say which one failed."""
        results = []
        for index, function in enumerate(self.functions):
            with located("functions", index):
                results.append(call(function, index))
        return results


def combined_reports(proxes: Sequence[Prox]) -> list[Report]:
    iterated = (prox.reports for prox in proxes if prox.reports)
    return [combined(reports) for reports in zip(*iterated, strict=True)]


def all_jacobians(proxes: Sequence[Prox]) -> list[Matvec] | None:
    found = [prox.derivative for prox in proxes if prox.derivative is not None]
    return found if len(found) == len(proxes) else None
