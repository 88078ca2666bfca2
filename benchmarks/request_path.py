"""The way through the server, beside a stock FastAPI handler."""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks.browser import CHROMIUM, offline_browser
from benchmarks.load import Caller, requests_per_second
from benchmarks.report import Figure, Options, Section, Table
from benchmarks.service import (
    PACKED,
    Service,
    family,
    free_port,
    is_listening,
    kilobytes,
    running_service,
    wait_for,
)
from proxserve.wire.decoding import decode
from proxserve.wire.encoding import encode
from proxserve.wire.limits import Limits
from proxserve.wire.media import JSON, MSGPACK

ROUTE = "/prox/l1"
HEADERS = {JSON: {"Content-Type": JSON}, MSGPACK: PACKED}
MEGABYTE = 1e6
# A route, a request, and a field of the reply with its value. The first is the others' measure.
SMALL: dict[str, tuple[str, dict[str, Any], tuple[str, list[float]]]] = {
    "`l1` on 3 entries": (ROUTE, {"v": [3, -1, 0.5]}, ("x", [2, 0, 0])),
    "a 4 x 2 lasso": (
        "/solve/lasso",
        {"X": [[1, 1], [1, -1], [-1, 1], [-1, -1]], "y": [5, 3, 1, -1], "alpha": 0.5},
        ("coef", [1.5, 0.5]),
    ),
    "a polyhedron in three dimensions": (
        "/project/polyhedron",
        {"v": [2, 1, -1], "A": [[1, 1, 1]], "b": [1], "C": [[1, -1, 0]], "d": [0.5], "lower": 0},
        ("x", [0.75, 0.25, 0]),
    ),
}

METHOD = """\
The peer is a stock FastAPI handler that soft-thresholds: pydantic lists and a sync route, on the
same uvicorn with its access log off. proxserve runs with its defaults, metrics and logs on, and
also returns the value and the envelope. A round trip runs from the request's bytes to the reply's
on loopback, and is the median of 9. Requests a second are the median of 5 alternating runs of 2 s.
Small solves are the median of 500 round trips in JSON, in runs of 50 that alternate with `l1`'s.
The flood is 64 callers for 4 s, each sending a lasso that the event loop could solve, and each
probe then has a new connection.
Memory is the growth of the peak resident size of the server plus that of its workers, in a new
server. A start is timed from the launch to the first 200 from `/readyz`. Swagger UI is timed in
headless Chromium with an empty cache, as the median of 5 visits."""


@dataclass
class Findings:
    figures: list[Figure] = field(default_factory=list)
    rows: list[tuple[str, float, float | str]] = field(default_factory=list)
    speedups: dict[str, float] = field(default_factory=dict)

    def compare(self, name: str, ours_ms: float, stock_ms: float) -> None:
        self.speedups[name] = stock_ms / ours_ms
        self.figures.append(Figure(f"{name}, speed-up over stock", stock_ms / ours_ms))
        self.rows.append((f"{name}, ms a request", ours_ms, stock_ms))

    def note(self, name: str, figure: float) -> None:
        self.rows.append((name, figure, ""))


@contextlib.contextmanager
def stock_server() -> Iterator[str]:
    port = free_port()
    flags = ["--port", str(port), "--log-level", "error", "--timeout-keep-alive", "75"]
    command = [sys.executable, "-m", "uvicorn", "benchmarks.stock:app", *flags]
    with subprocess.Popen(command, cwd=Path(__file__).parents[1]) as process:
        try:
            wait_for(lambda: is_listening(port))
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()


def point(size: int) -> np.ndarray:
    return np.random.default_rng(0).normal(scale=2, size=size)


def round_trip_ms(url: str, size: int, media_type: str) -> float:
    v = point(size)
    body = encode({"v": v}, media_type)
    with contextlib.closing(Caller(url)) as caller:
        times = [caller.seconds(ROUTE, body, HEADERS[media_type]) for _ in range(9)]
    x = decode(bytes(caller.last_reply), media_type, Limits())["x"]
    np.testing.assert_array_equal(x, np.sign(v) * np.maximum(np.abs(v) - 1, 0))
    return 1e3 * median(times)


