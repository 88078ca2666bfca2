"""The Bregman projection on A x = b, by Newton's method on the multipliers y.

Every iterate has h'(x) = z - steps A'y, so it is the exact projection on A x = b for another b. It
is kept as that dual point as well as y, whose terms may cancel. The line search is exact: it is the
projection on one combination of the rows. On a table's sums, a sweep of Sinkhorn's method follows
each step.

Where the entries of v differ by hundreds of orders, the problem is nearly a linear program, and
Newton's method needs a start from a path of easier problems.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from proxserve.core.arrays import Array, all_finite
from proxserve.core.geometry import Entropy, Geometry
from proxserve.core.run import Report, Stopped, current_run
from proxserve.core.solvers.bregman.central_path import central_path
from proxserve.core.solvers.bregman.constraints import Constraints
from proxserve.core.solvers.bregman.plane import crosses, onto_plane, without_normal
from proxserve.core.tolerances import EPSILON, SOLVE_ROUNDING
from proxserve.errors import NoMinimizer

# Over a relative move this short the Hessian barely changes, so the full step is sure to help.
_SAFE_MOVE = 0.25
# The rest are from trials on random problems of up to 100 rows, none of them delicate.
_EASY_SPREAD = 10.0  # dual points within this of a typical entry's need no path
_GROWTH = 4.0  # of the power of v, from one stage to the next
_STAGE_TOLERANCE = 1e-2
_PATIENCE = 100  # steps in which the error has to halve
_LONGEST_PATH = 1000
# A round gains at least the digits of float64, of which 40 times as many span its range.
_MOST_ROUNDS = 40
# Once it meets the tolerance, so many more steps reach the last digits.
_SPARE_STEPS = 2


class Iterate(NamedTuple):
    z: Array
    y: Array


class _Outcome(NamedTuple):
    best: Iterate
    error: float
    stopped: Stopped


class Projection:
    """Of one flat point."""

    def __init__(
        self, geometry: Geometry, constraints: Constraints, steps: Array, limit: int
    ) -> None:
        self._geometry, self._constraints, self._steps = geometry, constraints, steps
        self._limit, self._iterations = limit, 0

    def _roots(self, x: Array) -> Array:
        """Of steps / h''(x)."""
        return np.asarray(np.sqrt(self._steps) * x ** (self._geometry.power / 2))

    def _stepped(self, point: Iterate, x: Array, residual: Array) -> Iterate | None:
        geometry, constraints, steps = self._geometry, self._constraints, self._steps
        direction = constraints.solver(self._roots(x))(residual).astype(point.z.dtype)
        c = constraints.adjoint(direction)
        if not (all_finite(c) and c.any()):
            return None
        whole = Iterate(point.z - steps * c, point.y + direction)
        if np.abs(steps * c * x ** (geometry.power - 1)).max() <= _SAFE_MOVE:
            return whole
        # The two levels are equal but for rounding, which grows with their terms.
        is_far = np.abs(c) @ x > np.abs(direction) @ np.abs(constraints.b) and residual.all()
        level = float(direction @ constraints.b if is_far else c @ x - direction @ residual)
        if not crosses(c, level):
            return whole if geometry.allows_zero else None
        try:
            z, length = onto_plane(geometry, point.z[None], steps[None], c, np.array([level]))
        except NoMinimizer:  # the iterate is in the domain, so only by rounding
            return None
        return Iterate(z[0], point.y + length[0] * direction)

    def _swept(self, point: Iterate) -> Iterate:
        z, y = self._constraints.swept(self._geometry, point.z, self._steps)
        return Iterate(z, point.y + y)

    def _descend(self, start: Iterate, tol: float, spare: int = 0) -> _Outcome:
        run, point = current_run(), self._swept(start)
        best, least, mark, marked = point, np.inf, np.inf, self._iterations
        while True:
            x = self._geometry.primal(point.z)
            residual, error = self._constraints.residual(x)
            if error < least:
                best, least = point, error
            if error < mark / 2:
                mark, marked = error, self._iterations
            run.progress(iteration=self._iterations, residual=least)
            spare -= least <= tol
            reason = run.reason_to_stop(self._iterations, self._limit)
            is_stuck = error == np.inf or self._iterations - marked > _PATIENCE
            if reason or is_stuck or spare < 0 or not residual.any():
                break
            self._iterations += 1
            if (following := self._stepped(point, x, residual)) is None:
                break
            point = self._swept(following)
        return _Outcome(best, least, "converged" if least <= tol else reason or "stalled")

    def _continued(self, given: Iterate, middle: Array, spread: float) -> Iterate:
        """From the projections of ever higher powers of v, as in epsilon-scaling."""
        before = self._descend(Iterate(middle, given.y), _STAGE_TOLERANCE).best
        earlier, share = 0.0, _EASY_SPREAD / _GROWTH / spread
        point = Iterate(before.z + share * (given.z - middle), before.y)
        while share < 1:
            point, _, stopped = self._descend(point, _STAGE_TOLERANCE)
            following = min(share * _GROWTH, 1.0) if stopped == "converged" else 1.0
            ahead = (following - share) / (share - earlier)
            secant = Iterate(*(a + ahead * (a - b) for a, b in zip(point, before, strict=True)))
            before, point, earlier, share = point, secant, share, following
        return point

    def _centred(self, given: Iterate, size: float) -> Iterate:
        point, path = given, central_path(self._constraints, -given.z, self._steps, size)
        if current_run().reason_to_stop(self._iterations, self._limit):
            return point
        for u, y in islice(path, _LONGEST_PATH):
            point, self._iterations = Iterate(-u, y), self._iterations + 1
            if current_run().reason_to_stop(self._iterations, self._limit):
                break
        return point

    def _starts(self, z: Array, y: Array | None, near: Array | None) -> Iterator[Iterate]:
        """The likeliest first, given any multipliers, or the answer for a nearby z."""
        constraints = self._constraints
        given, size = Iterate(z, np.zeros(len(constraints.b))), constraints.typical_entry(len(z))
        if y is not None:
            yield Iterate(z - self._steps * constraints.adjoint(y), y)
        if isinstance(self._geometry, Entropy):
            middle = np.full_like(z, np.log(size) if size else np.clip(z.mean(), -700, 700))
            middle = middle if near is None else near
            if (spread := np.abs(z - middle).max()) > _EASY_SPREAD:
                yield self._continued(given, middle, spread)
            yield given
            return
        size = size or float(1 / (np.abs(z).max() or 1.0))
        if is_easy := z.max() < 0 and -z.min() * size <= _EASY_SPREAD:
            yield given
        yield self._centred(given, size)
        if not is_easy:
            yield given

    def _attempted(self, z: Array, tol: float, y: Array | None, near: Array | None) -> _Outcome:
        """From each start in turn, for as long as they stall."""
        tried: list[_Outcome] = []
        for start in self._starts(z, y, near):
            tried.append(self._descend(start, tol, _SPARE_STEPS))
            if tried[-1].stopped != "stalled":
                break
        return min(tried, key=lambda outcome: outcome.error)._replace(stopped=tried[-1].stopped)

    def solve(self, z: Array, tol: float, y: Array | None = None) -> tuple[Iterate, Report]:
        """The projection of the dual point z, from multipliers y if there are any.

        The rounding of large multipliers can wipe out small entries of z. Then the answer is that
        of another v, and it is found again from a dual point that has those multipliers taken out.
        """
        constraints, steps, allowed = self._constraints, self._steps, max(tol, SOLVE_ROUNDING)
        found = given = Iterate(z, np.zeros(len(constraints.b)))
        for rounds in range(_MOST_ROUNDS):
            hints = (None, found.z) if rounds else (y, None)
            best, _, stopped = self._attempted(given.z, tol, *hints)
            if stopped == "converged" or not rounds:
                found = Iterate(best.z, given.y + best.y)
            if stopped != "converged":
                break
            sizes = np.abs(z) + np.abs(found.z) + isinstance(self._geometry, Entropy)
            drift = np.abs(found.z - z + steps * constraints.adjoint(found.y))
            terms = steps * constraints.adjoint(np.abs(found.y), absolute=True)
            if (drift + EPSILON * terms <= allowed * sizes).all():
                break
            if (fitted := constraints.fitted((z - found.z) / steps, sizes / steps)) is None:
                stopped = stopped if (drift <= allowed * (sizes + terms)).all() else "stalled"
                break
            rebased = z - steps * fitted[0]
            holds = np.abs(rebased - found.z) <= allowed * sizes
            given = Iterate(np.where(holds, found.z, rebased), fitted[1])
            if holds.all():
                found = given
                break
            stopped = "stalled"
        return found, Report(stopped, self._iterations, constraints.method)

    def along_set(self, x: Array, move: Array) -> Array:
        """The move that x makes, of one that it would make if it were free."""
        constraints, roots = self._constraints, self._roots(x)
        solve = constraints.solver(roots)
        return without_normal(
            lambda w: roots * (roots * constraints.adjoint(solve(constraints.times(w)))), move
        )
