"""The prox of t s g(y / s) at (height, w), by a search for s.

For a fixed s the best y is s z, where z is the prox of (t / s) g at w / s. With q the subgradient
of g that this prox reveals, the best s then solves

    s = max(height + t g*(q), 0)

The right side never rises with s, so the root lies between any s and its right side.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxserve.core.arrays import Array, Indices, Mask
from proxserve.core.function import Function, Prox, Step, Trait
from proxserve.core.numerics.norms import dots, norms
from proxserve.core.numerics.roots import RootSearch
from proxserve.core.operators.base import fitting
from proxserve.core.operators.rules.subgradient import tangent, velocity_of
from proxserve.core.operators.steps import fitting_step
from proxserve.core.tolerances import DOT_ROUNDING, EPSILON, FORMULA_ROUNDING
from proxserve.errors import Overflow

# This share of the point stands for s = 0. Even a root of it is below one rounding.
_VANISHING = 2.0**-200
# No s is less, so that w / s and t / s fit in float64 with room for g's own products.
_LEAST = 2.0**-900
# A difference over this share of s keeps half the digits of the slope.
_SPAN = 2.0**-26
# Newton's step from this near is right to the last digit.
_TOLERANCE = 1e-12
# Rounding that would not keep a search from that tolerance.
_ROUNDING = _TOLERANCE / 10


class _Piece(NamedTuple):
    """g's prox for some of the points."""

    rows: slice
    u: Array
    step: Step
    prox: Prox


