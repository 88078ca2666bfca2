import math

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Matvec
from proxserve.core.numerics.norms import norms
from proxserve.core.operators.cones.base import VectorCone
from proxserve.core.operators.cones.second_order_cone import project_second_order


def _rotated(v: Array) -> Array:
    """The reflection that swaps the rotated cone with the second-order one."""
    first, second = math.sqrt(0.5) * v[:, :1], math.sqrt(0.5) * v[:, 1:2]
    return np.hstack([first + second, first - second, v[:, 2:]])


class RotatedCone(VectorCone):
    """The rotated second-order cone. On the cone, the derivative is the identity."""

    name = "rotated_cone"
    other_names = "rotated_second_order_cone IndRotatedSOC"
    formula = "norm(x[2:])^2 <= 2 * x[0] * x[1], x[0] >= 0, x[1] >= 0"
    example = {"v": [1.0, 0.5, 3.0, -1.0]}
    least_size = 2

    def project_rows(self, v: Array) -> tuple[Array, Matvec]:
        nearest, derivative = project_second_order(_rotated(v))
        x = _rotated(nearest)
        # Rotating back loses the smaller of x[0] and x[1], but the boundary's equation gives it.
        larger, length = x[:, :2].max(axis=1), norms(x[:, 2:])
        smaller = np.where(larger > 0, length / larger * (length / 2), 0.0)
        x[np.arange(len(x)), x[:, :2].argmin(axis=1)] = smaller
        bound = math.sqrt(2) * np.sqrt(v[:, :2]).prod(axis=1)
        inside = (norms(v[:, 2:]) <= bound)[:, np.newaxis]
        return (
            np.where(inside, v, x),
            lambda d: np.where(inside, d, _rotated(derivative(_rotated(d)))),
        )

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        u = u.reshape(len(u), -1)
        form.rotated(u[:, :1], u[:, 1:2], u[:, 2:])
        return True
