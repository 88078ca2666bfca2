"""`y`, which each family reads in its own way."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from proxserve.core.arrays import Array, first_index
from proxserve.core.fields import finite_array, published_as
from proxserve.core.run import current_run
from proxserve.errors import InvalidInput
from proxserve.schemas.lasso.labels import Labels, labels_in

Family = Literal["gaussian", "binomial", "poisson", "multinomial"]


def _classes(value: Any, family: Family) -> Labels:
    labels = labels_in(value, booleans=True)
    count, first, last = len(labels.distinct), labels.distinct[0], labels.distinct[-1]
    if isinstance(first, str) != isinstance(last, str):
        raise InvalidInput("mixes numbers and text; classes are all of one kind")
    if np.inf in (last, first if isinstance(first, str) else -first):
        raise InvalidInput("must be finite, not infinite or NaN")
    if count == 1:
        raise InvalidInput(f"has only the class {labels.name(0)}; {family} needs two at least")
    if count > 2 and family == "binomial":
        some = ", ".join(map(labels.name, range(3)))
        hint = "binomial takes two, and multinomial any number"
        raise InvalidInput(f"has {count} classes, such as {some}; {hint}")
    current_run().require_entries(count * len(labels.ranks), f"a table of its {count:,} classes")
    return labels


def _response(value: Any, info: ValidationInfo) -> Array | Labels | None:
    if (family := info.data.get("family")) is None:
        return None  # the family is at fault, and is reported
    if family in ("binomial", "multinomial"):
        return _classes(value, family)
    y = finite_array(value)
    if y.size != max(y.shape, default=1) and (family != "gaussian" or y.ndim > 2):
        wanted = "a vector or a matrix" if family == "gaussian" else "a vector"
        raise InvalidInput(f"must be {wanted}, but has shape {list(y.shape)}")
    if family == "poisson" and y.min() < 0:
        raise InvalidInput("must be a count, not negative", *first_index(y < 0))
    return y


Response = Annotated[Array | Labels, PlainValidator(_response), published_as("Response")]
"""Declare it after `family`."""


def as_numbers(y: Array | Labels, family: Family, rows: int | None) -> Array:
    """y as `Problem` takes it. `rows` is the height of X, unless X is flat."""
    if isinstance(y, Labels):
        if family == "binomial":
            return y.ranks.astype(float)
        return np.equal.outer(np.arange(len(y.distinct)), y.ranks).astype(float).T
    is_one_sample = rows == 1 and y.ndim == 2 and len(y) == 1 < y.size and family == "gaussian"
    return y.reshape(-1) if y.size == max(y.shape, default=1) and not is_one_sample else y
