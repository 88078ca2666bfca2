import os

import pytest

from proxserve import cli
from proxserve.runtime import machine
from proxserve.runtime.settings import Settings


@pytest.fixture
def started(monkeypatch):
    """The settings that the command would serve with."""
    seen = []
    monkeypatch.setattr(cli, "_serve", seen.append)
    return seen


def test_a_flag_wins_over_its_variable(monkeypatch, started):
    monkeypatch.setenv("PROXSERVE_PORT", "1")
    monkeypatch.setenv("PROXSERVE_API_KEYS", "a, b")
    cli.main(["serve", "--port", "2", "--max-body-bytes", "1MiB"])
    assert (started[0].port, started[0].api_keys) == (2, ("a", "b"))
    assert started[0].max_body_bytes == 2**20


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("WORKERS", "0"),
        ("TIME_LIMIT", "nan"),
        ("MAX_BODY_BYTES", "lots"),
        ("API_KEYS", ""),
        ("API_KEYS", "my secret"),
        ("CORS_ORIGINS", "example.org"),
        ("DATABASE_URL", ""),
        ("DATABASE_URL", "mysql://user:secret@127.0.0.1/jobs"),
        ("DATABASE_URL", "postgresql://user:secret/word@127.0.0.1/jobs"),
        ("DATABASE_URL", "sqlite:///:memory:"),
        ("ROOT_PATH", "prox/"),
    ],
)
def test_a_bad_setting_stops_the_start_and_is_named(monkeypatch, started, name, value):
    monkeypatch.setenv(f"PROXSERVE_{name}", value)
    with pytest.raises(SystemExit, match=f"bad setting PROXSERVE_{name}") as caught:
        cli.main(["serve"])
    assert "secret" not in str(caught.value)
    assert len(str(caught.value).splitlines()) == 1
    assert not started


def test_a_store_that_cannot_be_written_stops_the_start(monkeypatch, tmp_path):
    monkeypatch.setattr(cli.logs, "configure", lambda level: None)
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match="PROXSERVE_STORE_DIR"):
        cli.main(["serve", "--store-dir", str(tmp_path / "file" / "arrays")])


@pytest.mark.parametrize(
    ("files", "cpus"),
    [
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "10000 100000"}, 1),
        ({"pod/cpu.max": "400000 100000", "pod/own/cpu.max": "max 100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_workers_threads_and_memory_follow_the_container(monkeypatch, tmp_path, files, cpus):
    for name, text in (files | {"own": "0::/pod/own\n", "memory.max": "1000000\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUP", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert (Settings().workers, Settings().blas_threads) == (cpus, 1)
    assert Settings(workers=1).blas_threads == cpus
    assert Settings(workers=2).worker_memory_bytes == 350_000


@pytest.mark.parametrize("own", ["/pod/own", "/the/hosts/path/pod/own"])
@pytest.mark.parametrize("limited", ["", "pod", "pod/own"])
@pytest.mark.parametrize("cpu", ["cpu", "cpu,cpuacct"])
def test_limits_are_found_at_any_level_of_a_version_1_cgroup(
    monkeypatch, tmp_path, own, limited, cpu
):
    for tree in (cpu, "memory"):
        (tmp_path / tree / "pod/own").mkdir(parents=True)
    (tmp_path / cpu / limited / "cpu.cfs_quota_us").write_text("300000")
    (tmp_path / cpu / limited / "cpu.cfs_period_us").write_text("100000")
    (tmp_path / "memory" / limited / "memory.limit_in_bytes").write_text("1000000")
    (tmp_path / "own").write_text(f"4:memory:{own}\n3:cpuset:/\n2:cpu,cpuacct:{own}\n0::/\n")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUP", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert (machine.usable_cpus(), machine.usable_memory()) == (3, 1_000_000)
