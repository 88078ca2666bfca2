"""Seeded mutations of good requests. Each is answered or refused, never with a 5xx."""

import gzip
import io
import json
import random
import re
import time

import msgpack
import numpy as np
import pytest

from proxserve.runtime.pipeline import Observer, Pipeline
from proxserve.runtime.settings import Settings
from proxserve.runtime.tasks import Task
from proxserve.wire.media import JSON, MSGPACK, NPY
from tests.api.callers import connect, post_bytes, read_all

SPARSE = {
    "format": "csr",
    "shape": [2, 2],
    "data": [3, -2.5],
    "indices": [0, 1],
    "indptr": [0, 1, 2],
}
TREE = {"v": SPARSE, "weight": [[1, 2e-3], [0, 4]], "step": 0.5, "batch": False}
PACKED = {"dtype": "float64", "shape": [2, 2], "data": np.eye(2).tobytes()}
TOKENS = [
    b"\0",
    b"\xff" * 4,
    b"-",
    b"9" * 20,
    b"[",
    b"{",
    b'"',
    b"\\",
    b"\r\n",
    b",",
    b":",
    b"\xdd",
]


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


BODIES = {
    "JSON": ("/prox/l1", JSON, json.dumps(TREE).encode()),
    "MessagePack": ("/prox/l1", MSGPACK, msgpack.packb(TREE | {"direction": PACKED})),
    "gzip": ("/prox/l1", JSON, gzip.compress(json.dumps(TREE).encode(), mtime=0)),
    ".npy": ("/arrays", NPY, npy(np.arange(24.0).reshape(2, 3, 4))),
}
HEADERS = (
    "Accept: application/msgpack;q=0.5, */*\r\nContent-Type: application/json\r\n"
    "Content-Encoding: identity\r\nX-Request-ID: abc\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n"
)


def mutations(good, count):
    chance = random.Random(0)
    for _ in range(count):
        data = bytearray(good)
        for _ in range(chance.choice([1, 1, 2, 4])):
            start, other = (chance.randrange(len(data) + 1) for _ in range(2))
            pieces = [b"", chance.randbytes(1), chance.choice(TOKENS), data[other : other + 8]]
            data[start : start + chance.choice([0, 1, 1, 1, 8])] = chance.choice(pieces)
        yield bytes(data[: chance.randrange(len(data))] if chance.random() < 0.05 else data)


@pytest.mark.filterwarnings("ignore")  # Python's parser warns of some .npy headers
@pytest.mark.parametrize("name", BODIES)
def test_a_mutated_body_is_answered_or_refused(tmp_path, name):
    path, media_type, good = BODIES[name]
    pipeline = Pipeline(Settings(store_dir=tmp_path, max_entries=10_000))

    def status(body):
        task = Task("POST", path, media_type, name == "gzip", JSON, "id", time.monotonic())
        outcome = pipeline.run(task, lambda: body, Observer(lambda *_: None))
        assert outcome.status < 500, body
        return outcome.status

    assert status(good) == 200
    assert {200, 400} <= set(map(status, mutations(good, 400 if name == ".npy" else 1500)))


def test_a_mutated_head_is_answered_or_refused(server):
    body = b'{"v": [3]}'
    head = post_bytes("/prox/l1?a=%20", body, headers=HEADERS).removesuffix(body)
    # Whatever the head has become, this ends it and any body, and then the connection.
    rest = body + b"\r\n\r\n" + b"!" * 1000
    seen = set()
    for mutated in mutations(head, 600):
        if re.search(rb"Length: *\d{4}", mutated):  # the server would rightly wait for more
            continue
        with connect(server) as connection:
            connection.sendall(mutated + rest)
            statuses = re.findall(rb"HTTP/1.1 (\d+) ", read_all(connection))
        assert statuses, mutated
        assert max(map(int, statuses)) < 500, mutated
        seen.add(int(statuses[0]))
    assert {200, 400, 404, 415} <= seen
    assert "Exception in ASGI application" not in server.log_text()
