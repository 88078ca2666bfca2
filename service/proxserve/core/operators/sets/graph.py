import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Shape, as_matrix, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import MatrixLike, param
from proxserve.core.function import Iterative, Prox, Term, Trait, build
from proxserve.core.operators.base import CONVEX_SET, Set, projection
from proxserve.core.operators.linear_and_quadratic.base import solver_traits
from proxserve.core.operators.parts import linear_map, part
from proxserve.core.run import Report
from proxserve.core.solvers.quadratic.ridge import Ridge
from proxserve.core.solvers.quadratic.systems import Start
from proxserve.errors import InvalidInput


class Graph(Set, Iterative):
    """The graph of a linear map: the point is p, then q. Work on `A` is kept between requests.

    A sparse `A` that is too costly to factorise is solved by conjugate gradients, and then has no
    derivative.
    """

    name = "graph"
    other_names = "linear_graph"
    formula = "x = (p, q) with Ap = q"
    example = {"v": [1.0, 2.0, 0.0], "A": [[1.0, 1.0]]}
    base_traits = CONVEX_SET & ~Trait.LIGHT | Trait.CONE

    A: MatrixLike = param("Dense or sparse, with a column for each entry of p.")

    @cached_property
    def _ridge(self) -> Ridge:
        return Ridge(as_matrix(self.A, "A"))

    @cached_property
    def traits(self) -> Trait:
        return Trait.CONVEX | Trait.CONE | solver_traits(self._ridge)

    def check(self, shape: Shape) -> None:
        height, width = self._ridge.matrix.shape
        if height + width != math.prod(shape):
            sizes = f"{height} x {width}, so the point needs {height + width} entries"
            raise InvalidInput(f"is {sizes}, but has {math.prod(shape)}", "A")

    def project(self, v: Array) -> Prox:
        x, reports = self._nearest(v)
        derivative = None if reports else lambda d: self._nearest(d)[0]
        return replace(projection(x, derivative), reports=reports)

    def _nearest(self, v: Array) -> tuple[Array, Sequence[Report]]:
        p, q = np.split(rows(v), [self._ridge.matrix.shape[1]], axis=1)
        prox = self._ridge.prox(p, q, 1.0, Start((), self))
        return np.hstack([prox.x, self._ridge.image(prox.x, p, q)]).reshape(v.shape), prox.reports

    def parts(self, shape: Shape) -> list[Term]:
        matrix = self._ridge.matrix
        p, q = (
            linear_map("select", indices=each)
            for each in np.split(np.arange(math.prod(shape)), matrix.shape[1:])
        )
        sides = [p, matrix], [q, linear_map("diagonal", entries=-1.0)]
        residual = linear_map("add", maps=[linear_map("chain", maps=side) for side in sides])
        return [part(build("point"), residual)]

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        u, width = u.reshape(len(u), -1), self._ridge.matrix.shape[1]
        form.zero(form.named(u[:, :width]).mapped(self._ridge.matrix) - u[:, width:])
        return True
