"""The image as an operator gets it. `scripts/test-image` runs this."""

import platform
import shutil
import subprocess

import httpx
import pytest

from benchmarks.service import free_port, wait_for
from proxserve import Client
from tests.release.engines import Buildah, Docker, output
from tests.skips import excused

# It fails if any kernel had to be compiled, and prints a lasso's answer.
USE_SHIPPED_KERNELS = """
import gc, numba, proxserve.schemas.validation as validation
kernels = [found for found in gc.get_objects() if type(found) is numba.core.registry.CPUDispatcher]
assert any(kernel.stats.cache_hits for kernel in kernels)
assert not any(kernel.stats.cache_misses for kernel in kernels)
request = {"X": [[1, 1], [1, -1], [-1, 1], [-1, -1]], "y": [5, 3, 1, -1], "alpha": 0.5}
print(*validation.validate("/solve/lasso", request).compute()["coef"].round(6))
"""


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    engine = next((engine for engine in (Docker, Buildah) if engine.available()), None)
    assert engine, "this needs a Docker engine, or root with buildah and debootstrap"
    scratch = tmp_path_factory.mktemp("image")
    yield engine(scratch)
    shutil.rmtree(scratch, ignore_errors=True)


def test_it_runs_as_a_numeric_user_with_no_compiler_and_cannot_write_its_root(image):
    script = "id -u; command -v cc gcc clang; touch /tmp/file 2>&1; true"
    user, refusal = output(*image.command("sh", "-c", script)).splitlines()
    assert user == "10001"
    assert "Read-only file system" in refusal


def test_it_serves_reports_its_health_and_stops_cleanly(image):
    port = free_port()
    env = ["PROXSERVE_HOST=127.0.0.1", f"PROXSERVE_PORT={port}"]
    check = image.command(*image.config["Healthcheck"]["Test"][1:], env=env)

    def healthy():
        return subprocess.run(check, capture_output=True).returncode == 0

    assert not healthy()
    start = image.command(*image.config["Entrypoint"], *image.config["Cmd"], env=env)
    with (
        subprocess.Popen(start) as container,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False) as http,
    ):
        try:
            wait_for(healthy, 60)
            stored = {"ref": http.post("/arrays", json=[3, -0.5, -2]).json()["ref"]}
            assert http.post("/prox/l1", json={"v": stored}).json()["x"] == [2, 0, -1]
            lasso = {"X": [[1, 1], [1, -1], [-1, 1], [-1, -1]], "y": [5, 3, 1, -1], "alpha": 0.5}
            assert http.post("/solve/lasso", json=lasso).json()["coef"] == pytest.approx([1.5, 0.5])
            corner = {"v": [2, 2], "C": [[1, 2], [2, 1]], "d": [3, 3]}
            assert http.post("/project/polyhedron", json=corner).json()["x"] == pytest.approx(
                [1, 1]
            )
            with Client(str(http.base_url)) as client:
                assert client.wait(client.submit("prox", "l1", stored)).x.tolist() == [2, 0, -1]
            assert http.get("/static/swagger/swagger-ui-bundle.js").is_success
        finally:
            container.terminate()
        assert container.wait(30) == 0


x86_only = pytest.mark.skipif(
    platform.machine() != "x86_64", reason=excused("it tries x86-64 targets")
)


@x86_only
def test_the_faster_kernels_are_compiled_ahead(image):
    command = image.command("python", "-c", USE_SHIPPED_KERNELS, env=["NUMBA_CPU_NAME=x86-64-v3"])
    assert output(*command) == "1.5 0.5"


@x86_only
@pytest.mark.skipif(not shutil.which("qemu-x86_64-static"), reason="it needs qemu-user-static")
def test_the_kernels_run_on_an_older_processor(image):
    emulate = ["/mnt/qemu-x86_64-static", "-cpu", "Nehalem"]
    files = [shutil.which("qemu-x86_64-static")]
    python = ["/opt/proxserve/bin/python", "-c", USE_SHIPPED_KERNELS]
    assert output(*image.command(*emulate, *python, files=files)) == "1.5 0.5"
    loader_report = output(*image.command(*emulate, "/usr/bin/ld.so", "--help", files=files))
    assert "x86-64-v2 (supported" in loader_report
    assert "x86-64-v3 (supported" not in loader_report
