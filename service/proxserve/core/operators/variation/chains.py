"""Penalties on the differences of neighbouring entries of a vector."""

import math
import sys
from typing import Annotated

import numpy as np

from proxserve.core.arrays import Array, Shape, fit, rows
from proxserve.core.bases import Whole
from proxserve.core.fields import EmptyIsAbsent, NonNegative, NonNegativeNumbers, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.isotonic import run_means
from proxserve.core.numerics.norms import sums
from proxserve.core.numerics.taut_string import denoise, variation
from proxserve.core.operators.entrywise.thresholds import soft_threshold
from proxserve.core.operators.traits import DIRECT_CONVEX
from proxserve.errors import BadPoint


def require_vector(shape: Shape) -> None:
    """A row or a column will do."""
    if math.prod(shape) != max(shape):
        hint = "set batch to take each row by itself"
        raise BadPoint(f"must be a vector, but has shape {list(shape)}; {hint}")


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
    family = "Total variation"
    formula = "sum(edge_weights * abs(x[i+1] - x[i]))"
    example = {"v": [0.0, 0.4, 5.0, 4.6, 0.0]}
    base_traits = DIRECT_CONVEX | Trait.FINITE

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


class FusedLasso(Whole):
    """Sparse and piecewise constant: the prox of `tv1d`, then soft thresholding."""

    name = "fused_lasso"
    family = "Total variation"
    formula = "l1 * norm1(x) + tv * tv1d(x)"
    example = {"v": [0.0, 0.4, 5.0, 4.6, 0.0], "l1": 0.8}
    base_traits = DIRECT_CONVEX | Trait.FINITE

    l1: NonNegative = param("The weight of the l1 norm.", 1.0)
    tv: NonNegative = param("The weight of the total variation.", 1.0)

    def check(self, shape: Shape) -> None:
        require_vector(shape)

    def unit_value(self, x: Array) -> Array:
        return sums(self.l1 * np.abs(x)) + variation(rows(x), np.array(self.tv))

    def unit_prox(self, v: Array, t: float) -> Prox:
        fused, threshold = variation_prox(v, np.array(self.tv), t), t * self.l1 if self.l1 else 0.0
        x = soft_threshold(fused.x, threshold)

        def derivative(directions: Array) -> Array:
            assert fused.derivative is not None
            return fused.derivative(directions) * (np.abs(fused.x) >= threshold)

        return Prox(x, lambda: self.unit_value(x), derivative)
