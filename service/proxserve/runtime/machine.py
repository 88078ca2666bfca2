"""The processors and memory that this process may use, which in a container are not the host's."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUP = Path("/proc/self/cgroup")


def usable_cpus() -> int:
    affinity = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    counts = [len(affinity) if affinity else os.cpu_count() or 1]
    quotas = [_numbers(group / "cpu.max") for group in _cgroups()]
    quotas.append(_numbers(CGROUPS / "cpu/cpu.cfs_quota_us", CGROUPS / "cpu/cpu.cfs_period_us"))
    return min(counts + [math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2])


def usable_memory() -> int:
    files = [group / "memory.max" for group in _cgroups()]
    limits = _numbers(*files, CGROUPS / "memory/memory.limit_in_bytes")
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *limits])


def private_memory(pid: int) -> int:
    """A process's resident bytes, less mapped files. It is 0 where there is no /proc."""
    pages = _numbers(Path(f"/proc/{pid}/statm"))
    return (pages[1] - pages[2]) * os.sysconf("SC_PAGE_SIZE") if pages else 0


def blas_environment(threads: int) -> dict[str, str]:
    """BLAS reads these as it loads. Left alone, it starts a thread for each of the host's cores."""
    libraries = ("OPENBLAS_NUM", "OMP_NUM", "MKL_NUM", "VECLIB_MAXIMUM")
    return {f"{library}_THREADS": str(threads) for library in libraries}


def _cgroups() -> Iterator[Path]:
    """This process's control group (version 2) and those above it, any of which may limit it."""
    lines = _read(OWN_CGROUP).splitlines()
    own = next((Path(line[4:]) for line in lines if line.startswith("0::/")), Path())
    return (CGROUPS / group for group in (own, *own.parents))


def _numbers(*files: Path) -> list[int]:
    """The counts in some files. The "max" or -1 that stands for no limit is left out."""
    return [int(word) for file in files for word in _read(file).split() if word.isdigit()]


def _read(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:
        return ""
