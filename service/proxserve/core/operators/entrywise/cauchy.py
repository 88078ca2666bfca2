import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.fields import PositiveNumbers, param
from proxserve.core.function import Trait
from proxserve.core.numerics.roots import smooth_root
from proxserve.core.operators.entrywise.nonconvex import Candidates, Jumping


def _cauchy_equation(x: Array, u: Array, t: Array, square: Array) -> tuple[Array, Array, Array]:
    inverse = 1 / (square + x * x)
    rate, share = 2 * t * inverse, x * x * inverse
    return x - u + rate * x, 1 + rate * (1 - 2 * share), rate * x * inverse * (8 * share - 6)


class Cauchy(Jumping):
    """The Cauchy, or Lorentzian, loss. Its prox jumps once step * weight > 4 scale^2."""

    name = "cauchy"
    other_names = "lorentzian student_t"
    formula = "log(1 + (x / scale)^2)"
    example = {"v": [0.5, 2.0, -4.0], "scale": 1.0}
    base_traits = Jumping.base_traits | Trait.SMOOTH

    scale: PositiveNumbers = param("Where the loss turns from convex to concave.", 1.0)

    def entry_value(self, x: Array) -> Array:
        return np.log1p((x / self.scale) ** 2)

    def candidates(self, v: Array, t: Array) -> Candidates:
        u, square = np.abs(v), self.scale**2
        given = (u, t, square)
        # The residual is concave and then convex. It has a local maximum and then a local minimum,
        # or else only rises, and then its inflection stands for both.
        has_peak = t > 4 * square
        trough = np.sqrt(np.where(has_peak, t - square + np.sqrt(t * (t - 4 * square)), 3 * square))
        peak = np.where(has_peak, self.scale * np.sqrt(square + 2 * t) / trough, trough)
        has_near = _cauchy_equation(peak, *given)[0] >= 0
        has_far = _cauchy_equation(trough, *given)[0] < 0
        least = u * (square / (square + 2 * t))
        # The first search finds a root wherever there is one, so the second seldom has work to do.
        lower, upper = np.where(has_near, least, trough), np.where(has_near, np.minimum(u, peak), u)
        near = smooth_root(_cauchy_equation, lower, upper, np.where(has_near, least, u), *given)
        has_both = has_near & has_far
        far = smooth_root(_cauchy_equation, np.where(has_both, trough, u), u, u, *given)
        far = np.where(has_both, far, near)
        rise = np.log1p((far - near) * (far + near) / (square + near * near))
        return Candidates(near, far, (far - near) * (u - (far + near) / 2), t * rise)

    def entry_gradient(self, x: Array) -> Array:
        return 2 * x / (self.scale**2 + x * x)

    def entry_curvature(self, x: Array) -> Array:
        return 2 * (self.scale - x) * (self.scale + x) / (self.scale**2 + x * x) ** 2
