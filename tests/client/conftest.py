import asyncio
import inspect
from contextlib import closing

import pytest

from proxserve import AsyncClient, Client, LocalClient


class Awaited:
    """An AsyncClient behind blocking methods, so that one test serves both clients."""

    def __init__(self, *args, **options):
        self._runner = asyncio.Runner()
        self._client = AsyncClient(*args, **options)

    def __getattr__(self, name):
        method = getattr(self._client, name)
        assert inspect.iscoroutinefunction(method)
        return lambda *args, **fields: self._runner.run(method(*args, **fields))

    def close(self):
        with self._runner:
            self.aclose()


@pytest.fixture(params=[Client, Awaited], ids=["sync", "async"])
def connect(request):
    """Makes clients of either kind, and closes them."""

    def make(*args, **options):
        # Loading the certificates would take longer than most of these tests.
        client = request.param(*args, trust_env=False, verify=False, **options)
        request.addfinalizer(client.close)
        return client

    return make


@pytest.fixture
def either(connect, server):
    """A client of the server, of each kind."""
    return connect(server.url)


@pytest.fixture(scope="session")
def remote(server):
    with Client(server.url, trust_env=False) as client:
        yield client


@pytest.fixture(params=["remote", "local"])
def client(request):
    """A client that blocks, with a server and without."""
    return LocalClient() if request.param == "local" else request.getfixturevalue("remote")


@pytest.fixture(params=["sync", "async", "local"])
def every(request):
    """Each of the three clients."""
    if request.param == "async":
        url = request.getfixturevalue("server").url
        with closing(Awaited(url, trust_env=False, verify=False)) as client:
            yield client
    else:
        yield LocalClient() if request.param == "local" else request.getfixturevalue("remote")
