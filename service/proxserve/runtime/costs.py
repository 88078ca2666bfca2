"""How long requests take, learnt from those that have run.

The server does not decode bodies, so it takes requests to be alike if they have the same route,
about the same size and the same stored arrays.
"""

import math
import re
from collections import OrderedDict, deque
from collections.abc import Hashable, Sequence

from proxserve.runtime.frames import Chunk
from proxserve.runtime.tasks import Task

Kind = Hashable

_REF = re.compile(rb"ref.{1,16}?([0-9a-f]{64})", re.DOTALL)  # in JSON or in MessagePack
_SEARCHED_BYTES = 64 * 1024
_SIZES_PER_DOUBLING = 4  # within one, even a factorisation's cost varies by under a third
_RUNS_KEPT = 16
_KINDS_KEPT = 1024


def kind_of(task: Task, body: Sequence[Chunk], size: int) -> Kind:
    ends = (body[0][:_SEARCHED_BYTES], body[-1][-_SEARCHED_BYTES:])
    refs = frozenset(ref for end in ends[: 1 + (size > len(ends[0]))] for ref in _REF.findall(end))
    size_class = int(_SIZES_PER_DOUBLING * math.log2(size + 1))
    return task.method, task.path, task.body_type, task.gzipped, size_class, hash(refs)


class Cost:
    """The seconds that the last few runs of one kind took. Each figure is 0 before the first."""

    def __init__(self) -> None:
        self._seconds: deque[float] = deque(maxlen=_RUNS_KEPT)
        self.runs = 0
        self.least = self.mean = self.high = 0.0
        self.measured_at = -math.inf
        self.failed_trial = False

    def add(self, seconds: float, now: float) -> None:
        self._seconds.append(seconds)
        ordered = sorted(self._seconds)
        self.runs += 1
        self.least, self.mean = ordered[0], sum(ordered) / len(ordered)
        self.high = ordered[len(ordered) * 7 // 8]  # which one stray run does not move
        self.measured_at = now


class Costs:
    def __init__(self) -> None:
        self._kinds: OrderedDict[Kind, Cost] = OrderedDict()

    def of(self, kind: Kind) -> Cost:
        cost = self._kinds[kind] = self._kinds.get(kind) or Cost()
        self._kinds.move_to_end(kind)
        if len(self._kinds) > _KINDS_KEPT:
            self._kinds.popitem(last=False)
        return cost
