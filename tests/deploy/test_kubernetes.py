import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import yaml

from proxserve import __version__
from proxserve.runtime.settings import Settings

BASE = Path(__file__).parents[2] / "deploy" / "kubernetes"


def manifest(name):
    return yaml.safe_load((BASE / name).read_text())


def test_every_manifest_is_listed_and_valid():
    kustomization = manifest("kustomization.yaml")
    files = sorted(BASE / name for name in kustomization["resources"])
    assert files == sorted(set(BASE.iterdir()) - {BASE / "kustomization.yaml"})
    assert kustomization["images"][0]["newTag"] == __version__
    validator = Path(sys.executable).with_name("kubernetes-validate")
    report = subprocess.run([validator, "--strict", *files], capture_output=True, text=True)
    assert report.returncode == 0, report.stdout + report.stderr
    assert report.stdout.count("passed for resource") == len(files)


def test_the_scrape_goes_to_the_port_that_needs_no_key_and_the_service_leaves_that_out():
    pod = manifest("deployment.yaml")["spec"]["template"]
    container = pod["spec"]["containers"][0]
    port = {variable["name"]: variable.get("value") for variable in container["env"]}[
        "PROXSERVE_METRICS_PORT"
    ]
    assert pod["metadata"]["annotations"]["prometheus.io/port"] == port
    numbers = {named["name"]: named["containerPort"] for named in container["ports"]}
    served = [numbers[named["targetPort"]] for named in manifest("service.yaml")["spec"]["ports"]]
    assert int(port) in set(numbers.values()) - set(served)


def test_the_pods_settings_are_real_and_leave_time_to_drain(monkeypatch):
    pod = manifest("deployment.yaml")["spec"]["template"]["spec"]
    for variable in pod["containers"][0]["env"]:
        assert variable["name"].removeprefix("PROXSERVE_").lower() in Settings.model_fields
        if "value" in variable:
            monkeypatch.setenv(variable["name"], variable["value"])
    settings = Settings()
    assert pod["terminationGracePeriodSeconds"] > settings.drain_seconds + settings.time_limit + 10
    assert settings.keep_alive_seconds > 60


def test_the_compose_file_gives_each_replica_the_address_of_its_database():
    text = (BASE.parent / "compose" / "compose.yaml").read_text()
    services = yaml.safe_load(re.sub(r"\$\{\w+:-(\w+)\}", r"\1", text))["services"]
    for replica in ("replica-1", "replica-2"):
        url = services[replica]["environment"]["PROXSERVE_DATABASE_URL"]
        parts = urlsplit(Settings(database_url=url).database_url)
        given = services[parts.hostname]["environment"]
        assert parts.username == parts.path[1:] == given["POSTGRES_USER"]
        assert parts.password == given["POSTGRES_PASSWORD"]
