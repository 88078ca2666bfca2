"""The point of a convex hull nearest to v, by Wolfe's finite algorithm."""

import numpy as np
from scipy import linalg

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.norms import norms
from proxserve.core.numerics.row_space import RowSpace, scale_rows
from proxserve.core.tolerances import DOT_ROUNDING, SMALLEST_NORMAL

_INDEPENDENT = 1e-14
_ON_FACE = 1e-12


class _Corral:
    """Affinely independent points with positive weights, and QR of their edges from the first."""

    def __init__(self, points: Array, first: int) -> None:
        self._points = points
        self.members: Indices = np.array([first])
        self.weights: Array = np.ones(1)
        self._factorise()

    def _factorise(self) -> None:
        edges = self._points[self.members[1:]] - self._points[self.members[0]]
        self._q, self._r = np.linalg.qr(edges.T)

    def normal(self, rest: Array) -> Array:
        """The part of a direction that no edge can reach."""
        for _ in range(2):
            rest = rest - self._q @ (rest @ self._q)
        return rest

    def add(self, index: int) -> bool:
        """Give a point the weight 0, unless it lies in the corral's affine hull."""
        edge = self._points[index] - self._points[self.members[0]]
        rest = self.normal(edge)
        length, height = norms(np.array([edge, rest]))
        if not height > _INDEPENDENT * length:
            return False
        self._r = np.pad(self._r, (0, 1))
        self._r[:, -1] = np.append(edge @ self._q, height)
        self._q = np.column_stack([self._q, rest / height])
        self.members, self.weights = np.append(self.members, index), np.append(self.weights, 0.0)
        return True

    def _drop(self, place: int) -> None:
        self.members, self.weights = np.delete(self.members, place), np.delete(self.weights, place)
        edges = len(self.members) - 1
        if place == 0 or edges == 0:
            self._factorise()
        else:
            q, r = linalg.qr_delete(self._q, self._r, place - 1, which="col", check_finite=False)
            self._q, self._r = q[:, :edges], r[:edges]

    def settle(self, v: Array) -> None:
        """Move towards the affine hull's nearest point, dropping each point whose weight ends."""
        while True:
            along = (v - self._points[self.members[0]]) @ self._q
            shares = linalg.solve_triangular(self._r, along, check_finite=False)
            goal = np.append(1 - shares.sum(), shares)
            if not (goal < 0).any():
                self.weights = goal
                return
            reach = np.where(goal < 0, self.weights / (self.weights - goal), np.inf)
            self.weights = np.maximum(self.weights + reach.min() * (goal - self.weights), 0.0)
            self._drop(int(reach.argmin()))


def _in_units(points: Array, v: Array) -> tuple[Array, Array]:
    exponent = np.frexp(max(np.abs(points).max(), np.abs(v).max()))[1]
    return np.ldexp(points, -exponent), np.ldexp(v, -exponent)


def nearest_in_hull(points: Array, v: Array) -> Array:
    """Each row of `points` is a point."""
    scaled, v = _in_units(points, v)
    corral = _Corral(scaled, int(norms(scaled - v).argmin()))
    # In exact arithmetic no corral comes twice, so one that does marks the limit of rounding.
    seen = set()
    while (members := np.sort(corral.members).tobytes()) not in seen:
        seen.add(members)
        # From x, not from a vertex, whose distance in a large unit would hide a small one.
        x = corral.weights @ scaled[corral.members]
        edges, normal = scaled - x, corral.normal(v - x)
        edges /= np.maximum(norms(edges), SMALLEST_NORMAL)[:, np.newaxis]
        gains = edges @ normal - DOT_ROUNDING * (np.abs(edges) @ np.abs(v - x))
        gains[corral.members] = 0.0
        if gains.max() <= 0 or not corral.add(int(gains.argmax())):
            break
        corral.settle(v)
    return corral.weights @ points[corral.members]


def face_directions(points: Array, v: Array, x: Array) -> RowSpace:
    """The directions within the hull's face that is normal to v - x, where x is nearest to v."""
    points, (v, x) = _in_units(points, np.array([v, x]))
    edges, reach = points - x, max(np.abs(v).max(), np.abs(x).max())
    lengths = norms(edges)
    # Rounding tilts the normal, and it moves x by a share of x's own size, however far v is.
    tilt, shift = max(reach, lengths.min()) * lengths, np.abs(x).max() * np.abs(v - x).max()
    noise = _ON_FACE * (tilt + shift)
    face = points[np.abs(edges @ (v - x)) <= noise]
    edges = np.ascontiguousarray(face - face[:1])
    scale_rows(edges)
    return RowSpace.of(edges)
