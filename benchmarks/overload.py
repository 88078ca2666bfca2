"""Goodput under steady overload, and the wait of short work beside long work."""

import asyncio
import contextlib
import re
import time
from collections import Counter
from collections.abc import AsyncIterator
from dataclasses import dataclass
from statistics import median

import httpx
import numpy as np

from benchmarks.report import Figure, Options, Section, Table
from benchmarks.service import PACKED, Service, running_service
from proxserve.wire.encoding import encode
from proxserve.wire.media import MSGPACK

SIDE = 700
LIMIT = 3
LOAD_SECONDS, SETTLING_SECONDS = 16, 6
CAPACITY_SECONDS = 4
PROBES = 40
ONE_WORKER = ("--workers", "1", "--blas-threads", "1")
# Its columns are orthogonal, so the coefficients are 2 and 1, less twice alpha.
SHORT = {"X": [[1, 0], [-1, 0], [0, 1], [0, -1]], "y": [2, -2, 1, -1], "alpha": 0.1}
SHORT |= {"groups": [0, 1]}  # without them the event loop would answer, and no worker

METHOD = f"""\
One worker with one BLAS thread takes `nuclear` requests on a stored {SIDE} x {SIDE} matrix. Its
capacity is the rate at which it answers one caller, over {CAPACITY_SECONDS} s. Requests then come
at random times for {LOAD_SECONDS} s, at a multiple of that rate, and none is retried. Goodput is
the rate of 200 replies after the first {SETTLING_SECONDS} s, over the capacity. The server's limit
is {LIMIT} s, except where the callers hang up after {LIMIT} s and the server has its default.
When the load ends, one caller asks until it is answered, and then measures the capacity again.
Useful time is the share of the worker's time that gave those replies, by their `Server-Timing`.
Unlike goodput, it does not move when the machine's speed drifts.

Short work is a 4 x 2 group lasso, sent {PROBES} times to a server with default settings while each
worker has a cross-validated lasso path that outlasts the run. In the second case another such path
arrives just before each fourth lasso."""


@dataclass(frozen=True)
class Call:
    status: int  # 0 if the caller hung up
    sent: float
    ended: float
    worked: float  # the worker's seconds, if it answered


@contextlib.asynccontextmanager
async def callers(service: Service) -> AsyncIterator[httpx.AsyncClient]:
    limits = httpx.Limits(max_connections=None)
    async with httpx.AsyncClient(
        base_url=service.url, headers=PACKED, limits=limits, timeout=120, trust_env=False
    ) as client:
        yield client


class Load:
    def __init__(self, client: httpx.AsyncClient, body: bytes, patience: float | None) -> None:
        self._client, self._body, self._patience = client, body, patience

    async def call(self, pause: float = 0) -> Call:
        await asyncio.sleep(pause)
        sent, status, timing = time.perf_counter(), 0, ""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self._patience):
                response = await self._client.post("/prox/nuclear", content=self._body)
                status, timing = response.status_code, response.headers.get("server-timing", "")
        stages = re.findall(r"(?:decode|compute|encode);dur=([\d.]+)", timing)
        return Call(status, sent, time.perf_counter(), sum(map(float, stages)) / 1e3)

    async def seconds_to_answer(self) -> float:
        start = time.perf_counter()
        while (await self.call()).status != 200:
            if time.perf_counter() > start + 10 * LIMIT:
                raise RuntimeError("the server does not recover")
            await asyncio.sleep(0.05)
        return time.perf_counter() - start

    async def capacity(self) -> float:
        start, answers = time.perf_counter(), 0
        while time.perf_counter() < start + CAPACITY_SECONDS:
            answers += (await self.call()).status == 200
        return answers / (time.perf_counter() - start)

    async def recovery(self, name: str, capacity: float) -> list[Figure]:
        return [
            Figure(f"First answer after {name}", await self.seconds_to_answer(), "s"),
            Figure(f"Goodput from then on, after {name}", await self.capacity() / capacity),
        ]


