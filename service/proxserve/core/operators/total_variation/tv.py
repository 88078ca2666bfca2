import math
from dataclasses import dataclass
from itertools import repeat
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from proxserve.core.arrays import Array, Shape, fit, resolved_axes
from proxserve.core.fields import (
    Flag,
    NonNegativeNumbers,
    OptionalAxes,
    OptionalInteger,
    OptionalPoint,
    param,
    published_as,
)
from proxserve.core.function import Iterative, Prox, Term, Trait, build
from proxserve.core.maps.flat import Space
from proxserve.core.maps.gradient import FlatGradient
from proxserve.core.numerics.groups import AlongAxis
from proxserve.core.numerics.norms import sums
from proxserve.core.operators.base import Whole
from proxserve.core.operators.parts import linear_map, part, scaled
from proxserve.core.run import Report, current_run
from proxserve.core.solvers.variation.base import Candidate, prox_by_point
from proxserve.core.solvers.variation.images import Denoising
from proxserve.errors import InvalidInput

# Pixels times iterations that pass unnoticed for each of ten images, and the pixels that an
# iteration's overhead equals.
_SPARE_WORK, _OVERHEAD = 2_000_000, 2_000


class TvProof(TypedDict):
    multipliers: Annotated[
        Array,
        published_as("ReplyPoint"),
        Field(
            description="y, shaped like the differences D x, with each norm at most its point's "
            "weight. x = v - step weight D'y, to within the gap."
        ),
    ]


