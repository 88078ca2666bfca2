"""`/prox/<operator>`, `/project/<set>` and `/evaluate`."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, ClassVar, Literal, NotRequired

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from proxserve.core.arrays import Array, all_finite, first_index, fit
from proxserve.core.fields import (
    EmptyIsAbsent,
    Flag,
    Iterations,
    Point,
    Positive,
    Steps,
    Unboxed,
    param,
)
from proxserve.core.function import Function, Nested, Prox, Step, Trait
from proxserve.core.geometry import GEOMETRIES, Geometry
from proxserve.core.numerics.norms import distances, dots
from proxserve.core.numerics.weighted.distances import half_squared_distances
from proxserve.core.operators.any_geometry import divergences, geometry_prox, why_not
from proxserve.core.operators.any_step import BadStep, any_step_prox, must_iterate
from proxserve.core.operators.base import is_uniform
from proxserve.core.operators.rules.subgradient import step_derivative
from proxserve.core.run import current_run
from proxserve.errors import BadPoint, Failure, InvalidInput, Overflow, over_limit
from proxserve.schemas.base import (
    Computation,
    ReplyNumber,
    ReplyNumbers,
    ReplyPoint,
    convergence,
    described,
)
from proxserve.schemas.masks import MaskablePoint, masked_entries

_Numbers = ReplyNumber | ReplyNumbers


class PointReply(TypedDict):
    x: Annotated[ReplyPoint, described("The answer, shaped like `v`.")]
    unique: Annotated[bool | list[bool], described("False where several points minimise.")]
    derivative: NotRequired[Annotated[ReplyPoint, described("The Jacobian times `direction`.")]]
    step_derivative: NotRequired[
        Annotated[_Numbers, described("The inner product of `direction` with dx/dstep.")]
    ]


class ProxReply(PointReply):
    value: Annotated[_Numbers, described("weight * f(x).")]
    envelope: Annotated[
        _Numbers,
        described("The minimum: value + sum((x - v)^2 / (2 step)), or sum(D(x, v) / step)."),
    ]


class ProjectReply(PointReply):
    distance: Annotated[
        _Numbers,
        described("The Euclidean distance from `v` to `x`, or sum(D(x, v)), for any step."),
    ]


class EvaluateReply(TypedDict):
    value: Annotated[_Numbers, described('weight * f(x), and "inf" outside the domain.')]


class _OnPoints(Computation):
    """A computation with one function, at one point or a batch."""

    point_field: ClassVar[str]
    function_path: ClassVar[tuple[str, ...]]

    function: Nested = param("The function.")
    batch: Flag = param("Whether the point's first axis lists independent points.", False)

    @property
    def iterates(self) -> bool:
        return Trait.EXACT not in self.function.traits

    @property
    def light(self) -> bool:
        return Trait.LIGHT in self.function.traits

    def _as_batch(self, point: Array) -> Array:
        if not self.batch:
            return point[np.newaxis] if point.ndim else point.reshape(1, 1)
        if point.ndim == 0:
            raise InvalidInput("must list the points of the batch", self.point_field)
        if len(point) > (limit := current_run().max_batch):
            size = f"the batch has {len(point):,} points"
            raise over_limit(size, "max_batch", limit, self.point_field)
        return point if point.ndim > 1 else point[:, np.newaxis]

    @contextmanager
    def _checked(self, points: Array) -> Iterator[None]:
        """Check the function against the points, and point each failure at the right field."""
        try:
            if points.dtype.kind == "c" and Trait.COMPLEX not in self.function.traits:
                raise BadPoint(f"must be real for this {self.function.name}")
            if self.batch:
                self.function.check_batch(points.shape)
            else:
                self.function.check(points.shape[1:])
            yield
        except BadPoint as failure:
            failure.path = (self.point_field,)
            raise
        except BadStep as failure:
            failure.path = ("step",)
            raise
        except Failure as failure:
            failure.path = (*self.function_path, *failure.path)
            raise

    def _unbatched(self, figures: Any) -> Any:
        """Figures with one entry for each point, as the request's own form has them."""
        if isinstance(figures, dict):
            return {name: self._unbatched(figure) for name, figure in figures.items()}
        return figures if self.batch else figures[0]