def large_requests(found: Findings) -> None:
    with running_service() as service, stock_server() as stock_url:
        stock = round_trip_ms(stock_url, 10**6, JSON)
        for media_type, name in ((JSON, "JSON"), (MSGPACK, "MessagePack")):
            ours = round_trip_ms(service.url, 10**6, media_type)
            found.compare(f"A million entries in {name}", ours, stock)


def small_requests(found: Findings) -> None:
    body = encode({"v": point(100)}, JSON)
    with running_service() as service, stock_server() as stock_url:
        urls = (service.url, stock_url)
        rates = [[requests_per_second(url, ROUTE, body, 16, 2) for url in urls] for _ in range(5)]
    ours, stock = np.median(rates, axis=0)
    found.compare("100 entries on 16 connections", 1e3 / ours, 1e3 / stock)


def small_solves(found: Findings) -> None:
    bodies = {name: encode(request, JSON) for name, (_, request, _) in SMALL.items()}
    times: dict[str, list[float]] = {name: [] for name in SMALL}
    with running_service() as service, contextlib.closing(Caller(service.url)) as caller:
        for _ in range(10):
            for name, (route, _, (key, expected)) in SMALL.items():
                times[name] += [
                    caller.seconds(route, bodies[name], HEADERS[JSON]) for _ in range(50)
                ]
                reply = decode(bytes(caller.last_reply), JSON, Limits())
                np.testing.assert_allclose(reply[key], expected, atol=1e-9)
    (_, closed_form), *solves = medians = [(name, median(times[name])) for name in SMALL]
    for name, seconds in medians:
        found.note(f"Round trip of {name}, ms", 1e3 * seconds)
    for name, seconds in solves:
        found.figures.append(
            Figure(f"Round trip of {name}, over that of `l1`", seconds / closed_form)
        )


def probes_in_a_flood(found: Findings) -> None:
    x = point(60 * 120).reshape(60, 120)
    body = encode({"X": x.round(3), "y": x[:, :20].sum(axis=1), "alpha": 0.01}, JSON)
    times = []
    with running_service() as service, ProcessPoolExecutor(1) as callers:
        flood = callers.submit(requests_per_second, service.url, "/solve/lasso", body, 64, 4)
        while not flood.done():
            time.sleep(0.01)
            with contextlib.closing(Caller(service.url)) as caller:
                times.append(1e3 * caller.seconds("/healthz", None, {}))
        found.note("A 60 x 120 lasso on 64 connections, ms a request", 1e3 / flood.result())
    name = "`/healthz` in a flood of small solves"
    found.figures.append(Figure(f"{name}, p95", float(np.percentile(times, 95)), unit="ms"))
    found.figures.append(Figure(f"{name}, slowest", max(times), unit="ms"))


def probes_under_load(found: Findings) -> None:
    slow = {"v": point(3000**2).reshape(3000, 3000), "time_limit": 4}
    with running_service() as service, ThreadPoolExecutor() as threads:
        slow["v"] = service.store(slow["v"])
        workers = len(service.worker_pids())
        for _ in range(workers):
            threads.submit(service.http.post, "/prox/nuclear", json=slow)
        wait_for(lambda: service.metric("proxserve_workers_busy") == workers)
        times = []
        with contextlib.closing(Caller(service.url)) as caller:
            for _ in range(200):
                time.sleep(0.005)
                times.append(1e3 * caller.seconds("/healthz", None, {}))
        if service.metric("proxserve_workers_busy") != workers:
            raise RuntimeError("a worker fell idle while the probes ran")
    p95 = float(np.percentile(times, 95))
    found.figures.append(Figure("`/healthz` p95, every worker busy", p95, unit="ms"))


