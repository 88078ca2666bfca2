import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.fields import NonNegative, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.groups import Polar
from proxserve.core.numerics.weighted.lengths import onto_sphere
from proxserve.core.operators.base import DIRECT, Set, projection


class Sphere(Set):
    base_traits = DIRECT | Trait.SET | Trait.EVEN | Trait.SYMMETRIC | Trait.ARRAY_STEP

    radius: NonNegative = param("The radius.", 1.0)


class L2Sphere(Sphere):
    """The Euclidean sphere. From 0, it is reached along the first axis."""

    name = "l2_sphere"
    other_names = "sphere normalize IndSphereL2"
    formula = "norm(x) = radius"
    example = {"v": [0.3, -0.4], "radius": 1.0}

    def project(self, v: Array) -> Prox:
        polar = Polar(v)
        x = polar.resized(np.full_like(polar.lengths, self.radius))
        return projection(x, unique=(polar.lengths[:, 0] > 0) | (self.radius == 0))

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        x, unique = onto_sphere(v, steps, self.radius)
        return projection(x, unique=unique)
