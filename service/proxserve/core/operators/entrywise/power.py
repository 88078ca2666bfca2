import numpy as np

from proxserve.core.affine import Affine, spread
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import param
from proxserve.core.function import Trait
from proxserve.core.numerics.roots import increasing_root
from proxserve.core.operators.conjugates import at_most, only
from proxserve.core.operators.entrywise.base import CONVEX, Exponents
from proxserve.core.operators.entrywise.nonconvex import Candidates, Jumping


def _power_equation(x: Array, u: Array, t: Array, p: Array) -> tuple[Array, Array]:
    move = t * p * x**p / x
    return x - u + move, 1 + (p - 1) * move / x


class Power(Jumping):
    """Any power of the magnitude. Below p = 1 it is not convex, and has no derivative."""

    name = "power"
    other_names = "bridge lp lq half_threshold"
    formula = "abs(x)^p"
    example = {"v": [3.0, -0.5, -2.0], "p": 1.5}
    base_traits = Jumping.base_traits | CONVEX

    p: Exponents = param("The power.")

    @property
    def traits(self) -> Trait:
        least = self.p.min()
        if least < 1:
            return super().traits & ~(Trait.CONVEX | Trait.DERIVATIVE)
        return super().traits | (Trait.SMOOTH if least >= 2 else Trait.NONE)

    def entry_value(self, x: Array) -> Array:
        return np.abs(x) ** self.p

    def candidates(self, v: Array, t: Array) -> Candidates:
        u, p = np.abs(v), self.p
        # For p < 1, the root would be `level` if it were exactly as good as 0.
        concave = np.minimum(p, 1.0)
        level = u * (2 - 2 * concave) / (2 - concave)
        gain = np.where(level > 0, level * level / level**concave, u)
        cost = t * (2 - 2 * concave)
        # For p > 1, one of the two terms of x + t p x^(p - 1) makes up half of u or more.
        start = np.where(p > 1, np.minimum(u, (u / (t * p)) ** (1 / np.where(p > 1, p - 1, 1))), u)
        lower = np.where((gain < cost) | (p == 1), u, level)
        root = increasing_root(_power_equation, lower, u, start, u, t, p)
        return Candidates(0.0, np.where(p == 1, np.maximum(u - t, 0.0), root), gain, cost)

    def entry_gradient(self, x: Array) -> Array:
        return np.copysign(self.p * np.abs(x) ** (self.p - 1), x)

    def entry_curvature(self, x: Array) -> Array:
        kinked = np.where(x == 0, np.inf, 0.0)
        return np.where(self.p == 1, kinked, self.p * (self.p - 1) * np.abs(x) ** (self.p - 2))

    def entry_conjugate(self, y: Array) -> Array:
        size, p = np.abs(y), self.p
        return np.where(p == 1, only(at_most(size, 1), 0.0), (p - 1) * (size / p) ** (p / (p - 1)))

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        p, weight, u = spread(self.p, u.shape), spread(self.weight, u.shape), u.reshape(-1)
        form.minimize(weight[p == 1] * form.magnitudes(u[p == 1]))
        form.minimize_squares(u[p == 2], 2 * weight[p == 2])
        other = (p != 1) & (p != 2)
        powers = form.variables(p[other].shape)
        form.power(powers, 1.0, u[other], 1 / p[other])
        form.minimize(weight[other] * powers)
        return True
