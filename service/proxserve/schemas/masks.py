"""Masks: entries of `v` that are -inf, which a function with `takes_masks` leaves out."""

from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from proxserve.core.arrays import Array, Mask, everywhere, first_index
from proxserve.core.fields import finite_array, is_finite, nonempty_array, published_as
from proxserve.errors import InvalidInput


def _point(value: Any, info: ValidationInfo) -> Array:
    read = nonempty_array if info.data["function"].takes_masks else finite_array
    return read(value, complex_ok=True)


MaskablePoint = Annotated[Array, PlainValidator(_point), published_as("Array")]
"""A `Point`, but if the request's function takes masks its entries are left to `masked_entries`."""


def masked_entries(v: Array, is_batch: bool) -> Mask | None:
    """Where a request's `v` is masked, if anywhere."""
    if is_finite(v):
        return None
    masked = v == -np.inf
    if (wrong := ~np.isfinite(v) & ~masked).any():
        raise InvalidInput('must be finite, or "-inf" to mask it', "v", *first_index(wrong))
    is_batch &= v.ndim > 0
    if (empty := everywhere(masked) if is_batch else masked.all()).any():
        cause = 'is "-inf" in every entry, which leaves none to project; unmask at least one'
        raise InvalidInput(cause, "v", *first_index(np.asarray(empty)))
    return np.asarray(masked)
