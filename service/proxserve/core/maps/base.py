"""What a map is to a caller, and how a solver gets it fitted to x."""

import math
from abc import abstractmethod
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from proxserve.core.arrays import Matrix, resolved_axes
from proxserve.core.fields import MOST_AXES, EmptyIsAbsent, Listed, Model, checked_matrix, unboxed
from proxserve.core.maps.composition import composed
from proxserve.core.maps.flat import Basis, FlatMap, Space
from proxserve.core.maps.matrix import FlatMatrix
from proxserve.core.names import Glossary, did_you_mean
from proxserve.core.run import current_run
from proxserve.errors import InvalidInput, quoted

__all__ = ["MAPS", "Basis", "FlatMap", "Map", "Space", "composed", "fit_map"]

MAPS: dict[str, type["Map"]] = {}


class Map(Model):
    """A linear map. A subclass that sets `name` is registered, and so served and tested.

    Its docstring describes it to callers, and its fields are its parameters.
    """

    name: ClassVar[str]
    other_names: ClassVar[str] = ""
    example: ClassVar[dict[str, Any]]
    """Parameters that suit an x of shape [4, 6]."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls) and MAPS.setdefault(cls.name, cls) is not cls:
            raise TypeError(f"two maps are named {cls.name}")

    @abstractmethod
    def fit(self, source: Space) -> FlatMap:
        """The map on this space, or a `misfit`. Others call `fit_map`, which checks the limits."""

    def misfit(self, source: Space, cause: str, *path: str | int) -> InvalidInput:
        shape = list(source.shape)
        return InvalidInput(
            f"{cause}, so {self.name} does not fit an input of shape {shape}", *path
        )

    def fit_axes(
        self, axes: tuple[int, ...] | None, source: Space, field: str = "axes"
    ) -> tuple[int, ...]:
        """The axes counted from 0, in the order given. Absent, they are all of them."""
        try:
            return resolved_axes(axes, source.shape, field)
        except InvalidInput as failure:
            raise InvalidInput(f"{failure.detail}, the input of {self.name}", field) from None


def fit_map(given: Map | Matrix, source: Space) -> FlatMap:
    """A map or a plain matrix as it acts on this space. Failures are relative to its field."""
    fitted = given.fit(source) if isinstance(given, Map) else FlatMatrix(given, source)
    what, shape = (
        f"the result of {given.name if isinstance(given, Map) else 'the matrix'}",
        fitted.target.shape,
    )
    if len(shape) > MOST_AXES:
        raise InvalidInput(f"{what} has {len(shape)} axes, and may have {MOST_AXES}")
    current_run().require_entries(math.prod(shape), f"{what}, of shape {list(shape)},")
    return fitted


def parse_map(description: Any) -> Map | Matrix:
    """Build the map that `{"map": "gradient", "axes": [0, 1]}` describes, or check a matrix."""
    if isinstance(description, Map):
        return description
    if not isinstance(description, dict):
        return checked_matrix(description, complex_ok=True)
    parameters = dict(description)
    name = unboxed(parameters.pop("map", None))
    if not isinstance(name, str):
        raise InvalidInput("is required in an object that is no array: it names a map", "map")
    if name not in MAPS:
        near = Glossary({key: MAPS[key].other_names.split() for key in MAPS}).meant_by(name)
        hint = did_you_mean(near) if near else f"there are {', '.join(sorted(MAPS))}"
        raise InvalidInput(f"no map is named {quoted(name)}; {hint}", "map")
    return MAPS[name].model_validate(parameters)


def _unstacked(maps: Any) -> Any:
    """A client may pack a list of matrices of one shape as a single array."""
    return list(maps) if isinstance(maps, np.ndarray) and maps.ndim else maps


MapOrMatrix = Annotated[
    Map | Matrix,
    PlainValidator(parse_map),
    WithJsonSchema({"anyOf": [{"component": "Array"}, {"component": "Map"}]}),
]
"""The type of a field that holds a map, or a matrix that may be sparse or complex."""
OptionalMap = Annotated[MapOrMatrix | None, EmptyIsAbsent]
Maps = Annotated[list[MapOrMatrix], Listed, BeforeValidator(_unstacked), Field(min_length=1)]
