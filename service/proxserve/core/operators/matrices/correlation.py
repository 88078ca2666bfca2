from dataclasses import replace

import numpy as np

from proxserve.core.arrays import Array, Mask, Shape
from proxserve.core.function import Iterative, Prox, Term, Trait, build
from proxserve.core.operators.base import Set, projection
from proxserve.core.operators.cones.psd_cone import PsdCone
from proxserve.core.operators.matrices.lifting import Eigenvalues, as_matrices
from proxserve.core.operators.parts import linear_map, part
from proxserve.core.solvers.nearest_correlation import nearest_correlation
from proxserve.core.tolerances import MEMBERSHIP_TOLERANCE


class Correlation(Set, Iterative):
    """Correlation matrices. `v` need not be symmetric, and `x` is in the set even if unconverged.

    `tol` bounds the error of the diagonal before it is rescaled to exactly 1.
    """

    name = "correlation"
    other_names = "nearest_correlation elliptope"
    formula = "X is positive semidefinite, with X[i, i] = 1"
    example = {"v": [[1.0, 1.0, 0.0], [1.0, 1.0, 1.0], [0.0, 1.0, 1.0]]}
    base_traits = Trait.CONVEX | Trait.SET
    default_max_iterations = 500

    def check(self, shape: Shape) -> None:
        Eigenvalues.vector_shape(shape)

    def contains(self, x: Array) -> Mask:
        diagonals = as_matrices(x).diagonal(axis1=1, axis2=2)
        unit = (np.abs(diagonals - 1) <= MEMBERSHIP_TOLERANCE).all(axis=1)
        return np.asarray(unit & PsdCone.model_validate({}).contains(x))

    def project(self, v: Array) -> Prox:
        solved = [
            nearest_correlation(m, self.tolerance, self.iteration_limit) for m in as_matrices(v)
        ]
        x, reports = zip(*solved, strict=True)
        return replace(projection(np.reshape(x, v.shape)), reports=reports)

    def parts(self, shape: Shape) -> list[Term]:
        diagonal = linear_map("select", indices=np.arange(shape[0]) * (shape[0] + 1))
        return [part(build("psd_cone")), part(build("point", p=1.0), diagonal)]
