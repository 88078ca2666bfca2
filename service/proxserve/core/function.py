"""What a function is: its traits, its value, its prox and, where it is smooth, its gradient.

Every method takes a batch: the first axis counts independent points, each with at least one axis.
None modifies its input, and all run with numpy's floating-point warnings off.
"""

import enum
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from proxserve.core.affine import Affine, stack
from proxserve.core.arrays import Array, Mask, Shape, fit
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import (
    Iterations,
    Model,
    OptionalPoint,
    Positive,
    param,
    published_as,
    unboxed,
)
from proxserve.core.geometry import Bregman
from proxserve.core.maps.base import OptionalMap, Space, fit_map
from proxserve.core.names import Glossary, did_you_mean
from proxserve.core.numerics.norms import distances
from proxserve.core.run import Report, current_run
from proxserve.errors import InvalidInput, UnknownOperator, quoted

Matvec = Callable[[Array], Array]
Step = float | Array
"""An array has a positive step for each entry, and broadcasts to the batch."""

# A map that is written out with more entries would take a conic form beyond a gigabyte.
_MOST_WRITTEN_ENTRIES = 10**7


class Trait(enum.Flag):
    """What rules, solvers, the server and the generic tests may assume of a function."""

    NONE = 0
    CONVEX = enum.auto()
    SET = enum.auto()  # the indicator of a set
    HOMOGENEOUS = enum.auto()  # f(c x) = c f(x) for every c > 0, as for a norm
    FINITE = enum.auto()  # finite everywhere
    SMOOTH = enum.auto()  # has `gradient` and `hessian` wherever it is finite
    QUADRATIC = enum.auto()  # SMOOTH, with the same Hessian everywhere
    ENTRYWISE = enum.auto()  # a sum over entries
    EVEN = enum.auto()  # unchanged when any one entry changes sign
    SYMMETRIC = enum.auto()  # unchanged when entries are permuted
    CONGRUENT = enum.auto()  # f(D X D) - f(X) depends only on the positive diagonal matrix D
    COMPLEX = enum.auto()  # takes complex points
    DERIVATIVE = enum.auto()  # its prox gives `derivative`
    ARRAY_STEP = enum.auto()  # its prox takes an array of steps, as every ENTRYWISE one must
    EXACT = enum.auto()  # has no tolerance to stop at, so its prox gives no `reports`
    LIGHT = enum.auto()  # on a few thousand entries, takes a few ms or keeps to the run's budget
    CONE = SET | HOMOGENEOUS


class Tangent(NamedTuple):
    """The affine function z -> slope.z - conjugate that touches f at a prox."""

    slope: Array
    conjugate: Callable[[], Array]


@dataclass(frozen=True, slots=True)
class Prox:
    """A prox, with what follows from it. Closures put off the work until someone asks."""

    x: Array
    value: Callable[[], Array]
    """weight * f(x) for each point, from what the prox knows: rounding never makes it infinite."""
    derivative: Matvec | None = None
    """Takes a batch of directions, shaped like x, to the Jacobian times each."""
    unique: Mask | bool = True
    reports: Sequence[Report] = ()
    """One for each point, from a function that iterated."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """Further reply fields: arrays, or dicts of them, whose first axis counts the points."""
    tangent: Callable[[], Tangent] | None = None
    """From a rule, for a weight of 1 and a positive step: see `operators/rules/subgradient.py`."""
    rounded: bool = False
    """Whether a rule's division may have made or hidden a tie: see `operators/rules/ties.py`."""
    velocity: Callable[[], Array] | None = None
    """From a rule, dx/dstep for a weight of 1: see `operators/rules/subgradient.py`."""


REGISTRY: dict[str, type["Function"]] = {}