class PointRequest(_OnPoints):
    """What a prox and a projection share. The route fills in `function`."""

    point_field = "v"
    function_path = ()

    function: Function = Field(exclude=True)  # its fields lie beside the request's own
    v: MaskablePoint = param("The point.")
    step: Steps = param("Larger moves x further from v. An array has a step for each entry.", 1.0)
    geometry: Annotated[Literal["euclidean", "entropy", "burg"], Unboxed] = param(
        "What stands for (x - v)^2 / 2: with `entropy`, D = x log(x / v) - x + v, and with `burg`, "
        "D = x / v - log(x / v) - 1. Both need v > 0.",
        "euclidean",
        also="divergence bregman kernel_function mirror_map",
    )
    direction: Annotated[Point | None, EmptyIsAbsent] = param(
        "Shaped like `v`; asks for `derivative` and, with a single step, `step_derivative`.", None
    )
    tol: Positive | None = param("The tolerance of what iterates.", None)
    max_iterations: Iterations | None = param("The limit of what iterates.", None)

    @property
    def iterates(self) -> bool:
        if self.geometry in GEOMETRIES:
            return True
        has_steps = isinstance(self.step, np.ndarray) and not is_uniform(self.step)
        return super().iterates or (has_steps and Trait.ARRAY_STEP not in self.function.traits)

    @property
    def light(self) -> bool:
        if self.geometry in GEOMETRIES:  # any other function takes a search of up to 100 proxes
            return super().light and self.function.kind == "set"
        has_steps = isinstance(self.step, np.ndarray)
        return super().light and (not has_steps or Trait.ENTRYWISE in self.function.traits)

    @abstractmethod
    def _figures(self, v: Array, step: Step, prox: Prox) -> dict[str, Any]: ...

    def compute(self) -> Mapping[str, Any]:
        geometry = self._geometry()
        masked = masked_entries(self.v, self.batch) if self.function.takes_masks else None
        v = self._as_batch(self.v)
        step = self._step()
        direction = self._direction(v, step)
        self.warn_if_loose(self.tol)
        run = current_run()
        run.tol, run.max_iterations = self.tol, self.max_iterations
        with self._checked(v):
            if geometry is None:
                prox = any_step_prox(self.function, v, step)
            else:
                prox = geometry_prox(self.function, geometry, v, step)
            if masked is not None:  # they have not moved, so the figures are over the others
                v = np.where(masked.reshape(v.shape), prox.x, v)
            figures = self._figures(v, step, prox)
            reply = {"x": prox.x.reshape(self.v.shape)}
            if direction is not None:
                assert prox.derivative is not None
                derivative = _require_fits(prox.derivative(direction), "derivative")
                reply["derivative"] = derivative.reshape(self.v.shape)
                if not isinstance(step, np.ndarray):
                    if geometry and prox.velocity:
                        rate = dots(direction, prox.velocity()) + 0.0
                    else:
                        rate = step_derivative(self.function, v, prox, step, direction, derivative)
                    figures["step_derivative"] = _require_fits(rate, "step_derivative")
        unique = prox.unique
        figures["unique"] = [unique] * len(v) if isinstance(unique, bool) else unique.tolist()
        for report in prox.reports:
            for name, figure in convergence(report).items():
                figures.setdefault(name, []).append(figure)
        return {**reply, **self._unbatched(figures | dict(prox.details))}

    def _geometry(self) -> Geometry | None:
        if (geometry := GEOMETRIES.get(self.geometry)) is None:
            return None
        if not self.function.takes_geometry:
            raise InvalidInput(f"must be euclidean: {why_not(self.function)}", "geometry")
        if self.v.dtype.kind == "c":
            raise InvalidInput(f"must be real in the {geometry.name} geometry", "v")
        if (outside := ~(self.v > 0)).any():
            cause = f"must be above 0 in the {geometry.name} geometry"
            raise InvalidInput(cause, "v", *first_index(outside))
        return geometry

    def _step(self) -> Step:
        """A number if all the steps are equal, and otherwise an array shaped like the batch."""
        if not isinstance(self.step, np.ndarray):
            return self.step
        steps = fit(self.step, self.v.shape, "step")
        return self.step.item(0) if is_uniform(self.step) else self._as_batch(steps)

    def _direction(self, v: Array, step: Step) -> Array | None:
        if self.direction is None:
            return None
        if Trait.DERIVATIVE not in self.function.traits:
            lack = f"this {self.function.name} has no derivative; GET /operators says which do"
            raise InvalidInput(lack, "direction")
        if self.geometry not in GEOMETRIES and must_iterate(self.function, step):
            lack = f"this {self.function.name} has no derivative for unequal steps"
            raise InvalidInput(f"{lack}; GET /operators says which take them directly", "direction")
        if self.direction.squeeze().shape != self.v.squeeze().shape:
            shapes = f"{list(self.direction.shape)}, but v has {list(self.v.shape)}"
            raise InvalidInput(f"has shape {shapes}", "direction")
        if not np.can_cast(self.direction.dtype, v.dtype):
            raise InvalidInput("must be real, as v is", "direction")
        return self.direction.astype(v.dtype, copy=False).reshape(v.shape)


