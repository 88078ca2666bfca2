from typing import Annotated

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.fields import NonNegativeNumbers, Numbers, Range, param
from proxserve.core.operators.entrywise.nonconvex import Candidates, Jumping


class Scad(Jumping):
    """The smoothly clipped absolute deviation. Its prox jumps once step * weight >= a - 1."""

    name = "scad"
    other_names = "smoothly_clipped_absolute_deviation"
    formula = (
        "with u = abs(x), h = threshold: h u up to h; (2 a h u - u^2 - h^2) / (2 (a - 1)) up to "
        "a h; then (a + 1) h^2 / 2"
    )
    example = {"v": [0.5, 1.5, 3.0, -5.0], "threshold": 1.0, "a": 3.7}
    takes_any_scale = True

    threshold: NonNegativeNumbers = param("The slope at 0.", 1.0, also="lambda sigma")
    a: Annotated[Numbers, Range(above=1)] = param("The penalty is flat beyond a * threshold.", 3.7)

    def entry_value(self, x: Array) -> Array:
        h, a = self.threshold, self.a
        u = np.minimum(np.abs(x), a * h)
        bent = np.maximum(u - h, 0.0)
        penalty: Array = h * u - bent * bent * (0.5 / (a - 1))
        return penalty

    def candidates(self, v: Array, t: Array) -> Candidates:
        u, h, a = np.abs(v), self.threshold, self.a
        soft = np.maximum(u - t * h, 0.0)
        # The prox where t < a - 1, which keeps the objective convex.
        gradual = np.maximum(soft, u - np.maximum(a * h - u, 0.0) * (t / (a - 1 - t)))
        near, far = np.where(t < a - 1, gradual, soft), np.where(t < a - 1, gradual, u)
        gain = np.where(soft > 0, 2 * u, u * u)
        return Candidates(near, far, gain, np.where(soft > 0, (a + 1 + t) * h, t * (a + 1) * h * h))
