"""An operator under test, and the points to try it on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxserve.core.arrays import per_point, rows
from proxserve.core.function import Trait
from proxserve.core.numerics.norms import distances, norms
from proxserve.errors import Failure
from proxserve.schemas.prox import ProxRequest
from proxserve.schemas.validation import request_fields

TINY, HUGE = 1e-150, 1e150


@dataclass(frozen=True)
class Case:
    """A batch of points and a step. On an extreme one an iteration may own up to failing."""

    v: np.ndarray
    step: float
    extreme: bool = False

    def require(self, holds, claim, **figures):
        """Fail at the first point for which the claim does not hold."""
        if not np.all(holds):
            i = np.argmin(holds)
            shown = {name: np.asarray(figure[i]).tolist() for name, figure in figures.items()}
            raise AssertionError(f"{claim}: v={self.v[i].tolist()}, step={self.step}, {shown}")


class Subject:
    """A function, built from its class and a request like the class's example."""

    def __init__(self, operator, request):
        own = request_fields(ProxRequest, operator)
        self.operator = operator
        self.parameters = {key: request[key] for key in request if key not in own}
        self.function = operator.model_validate(self.parameters)
        v = np.asarray(request["v"], dtype=float)
        self.point = np.atleast_1d(v[0] if request.get("batch") else v)
        self.function.check(self.point.shape)
        # As a share of the size of v and x. A gap of tol leaves x good to about its root.
        self.accuracy = 1e-9 if self.has(Trait.EXACT) else 1e-4
        self._solved = {}

    def has(self, trait):
        return trait in self.function.traits

    def weighted(self, factor):
        weight = factor * np.asarray(self.parameters.get("weight", 1.0))
        return self.operator.model_validate(self.parameters | {"weight": weight})

    def solve(self, case):
        """The prox, and which of its points have converged."""
        key = (case.v.tobytes(), case.v.shape, case.step)
        if key not in self._solved:
            self._solved[key] = self.function.prox(case.v, case.step)
        prox = self._solved[key]
        converged = np.array([report.converged for report in prox.reports] or [True] * len(case.v))
        case.require(converged | case.extreme, "did not converge")
        return prox, converged

    def error(self, v, x):
        """How far each computed x may lie from the true one."""
        return self.accuracy * (norms(v) + norms(x))

    def agree(self, v, x, other):
        return distances(x, other) <= self.error(v, x)

    def random(self, count, seed=0):
        """Points in general position: around the example's, and of several sizes around 0."""
        sizes = np.resize([1.0, 0.3, 3.0], count) * max(np.abs(self.point).max() / 2, 1.0)
        points = noise(np.empty((count, *self.point.shape)), seed)
        points *= per_point(sizes, points)
        points[::3] = self.point + points[::3] / 2
        return points

    @cached_property
    def general(self):
        return Case(self.random(6), 0.7)

    @cached_property
    def ordinary(self):
        """Cases of moderate size: general, zero, tied, integer, and complex where it is taken."""
        cases = [self.general, Case(_awkward(self.point), 2.5)]
        if self.has(Trait.COMPLEX):
            v = np.concatenate([self.random(4, 1) + 1j * self.random(4, 2), 1j * cases[1].v[:2]])
            cases.append(Case(v, 0.7))
        return cases

    @cached_property
    def cases(self):
        few = np.concatenate([self.general.v[:2], _awkward(self.point)[1:3]])
        complex_few = self.ordinary[-1].v[:2] if self.has(Trait.COMPLEX) else few[:0]
        return [
            *self.ordinary,
            *(Case(few, step) for step in (0.01, 100.0)),
            *(Case(few, step, extreme=True) for step in (1e-12, 1e12)),
            *(
                Case(scale * v, 0.7, extreme=True)
                for scale in (TINY, HUGE)
                for v in (few, complex_few)
                if len(v)
            ),
            *self._other_shapes(),
        ]

    def _other_shapes(self):
        """One entry, and a larger point, unless the parameters rule them out."""
        for shape in (1,) * self.point.ndim, tuple(size + 2 for size in self.point.shape):
            try:
                self.function.check(shape)
            except Failure:
                continue
            v = 2 * noise(np.empty((3, *shape)))
            yield Case(np.concatenate([v, -v[:1], 0 * v[:1]]), 1.5)


def noise(like, seed=0):
    """Standard normal entries, of the shape and type of `like`."""
    generator = np.random.default_rng(seed)
    real = generator.standard_normal(like.shape)
    return real + 1j * generator.standard_normal(like.shape) if np.iscomplexobj(like) else real


def directions(like, seed=0):
    """A unit vector for each point."""
    d = noise(like, seed)
    return d / per_point(norms(d), d)


def _awkward(point):
    ones = np.ones_like(point)
    signs = np.resize([1.0, -1.0], point.shape)
    points = np.stack([0 * ones, ones, -2 * signs, -ones, np.rint(point), point, 0 * ones])
    rows(points)[-1, -1] = 3.0
    return points
