import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.fields import PositiveNumbers, param
from proxserve.core.function import Trait
from proxserve.core.numerics.roots import increasing_root
from proxserve.core.operators.entrywise.nonconvex import Candidates, Jumping


def _cauchy_equation(x: Array, u: Array, t: Array, square: Array) -> tuple[Array, Array]:
    total = square + x * x
    return x - u + 2 * t * x / total, 1 + 2 * t / total * ((square - x * x) / total)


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
        # The residual has a local maximum and then a local minimum, or else only rises.
        has_peak = t > 4 * square
        trough = np.sqrt(t - square + np.sqrt(t * (t - 4 * square)))
        peak = np.where(has_peak, self.scale * np.sqrt(square + 2 * t) / trough, u)
        has_near = ~has_peak | (_cauchy_equation(peak, *given)[0] >= 0)
        has_far = has_peak & (~has_near | (_cauchy_equation(trough, *given)[0] < 0))
        least = u / (1 + 2 * t / square)
        top = np.where(has_near, np.minimum(u, peak), least)
        near = increasing_root(_cauchy_equation, least, top, least, *given)
        far = increasing_root(_cauchy_equation, np.where(has_far, trough, u), u, u, *given)
        near, far = np.where(has_near, near, far), np.where(has_far, far, near)
        rise = np.log1p((far - near) * (far + near) / (square + near * near))
        return Candidates(near, far, (far - near) * (u - (far + near) / 2), t * rise)

    def entry_gradient(self, x: Array) -> Array:
        return 2 * x / (self.scale**2 + x * x)

    def entry_curvature(self, x: Array) -> Array:
        return 2 * (self.scale - x) * (self.scale + x) / (self.scale**2 + x * x) ** 2
