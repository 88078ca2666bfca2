from proxserve.core.affine import Affine
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Function, build
from proxserve.core.operators.base import SUBLINEAR
from proxserve.core.operators.matrices.base import SpectralFunction
from proxserve.core.operators.matrices.semidefinite import (
    fits_bordered,
    matrices_of,
    spectral_at_most,
)
from proxserve.core.operators.norms.linf import Linf


class SpectralNorm(SpectralFunction):
    """The operator norm, whose prox lowers the largest singular values to a common level."""

    name = "spectral_norm"
    other_names = "operator_norm schatten_inf"
    formula = "the largest singular value"
    example = {"v": [[3.0, 1.0, 0.0], [1.0, 2.0, 1.0]]}
    base_traits = SUBLINEAR
    of_values = Linf.model_validate({})

    def conjugate(self) -> Function:
        return build("nuclear_ball", radius=self.weight)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        if not fits_bordered(form, x := matrices_of(u)):
            return False
        norms = form.variables(u.shape[:1])
        spectral_at_most(form, x, norms)
        form.minimize(self.weight * norms)
        return True
