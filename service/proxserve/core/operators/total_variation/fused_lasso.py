import numpy as np

from proxserve.core.arrays import Array, Shape, rows
from proxserve.core.fields import NonNegative, param
from proxserve.core.function import Prox, Term, build
from proxserve.core.numerics.norms import sums
from proxserve.core.numerics.taut_string import variation
from proxserve.core.operators.base import SUBLINEAR, Whole, passed_on, require_vector
from proxserve.core.operators.entrywise.l1 import soft_threshold
from proxserve.core.operators.parts import of_differences, part, scaled
from proxserve.core.operators.total_variation.tv1d import variation_prox


class FusedLasso(Whole):
    """Sparse and piecewise constant: the prox of `tv1d`, then soft thresholding."""

    name = "fused_lasso"
    other_names = "flsa"
    formula = "l1 * norm1(x) + tv * tv1d(x)"
    example = {"v": [0.0, 0.4, 5.0, 4.6, 0.0], "l1": 0.8}
    base_traits = SUBLINEAR

    l1: NonNegative = param("The weight of the l1 norm.", 1.0)
    tv: NonNegative = param("The weight of the total variation.", 1.0)

    def check(self, shape: Shape) -> None:
        require_vector(shape)

    def unit_value(self, x: Array) -> Array:
        return sums(self.l1 * np.abs(x)) + variation(rows(x), np.array(self.tv))

    def unit_prox(self, v: Array, t: float) -> Prox:
        fused, threshold = variation_prox(v, np.array(self.tv), t), t * self.l1 if self.l1 else 0.0
        x = soft_threshold(fused.x, threshold)
        return passed_on(
            fused,
            x,
            lambda jacobian, d: jacobian(d) * (np.abs(fused.x) >= threshold),
            lambda: self.unit_value(x),
        )

    def parts(self, shape: Shape) -> list[Term]:
        entries, jumps = (
            scaled(build("l1", weight=each), self.weight) for each in (self.l1, self.tv)
        )
        return [part(entries), of_differences(jumps, shape)]
