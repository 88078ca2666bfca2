from proxserve.core.function import Trait
from proxserve.core.operators.matrices.lifting import Eigenvalues
from proxserve.core.operators.rules.singular_values import OfSpectrum


class OfEigenvalues(OfSpectrum):
    """A function of a symmetric matrix's eigenvalues. g must not depend on their order.

    It is infinite on other matrices, so the prox sees the symmetric part of `v`.
    """

    name = "eigenvalues"
    other_names = "spectral_function"
    formula = "g(the eigenvalues of X), for X = X'"
    example = {"v": [[1.0, 0.5], [0.5, 0.8]], "function": {"operator": "simplex"}}
    hypothesis = Trait.SYMMETRIC
    spectrum = Eigenvalues
