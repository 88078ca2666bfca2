"""A Postgres of its own on loopback, for benchmarks and tests. It needs Debian's `postgresql`."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psycopg

from benchmarks.service import family, free_port, wait_for

PROGRAMS = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
_USER = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root


class Postgres:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._port = free_port()
        self._databases = 0
        self._process: subprocess.Popen[bytes] | None = None
        if _USER:
            shutil.chown(folder, _USER)
        made = self._run("initdb", "--username=proxserve", "--auth=trust", "--no-sync", "-EUTF8")
        if made.wait():
            raise RuntimeError("initdb failed")

    def start(self) -> None:
        self._process = self._run(
            "postgres", "-h127.0.0.1", f"-p{self._port}", "-k", "", "-clog_min_messages=panic"
        )
        wait_for(self._accepts, 120)

    def stop(self) -> None:
        """It breaks off every connection."""
        if self._process is not None:
            self._process.send_signal(signal.SIGINT)
            self._process.wait()

    @contextlib.contextmanager
    def frozen(self) -> Iterator[None]:
        """Connections stay open, and nothing answers on them."""
        assert self._process is not None
        self._process.send_signal(signal.SIGSTOP)
        status = Path(f"/proc/{self._process.pid}/status")
        wait_for(lambda: "(stopped)" in status.read_text())  # until then it may fork
        pids = family(self._process.pid)
        try:
            _signal_all(pids, signal.SIGSTOP)
            yield
        finally:
            _signal_all(pids, signal.SIGCONT)

    def new_database(self) -> str:
        """Its URL."""
        self._databases += 1
        name = f"jobs_{self._databases}"
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self._url(name)

    def _url(self, database: str) -> str:
        return f"postgresql://proxserve@127.0.0.1:{self._port}/{database}"

    def _run(self, program: str, *flags: str) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            [f"{PROGRAMS}/{program}", "-D", "data", *flags],
            cwd=self._folder,
            user=_USER,
            stdout=subprocess.DEVNULL,
        )

    def _accepts(self) -> bool:
        with contextlib.suppress(psycopg.OperationalError), psycopg.connect(self._url("postgres")):
            return True
        return False


def _signal_all(pids: list[int], number: int) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


@contextlib.contextmanager
def running_postgres() -> Iterator[Postgres]:
    if PROGRAMS is None:
        raise RuntimeError("this needs Debian's package postgresql")
    with tempfile.TemporaryDirectory() as name:
        postgres = Postgres(Path(name))
        try:
            postgres.start()
            yield postgres
        finally:
            postgres.stop()
