"""A request's bytes and the reply's, as they pass between the server and a worker."""

import signal
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from proxserve.errors import Failure, Timeout
from proxserve.wire.encoding import encode
from proxserve.wire.media import JSON, PROBLEM
from proxserve.wire.problems import STATUS, problem

ARRAYS = "/arrays"
GRACE_SECONDS = 2.0
"""Work that watches its deadline still has to finish an iteration, check and encode its answer."""
TRIAL_SECONDS = 0.1
"""The processor time of a task in a quick worker. A failed trial wastes that much."""
STOP_SIGNAL = signal.SIGUSR1


class HungUp(Exception):
    """The caller has gone, so there is nobody to answer."""


@dataclass
class Task:
    method: str
    path: str
    body_type: str
    gzipped: bool
    reply_type: str
    request_id: str
    received: float  # time.monotonic, which all processes share, when the body had arrived
    query: str = ""
    job_was_declined: bool = False


@dataclass
class JobTask(Task):
    """A task for a worker of jobs. The stages are in `job_pipeline.py`."""

    stage: Literal["start", "part", "join", "refs", "convert", "restore"] = "start"
    part: int = 0
    parts_left: int = 1
    spent: float = 0.0  # seconds, by the job's finished tasks
    input_sizes: Sequence[int] = ()  # of the earlier tasks' replies, which go before the body

    @classmethod
    def of(cls, **fields: Any) -> "JobTask":
        return cls(method="POST", received=time.monotonic(), **fields)


@dataclass(slots=True)
class Outcome:
    body: bytes | bytearray = b""
    media_type: str = JSON
    status: int = 200
    code: str = ""
    milliseconds: dict[str, float] = field(default_factory=dict)
    unconverged: bool = False
    out_of_time: bool = False
    retry_after: int = 1  # seconds, for a 503
    cache_hits: int = 0
    cache_misses: int = 0

    @classmethod
    def of_failure(cls, failure: Failure) -> "Outcome":
        body, code = encode(problem(failure), JSON), failure.code
        return cls(body, PROBLEM, STATUS[code], code, out_of_time=code == Timeout.code)


def past_deadline(seconds: float) -> Timeout:
    limit = "`time_limit`, capped by PROXSERVE_TIME_LIMIT or, in a job, PROXSERVE_JOB_TIME_LIMIT"
    return Timeout(f"the work did not finish within {seconds:.3g} s ({limit})")
