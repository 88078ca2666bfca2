"""What a second replica gains, what a job adds to its work, and what requests pay for jobs."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from statistics import geometric_mean, median
from typing import Any

import numpy as np

from benchmarks.postgres import Postgres, running_postgres
from benchmarks.report import Figure, Options, Section, Table
from benchmarks.service import running_service
from proxserve import Client

SIZES = (1000, 1250, 1500)
SHORT_RUNS, REQUESTS = 7, 300
ONE_WORKER = ("--workers", "1", "--blas-threads", "1", "--time-limit", "300")

METHOD = f"""\
Each server has one worker and one BLAS thread, and Postgres runs on the same machine. Times are the
Python client's, from `submit` to the return of `wait`. The cross-validation is a lasso path of 100
alphas on a stored square matrix, with 10 folds. One replica and two take turns. Its 11 parts take
six turns on two, so the most to expect is 11 / 6 = 1.83x, on cores that share nothing. The two have
a store each, so the second gets the matrix from the database. What a job adds is its time less that
of the same call as a request, as the median of {SHORT_RUNS}. The first job of a server with no
database also starts the engine. Requests are timed as the median of {REQUESTS}, by turns on a
server that has never had a job and on one that is running one.
"""


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def as_job(client: Client, method: str, *arguments: Any, **fields: Any) -> Any:
    return client.wait(client.submit(method, *arguments, **fields))


def regression(rows: int, columns: int, seed: int) -> tuple[Any, Any]:
    random = np.random.default_rng(seed)
    design = random.normal(size=(rows, columns))
    return design, design[:, :20].sum(axis=1) + 3 * random.normal(size=rows)


@contextmanager
def replicas(count: int, postgres: Postgres | None = None) -> Iterator[Client]:
    """A client of the first."""
    flags = ["--database-url", postgres.new_database()] if postgres else []
    with ExitStack() as stack:
        services = [stack.enter_context(running_service(*ONE_WORKER, *flags)) for _ in range(count)]
        clients = [stack.enter_context(Client(service.url)) for service in services]
        for client in clients if postgres else ():
            as_job(client, "prox", "l1", [1.0])  # so that each one's engine has started
        yield clients[0]


def spreading(postgres: Postgres, figures: list[Figure]) -> Table:
    rows = []
    with replicas(1, postgres) as one, replicas(2, postgres) as two:
        for seed, size in enumerate(SIZES):
            design, response = regression(size, size, seed)
            request = {"y": response, "cv": 10}
            direct, expected = timed(partial(one.lasso_path, one.store(design), **request))
            times = []
            for client in (one, two):
                job = partial(as_job, client, "lasso_path", client.store(design), **request)
                seconds, path = timed(job)
                np.testing.assert_allclose(path.cv.errors, expected.cv.errors, rtol=1e-9)
                times.append(seconds)
            rows.append([f"{size} x {size}", direct, *times])
    ratios = [on_one / on_two for *_, on_one, on_two in rows]
    title = "A 10-fold cross-validation on two replicas, speed-up over one"
    figures.append(Figure(f"{title}: geometric mean", geometric_mean(ratios)))
    figures.append(Figure(f"{title}: least", min(ratios)))
    return Table(["cross-validation, s", "as a request", "a job on one replica", "on two"], rows)


def added_seconds(client: Client) -> dict[str, float]:
    design, response = regression(2000, 500, 0)
    calls: dict[str, tuple[Any, ...]] = {
        "`l1` of 3 entries": ("prox", "l1", [3.0, -0.5, -2.0]),
        "`l1` of a million entries": ("prox", "l1", design.reshape(-1)),
        "a lasso on a stored 2000 x 500 matrix": ("lasso", client.store(design), response, 0.1),
    }
    pairs = {
        name: (partial(as_job, client, *call), partial(getattr(client, call[0]), *call[1:]))
        for name, call in calls.items()
    }
    folded = {"X": design[:200, :50], "y": response[:200], "cv": 10}
    pairs["a 10-fold cross-validation of 200 x 50"] = (
        partial(as_job, client, "lasso_path", **folded),
        partial(client.lasso_path, **folded),
    )
    return {
        name: median(timed(job)[0] - timed(request)[0] for _ in range(SHORT_RUNS))
        for name, (job, request) in pairs.items()
    }


def overhead(postgres: Postgres, figures: list[Figure]) -> Table:
    with replicas(1) as client:
        first, _ = timed(partial(as_job, client, "prox", "l1", [1.0]))
        on_sqlite = added_seconds(client)
    with replicas(1, postgres) as client:
        on_postgres = added_seconds(client)
    figures += [
        Figure("The most that a job adds to its work, on SQLite", max(on_sqlite.values()), "s"),
        Figure("The most that a job adds to its work, on Postgres", max(on_postgres.values()), "s"),
        Figure("The first job of a new server with no database", first, "s"),
    ]
    rows = [[name, on_sqlite[name], on_postgres[name]] for name in on_sqlite]
    return Table(["a job adds, s", "SQLite", "Postgres"], rows)


def requests_beside_a_job(figures: list[Figure]) -> None:
    with replicas(1) as idle, replicas(1) as busy:
        design, response = regression(300, 300, 0)
        job = busy.submit("lasso_path", design, response, n_alphas=10_000, cv=300)
        while not busy.job(job).progress:
            time.sleep(0.05)
        for name, size in (("on the event loop", 100), ("in a worker", 100_000)):
            calls = [partial(client.prox, "l1", np.ones(size)) for client in (idle, busy)]
            times = np.median([[timed(call)[0] for call in calls] for _ in range(REQUESTS)], axis=0)
            title = f"A request {name}, time on a server with a job over that on one without"
            figures.append(Figure(title, float(times[1] / times[0])))
        if busy.job(job).status != "running":
            raise RuntimeError("the job ended while the requests ran")


def run(options: Options) -> Section:
    figures: list[Figure] = []
    tables = []
    with running_postgres() as postgres:
        if options.only in "replicas":
            tables.append(spreading(postgres, figures))
        if options.only in "overhead":
            tables.append(overhead(postgres, figures))
    if options.only in "requests":
        requests_beside_a_job(figures)
    return Section("Jobs", METHOD, figures, tables)
