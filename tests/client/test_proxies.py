"""Proxies. Every connection goes to loopback: other names are only looked up in the variables."""

import os
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest

import proxserve
from proxserve import AsyncClient, Client
from proxserve.client import proxies
from tests.client.conftest import Awaited


@pytest.fixture(autouse=True)
def no_inherited_proxies(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


class Refusal(BaseHTTPRequestHandler):
    """It forwards nothing: a GET gets an error page, and a DELETE a hang-up."""

    def do_GET(self):
        self.server.asked.append((self.path, self.headers["Proxy-Authorization"]))
        self.send_error(502)

    def do_DELETE(self):
        pass

    def log_message(self, *_):
        pass


@pytest.fixture
def proxy():
    with HTTPServer(("127.0.0.1", 0), Refusal) as mock:
        mock.asked, mock.address = [], f"127.0.0.1:{mock.server_port}"
        threading.Thread(target=mock.serve_forever, args=[0.01]).start()
        yield mock
        mock.shutdown()


@pytest.fixture(params=[Client, Awaited], ids=["sync", "async"])
def trusting(request, server):
    def make(**options):
        client = request.param(server.url, retries=0, verify=False, **options)
        request.addfinalizer(client.close)
        return client

    return make


@pytest.mark.parametrize("variable", ["http_proxy", "ALL_PROXY"])
def test_loopback_goes_direct(trusting, proxy, monkeypatch, variable):
    monkeypatch.setenv(variable, f"http://{proxy.address}")
    assert trusting().prox("l1", [3]).x == 2
    assert proxy.asked == []


@pytest.mark.parametrize("source", ["keyword", "variable"])
def test_an_error_names_the_proxy_without_its_password(
    trusting, proxy, server, monkeypatch, source
):
    url = f"http://me:secret@{proxy.address}"
    if source == "variable":
        monkeypatch.setenv("http_proxy", url)
        monkeypatch.setattr(proxies, "_is_this_machine", lambda _: False)
    client = trusting(proxy=url) if source == "keyword" else trusting()
    for call in (client.operators, lambda: client.delete(proxserve.LocalClient().store(1))):
        with pytest.raises(proxserve.ConnectionFailedError) as raised:
            call()
        assert f"through the proxy http://{proxy.address}" in str(raised.value)
        assert "secret" not in repr(raised.value) + repr(raised.value.__cause__)
    assert proxy.asked == [(f"{server.url}/operators", "Basic bWU6c2VjcmV0")]


@pytest.mark.parametrize(
    ("host", "no_proxy", "is_direct"),
    [
        *((host, "", True) for host in ("127.9.8.7", "LocalHost", "a.localhost.", "0.0.0.0")),
        *((host, "", True) for host in ("[::1]", "[::ffff:127.0.0.1]")),
        *((host, "", False) for host in ("127.0.0.1.test", "localhost.test", "notlocalhost")),
        *(("a.b.test", entry, True) for entry in ("x, *", "b.test", ".B.test", "a.b.test:81")),
        *(("a.b.test.", entry, False) for entry in ("", ",")),
        ("a.b.test", "http://a.b.test", True),
        ("[2001:db8::1]", "2001:db8::1", True),
        *(("ab.test", entry, False) for entry in ("b.test", "ab.test:82", "https://ab.test")),
    ],
)
def test_which_addresses_go_direct(monkeypatch, host, no_proxy, is_direct):
    monkeypatch.setenv("http_proxy", "127.0.0.1:1")
    monkeypatch.setenv("no_proxy", no_proxy)
    url = httpx.URL(f"http://{host}:81")
    assert proxies.chosen(url, {}) == (None if is_direct else "http://127.0.0.1:1")
    assert proxies.chosen(url, {"trust_env": False}) is None
    assert proxies.chosen(url.copy_with(scheme="https"), {}) is None


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_the_variable_for_certificates_still_counts(monkeypatch, tmp_path, kind):
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "absent.pem"))
    with pytest.raises(FileNotFoundError):
        kind("https://127.0.0.1:1")
