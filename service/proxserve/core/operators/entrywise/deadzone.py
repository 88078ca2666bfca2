import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Mask
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import NonNegativeNumbers, param
from proxserve.core.operators.conjugates import at_most, only
from proxserve.core.operators.entrywise.base import PENALTY, Entrywise, along


class Deadzone(Entrywise):
    """The epsilon-insensitive loss. Where x is held at a kink the derivative is 0."""

    name = "deadzone"
    other_names = "epsilon_insensitive vapnik svr"
    formula = "max(abs(x) - epsilon, 0)"
    example = {"v": [0.3, 1.2, -3.0], "epsilon": 0.5}
    base_traits = PENALTY

    epsilon: NonNegativeNumbers = param("Half the width of the zone that costs nothing.")

    def entry_value(self, x: Array) -> Array:
        return np.maximum(np.abs(x) - self.epsilon, 0.0)

    def entry_prox(self, v: Array, t: Array) -> Array:
        return along(v, np.clip(self.epsilon, np.abs(v) - t, np.abs(v)))

    def entry_slope(self, v: Array, x: Array, t: Array) -> Mask:
        return np.asarray(np.abs(x) != self.epsilon)

    def entry_conjugate(self, y: Array) -> Array:
        return only(at_most(np.abs(y), 1), self.epsilon * np.abs(y))

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        form.minimize(self.weight * form.maximum(u - self.epsilon, -u - self.epsilon, 0.0))
        return True
