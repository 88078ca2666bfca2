"""Small stored arrays for the event loop, which must never wait long for a disk.

It holds copies, since reading a mapped file can block. Each use still asks the store whether the
array is there, and records the use: in a thread, for which the loop waits only a moment.
"""

import threading
from collections import OrderedDict
from queue import Empty, SimpleQueue
from typing import Any

from proxserve.core.run import OverBudget
from proxserve.errors import Failure
from proxserve.runtime.store import Opened, Store

_LARGEST_BYTES, _MOST_BYTES = 4 * 2**20, 32 * 2**20
_MOST_COPIES = 64
_PATIENCE_SECONDS = 0.002  # a local disk answers in a twentieth of that


class Copies:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._copies: OrderedDict[str, Opened] = OrderedDict()  # only the thread touches it
        self._questions: SimpleQueue[str] = SimpleQueue()
        self._answers: SimpleQueue[Opened | None] = SimpleQueue()
        self._is_late = False
        # A daemon, so that a store that hangs does not keep the server from stopping.
        threading.Thread(target=self._answer, daemon=True).start()

    def get(self, ref: str) -> Any:
        """The array. One that is large, slow or at fault is left to a worker, to use or report."""
        try:
            if self._is_late:
                self._answers.get_nowait()
            self._is_late = True
            self._questions.put(ref)
            copy = self._answers.get(timeout=_PATIENCE_SECONDS)
        except Empty:
            raise OverBudget from None
        self._is_late = False
        if copy is None:
            raise OverBudget
        return copy.array

    def _answer(self) -> None:
        while True:
            self._answers.put(self._current(self._questions.get()))

    def _current(self, ref: str) -> Opened | None:
        copies = self._copies
        known = copies.pop(ref, None)
        try:
            copy = self._store.copy(ref, known, _LARGEST_BYTES)
        except (Failure, OSError, MemoryError):
            return None
        if copy is not None:
            copies[ref] = copy
        while copy is not known and (len(copies) > _MOST_COPIES or self._bytes() > _MOST_BYTES):
            copies.popitem(last=False)
        return copy

    def _bytes(self) -> int:
        return sum(copy.version.size for copy in self._copies.values())
