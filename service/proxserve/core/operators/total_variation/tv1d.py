import math
import sys
from typing import Annotated

import numpy as np

from proxserve.core.arrays import Array, Shape, fit, rows
from proxserve.core.fields import EmptyIsAbsent, NonNegativeNumbers, param
from proxserve.core.function import Prox, Term, Trait, build
from proxserve.core.numerics.isotonic import run_means
from proxserve.core.numerics.taut_string import denoise, variation
from proxserve.core.numerics.weighted.chains import fit_chain
from proxserve.core.operators.base import SUBLINEAR, Whole, require_vector
from proxserve.core.operators.parts import of_differences, scaled


def variation_prox(v: Array, weights: Array, t: float) -> Prox:
    """The prox of t times the weighted total variation of each flattened point."""
    # The product of a step and a weight may have overflowed, and infinity times 0 is NaN.
    widths = min(t, sys.float_info.max) * weights
    x = denoise(rows(v), widths)

    def derivative(directions: Array) -> Array:
        joined = (x[:, 1:] == x[:, :-1]) & (widths > 0)
        return run_means(directions, np.flatnonzero(~np.pad(joined, ((0, 0), (1, 0)))))

    return Prox(x.reshape(v.shape), lambda: variation(x, weights), derivative)


class Tv1d(Whole):
    """The total variation of a vector, whose prox is exact and takes linear time.

    The Jacobian averages over each run of equal entries in x.
    """

    name = "tv1d"
    other_names = "total_variation taut_string TotalVariation1D"
    formula = "sum(edge_weights * abs(x[i+1] - x[i]))"
    example = {"v": [0.0, 0.4, 5.0, 4.6, 0.0]}
    base_traits = SUBLINEAR | Trait.ARRAY_STEP

    edge_weights: Annotated[NonNegativeNumbers | None, EmptyIsAbsent] = param(
        "One number, or one for each difference.", 1.0
    )

    def _weights(self, shape: Shape) -> Array:
        if self.edge_weights is None:
            return np.array(1.0)
        if self.edge_weights.size == 1:
            return self.edge_weights.reshape(())
        return fit(self.edge_weights, (math.prod(shape) - 1,), "edge_weights")

    def check(self, shape: Shape) -> None:
        require_vector(shape)
        self._weights(shape)

    def unit_value(self, x: Array) -> Array:
        return variation(rows(x), self._weights(x.shape[1:]))

    def unit_prox(self, v: Array, t: float) -> Prox:
        return variation_prox(v, self._weights(v.shape[1:]), t)

    def unit_weighted_prox(self, v: Array, t: Array) -> Prox:
        weights = self._weights(v.shape[1:])
        x, derivative = fit_chain(rows(v), rows(t), weights, weights)
        return Prox(x.reshape(v.shape), lambda: variation(x, weights), derivative)

    def parts(self, shape: Shape) -> list[Term]:
        return [
            of_differences(scaled(build("l1", weight=self._weights(shape)), self.weight), shape)
        ]
