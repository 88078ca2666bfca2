"""The package as a user installs it, outside the checkout and with only what it declares."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.service import running_service

ROOT = Path(__file__).parents[2]


def run(*command):
    subprocess.run(command, check=True)


def wheel(folder):
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, ROOT)
    return next(folder.glob("proxserve-*.whl"))


def git_url(folder):
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_package_serves_its_routes_and_pages(tmp_path, source):
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    tools = tmp_path / "venv" / "bin"
    pins = ROOT / "requirements" / "runtime.txt"
    run(tools / "pip", "install", "--quiet", "--no-compile", "--constraint", pins, source(tmp_path))
    with running_service(command=[tools / "proxserve"], env={"PYTHONPATH": ""}) as service:
        for entry in service.http.get("/operators").json()["operators"]:
            assert service.http.post(f"/prox/{entry['name']}", json=entry["example"]).is_success
        assert "/solve/lasso" in service.http.get("/openapi.json").json()["paths"]
        for page in ("/docs", "/"):
            parts = re.findall(r'(?:src|href)="(static/[^"]+)"', service.http.get(page).text)
            assert parts
            assert all(service.http.get(f"/{part}").is_success for part in parts)
        call = f"import proxserve; assert proxserve.Client({service.url!r}).prox('l1', [3]).x == 2"
        run(tools / "python", "-I", "-c", call)
