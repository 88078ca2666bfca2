"""The server's handle on the process that forks its workers.

That process imports everything once, so a new worker is warm within milliseconds and shares the
libraries' memory. The server cannot fork them itself, since it holds sockets and an event loop.
"""

import asyncio
import contextlib
import os
import socket
import subprocess
import sys

from proxserve.runtime import frames, heap, logs
from proxserve.runtime.machine import BRIEF_BLAS_SPIN, blas_environment
from proxserve.runtime.settings import Settings

RETRY_SECONDS = 0.2
QUICK, ORDINARY, FOR_JOBS = b"q", b"+", b"j"


class Nursery:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.warm = False  # whether it lives, and has finished its imports
        self._start()

    def _start(self) -> None:
        self._control, theirs = socket.socketpair()
        defaults = heap.HUGE_PAGES | BRIEF_BLAS_SPIN
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "proxserve.runtime.worker", str(theirs.fileno())],
                env=defaults | os.environ | blas_environment(self._settings.blas_threads),
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # so that Ctrl-C reaches only the server, which drains
            )
        secrets = {"api_keys", "database_url"}
        frames.send(self._control, self._settings.model_dump(mode="json", exclude=secrets))
        self._control.setblocking(False)

    async def keep(self) -> None:
        """Replace the process as soon as it dies, so that no request waits for its imports."""
        while True:
            with contextlib.suppress(OSError):
                while await asyncio.get_running_loop().sock_recv(self._control, 1):
                    self.warm = True
            self._control.close()
            self._process.kill()
            status = self._process.wait()
            if self.warm:
                logs.log("error", "nursery_died", status=status)
            else:  # it cannot start, which the workers' keepers report
                await asyncio.sleep(RETRY_SECONDS)
            self.warm = False
            with contextlib.suppress(OSError):
                self._start()

    def spawn(self, sort: bytes) -> socket.socket:
        """A link to a new worker, which greets once it is ready. The link closes if none comes."""
        ours, theirs = socket.socketpair()
        with theirs, contextlib.suppress(OSError):
            socket.send_fds(self._control, [sort], [theirs.fileno()])
        ours.setblocking(False)
        return ours

    def close(self) -> None:
        """End the workers, and the process that made them."""
        self._control.close()
        try:
            self._process.wait(timeout=1)
        except subprocess.TimeoutExpired:  # still importing, so it has made none
            self._process.kill()
            self._process.wait()