class Tv(Whole, Iterative):
    """Total variation in any number of axes, by forward differences that are 0 past the edge.

    `tol` bounds the duality gap as a share of the objective. Without it the bound is 1e-6, and a
    small point is solved more finely. Where some weights are 0 or nearly so, a step of thousands of
    times the range of v may not converge.
    """

    name = "tv"
    other_names = "total_variation tv3d rof denoise tv_chambolle"
    formula = "sum over points p of point_weights[p] * norm(differences of x at p)"
    example = {
        "v": [[[0.0, 1.0], [0.2, 1.1], [3.0, 0.0]], [[0.1, 0.9], [2.8, 0.2], [3.1, 0.1]]],
        "channel_axis": -1,
        "step": 0.5,
    }
    base_traits = Trait.CONVEX | Trait.FINITE | Trait.HOMOGENEOUS | Trait.COMPLEX
    details_schema: ClassVar[type | None] = TvProof
    default_tol = 1e-6

    axes: OptionalAxes = param("The axes of differences. If absent, all but the channels'.", None)
    isotropic: Flag = param("Whether one norm spans all the axes, or each has its own.", True)
    channel_axis: OptionalInteger = param("An axis with no differences, inside each norm.", None)
    point_weights: NonNegativeNumbers = param("They broadcast to x without its channel axis.", 1.0)
    warm_start: OptionalPoint = param(
        "The `multipliers` of an earlier reply. An earlier `x` is taken too, but helps little.",
        None,
    )

    def _channel(self, shape: Shape) -> tuple[int, ...]:
        given = () if self.channel_axis is None else (self.channel_axis,)
        return resolved_axes(given, shape, "channel_axis")

    def _axes(self, shape: Shape) -> tuple[int, ...]:
        channel, axes = self._channel(shape), resolved_axes(self.axes, shape, "axes")
        others = tuple(axis for axis in axes if axis not in channel)
        if others != axes and self.axes is not None:
            raise InvalidInput("is also in axes, but channels have no differences", "channel_axis")
        if not others:
            raise InvalidInput(f"leaves no axis for differences in {list(shape)}", "channel_axis")
        return others

    def _weights(self, shape: Shape) -> Array:
        """One number, or an array shaped like x without its channel axis."""
        weights, channel = self.point_weights, self._channel(shape)
        if weights.size == 1:
            return weights.reshape(())
        if weights.ndim == len(shape) and all(weights.shape[axis] == 1 for axis in channel):
            weights = weights.squeeze(channel)
        points = tuple(size for axis, size in enumerate(shape) if axis not in channel)
        return fit(weights, points, "point_weights")

    def check(self, shape: Shape) -> None:
        entries = len(self._axes(shape)) * math.prod(shape)
        current_run().require_entries(entries, "the stack of differences", "axes")
        self._weights(shape)
        is_colour = len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) > 4
        if is_colour and self.axes is None and self.channel_axis is None:
            cause = "is absent, so a colour image's channels are smoothed into one another; set -1"
            self.warn("colour_as_volume", cause, "channel_axis")

    def _norm_axes(self, shape: Shape) -> tuple[int, ...]:
        """Those of the stacked differences that each norm runs along."""
        return (0,) * self.isotropic + tuple(axis + 1 for axis in self._channel(shape))

    def unit_value(self, x: Array) -> Array:
        shape = x.shape[1:]
        axes, batch = tuple(a + 1 for a in self._axes(shape)), Space(x.shape, x.dtype.kind == "c")
        slopes = FlatGradient(axes, False, batch).forward(x).swapaxes(0, 1)
        sizes = AlongAxis(slopes.shape[1:], self._norm_axes(shape)).norms(slopes)
        return sums(self._weights(shape) * sizes)

    def parts(self, shape: Shape) -> list[Term] | None:
        weights, within = self._weights(shape), self._norm_axes(shape)
        if within:
            norm = build("group_l2", axis=within, group_weights=weights)
        else:
            norm = build("l1", weight=weights)
        return [part(scaled(norm, self.weight), linear_map("gradient", axes=self._axes(shape)))]

    def _guesses(self, v: Array, t: float) -> Array | None:
        """For each point, a guess at y or else at D'y."""
        given, stacked = self.warm_start, (len(self._axes(v.shape[1:])), *v.shape[1:])
        if given is None:
            return None
        if not np.can_cast(given.dtype, v.dtype):
            raise InvalidInput("must be real, as the point is", "warm_start")
        if given.shape in (stacked, (len(v), *stacked)) and (len(v) == 1 or given.shape != v.shape):
            return np.broadcast_to(given, (len(v), *stacked))
        if given.shape in (v.shape, v.shape[1:]):
            return (v - given) / t
        shapes = f"multipliers have shape {list(stacked)}, and x has {list(v.shape[1:])}"
        raise InvalidInput(f"has shape {list(given.shape)}, but {shapes}", "warm_start")

    def unit_prox(self, v: Array, t: float) -> Prox:
        shape, asked = v.shape[1:], self.tol or current_run().tol
        spare = 0 if asked else _SPARE_WORK // ((v[0].size + _OVERHEAD) * (1 + len(v) // 10))
        channels = _Channels(self._channel(shape), len(shape), v.dtype.kind == "c")
        axes = tuple(1 + axis - sum(c < axis for c in channels.axis) for axis in self._axes(shape))
        weights = self._weights(shape)
        heaviest = float(weights.max())
        shares = weights / heaviest if weights.min() < heaviest else np.ones(())
        step = t * heaviest if heaviest else 0.0
        guesses = self._guesses(v, t)
        starts = repeat(None) if guesses is None else iter(channels.first(guesses) / heaviest)
        multipliers = []

        def solve(image: Array, t: float) -> tuple[Candidate, Report]:
            problem = Denoising(image, t, axes, self.isotropic, shares)
            found, report = problem.solve(self.tolerance, self.iteration_limit, spare, next(starts))
            assert found.dual is not None
            multipliers.append(found.dual / (t or 1.0) * heaviest)
            return found, report

        def mean(image: Array) -> Array:
            rough = image.mean(axes, keepdims=True)
            return np.asarray(rough + (image - rough).mean(axes, keepdims=True))

        found = prox_by_point(channels.first(v), step, mean, solve)
        return Prox(
            channels.restored(found.x),
            lambda: heaviest * found.value(),
            reports=found.reports,
            details={"multipliers": channels.restored(np.array(multipliers))},
        )


@dataclass(frozen=True)
class _Channels:
    """The solver's layout, of the last `ndim` axes: channels first, imaginary parts among them."""

    axis: tuple[int, ...]
    ndim: int
    is_complex: bool

    def first(self, array: Array) -> Array:
        place = -self.ndim if self.axis else -self.ndim - 1
        if self.axis:
            array = np.moveaxis(array, self.axis[0] - self.ndim, place)
        else:
            array = np.expand_dims(array, place)
        return np.ascontiguousarray(
            np.concatenate([array.real, array.imag], place) if self.is_complex else array
        )

    def restored(self, array: Array) -> Array:
        place = -self.ndim if self.axis else -self.ndim - 1
        if self.is_complex:
            real, imag = np.split(array, 2, place)
            array = real + 1j * imag
        if self.axis:
            return np.ascontiguousarray(np.moveaxis(array, place, self.axis[0] - self.ndim))
        return array.squeeze(place)
