import numpy as np

from proxserve.core.affine import Affine, spread
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import param
from proxserve.core.function import Trait
from proxserve.core.numerics.roots import rough_log_root, smooth_root
from proxserve.core.numerics.sweeps.elementary import rough_log
from proxserve.core.operators.conjugates import at_most, only
from proxserve.core.operators.entrywise.base import CONVEX, Exponents
from proxserve.core.operators.entrywise.nonconvex import Candidates, Jumping


def _power_equation(x: Array, u: Array, t: Array, p: Array) -> tuple[Array, Array, Array]:
    # Below 1/2, p - 1 would round. Above it, x^p may underflow where the move does not.
    inverse = 1 / x
    move = t * p * x ** np.where(p < 0.5, p, p - 1) * np.where(p < 0.5, inverse, 1.0)
    rate = (p - 1) * move * inverse
    return x - u + move, 1 + rate, (p - 2) * rate * inverse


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
        # In units of u the equation is y + k y^(p - 1) = 1. For p > 1, neither term exceeds 1.
        log_k = rough_log(t * p) + (p - 2) * rough_log(u)
        above = np.where(p > 1, np.minimum(-log_k * (1 / (p - 1)), 0.0), 0.0)
        guess = np.exp(rough_log(u) + rough_log_root((0.0, 1.0), (log_k, p - 1), above))
        # Just above p = 1, a wide range of u has a root below the smallest float.
        least_move = t * p * np.finfo(u.dtype).smallest_subnormal ** (np.clip(p, 1.0, 1.5) - 1)
        vanishes = (p > 1) & (p < 1.5) & (u < least_move)
        lower = np.where((gain < cost) | (p == 1), u, level)
        upper, start = np.where(vanishes, 0.0, u), np.where(guess < u, guess, u)
        root = smooth_root(_power_equation, lower, upper, start, u, t, p, degree=p + 1)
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
