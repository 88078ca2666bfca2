from dataclasses import replace
from typing import Annotated

import numpy as np

from proxserve.core.arrays import Array, Shape, rows
from proxserve.core.fields import Integer, Range, param
from proxserve.core.function import Iterative, Prox, Term, Trait, build
from proxserve.core.operators.base import DIRECT_CONVEX, Whole, require_vector
from proxserve.core.operators.parts import of_differences
from proxserve.core.operators.total_variation.tv1d import variation_prox
from proxserve.core.run import Report, current_run
from proxserve.core.solvers.variation.base import Candidate, prox_by_point
from proxserve.core.solvers.variation.trends import TrendFiltering, polynomial_fit


class TrendFilter(Whole, Iterative):
    """Its prox is piecewise polynomial, of degree `order` - 1. Order 1 is `tv1d`, and is exact.

    `tol` bounds the duality gap as a share of the objective. From order 8 on, pieces of thousands
    of entries may be beyond float64, and are then not `converged`.
    """

    name = "trend_filter"
    other_names = "l1_trend_filtering"
    formula = "norm1(diff(x, order))"
    example = {"v": [0.0, 1.2, 1.9, 3.1, 2.0, 0.9, 0.1], "step": 0.5}
    base_traits = Trait.CONVEX | Trait.FINITE | Trait.HOMOGENEOUS
    default_max_iterations = 200

    order: Annotated[Integer, Range(at_least=1, at_most=10)] = param(
        "How many times to take differences.", 2
    )

    @property
    def traits(self) -> Trait:
        return self.base_traits | DIRECT_CONVEX if self.order == 1 else self.base_traits

    def check(self, shape: Shape) -> None:
        require_vector(shape)

    def unit_value(self, x: Array) -> Array:
        return np.asarray(np.abs(np.diff(rows(x), self.order)).sum(axis=1))

    def unit_prox(self, v: Array, t: float) -> Prox:
        if self.order == 1:
            return variation_prox(v, np.array(1.0), t)
        if v[0].size <= self.order:
            reports = [Report("converged", 0, "interior_point")] * len(v)
            return Prox(v.copy(), lambda: np.zeros(len(v)), reports=reports)
        current_run().require_entries(6 * (self.order + 2) * v[0].size, "the Newton system")

        def solve(vector: Array, t: float) -> tuple[Candidate, Report]:
            return TrendFiltering(vector, t, self.order, self.tolerance).solve(self.iteration_limit)

        flat = prox_by_point(rows(v), t, lambda y: polynomial_fit(y, self.order), solve)
        return replace(flat, x=flat.x.reshape(v.shape))

    def parts(self, shape: Shape) -> list[Term]:
        return [of_differences(build("l1", weight=self.weight), shape, self.order)]
