"""The way of every request: bytes, decode, validate, compute, encode, bytes.

It is the same in a worker as on the event loop, where `inline.py` lets only quick work pass.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxserve.core.numerics.cache import CACHE
from proxserve.core.run import Run
from proxserve.errors import Failure, WorkerFailed
from proxserve.runtime import array_file, logs
from proxserve.runtime.settings import Settings
from proxserve.runtime.store import Store
from proxserve.runtime.tasks import ARRAYS, Outcome, Task
from proxserve.schemas.base import Computation
from proxserve.schemas.validation import validate
from proxserve.schemas.warnings import JOBS_UNAVAILABLE
from proxserve.wire.decoding import Bytes, decode, inflate
from proxserve.wire.encoding import encode
from proxserve.wire.limits import Limits


def _milliseconds(seconds: float) -> float:
    """To four places. `round` goes through text, which a small request would notice."""
    return int(seconds * 1e7 + 0.5) / 1e4


class Stopwatch:
    def __init__(self, received: float) -> None:
        self.received = self._last = received
        self.milliseconds: dict[str, float] = {}

    def lap(self, stage: str) -> None:
        now = time.monotonic()
        self.milliseconds[stage] = _milliseconds(now - self._last)
        self._last = now

    def backdate(self, seconds: float) -> None:
        """Count work that was done elsewhere in the next lap."""
        self.received -= seconds
        self._last -= seconds

    def timings(self) -> dict[str, float]:
        laps = self.milliseconds
        laps["total"] = _milliseconds(self._last - self.received)
        return {
            "decode_ms": laps["decode"],
            "compute_ms": laps["compute"],
            "total_ms": laps["total"],
        }


@dataclass(frozen=True, slots=True)
class Observer:
    """Who hears of a task while it runs."""

    on_start: Callable[[Computation, float], None]
    """Gets the checked request and its deadline. It may raise to stop the task."""
    on_progress: Callable[[dict[str, float]], None] | None = None


class Pipeline:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.store = Store(settings.store_dir, settings.store_bytes)
        self.limits = Limits(settings.max_body_bytes, settings.max_entries, settings.max_depth)
        self.load_ref: Callable[[str], Any] = self.store.get

    def run(self, task: Task, take_body: Callable[[], Bytes], observer: Observer) -> Outcome:
        """Carry out a task. The body is taken, not passed, so that it is freed once decoded."""
        watch = Stopwatch(task.received)
        watch.lap("queue")
        hits, misses = CACHE.hits, CACHE.misses
        try:
            with np.errstate(all="ignore"):
                outcome = self._carry_out(task, take_body, observer, watch)
        except Failure as failure:
            outcome = Outcome.of_failure(failure)
        except MemoryError:
            outcome = Outcome.of_failure(WorkerFailed("the computation ran out of memory"))
        except Exception as error:
            logs.log("error", "crash", request_id=task.request_id, **logs.crash_fields(error))
            cause = "the computation failed inside the server; its log has this X-Request-ID"
            outcome = Outcome.of_failure(WorkerFailed(cause))
        outcome.cache_hits, outcome.cache_misses = CACHE.hits - hits, CACHE.misses - misses
        return outcome

    def _carry_out(
        self, task: Task, take_body: Callable[[], Bytes], observer: Observer, watch: Stopwatch
    ) -> Outcome:
        if task.path.startswith(ARRAYS):
            return self._use_store(task, take_body, watch)
        return self._compute(task, take_body, observer, watch)

    def _decode(self, task: Task, body: Bytes) -> Any:
        if task.gzipped:
            body = inflate(body, self.limits)
        is_array = task.path == ARRAYS
        return decode(body, task.body_type, self.limits, self.load_ref, root_is_array=is_array)

    def _compute(
        self, task: Task, take_body: Callable[[], Bytes], observer: Observer, watch: Stopwatch
    ) -> Outcome:
        settings = self._settings
        run = Run(
            deadline=task.received + settings.time_limit,
            max_entries=self.limits.max_entries,
            max_batch=settings.max_batch,
            iteration_cap=settings.max_iterations,
            on_progress=observer.on_progress,
        )
        reply = validate_and_compute(
            run,
            task.path,
            lambda: self._decode(task, take_body()),
            observer.on_start,
            watch,
            task.query,
            lambda request: self._reply(request, task, watch),
        )
        return _answer(task, reply, watch)

    def _reply(self, request: Computation, task: Task, watch: Stopwatch) -> Mapping[str, Any]:
        reply = request.answer()
        if task.job_was_declined:
            return {**reply, "warnings": [JOBS_UNAVAILABLE, *reply.get("warnings", ())]}
        return reply

    def _use_store(self, task: Task, take_body: Callable[[], Bytes], watch: Stopwatch) -> Outcome:
        ref = task.path.removeprefix(f"{ARRAYS}/")
        if task.method == "DELETE":
            self.store.delete(ref)
            return Outcome(status=204)
        if task.method != "POST":
            return Outcome(encode(self.store.get(ref), task.reply_type), task.reply_type)
        array = array_file.canonical(self._decode(task, take_body()))
        watch.lap("decode")
        reply = {"ref": self.store.put(array), "shape": array.shape, "dtype": array.dtype.name}
        return _answer(task, reply, watch)


def validate_and_compute(
    run: Run,
    path: str,
    read_body: Callable[[], Any],
    on_start: Callable[[Computation, float], None],
    watch: Stopwatch,
    query: str = "",
    answer: Callable[[Computation], Mapping[str, Any]] = Computation.answer,
) -> Mapping[str, Any]:
    """The reply. The request ends here, so that its arrays make room for the reply's bytes."""
    with run:
        request = validate(path, read_body(), query)
        if request.time_limit is not None:
            run.deadline = min(run.deadline, watch.received + request.time_limit)
        watch.lap("decode")
        on_start(request, run.deadline)
        return answer(request)


def _answer(task: Task, reply: Mapping[str, Any], watch: Stopwatch) -> Outcome:
    watch.lap("compute")
    body = encode({**reply, "timings": watch.timings()}, task.reply_type)
    watch.lap("encode")
    outcome = Outcome(body, task.reply_type, milliseconds=watch.milliseconds)
    converged = reply.get("converged", True)
    if not (all(converged) if isinstance(converged, list) else converged):
        outcome.unconverged = True
        outcome.out_of_time = "time_limit" in np.ravel(reply.get("stopped", "")).tolist()
    return outcome
