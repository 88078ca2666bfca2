import math
from typing import Annotated

import numpy as np
from scipy import special

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Mask
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import Number, Range, param
from proxserve.core.numerics.norms import norms
from proxserve.core.operators.cones.base import Contact, CurvedCone
from proxserve.core.operators.cones.cone_roots import power_cone_splits


def _unit(logs: Array) -> tuple[Array, Array]:
    """The unit vector along (exp(logs), 1), and the log of the norm that it is divided by."""
    logs = np.column_stack([logs, np.zeros(len(logs))])
    top = logs.max(axis=1, keepdims=True)
    scaled = np.exp(logs - top)
    lengths = norms(scaled)[:, np.newaxis]
    return scaled / lengths, top + np.log(lengths)


class PowerCone(CurvedCone):
    """The power cone of three entries. On the cone, the derivative is the identity."""

    name = "power_cone"
    other_names = "pow_cone"
    formula = "x[0]^alpha * x[1]^(1 - alpha) >= abs(x[2]), x[0] >= 0, x[1] >= 0"
    example = {"v": [1.0, 2.0, -3.0], "alpha": 0.3}

    alpha: Annotated[Number, Range(above=0, below=1)] = param("The exponent of x[0].")

    @property
    def _powers(self) -> Array:
        return np.array([self.alpha, 1 - self.alpha])

    def regions(self, v: Array) -> tuple[Mask, Mask, Mask]:
        base, height, powers = v[:, :2], np.abs(v[:, 2]), self._powers
        mean = (np.abs(base) ** powers).prod(axis=1)
        inside = (base >= 0).all(axis=1) & (height <= mean)
        polar = (base <= 0).all(axis=1) & (height * (powers**powers).prod() <= mean)
        return inside, polar, height == 0

    def flat_slopes(self, v: Array) -> Array:
        # Off an edge of the cone, x[2] follows v[2] only if the edge's exponent is above a half.
        kept = v[:, :2] > 0
        if self.alpha == 0.5:
            follows = 1 / (1 - 2 * v[:, :2].min(axis=1) / v[:, :2].max(axis=1))
        else:
            follows = np.where(kept @ self._powers > 0.5, 1.0, 0.0)
        return np.column_stack([kept, follows]).astype(np.float64)

    def contact(self, v: Array) -> Contact:
        base, height, powers = v[:, :2], np.abs(v[:, 2:]), self._powers
        log_ratios, split = power_cone_splits(v, self.alpha)
        z, drop = height * special.expit(split), height * special.expit(-split)
        root = np.sqrt(powers * z) * np.sqrt(drop)
        larger = np.abs(base) / 2 + np.hypot(base / 2, root)
        signs = np.column_stack([np.ones_like(base), np.sign(v[:, 2])])
        x = np.hstack([np.where(base >= 0, larger, root * np.fmin(root / larger, 1.0)), z])
        ray, log_ray_norm = _unit(log_ratios)
        normal, log_normal_norm = _unit(np.log(powers) - log_ratios)
        turning = log_ray_norm - log_normal_norm - log_ratios.sum(axis=1, keepdims=True)
        log_bend = 2 * turning - split + math.log(self.alpha * (1 - self.alpha))
        normal *= [-1.0, -1.0, 1.0]
        return Contact(signs * x, signs * ray, signs * normal, special.expit(-log_bend))

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        u = u.reshape(-1, 3)
        form.power(u[:, 0], u[:, 1], u[:, 2], self.alpha)
        return True
