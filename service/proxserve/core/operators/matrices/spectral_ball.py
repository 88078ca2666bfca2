import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import NonNegative, param
from proxserve.core.function import Function, build
from proxserve.core.operators.base import CONVEX_SET
from proxserve.core.operators.matrices.base import SpectralSet
from proxserve.core.operators.matrices.semidefinite import (
    fits_bordered,
    matrices_of,
    spectral_at_most,
)


class SpectralBall(SpectralSet):
    """Matrices of bounded operator norm: the projection clips the singular values."""

    name = "spectral_ball"
    other_names = "operator_norm_ball singular_value_clipping"
    formula = "the largest singular value <= radius"
    example = {"v": [[3.0, 1.0, 0.0], [1.0, 2.0, 1.0]], "radius": 2.0}
    base_traits = CONVEX_SET

    radius: NonNegative = param("The largest operator norm.", 1.0)

    def allowed_values(self) -> Function:
        return build("linf_ball", radius=self.radius)

    def conjugate(self) -> Function:
        return build("nuclear", weight=self.radius)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        if not fits_bordered(form, x := matrices_of(u)):
            return False
        spectral_at_most(form, x, Affine.of(np.full(len(u), self.radius)))
        return True
