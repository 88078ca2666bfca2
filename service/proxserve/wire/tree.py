"""From a parsed body to plain dicts and lists in which every array form has become an array.

Nested lists of numbers become float64, with nulls masked: only the field knows what a null means.
"""

import math
from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np

from proxserve.errors import InvalidInput, Path, UnknownRef, kind_of
from proxserve.wire import forms, quick_json
from proxserve.wire.forms import AnyArray
from proxserve.wire.limits import Limits, Tally

LoadRef = Callable[[str], Any]


class Pairs(tuple[tuple[Any, Any], ...]):
    """An object as a parser met it, repeated keys and all."""


_LISTS: tuple[type[Any], ...] = (list, *quick_json.LAZY_LISTS)
_OBJECTS: tuple[type[Any], ...] = (Pairs, *quick_json.OBJECTS)
_INFINITIES = {
    sign + word: float(sign + "inf")
    for sign in ("", "+", "-")
    for word in ("inf", "Inf", "Infinity")
}
_FORMS = {
    "format": forms.read_sparse,
    "dtype": forms.read_packed,
    "real": forms.read_complex,
    "imag": forms.read_complex,
}
# The lasso's data, as a data frame has it: columns of booleans, and labels that may spell "inf".
_TAKE_BOOLEANS = {("X",), ("X", "data")}
_TAKE_LABELS = {("y",), ("groups",)}
_MOST_KEYS = 64  # simdjson finds a key by searching, so a huge object would take quadratic time
_SATURATED_LENGTH = 0xFFFFFF  # simdjson reports no greater length


class TreeReader:
    def __init__(self, limits: Limits, load_ref: LoadRef | None, *, root_is_array: bool) -> None:
        self._tally = Tally(limits)
        self._load_ref = load_ref
        self._root_is_array = root_is_array
        self.lists_seen = 0

    def read(self, node: Any, path: Path = ()) -> Any:
        if isinstance(node, _OBJECTS):
            return self._object(node, path)
        if isinstance(node, _LISTS):
            return self._list(node, path)
        if isinstance(node, str):
            return _INFINITIES.get(node, node) if len(node) < 10 else node
        return node

    def _object(self, node: Any, path: Path) -> Any:
        self._tally.check_depth(len(path) + 1, path)
        self._tally.add_object(path)
        if len(node) > _MOST_KEYS:
            raise InvalidInput(f"has {len(node):,} fields, which no object here has", *path)
        fields: dict[str, Any] = {}
        for key, child in node if isinstance(node, Pairs) else ((key, node[key]) for key in node):
            if not isinstance(key, str):
                raise InvalidInput(f"has a key that is {kind_of(key)}, not text", *path)
            if key in fields:
                raise InvalidInput("is given twice", *path, key)
            fields[key] = self.read(child, (*path, key))
        if path or self._root_is_array:
            if "ref" in fields:
                return self._stored(fields, path)
            for key, read_form in _FORMS.items():
                if key in fields:
                    return read_form(fields, self._tally, path)
        return fields

    def _stored(self, fields: dict[str, Any], path: Path) -> Any:
        forms.require_keys(fields, ("ref",), path)
        ref = forms.unboxed_text(fields, "ref")
        if not isinstance(ref, str) or self._load_ref is None:
            raise InvalidInput("must be text that POST /arrays returned", *path, "ref")
        try:
            array = self._load_ref(ref)
        except UnknownRef as failure:
            failure.path = (*path, "ref")
            raise
        self._tally.add_stored(array.size, path)
        return array

    def _list(self, node: Any, path: Path) -> Any:
        shape: list[int] = []
        first = node
        # A list of maps may start with a matrix, and yet is no array.
        holds_maps = path[-1:] == ("maps",)
        while isinstance(first, _LISTS) and not (holds_maps and shape):
            shape.append(_length(first))
            self._tally.check_depth(len(path) + len(shape), path)
            first = first[0] if shape[-1] else 0
        self._tally.add_entries(math.prod(shape), path)
        if isinstance(first, str) and path in _TAKE_LABELS and _is_text(node):
            self.lists_seen += 1
            return list(node)
        if first is None or _as_number(first, path in _TAKE_BOOLEANS) is not None:
            return self._numbers(node, shape, path)
        self.lists_seen += 1
        return [self.read(child, (*path, index)) for index, child in enumerate(node)]

    def _numbers(self, node: Any, shape: list[int], path: Path) -> AnyArray:
        rows = [node]
        self.lists_seen += 1
        for axis in range(1, len(shape)):
            rows = list(chain.from_iterable(rows))
            self.lists_seen += len(rows)
            _require_rows(rows, shape, axis, path)
        array = _from_buffer(node, math.prod(shape))
        if array is None:
            array = _from_entries(list(chain.from_iterable(rows)), shape, path)
        return array.reshape(shape)


def _length(row: Any) -> int:
    length = len(row)
    return sum(1 for _ in row) if length == _SATURATED_LENGTH else length


def _place(index: int, shape: list[int]) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(index, shape))


def _require_rows(rows: list[Any], shape: list[int], axis: int, path: Path) -> None:
    for index, row in enumerate(rows):
        is_list = isinstance(row, _LISTS)
        if not is_list or _length(row) != shape[axis]:
            place = _place(index, shape[:axis])
            found = f"has {_length(row)} entries" if is_list else "is not a list"
            this, first = ",".join(map(str, place)), ",".join("0" * axis)
            raise InvalidInput(f"row {this} {found}, row {first} has {shape[axis]}", *path, *place)


def _from_buffer(node: Any, size: int) -> AnyArray | None:
    """The numbers of a JSON list without a Python float for each, if it holds nothing else.

    simdjson flattens lists at any depth, so one that hides among the numbers is not noticed here.
    It shows in `lists_seen`.
    """
    if not isinstance(node, quick_json.LAZY_LISTS) or size == 0:
        return None
    try:
        array = np.frombuffer(node.as_buffer(of_type="d"))
    except (TypeError, ValueError):
        return None
    return array if array.size == size else None


def _is_text(node: Any) -> bool:
    """Whether a list holds only text, and not only infinities."""
    return set(map(type, node)) == {str} and not set(node) <= _INFINITIES.keys()


def _as_number(entry: Any, booleans: bool) -> float | None:
    if type(entry) in (int, float) or (booleans and type(entry) is bool):
        return float(entry)
    return _INFINITIES.get(entry) if isinstance(entry, str) else None


def _from_entries(entries: list[Any], shape: list[int], path: Path) -> AnyArray:
    booleans = path in _TAKE_BOOLEANS
    if set(map(type, entries)) <= ({int, float, bool} if booleans else {int, float}):
        return np.array(entries, dtype=np.float64)
    array = np.zeros(len(entries))
    nulls = np.zeros(len(entries), dtype=bool)
    for index, entry in enumerate(entries):
        if entry is None:
            nulls[index] = True
        elif (number := _as_number(entry, booleans)) is not None:
            array[index] = number
        else:
            found = "an object" if isinstance(entry, _OBJECTS) else kind_of(entry)
            raise InvalidInput(f"must be a number, not {found}", *path, *_place(index, shape))
    return np.ma.MaskedArray(array, nulls) if nulls.any() else array
