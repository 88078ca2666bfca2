"""The checked types of parameters, shared by operators and requests.

They take numbers, lists, numpy arrays and sparse matrices. A masked entry stands for a null.
Arrays come out as read-only, C-ordered float64, so that nothing can modify a caller's input.
"""

import math
import operator
from dataclasses import dataclass
from functools import cache, partial
from typing import Annotated, Any, TypeVar, cast

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    GetJsonSchemaHandler,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import CoreSchema, core_schema
from scipy import sparse

from proxserve.core.arrays import Array, Indices, Matrix, all_finite, dense, first_index
from proxserve.core.names import USUAL_FIELD_NAMES
from proxserve.core.numerics.cache import is_stored, reuse
from proxserve.core.run import current_run
from proxserve.errors import InvalidInput, Slip, kind_of, over_limit

Checked = TypeVar("Checked", float, Array)

_EXACT_INTEGERS = 2**53
OTHER_NAMES = "x-other-names"
MOST_AXES = 30  # parts of numpy stop at 32, and a batch adds one


class Model(BaseModel):
    """A checked, immutable group of parameters that refuses unknown keys."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        validate_default=True,
        arbitrary_types_allowed=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _sifted(cls, given: Any) -> Any:
        """R writes NULL as {}, which for an optional field means its default.

        An unknown key gets this class as its value, for the error to list the fields there are.
        """
        fields = cls.__pydantic_fields__
        if type(given) is not dict or (
            given.keys() <= fields.keys() and dict not in map(type, given.values())
        ):
            return given
        return {
            name: value if name in fields else cls
            for name, value in given.items()
            if not is_empty_object(value) or name not in fields or fields[name].is_required()
        }

    def warn(self, code: str, detail: str, *path: str | int) -> None:
        """Tell the caller of a likely slip in one of this model's fields.

        Call it from a validator, `check` or `compute`, any number of times. The reply leaves out
        the warnings of a model that is no part of the request, such as one that a rule builds.
        """
        _, slips = current_run().slips.setdefault(id(self), (self, set()))
        slips.add(Slip(path, code, detail))

    def warn_if_loose(self, tol: float | None) -> None:
        if tol is not None and tol >= 1:
            cause = "is relative, so at 1 or more `converged` says nothing; six digits are 1e-6"
            self.warn("loose_tolerance", cause, "tol")


def is_empty_object(value: Any) -> bool:
    return type(value) is dict and not value


def param(description: str, default: Any = ..., *, also: str = "") -> Any:
    """Declare a field. Without a default it is required. `also` has its other names, spaced."""
    extra: dict[str, Any] = {OTHER_NAMES: also} if also else {}
    return Field(default, description=description, json_schema_extra=extra)


def other_field_names(model: type[Model]) -> dict[str, list[str]]:
    """What the literature and other libraries call each field."""
    return {
        name: f"{cast(Any, field.json_schema_extra or {}).get(OTHER_NAMES, '')} "
        f"{USUAL_FIELD_NAMES.get(name, '')}".split()
        for name, field in model.model_fields.items()
    }


def published_as(component: str) -> WithJsonSchema:
    """Name the shared schema that describes a type in the API's description."""
    return WithJsonSchema({"component": component})


