"""A job over HTTP gives what its route would have. Deaths are in tests/release/test_jobs.py."""

import gzip
import json
import os
import re

import msgpack
import numpy as np
import pytest

from proxserve.api.openapi import document
from proxserve.wire.media import JSON, MSGPACK, NDJSON
from tests.api.callers import QUICK, assert_code
from tests.jobs.callers import (
    ASYNC,
    SOFT,
    THRESHOLDED,
    job_workers,
    result,
    shown,
    submit,
    submit_endless,
    wait_for_level,
    wait_for_progress,
    without_timings,
)


def example(route):
    return document()["paths"][route]["post"]["requestBody"]["content"][JSON]["example"]


def test_a_job_is_accepted_answered_and_forgotten(server):
    accepted = server.http.post("/prox/l1", json=SOFT, headers=ASYNC)
    name = accepted.json()["id"]
    assert (accepted.status_code, accepted.json()["status"]) == (202, "queued")
    assert re.fullmatch("[0-9a-f]{32}", name)
    job = accepted.headers["location"]
    assert job == f"/jobs/{name}"
    assert accepted.headers["preference-applied"] == "respond-async"
    assert result(server, job).json()["x"] == THRESHOLDED
    status = shown(server, job)
    assert (status["status"], status["route"]) == ("done", "/prox/l1")
    times = [status[f"{event}_at"] for event in ("created", "started", "finished", "expires")]
    assert times == sorted(times)
    assert status.keys() <= document()["components"]["schemas"]["Job"]["properties"].keys()
    assert server.http.delete(job).status_code == 204
    for response in (server.http.get(job), result(server, job), server.http.delete(job)):
        assert_code(response, 404, "not_found")
    assert name not in server.http.get("/metrics").text


@pytest.mark.parametrize(
    ("route", "request_"),
    [
        *((route, example(route)) for route in ("/solve/lasso/path", "/solve/composite")),
        ("/solve/lasso/path", example("/solve/lasso/path") | {"cv": None, "sparse": True}),
        ("/evaluate", {"function": {"operator": "neg_log"}, "x": [-1]}),
        ("/prox/l1", {"v": {"real": [[3]], "imag": [[4]]}, "batch": True}),
        ("/prox/hinge", {"v": [0, 0], "labels": [0, 1]}),
    ],
)
def test_the_result_is_the_routes_own_in_each_media_type(server, route, request_):
    job = submit(server, route, request_)
    for accept, parse in ((JSON, json.loads), (NDJSON, json.loads), (MSGPACK, msgpack.unpackb)):
        direct = server.http.post(route, json=request_, headers={"Accept": accept})
        kept = result(server, job, {"Accept": accept})
        assert kept.headers["content-type"] == accept
        last_line = direct.content.splitlines()[-1] if accept == NDJSON else direct.content
        assert without_timings(parse(kept.content)) == without_timings(parse(last_line))


def test_a_result_comes_by_default_as_the_job_asked(server):
    job = submit(server, headers={"Accept": MSGPACK})
    assert result(server, job).headers["content-type"] == MSGPACK


@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("/prox/l1", b"{"),
        ("/prox/l1?step=2", b'{"v": [1]}'),
        ("/project/polyhedron", b'{"v": [0], "C": [[1], [-1]], "d": [-1, -1]}'),
    ],
)
def test_an_error_is_the_routes_own(server, route, body):
    direct, job = server.http.post(route, content=body), submit(server, route, body)
    kept = result(server, job)
    assert direct.is_client_error
    assert (kept.status_code, kept.json()) == (direct.status_code, direct.json())
    assert kept.headers["content-type"] == direct.headers["content-type"]
    assert shown(server, job)["status"] == "failed"


@pytest.mark.parametrize(
    ("preferences", "status"),
    [
        (["wait=5, Respond-Async"], 202),
        (["respond-async; why=1", "return=minimal"], 202),
        (["return=minimal"], 200),
        (["not-respond-async"], 200),
        (['note="a, respond-async, b"'], 200),
    ],
)
def test_prefer_is_read_as_rfc_7240_has_it(server, preferences, status):
    headers = [("Prefer", text) for text in preferences]
    assert server.http.post("/prox/l1", json=SOFT, headers=headers).status_code == status


