"""Bodies, replies and stored arrays in the database, in chunks that both databases take easily."""

from collections.abc import Iterable, Iterator

import sqlalchemy as sa

from proxserve.jobs.engine.tables import ARRAY_OWNER, BLOBS, HOLDS
from proxserve.runtime.frames import Chunk

CHUNK_BYTES = 4 * 2**20


def chunks_of(data: Chunk) -> Iterator[memoryview]:
    view = memoryview(data)
    return (view[start : start + CHUNK_BYTES] for start in range(0, len(data), CHUNK_BYTES))


def write(
    connection: sa.Connection, owner: str, name: str, chunks: Iterable[bytes | memoryview]
) -> None:
    for number, data in enumerate(chunks):
        row = {"owner": owner, "name": name, "chunk": number, "size": len(data), "data": data}
        connection.execute(BLOBS.insert(), row)


def read(connection: sa.Connection, owner: str, name: str) -> list[bytes]:
    """In one statement, so that a blob that is being deleted comes whole or not at all."""
    query = sa.select(BLOBS.c.data).filter_by(owner=owner, name=name).order_by(BLOBS.c.chunk)
    return list(connection.scalars(query))


def total_bytes(connection: sa.Connection) -> int:
    return int(connection.scalar(sa.select(sa.func.sum(BLOBS.c.size))) or 0)


def has_array(connection: sa.Connection, ref: str) -> bool:
    query = sa.select(BLOBS.c.size).filter_by(owner=ARRAY_OWNER, name=ref, chunk=0)
    return connection.scalar(query) is not None


UNHELD_ARRAY = sa.and_(BLOBS.c.owner == ARRAY_OWNER, BLOBS.c.name.not_in(sa.select(HOLDS.c.ref)))
