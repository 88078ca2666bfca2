"""A client that is pickled, copied or shown."""

import copy
import gc
import pickle
import ssl

import httpx
import pytest

import proxserve
from proxserve import AsyncClient, Client, LocalClient

each_copy = pytest.mark.parametrize(
    "copied", [copy.copy, copy.deepcopy, lambda client: pickle.loads(pickle.dumps(client))]
)


@each_copy
def test_a_copy_works_and_closes_by_itself(client, copied):
    stored, pickled = client.store([3]), pickle.dumps(client)
    with copied(client) as other:
        assert other.prox("l1", copied(stored)).x == 2
    assert client.prox("l1", {"ref": stored.ref}).x == 2
    assert pickle.dumps(client) == pickled


def note(request):
    raise LookupError(request.headers["authorization"], str(request.url), request.extensions)


@each_copy
def test_a_copy_keeps_the_settings(connect, copied):
    options = {"api_key": "key", "timeout": 7, "transport": httpx.MockTransport(note)}
    client = connect("http://127.0.0.1:1/a", **options)
    if not isinstance(client, Client):
        client._client = copied(client._client)
    with pytest.raises(LookupError, match=r"Bearer key.*1/a/operators.*'read': 7"):
        (copied(client) if isinstance(client, Client) else client).operators()


@each_copy
def test_a_local_copy_keeps_the_limits(copied):
    client = copied(LocalClient(max_batch=1))
    assert repr(client) == "LocalClient(max_batch=1)"
    with pytest.raises(proxserve.TooLargeError):
        client.prox("l1", [1, 2], batch=True)


def test_a_copy_that_is_dropped_closes_its_connection(server):
    streams = []
    hooks = {"response": [lambda reply: streams.append(reply.extensions["network_stream"])]}
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    with Client(server.url, verify=context, event_hooks=hooks) as client:
        copy.deepcopy(client).prox("l1", [3])
    gc.collect(0)
    assert streams[0].get_extra_info("socket").fileno() == -1


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_no_secret_is_shown(kind):
    options = {"api_key": "secret", "headers": {"X-Key": "secret"}, "verify": False}
    client = kind("https://me:secret@127.0.0.1:1/a?key=secret", **options)
    assert repr(client) == str(client) == f"{kind.__name__}('https://127.0.0.1:1/a')"
