"""What one body may hold, counted before the memory is allocated."""

import sys
from dataclasses import dataclass

from proxserve.errors import Path, TooLarge, over_limit


@dataclass(frozen=True, slots=True)
class Limits:
    max_body_bytes: int = sys.maxsize
    max_entries: int = sys.maxsize
    max_depth: int = 32
    max_objects: int = sys.maxsize
    spare_stored_entries: int = 0
    """Entries of stored arrays, which need no decoding, that `max_entries` does not count."""

    def too_deep(self, path: Path = ()) -> TooLarge:
        return over_limit("the body is nested too deeply", "max_depth", self.max_depth, *path)


@dataclass(slots=True)
class Tally:
    """The running count of one body against its limits."""

    limits: Limits
    entries: int = 0
    objects: int = 0
    spared: int = 0

    def add_entries(self, count: int, path: Path) -> None:
        self.entries += count
        if self.entries > self.limits.max_entries:
            count_text = f"{self.entries:,}" if self.entries < 10**18 else "over 10^18"
            size = f"brings the request to {count_text} entries"
            raise over_limit(size, "max_entries", self.limits.max_entries, *path)

    def add_stored(self, count: int, path: Path) -> None:
        spared = min(count, self.limits.spare_stored_entries - self.spared)
        self.spared += spared
        self.add_entries(count - spared, path)

    def add_object(self, path: Path) -> None:
        self.objects += 1
        if self.objects > self.limits.max_objects:
            raise TooLarge(f"is past the limit of {self.limits.max_objects:,} objects", *path)

    def check_depth(self, depth: int, path: Path) -> None:
        if depth > self.limits.max_depth:
            raise self.limits.too_deep(path)
