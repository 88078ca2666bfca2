"""Compiled loops, for what numpy cannot vectorise.

A kernel has one signature and is compiled, or loaded from numba's cache, on import. So no request
waits for the compiler, and every kernel adds to the time that the service takes to start.
Kernels check no index: their callers do.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Loop = TypeVar("Loop", bound=Callable[..., Any])

F8, I4, I8, BOOL, VOID = numba.float64, numba.int32, numba.int64, numba.boolean, numba.void

# Free to reorder sums, which lets them vectorise, but never to assume that numbers are finite.
_REORDERED = {"reassoc", "contract"}


def reads(dtype: Any, ndim: int = 1, layout: str = "C") -> Any:
    """The type of an array that a kernel only reads. A writable array also passes as one."""
    return numba.types.Array(dtype, ndim, layout, readonly=True)


def writes(dtype: Any, ndim: int = 1, layout: str = "C") -> Any:
    return numba.types.Array(dtype, ndim, layout)


def kernel(signature: Any, *, reorder: bool = False) -> Callable[[Loop], Loop]:
    """Compile a loop: `@kernel(F8(reads(F8), reads(F8)), reorder=True)`."""

    def compiled(loop: Loop) -> Loop:
        fastmath = _REORDERED if reorder else False
        jit = numba.njit(signature, cache=True, error_model="numpy", fastmath=fastmath)
        return cast(Loop, jit(loop))

    return compiled
