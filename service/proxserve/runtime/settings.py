"""Every setting. Each is a `PROXSERVE_*` variable and a flag, and the flag wins."""

import contextlib
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, ByteSize, Field, StringConstraints
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from proxserve.runtime.machine import usable_cpus, usable_memory

PREFIX = "PROXSERVE_"
_DATABASE_URL = r"postgres(ql)?(\+psycopg)?://\S+|sqlite:///[^:].*"
_QUICK_WORKER_BYTES = 128 * 2**20


def _split(value: Any) -> Any:
    return [item.strip() for item in value.split(",")] if isinstance(value, str) else value


def _database_url(url: str) -> str:
    """The complaint does not quote it, since it may hold a password."""
    with contextlib.suppress(ValueError):
        if re.fullmatch(_DATABASE_URL, url) and urlsplit(url).port != 0:
            return url
    raise ValueError("must be postgresql://user:password@host:port/name or sqlite:///path")


def _default_store() -> Path:
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(cache) / "proxserve" / "arrays"


Count = Annotated[int, Field(gt=0, lt=2**31)]
Size = Annotated[ByteSize, Field(gt=0, lt=2**62)]
# An empty key is refused, so that a secret that failed to load never leaves the service open.
Key = Annotated[str, StringConstraints(pattern=r"^[!-~]+$")]
DatabaseUrl = Annotated[str, AfterValidator(_database_url)]
Origin = Annotated[str, StringConstraints(pattern=r"^(\*|https?://[^/\s]+)$")]


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=PREFIX, frozen=True, allow_inf_nan=False)

    host: str = Field("127.0.0.1", min_length=1, description="The address to listen on.")
    port: int = Field(8000, ge=0, le=65535, description="The port; 0 takes a free one.")
    metrics_port: int | None = Field(
        None,
        gt=0,
        le=65535,
        description="A second port, with only `/metrics` and no need of a key.",
    )
    root_path: str = Field(
        "", pattern=r"^(/[\w.~-]+)*$", description="A path prefix that a proxy leaves on."
    )
    api_keys: Annotated[tuple[Key, ...], NoDecode, BeforeValidator(_split)] = Field(
        (), repr=False, description="Bearer keys, separated by commas. Unset, none is asked for."
    )
    cors_origins: Annotated[tuple[Origin, ...], NoDecode, BeforeValidator(_split)] = Field(
        (), description="Origins that browsers may call from, separated by commas, or `*`."
    )

    workers: Count = Field(
        default_factory=usable_cpus, description="Worker processes. Default: the CPU quota."
    )
    quick_workers: int = Field(
        2, ge=0, le=64, description="Further processes, for short work while the workers are busy."
    )
    blas_threads: Count = Field(
        default_factory=lambda given: max(1, usable_cpus() // given.get("workers", 1)),
        description="BLAS threads in each worker. Default: the CPU quota over `workers`.",
    )
    worker_memory_bytes: Size = Field(
        default_factory=lambda given: ByteSize(0.7 * usable_memory() // given.get("workers", 1)),
        description="How far a worker may grow. Default: 70% of the memory over `workers`.",
    )
    cache_bytes: Size = Field(
        ByteSize(256 * 2**20),
        description="Factorisations that a worker keeps, within a quarter of its memory.",
    )
    store_dir: Path = Field(
        default_factory=_default_store,
        description="The folder of stored arrays. Default: `~/.cache/proxserve/arrays`.",
    )
    store_bytes: Size = Field(
        ByteSize(4 * 2**30), description="The store's size; the least recently used arrays go."
    )

    time_limit: float = Field(
        60, gt=0, le=1e6, description="Seconds for a request's work, waiting included."
    )
    max_head_bytes: Size = Field(
        ByteSize(64 * 2**10), description="The size of a request's address and headers."
    )
    max_body_bytes: Size = Field(
        ByteSize(256 * 2**20), description="The size of a body, also once inflated."
    )
    max_entries: Count = Field(
        50_000_000,
        description="Entries in a request, in a matrix made dense, and in a reply's array.",
    )
    max_depth: int = Field(32, ge=4, le=60, description="The nesting of objects and lists.")
    max_batch: Count = Field(1_000_000, description="Points in a batch.")
    max_iterations: Count = Field(1_000_000, description="Iterations that one may ask for.")
    max_queue: int = Field(128, ge=0, lt=2**31, description="Requests that may wait for a worker.")
    max_queue_bytes: Size = Field(
        ByteSize(512 * 2**20),
        description="Bytes of bodies arriving or waiting, and of replies being sent.",
    )

    database_url: DatabaseUrl | None = Field(
        None,
        repr=False,
        description="Where replicas share jobs: `postgresql://...`. Default: SQLite in the store.",
    )
    job_workers: int = Field(
        default_factory=lambda given: given.get("workers", 1),
        ge=0,
        lt=2**31,
        description="Further processes, for jobs; 0 leaves them to others. Default: `workers`.",
    )
    job_time_limit: float = Field(
        3600, gt=0, le=1e6, description="Seconds for a job's work, waiting left out."
    )
    max_jobs: Count = Field(10_000, description="Jobs that are kept, finished ones included.")
    job_bytes: Size = Field(
        ByteSize(4 * 2**30), description="Bytes of kept jobs past which new ones are refused."
    )
    job_retention_seconds: float = Field(
        86_400, gt=0, le=1e10, description="How long a finished job is kept."
    )

    max_connections: Count = Field(
        10_000, description="Open connections. The limit on open files, less a reserve, caps it."
    )
    head_seconds: float = Field(
        10, gt=0, le=1e6, description="How long a request's address and headers may take to arrive."
    )
    keep_alive_seconds: Count = Field(
        75, description="How long an idle connection stays open. Keep it above a proxy's own."
    )
    drain_seconds: int = Field(
        0,
        ge=0,
        le=3600,
        description="How long to go on accepting after SIGTERM, while `/readyz` says no.",
    )
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        "info", description="`info` logs each request, `warning` only the server's own failures."
    )
    tracing: bool = Field(
        False, description="Send OpenTelemetry traces to `OTEL_EXPORTER_OTLP_ENDPOINT`."
    )

    def for_jobs(self) -> "Settings":
        return self.model_copy(update={"time_limit": self.job_time_limit})

    def memory_cap(self, *, quick: bool) -> int:
        """How far a worker of either sort may grow."""
        cap = self.worker_memory_bytes
        return min(cap // 8, _QUICK_WORKER_BYTES) if quick else cap


def shown_default(setting: str) -> str:
    """A default as one would type it, or nothing where it is empty or depends on the machine."""
    field = Settings.model_fields[setting]
    if field.default_factory is not None or field.default in ((), None):
        return ""
    if isinstance(field.default, ByteSize):
        return field.default.human_readable().replace(".0", "")
    return str(field.default).lower()
