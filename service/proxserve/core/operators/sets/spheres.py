"""Spheres: the boundaries of balls, which are not convex."""

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.bases import Set, projection
from proxserve.core.fields import NonNegative, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.groups import Polar
from proxserve.core.numerics.norms import sums
from proxserve.core.numerics.selection import simplex_threshold
from proxserve.core.operators.traits import DIRECT


class _Sphere(Set):
    base_traits = DIRECT | Trait.SET | Trait.EVEN | Trait.SYMMETRIC

    radius: NonNegative = param("The radius.", 1.0)


class L1Sphere(_Sphere):
    """The boundary of the l1 ball. From inside, an entry of 0 becomes positive."""

    name = "l1_sphere"
    formula = "sum(abs(x)) = radius"
    example = {"v": [0.3, -0.1], "radius": 1.0}

    def project(self, v: Array) -> Prox:
        threshold = simplex_threshold(np.abs(v), self.radius)
        # Adding 0 turns -0 into 0.
        x = threshold.shrink(v + 0.0)
        return projection(x, unique=sums(np.abs(x) * (v == 0)) == 0)


class L2Sphere(_Sphere):
    """The Euclidean sphere. From 0, it is reached along the first axis."""

    name = "l2_sphere"
    formula = "norm(x) = radius"
    example = {"v": [0.3, -0.4], "radius": 1.0}

    def project(self, v: Array) -> Prox:
        polar = Polar(v)
        x = polar.resized(np.full_like(polar.lengths, self.radius))
        return projection(x, unique=(polar.lengths[:, 0] > 0) | (self.radius == 0))
