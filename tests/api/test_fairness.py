"""Short work beside long work, on a real server."""

import json
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

from benchmarks.service import running_service, wait_for
from tests.api.callers import (
    ENDLESS,
    QUICK,
    SLOW,
    assert_code,
    diagonal,
    open_request,
    read_reply,
    wait_for_metric,
)

# Its columns are orthogonal, so each coefficient is 2 and 1, less the penalty's 2 alpha.
LASSO = {"X": [[1, 0], [-1, 0], [0, 1], [0, -1]], "y": [2, -2, 1, -1], "alpha": 0.1}
MAX_QUEUE = 3


@pytest.fixture(scope="module")
def service():
    with running_service("--workers", "2", "--max-queue", str(MAX_QUEUE)) as service:
        yield service


@contextmanager
def long_work(service, waiting=0):
    """Occupy both workers, one with work that watches the clock and one with work that does not."""
    wait_for_metric(service, "workers_busy", 0)
    wait_for_metric(service, "workers", 2)
    slow = ("/prox/nuclear", json.dumps(SLOW).encode())
    with ExitStack() as stack:
        for count, request in enumerate([next(iter(ENDLESS.items())), slow], start=1):
            stack.enter_context(open_request(service, *request))
            wait_for_metric(service, "workers_busy", count)
        for _ in range(waiting):
            stack.enter_context(open_request(service, *slow))
        wait_for_metric(service, "queue_depth", waiting)
        yield stack.close


def test_short_work_passes_long_work_that_runs_or_waits(service):
    restarts = service.metric("proxserve_worker_restarts_total")
    with long_work(service, waiting=2):
        for more in ({}, {"groups": [0, 1]}):  # on the event loop, and in a quick worker
            reply = service.http.post("/solve/lasso", json=LASSO | more | {"time_limit": 5}).json()
            np.testing.assert_allclose(reply["coef"], [1.8, 0.8])
        assert service.post("/prox/l1", {"v": service.store(np.full(9, 3.0))})["value"] == 18
        streamed = service.http.post(
            "/solve/lasso/path",
            json={"X": LASSO["X"], "y": LASSO["y"], "n_alphas": 3},
            headers={"Accept": "application/x-ndjson"},
        )
        first, *_, last = map(json.loads, streamed.text.splitlines())
        assert (first["progress"], len(last["coefs"])) == (True, 3)
        assert service.metric("proxserve_queue_depth") == 2
        assert service.metric("proxserve_worker_restarts_total") == restarts


def test_a_queue_that_is_full_of_long_work_refuses_only_long_work(service):
    with long_work(service, waiting=MAX_QUEUE):
        wait_for(lambda: service.http.post("/prox/l1", json=QUICK).is_success, 5)
        refused = service.http.post("/prox/nuclear", json=SLOW)
        assert_code(refused, 503, "overloaded")
        assert service.metric("proxserve_queue_depth") == MAX_QUEUE


def test_work_that_is_too_long_for_its_trial_is_served_in_its_turn(service):
    failures = service.metric("proxserve_quick_failures_total")
    body = json.dumps({"v": diagonal(1100), "step": 0.5}).encode()
    with long_work(service) as hang_up, open_request(service, "/prox/nuclear", body) as medium:
        wait_for_metric(service, "queue_depth", 1)
        wait_for(lambda: service.metric("proxserve_quick_failures_total") > failures)
        hang_up()
        status, reply = read_reply(medium)
    assert (status, reply["value"]) == (200, pytest.approx(sum(range(1100)) - 1099 / 2))
