"""Both distributions as a user installs them, outside the checkout, with only what they declare."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.service import running_service

ROOT = Path(__file__).parents[2]
CLIENT = ROOT / "client"


def run(*command):
    subprocess.run(command, check=True)


def wheel(folder, project):
    run(
        sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, project
    )
    return next(folder.glob("proxserve*.whl"))


def git_url(folder, project):
    return f"git+{ROOT.as_uri()}" + ("" if project == ROOT else f"#subdirectory={project.name}")


def checkout(folder, project):
    return project


def source_archive(folder, project):
    run(sys.executable, "-m", "uv", "build", "--quiet", "--sdist", "--out-dir", folder, project)
    return next(folder.glob("proxserve*.tar.gz"))


def installed(folder, requirement):
    """The `bin` of a new environment."""
    run(sys.executable, "-m", "venv", folder / "venv")
    tools = folder / "venv" / "bin"
    pins = ROOT / "requirements" / "runtime.txt"
    run(tools / "pip", "install", "--quiet", "--no-compile", "--constraint", pins, requirement)
    return tools


@pytest.fixture(autouse=True)
def no_sources_on_the_path(monkeypatch, server):
    monkeypatch.delenv("PYTHONPATH", raising=False)


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_package_serves_its_routes_and_pages(tmp_path, source):
    tools = installed(tmp_path, source(tmp_path, ROOT))
    with running_service(command=[tools / "proxserve"]) as service:
        for entry in service.http.get("/operators").json()["operators"]:
            assert service.http.post(f"/prox/{entry['name']}", json=entry["example"]).is_success
        assert "/solve/lasso" in service.http.get("/openapi.json").json()["paths"]
        for page in ("/docs", "/"):
            parts = re.findall(r'(?:src|href)="(static/[^"]+)"', service.http.get(page).text)
            assert parts
            assert all(service.http.get(f"/{part}").is_success for part in parts)
        call = f"import proxserve; assert proxserve.Client({service.url!r}).prox('l1', [3]).x == 2"
        run(tools / "python", "-I", "-c", call)
    run(
        tools / "python",
        "-I",
        "-c",
        "import proxserve; assert proxserve.LocalClient().prox('l1', 3).x == 2",
    )


USE_THE_CLIENT = """
import asyncio, importlib, pkgutil, sys
for only_for_unix in ("fcntl", "resource"):
    sys.modules[only_for_unix] = None
import proxserve
from proxserve import *

def refusal(kind, call):
    try:
        call()
    except kind as error:
        return str(error)

for module in pkgutil.walk_packages(proxserve.__path__, "proxserve."):
    if module.name != "proxserve.sklearn":
        importlib.import_module(module.name)
client, data = Client(sys.argv[1]), ([[1], [-1]], [2, -2])
assert client.prox("l1", client.store([3])).x == 2
assert abs(client.lasso(*data, alpha=0.5, progress=True).coef[0] - 1.5) < 1e-9
assert asyncio.run(AsyncClient(sys.argv[1]).prox("l1", [3])).x == 2
assert "/step" in refusal(InvalidInputError, lambda: client.prox("l1", [3], step=0))
assert "Install proxserve" in refusal(ImportError, LocalClient)
assert "needs scipy" in refusal(ImportError, lambda: client.lasso_path(*data, sparse=True))
assert "extra `sklearn`" in refusal(ImportError, lambda: proxserve.sklearn)
"""


@pytest.mark.parametrize("source", [wheel, git_url, checkout, source_archive])
def test_the_client_alone_is_small_and_makes_calls(tmp_path, server, source):
    tools = installed(tmp_path, source(tmp_path, CLIENT))
    run(tools / "python", "-I", "-c", USE_THE_CLIENT, server.url)
    listing = json.loads(subprocess.check_output([tools / "pip", "list", "--format", "json"]))
    names = {entry["name"].replace("_", "-") for entry in listing} - {"pip", "setuptools"}
    of_httpx = {"anyio", "certifi", "h11", "httpcore", "idna", "typing-extensions"}
    assert names - of_httpx == {"proxserve-client", "httpx", "msgpack", "numpy", "tqdm"}


def test_the_client_alone_fits_an_estimator_on_a_server(tmp_path, server):
    tools = installed(tmp_path, f"{CLIENT}[sklearn]")
    model = f"proxserve.sklearn.Lasso(0.5, client=proxserve.Client({server.url!r}))"
    check = f"import proxserve; assert abs({model}.fit([[1], [-1]], [2, -2]).coef_ - 1.5) < 1e-9"
    run(tools / "python", "-I", "-c", check)
