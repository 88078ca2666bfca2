"""Prometheus metrics. Labels hold only the names of our own routes, so their number is bounded."""

from collections.abc import Iterator
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from proxserve.api.backlog import Backlog
from proxserve.api.connections import Connections
from proxserve.jobs.service import Jobs
from proxserve.runtime import logs
from proxserve.runtime.pool import Pool
from proxserve.runtime.tasks import Outcome

_SECONDS = (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)
_JOB_LEVELS = {
    "jobs_queued": "Jobs in the database that have not begun.",
    "jobs_running": "Jobs in the database that have begun and not finished.",
    "job_tasks": "Their tasks that wait or run: the workers that they could use.",
    "job_bytes": "Bytes of the bodies, arrays and replies in the database.",
    "job_workers_busy": "This replica's workers that have a job's task.",
    "job_database_down": "1 while this replica cannot use the database.",
}


class Metrics(Collector):
    def __init__(self, pool: Pool, jobs: Jobs, backlog: Backlog, connections: Connections) -> None:
        self._connections = connections
        self._pool = pool
        self._jobs = jobs
        self._backlog = backlog
        self.registry = registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(name, text, labels, namespace="proxserve", registry=registry)

        def histogram(name: str, text: str) -> Histogram:
            return Histogram(
                name, text, ["route"], "proxserve", registry=registry, buckets=_SECONDS
            )

        # Looking up a series by its labels costs more than updating it.
        self._requests = cache(counter("requests", "Requests answered.", "route", "status").labels)
        self._latency = cache(
            histogram("request_seconds", "Time from a request's start to its reply.").labels
        )
        self._compute = cache(histogram("compute_seconds", "Time spent computing.").labels)
        self._unconverged = counter("unconverged", "Replies with converged: false.", "route")
        self._cache_hits = counter("cache_hits", "Factorisations and layouts reused.")
        self._cache_misses = counter("cache_misses", "Factorisations and layouts built.")

    def observe(self, route: str, status: int, seconds: float, outcome: Outcome | None) -> None:
        self._requests(route, status).inc()
        self._latency(route).observe(seconds)
        if outcome is None:
            return
        if outcome.milliseconds:
            self._compute(route).observe(outcome.milliseconds["compute"] / 1e3)
        if outcome.unconverged:
            self._unconverged.labels(route).inc()
        if outcome.cache_hits or outcome.cache_misses:
            self._cache_hits.inc(outcome.cache_hits)
            self._cache_misses.inc(outcome.cache_misses)

    def collect(self) -> Iterator[Metric]:
        pool, jobs = self._pool, self._jobs.levels()
        for name, text, level in (
            ("queue_depth", "Requests waiting for a worker.", pool.queued),
            ("queue_bytes", "Bytes of the bodies and replies in hand.", self._backlog.held),
            ("workers", "Living workers.", pool.living),
            ("workers_busy", "Workers that have a request.", pool.busy),
            ("connections", "Open connections.", self._connections.open),
            *((name, text, jobs.get(name, 0)) for name, text in _JOB_LEVELS.items()),
        ):
            yield GaugeMetricFamily(f"proxserve_{name}", text, level)
        for name, text, count in (
            ("worker_restarts", "Workers replaced.", pool.restarts),
            ("quick_answers", "Requests that a quick worker answered.", pool.quick_answers),
            ("quick_failures", "Requests too long for a quick worker.", pool.quick_failures),
            ("connections_refused", "Connections past the limit.", self._connections.refused),
            ("log_lines_dropped", "Lines that the log had no room for.", logs.dropped_lines()),
        ):
            yield CounterMetricFamily(f"proxserve_{name}", text, count)
