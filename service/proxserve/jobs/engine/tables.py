"""Format 1 of stored jobs, beside DBOS's own tables. Every later release must go on reading it.

docs/jobs.md describes it. Times are seconds since 1970.
"""

from sqlalchemy import JSON, BigInteger, Column, Double, Integer, LargeBinary, MetaData, Table, Text

FORMAT = 1
APPLICATION, QUEUE, WORKFLOW, STEP = "proxserve", "tasks", "task", "run"
VERSION = "1"
"""DBOS runs only the workflows of its own application version, so no release changes this."""
START = 0
"""The number of a job's first task. Any parts follow it, and then the task that joins them."""
ARRAY_OWNER = ""

METADATA = MetaData()

FORMATS = Table("proxserve_format", METADATA, Column("version", Integer, nullable=False))
JOBS = Table(
    "proxserve_jobs",
    METADATA,
    Column("id", Text, primary_key=True),
    Column("owner", Text, nullable=False),
    Column("idempotency", Text, unique=True),
    Column("fingerprint", Text),
    Column("request", JSON, nullable=False),
    Column("status", Text, nullable=False, index=True),
    Column("created", Double, nullable=False),
    Column("started", Double),
    Column("finished", Double, index=True),
    Column("parts", Integer),
    Column("progress", JSON),
    Column("result", JSON),
)
TASKS = Table(
    "proxserve_tasks",
    METADATA,
    Column("job", Text, primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("tries", Integer, nullable=False),
    Column("seconds", Double),
    Column("result", JSON),
)
BLOBS = Table(
    "proxserve_blobs",
    METADATA,
    Column("owner", Text, primary_key=True),
    Column("name", Text, primary_key=True),
    Column("chunk", Integer, primary_key=True),
    Column("size", BigInteger, nullable=False),  # before `data`, so SQLite reads it without that
    Column("data", LargeBinary, nullable=False),
)
HOLDS = Table(
    "proxserve_holds",
    METADATA,
    Column("job", Text, primary_key=True),
    Column("ref", Text, primary_key=True),
)
REPLICAS = Table(
    "proxserve_replicas",
    METADATA,
    Column("id", Text, primary_key=True),
    Column("beats", BigInteger, nullable=False),
)
