from proxserve.core.affine import Affine
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Function, Trait, build
from proxserve.core.operators.base import SUBLINEAR
from proxserve.core.operators.entrywise.l1 import L1
from proxserve.core.operators.matrices.base import SpectralFunction
from proxserve.core.operators.matrices.semidefinite import fits_bordered, matrices_of, nuclear_norms


class Nuclear(SpectralFunction):
    """The nuclear norm, whose prox soft-thresholds the singular values.

    The Jacobian counts a singular value at the threshold as kept.
    """

    name = "nuclear"
    other_names = "trace_norm schatten_1 singular_value_thresholding svt"
    formula = "the sum of the singular values"
    example = {"v": [[3.0, 1.0, 0.0], [1.0, 2.0, 1.0]], "step": 2.0}
    base_traits = SUBLINEAR | Trait.COMPLEX
    of_values = L1.model_validate({})

    def conjugate(self) -> Function:
        return build("spectral_ball", radius=self.weight)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        if not fits_bordered(form, x := matrices_of(u)):
            return False
        form.minimize(self.weight * nuclear_norms(form, x))
        return True
