"""The methods for jobs. Like those in `calls.py`, each only describes a call."""

import math
import re
import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from proxserve.client import calls
from proxserve.client.calls import Call
from proxserve.client.errors import error_of
from proxserve.client.progress import Progress
from proxserve.client.replies import with_arrays
from proxserve.client.results import (
    EvaluateResult,
    Job,
    LassoPathResult,
    LassoResult,
    ProjectResult,
    ProxResult,
    Record,
    SolveResult,
)
from proxserve.errors import NotFound, quoted
from proxserve.wire.problems import problem

JOBS = "jobs"

_METHODS: dict[str, Callable[..., Call[Any]]] = {
    "prox": calls.prox,
    "project": calls.project,
    "evaluate": calls.evaluate,
    "lasso": calls.lasso,
    "lasso_path": calls.lasso_path,
    "solve": calls.solve,
}
_RESULTS = {
    "/prox/": ProxResult,
    "/project/": ProjectResult,
    "/evaluate": EvaluateResult,
    "/solve/lasso/path": LassoPathResult,
    "/solve/lasso": LassoResult,
    "/solve/composite": SolveResult,
}
_ID = re.compile(r"[\w-]{1,100}", re.ASCII)
_KEY = re.compile(r"[!-~]([ -~]{0,253}[!-~])?")


@dataclass(frozen=True, slots=True)
class Wait(Call[Any]):
    """It is carried out as a series of requests. `read` gets the job's `route` and its `reply`."""

    timeout: float = math.inf
    answered: dict[str, Any] | None = None


def submit(
    method: str, /, *arguments: Any, idempotency_key: str | None = None, **fields: Any
) -> Call[Job]:
    """Have the server keep a call as a job: `submit("lasso_path", X, y, cv=10)`.

    `method` is one of `prox`, `project`, `evaluate`, `lasso`, `lasso_path` and `solve`, and the
    other arguments are its own. The same `idempotency_key` gives the same job.
    """
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}")
    if "progress" in fields:
        raise TypeError("progress is an argument of wait, not of submit")
    # Without a key, the repeat of a request whose reply was lost would make a second job.
    key = secrets.token_hex(16) if idempotency_key is None else idempotency_key
    if not _KEY.fullmatch(key):
        raise ValueError("idempotency_key must be 1 to 255 printable ASCII characters")
    call = _METHODS[method](*arguments, **fields)

    def read(reply: dict[str, Any]) -> Job:
        if "timings" not in reply:
            return _job(reply)
        # A server without jobs has answered at once.
        return Job({"id": "", "status": "done", "route": f"/{call.path}", "reply": reply})

    return replace(call, read=read, headers={"Prefer": "respond-async", "Idempotency-Key": key})


def job(job: Job | str) -> Call[Job]:
    """A job as it stands. An id will do for a job, here as in `wait` and `cancel`."""
    return Call("GET", _path(job), _job)


def wait(job: Job | str, *, progress: Progress = False, timeout: float | None = None) -> Call[Any]:
    """The result of the job's method, or its error.

    After `timeout` seconds it raises `TimeoutError`. Neither that nor Ctrl-C stops the job.
    """
    if isinstance(job, Job) and "reply" in job:
        return Wait("GET", JOBS, _result, answered=dict(job))
    seconds = math.inf if timeout is None else timeout
    return Wait("GET", _path(job), _result, progress=progress, timeout=seconds)


def cancel(job: Job | str) -> Call[None]:
    """Stop a job, or forget one that has finished."""
    return Call("DELETE", _path(job), lambda _: None)


def _path(job: Job | str) -> str:
    name = job.id if isinstance(job, Job) else job
    if not _ID.fullmatch(name):
        raise error_of(problem(NotFound(f"no job has the id {quoted(name)}")))
    return f"{JOBS}/{name}"


def _job(reply: dict[str, Any]) -> Job:
    return Job(with_arrays(reply))


def _result(job: dict[str, Any]) -> Record:
    kinds = (kind for start, kind in _RESULTS.items() if job["route"].startswith(start))
    return next(kinds, Record)(with_arrays(job["reply"]))
