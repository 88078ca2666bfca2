import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Function, Trait, build
from proxserve.core.numerics.norms import SAFE_SQUARES
from proxserve.core.operators.entrywise.base import PENALTY, Entrywise, is_extended


class L2Squared(Entrywise):
    """Half the squared Euclidean norm: the ridge penalty, whose prox scales the point down."""

    name = "l2_squared"
    other_names = "ridge tikhonov weight_decay square sum_squares squared_norm l2_loss SqrNormL2"
    formula = "x^2 / 2"
    example = {"v": [3.0, -0.5, -2.0], "step": 1.0}
    base_traits = PENALTY | Trait.COMPLEX | Trait.SMOOTH | Trait.QUADRATIC
    takes_any_scale = True

    def entry_value(self, x: Array) -> Array:
        return x * x / 2

    def entry_prox(self, v: Array, t: Array) -> Array:
        return v / (1 + t)

    def entry_minimizer(self, v: Array, t: Array) -> tuple[Array, None]:
        # numpy would divide by a complex 1 + t, which takes several times as long.
        return v * (1 / (1 + t)) if v.dtype.kind == "c" else self.entry_prox(v, t), None

    def _total(self, x: Array) -> Array:
        if self.weight.size == 1 and not is_extended(x):
            squares = np.vecdot(rows(x), rows(x)).real
            if squares.min() > SAFE_SQUARES and squares.max() < np.inf:
                return np.asarray(self.weight.item() * (squares / 2))
        return super()._total(x)

    def gradient(self, x: Array) -> Array:
        return self.weight * x

    def entry_gradient(self, x: Array) -> Array:
        return x

    def entry_curvature(self, x: Array) -> Array:
        return np.ones(x.shape)

    def conjugate(self) -> Function:
        return build("l2_squared", weight=1 / self.weight)

    def entry_conjugate(self, y: Array) -> Array:
        return np.abs(y) * (np.abs(y) / 2)

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        form.minimize_squares(u, self.weight)
        return True
