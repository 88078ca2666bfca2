"""Roots of many increasing functions, by Newton's method safeguarded with bisection."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.sweeps.elementary import rough_exp, rough_log
from proxserve.core.numerics.sweeps.tracing import Traced

Equation = Callable[..., tuple[Array, Array]]
"""Takes x and the parameters, entry by entry, to the residual and its derivative."""
Line = tuple[Array | float, Array | float]

# Newton's method may creep, so it gets half the 80 turns in which bisection ends any bracket.
_NEWTON_TURNS = 40
# A fair start needs 2 to 4, and a double root gains a factor of 3 in each.
_HALLEY_TURNS = 16
# Halley's method cubes the error, so after a step this small, relatively, 2^-57 is left.
_LAST_STEP = 2.0**-19


def midpoint(lower: Array, upper: Array) -> Array:
    """A point that about halves the floats between two bounds, which may be infinite.

    It is one of the bounds only where no float lies between them.
    """
    limits = np.finfo(lower.dtype)
    with np.errstate(all="ignore"):
        near = np.maximum(np.minimum(np.abs(lower), np.abs(upper)), limits.smallest_subnormal)
        far = np.minimum(np.maximum(np.abs(lower), np.abs(upper)), limits.max)
        # Within two binades the floats are about evenly spaced, and beyond that geometrically.
        size = np.where(far > 4 * near, np.sqrt(near) * np.sqrt(far), near + (far - near) / 2)
    return np.where(lower >= 0, size, np.where(upper <= 0, -size, 0.0)).clip(lower, upper)


class RootSearch:
    """Newton steps kept in a bracket, for `equation(x, *parameters) = 0` at each entry.

    All the arrays broadcast together. The residual must change sign at most once in
    [lower, upper], from negative to positive; where it never does, the answer is the bound nearest
    to the root. Entries leave as they converge, so `equation` takes all it needs as `parameters`.
    Where it gives a derivative of NaN, the search bisects.
    """

    def __init__(
        self, equation: Equation, lower: Array, upper: Array, start: Array, *parameters: Array
    ) -> None:
        self._shape = np.broadcast(lower, upper, start, *parameters).shape
        self._equation = equation
        self._x = self._flat(np.clip(start, lower, upper))
        self._lower, self._upper = self._flat(lower), self._flat(upper)
        self._parameters = [self._flat(p) if np.ndim(p) else p for p in parameters]
        self._last_step = np.full_like(self._x, np.inf)
        self._roots = self._x.copy()
        self.pending: Indices = np.arange(self._x.size)
        """The flat positions of the entries that have not converged."""
        self.turns = 0

    def _flat(self, array: Array) -> Array:
        return np.broadcast_to(array, self._shape).ravel()

    @property
    def roots(self) -> Array:
        """The best estimates so far."""
        self._roots[self.pending] = self._x
        return self._roots.reshape(self._shape)

    def advance(self, tolerance: float = 0.0) -> None:
        """Take one step. An entry ends once its step or its bracket is this small, relatively."""
        x = self._x
        residual, slope = self._equation(x, *self._parameters)
        lower = np.where(residual > 0, self._lower, x)
        upper = np.where(residual < 0, self._upper, x)
        with np.errstate(all="ignore"):
            newton = np.where(np.isfinite(slope), x - residual / slope, np.nan)
            step = np.abs(newton - x)
            enough = max(tolerance, 4 * float(np.finfo(x.dtype).eps)) * np.abs(x)
            done = step <= enough
            # A step that shrinks more slowly than at a root of order 4 loses to bisection.
            useful = (lower < newton) & (newton < upper) & (step < 0.75 * self._last_step)
            x = newton.clip(lower, upper)
            guarded = np.flatnonzero(~(done | (useful & (self.turns < _NEWTON_TURNS))))
            if guarded.size:
                low, high = lower[guarded], upper[guarded]
                x[guarded] = middle = midpoint(low, high)
                narrow = high - low <= tolerance * np.abs(middle)
                done[guarded] = narrow | ~((low < middle) & (middle < high))
                step[guarded] = np.inf
        self._x, self._lower, self._upper, self._last_step = x, lower, upper, step
        self.turns += 1
        if done.any():
            self._keep(np.flatnonzero(~done))

    def _keep(self, left: Indices) -> None:
        self._roots[self.pending] = self._x
        self.pending, self._x = self.pending[left], self._x[left]
        self._lower, self._upper = self._lower[left], self._upper[left]
        self._last_step = self._last_step[left]
        self._parameters = [p[left] if np.ndim(p) else p for p in self._parameters]


def increasing_root(
    equation: Equation, lower: Array, upper: Array, start: Array, *parameters: Array
) -> Array:
    """The roots of a `RootSearch` that runs to the last digit."""
    search = RootSearch(equation, lower, upper, start, *parameters)
    while search.pending.size:
        search.advance()
    return search.roots


def smooth_root(
    equation: Callable[..., tuple[Array, Array, Array]],
    lower: Array,
    upper: Array,
    start: Array,
    *parameters: Any,
    degree: Array | float = 1.0,
) -> Array:
    """`increasing_root` for an entrywise formula, whose equation also gives the second derivative.

    In a compiled pass it is Halley's method, which doubts the entries that it does not settle.
    `degree` is about the highest power of x in the equation, if that can be in the hundreds.
    """
    given: list[object] = [lower, upper, start, *parameters]
    if (traced := next((x for x in given if isinstance(x, Traced)), None)) is None:
        return increasing_root(lambda *at: equation(*at)[:2], lower, upper, start, *parameters)
    last_step = _LAST_STEP / degree
    initial = {"x": np.clip(start, lower, upper), "lower": lower, "upper": upper}
    with traced.trace.repeated(**initial, turns=0.0, pending=1.0) as state:
        x, is_pending = state["x"], state["pending"] > 0
        residual, slope, curvature = equation(x, *parameters)
        low = np.where(residual < 0, x, state["lower"])
        high = np.where(residual > 0, x, state["upper"])
        inverse = 1 / slope
        newton = residual * inverse
        bend = newton * (curvature * inverse)
        # Halley's factor 1 / (1 - h) as a series, which far from the root stays near 1.
        h = np.clip(bend / 2, -0.5, 0.75)
        halley = np.clip(x - newton * (1 + h + h * h), lower, upper)
        is_small = (np.abs(newton) <= last_step * np.abs(x)) & (np.abs(bend) <= _LAST_STEP)
        is_last = (is_small & (inverse > 0)) | (low >= high)
        is_useful = is_last | ((low <= halley) & (halley <= high) & (halley != x))
        moved = np.where(low < high, np.where(is_useful, halley, (low + high) / 2), x)
        goes_on, turns = is_pending & ~is_last, state["turns"] + 1
        state.update(x=np.where(is_pending, moved, x), lower=low, upper=high, turns=turns)
        state.update(pending=np.where(goes_on, 1.0, 0.0), again=goes_on & (turns < _HALLEY_TURNS))
    traced.trace.doubt(goes_on)
    return cast(Array, state["x"])


def rough_log_root(first: Line, second: Line, start: Array) -> Array:
    """About the w at which exp(a + b w) + exp(c + d w) = 1, given the lines (a, b) and (c, d).

    That is an equation in two powers of x = exp(w). Its logarithm is convex and nearly straight,
    so two Newton steps do, from a start at which the larger term is 1.
    """
    (a, b), (c, d), w = first, second, start
    for _ in range(2):
        one, other = a + b * w, c + d * w
        ratio = rough_exp(-np.minimum(np.abs(one - other), 50))
        slope = np.where(one > other, b + ratio * d, d + ratio * b)
        w = w - (np.maximum(one, other) + rough_log(1 + ratio)) * (1 + ratio) / slope
    return w
