"""The client that needs no server."""

import contextvars
import logging
from functools import partial
from typing import Any

from proxserve.client.blocking import Blocking
from proxserve.client.calls import ARRAYS, Call, Result
from proxserve.client.errors import error_of
from proxserve.client.jobs import JOBS
from proxserve.client.local_jobs import LocalJobs
from proxserve.client.progress import Listener, listening
from proxserve.client.replies import with_arrays
from proxserve.errors import Failure
from proxserve.wire.problems import problem

_COMPILING = "proxserve is compiling its kernels. It takes about 40 s, once after an install."
_NEEDS_THE_SOLVERS = (
    "LocalClient needs the solvers of the distribution proxserve, which proxserve-client leaves"
    " out. Install proxserve, or call a server with Client"
)


class LocalClient(Blocking):
    """`Client` with no server: it computes in this process. Threads may share it.

    A job is computed as it is submitted, and kept until `cancel` or `close`.
    """

    def __init__(self, **limits: int | str) -> None:
        """`limits` are `max_entries`, `max_depth`, `max_batch`, `max_iterations` and `store_bytes`.

        They are a server's settings, with its defaults and its `PROXSERVE_*` variables.
        """
        try:
            from proxserve.core.numerics.kernels import announcing

            with announcing(partial(logging.getLogger("proxserve").warning, _COMPILING)):
                from proxserve.runtime.in_process import InProcess
        except ModuleNotFoundError as error:
            raise ImportError(f"{_NEEDS_THE_SOLVERS} ({error})") from error
        self._limits = limits
        self._service = InProcess(**limits)
        self._jobs = LocalJobs()

    def __repr__(self) -> str:
        limits = ", ".join(f"{name}={limit!r}" for name, limit in self._limits.items())
        return f"{type(self).__name__}({limits})"

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._limits), ()

    def close(self) -> None:
        """Forget the stored arrays and the jobs."""
        self._jobs = LocalJobs()
        self._service.store.clear()

    def _carry_out(self, call: Call[Result]) -> Result:
        try:
            return call.read(self._reply(call))
        except Failure as failure:
            document = with_arrays(self._service.as_sent(problem(failure)))
            crash = failure.__cause__ if failure.code == "worker_failed" else None
            raise error_of(document) from crash

    def _reply(self, call: Call[Result]) -> dict[str, Any]:
        if call.headers:
            return self._jobs.submit(call, lambda: self._direct_reply(call))
        if call.path.startswith(JOBS):
            return self._jobs.reply(call)
        return self._direct_reply(call)

    def _direct_reply(self, call: Call[Result]) -> dict[str, Any]:
        service = self._service
        if call.method == "DELETE":
            service.store.delete(call.path.removeprefix(f"{ARRAYS}/"))
            return {}
        if call.body is None:
            return service.operators()
        if call.path == ARRAYS:
            return service.put(call.body.content)
        for array in call.body.stored.values():
            if not service.store.holds(array.ref):
                service.put(array._body)
        with listening(call.progress, call.path) as listener:
            on_progress = None if listener is None else _outside(listener)
            return service.compute(f"/{call.path}", call.body.tree, on_progress)


def _outside(listener: Listener) -> Listener:
    """The listener runs in the caller's context, not under the computation's `np.errstate`."""
    context = contextvars.copy_context()
    return lambda figures: context.run(listener, with_arrays(dict(figures)))
