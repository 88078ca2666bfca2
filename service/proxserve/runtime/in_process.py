"""The routes that compute, for a caller in the same process: trees in, trees out.

It stands where the parser and the writer of MessagePack would, so that all between them is the
server's own code. Each array is copied once on its way in, since the cache may keep it.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from pydantic import create_model
from pydantic_settings import BaseSettings

from proxserve.core.numerics.cache import CACHE
from proxserve.core.run import Run
from proxserve.errors import Failure, WorkerFailed
from proxserve.runtime import array_file
from proxserve.runtime.pipeline import Stopwatch, validate_and_compute
from proxserve.runtime.settings import PREFIX, Settings
from proxserve.runtime.store import MemoryStore
from proxserve.runtime.tasks import past_deadline
from proxserve.schemas.base import Computation
from proxserve.schemas.catalogue import catalogue
from proxserve.wire.decoding import decode
from proxserve.wire.encoding import prepared
from proxserve.wire.forms import packed_fields
from proxserve.wire.limits import Limits
from proxserve.wire.media import MSGPACK
from proxserve.wire.tree import Pairs, TreeReader

Listener = Callable[[Mapping[str, Any]], object]

_SHARED_SETTINGS: dict[str, Any] = {
    name: (field.annotation, field)
    for name, field in Settings.model_fields.items()
    if name in ("max_entries", "max_depth", "max_batch", "max_iterations", "store_bytes")
}
_LocalSettings: Any = create_model(
    "LocalClient", __base__=BaseSettings, __cls_kwargs__={"env_prefix": PREFIX}, **_SHARED_SETTINGS
)


class _Turns:
    """One computation at a time, as in a worker: cached solvers change as they run."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._taken = 0

    @contextmanager
    def take(self) -> Iterator[None]:
        with self._lock:
            if self._taken:  # a listener's call must not get the solver that is waiting for it
                CACHE.clear()
            self._taken += 1
            try:
                yield
            except BaseException as error:
                if not isinstance(error, Failure):  # it may have left a solver half changed
                    CACHE.clear()
                raise
            finally:
                self._taken -= 1


_turns = _Turns()


def _start_afresh() -> None:
    """A fork has only the thread that made it, so another's turn would never end."""
    global _turns
    if _turns._taken:
        CACHE.clear()
    _turns = _Turns()


os.register_at_fork(after_in_child=_start_afresh)


class InProcess:
    as_sent = staticmethod(partial(prepared, packing=True))

    def __init__(self, **limits: int | str) -> None:
        self._settings = settings = _LocalSettings(**limits)
        self._limits = Limits(max_entries=settings.max_entries, max_depth=settings.max_depth)
        self.store = MemoryStore(settings.store_bytes)

    def operators(self) -> dict[str, Any]:
        with _turns.take(), np.errstate(all="ignore"):
            return {"operators": self.as_sent(catalogue())}

    def put(self, body: bytes) -> dict[str, Any]:
        """Store an array from the bytes that a `StoredArray` keeps for any client."""
        with np.errstate(all="ignore"):
            given = decode(body, MSGPACK, self._limits, self.store.get, root_is_array=True)
            array = array_file.canonical(given)
        return {"ref": self.store.put(array), "shape": array.shape, "dtype": array.dtype.name}

    def compute(self, path: str, tree: Any, listener: Listener | None) -> dict[str, Any]:
        """The reply, with its arrays packed. An exception from the listener stops the work."""
        settings = self._settings
        run = Run(
            max_entries=settings.max_entries,
            max_batch=settings.max_batch,
            iteration_cap=settings.max_iterations,
        )
        interruptions: list[BaseException] = []

        def tell(listener: Listener, figures: dict[str, float]) -> None:
            try:
                listener(self.as_sent({k: x for k, x in figures.items() if not np.isnan(x)}))
            except BaseException as error:  # a solver could take it for a failure of its own
                interruptions.append(error)
                run.on_progress = None
                run.stop()

        run.on_progress = None if listener is None else partial(tell, listener)
        try:
            with _turns.take(), np.errstate(all="ignore"):
                return self._reply(path, tree, run)
        except Failure:
            raise
        except Exception as error:
            raise WorkerFailed(f"the computation failed with {type(error).__name__}") from error
        finally:
            if interruptions:
                raise interruptions[0]

    def _reply(self, path: str, tree: Any, run: Run) -> dict[str, Any]:
        watch = Stopwatch(time.monotonic())
        started: list[Computation] = []
        reader = TreeReader(self._limits, self.store.get, root_is_array=False)
        reply = validate_and_compute(
            run,
            path,
            lambda: reader.read(_as_parsed(tree)),
            lambda request, _: started.append(request),
            watch,
        )
        if run.expired() and not started[0].iterates:  # a server would have killed it
            raise past_deadline(run.deadline - watch.received)
        watch.lap("compute")
        sent: dict[str, Any] = self.as_sent({**reply, "timings": watch.timings()})
        return sent


def _as_parsed(node: Any) -> Any:
    """What the parser would make of a client's tree, sharing no memory with it."""
    if isinstance(node, np.ndarray):
        fields = packed_fields(node)
        node = fields | {"shape": list(fields["shape"]), "data": bytes(fields["data"])}
    if isinstance(node, dict):
        return Pairs((_as_parsed(key), _as_parsed(child)) for key, child in node.items())
    if isinstance(node, list):
        return node if set(map(type, node)) == {float} else list(map(_as_parsed, node))
    return str.__str__(node) if isinstance(node, str) else node  # numpy's text is a subclass
