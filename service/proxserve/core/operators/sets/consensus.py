import math

import numpy as np

from proxserve.core.arrays import Array, Shape
from proxserve.core.function import Prox, Term, Trait, build
from proxserve.core.operators.base import CONVEX_SET, Set, projection
from proxserve.core.operators.parts import of_differences


class Consensus(Set):
    """Points whose rows are all equal, or a vector's entries. The projection averages them."""

    name = "consensus"
    other_names = "all_equal average"
    formula = "x[0] = x[1] = ..."
    example = {"v": [[1.0, 2.0], [3.0, 6.0]]}
    base_traits = CONVEX_SET | Trait.CONE | Trait.ARRAY_STEP

    def project(self, v: Array) -> Prox:
        return projection(_averaged(v), _averaged)

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        weights = steps.min(axis=1, keepdims=True) / steps
        shares = weights / weights.sum(axis=1, keepdims=True)

        def averaged(x: Array) -> Array:
            mean = (shares * x).sum(axis=1, keepdims=True)
            ends = x.min(axis=1, keepdims=True), x.max(axis=1, keepdims=True)
            return np.repeat(mean.clip(*ends), x.shape[1], axis=1)  # equal rows come back exactly

        return projection(averaged(v), averaged)

    def parts(self, shape: Shape) -> list[Term]:
        return [of_differences(build("point"), shape, lag=math.prod(shape[1:]))]


def _averaged(x: Array) -> Array:
    count = x.shape[1]
    # Dividing first avoids overflow, and the second pass gives equal rows back exactly.
    mean = (x / count).sum(axis=1, keepdims=True)
    mean += 2 * ((x / 2 - mean / 2) / count).sum(axis=1, keepdims=True)
    return np.repeat(mean, count, axis=1)
