"""Norms, the rank and the log-determinant, each lifted from a function of a vector."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from proxserve.core.arrays import Array, Shape
from proxserve.core.bases import Whole
from proxserve.core.function import Function, Prox, Trait
from proxserve.core.operators.entrywise.half_line import NegLog
from proxserve.core.operators.entrywise.jumps import L0
from proxserve.core.operators.entrywise.thresholds import L1
from proxserve.core.operators.matrices.lifting import (
    Eigenvalues,
    SingularValues,
    Spectrum,
    as_matrices,
)
from proxserve.core.operators.norms import Linf
from proxserve.core.operators.traits import DIRECT, DIRECT_CONVEX


class _Lifted(Whole):
    family = "Matrices"
    spectrum: ClassVar[type[Spectrum]] = SingularValues
    of_values: ClassVar[Function]

    def check(self, shape: Shape) -> None:
        self.spectrum.vector_shape(shape)

    def unit_value(self, x: Array) -> Array:
        return self.spectrum.value(self.of_values, x)

    def unit_prox(self, v: Array, t: float) -> Prox:
        return self.spectrum.prox(self.of_values, v, t)


class Nuclear(_Lifted):
    """The nuclear norm, whose prox soft-thresholds the singular values.

    The Jacobian counts a singular value at the threshold as kept.
    """

    name = "nuclear"
    formula = "the sum of the singular values"
    example = {"v": [[3.0, 1.0, 0.0], [1.0, 2.0, 1.0]], "step": 2.0}
    base_traits = DIRECT_CONVEX | Trait.FINITE | Trait.COMPLEX
    of_values = L1.model_validate({})


class SpectralNorm(_Lifted):
    """The operator norm, whose prox lowers the largest singular values to a common level."""

    name = "spectral_norm"
    formula = "the largest singular value"
    example = {"v": [[3.0, 1.0, 0.0], [1.0, 2.0, 1.0]]}
    base_traits = DIRECT_CONVEX | Trait.FINITE
    of_values = Linf.model_validate({})


class Rank(_Lifted):
    """The rank, whose prox hard-thresholds the singular values. Those at rounding level are 0."""

    name = "rank"
    formula = "the number of non-zero singular values"
    example = {"v": [[3.0, 1.0, 0.0], [1.0, 2.0, 1.0]], "step": 2.0}
    base_traits = DIRECT | Trait.FINITE
    of_values = L0.model_validate({})


class NegLogDet(_Lifted):
    """The log barrier of symmetric positive definite matrices. `v` need not be symmetric."""

    name = "neg_log_det"
    formula = "-log(det(X))"
    example = {"v": [[1.0, 2.0], [2.0, 1.0]]}
    base_traits = DIRECT_CONVEX
    spectrum = Eigenvalues
    of_values = NegLog.model_validate({})

    def unit_value(self, x: Array) -> Array:
        return _by_determinant(x, super().unit_value(x))

    def unit_prox(self, v: Array, t: float) -> Prox:
        prox = super().unit_prox(v, t)
        return replace(prox, value=lambda: _by_determinant(prox.x, prox.value()))


def _by_determinant(x: Array, by_eigenvalues: Array) -> Array:
    """Near the boundary the value hangs on the rounding of x, so take it from x as it stands."""
    signs, logs = np.linalg.slogdet(as_matrices(x))
    return np.where((signs > 0) & np.isfinite(by_eigenvalues), -logs, by_eigenvalues)
