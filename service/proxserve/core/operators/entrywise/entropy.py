import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.operators.entrywise.base import HalfLine
from proxserve.core.operators.entrywise.exp import exp_prox


class Entropy(HalfLine):
    """The negative entropy, which is 0 at x = 0."""

    name = "entropy"
    other_names = "negative_entropy shannon boltzmann xlogx"
    formula = "x log(x) on x >= 0"
    example = {"v": [-1.0, 1.0, 10.0]}

    def entry_value(self, x: Array) -> Array:
        return np.where(x > 0, x * np.log(x), 0.0)

    def entry_prox(self, v: Array, t: Array) -> Array:
        # log x solves the exponential's equation, with a step of 1 / t.
        log = exp_prox(v / t - 1, 1 / t)
        # Beyond t, x has more digits than its logarithm, and the equation gives them back.
        return np.where(np.exp(log) > t, v - t * (log + 1), np.exp(log))

    def entry_slope(self, v: Array, x: Array, t: Array) -> Array:
        return x / (x + t)

    def entry_conjugate(self, y: Array) -> Array:
        return np.exp(y - 1)

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        entropies = form.variables(u.shape)
        form.exponential(entropies, u, 1.0)
        form.minimize(-self.weight * entropies)
        return True
