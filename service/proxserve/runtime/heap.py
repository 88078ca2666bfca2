"""Keeping freed memory between requests, and giving it back in a lull.

glibc returns each large block to the system at once, so a loop of large requests would spend half
its time in page faults. With another C library these calls do nothing.
"""

import ctypes
import platform

LULL_SECONDS = 1.0
HUGE_PAGES = {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}
"""The environment that makes the faults that remain fewer."""

_glibc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
_NEVER = -1


def keep_freed_memory() -> None:
    if _glibc is not None:
        _glibc.mallopt(_M_MMAP_MAX, 0)
        _glibc.mallopt(_M_TRIM_THRESHOLD, _NEVER)


def release_freed_memory() -> None:
    if _glibc is not None:
        _glibc.malloc_trim(0)