class Search:
    """Each row of w is a point. f is homogeneous, so each is solved in units of its own size."""

    def __init__(self, g: Function, height: Array, w: Array, t: float) -> None:
        self.g = g
        self._weighs = t > 0 and Trait.SET not in g.traits
        sizes = np.maximum(np.abs(height), np.abs(w).max(axis=1))
        self.units = np.ldexp(1.0, np.frexp(np.where(sizes > 0, sizes, t))[1] - 1)
        self.height, self.w = height / self.units, w / self.units[:, np.newaxis]
        self.t = fitting_step(t / self.units, t) if self._weighs else np.ones(len(w))
        # An iteration in g would not reach the digits that a smaller s needs.
        self._vanishing = _VANISHING if g.traits & (Trait.EXACT | Trait.ENTRYWISE) else EPSILON
        wanted = self._vanishing * np.minimum(self.t, 1 / self.t)
        self.least = np.maximum(wanted, _LEAST * np.maximum(self.t, 1.0))
        self._cut_short = self.least > wanted

    def _pieces(self, s: Array, w: Array, t: Array) -> list[_Piece]:
        g, u = self.g, fitting(w / s[:, np.newaxis])
        steps = fitting_step(t / s, 1.0)
        each: list[tuple[slice, Step]]
        if not self._weighs:
            each = [(slice(None), float(Trait.SET in g.traits))]
        elif Trait.ENTRYWISE in g.traits:
            each = [(slice(None), steps[:, np.newaxis])]
        else:
            each = [(slice(i, i + 1), step) for i, step in enumerate(steps.tolist())]
        return [_Piece(rows, u[rows], step, g.prox(u[rows], step)) for rows, step in each]

    def _rise(self, s: Array, which: Indices) -> Array:
        """t g*(q) = t (q.z - g(z)). It overflows only upwards, as s falls."""
        g, w, t = self.g, self.w[which], self.t[which]
        pieces = self._pieces(s, w, t)
        u, z = w / s[:, np.newaxis], np.concatenate([piece.prox.x for piece in pieces])
        value = t * np.concatenate([piece.prox.value() for piece in pieces]) if self._weighs else 0
        sizes = np.abs(w) if self._weighs else np.abs(w) * (u != z)
        rise = s * dots(u - z, z) - value
        rounding = FORMULA_ROUNDING * (dots(sizes, np.abs(z)) + np.abs(value))
        # The terms cancel as s nears 0. Further proxes recover the digits, if they are exact.
        if Trait.EXACT not in g.traits or not (self._weighs or Trait.SET in g.traits):
            rise -= rounding  # so that no s is held above 0 by noise
        elif (lost := ~(rounding <= _ROUNDING * (s + np.abs(self.height[which])))).any():
            pieces = pieces if lost.all() else self._pieces(s[lost], w[lost], t[lost])
            each = [tangent(g, u, prox, step).conjugate() for _, u, step, prox in pieces]
            rise[lost] = (t if self._weighs else s)[lost] * np.concatenate(each)
        return np.where(self._is_origin(s, z, w), -np.inf, np.where(np.isnan(rise), np.inf, rise))

    def _is_origin(self, s: Array, z: Array, w: Array) -> Mask:
        """Whether (s, s z) is only rounding, which a prox that mixes entries leaves in z."""
        if Trait.ENTRYWISE in self.g.traits:
            return np.zeros(len(s), dtype=bool)
        return np.asarray(s * np.maximum(norms(z), 1.0) <= _TOLERANCE * norms(w))

    def _equation(self, s: Array, which: Array) -> tuple[Array, Array]:
        twice, height = np.tile(which, 2).astype(np.intp), self.height[which.astype(np.intp)]
        both = np.concatenate([s, s * (1 + _SPAN)])
        rise, beyond = np.split(self._rise(both, twice), 2)
        residual = s - height - rise
        settled = np.abs(residual) <= DOT_ROUNDING * (s + np.abs(height))
        fall = np.maximum(rise - beyond - FORMULA_ROUNDING * np.abs(rise), 0.0)
        return np.where(settled, 0.0, residual), 1 + fall / (s * _SPAN)

    def slopes(self, s: Array, which: Mask) -> Array:
        """Of s less its right side, by differences."""
        return self._equation(s[which], np.flatnonzero(which).astype(float))[1]

    def roots(self) -> Array:
        """s for each point, and `least` where it is 0.

        It descends by growing factors, since g is only asked about far points where it has to be.
        """
        s, factor = np.maximum(1.0, self.least), 2.0**-3
        lower, upper = self.least.copy(), np.full(len(s), np.inf)
        pending = np.arange(len(s))
        while pending.size:
            here = s[pending]
            target = self.height[pending] + self._rise(here, pending)
            lower[pending] = np.maximum(lower[pending], np.minimum(here, target))
            upper[pending] = np.minimum(upper[pending], np.maximum(here, target))
            below = np.maximum(here * factor, self.least[pending])
            deeper = (target < below) & (below < here)
            pending, factor = pending[deeper], factor * factor
            s[pending] = below[deeper]
        if (which := np.flatnonzero(upper > self.least)).size:
            low, high = np.minimum(lower, upper)[which], upper[which]
            search = RootSearch(self._equation, low, high, s[which], which.astype(float))
            while search.pending.size:
                search.advance(_TOLERANCE)
            s[which] = search.roots
        if (doubtful := self._cut_short & (s <= self.least)).any():
            self._require_settled(s[doubtful], self.w[doubtful], self.t[doubtful])
        return s

    def _require_settled(self, s: Array, w: Array, t: Array) -> None:
        """Where float64 has kept s from vanishing, the answer must have stopped moving with it."""
        near, far = (
            np.concatenate([piece.prox.x for piece in self._pieces(c * s, w, t)]) for c in (1, 2)
        )
        if not (s * (1 + norms(2 * far - near)) <= _TOLERANCE).all():
            raise Overflow("the step and the point differ too much in size; rescale the problem")

    def point(self, s: Array, z: Array) -> Array:
        """The answer in the caller's units."""
        scale, is_zero = s[:, np.newaxis], s <= self.least
        y = np.where(z == self.w / scale, self.w, scale * z)
        # What vanishes with s, even as its root does, is 0.
        vanishes = (np.abs(y) < self._vanishing**0.45) & (y != self.w)
        y[is_zero[:, np.newaxis] & (vanishes | self._is_origin(s, z, self.w)[:, np.newaxis])] = 0.0
        return np.asarray(np.column_stack([s * ~is_zero, y]) * self.units[:, np.newaxis])

    def off_ties(self, s: Array) -> Array:
        """w, moved by far more than s where that stands for 0: a tie has no width in the limit."""
        shares = np.random.default_rng(0).uniform(1, 2, self.w.shape[1])
        sizes = np.abs(self.w) + np.minimum(self.t, 1.0)[:, np.newaxis]
        return np.asarray(self.w + _SPAN * (s <= self.least)[:, np.newaxis] * shares * sizes)

    def inner(self, s: Array, w: Array) -> Prox:
        """g's prox at each w / s."""
        pieces = self._pieces(s, w, self.t)

        def joined(figure: Callable[[_Piece], Array]) -> Array:
            return np.concatenate([figure(piece) for piece in pieces])

        def derivative(d: Array) -> Array:
            def moved(piece: _Piece) -> Array:
                assert piece.prox.derivative is not None
                return piece.prox.derivative(d[piece.rows])

            return joined(moved)

        return Prox(
            joined(lambda piece: piece.prox.x),
            lambda: joined(lambda piece: piece.prox.value()),
            derivative,
            reports=[report for piece in pieces for report in piece.prox.reports],
            velocity=lambda: joined(lambda p: velocity_of(self.g, p.u, p.prox, p.step)),
        )
