"""nginx, with the shipped configuration, before two replicas that share a store."""

import http.client
import json
import shutil
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import httpx
import numpy as np
import pytest

from benchmarks.service import free_port, is_listening, running_service, wait_for
from proxserve import Client

NGINX = shutil.which("nginx") or shutil.which("/usr/sbin/nginx")
SHIPPED = Path(__file__).parents[2] / "deploy" / "compose" / "nginx.conf"
MOST_CALLS = 5000

pytestmark = pytest.mark.skipif(not NGINX, reason="nginx is not installed")


def start_proxy(folder, replica_ports, stack):
    port = free_port()
    site = SHIPPED.read_text().replace("listen 8080", f"listen 127.0.0.1:{port}")
    for number, replica_port in enumerate(replica_ports, start=1):
        site = site.replace(f"replica-{number}:8000", f"127.0.0.1:{replica_port}")
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    folders = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    main = "daemon off; master_process off; pid pid; events {}"
    (folder / "conf").write_text(f"{main} http {{ access_log off; {folders}\n{site} }}")
    command = [NGINX, "-p", folder, "-c", "conf", "-e", "errors"]
    proxy = stack.enter_context(subprocess.Popen(command))
    stack.callback(proxy.terminate)
    wait_for(lambda: is_listening(port))
    return f"http://127.0.0.1:{port}"


class Cluster:
    def __init__(self, folder, stack):
        self._folder, self._stack = folder, stack
        self._ports = [free_port(), free_port()]
        self.replicas = [self._start_replica(port) for port in self._ports]
        self.url = start_proxy(folder, self._ports, stack)

    def _start_replica(self, port):
        flags = ["--port", str(port), "--store-dir", str(self._folder / "arrays"), "--workers", "1"]
        return self._stack.enter_context(running_service(*flags))

    def restart(self, index):
        self.replicas[index].process.terminate()
        assert self.replicas[index].process.wait(30) == 0
        self.replicas[index] = self._start_replica(self._ports[index])


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("cluster"), stack)


def test_an_array_stored_through_one_replica_is_used_through_the_other(cluster):
    first, second = cluster.replicas
    assert second.post("/prox/l1", {"v": first.store(np.array([3.0, -4]))})["x"].tolist() == [2, -3]


def test_a_jobs_address_has_the_prefix(cluster):
    route, headers = f"{cluster.url}/proxserve/prox/l1", {"Prefer": "respond-async"}
    response = httpx.post(route, json={"v": [1]}, headers=headers, timeout=120, trust_env=False)
    assert response.headers["location"] == f"/proxserve/jobs/{response.json()['id']}"


@pytest.mark.parametrize("path", ["", "docs", "openapi.json", "static/docs.js"])
def test_pages_are_served_under_the_prefix(cluster, path):
    assert httpx.get(f"{cluster.url}/proxserve/{path}", trust_env=False).is_success


def test_the_proxy_refuses_a_large_body_as_a_replica_would(cluster):
    proxy = http.client.HTTPConnection(cluster.url.removeprefix("http://"), timeout=30)
    with closing(proxy):
        proxy.request("POST", "/prox/l1", headers={"Content-Length": str(2**29)})
        response = proxy.getresponse()
        assert response.headers["Content-Type"] == "application/problem+json"
        assert (response.status, json.load(response)["code"]) == (413, "too_large")


def test_the_proxy_passes_on_from_a_replica_that_hangs_on_connecting(cluster, tmp_path):
    with ExitStack() as stack:
        # A listener whose backlog is full answers no further attempt to connect.
        hung = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
        stack.enter_context(socket.create_connection(hung.getsockname()))
        ports = [hung.getsockname()[1], httpx.URL(cluster.replicas[0].url).port]
        url = start_proxy(tmp_path, ports, stack)
        response = httpx.post(f"{url}/prox/l1", json={"v": [3]}, timeout=30, trust_env=False)
    assert "timed out" in (tmp_path / "errors").read_text()
    assert response.status_code == 200


def test_a_rolling_restart_and_a_killed_replica_lose_no_request(cluster):
    done, answered = threading.Event(), []

    def call_in_a_loop(size):
        with Client(f"{cluster.url}/proxserve") as client:
            v = np.full(size, 1e4)
            point = client.store(v) if size == 3000 else v
            for step in range(1, MOST_CALLS):
                assert np.array_equal(client.prox("l1", point, step=step).x, v - step)
                answered.append(step)
                if done.wait(0.02):
                    return
        raise AssertionError("the load ran out before the faults did")

    def let_load_run():
        goal = len(answered) + 30
        wait_for(lambda: len(answered) > goal or any(caller.done() for caller in callers))

    with ThreadPoolExecutor() as threads:
        callers = [threads.submit(call_in_a_loop, size) for size in (10, 3000, 100_000)]
        try:
            for index in (0, 1):
                let_load_run()
                cluster.restart(index)
            let_load_run()
            assert all(replica.events("request") for replica in cluster.replicas)
            cluster.replicas[0].process.kill()
            let_load_run()
        finally:
            done.set()
    for caller in callers:
        caller.result()