class ProxRequest(PointRequest):
    reply = ProxReply

    def _figures(self, v: Array, step: Step, prox: Prox) -> dict[str, Any]:
        if geometry := GEOMETRIES.get(self.geometry):
            cost = _vouching(divergences(geometry, prox.x, v, step), prox)
        elif isinstance(step, np.ndarray):
            cost = _vouching(half_squared_distances(prox.x, v, step), prox)
        else:
            distance = _vouching(self.function.distance(v, step, prox), prox)
            # Dividing before squaring keeps a representable envelope in range.
            cost = distance / step * (distance / 2)
        value = prox.value()
        envelope = value + cost
        if not all_finite(envelope) and np.isnan(envelope).any():
            raise Overflow("the value at the prox does not fit in float64")
        return {"value": value, "envelope": envelope}


class ProjectRequest(PointRequest):
    reply = ProjectReply

    step: Steps = param("An array weighs each entry by 1 / step. A number has no effect.", 1.0)

    def compute(self) -> Mapping[str, Any]:
        if Trait.SET not in self.function.traits:
            name = self.function.name
            raise InvalidInput(f"this {name} is not a set; post it to /prox/{name}")
        return super().compute()

    def _figures(self, v: Array, step: Step, prox: Prox) -> dict[str, Any]:
        geometry = GEOMETRIES.get(self.geometry)
        distance = divergences(geometry, prox.x, v) if geometry else distances(prox.x, v)
        return {"distance": _vouching(distance, prox)}


class EvaluateRequest(_OnPoints):
    """The value weight * f(x) of any function. A set is 0 inside and infinite outside."""

    path = "/evaluate"
    other_names = "evaluate value"
    summary = "Evaluate a function"
    example = {"function": {"operator": "l1", "weight": 0.5}, "x": [3.0, -4.0]}
    reply = EvaluateReply
    point_field = "x"
    function_path = ("function",)

    x: Point = param("The point.")

    def compute(self) -> EvaluateReply:
        x = self._as_batch(self.x)
        with self._checked(x):
            value = self.function.value(x)
        if np.isnan(value).any():
            raise Overflow("the value does not fit in float64")
        return {"value": self._unbatched(value)}


def _vouching(distance: Array, prox: Prox) -> Array:
    """A finite distance vouches for x, which saves a pass over it."""
    if not all_finite(distance):
        _require_fits(prox.x, "x")
    return distance


def _require_fits(array: Array, name: str) -> Array:
    if not all_finite(array):
        raise Overflow(f"{name} does not fit in float64; rescale the problem")
    return array
