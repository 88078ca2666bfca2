"""The server's handle on the process that forks its workers.

That process imports everything once, so a new worker is warm within milliseconds and shares the
libraries' memory. The server cannot fork them itself, since it holds sockets and an event loop.
"""

import os
import socket
import subprocess
import sys

from proxserve.runtime import frames, heap
from proxserve.runtime.machine import blas_environment
from proxserve.runtime.settings import Settings


class Nursery:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._start()

    def _start(self) -> None:
        self._control, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "proxserve.runtime.worker", str(theirs.fileno())],
                env=heap.HUGE_PAGES | os.environ | blas_environment(self._settings.blas_threads),
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # so that Ctrl-C reaches only the server, which drains
            )
        frames.send(self._control, self._settings.model_dump(mode="json", exclude={"api_keys"}))

    def spawn(self) -> socket.socket:
        """A link to a new worker, which greets once it is ready. The link closes if none comes."""
        if self._process.poll() is not None:
            self._control.close()
            self._start()
        ours, theirs = socket.socketpair()
        with theirs:
            try:
                socket.send_fds(self._control, [b"+"], [theirs.fileno()])
            except OSError:
                self._process.kill()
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
