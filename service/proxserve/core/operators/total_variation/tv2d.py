from dataclasses import replace

from proxserve.core.arrays import Array, Shape
from proxserve.core.fields import Flag, param
from proxserve.core.function import Iterative, Prox, Term, Trait
from proxserve.core.operators.base import Whole
from proxserve.core.operators.total_variation.tv import Tv
from proxserve.errors import BadPoint


class Tv2d(Whole, Iterative):
    """The total variation of an image, by forward differences that are 0 past the edge.

    `tol` bounds the duality gap as a share of the objective. Without it the bound is 1e-6, and a
    small image is solved more finely.
    """

    name = "tv2d"
    other_names = "total_variation rof"
    formula = "sum(norm((X[i+1, j] - X[i, j], X[i, j+1] - X[i, j])))"
    example = {"v": [[0.0, 0.2, 3.0], [0.1, 2.8, 3.1], [0.0, 3.0, 2.9]], "step": 0.5}
    base_traits = Trait.CONVEX | Trait.FINITE | Trait.HOMOGENEOUS
    default_tol = Tv.default_tol

    isotropic: Flag = param("Whether each norm is Euclidean, or else the sum of magnitudes.", True)

    def check(self, shape: Shape) -> None:
        if len(shape) != 2:
            raise BadPoint(f"must be a matrix, but has shape {list(shape)}; tv1d takes a vector")

    @property
    def _general(self) -> Tv:
        return Tv.model_validate(dict(self))

    def unit_value(self, x: Array) -> Array:
        return self._general.unit_value(x)

    def unit_prox(self, v: Array, t: float) -> Prox:
        return replace(self._general.unit_prox(v, t), details={})

    def parts(self, shape: Shape) -> list[Term] | None:
        return self._general.parts(shape)
