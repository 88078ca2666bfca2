import math

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Matvec
from proxserve.core.numerics.groups import Polar
from proxserve.core.operators.cones.base import VectorCone, along_boundary


def project_second_order(v: Array) -> tuple[Array, Matvec]:
    height, tail = v[:, :1], Polar(v[:, 1:])
    inside = tail.lengths <= height
    middle = np.maximum(height + (tail.lengths / 2 - height / 2), 0.0)
    lengths = np.where(inside, tail.lengths, middle)

    def derivative(d: Array) -> Array:
        on_boundary = math.sqrt(0.5) * (~inside & (lengths > 0))
        ray = on_boundary * np.hstack([np.ones_like(height), tail.directions])
        normal = np.hstack([-ray[:, :1], ray[:, 1:]])
        slope = np.where(lengths > 0, lengths / tail.lengths, inside)
        return along_boundary(d, ray, normal, slope)

    return np.hstack([np.where(inside, height, middle), tail.resized(lengths)]), derivative


class SecondOrderCone(VectorCone):
    """The Lorentz cone, with the height first. On the cone, the derivative is the identity."""

    name = "second_order_cone"
    other_names = "soc lorentz_cone ice_cream_cone"
    formula = "norm(x[1:]) <= x[0]"
    example = {"v": [1.0, 3.0, 4.0]}

    def project_rows(self, v: Array) -> tuple[Array, Matvec]:
        return project_second_order(v)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        u = u.reshape(len(u), -1)
        form.second_order(u[:, 0], u[:, 1:])
        return True
