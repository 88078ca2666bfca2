import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Trait
from proxserve.core.operators.conjugates import only
from proxserve.core.operators.entrywise.base import HalfLine


def positive_root(v: Array, t: Array) -> Array:
    """The root of x^2 - v x - t that is not negative."""
    # The two roots multiply to -t, so dividing avoids cancellation where v < 0.
    larger = np.abs(v) / 2 + np.sqrt(v * v / 4 + t)
    return np.where(v >= 0, larger, t / larger)


class Barrier(HalfLine):
    """It rises without bound towards 0, so it is smooth wherever it is finite."""

    @property
    def traits(self) -> Trait:
        return super().traits | (Trait.SMOOTH if self.bars_every_entry() else Trait.NONE)

    def bars_every_entry(self) -> bool:
        return bool(self.weight.all())


class NegLog(Barrier):
    """The log barrier, which keeps every entry positive."""

    name = "neg_log"
    other_names = "log_barrier burg"
    formula = "-log(x)"
    example = {"v": [-1.0, 0.0, 3.0], "step": 4.0}

    def entry_value(self, x: Array) -> Array:
        return -np.log(np.abs(x))

    def entry_prox(self, v: Array, t: Array) -> Array:
        return positive_root(v, t)

    def entry_gradient(self, x: Array) -> Array:
        return -1 / x

    def entry_curvature(self, x: Array) -> Array:
        return 1 / (x * x)

    def entry_conjugate(self, y: Array) -> Array:
        return only(y < 0, -1 - np.log(-y))

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        logs = form.variables(u.shape)
        form.exponential(logs, 1.0, u)
        form.minimize(-self.weight * logs)
        return True
