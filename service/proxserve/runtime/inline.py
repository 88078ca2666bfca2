"""The pipeline on the event loop, which spares quick work the hop to a worker and back.

Sizes bound the decoding, the validation and a closed form. A solve is bounded by a budget as well.
Work that passes either is dropped, and starts again in a worker, so the answer is the same.
"""

import math
import time
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from proxserve.core.function import REGISTRY
from proxserve.core.run import OverBudget, current_run
from proxserve.errors import TooLarge
from proxserve.runtime.copies import Copies
from proxserve.runtime.costs import Kind, kind_of
from proxserve.runtime.pipeline import Observer, Pipeline
from proxserve.runtime.settings import Settings
from proxserve.runtime.tasks import Outcome, Task
from proxserve.schemas.base import Computation
from proxserve.schemas.lasso.fit import LassoRequest
from proxserve.schemas.prox import EvaluateRequest
from proxserve.schemas.validation import validate
from proxserve.wire.media import NDJSON

INLINE_BYTES = 64 * 1024
INLINE_ROUTES = (EvaluateRequest.path, LassoRequest.path)
"""Beside the operators' own."""

_ENTRIES, _OBJECTS = 2048, 12
# The lasso announces its long steps, so it may have what its validation passes in a millisecond.
_LASSO_ENTRIES, _LASSO_STORED_ENTRIES = INLINE_BYTES // 8, 2**19
_BUDGET_SECONDS = 0.006  # a probe on a new connection waits for three turns of the loop
# Among several callers, solves get this share of the loop's time, and may run so far ahead of it.
# A flood then queues for the workers, and not for the loop, where probes would wait behind it.
_SHARE, _BURST_SECONDS = 0.1, 0.004
_RAREST_TRY = 64  # long solves then lose a tenth of a millisecond each
_KINDS_KEPT = 256


class Admission:
    """Which solves the loop tries: few of a kind that overruns, and few while others call.

    The latter is a leaky bucket, which is shut while every worker is busy. A lone caller is spared
    it, since they keep nobody waiting.
    """

    def __init__(self) -> None:
        self._caller: Hashable = None
        self._is_alone = self._is_overloaded = False
        self._empty_at = -math.inf
        self._handed_over: defaultdict[str, dict[Kind, int]] = defaultdict(dict)
        """For each route, how many of each kind in a row."""

    def hear(self, caller: Hashable, *, has_idle_worker: bool) -> None:
        """Call it for each request, just before any try."""
        self._is_alone, self._caller = caller == self._caller, caller
        self._is_overloaded = not has_idle_worker

    def admits(self, task: Task, body: bytes) -> bool:
        is_full = (self._empty_at - task.received) * _SHARE > _BURST_SECONDS
        if (is_full or self._is_overloaded) and not self._is_alone:
            return False
        if task.reply_type == NDJSON:  # only a worker can send lines of progress
            return False
        if not (kinds := self._handed_over.get(task.path)):
            return True
        count = kinds.get(kind := kind_of(task, [body], len(body)), 0)
        if count.bit_count() == 1 or count % _RAREST_TRY == 0:  # exponential back-off
            return True
        kinds[kind] += 1
        return False

    def record(self, task: Task, body: bytes, seconds: float, *, answered: bool) -> None:
        if not self._is_alone:
            self._empty_at = max(self._empty_at, task.received) + seconds / _SHARE
        if (kinds := self._handed_over[task.path]) or not answered:
            count = kinds.pop(kind := kind_of(task, [body], len(body)), 0)
            if not answered:
                kinds[kind] = count + 1
            if len(kinds) > _KINDS_KEPT:
                del kinds[next(iter(kinds))]


def _names_our_limits(failure: Outcome) -> bool:
    """They are tighter than a worker's. A failure may list one among its further faults."""
    return failure.code == TooLarge.code or b"PROXSERVE_MAX_ENTRIES" in failure.body


def _no_stored_arrays(_: str) -> None:
    raise OverBudget


class Inline:
    def __init__(self, settings: Settings, admission: Admission) -> None:
        self._admission = admission
        self._is_solving = False  # whether the task in hand has been admitted as a solve
        self._operators = operators = Pipeline(settings)
        self._lasso = lasso = Pipeline(settings)
        limits = replace(lasso.limits, max_objects=_OBJECTS)
        operators.limits = replace(limits, max_entries=min(_ENTRIES, settings.max_entries))
        operators.load_ref = _no_stored_arrays
        entries = min(_LASSO_ENTRIES, settings.max_entries)
        stored = min(_LASSO_STORED_ENTRIES, settings.max_entries - entries)
        lasso.limits = replace(limits, max_entries=entries, spare_stored_entries=stored)
        lasso.load_ref = Copies(lasso.store).get
        _warm_up()

    def attempt(self, task: Task, body: bytes) -> Outcome | None:
        """The outcome of a plain body within INLINE_BYTES, or None if it needs a worker."""
        self._is_solving, pipeline = False, self._operators
        try:
            if task.path == LassoRequest.path:
                self._admit_solve(task, body)
                pipeline = self._lasso
            found = pipeline.run(task, lambda: body, Observer(partial(self._start, task, body)))
            outcome = None if found.code and _names_our_limits(found) else found
        except OverBudget:
            outcome = None
        if self._is_solving:
            now = time.monotonic()
            self._admission.record(task, body, now - task.received, answered=bool(outcome))
            task.received = now  # a try must not use up any of the caller's time limit
        return outcome

    def _admit_solve(self, task: Task, body: bytes) -> None:
        if not self._admission.admits(task, body):
            raise OverBudget
        self._is_solving = True

    def _start(self, task: Task, body: bytes, request: Computation, _deadline: float) -> None:
        if not request.light:
            raise OverBudget
        if request.iterates and not self._is_solving:
            self._admit_solve(task, body)
        current_run().set_budget(_BUDGET_SECONDS)


def _warm_up() -> None:
    """A solver's first call builds its models and imports modules, which no budget could stop."""
    with np.errstate(all="ignore"):
        validate(LassoRequest.path, LassoRequest.example).compute()
        validate("/project/polyhedron", REGISTRY["polyhedron"].example).compute()
