"""The processors and memory that this process may use, which in a container are not the host's."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUP = Path("/proc/self/cgroup")

_is_folder = os.path.isdir  # unlike Path.is_dir, it takes a refusal for a no

BRIEF_BLAS_SPIN = {"OPENBLAS_THREAD_TIMEOUT": "18"}
"""An idle thread spins for 2^18 cycles, which spans calls in a row. The default, 2^28, would take
a core from the server, and from the other copy of OpenBLAS: numpy and scipy each bring one."""


def usable_cpus() -> int:
    affinity = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    counts = [len(affinity) if affinity else os.cpu_count() or 1]
    quotas = [_numbers(group / "cpu.max") for group in _cgroups("")]
    for group in _cgroups("cpu"):
        quotas.append(_numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"))
    return min(counts + [math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2])


def usable_memory() -> int:
    files = [group / "memory.max" for group in _cgroups("")]
    limits = _numbers(*files, *(group / "memory.limit_in_bytes" for group in _cgroups("memory")))
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *limits])


def private_memory(pid: int) -> int:
    """A process's resident bytes, less mapped files. It is 0 where there is no /proc."""
    pages = _numbers(Path(f"/proc/{pid}/statm"))
    return (pages[1] - pages[2]) * os.sysconf("SC_PAGE_SIZE") if pages else 0


def blas_environment(threads: int) -> dict[str, str]:
    """BLAS reads these as it loads. Left alone, it starts a thread for each of the host's cores."""
    libraries = ("OPENBLAS_NUM", "OMP_NUM", "MKL_NUM", "VECLIB_MAXIMUM")
    return {f"{library}_THREADS": str(threads) for library in libraries}


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, any of which may limit it.

    Version 1 has a tree for each controller. Version 2 has one, whose controller is "".
    """
    root, own = CGROUPS / controller, Path()
    for line in _read(OWN_CGROUP).splitlines():
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(","):
            root = root if _is_folder(root) else CGROUPS / controllers
            # A container may see its own group as the root, while the path is still the host's.
            parts = Path(path).parts[1:]
            tails = (Path(*parts[start:]) for start in range(len(parts)))
            own = next((tail for tail in tails if _is_folder(root / tail)), own)
    return (root / group for group in (own, *own.parents))


def _numbers(*files: Path) -> list[int]:
    """The counts in some files. The "max" or -1 that stands for no limit is left out."""
    return [int(word) for file in files for word in _read(file).split() if word.isdigit()]


def _read(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:
        return ""
