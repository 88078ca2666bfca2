"""Stored arrays: a folder of files, each named by its SHA-256, which processes and replicas share.

A file's access time records its last use. Its modification time is left alone, so that a change
to a file that is already mapped is noticed.
"""

import contextlib
import fcntl
import hashlib
import mmap
import os
import re
import secrets
import time
from collections import OrderedDict
from pathlib import Path
from typing import Any, NamedTuple

from proxserve.core.numerics.cache import mark_stored
from proxserve.errors import Overloaded, UnknownRef, over_limit
from proxserve.runtime import array_file

_REF = re.compile(r"[0-9a-f]{64}")
_PARTIAL = re.compile(r"[0-9a-f]{32}\.partial")
_MOST_MAPPED = 64
_MOST_FILES = 20_000  # making room lists the folder, which this keeps quick


class _Mapped(NamedTuple):
    path: Path
    version: tuple[int, int, int]
    array: Any


class Store:
    def __init__(self, folder: Path, capacity_bytes: int) -> None:
        self._folder = folder
        self._capacity = capacity_bytes
        self._mapped: OrderedDict[str, _Mapped] = OrderedDict()

    def put(self, array: Any) -> str:
        """Store a canonical array, and give its ref."""
        pieces = array_file.pieces(array)
        size = sum(map(len, pieces))
        if size > self._capacity:
            raise over_limit(f"the array takes {size:,} bytes", "store_bytes", self._capacity)
        digest = hashlib.sha256()
        for piece in pieces:
            digest.update(piece)
        ref = digest.hexdigest()
        try:
            self.get(ref)
        except UnknownRef:
            try:
                self._write(ref, pieces, size)
            except OSError as error:
                cause = f"the store (PROXSERVE_STORE_DIR) cannot be written: {error.strerror}"
                raise Overloaded(cause) from None
        return ref

    def get(self, ref: str) -> Any:
        """The array, read-only and mapped into memory."""
        known = self._mapped.pop(ref, None)
        path = known.path if known else self._path(ref)
        if known is None:
            self.unmap_removed()
        try:
            status = path.stat()
            version = (status.st_ino, status.st_size, status.st_mtime_ns)
            array = known.array if known and known.version == version else _open_checked(path)
        except (FileNotFoundError, NotADirectoryError):
            raise _gone() from None
        with contextlib.suppress(OSError):  # a store may be mounted read-only
            os.utime(path, ns=(time.time_ns(), status.st_mtime_ns))
        self._mapped[ref] = _Mapped(path, version, array)
        if len(self._mapped) > _MOST_MAPPED:
            self._mapped.popitem(last=False)
        return array

    def delete(self, ref: str) -> None:
        self._mapped.pop(ref, None)
        try:
            self._path(ref).unlink()
        except (FileNotFoundError, NotADirectoryError):
            raise _gone() from None

    def unmap_removed(self) -> None:
        """A removed file keeps its disk space for as long as any process maps it."""
        for ref in [ref for ref, known in self._mapped.items() if not known.path.exists()]:
            del self._mapped[ref]

    def _path(self, ref: str) -> Path:
        if not _REF.fullmatch(ref):
            raise UnknownRef("is not a ref, which is 64 hexadecimal digits from POST /arrays")
        return self._folder / ref

    def _write(self, ref: str, pieces: list[Any], size: int) -> None:
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        partial = self._folder / f"{secrets.token_hex(16)}.partial"
        with (self._folder / "lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            self._make_room(size)
            self.unmap_removed()
            try:
                with partial.open("xb") as file:
                    file.writelines(pieces)
                    file.flush()
                    os.fsync(file.fileno())
                    # The file system's own clock is too coarse to order uses by.
                    os.utime(file.fileno(), ns=(time.time_ns(),) * 2)
                partial.replace(self._folder / ref)
            finally:
                partial.unlink(missing_ok=True)
        folder = os.open(self._folder, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def _make_room(self, size: int) -> None:
        files = []
        for path in self._folder.iterdir():
            with contextlib.suppress(FileNotFoundError):
                if _PARTIAL.fullmatch(path.name):  # its writer died, or it would hold the lock
                    path.unlink()
                elif _REF.fullmatch(path.name):
                    status = path.stat()
                    files.append((status.st_atime_ns, status.st_size, path))
        for count, (_, file_size, path) in enumerate(sorted(files, reverse=True), start=1):
            size += file_size
            if size > self._capacity or count >= _MOST_FILES:
                path.unlink(missing_ok=True)


def _open_checked(path: Path) -> Any:
    with path.open("rb") as file:
        if hashlib.file_digest(file, "sha256").hexdigest() != path.name:
            with contextlib.suppress(OSError):
                path.unlink()
            raise UnknownRef("its file was damaged; POST the array to /arrays again")
        array = array_file.mapped_array(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    mark_stored(array, path.name)
    return array


def _gone() -> UnknownRef:
    return UnknownRef("no array has this ref: it may have been evicted; POST it to /arrays again")