async def overload(
    service: Service, multiples: list[int], patience: float | None, figures: list[Figure]
) -> list[list[str | float]]:
    random = np.random.default_rng(0)
    body = encode({"v": service.store(random.normal(size=(SIDE, SIDE)))}, MSGPACK)
    rows: list[list[str | float]] = []
    async with callers(service) as client:
        load = Load(client, body, patience)
        await load.seconds_to_answer()
        capacity = await load.capacity()
        for multiple in multiples:
            name = f"{multiple}x overload" + (" by callers who hang up" if patience else "")
            pauses = random.uniform(0, LOAD_SECONDS, round(multiple * capacity * LOAD_SECONDS))
            start = time.perf_counter()
            pending = asyncio.gather(*map(load.call, pauses))
            await asyncio.sleep(LOAD_SECONDS)
            recovery = [] if patience else await load.recovery(name, capacity)
            calls = [c for c in await pending if SETTLING_SECONDS <= c.ended - start < LOAD_SECONDS]
            counts = Counter(call.status for call in calls)
            window = LOAD_SECONDS - SETTLING_SECONDS
            figures += [Figure(f"Goodput at {name}", counts[200] / window / capacity), *recovery]
            useful = sum(call.worked for call in calls) / window
            replies = [counts[status] for status in (200, 503, 504, 0)]
            waits = [_median_seconds(calls, status) for status in (200, 503)]
            rows.append([name, capacity, useful, *replies, *waits])
    return rows


def _median_seconds(calls: list[Call], status: int) -> float | str:
    seconds = [call.ended - call.sent for call in calls if call.status == status]
    return median(seconds) if seconds else ""


async def fairness(service: Service, figures: list[Figure]) -> None:
    random = np.random.default_rng(0)
    long = {"X": service.store(random.normal(size=(300, 300))), "y": random.normal(size=300)}
    body = encode(long | {"n_alphas": 5000, "cv": 300}, MSGPACK)
    workers = len(service.worker_pids())
    async with callers(service) as client:

        def start_long_work() -> asyncio.Task[httpx.Response]:
            return asyncio.create_task(client.post("/solve/lasso/path", content=body))

        async def short_ms() -> float:
            start = time.perf_counter()
            response = await asyncio.to_thread(service.http.post, "/solve/lasso", json=SHORT)
            elapsed = time.perf_counter() - start
            np.testing.assert_allclose(response.raise_for_status().json()["coef"], [1.8, 0.8])
            return 1e3 * elapsed

        solves = [start_long_work() for _ in range(workers)]
        await asyncio.sleep(1)
        for name, more_arrive in (("beside long solves", False), ("while more arrive", True)):
            times = []
            for probe in range(PROBES):
                if more_arrive and probe % 4 == 0:
                    solves.append(start_long_work())
                await asyncio.sleep(0.05)
                times.append(await short_ms())
            figures.append(Figure(f"Short work {name}, median", median(times), "ms"))
            figures.append(Figure(f"Short work {name}, slowest", max(times), "ms"))
        if any(solve.done() for solve in solves):
            raise RuntimeError("a long solve ended while the short ones ran")
        for solve in solves:
            solve.cancel()
        await asyncio.wait(solves)


def run(options: Options) -> Section:
    figures: list[Figure] = []
    rows = []
    if options.only in "overload":
        with running_service(*ONE_WORKER, "--time-limit", str(LIMIT)) as service:
            rows += asyncio.run(overload(service, [2, 10], None, figures))
    if options.only in "hang-ups":
        with running_service(*ONE_WORKER) as service:
            rows += asyncio.run(overload(service, [2], LIMIT, figures))
    if options.only in "fairness":
        with running_service() as service:
            asyncio.run(fairness(service, figures))
    columns = ["", "capacity, a second", "useful time", "200", "503", "504", "hung up"]
    table = Table([*columns, "median s to a 200", "median s to a 503"], rows)
    return Section("Overload and fairness", METHOD, figures, [table])
