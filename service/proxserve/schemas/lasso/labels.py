"""Labels of classes, groups and folds: numbers, text or booleans."""

import math
from typing import Any, NamedTuple

import numpy as np

from proxserve.core.arrays import Indices, first_index
from proxserve.core.fields import unboxed
from proxserve.core.run import current_run
from proxserve.errors import InvalidInput, kind_of, quoted

Label = str | bool | int | float


class Labels(NamedTuple):
    distinct: list[Label]
    """In sorted order, in which numbers come before text."""
    ranks: Indices
    """Each entry's place in `distinct`."""

    def name(self, rank: int) -> str:
        """One label, for a message."""
        label = self.distinct[rank]
        return quoted(label) if isinstance(label, str) else str(label).lower()


def _plain(label: Label) -> Label:
    is_whole = isinstance(label, float) and label.is_integer() and abs(label) < 2**53
    return int(label) if is_whole else label


def labels_in(value: Any, *, booleans: bool = False) -> Labels:
    """From a list, a row or a column."""
    if isinstance(value, np.ma.MaskedArray):
        raise InvalidInput("must be a label, not null", *first_index(np.ma.getmaskarray(value)))
    if isinstance(value, np.ndarray):
        if not value.size or value.size != max(value.shape, default=1):
            raise InvalidInput(f"must be a list of labels, but has shape {list(value.shape)}")
        current_run().require_entries(value.size, "the list of labels")  # too many to sort inline
        if value.dtype.kind in "iuf" and not np.isnan(value).any():
            numbers = np.unique(value := value.reshape(-1))
            return Labels(list(map(_plain, numbers.tolist())), numbers.searchsorted(value))
        value = value.reshape(-1).tolist()
    entries = list(map(unboxed, value)) if isinstance(value, list | tuple) else [value]
    if not entries:
        raise InvalidInput("must have at least one entry")
    kinds = (bool,) if booleans and type(entries[0]) is bool else (str, int, float)
    for index, entry in enumerate(entries):
        if type(entry) not in kinds or (type(entry) is float and math.isnan(entry)):
            wanted = "a boolean, like the first" if bool in kinds else "a real number or text"
            found = "NaN" if type(entry) is float and math.isnan(entry) else kind_of(entry)
            raise InvalidInput(f"must be {wanted}, not {found}", index)
    distinct = sorted(set(entries), key=lambda label: (isinstance(label, str), label))
    ranks = {label: rank for rank, label in enumerate(distinct)}
    return Labels(list(map(_plain, distinct)), np.array([ranks[label] for label in entries]))
