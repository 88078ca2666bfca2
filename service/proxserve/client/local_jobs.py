"""The jobs of a `LocalClient`. Each is computed as it is submitted, so none is ever unfinished."""

import hashlib
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from proxserve.client.calls import Call
from proxserve.client.jobs import JOBS, Wait
from proxserve.errors import Failure, InvalidInput, NotFound, UnknownRef
from proxserve.wire.times import rfc_3339

Reply = dict[str, Any]


@dataclass(frozen=True)
class _Kept:
    key: str
    fingerprint: tuple[str, bytes]
    job: Reply
    outcome: Reply | Failure


class LocalJobs:
    def __init__(self) -> None:
        self._kept: dict[str, _Kept] = {}
        self._submitting = threading.RLock()

    def submit(self, call: Call[Any], compute: Callable[[], Reply]) -> Reply:
        assert call.headers is not None
        assert call.body is not None
        key = call.headers["Idempotency-Key"]
        fingerprint = call.path, hashlib.sha256(call.body.content).digest()
        with self._submitting:
            for kept in list(self._kept.values()):
                if kept.key == key:
                    if kept.fingerprint != fingerprint:
                        raise InvalidInput("this Idempotency-Key came before with another request")
                    return kept.job
            job = {"id": secrets.token_hex(16), "status": "done", "route": f"/{call.path}"}
            job["created_at"] = job["started_at"] = rfc_3339(time.time())
            outcome: Reply | Failure
            try:
                outcome = compute()
            except UnknownRef:  # a server refuses this one at once too
                raise
            except Failure as failure:
                outcome, job["status"] = failure, "failed"
            job["finished_at"] = rfc_3339(time.time())
            self._kept[job["id"]] = _Kept(key, fingerprint, job, outcome)
            return job

    def reply(self, call: Call[Any]) -> Reply:
        name = call.path.removeprefix(f"{JOBS}/")
        kept = self._kept.pop(name, None) if call.method == "DELETE" else self._kept.get(name)
        if kept is None:
            raise NotFound("this client has no job with this id")
        if not isinstance(call, Wait):
            return kept.job
        if isinstance(kept.outcome, Failure):
            raise kept.outcome
        return kept.job | {"reply": kept.outcome}
