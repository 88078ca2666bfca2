"""Stored arrays: a folder of files, each named by its SHA-256, which processes and replicas share.

A file's access time records its last use. Its modification time is left alone, so that a change
to a file that is already mapped is noticed. Only its owner may set those times, so any other user
writes the time of use in a note beside it.
"""

import contextlib
import errno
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
_NOTE = ".used"
_MOST_MAPPED = 64
_MOST_FILES = 20_000  # making room lists the folder, which this keeps quick


class _Version(NamedTuple):
    inode: int
    size: int
    modified_ns: int


class Opened(NamedTuple):
    path: Path
    version: _Version
    array: Any


class Store:
    def __init__(self, folder: Path, capacity_bytes: int) -> None:
        self._folder = folder
        self._capacity = capacity_bytes
        self._mapped: OrderedDict[str, Opened] = OrderedDict()

    def put(self, array: Any) -> str:
        """Store a canonical array, and give its ref."""
        ref, pieces, size = _file_of(array, self._capacity)
        try:
            self.get(ref)
        except (UnknownRef, Overloaded):  # writing it again also mends one that cannot be read
            try:
                self._write(ref, pieces, size)
            except OSError as error:
                raise _unusable("written", error) from None
        return ref

    def get(self, ref: str) -> Any:
        """The array, read-only and mapped into memory."""
        known = self._mapped.pop(ref, None)
        path = known.path if known else self._path(ref)
        if known is None:
            self.unmap_removed()
        try:
            mapped = _current(path, known)
        except (FileNotFoundError, NotADirectoryError):
            raise _gone() from None
        except OSError as error:
            raise _unusable("read", error) from None
        _record_use(path, mapped.version.modified_ns)
        self._mapped[ref] = mapped
        if len(self._mapped) > _MOST_MAPPED:
            self._mapped.popitem(last=False)
        return mapped.array

    def copy(self, ref: str, known: Opened | None, most_bytes: int) -> Opened | None:
        """The array read into memory, or `known` if that is current. None if large or damaged."""
        path = known.path if known else self._path(ref)
        version = _version(path)
        if known is None or known.version != version:
            content = path.read_bytes() if version.size <= most_bytes else None
            if content is None or hashlib.sha256(content).hexdigest() != ref:
                return None
            known = Opened(path, version, array_file.mapped_array(content))
            mark_stored(known.array, ref)
        _record_use(path, version.modified_ns)
        return known

    def delete(self, ref: str) -> None:
        self._mapped.pop(ref, None)
        try:
            self._path(ref).unlink()
        except (FileNotFoundError, NotADirectoryError):
            raise _gone() from None
        except OSError as error:
            raise _unusable("written", error) from None

    def unmap_removed(self) -> None:
        """A removed file keeps its disk space for as long as any process maps it."""
        for ref, known in list(self._mapped.items()):
            if not os.path.exists(known.path):  # noqa: PTH110, as Path.exists raises on ESTALE
                del self._mapped[ref]

    def _path(self, ref: str) -> Path:
        return self._folder / _checked(ref)

    def _write(self, ref: str, pieces: list[Any], size: int) -> None:
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        partial = self._folder / f"{secrets.token_hex(16)}.partial"
        with (self._folder / "lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            self._make_room(ref, size)
            self.unmap_removed()
            try:
                with partial.open("xb") as file:
                    file.writelines(pieces)
                    file.flush()
                    os.fsync(file.fileno())
                    modified_ns = os.fstat(file.fileno()).st_mtime_ns
                partial.replace(self._folder / ref)
                # The file system's own clock is too coarse to order uses by.
                _record_use(self._folder / ref, modified_ns)
            finally:
                partial.unlink(missing_ok=True)
        folder = os.open(self._folder, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def _make_room(self, ref: str, size: int) -> None:
        files = []
        names = {path.name for path in self._folder.iterdir()}
        for name in names - {ref}:
            path, noted = self._folder / name, name.removesuffix(_NOTE)
            with contextlib.suppress(OSError):  # what cannot be examined is left alone
                if _PARTIAL.fullmatch(name):  # its writer died, or it would hold the lock
                    path.unlink()
                elif _REF.fullmatch(name):
                    status = path.stat()
                    used = max(status.st_atime_ns, _noted_use(path) if name + _NOTE in names else 0)
                    files.append((used, status.st_size, path))
                elif _REF.fullmatch(noted) and noted not in names:
                    path.unlink()
        for count, (_, file_size, path) in enumerate(sorted(files, reverse=True), start=1):
            size += file_size
            if size > self._capacity or count >= _MOST_FILES:
                path.unlink(missing_ok=True)


class MemoryStore:
    """The store of one process, with the same refs and arrays. Threads may share it.

    It takes no lock, which a fork could inherit held: each step on the dictionary is atomic.
    """

    def __init__(self, capacity_bytes: int) -> None:
        self._capacity = capacity_bytes
        self._arrays: OrderedDict[str, tuple[Any, int]] = OrderedDict()

    def put(self, array: Any) -> str:
        ref, pieces, size = _file_of(array, self._capacity)
        if not self.holds(ref):
            kept = array_file.mapped_array(b"".join(pieces))
            mark_stored(kept, ref)
            self._arrays[ref] = kept, size
            total = 0
            for other in reversed(list(self._arrays)):
                total += self._arrays.get(other, (None, 0))[1]
                if total > self._capacity:
                    self._arrays.pop(other, None)
        return ref

    def holds(self, ref: str) -> bool:
        """Asking counts as a use."""
        try:
            self._arrays.move_to_end(ref)
        except KeyError:
            return False
        return True

    def get(self, ref: str) -> Any:
        if not self.holds(_checked(ref)) or (found := self._arrays.get(ref)) is None:
            raise _gone()
        return found[0]

    def delete(self, ref: str) -> None:
        if self._arrays.pop(_checked(ref), None) is None:
            raise _gone()

    def clear(self) -> None:
        self._arrays.clear()


def _file_of(array: Any, capacity: int) -> tuple[str, list[Any], int]:
    """The ref, the pieces and the size of a canonical array's file."""
    pieces = array_file.pieces(array)
    size = sum(map(len, pieces))
    if size > capacity:
        raise over_limit(f"the array takes {size:,} bytes", "store_bytes", capacity)
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest(), pieces, size


def _checked(ref: str) -> str:
    if not _REF.fullmatch(ref):
        raise UnknownRef("is not a ref, which is 64 hexadecimal digits from POST /arrays")
    return ref


def _version(path: Path) -> _Version:
    status = path.stat()
    return _Version(status.st_ino, status.st_size, status.st_mtime_ns)


def _current(path: Path, known: Opened | None, *, may_retry: bool = True) -> Opened:
    try:
        version = _version(path)
        if known and known.version == version:
            return known
        return Opened(path, version, _open_checked(path))
    except OSError as error:
        # On NFS, another machine has replaced or removed the file. A new look-up tells which.
        if error.errno == errno.ESTALE and may_retry:
            return _current(path, None, may_retry=False)
        raise


def _record_use(path: Path, modified_ns: int) -> None:
    now = time.time_ns()
    try:
        os.utime(path, ns=(now, modified_ns))
    except OSError:
        note = path.with_suffix(_NOTE)
        with contextlib.suppress(OSError):  # a store may be mounted read-only
            if not os.access(note, os.W_OK):  # it may be another user's
                note.unlink(missing_ok=True)
            note.write_text(str(now))


def _noted_use(path: Path) -> int:
    note = path.with_suffix(_NOTE)
    try:
        return int(note.read_text())
    except (OSError, ValueError):  # it is being written, or only its time can be seen
        return note.stat().st_mtime_ns


def _open_checked(path: Path) -> Any:
    with path.open("rb") as file:
        if hashlib.file_digest(file, "sha256").hexdigest() != path.name:
            with contextlib.suppress(OSError):
                path.unlink()
            raise UnknownRef("its file was damaged; POST the array to /arrays again")
        array = array_file.mapped_array(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    mark_stored(array, path.name)
    return array


def _unusable(action: str, error: OSError) -> Overloaded:
    return Overloaded(f"the store (PROXSERVE_STORE_DIR) cannot be {action}: {error.strerror}")


def _gone() -> UnknownRef:
    return UnknownRef("no array has this ref: it may have been evicted; POST it to /arrays again")