def unboxed(value: Any) -> Any:
    """R writes every scalar as a list of one."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        return None if np.ma.is_masked(value) else value.item()
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _number(value: Any) -> float:
    value = unboxed(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InvalidInput(f"must be one real number, not {kind_of(value)}")
    return float(value)


def _finite_number(value: Any) -> float:
    number = value if type(value) is float else _number(value)
    if not math.isfinite(number):
        raise InvalidInput("must be finite")
    return number


def _integer(value: Any) -> int:
    number = _finite_number(value)
    if not number.is_integer() or abs(number) >= _EXACT_INTEGERS:
        raise InvalidInput("must be a whole number below 2^53")
    return int(number)


def _flag(value: Any) -> bool:
    value = unboxed(value)
    if not isinstance(value, bool):
        raise InvalidInput(f"must be true or false, not {kind_of(value)}")
    return value


def _iteration_count(count: int) -> int:
    cap = current_run().iteration_cap
    if count > cap:
        raise over_limit(f"asks for {count:,} iterations", "max_iterations", cap)
    return count


def _check_entries(value: Any, *path: int) -> None:
    """Name what keeps a plain value from being an array."""
    if isinstance(value, list | tuple):
        for index, entry in enumerate(value):
            _check_entries(entry, *path, index)
    elif isinstance(value, bool) or not isinstance(value, int | float | complex | np.number):
        wanted = "a number" if path else "a number or an array"
        raise InvalidInput(f"must be {wanted}, not {kind_of(value)}", *path)


def _array(value: Any, *, null: float | None = None, complex_ok: bool = False) -> Array:
    if type(value) is not np.ndarray:
        value = _plain_array(value, null)
    if value.ndim > MOST_AXES:
        raise InvalidInput(f"has {value.ndim} axes, and may have {MOST_AXES}")
    if value.dtype.kind == "c" and not complex_ok:
        raise InvalidInput("must be real, not complex")
    dtype: Any = np.complex128 if value.dtype.kind == "c" else np.float64
    array: Array = np.asarray(value, dtype=dtype, order="C")
    if array.flags.writeable:
        array = array.view()
        array.flags.writeable = False
    return array


def _plain_array(value: Any, null: float | None) -> Array:
    if type(value) is float:
        return np.array(value)
    if isinstance(value, np.ma.MaskedArray):
        if null is None:
            where = first_index(np.ma.getmaskarray(value))
            raise InvalidInput("must be a number, not null", *where)
        return np.asarray(value.filled(null))
    if sparse.issparse(value):
        return dense(value)
    _check_entries(value)
    return np.array(value)


def is_finite(array: Matrix) -> bool:
    """Whether every entry is. The answer for a stored array is kept."""
    check = partial(all_finite, array if isinstance(array, np.ndarray) else array.data)
    return reuse("finite", [array], check) if is_stored(array) else check()


def _require_finite(array: Matrix) -> None:
    if not is_finite(array):
        where = first_index(~np.isfinite(array)) if isinstance(array, np.ndarray) else ()
        raise InvalidInput("must be finite, not infinite or NaN", *where)


def nonempty_array(value: Any, *, complex_ok: bool = False) -> Array:
    array = _array(value, complex_ok=complex_ok)
    if array.size == 0:
        raise InvalidInput("must have at least one entry")
    return array


def finite_array(value: Any, *, complex_ok: bool = False) -> Array:
    array = nonempty_array(value, complex_ok=complex_ok)
    if not (type(value) is float and math.isfinite(value)):  # as most parameters are
        _require_finite(array)
    return array


def _step(value: Any) -> float | Array:
    if type(value) is float and 0 < value < math.inf:  # as in most requests
        return value
    value = unboxed(value)
    if not (isinstance(value, list | tuple | np.ndarray) or sparse.issparse(value)):
        return _ABOVE_ZERO.check(_finite_number(value))
    steps = nonempty_array(value)
    if not 0 < steps.min() <= steps.max() < np.inf:  # twice as fast as what names the entry
        _require_finite(steps)
        _ABOVE_ZERO.check(steps)
    return steps


@cache
def _constant(number: float) -> Array:
    return _array(np.array(number))


def _extended_array(value: Any, *, null: float | None = None) -> Array:
    if null is not None and _none_if_empty(value) is None:
        return _constant(null)
    array = _array(value, null=null)
    if np.count_nonzero(undefined := np.isnan(array)):
        raise InvalidInput("must be a number, not NaN", *first_index(undefined))
    return array


def _vector(value: Any) -> Array:
    array = finite_array(value)
    if array.size != max(array.shape, default=1):
        raise InvalidInput(f"must be a vector, but has shape {list(array.shape)}")
    return array if array.ndim == 1 else array.reshape(-1)


def _integers(value: Any) -> Indices:
    array = finite_array(value)
    wrong = (array != np.rint(array)) | (np.abs(array) >= _EXACT_INTEGERS)
    if wrong.any():
        raise InvalidInput("must be a whole number below 2^53", *first_index(wrong))
    return array.astype(np.int64)


def _axes(value: Any) -> tuple[int, ...]:
    return tuple(_integers(_vector(value)).tolist())


def checked_matrix(value: Any, *, complex_ok: bool = False) -> Matrix:
    if not isinstance(value, np.ndarray) and sparse.issparse(value):
        if value.dtype.kind == "c" and not complex_ok:
            raise InvalidInput("must be real, not complex")
        if 0 in value.shape:
            raise InvalidInput("must have at least one row and one column")
        _require_finite(value)
        return value
    array = finite_array(value, complex_ok=complex_ok)
    if array.ndim > 2:
        raise InvalidInput(f"must be a matrix, but has {array.ndim} axes")
    return array


def _none_if_empty(value: Any) -> Any:
    """MATLAB writes an absent array as [], and R as {}."""
    is_empty = not value if isinstance(value, list | dict) else 0 in getattr(value, "shape", ())
    return None if is_empty else value


def _listed(value: Any) -> Any:
    """MATLAB writes a list of one object as the object."""
    return [value] if isinstance(value, dict) else value


@dataclass(frozen=True)
class Range:
    """Limits on a number, or on every entry of an array: `Annotated[Number, Range(above=0)]`."""

    above: float | None = None
    at_least: float | None = None
    below: float | None = None
    at_most: float | None = None

    def check(self, value: Checked) -> Checked:
        entries = value.item() if type(value) is np.ndarray and not value.ndim else value
        for limit, breaks, words in (
            (self.above, operator.le, "above"),
            (self.at_least, operator.lt, "at least"),
            (self.below, operator.ge, "below"),
            (self.at_most, operator.gt, "at most"),
        ):
            if limit is None:
                continue
            wrong = breaks(entries, limit)
            if wrong is not False and np.count_nonzero(wrong):
                raise InvalidInput(f"must be {words} {limit:g}", *first_index(wrong))
        return value

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        return core_schema.no_info_after_validator_function(self.check, handler(source))

    def __get_pydantic_json_schema__(self, core: CoreSchema, handler: GetJsonSchemaHandler) -> Any:
        keywords = ("exclusiveMinimum", "minimum", "exclusiveMaximum", "maximum")
        limits = zip(keywords, (self.above, self.at_least, self.below, self.at_most), strict=True)
        return handler(core) | {key: limit for key, limit in limits if limit is not None}


_ABOVE_ZERO = Range(above=0)

Unboxed = BeforeValidator(unboxed)
"""For text and choices: `Annotated[Literal["auto", "newton"], Unboxed]`."""
Listed = BeforeValidator(_listed)
"""For lists of objects: `Annotated[list[Term], Listed]`."""
EmptyIsAbsent = BeforeValidator(_none_if_empty)
"""For optional arrays: `Annotated[Vector | None, EmptyIsAbsent]`."""

Number = Annotated[float, BeforeValidator(_finite_number)]
Positive = Annotated[Number, Range(above=0)]
NonNegative = Annotated[Number, Range(at_least=0)]
Integer = Annotated[int, BeforeValidator(_integer)]
Count = Annotated[Integer, Range(at_least=0)]
Iterations = Annotated[Integer, Range(at_least=1), AfterValidator(_iteration_count)]
Flag = Annotated[bool, BeforeValidator(_flag)]

Numbers = Annotated[Array, PlainValidator(finite_array), published_as("Array")]
"""Finite, of any shape. One number has no axes."""
PositiveNumbers = Annotated[Numbers, Range(above=0)]
NonNegativeNumbers = Annotated[Numbers, Range(at_least=0)]
Steps = Annotated[
    float | Array,
    PlainValidator(_step),
    WithJsonSchema({"component": "Array", "exclusiveMinimum": 0}),
]
Vector = Annotated[Array, PlainValidator(_vector), published_as("Array")]
Integers = Annotated[Indices, PlainValidator(_integers), published_as("Array")]
Point = Annotated[
    Array, PlainValidator(partial(finite_array, complex_ok=True)), published_as("Array")
]
"""Like `Numbers`, but it may be complex."""
ExtendedNumbers = Annotated[Array, PlainValidator(_extended_array), published_as("Bound")]
"""Like `Numbers`, but entries may be infinite."""
Lower = Annotated[
    Array, PlainValidator(partial(_extended_array, null=-np.inf)), published_as("Bound")
]
"""Give it the default None, which like any null reads as no bound."""
Upper = Annotated[
    Array, PlainValidator(partial(_extended_array, null=np.inf)), published_as("Bound")
]
MatrixLike = Annotated[Matrix, PlainValidator(checked_matrix), published_as("Array")]
"""Dense or sparse. It may still be flat: `as_matrix` settles that once the sizes are known."""
OptionalMatrix = Annotated[MatrixLike | None, EmptyIsAbsent]
OptionalNumbers = Annotated[Numbers | None, EmptyIsAbsent]
OptionalVector = Annotated[Vector | None, EmptyIsAbsent]
OptionalPoint = Annotated[Point | None, EmptyIsAbsent]
OptionalInteger = Annotated[Integer | None, EmptyIsAbsent]

_WHOLE = {"type": "integer"}
Axes = Annotated[
    tuple[int, ...],
    PlainValidator(_axes),
    WithJsonSchema({"anyOf": [_WHOLE, {"type": "array", "items": _WHOLE}]}),
]
"""One axis or several: `resolved_axes` checks them once the shape is known."""
OptionalAxes = Annotated[Axes | None, EmptyIsAbsent]
