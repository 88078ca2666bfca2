"""Cones of points whose entries are in order, or agree."""

import numpy as np

from proxserve.core.arrays import Array, Shape, rows
from proxserve.core.bases import Set, projection
from proxserve.core.fields import Flag, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics import isotonic
from proxserve.core.operators.traits import CONVEX_SET
from proxserve.core.operators.variation.chains import require_vector


class Isotonic(Set):
    """Monotone vectors: isotonic regression. The Jacobian averages over each pool of entries."""

    name = "isotonic"
    formula = "x[i] <= x[i+1], or the reverse"
    example = {"v": [3.0, 1.0, 1.0, 4.0]}
    base_traits = CONVEX_SET | Trait.CONE

    increasing: Flag = param("False for decreasing vectors.", True)

    def check(self, shape: Shape) -> None:
        require_vector(shape)

    def project(self, v: Array) -> Prox:
        pools = isotonic.Isotonic(rows(v) if self.increasing else -rows(v))
        x = pools.fit if self.increasing else -pools.fit
        return projection(x.reshape(v.shape), pools.derivative)


class Consensus(Set):
    """Points whose rows are all equal, or a vector's entries. The projection averages them."""

    name = "consensus"
    formula = "x[0] = x[1] = ..."
    example = {"v": [[1.0, 2.0], [3.0, 6.0]]}
    base_traits = CONVEX_SET | Trait.CONE

    def project(self, v: Array) -> Prox:
        return projection(_averaged(v), _averaged)


def _averaged(x: Array) -> Array:
    count = x.shape[1]
    # Dividing first avoids overflow, and the second pass gives equal rows back exactly.
    mean = (x / count).sum(axis=1, keepdims=True)
    mean += 2 * ((x / 2 - mean / 2) / count).sum(axis=1, keepdims=True)
    return np.repeat(mean, count, axis=1)
