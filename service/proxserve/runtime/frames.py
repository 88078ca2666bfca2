"""Messages between the server and its workers: two lengths, a JSON head and raw bytes."""

import asyncio
import socket
import struct
from collections.abc import Sequence
from typing import Any

import orjson

Head = dict[str, Any]
Chunk = bytes | bytearray

_LENGTHS = struct.Struct("<IQ")
_JOINED_BYTES = 64 * 1024  # below this, one write costs less than the copy that it saves


def framed(head: Head, body: Sequence[Chunk]) -> Sequence[Chunk]:
    text = orjson.dumps(head)
    size = sum(map(len, body))
    chunks = [_LENGTHS.pack(len(text), size) + text, *body]
    return [b"".join(chunks)] if size < _JOINED_BYTES else chunks


def send(link: socket.socket, head: Head, body: Chunk = b"") -> None:
    for chunk in framed(head, [body]):
        link.sendall(chunk)


async def send_async(link: socket.socket, head: Head, body: Sequence[Chunk]) -> None:
    for chunk in framed(head, body):
        await asyncio.get_running_loop().sock_sendall(link, chunk)


def receive(link: socket.socket) -> tuple[Head, bytearray]:
    """The next message. Raises ConnectionError once the other side has gone."""

    def read(size: int) -> bytearray:
        buffer = bytearray(size)
        rest = memoryview(buffer)
        while rest:
            rest = _after(rest, link.recv_into(rest))
        return buffer

    head_size, body_size = _LENGTHS.unpack(read(_LENGTHS.size))
    return orjson.loads(read(head_size)), read(body_size)


async def receive_async(link: socket.socket) -> tuple[Head, bytearray]:
    async def read(size: int) -> bytearray:
        buffer = bytearray(size)
        rest = memoryview(buffer)
        while rest:
            try:  # trying first saves a turn of the event loop where the bytes are there
                count = link.recv_into(rest)
            except BlockingIOError:
                count = await asyncio.get_running_loop().sock_recv_into(link, rest)
            rest = _after(rest, count)
        return buffer

    head_size, body_size = _LENGTHS.unpack(await read(_LENGTHS.size))
    return orjson.loads(await read(head_size)), await read(body_size)


def _after(rest: memoryview, count: int) -> memoryview:
    if count == 0:
        raise ConnectionError("the other side has gone")
    return rest[count:]
