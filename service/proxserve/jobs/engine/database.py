"""Connections to SQLite or Postgres that are durable, and that give up on a dead peer."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError

from proxserve.errors import Overloaded
from proxserve.jobs.engine.tables import BLOBS, FORMAT, FORMATS, METADATA

UNREACHABLE = (DBAPIError, sa.exc.TimeoutError)

_POSTGRES_OPTIONS = {
    "connect_timeout": "5",
    # Together these end a connection to a machine that has vanished, in about half a minute.
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "tcp_user_timeout": "30000",
}
_SET_UP = {
    # A replica that freezes inside a transaction must not hold its locks for good.
    "postgresql": ["SET idle_in_transaction_session_timeout = '30s'"],
    "sqlite": [
        "PRAGMA busy_timeout = 30000",
        "PRAGMA auto_vacuum = FULL",
        "PRAGMA journal_mode = WAL",  # readers then never wait
        "PRAGMA journal_size_limit = 16777216",
        "PRAGMA synchronous = FULL",
        "PRAGMA foreign_keys = ON",  # DBOS's deletions cascade
    ],
}
_KEPT_CONNECTIONS, _MOST_CONNECTIONS = 5, 15
_SCHEMA_LOCK = 0x70726F78  # any number: "prox"


def connect(address: str) -> sa.Engine:
    url = sa.make_url(address)
    if url.get_backend_name() != "sqlite":
        url = url.set(drivername="postgresql+psycopg", query=_POSTGRES_OPTIONS | dict(url.query))
    engine = sa.create_engine(
        url,
        pool_size=_KEPT_CONNECTIONS,
        max_overflow=_MOST_CONNECTIONS - _KEPT_CONNECTIONS,
        pool_pre_ping=True,
        pool_use_lifo=True,
        hide_parameters=True,  # or errors would quote payloads
    )

    @sa.event.listens_for(engine, "connect")
    def set_up(connection: Any, _: object) -> None:
        for statement in _SET_UP[engine.name]:
            connection.execute(statement)
        connection.commit()
        if engine.name == "sqlite":
            connection.isolation_level = "IMMEDIATE"  # as on the connections that DBOS makes

    return engine


def create_tables(engine: sa.Engine) -> None:
    with engine.begin() as connection:
        # Replicas may start together.
        if engine.name == "sqlite":
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        else:
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_SCHEMA_LOCK)))
        METADATA.create_all(connection)
        version = connection.scalar(sa.select(FORMATS.c.version))
        if version is None:
            connection.execute(FORMATS.insert().values(version=FORMAT))
            if engine.name != "sqlite":  # compressing arrays takes several times as long as writing
                connection.exec_driver_sql(f"ALTER TABLE {BLOBS} ALTER data SET STORAGE EXTERNAL")
        elif version != FORMAT:
            raise Overloaded("its jobs are in the format of a later release")


def lock_totals(connection: sa.Connection) -> None:
    """Until the transaction ends, no other admits a job or drops an array."""
    connection.execute(FORMATS.update().values(version=FORMATS.c.version))
