"""A real server on loopback, for benchmarks and tests."""

import contextlib
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import httpx

from proxserve.wire.decoding import decode
from proxserve.wire.encoding import encode
from proxserve.wire.limits import Limits
from proxserve.wire.media import MSGPACK

Found = TypeVar("Found")

PACKED = {"Content-Type": MSGPACK, "Accept": MSGPACK}


def wait_for(condition: Callable[[], Found | None], seconds: float = 30) -> Found:
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"the condition did not hold within {seconds} s")
        time.sleep(0.01)
    return found


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as caller:
        return caller.connect_ex(("127.0.0.1", port)) == 0


def kilobytes(pids: list[int], figure: str, file: str = "status") -> int:
    statuses = (Path(f"/proc/{pid}/{file}").read_text() for pid in pids)
    return sum(int(re.findall(rf"{figure}:\s+(\d+)", status)[0]) for status in statuses)


def family(pid: int) -> list[int]:
    """A process and its living descendants."""
    try:
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except (FileNotFoundError, ProcessLookupError):
        return []
    return [pid, *(member for child in children for member in family(int(child)))]


class Service:
    """A running `proxserve serve`. `http` is an httpx client for it."""

    def __init__(self, process: subprocess.Popen[bytes], folder: Path) -> None:
        self.process = process
        self.store_dir = folder / "arrays"
        self._log = folder / "log"
        self.url = wait_for(self._announced_url, 180)
        self.http = httpx.Client(base_url=self.url, timeout=120, trust_env=False)

    def _announced_url(self) -> str | None:
        if self.process.poll() is not None:
            raise RuntimeError(f"the server stopped:\n{self.log_text()}")
        found = re.search(r"running on (http://[\d.]+:\d+)", self.log_text())
        return found[1] if found else None

    def log_text(self) -> str:
        return self._log.read_text()

    def events(self, event: str) -> list[dict[str, Any]]:
        records = map(json.loads, self.log_text().split("\n")[:-1])
        return [record for record in records if record["event"] == event]

    def worker_pids(self, event: str = "worker_started") -> list[int]:
        pids = [record["pid"] for record in self.events(event)]
        return [pid for pid in pids if Path(f"/proc/{pid}").exists()]

    def metric(self, sample: str) -> float:
        """A sample's value, by its name with any labels; 0 if it has not appeared."""
        lines = self.http.get("/metrics").text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"{sample} "))

    def post(self, route: str, request: Any) -> Any:
        """The reply to a request of numpy and scipy arrays, in MessagePack both ways."""
        response = self.http.post(route, content=encode(request, MSGPACK), headers=PACKED)
        if response.is_error:
            raise RuntimeError(response.text[:2000])
        return decode(response.content, MSGPACK, Limits())

    def store(self, array: Any) -> dict[str, str]:
        return {"ref": self.post("/arrays", array)["ref"]}


@contextlib.contextmanager
def running_service(
    *flags: str,
    env: Mapping[str, str] | None = None,
    command: Sequence[str] = (sys.executable, "-m", "proxserve"),
) -> Iterator[Service]:
    """Start a server on a free port with a store of its own, and wait until it is ready."""
    inherited = {key: text for key, text in os.environ.items() if not key.startswith("PROXSERVE_")}
    with tempfile.TemporaryDirectory() as name, (Path(name) / "log").open("wb") as log:
        process = subprocess.Popen(
            [*command, "serve", "--port", "0", "--store-dir", f"{name}/arrays", *flags],
            env=inherited | dict(env or {}),
            stderr=log,
            cwd=name,
        )
        try:
            service = Service(process, Path(name))
            with contextlib.closing(service.http):
                wait_for(lambda: service.http.get("/readyz").is_success, 180)
                yield service
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
