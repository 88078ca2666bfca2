"""Work on a matrix that outlives a request, keyed by content and bounded in bytes.

It holds factorisations, Gram matrices and layouts. It never holds an answer.
"""

import hashlib
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

Kept = TypeVar("Kept")

_ENTRY_OVERHEAD_BYTES = 1024

_stored_digests: dict[int, str] = {}


def mark_stored(array: Any, digest: str) -> None:
    """Vouch for an immutable array's digest, which spares hashing it on every request."""
    _stored_digests[id(array)] = digest
    weakref.finalize(array, _stored_digests.pop, id(array), None)


def is_stored(array: Any) -> bool:
    """Whether the array came from the store, so that its fingerprint costs nothing."""
    return id(array) in _stored_digests


def fingerprint(array: Any) -> str:
    """A digest of a dense or sparse array's shape, type and entries."""
    if known := _stored_digests.get(id(array)):
        return known
    is_sparse = sparse.issparse(array)
    parts = (array.data, array.indices, array.indptr) if is_sparse else (array,)
    layout = (array.format if is_sparse else "dense", array.shape, [p.dtype.str for p in parts])
    digest = hashlib.sha256(repr(layout).encode())
    for part in parts:
        digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()


def size_of(kept: Any) -> int:
    """Bytes held by arrays, containers and plain objects. Anything opaque must give `nbytes`."""
    if sparse.issparse(kept):
        return size_of(vars(kept))
    if hasattr(kept, "nbytes"):
        return int(kept.nbytes)
    if isinstance(kept, dict):
        return sum(map(size_of, kept.values()))
    if isinstance(kept, list | tuple):
        return sum(map(size_of, kept))
    return size_of(vars(kept)) if hasattr(kept, "__dict__") else 0


@dataclass
class Cache:
    """Evicts the least recently used. Not for use from several threads."""

    capacity_bytes: int = 256 * 2**20
    hits: int = 0
    misses: int = 0
    _bytes: int = 0
    _entries: OrderedDict[Hashable, tuple[Any, int]] = field(default_factory=OrderedDict)

    def get(self, key: Hashable, build: Callable[[], Kept]) -> Kept:
        if key in self._entries:
            self.hits += 1
            self._entries.move_to_end(key)
            found: Kept = self._entries[key][0]
            return found
        self.misses += 1
        kept = build()
        size = size_of(kept) + _ENTRY_OVERHEAD_BYTES
        if size <= self.capacity_bytes:
            self._entries[key] = (kept, size)
            self._bytes += size
            while self._bytes > self.capacity_bytes:
                self._bytes -= self._entries.popitem(last=False)[1][1]
        return kept

    def clear(self) -> None:
        self._entries.clear()
        self._bytes = 0


CACHE = Cache()


def reuse(kind: Hashable, sources: Iterable[Any], build: Callable[[], Kept]) -> Kept:
    """What `build` makes from the arrays `sources` (None for an absent one), made only once.

    `kind` names the product and holds every other input, such as a step. The product is measured
    when it is built, so it must not grow afterwards.
    """
    digests = [None if source is None else fingerprint(source) for source in sources]
    return CACHE.get((kind, *digests), build)