def test_storing_an_array_is_never_a_job(server):
    assert server.http.post("/arrays", json=[1, 2], headers=ASYNC).status_code == 200


def test_an_idempotency_key_names_one_job_and_one_request(server):
    key = {"Idempotency-Key": "one'; --"}
    job = submit(server, headers=key)
    assert submit(server, headers=key) == job != submit(server)
    for route, request in (("/prox/l1", {"v": [1]}), ("/prox/l2", SOFT)):
        refusal = server.http.post(route, json=request, headers=ASYNC | key)
        assert_code(refusal, 422, "invalid_input")
        assert "Idempotency-Key" in refusal.json()["detail"]
    long_key = ASYNC | {"Idempotency-Key": "k" * 256}
    assert_code(server.http.post("/prox/l1", json=SOFT, headers=long_key), 422, "invalid_input")


def test_an_unknown_ref_is_refused_at_once_unless_the_job_is_known(server):
    stored, key = server.store(np.array([7.25, 1.5])), {"Idempotency-Key": "stored"}
    job = submit(server, request={"v": stored}, headers=key)
    server.http.delete(f"/arrays/{stored['ref']}")
    assert result(server, job).json()["x"] == [6.25, 0.5]
    server.http.delete(f"/arrays/{stored['ref']}")
    assert submit(server, request={"v": stored}, headers=key) == job
    refusal = server.http.post("/prox/l1", json={"v": stored}, headers=ASYNC)
    assert_code(refusal, 404, "unknown_ref")
    assert refusal.json()["errors"][0]["pointer"] == "/v/ref"


@pytest.mark.parametrize("name", ["0" * 32, "x", "%00", "result"])
def test_an_unknown_id_is_not_found(server, name):
    assert_code(server.http.get(f"/jobs/{name}"), 404, "not_found")


def test_with_jobs_in_every_worker_requests_are_served_and_other_jobs_wait(server):
    running = [submit_endless(server) for _ in server.worker_pids()]
    try:
        assert all("iteration" in wait_for_progress(server, job) for job in running)
        assert {os.getpriority(os.PRIO_PROCESS, pid) for pid in job_workers(server)} == {
            min(os.nice(0) + 10, 19)
        }
        assert server.metric("proxserve_workers_busy") == 0
        assert server.http.post("/prox/l1", json=QUICK).is_success
        stored = server.store(np.array([4.5, -3.25]))
        body = gzip.compress(json.dumps({"v": stored}).encode("utf-16"))
        waiting = submit(server, request=body, headers={"Content-Encoding": "gzip"})
        assert server.http.delete(f"/arrays/{stored['ref']}").status_code == 204
        pending = server.http.get(f"{waiting}/result")
        assert (pending.status_code, pending.json()["status"]) == (202, "queued")
        dropped = submit(server)
        wait_for_level(server, "jobs_queued", 2)
        assert server.metric("proxserve_job_tasks") == 4
        assert server.metric("proxserve_jobs_running") == 2
        server.http.delete(dropped)
    finally:
        for job in running:
            assert server.http.delete(job).status_code == 204
    assert result(server, waiting).json()["x"] == [3.5, -2.25]
    wait_for_level(server, "job_workers_busy", 0)
    for job in (*running, dropped):
        assert shown(server, job)["status"] == "cancelled"
        assert_code(result(server, job), 409, "cancelled")
    assert "started_at" not in shown(server, dropped)


def test_a_jobs_own_time_limit_gives_its_best_point(server):
    request = example("/solve/lasso/path") | {"time_limit": 1e-9}
    job = submit(server, "/solve/lasso/path", request)
    assert result(server, job).json()["stopped"] == "time_limit"
    assert shown(server, job)["status"] == "done"
