"""HTTP callers for loopback that cost little themselves, and stop by themselves."""

import asyncio
import http.client
import re
import time
from collections.abc import Mapping

import httpx
import uvloop


class Caller:
    """Times calls on one connection, from the request's bytes to the reply's."""

    def __init__(self, url: str) -> None:
        address = httpx.URL(url)
        self._connection = http.client.HTTPConnection(address.host, address.port, timeout=120)
        self.last_reply = self._buffer = memoryview(b"")

    def seconds(self, route: str, body: bytes | None, headers: Mapping[str, str]) -> float:
        start = time.perf_counter()
        self._connection.request("GET" if body is None else "POST", route, body, headers)
        response = self._connection.getresponse()
        size = response.length or 0
        if size > len(self._buffer):  # it is reused, to leave out the caller's own page faults
            self._buffer = memoryview(bytearray(size + 1024))
        self.last_reply = self._buffer[: response.readinto(self._buffer[:size])]
        elapsed = time.perf_counter() - start
        if response.status != 200:
            raise RuntimeError(bytes(self.last_reply[:500]))
        return elapsed

    def close(self) -> None:
        self._connection.close()


def requests_per_second(
    url: str, route: str, body: bytes, connections: int, seconds: float
) -> float:
    address = httpx.URL(url)
    head = f"POST {route} HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\n"
    request = f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body
    length = re.compile(rb"HTTP/1.1 200.*?content-length: (\d+)", re.DOTALL)

    async def call_until(end: float) -> int:
        reader, writer = await asyncio.open_connection(address.host, address.port)
        count = 0
        while time.perf_counter() < end:
            writer.write(request)
            reply_head = await reader.readuntil(b"\r\n\r\n")
            if not (found := length.match(reply_head)):
                raise RuntimeError(reply_head)
            await reader.readexactly(int(found[1]))
            count += 1
        writer.close()
        return count

    async def load() -> float:
        start = time.perf_counter()
        counts = await asyncio.gather(*(call_until(start + seconds) for _ in range(connections)))
        return sum(counts) / (time.perf_counter() - start)

    return uvloop.run(load())
