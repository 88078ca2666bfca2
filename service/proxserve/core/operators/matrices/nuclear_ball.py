from proxserve.core.affine import Affine
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import NonNegative, param
from proxserve.core.function import Function, build
from proxserve.core.operators.base import CONVEX_SET
from proxserve.core.operators.matrices.base import SpectralSet
from proxserve.core.operators.matrices.semidefinite import fits_bordered, matrices_of, nuclear_norms


class NuclearBall(SpectralSet):
    """Matrices of bounded nuclear norm."""

    name = "nuclear_ball"
    other_names = "trace_ball trace_norm_ball"
    formula = "the sum of the singular values <= radius"
    example = {"v": [[3.0, 1.0, 0.0], [1.0, 2.0, 1.0]], "radius": 3.0}
    base_traits = CONVEX_SET

    radius: NonNegative = param("The largest nuclear norm.", 1.0)

    def allowed_values(self) -> Function:
        return build("l1_ball", radius=self.radius)

    def conjugate(self) -> Function:
        return build("spectral_norm", weight=self.radius)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        if not fits_bordered(form, x := matrices_of(u)):
            return False
        form.nonnegative(self.radius - nuclear_norms(form, x))
        return True