def repeated_quadratic(found: Findings) -> None:
    factor = point(2000**2).reshape(2000, 2000)
    with running_service() as service, contextlib.closing(Caller(service.url)) as caller:
        request = {"v": point(2000), "A": service.store(factor.T @ factor)}
        bodies = [encode(request | {"step": step}, MSGPACK) for step in range(1, 11)]
        first, *later = (1e3 * caller.seconds("/prox/quadratic", body, PACKED) for body in bodies)
    name = "`quadratic` on a stored 2000 x 2000 matrix"
    found.note(f"{name}, first call, ms", first)
    found.note(f"{name}, later calls with new steps, ms", median(later))
    found.figures.append(
        Figure(f"Repeated {name}, speed-up over its first call", first / median(later))
    )


def time_and_memory(service: Service, size: int, media_type: str) -> tuple[float, float]:
    pids = family(service.process.pid)
    for pid in pids:
        Path(f"/proc/{pid}/clear_refs").write_text("5")  # resets the peak
    before = kilobytes(pids, "VmRSS")
    milliseconds = round_trip_ms(service.url, size, media_type)
    return milliseconds, (kilobytes(pids, "VmHWM") - before) * 1024 / MEGABYTE


def growth(found: Findings) -> None:
    for media_type, name in ((MSGPACK, "MessagePack"), (JSON, "JSON")):
        costs = []
        for size in (10**6, 10**7):
            with running_service() as service:
                costs.append(time_and_memory(service, size, media_type))
            found.note(f"{size:,} entries in {name}, peak MB", costs[-1][1])
            if media_type == MSGPACK:
                share = costs[-1][1] / (8 * size / MEGABYTE)
                title = f"Peak memory over the {name} body, {size:,} entries"
                found.figures.append(Figure(title, share))
        found.note(f"{size:,} entries in {name}, ms a request", costs[-1][0])
        for what, small, large in zip(("Time", "Memory"), *costs, strict=True):
            title = f"{what} from one to ten million entries, {name}"
            found.figures.append(Figure(title, large / small))


def start_up(found: Findings) -> None:
    with tempfile.TemporaryDirectory() as kernels:
        for name in ("the first time", "with kernels cached"):
            start = time.perf_counter()
            with running_service(env={"NUMBA_CACHE_DIR": kernels}) as service:
                seconds = time.perf_counter() - start
                idle = kilobytes(family(service.process.pid), "Pss", "smaps_rollup")
            found.figures.append(Figure(f"Ready {name}", seconds, unit="s"))
    found.note("All processes when idle, shared pages counted once, MB", idle * 1024 / MEGABYTE)


def swagger_ui(found: Findings) -> None:
    if CHROMIUM is None:
        return
    route = "#operations-Entrywise-prox_deadzone"
    find = "selector => document.querySelector(selector)"  # polled each frame, unlike a locator
    times = []
    with running_service() as service, offline_browser() as browser:
        for _ in range(5):
            with browser.new_page(viewport={"width": 1100, "height": 1400}) as page:
                start = time.perf_counter()
                page.goto(f"{service.url}/docs")
                page.wait_for_function(find, arg=f"{route} button").evaluate("it => it.click()")
                page.wait_for_function(find, arg=f"{route} textarea")
                times.append(time.perf_counter() - start)
    name = "Swagger UI opens and expands an operator"
    found.figures.append(Figure(name, median(times), unit="s"))
    found.note(f"{name}, a new server's first visit, s", times[0])


PARTS: list[Callable[[Findings], None]] = [
    large_requests,
    small_requests,
    small_solves,
    probes_in_a_flood,
    probes_under_load,
    repeated_quadratic,
    growth,
    start_up,
    swagger_ui,
]


def run(options: Options) -> Section:
    found = Findings()
    for part in PARTS:
        if options.only in part.__name__:
            part(found)
    table = Table(["", "proxserve", "stock"], found.rows)
    speedups = {"Against the stock handler": found.speedups}
    return Section("The request path", METHOD, found.figures, [table], speedups)
