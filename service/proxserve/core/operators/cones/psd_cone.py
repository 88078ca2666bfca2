from proxserve.core.affine import Affine
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Function, Trait, build
from proxserve.core.operators.base import CONVEX_SET
from proxserve.core.operators.matrices.base import SpectralSet
from proxserve.core.operators.matrices.lifting import Eigenvalues
from proxserve.core.operators.matrices.semidefinite import matrices_of, symmetrized


class PsdCone(SpectralSet):
    """Symmetric positive semidefinite matrices. `v` need not be symmetric."""

    name = "psd_cone"
    other_names = "psd positive_semidefinite semidefinite_cone"
    formula = "X = X', with no negative eigenvalue"
    example = {"v": [[1.0, 2.0], [2.0, 1.0]]}
    base_traits = CONVEX_SET | Trait.CONE | Trait.CONGRUENT
    spectrum = Eigenvalues

    def allowed_values(self) -> Function:
        return build("nonnegative")

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        if not form.has_room(len(u), u.shape[1]):
            return False
        form.semidefinite(symmetrized(form, matrices_of(u)))
        return True
