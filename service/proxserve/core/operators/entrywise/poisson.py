import numpy as np
from scipy.special import xlogy

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import NonNegativeNumbers, param
from proxserve.core.function import build
from proxserve.core.operators.conjugates import at_most, only
from proxserve.core.operators.entrywise.neg_log import Barrier, positive_root
from proxserve.core.operators.parts import scaled


class Poisson(Barrier):
    """The negative log-likelihood of counts with means x. Where x is 0 the derivative is 0."""

    name = "poisson"
    other_names = "poisson_likelihood poisson_deviance"
    formula = "x - counts log(x) on x >= 0"
    example = {"v": [1.0, 2.0, 0.5], "counts": [4.0, 1.0, 0.0]}

    counts: NonNegativeNumbers = param("The observed counts, which need not be whole.", also="y b")

    def bars_every_entry(self) -> bool:
        return super().bars_every_entry() and bool(self.counts.all())

    def entry_value(self, x: Array) -> Array:
        return x - np.where(self.counts > 0, self.counts * np.log(x), 0.0)

    def entry_prox(self, v: Array, t: Array) -> Array:
        return positive_root(v - t, t * self.counts)

    def entry_gradient(self, x: Array) -> Array:
        return (x - self.counts) / x

    def entry_curvature(self, x: Array) -> Array:
        return np.where(x > 0, self.counts / (x * x), np.inf)

    def entry_conjugate(self, y: Array) -> Array:
        value = xlogy(self.counts, self.counts / np.maximum(1 - y, 0.0)) - self.counts
        return only(at_most(y, 1), np.where(self.counts > 0, value, 0.0))

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        # In units of its count, each mean is near 1 where the loss is least.
        units = np.where(self.counts > 0, self.counts, 1.0)
        form.minimize(self.weight * (u - self.counts * np.log(units)))
        return scaled(build("neg_log", weight=self.counts), self.weight).restate_in(form, u / units)
