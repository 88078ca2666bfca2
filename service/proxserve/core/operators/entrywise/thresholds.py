"""Penalties whose prox shrinks entries towards zero."""

import numpy as np

from proxserve.core.arrays import Array, Mask
from proxserve.core.bases import Entrywise
from proxserve.core.function import Trait


class L1(Entrywise):
    """The l1 norm, whose prox is soft thresholding."""

    name = "l1"
    formula = "abs(x)"
    example = {"v": [3.0, -0.5, -2.0], "step": 1.0}
    base_traits = (
        Trait.CONVEX | Trait.FINITE | Trait.EVEN | Trait.DERIVATIVE | Trait.EXACT | Trait.LIGHT
    )

    def entry_value(self, x: Array) -> Array:
        return np.abs(x)

    def entry_prox(self, v: Array, t: Array) -> Array:
        return v - np.clip(v, -t, t)

    def entry_slope(self, v: Array, x: Array, t: Array) -> Mask:
        return np.abs(v) >= t
