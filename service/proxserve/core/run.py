"""The conditions of one computation: its deadline, its limits and who hears of its progress.

They reach a solver through `current_run()`, so that no rule has to pass them along.
"""

import math
import sys
import time
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Literal, Self

from proxserve.errors import Slip, over_limit

Stopped = Literal["converged", "max_iterations", "time_limit", "stalled"]

_SECONDS_BETWEEN_PROGRESS = 0.2


class OverBudget(BaseException):
    """The work is too much for where it runs, and must start again elsewhere.

    It is no Exception, so that no solver can take it for a failure and go on to another answer.
    """


@dataclass(frozen=True, slots=True)
class Report:
    """How an iteration ended."""

    stopped: Stopped
    iterations: int
    method: str

    @property
    def converged(self) -> bool:
        return self.stopped == "converged"


def combined(reports: Sequence[Report]) -> Report:
    """One report for several solves that make up one answer."""
    worst = next((report for report in reports if not report.converged), reports[0])
    return Report(worst.stopped, sum(report.iterations for report in reports), worst.method)


@dataclass(slots=True)
class Run:
    """Enter it with `with` to make it the current run."""

    deadline: float = math.inf  # on the clock of time.monotonic
    max_entries: int = sys.maxsize
    max_batch: int = sys.maxsize
    iteration_cap: int = sys.maxsize
    # What a request asks of the iterative functions nested in it.
    tol: float | None = None
    max_iterations: int | None = None
    on_progress: Callable[[dict[str, float]], None] | None = None
    slips: dict[int, tuple[object, set[Slip]]] = field(default_factory=dict)
    """What each model has warned of, by its id. It is held, so that no other gets that id."""
    _next_progress: float = 0.0
    _budget_end: float | None = None
    _outer: "Run | None" = None

    def __enter__(self) -> Self:
        self._outer = _current.get()
        _current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _current.set(self._outer)

    def stop(self) -> None:
        """Bring the deadline forward to now, also in the runs that this one is nested in."""
        self.deadline = time.monotonic()
        if self._outer is not None:
            self._outer.stop()

    def set_budget(self, seconds: float) -> None:
        """After so many seconds, any question about the deadline raises `OverBudget`.

        The deadline stays as it is, so a solver chooses its methods as it would without a budget.
        """
        self._budget_end = time.monotonic() + seconds

    def expect(self, seconds: float = 0.0) -> None:
        """Announce a step that cannot be interrupted, and may take over a millisecond."""
        if self._budget_end is not None and time.monotonic() + seconds >= self._budget_end:
            raise OverBudget

    def seconds_left(self) -> float:
        self.expect()
        return self.deadline - time.monotonic()

    def expired(self) -> bool:
        return self.seconds_left() <= 0

    def reason_to_stop(
        self, iterations: int = 0, limit: float = math.inf, *, seconds_needed: float = 0.0
    ) -> Stopped | None:
        """Why a loop must end unfinished, if it must. It may need time for its next step."""
        if iterations >= limit:
            return "max_iterations"
        return "time_limit" if self.seconds_left() <= seconds_needed else None

    def wants_progress(self) -> bool:
        """Whether a call of `progress` would be heard, for figures that cost work."""
        return self.on_progress is not None and time.monotonic() >= self._next_progress

    def progress(self, **figures: float) -> None:
        """Tell `iteration`, `objective`, and `gap` or `residual`, at most a few times a second."""
        if self.on_progress is not None and self.wants_progress():
            self._next_progress = time.monotonic() + _SECONDS_BETWEEN_PROGRESS
            self.on_progress(figures)

    def require_entries(self, count: int, what: str, *path: str | int) -> None:
        """Call it before allocating an array whose size the request's own size does not bound."""
        if count > self.max_entries:
            raise over_limit(
                f"{what} has {count:,} entries", "max_entries", self.max_entries, *path
            )


_current: ContextVar[Run | None] = ContextVar("run", default=None)


def current_run() -> Run:
    return _current.get() or Run()
