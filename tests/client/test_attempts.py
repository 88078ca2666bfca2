"""Retries, timeouts and odd replies, against a stand-in that follows a script."""

import json
import socket
import time
from email.utils import formatdate
from types import SimpleNamespace

import httpx
import pytest
from numpy.testing import assert_array_equal

import proxserve
from proxserve.client import clients

URL = "http://127.0.0.1:1/prefix"
HTML = "<html><head><title>Oops</title></head><body><h1>Try\n later</h1></body></html>"


def answer(**more):
    return httpx.Response(200, json={"x": [2.0], "value": 2.0, **more})


def busy(retry_after="1"):
    problem = {"status": 503, "code": "overloaded", "detail": "every worker is busy"}
    return httpx.Response(503, json=problem, headers={"Retry-After": retry_after})


class Trickle(httpx.SyncByteStream, httpx.AsyncByteStream):
    def __init__(self, text):
        self._pieces = [text[start : start + 7].encode() for start in range(0, len(text), 7)]

    def __iter__(self):
        return iter(self._pieces)

    async def __aiter__(self):
        for piece in self._pieces:
            yield piece


def lines(*objects):
    text = "".join(json.dumps(one) + "\n" for one in objects)
    headers = {"Content-Type": "application/x-ndjson"}
    return httpx.Response(200, headers=headers, stream=Trickle(text))


@pytest.fixture
def pauses(monkeypatch):
    taken = []

    async def sleep(seconds):
        taken.append(seconds)

    monkeypatch.setattr(clients, "time", SimpleNamespace(sleep=taken.append))
    monkeypatch.setattr(clients, "asyncio", SimpleNamespace(sleep=sleep))
    return taken


@pytest.fixture
def requests():
    return []


@pytest.fixture
def scripted(connect, requests, pauses):
    def make(*script, **options):
        def handle(request):
            requests.append(request)
            step = script[len(requests) - 1]
            if isinstance(step, Exception):
                raise step
            return step

        return connect(URL, transport=httpx.MockTransport(handle), **options)

    return make


def test_passing_failures_are_retried_with_growing_pauses(scripted, requests, pauses):
    dropped = httpx.RemoteProtocolError("Server disconnected")
    client = scripted(dropped, httpx.Response(502, html=HTML), httpx.ConnectError(""), answer())
    assert client.prox("l1", [3]).x == [2]
    assert {(one.url.path, one.content) for one in requests} == {
        ("/prefix/prox/l1", requests[0].content)
    }
    assert 0 < pauses[0] <= 0.25 <= pauses[1] <= 0.5 <= pauses[2] <= 1


@pytest.mark.parametrize(("form", "least"), [("7", 7), ("date", 28), ("soon", 0), ("-5", 0)])
def test_retry_after_is_honoured(scripted, pauses, form, least):
    asked = formatdate(time.time() + 30, usegmt=True) if form == "date" else form
    scripted(busy(asked), answer()).prox("l1", [3])
    assert least < pauses[0] < least + 3


@pytest.mark.parametrize(("retries", "asked", "sent"), [(2, "1", 3), (0, "1", 1), (2, "3600", 1)])
def test_patience_ends(scripted, requests, retries, asked, sent):
    client = scripted(*(busy(asked) for _ in range(9)), retries=retries)
    with pytest.raises(proxserve.OverloadedError, match="every worker is busy"):
        client.prox("l1", [3])
    assert len(requests) == sent


@pytest.mark.parametrize(
    ("status", "kind", "code"),
    [
        (401, proxserve.UnauthorizedError, "unauthorized"),
        (413, proxserve.TooLargeError, "too_large"),
        (503, proxserve.OverloadedError, "overloaded"),
        (504, proxserve.TimeLimitError, "timeout"),
        (404, proxserve.ProxserveError, "unexpected_reply"),
        (302, proxserve.ProxserveError, "unexpected_reply"),
        (200, proxserve.ProxserveError, "unexpected_reply"),
    ],
)
def test_a_proxy_that_answers_in_html(scripted, status, kind, code):
    with pytest.raises(kind) as raised:
        scripted(httpx.Response(status, html=HTML), retries=0).prox("l1", [3])
    assert (raised.value.status, raised.value.code) == (status, code)
    assert raised.value.detail.endswith(": Oops Try later")


def test_a_socket_that_is_silent_and_then_gone(connect, pauses):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        client = connect(f"http://127.0.0.1:{silent.getsockname()[1]}", timeout=0.05)
        with pytest.raises(proxserve.TimeLimitError):
            client.prox("l1", [3])
        assert not pauses
        silent.shutdown(socket.SHUT_RDWR)
        with pytest.raises(proxserve.ConnectionFailedError) as raised:
            client.prox("l1", [3])
    assert isinstance(raised.value.__cause__, httpx.ConnectError)
    assert len(pauses) == 4


@pytest.mark.parametrize(("fields", "deadline"), [({}, 60), ({"time_limit": 600}, 600)])
def test_the_default_timeout_outlasts_the_deadline(scripted, requests, fields, deadline):
    scripted(answer()).prox("l1", [3], **fields)
    assert requests[0].extensions["timeout"]["read"] > deadline + 5


def test_a_stream_that_is_cut_short_is_retried(scripted):
    line, heard = {"progress": True, "gap": "inf"}, []
    client = scripted(lines(line), lines(line, line, {"x": [2.0]}))
    assert client.prox("l1", [3], progress=heard.append).x == [2]
    assert heard == [{"gap": float("inf")}] * 3


def test_a_stream_may_end_in_an_error(scripted):
    problem = {"status": 422, "code": "no_minimizer", "detail": "it falls for ever"}
    with pytest.raises(proxserve.NoMinimizerError) as raised:
        scripted(lines({"progress": True}, problem)).solve([], progress=lambda _: None)
    assert raised.value.status == 422


def test_a_batch_warns_once(scripted):
    reply = answer(converged=[True, False, False], stopped=["converged", "stalled", "stalled"])
    with pytest.warns(proxserve.ConvergenceWarning, match=r"2 of 3 points .*stopped: stalled\)"):
        scripted(reply).prox("l1", [3])


def test_what_a_later_server_adds_is_kept(scripted):
    later = answer(blocks=[[1.0], [2.0, "inf"]], source={"format": "new", "ref": None})
    refusal = httpx.Response(402, json={"code": "new_code", "detail": "new", "hint": "pay"})
    client = scripted(later, refusal)
    result = client.prox("l1", [3])
    assert_array_equal(result.blocks[1], [2, float("inf")])
    assert result["source"] == {"format": "new", "ref": None}
    with pytest.raises(proxserve.ProxserveError) as raised:
        client.prox("l1", [3])
    assert (raised.value.code, raised.value.problem["hint"]) == ("new_code", "pay")


@pytest.mark.parametrize(
    "options", [{"url": "localhost:8000"}, {"timeout": 0}, {"api_key": "a\nb"}]
)
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        proxserve.Client(**options)
