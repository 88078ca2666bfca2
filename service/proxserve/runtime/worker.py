"""The inside of a worker process, and of the nursery that it is forked from."""

import contextlib
import gc
import os
import select
import signal
import socket
import sys
import time
from dataclasses import fields
from pathlib import Path

import numpy as np

from proxserve.core.function import REGISTRY
from proxserve.core.numerics.cache import CACHE
from proxserve.core.run import current_run
from proxserve.runtime import frames, heap, logs
from proxserve.runtime.job_pipeline import JobPipeline
from proxserve.runtime.machine import private_memory
from proxserve.runtime.nursery import FOR_JOBS, QUICK
from proxserve.runtime.pipeline import Observer, Pipeline
from proxserve.runtime.settings import Settings
from proxserve.runtime.tasks import (
    GRACE_SECONDS,
    STOP_SIGNAL,
    TRIAL_SECONDS,
    JobTask,
    Outcome,
    Task,
    past_deadline,
)
from proxserve.schemas.base import ROUTES, Computation
from proxserve.schemas.validation import validate
from proxserve.wire.encoding import encode
from proxserve.wire.media import NDJSON

_TOO_BRIEF_TO_GROW_SECONDS = 0.01
_JOB_NICENESS = 10  # which leaves a request nine tenths of a core that they share
_OUTCOME_HEAD = [field.name for field in fields(Outcome) if field.name != "body"]


def _is_asked_to_stop(link: socket.socket) -> bool:
    """The server sends nothing else during a task."""
    return bool(select.select([link], [], [], 0)[0])


def _run_task(link: socket.socket, pipeline: Pipeline, *, quick: bool) -> None:
    head, body = frames.receive(link)
    if not head:  # the request to stop the task before
        return
    for_jobs = isinstance(pipeline, JobPipeline)
    task, unread = (JobTask if for_jobs else Task)(**head), [body]
    del body

    def on_start(request: Computation, deadline: float) -> None:
        def limit(kill_at: float, *, iterates: bool) -> None:
            times = {"deadline": deadline, "kill_at": kill_at}
            frames.send(link, {"kind": "limit", "iterates": iterates, **times})

        if _is_asked_to_stop(link):
            raise past_deadline(0)
        # The lenient time goes first, since finding out whether the work iterates can take long.
        if request.time_limit is not None:
            limit(max(deadline, time.monotonic()) + GRACE_SECONDS, iterates=True)
        if not request.iterates:
            if time.monotonic() >= deadline:
                raise past_deadline(deadline - task.received)
            limit(deadline, iterates=False)

    def on_progress(figures: dict[str, float]) -> None:
        known = {name: figure for name, figure in figures.items() if not np.isnan(figure)}
        frames.send(link, {"kind": "progress"}, encode({"progress": True, **known}, NDJSON))

    observer = Observer(on_start, on_progress if for_jobs or task.reply_type == NDJSON else None)
    if quick:
        # The kernel ends the process. It counts processor time, so a busy machine fails no trial.
        signal.setitimer(signal.ITIMER_PROF, TRIAL_SECONDS)
    outcome = pipeline.run(task, unread.pop, observer)
    if quick:
        signal.setitimer(signal.ITIMER_PROF, 0)
    head = {name: getattr(outcome, name) for name in _OUTCOME_HEAD}
    frames.send(link, {"kind": "outcome", "outcome": head}, outcome.body)


def _give_way_to_requests() -> None:
    os.nice(_JOB_NICENESS)
    with contextlib.suppress(OSError):  # short of memory, the kernel then kills this one first
        Path("/proc/self/oom_score_adj").write_text("1000")


def _work(link: socket.socket, settings: Settings, sort: bytes) -> None:
    def stop_if_asked(*_: object) -> None:
        if _is_asked_to_stop(link):
            current_run().stop()

    signal.signal(STOP_SIGNAL, stop_if_asked)
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    quick = sort == QUICK
    pipeline = JobPipeline(settings.for_jobs()) if sort == FOR_JOBS else Pipeline(settings)
    if sort == FOR_JOBS:
        _give_way_to_requests()
    heap.keep_freed_memory()
    # What is kept counts towards the next task's cap, so it may be only a part of that.
    quarter = settings.memory_cap(quick=quick) // 4
    CACHE.capacity_bytes = min(settings.cache_bytes, quarter)
    most_kept = private_memory(os.getpid()) + quarter
    with contextlib.suppress(ConnectionError):
        frames.send(link, {"pid": os.getpid()})
        while True:
            start = time.monotonic()
            _run_task(link, pipeline, quick=quick)
            was_long = time.monotonic() - start > _TOO_BRIEF_TO_GROW_SECONDS
            if was_long and private_memory(os.getpid()) > most_kept:
                heap.release_freed_memory()
            while not select.select([link], [], [], heap.LULL_SECONDS)[0]:
                pipeline.store.unmap_removed()
                heap.release_freed_memory()


def _warm_up() -> None:
    """Run the solvers' examples, so that no caller pays for their first-call imports."""
    examples = {path: request.example for path, request in ROUTES.items()}
    for name in REGISTRY.keys() & {"l1", "polyhedron"}:
        examples[f"/prox/{name}"] = REGISTRY[name].example
    with np.errstate(all="ignore"):
        for path, example in examples.items():
            validate(path, example).compute()


def _fork_on_request(control: socket.socket, settings: Settings) -> None:
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # the kernel reaps dead workers
    gc.freeze()  # the collector then leaves the shared pages unwritten
    control.sendall(b"+")
    while True:
        sort, descriptors, *_ = socket.recv_fds(control, 1, 1)
        if not descriptors:
            return
        # If the fork fails, the link closes and the server asks again.
        with socket.socket(fileno=descriptors[0]) as link, contextlib.suppress(OSError):
            if os.fork() == 0:
                control.close()
                try:
                    link.setblocking(True)
                    _work(link, settings, sort)
                finally:
                    os._exit(0)


def main() -> None:
    # A service manager may signal every process at once, and accepted work must still finish.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    control = socket.socket(fileno=int(sys.argv[1]))
    with contextlib.suppress(ConnectionError):
        settings = Settings(**frames.receive(control)[0], api_keys=(), database_url=None)
        logs.configure(settings.log_level)
        _warm_up()
        _fork_on_request(control, settings)
    # The server has gone, perhaps killed, so nobody waits for what the workers are doing.
    os.killpg(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    main()
