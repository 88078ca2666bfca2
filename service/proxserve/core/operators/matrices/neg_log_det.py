from dataclasses import replace

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Prox, Trait, build
from proxserve.core.operators.base import DIRECT_CONVEX
from proxserve.core.operators.entrywise.neg_log import NegLog
from proxserve.core.operators.matrices.base import SpectralFunction
from proxserve.core.operators.matrices.lifting import Eigenvalues, as_matrices
from proxserve.core.operators.matrices.semidefinite import (
    bordered,
    diagonal_of,
    fits_bordered,
    lower_triangular,
    matrices_of,
    symmetrized,
)
from proxserve.core.operators.parts import scaled


class NegLogDet(SpectralFunction):
    """The log barrier of symmetric positive definite matrices. `v` need not be symmetric."""

    name = "neg_log_det"
    other_names = "logdet log_determinant"
    formula = "-log(det(X))"
    example = {"v": [[1.0, 2.0], [2.0, 1.0]]}
    base_traits = DIRECT_CONVEX | Trait.CONGRUENT
    spectrum = Eigenvalues
    of_values = NegLog.model_validate({})

    def unit_value(self, x: Array) -> Array:
        return _by_determinant(x, super().unit_value(x))

    def unit_prox(self, v: Array, t: float) -> Prox:
        prox = super().unit_prox(v, t)
        return replace(prox, value=lambda: _by_determinant(prox.x, prox.value()))

    def unit_conjugate_value(self, y: Array) -> Array | None:
        return self.of_values.conjugate_value(Eigenvalues.of(y).values)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        if not self.weight:
            return build("psd_cone").restate_in(form, u)
        if not fits_bordered(form, x := matrices_of(u)):
            return False
        # X is at least Z diag(Z)^-1 Z', whose determinant is the product of Z's diagonal.
        z = lower_triangular(form, *x.shape[:2])
        bordered(form, symmetrized(form, x), z, z * np.eye(x.shape[1]))
        return scaled(self.of_values, self.weight).restate_in(form, diagonal_of(z))


def _by_determinant(x: Array, by_eigenvalues: Array) -> Array:
    """Near the boundary the value hangs on the rounding of x, so take it from x as it stands."""
    signs, logs = np.linalg.slogdet(as_matrices(x))
    return np.where((signs > 0) & np.isfinite(by_eigenvalues), -logs, by_eigenvalues)
