"""The clients' methods for jobs."""

import httpx
import numpy as np
import pytest

import proxserve
from proxserve.client import attempts
from tests.jobs.callers import ENDLESS, SOFT, THRESHOLDED, regression, submit

X, Y = regression(30, 4)


def test_a_job_is_submitted_picked_up_by_its_id_and_forgotten(every):
    job = every.submit("lasso", X, Y, alpha=0.1, idempotency_key=(key := repr(every)[:200]))
    assert isinstance(job, proxserve.Job)
    fit = every.wait(job.id)
    assert isinstance(fit, proxserve.LassoResult)
    np.testing.assert_allclose(fit.coef, every.lasso(X, Y, alpha=0.1).coef, atol=1e-12)
    assert (every.job(job).status, every.job(job).route) == ("done", "/solve/lasso")
    assert every.submit("lasso", X, Y, alpha=0.1, idempotency_key=key).id == job.id
    with pytest.raises(proxserve.InvalidInputError, match="Idempotency-Key"):
        every.submit("lasso", X, Y, alpha=0.2, idempotency_key=key)
    every.cancel(job)
    for name in (job.id, "../arrays"):
        with pytest.raises(proxserve.NotFoundError):
            every.job(name)


def test_a_jobs_errors_and_warnings_come_from_wait(client):
    wrong, odd = (
        client.submit("prox", "l1", [1], -1),
        client.submit("prox", "hinge", [0, 0], labels=[0, 1]),
    )
    with pytest.raises(proxserve.InvalidInputError, match="step"):
        client.wait(wrong)
    assert client.job(wrong).status == "failed"
    with pytest.warns(proxserve.RequestWarning, match="unsigned_labels"):
        assert isinstance(client.wait(odd), proxserve.ProxResult)


def test_an_evicted_array_is_stored_again_for_a_job(client):
    client.delete(stored := client.store([0.25, 0.25]))
    assert client.wait(client.submit("project", "simplex", stored)).x.tolist() == [0.5, 0.5]


def test_the_bar_counts_the_parts_of_a_cross_validation(remote, capsys):
    job = remote.submit("lasso_path", X, Y, cv=2, alphas=[1, 0.1])
    assert remote.wait(job, progress=True).cv.errors.shape == (2, 2)
    assert "3/3" in capsys.readouterr().err


def test_a_job_from_another_client_is_picked_up(server, remote):
    assert remote.wait(submit(server).removeprefix("/jobs/")).x.tolist() == THRESHOLDED


def test_a_wait_that_is_broken_off_leaves_the_job_running_until_it_is_cancelled(remote):
    def interrupt(figures):
        assert "iteration" in figures
        raise KeyboardInterrupt

    job = remote.submit("solve", **ENDLESS)
    try:
        with pytest.raises(TimeoutError):
            remote.wait(job, timeout=0)
        with pytest.raises(KeyboardInterrupt):
            remote.wait(job, progress=interrupt)
        assert remote.job(job).status == "running"
    finally:
        remote.cancel(job)
    with pytest.raises(proxserve.JobCancelledError):
        remote.wait(job)


def scripted(connect, monkeypatch, *responses):
    monkeypatch.setattr(attempts, "_FIRST_PAUSE_SECONDS", 0)
    monkeypatch.setattr(attempts, "_POLL_SECONDS", (0, 0))
    requests = []

    def answer(request):
        requests.append(request)
        status, fields = responses[len(requests) - 1]
        return httpx.Response(status, json=fields)

    return connect(transport=httpx.MockTransport(answer), retries=1), requests


JOB = {"id": "a", "status": "running", "route": "/prox/l1"}
REPLY = {"x": THRESHOLDED, "timings": {}}


def test_a_repeated_submission_has_the_same_key_and_a_wait_outlasts_an_outage(connect, monkeypatch):
    down = (502, None)
    script = [down, (202, JOB), (200, JOB), *[down] * 5, (200, JOB | {"status": "done"})]
    client, requests = scripted(connect, monkeypatch, *script, *[down] * 3, (200, REPLY))
    assert client.wait(client.submit("prox", "l1", **SOFT)).x.tolist() == THRESHOLDED
    assert requests[0].headers["idempotency-key"] == requests[1].headers["idempotency-key"]


def test_a_server_without_jobs_answers_the_submission_and_wait_gives_that(connect, monkeypatch):
    client, _ = scripted(connect, monkeypatch, (200, REPLY))
    assert client.wait(client.submit("prox", "l1", **SOFT)).x.tolist() == THRESHOLDED


@pytest.mark.parametrize(
    ("method", "options", "error"),
    [
        ("store", {}, ValueError),
        ("prox", {"idempotency_key": "a\nb"}, ValueError),
        ("prox", {"progress": True}, TypeError),
    ],
)
def test_a_wrong_submission_is_refused_by_the_client(method, options, error):
    with pytest.raises(error, match=next(iter(options), "method")):
        proxserve.LocalClient().submit(method, "l1", [1], **options)
