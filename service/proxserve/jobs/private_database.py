"""The SQLite file of a server that was given no database, in the folder `jobs` of its store.

Servers with the same store must not take one another's jobs, and one that starts again must find
its own. So each locks a numbered file: the free one last used at its port, or else the first free.
"""

import fcntl
import itertools
from pathlib import Path
from typing import IO
from urllib.parse import quote


class PrivateDatabase:
    def __init__(self, store_dir: Path, port: int) -> None:
        self._folder = store_dir.absolute() / "jobs"
        self._port = str(port)
        self._has_looked = False
        self._lock: IO[str] | None = None

    def claim(self, *, may_create: bool) -> str | None:
        """Its URL. The lock lasts as long as this process."""
        files = [] if self._has_looked else sorted(self._folder.glob("*.sqlite"))
        locks = [file.with_suffix(".lock") for file in files]
        locks.sort(key=lambda lock: not (lock.exists() and lock.read_text() == self._port))
        self._has_looked = True  # a file that comes free later is that of a server that restarts
        numbered = (self._folder / f"{number}.lock" for number in itertools.count())
        new = (lock for lock in numbered if not lock.with_suffix(".sqlite").exists())
        if may_create:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for path in itertools.chain(locks, new if may_create else ()):
            lock = path.open("a")
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                lock.close()
                continue
            lock.truncate(0)
            lock.write(self._port)
            lock.flush()
            self._lock = lock
            return f"sqlite:///{quote(str(path.with_suffix('.sqlite')))}"
        return None
