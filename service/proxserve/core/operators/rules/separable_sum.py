import math
import operator
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from proxserve.core.arrays import Array, Shape, rows
from proxserve.core.fields import Integers, Range, param
from proxserve.core.function import Function, Matvec, Prox, Step, Tangent, Term, Trait, build
from proxserve.core.geometry import Bregman
from proxserve.core.operators.conjugates import conjugate_of
from proxserve.core.operators.entrywise.bregman import bregman_prox
from proxserve.core.operators.parts import linear_map, part, scaled
from proxserve.core.operators.rules.base import (
    ANALYSIS,
    COMPUTATION,
    COORDINATES,
    Several,
    all_jacobians,
    combined_reports,
)
from proxserve.core.operators.rules.subgradient import tangent, velocity_of
from proxserve.errors import InvalidInput


class SeparableSum(Several):
    """Each function on its own slice: of a vector's entries, or of a matrix's rows."""

    name = "separable_sum"
    other_names = "block_separable VStack SlicedSeparableSum"
    formula = "g1(x[:n1]) + g2(x[n1:n1 + n2]) + ..."
    example = {
        "v": [3.0, 3.0, 4.0],
        "functions": [{"operator": "l1"}, {"operator": "l2"}],
        "sizes": [1, 2],
    }
    inherited = ANALYSIS | COMPUTATION | Trait.CONE | COORDINATES & ~Trait.SYMMETRIC

    sizes: Annotated[Integers, Range(at_least=1)] = param(
        "The length of each slice. They add up to the point's rows, or else to its entries."
    )

    @model_validator(mode="after")
    def _one_size_each(self) -> Self:
        if self.sizes.size != len(self.functions):
            counts = f"{self.sizes.size} entries, but there are {len(self.functions)} functions"
            raise InvalidInput(f"has {counts}", "sizes")
        return self

    @cached_property
    def _lengths(self) -> list[int]:
        return [int(size) for size in self.sizes.flat]

    def check(self, shape: Shape) -> None:
        total = sum(self._lengths)
        if total not in (shape[0], math.prod(shape)):
            raise InvalidInput(f"add up to {total}, but the point has shape {list(shape)}", "sizes")
        rest = shape[1:] if total == shape[0] else ()
        self.each(lambda f, i: f.check((self._lengths[i], *rest)))

    def _split(self, x: Array) -> list[Array]:
        ends = np.cumsum(self._lengths)
        return np.split(x if ends[-1] == x.shape[1] else rows(x), ends[:-1], axis=1)

    def _blockwise(self, maps: Sequence[Matvec]) -> Matvec:
        def apply(d: Array) -> Array:
            parts = [each(part) for each, part in zip(maps, self._split(d), strict=True)]
            return np.concatenate(parts, axis=1).reshape(d.shape)

        return apply

    def unit_value(self, x: Array) -> Array:
        parts = self._split(x)
        return np.asarray(np.sum(self.each(lambda f, i: f.value(parts[i])), axis=0))

    def unit_prox(self, v: Array, t: Step) -> Prox:
        parts = self._split(v)
        steps: Sequence[Step] = [t] * len(parts)
        if isinstance(t, np.ndarray):
            steps = self._split(np.broadcast_to(t, v.shape))
        proxes = self.each(lambda f, i: f.prox(parts[i], steps[i]))

        def touching() -> Tangent:
            each = self.each(lambda f, i: tangent(f, parts[i], proxes[i], steps[i]))
            slope = np.concatenate([one.slope for one in each], axis=1).reshape(v.shape)
            return Tangent(slope, lambda: np.sum([one.conjugate() for one in each], axis=0))

        def velocity() -> Array:
            each = self.each(lambda f, i: velocity_of(f, parts[i], proxes[i], steps[i]))
            return np.concatenate(each, axis=1).reshape(v.shape)

        jacobians = all_jacobians(proxes)
        return Prox(
            np.concatenate([prox.x for prox in proxes], axis=1).reshape(v.shape),
            lambda: np.sum([prox.value() for prox in proxes], axis=0),
            self._blockwise(jacobians) if jacobians else None,
            reduce(operator.and_, (prox.unique for prox in proxes)),
            combined_reports(proxes),
            tangent=touching,
            rounded=any(prox.rounded for prox in proxes),
            velocity=velocity,
        )

    @property
    def takes_geometry(self) -> bool:
        return all(f.takes_geometry for f in self.functions)

    def unit_bregman_prox(self, problem: Bregman) -> Prox:
        parts = [problem.of(*each) for each in zip(*map(self._split, problem.arrays), strict=True)]
        proxes = self.each(lambda f, i: bregman_prox(f, parts[i]))

        def joined(pieces: list[Array]) -> Array:
            return np.concatenate(pieces, axis=1).reshape(problem.v.shape)

        jacobians = all_jacobians(proxes)
        return Prox(
            joined([prox.x for prox in proxes]),
            lambda: np.sum([prox.value() for prox in proxes], axis=0),
            self._blockwise(jacobians) if jacobians else None,
            reports=combined_reports(proxes),
            velocity=lambda: joined([prox.velocity() for prox in proxes if prox.velocity]),
        )

    def unit_gradient(self, x: Array) -> Array:
        return self._blockwise([f.gradient for f in self.functions])(x)

    def unit_hessian(self, x: Array) -> Matvec:
        parts = self._split(x)
        return self._blockwise(self.each(lambda f, i: f.hessian(parts[i])))

    def unit_conjugate(self) -> Function:
        conjugates = [conjugate_of(f) for f in self.functions]
        return build("separable_sum", functions=conjugates, sizes=self.sizes)

    def parts(self, shape: Shape) -> list[Term]:
        ends = np.cumsum(self._lengths)
        axis = 0 if ends[-1] == shape[0] else None
        slices = np.split(np.arange(ends[-1]), ends[:-1])
        return [
            part(scaled(function, self.weight), linear_map("select", indices=indices, axis=axis))
            for function, indices in zip(self.functions, slices, strict=True)
        ]
