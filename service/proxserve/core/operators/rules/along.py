import math
from itertools import cycle

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Shape, fit, resolved_axes
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import Axes, param
from proxserve.core.function import Function, Matvec, Prox, Step, Tangent, Term, Trait, build
from proxserve.core.geometry import Bregman
from proxserve.core.maps.base import Space, fit_map
from proxserve.core.maps.flat import positions
from proxserve.core.operators.conjugates import conjugate_of
from proxserve.core.operators.parts import linear_map, part, scaled
from proxserve.core.operators.rules.base import ANALYSIS, COMPUTATION, COORDINATES, Rule
from proxserve.core.operators.rules.subgradient import tangent
from proxserve.core.run import combined, current_run
from proxserve.errors import BadPoint, InvalidInput


class _Slices:
    """From a batch of points to the batch of all their slices, and back."""

    def __init__(self, point: Shape, axis: tuple[int, ...]) -> None:
        inner = sorted(resolved_axes(axis, point, "axis"))
        outer = [axis for axis in range(len(point)) if axis not in inner]
        self.shape = tuple(point[axis] for axis in inner)
        self.count = math.prod(point[axis] for axis in outer)
        self.order = (0, *(axis + 1 for axis in outer + inner))
        self._moved = tuple(point[axis] for axis in outer + inner)

    def split(self, x: Array) -> Array:
        return np.ascontiguousarray(x.transpose(self.order)).reshape(-1, *self.shape)

    def joined(self, slices: Array) -> Array:
        return np.ascontiguousarray(
            slices.reshape(-1, *self._moved).transpose(np.argsort(self.order))
        )

    def totals(self, figures: Array) -> Array:
        return np.asarray(figures.reshape(-1, self.count).sum(axis=1))


class Along(Rule):
    """The sum of g over slices: `log_sum_exp` of each row, or a simplex for each pixel.

    A slice keeps its axes in the order of x. Every slice has the same g, so an array parameter of g
    is shaped for one slice.
    """

    name = "along"
    other_names = "rowwise columnwise per_slice"
    formula = "sum over the slices s of x that run along axis of g(s)"
    example = {
        "v": [[0.9, 0.5, -1.0], [2.0, 0.0, 0.1]],
        "function": {"operator": "log_sum_exp"},
        "axis": 1,
    }
    inherited = ANALYSIS | COMPUTATION | Trait.CONE | COORDINATES

    axis: Axes = param("The axis, or several, that each slice runs along: 1 for a matrix's rows.")

    def adjusted(self, traits: Trait) -> Trait:
        return traits if Trait.ENTRYWISE in traits else traits & ~Trait.SYMMETRIC

    def inner_shape(self, shape: Shape) -> Shape:
        return _Slices(shape, self.axis).shape

    def check(self, shape: Shape) -> None:
        try:
            super().check(shape)
        except BadPoint as failure:
            raise InvalidInput(f"gives slices, each of which {failure.detail}", "axis") from None

    def unit_value(self, x: Array) -> Array:
        slices = _Slices(x.shape[1:], self.axis)
        return slices.totals(self.inner_value(slices.split(x)))

    def unit_prox(self, v: Array, t: Step) -> Prox:
        slices = _Slices(v.shape[1:], self.axis)
        u, count = slices.split(v), slices.count
        step = slices.split(np.broadcast_to(t, v.shape)) if isinstance(t, np.ndarray) else t
        inner = self.inner_prox(u, step)

        def touching() -> Tangent:
            slope, conjugate = tangent(self.function, u, inner, step)
            return Tangent(slices.joined(slope), lambda: slices.totals(conjugate()))

        jacobian, unique, reports = inner.derivative, inner.unique, inner.reports
        return Prox(
            slices.joined(inner.x),
            lambda: slices.totals(inner.value()),
            None if jacobian is None else lambda d: slices.joined(jacobian(slices.split(d))),
            unique if isinstance(unique, bool) else np.asarray(unique.reshape(-1, count).all(1)),
            [combined(reports[i : i + count]) for i in range(0, len(reports), count)],
            tangent=touching,
            rounded=inner.rounded,
            velocity=lambda: slices.joined(self.inner_velocity(u, inner, step)),
        )

    @property
    def takes_geometry(self) -> bool:
        return self.function.takes_geometry

    def unit_bregman_prox(self, problem: Bregman) -> Prox:
        slices = _Slices(problem.v.shape[1:], self.axis)
        inner = self.inner_bregman_prox(problem.of(*map(slices.split, problem.arrays)))
        jacobian, velocity, count = inner.derivative, inner.velocity, slices.count
        reports = inner.reports
        return Prox(
            slices.joined(inner.x),
            lambda: slices.totals(inner.value()),
            jacobian and (lambda moves: slices.joined(jacobian(slices.split(moves)))),
            reports=[combined(reports[i : i + count]) for i in range(0, len(reports), count)],
            velocity=velocity and (lambda: slices.joined(velocity())),
        )

    def unit_gradient(self, x: Array) -> Array:
        slices = _Slices(x.shape[1:], self.axis)
        return slices.joined(self.function.gradient(slices.split(x)))

    def unit_hessian(self, x: Array) -> Matvec:
        slices, g = _Slices(x.shape[1:], self.axis), self.function
        points = slices.split(x)
        hessians = [
            g.hessian(p) for p in np.split(points, 1 if Trait.EXACT in g.traits else len(points))
        ]

        def product(directions: Array) -> Array:
            parts = slices.split(directions).reshape(
                -1, len(points) // len(hessians), *slices.shape
            )
            return slices.joined(np.array([h(d) for h, d in zip(cycle(hessians), parts)]))

        return product

    def unit_conjugate(self) -> Function:
        return build("along", function=conjugate_of(self.function), axis=self.axis)

    def parts(self, shape: Shape) -> list[Term] | None:
        slices = _Slices(shape, self.axis)
        inner = scaled(self.function, self.weight).parts(slices.shape) or []
        lifted = [term for each in inner if (term := self._for_all(each, slices, shape))]
        return lifted if inner and len(lifted) == len(inner) else None

    def _for_all(self, term: Term, slices: _Slices, shape: Shape) -> Term | None:
        """The sum of a term over the slices, which its matrix takes as the columns of one array."""
        offset = np.zeros(()) if term.offset is None else term.offset
        if term.matrix is None:
            offsets = np.broadcast_to(
                fit(offset, slices.shape, "offset"), (slices.count, *slices.shape)
            )
            function = build("along", function=term.function, axis=self.axis)
            return part(function, None, slices.joined(offsets)[0] if offset.any() else None)
        fitted = fit_map(term.matrix, Space(slices.shape))
        if fitted.target.is_complex or fitted.nonzeros > current_run().max_entries:
            return None
        image = fitted.target.shape
        if image == (offset.size,) and offset.squeeze().ndim > 1:
            image = offset.shape
        columns = positions((1, *shape)).transpose(slices.order).reshape(slices.count, -1).T
        maps = [
            linear_map("select", indices=columns),
            fitted.entries(),
            linear_map("select", indices=positions((*image, slices.count))),
        ]
        function = build("along", function=term.function, axis=list(range(len(image))))
        return part(
            function, linear_map("chain", maps=maps), fit(offset, image, "offset")[..., np.newaxis]
        )

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        slices = _Slices(u.shape[1:], self.axis)
        each = u.transpose(*slices.order).reshape(-1, *slices.shape)
        return scaled(self.function, self.weight).restate_in(form, each)
