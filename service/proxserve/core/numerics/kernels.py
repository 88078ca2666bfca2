"""Compiled loops, for what numpy cannot vectorise.

A kernel has one signature and is compiled, or loaded from numba's cache, on import. So no request
waits for the compiler, and every kernel adds to the time that the service takes to start.
Kernels check no index: their callers do.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import InTreeCacheLocator

from proxserve.core.numerics.fingerprints import file_digest, fingerprint, kernels_called_by

Loop = TypeVar("Loop", bound=Callable[..., Any])

F8, I4, I8, BOOL, VOID = numba.float64, numba.int32, numba.int64, numba.boolean, numba.void

# Free to reorder sums, which lets them vectorise, but never to assume that numbers are finite.
_REORDERED = {"reassoc", "contract"}

_deferred: dict[Any, Any] | None = None  # kernels and their signatures, inside `last_first`
_announcements: list[Callable[[], object]] = []


class ShippedCache(InTreeCacheLocator):  # type: ignore[misc]
    """Kernels compiled ahead, beside their source. numba would pass over a folder it cannot write.

    The image names this class in NUMBA_CACHE_LOCATOR_CLASSES.
    """

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "ShippedCache":
        return cls(function, file)


def reads(dtype: Any, ndim: int = 1, layout: str = "C") -> Any:
    """The type of an array that a kernel only reads. A writable array also passes as one."""
    return numba.types.Array(dtype, ndim, layout, readonly=True)


def writes(dtype: Any, ndim: int = 1, layout: str = "C") -> Any:
    return numba.types.Array(dtype, ndim, layout)


def kernel(signature: Any, *, reorder: bool = False) -> Callable[[Loop], Loop]:
    """Compile a loop: `@kernel(F8(reads(F8), reads(F8)), reorder=True)`."""

    def compiled(loop: Loop) -> Loop:
        fastmath = _REORDERED if reorder else False
        dispatcher = numba.njit(loop, error_model="numpy", fastmath=fastmath, no_cfunc_wrapper=True)
        # numba watches only the loop's own file, but names the cache's files after the loop.
        # This file counts too, for the compiler's options.
        loop.__qualname__ += "_" + fingerprint(loop, signature, reorder, file_digest(__file__))
        with suppress(RuntimeError):  # there is nowhere to write a cache
            dispatcher.enable_caching()
        if _deferred is None:
            _compile(dispatcher, signature)
        else:
            _deferred[dispatcher] = signature
        return cast(Loop, dispatcher)

    return compiled


def _compile(dispatcher: Any, signature: Any) -> None:
    was_collecting = gc.isenabled()
    gc.disable()  # walking the compiler's many objects would add a tenth to its time
    try:
        dispatcher.compile(signature)
    except OSError:  # the cache is full or unreadable
        dispatcher._cache.disable()
        dispatcher.compile(signature)
    finally:
        if was_collecting:
            gc.enable()
    dispatcher.disable_compile()
    while dispatcher.stats.cache_misses and _announcements:
        _announcements.pop()()


@contextmanager
def announcing(announce: Callable[[], object]) -> Iterator[None]:
    """Call `announce` once, if a kernel that is imported inside is not in the cache."""
    _announcements.append(announce)
    try:
        yield
    finally:
        _announcements.clear()


@contextmanager
def last_first() -> Iterator[None]:
    """Put off the kernels that are imported inside, and then take them from the last to the first.

    Another process that imports them in order shares the cache, so each compiles about half.
    """
    global _deferred
    waiting: dict[Any, Any] = {}
    _deferred = waiting
    try:
        yield
    finally:
        _deferred = None

    def finish(dispatcher: Any) -> None:
        if (signature := waiting.pop(dispatcher, None)) is not None:
            for callee in kernels_called_by(dispatcher):
                finish(callee)
            _compile(dispatcher, signature)

    for dispatcher in reversed(list(waiting)):
        finish(dispatcher)
