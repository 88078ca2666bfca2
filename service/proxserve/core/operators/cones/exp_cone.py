import numpy as np
from scipy import special

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Mask
from proxserve.core.conic_form import ConicForm
from proxserve.core.numerics.norms import dots, norms
from proxserve.core.operators.cones.base import Contact, CurvedCone
from proxserve.core.operators.cones.cone_roots import exp_cone_exponents


class ExpCone(CurvedCone):
    """The exponential cone. Where x[1] > 0 on the cone, the derivative is the identity."""

    name = "exp_cone"
    other_names = "exponential_cone IndExpPrimal"
    formula = "closure of x[1] * exp(x[0] / x[1]) <= x[2], x[1] > 0"
    example = {"v": [1.0, 1.0, 1.0]}

    def regions(self, v: Array) -> tuple[Mask, Mask, Mask]:
        r, s, t = v.T
        inside = (s > 0) & (t > 0) & (s * np.exp(r / s) <= t)
        polar = (r > 0) & (t < 0) & (r * np.exp(s / r - 1) <= -t)
        return inside, polar, (r <= 0) & (s <= 0)

    def flat_slopes(self, v: Array) -> Array:
        return np.where(v[:, 2:] > 0, [1.0, 0.0, 1.0], [1.0, 0.0, 0.0])

    def contact(self, v: Array) -> Contact:
        rho = exp_cone_exponents(v)
        # (rho, 1, exp(rho)) and (1, 1 - rho, -exp(-rho)), each divided by its exponential if large.
        below, above = np.exp(np.minimum(rho, 0.0)), np.exp(-np.maximum(rho, 0.0))
        ray = np.column_stack([rho * above, above, below])
        normal = np.column_stack([below, (1 - rho) * below, -above])
        ray_norm, normal_norm = norms(ray), norms(normal)
        ray, normal = ray / ray_norm[:, np.newaxis], normal / normal_norm[:, np.newaxis]
        length, distance = np.maximum(dots(v, ray), 0.0), np.maximum(dots(v, normal), 0.0)
        log_bend = np.log(distance) - np.log(length) + rho + 3 * np.log(ray_norm / normal_norm)
        slope = np.where(length > 0, special.expit(-log_bend), 0.0)
        return Contact(length[:, np.newaxis] * ray, ray, normal, slope[:, np.newaxis])

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        u = u.reshape(-1, 3)
        form.exponential(u[:, 0], u[:, 1], u[:, 2])
        return True
