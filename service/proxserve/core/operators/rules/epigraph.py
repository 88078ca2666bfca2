import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Shape, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.norms import norms
from proxserve.core.operators.base import projection
from proxserve.core.operators.rules.base import SetRule
from proxserve.core.tolerances import FORMULA_ROUNDING, SMALLEST_NORMAL
from proxserve.errors import BadPoint, Overflow

_LARGEST = float(np.finfo(np.float64).max)
# A move below this share of the point has under three digits, too few for a normal.
_NO_MOVE = 1e-13


class Epigraph(SetRule):
    """The points on or above the graph of a convex function. The first entry is the height.

    On the graph the Jacobian is the one from above.
    """

    name = "epigraph"
    other_names = "epigraphical_projection"
    formula = "g(x[1:]) <= x[0]"
    example = {"v": [1.0, 3.0, -2.0], "function": {"operator": "l2_squared"}}
    hypothesis = Trait.CONVEX
    base_traits = Trait.CONVEX | Trait.SET
    inherited = Trait.DERIVATIVE | Trait.EXACT | Trait.HOMOGENEOUS

    def inner_shape(self, shape: Shape) -> Shape:
        size = math.prod(shape)
        if size < 2 or size != max(shape):
            raise BadPoint("must be a vector of a height and at least one more entry")
        return (size - 1,)

    def project(self, v: Array) -> Prox:
        # Each point needs a step of its own.
        each = [self._project_one(point[np.newaxis]) for point in rows(v)]

        def derivative(d: Array) -> Array:
            pairs = zip(each, rows(d)[:, np.newaxis], strict=True)
            moved = [prox.derivative(one) for prox, one in pairs if prox.derivative]
            return np.concatenate(moved).reshape(d.shape)

        x = np.concatenate([prox.x for prox in each]).reshape(v.shape)
        reports = [report for prox in each for report in prox.reports]
        return replace(projection(x, derivative), reports=reports)

    def _project_one(self, v: Array) -> Prox:
        """The answer is (height + rise, prox of rise * g), for the least rise that is feasible."""
        height, y = float(v[0, 0]), v[:, 1:]

        is_set = Trait.SET in self.function.traits

        @cache
        def solved(step: float) -> tuple[Prox, float]:
            prox = self.inner_prox(y, step)
            return prox, float(prox.value()[0])

        def excess(rise: float) -> float:
            return solved(rise)[1] - height - rise

        rise = max(-height, 0.0) if is_set else 0.0
        if not is_set and not excess(0.0) <= 0:
            start = excess(0.0) if excess(0.0) < math.inf else float(norms(v)[0]) or 1.0
            exact = Trait.EXACT in self.traits
            rise = _decreasing_root(excess, start, FORMULA_ROUNDING / 2 if exact else 1e-10)
        (inner, on_graph), top = solved(rise), height + rise
        # The sum cancels far below the graph, where g knows the digits. A steep g knows fewer.
        if rise > 0 and abs(on_graph - top) <= 2 * FORMULA_ROUNDING * (abs(height) + rise):
            top = on_graph
        x = np.concatenate([[[top]], inner.x], axis=1)

        length = norms(np.concatenate([[[rise]], y - inner.x], axis=1))[0]
        up, out = rise / length, (y - inner.x) / length

        @cache
        def along_normal() -> Array:
            assert inner.derivative is not None
            # A projection does not move along its normal, but its rounding would.
            return 0 * out if is_set else inner.derivative(out)

        def derivative(d: Array) -> Array:
            assert inner.derivative is not None
            lifted, moved = d[0, 0], inner.derivative(d[:, 1:])
            if rise > 0 and length > _NO_MOVE * norms(v):
                # The rise changes by just what keeps the point on the graph.
                damped = along_normal()
                slope = up * up + np.vdot(out, damped)
                excess_change = np.vdot(damped, d[:, 1:]) - up * lifted
                change = excess_change / slope if slope > 0 else 0.0
                lifted, moved = lifted + change * up, moved - change * damped
            return np.concatenate([[[lifted]], moved], axis=1)

        return replace(projection(x, derivative), reports=inner.reports)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        u = u.reshape(len(u), 1, -1)
        return all(
            form.at_most(u[i, 0, 0], partial(self.function.restate_in, form, u[i, :, 1:]))
            for i in range(len(u))
        )
        return True


def _decreasing_root(excess: Callable[[float], float], start: float, tolerance: float) -> float:
    """The positive root, of any size, of a decreasing function that may start at infinity."""
    from scipy.optimize import brentq

    low = high = max(start, SMALLEST_NORMAL)
    factor = 4.0
    while excess(high) > 0:
        if high == _LARGEST:
            raise Overflow("the projection does not fit in float64; rescale the problem")
        low, high, factor = high, min(high * factor, _LARGEST), factor * factor
    while excess(low) <= 0:
        if low == SMALLEST_NORMAL:
            return low
        low, high, factor = max(low / factor, SMALLEST_NORMAL), low, min(factor * factor, 1e16)
    while high > 16 * low or not math.isfinite(excess(low) - excess(high)):
        middle = math.sqrt(low) * math.sqrt(high)
        if not low < middle < high:
            return high
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    # In units of powers of two, which change no digit, the solver's products stay in range.
    across, up = (2.0 ** (math.frexp(size)[1] - 1) for size in (low, excess(low) - excess(high)))
    bracket = (low / across, high / across)
    root = brentq(
        lambda z: excess(z * across) / up,
        *bracket,
        xtol=SMALLEST_NORMAL,
        rtol=tolerance,
        maxiter=4000,
    )
    return float(root) * across
