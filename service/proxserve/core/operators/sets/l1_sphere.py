import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.function import Prox
from proxserve.core.numerics.norms import sums
from proxserve.core.numerics.selection import simplex_threshold
from proxserve.core.numerics.weighted.thresholds import simplex_level
from proxserve.core.operators.base import projection
from proxserve.core.operators.sets.l2_sphere import Sphere


class L1Sphere(Sphere):
    """The boundary of the l1 ball. From inside, an entry of 0 becomes positive."""

    name = "l1_sphere"
    other_names = "IndSphereL1"
    formula = "sum(abs(x)) = radius"
    example = {"v": [0.3, -0.1], "radius": 1.0}

    def project(self, v: Array) -> Prox:
        threshold = simplex_threshold(np.abs(v), self.radius)
        # Adding 0 turns -0 into 0.
        x = threshold.shrink(v + 0.0)
        return projection(x, unique=sums(np.abs(x) * (v == 0)) == 0)

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        sizes = simplex_level(np.abs(v), steps, self.radius).excess
        x = np.where(v < 0, -sizes, sizes) + 0.0
        return projection(x, unique=sums(sizes * (v == 0)) == 0)
