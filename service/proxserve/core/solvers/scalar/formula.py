"""A parsed formula with its derivatives, ready to evaluate."""

from functools import cached_property

import numpy as np

from proxserve.core.arrays import Array, Mask
from proxserve.core.solvers.scalar.calculus import derivative
from proxserve.core.solvers.scalar.facts import facts
from proxserve.core.solvers.scalar.intervals import enclosures, intervals
from proxserve.core.solvers.scalar.tree import LIMITS, ROUNDING, Node, Program

# Far below any float64 in extended precision, yet its low powers do not underflow.
_LEAST_NUDGE = np.sqrt(np.sqrt(LIMITS.tiny))
# Across two floats the curvature hardly changes, so a slope that gains this many times more jumps.
_BENDING = 4


def nudged(x: Array, side: Array | float) -> Array:
    """A point to that side of x, nearer than the next float64."""
    return np.asarray(x + side * np.maximum(4 * LIMITS.eps * np.abs(x), _LEAST_NUDGE))


def bounds(program: Program, x: Array, side: float, rounding: float) -> list[Array]:
    """The least and the greatest that the program's last root can truly be. NaN if unknown."""

    def ends(values: dict[Node, Array]) -> list[Array]:
        interval = intervals(values, rounding)[program.roots[-1]]
        return [interval[0], interval[-1]]

    return program.measure(ends, x, side)


class Formula:
    """Its methods take flat arrays, and answer in extended precision."""

    def __init__(self, tree: Node) -> None:
        self.tree = tree
        self.facts = facts(tree)[tree]

    @cached_property
    def values(self) -> Program:
        return Program(self.tree)

    @cached_property
    def slopes(self) -> Program:
        return Program(derivative(self.tree))

    @cached_property
    def slopes_and_curvatures(self) -> Program:
        (slope,) = self.slopes.roots
        return Program(slope, derivative(slope))

    @cached_property
    def all_three(self) -> Program:
        return Program(self.tree, *self.slopes_and_curvatures.roots)

    def value(self, x: Array, inward: Array) -> Array:
        """f(x). For a form like 0 log(0), its limit from the side that `inward` points to."""
        (value,) = self.values(x)
        if (unknown := np.isnan(value)).any():
            (value[unknown],) = self.values(nudged(x[unknown], inward[unknown]))
        return value

    def slope(self, x: Array, side: float = 1.0) -> Array:
        """The derivative from one side, which is a subgradient."""
        (slope,) = self.slopes(x, side)
        return self._mended(slope, x, side)

    def slope_and_curvature(self, x: Array) -> tuple[Array, Array]:
        """Both from the right."""
        slope, curvature = self.slopes_and_curvatures(x)
        return self._mended(slope, x, 1.0), curvature

    def curvature(self, x: Array) -> Array:
        """Of a convex formula, at each float64 inside its domain: infinite at a kink."""
        curvature = self._with_curvature(x)[1]
        if not self.facts.smooth:
            curvature[self._is_kink(x)] = np.inf
        return np.maximum(curvature, 0)

    def _with_curvature(self, x: Array) -> tuple[Array, Array]:
        """`slope_and_curvature`, but for the 0 times infinity in max(x, 0)^1.5 left of 0."""
        slope, curvature = self.slope_and_curvature(x)
        if (unknown := np.isnan(curvature)).any():
            beside = nudged(x[unknown].astype(curvature.dtype), 1.0)
            ends = enclosures(self.slopes_and_curvatures, beside, beside)[1]
            curvature[unknown] = ends.mean(axis=0)
        return slope, curvature

    def _is_kink(self, x: Array) -> Mask:
        """Whether the slope jumps between the floats beside x, by more than it could bend."""
        before, after = np.nextafter(x, -np.inf), np.nextafter(x, np.inf)
        (first, bend), (last, other) = map(self._with_curvature, (before, after))
        bent = _BENDING * np.fmax(np.fmax(bend, other), 0) * (after - before)
        jumps = np.flatnonzero(last - first > bent)
        _, once, again = np.unique(x[jumps], return_index=True, return_inverse=True)
        most = bounds(self.slopes, before[jumps[once]], 1.0, ROUNDING)[1]
        least = bounds(self.slopes, after[jumps[once]], 1.0, ROUNDING)[0]
        is_kink = np.zeros(len(x), dtype=bool)
        is_kink[jumps] = (least - most)[again] > bent[jumps]  # and than rounding explains
        return is_kink

    def _mended(self, slope: Array, x: Array, side: float) -> Array:
        # The chain rule meets 0 / 0 at the kink of sqrt(x^2), and 1 / 0 has lost its sign.
        if (unknown := ~np.isfinite(slope)).any():
            (slope[unknown],) = self.slopes(nudged(x[unknown], side), side)
        return slope