class Function(Model):
    """A weighted function. A subclass that sets `name` is registered, and so served and tested.

    Its docstring describes it to callers, and its fields are its parameters.
    """

    name: ClassVar[str] = "function"
    other_names: ClassVar[str] = ""
    """What the literature and other libraries call it, spaced. They are hints, and not served."""
    formula: ClassVar[str]
    example: ClassVar[dict[str, Any]]
    """A request that works: `v` and the parameters."""
    kind: ClassVar[str] = "function"
    base_traits: ClassVar[Trait]
    details_schema: ClassVar[type | None] = None
    """A TypedDict that describes `Prox.details`."""
    takes_masks: ClassVar[bool] = False
    """Whether its prox leaves out an entry of v that is -inf, and returns 0 there."""
    conjugate_is_costly: ClassVar[bool] = False
    """Whether `conjugate_value` factorises a matrix or takes many proxes."""

    if TYPE_CHECKING:
        weight: Array | float

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls) and REGISTRY.setdefault(cls.name, cls) is not cls:
            raise TypeError(f"two operators are named {cls.name}")

    @property
    def traits(self) -> Trait:
        """Override it where the traits depend on the parameters."""
        return self.base_traits

    def check(self, shape: Shape) -> None:
        """Raise unless the parameters suit points of this shape. It precedes every other call."""

    def check_batch(self, shape: Shape) -> None:
        """`check` for the outermost function, given the shape of the whole batch."""
        self.check(shape[1:])

    @abstractmethod
    def value(self, x: Array) -> Array:
        """weight * f(x) for each point, and infinity outside the domain."""

    @abstractmethod
    def prox(self, v: Array, step: Step) -> Prox:
        """Minimise weight * f(x) + sum(|x - v|^2 / (2 step)). An array needs ARRAY_STEP.

        A step of 0, which a rule of weight 0 passes on, projects on the closure of the domain.
        """

    @property
    def takes_geometry(self) -> bool:
        """Override it beside `bregman_prox`."""
        return Trait.CONVEX | Trait.ENTRYWISE in self.traits

    def bregman_prox(self, problem: Bregman) -> Prox | None:
        """By a method of its own. Call it through `operators/entrywise/bregman.py`."""
        return None

    def distance(self, v: Array, step: float, prox: Prox) -> Array:
        """How far the prox moved each point. It is finite only if x is."""
        return distances(prox.x, v)

    def gradient(self, x: Array) -> Array:
        """The gradient of weight * f at each point, for a SMOOTH function."""
        raise NotImplementedError

    def hessian(self, x: Array) -> Matvec:
        """At a batch of one point, the Hessian as a map of a batch of directions, if SMOOTH.

        An EXACT function also takes a larger batch, and then one direction for each point.
        """
        raise NotImplementedError

    def hessian_diagonal(self) -> Array | None:
        """Flat, for a QUADRATIC function that is not ENTRYWISE, if it is cheap to have."""
        return None

    def conjugate(self) -> "Function | None":
        """The conjugate of a convex weight * f as an operator of the catalogue, if it is one."""
        return None

    def conjugate_value(self, y: Array) -> Array | None:
        """Where it is no such operator, its value at each point, if there is a formula."""
        return None

    def parts(self, shape: Shape) -> "list[Term] | None":
        """weight * f as a sum of simpler terms of the same argument, if it is one.

        Parts may have parts. Sets that act on the argument itself come first. For complex
        points they hold only if all are COMPLEX.
        """
        return None

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        """Declare the sum of weight * f over a batch of expressions, by default from the parts.

        After False the form is of no use.
        """
        parts = self.parts(u.shape[1:])
        return parts is not None and all(part.restate_in(form, u) for part in parts)

    def restate_in(self, form: ConicForm, u: Affine) -> bool:
        """Call `add_conic` through this, which first settles what the traits and weight can."""
        traits = self.traits
        if Trait.CONVEX not in traits or (u.is_complex and Trait.COMPLEX not in traits):
            return False
        is_zero = Trait.FINITE in traits and not np.count_nonzero(self.weight)
        return is_zero or self.add_conic(form, u)


class Iterative(Model):
    """The stopping parameters of a function that iterates: mix it in beside a base class."""

    default_tol: ClassVar[float] = 1e-9
    default_max_iterations: ClassVar[int] = 10_000

    tol: Positive | None = param("The relative tolerance to stop at.", None)
    max_iterations: Iterations | None = param("The most iterations to take.", None)

    @model_validator(mode="after")
    def _tolerance_has_meaning(self) -> Self:
        self.warn_if_loose(self.tol)
        return self

    @property
    def tolerance(self) -> float:
        return self.tol or current_run().tol or self.default_tol

    @property
    def iteration_limit(self) -> int:
        run = current_run()
        asked = self.max_iterations or run.max_iterations
        return asked or min(self.default_max_iterations, run.iteration_cap)


@cache
def _glossary() -> Glossary:
    return Glossary({name: kind.other_names.split() for name, kind in sorted(REGISTRY.items())})


def lookup(name: str, *path: str) -> type[Function]:
    if name in REGISTRY:
        return REGISTRY[name]
    near = _glossary().meant_by(name)
    hint = did_you_mean(near) if near else "GET /operators lists them"
    raise UnknownOperator(f"no operator is named {quoted(name)}; {hint}", *path, suggestions=near)


def build(name: str, /, **parameters: Any) -> Function:
    """An operator by name, since a function and its conjugate cannot both import the other."""
    return REGISTRY[name].model_validate(parameters)


def parse_function(description: Any) -> Function:
    """Build the function that `{"operator": "l1", "weight": 0.5}` describes."""
    if isinstance(description, Function):
        return description
    if not isinstance(description, dict):
        raise InvalidInput('must be an object such as {"operator": "l1"}')
    parameters = dict(description)
    name = unboxed(parameters.pop("operator", None))
    if not isinstance(name, str):
        raise InvalidInput("is required, and must be an operator's name", "operator")
    return lookup(name, "operator").model_validate(parameters)


Nested = Annotated[Function, PlainValidator(parse_function), published_as("Function")]
"""The type of a field that holds a function."""


class Term(Model):
    """f(Kx + b)."""

    function: Nested = param("f.")
    matrix: OptionalMap = param(
        "K: a matrix, dense or sparse, or a map. The identity if absent.", None, also="K A Op map"
    )
    offset: OptionalPoint = param("b. Zero if absent.", None, also="b shift")

    def argument_shape(self, product: Shape) -> Shape:
        """That of Kx, unless an offset that is a matrix asks for a flat Kx as a matrix."""
        if self.matrix is None or self.offset is None or self.offset.squeeze().ndim < 2:
            return product
        return self.offset.shape if product == (self.offset.size,) else product

    def restate_in(self, form: ConicForm, u: Affine) -> bool:
        offset = np.zeros(()) if self.offset is None else self.offset
        if self.matrix is not None:
            fitted = fit_map(self.matrix, Space(u.shape[1:], u.is_complex))
            most = min(_MOST_WRITTEN_ENTRIES, current_run().max_entries)
            if not fitted.is_matrix and len(u) * fitted.nonzeros > most:
                return False
            u, shape = form.named(u), self.argument_shape(fitted.target.shape)
            u = (stack(u.real, u.imag) if u.is_complex else u).mapped(fitted.entries())
            u = (u.paired() if fitted.target.is_complex else u).reshape(len(u), *shape)
        return self.function.restate_in(form, u + fit(offset, u.shape[1:], "offset"))
