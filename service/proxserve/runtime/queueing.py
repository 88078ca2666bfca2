"""Which waiting request runs next, and which is refused. It has no clock or processes of its own.

Admission is deadline-aware: the queue is played forward with the costs of earlier runs, and a
request that would miss its deadline is refused. Like CoDel, it tells a burst from a standing queue.
It assumes the least costs until some request cannot be served, so a burst that fits is served
whole. From then on it assumes likely costs, and keeps the wait to half of a request's limit.

Costs cannot foretell callers who give up early. So once work that waited has twice been started in
vain, the newest request goes first until the queue is empty. That is adaptive LIFO (Maurer, "Fail
at Scale", 2015).

Short work is found by trial, as in a multilevel feedback queue: a waiting request gets a slice of
time in a quick worker, and keeps its place if that is not enough.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from proxserve.runtime.costs import Cost
from proxserve.runtime.tasks import TRIAL_SECONDS

Ending = Literal["done", "out_of_time", "hung_up", "failed"]

# A worker that is about to be free is worth waiting for, since it holds the factorisations.
_SECONDS_BEFORE_TRIAL = 0.025
# Kinds that look long are tried too, in a token bucket that gives their failures 5% of a core.
_SECONDS_PER_RETRIAL = 20 * TRIAL_SECONDS
_RETRIAL_BURST_SECONDS = 2 * _SECONDS_PER_RETRIAL
_OVERLOAD_HOLD_SECONDS = 2.0  # a queue that is empty for less is a gap between arrivals
_WASTED_RUNS = 2  # one may be a caller who changed their mind


@dataclass(eq=False, slots=True)
class Ticket:
    cost: Cost
    size: int
    received: float
    limit: float  # seconds from `received`
    may_be_tried: bool
    on_trial: bool = False
    admitted: bool = False
    started: float = math.nan

    @property
    def deadline(self) -> float:
        return self.received + self.limit


class Queue:
    def __init__(self, workers: int) -> None:
        self.waiting: list[Ticket] = []  # in order of arrival, with those on trial
        self._running: set[Ticket] = set()
        self._workers = workers
        self._any_cost = Cost()
        self._wasted_runs = 0
        self._overloaded_until = -math.inf
        self._overloaded_limit = 0.0  # requests with a longer limit have not suffered yet
        self._last_trial = self._next_retrial = -math.inf

    def take(self, now: float) -> Ticket | None:
        """The request for a worker that is free. Report its end to `finish`."""
        order = reversed(self.waiting) if self._wasted_runs >= _WASTED_RUNS else self.waiting
        ticket = next((ticket for ticket in order if not ticket.on_trial), None)
        if ticket is not None:
            self.waiting.remove(ticket)
            self._running.add(ticket)
            ticket.started = now
        return ticket

    def finish(self, ticket: Ticket, ending: Ending, now: float) -> None:
        self._running.remove(ticket)
        ran, waited = now - ticket.started, ticket.started - ticket.received
        if ending == "done":
            ticket.cost.add(ran, now)
            self._any_cost.add(ran, now)
        elif ending != "failed" and waited > ran / 10:  # or else the wait was not to blame
            self._wasted_runs += 1
            if ending == "out_of_time" and self._wasted_runs >= _WASTED_RUNS:
                if now >= self._overloaded_until:  # stricter admission may be enough
                    self._wasted_runs = 0
                self._note_overload([ticket], now)
        if not self.waiting:
            self._wasted_runs = 0

    def take_for_trial(self, now: float, only: Ticket | None = None) -> Ticket | None:
        """The request for a quick worker that is free. Report its end to `finish_trial`."""
        last_start = max((ticket.started for ticket in self._running), default=-math.inf)
        on_trial = {ticket.cost for ticket in self.waiting if ticket.on_trial}
        for ticket in self._trial_order([only] if only else self.waiting, now):
            # Work that may be long leaves the other quick workers to other kinds.
            if ticket.cost in on_trial and (_looks_long(ticket) or not ticket.cost.runs):
                continue
            if only or now >= min(ticket.received, last_start) + _SECONDS_BEFORE_TRIAL:
                ticket.on_trial, ticket.may_be_tried = True, False
                ticket.started = self._last_trial = now
                return ticket
        return None

    def finish_trial(self, ticket: Ticket, ending: Ending, now: float) -> None:
        ticket.on_trial = False
        if ending == "done":
            ticket.cost.add(now - ticket.started, now)
            ticket.cost.failed_trial = False
        elif ending == "failed":
            ticket.cost.failed_trial = True
            earliest = max(self._next_retrial, now - _RETRIAL_BURST_SECONDS)
            self._next_retrial = earliest + _SECONDS_PER_RETRIAL

    def shed(self, now: float) -> list[Ticket]:
        """Remove and return the requests that waiting would make late."""
        if not self.waiting:
            return []
        oldest = self.waiting[0].received

        def least(ticket: Ticket) -> float:
            # A long queue multiplies an error, so only a cost seen since it formed counts.
            return self._least(ticket) if ticket.cost.measured_at >= oldest else 0

        soonest, likely = self._free_times(least, now), self._free_times(self._mean, now)
        spared = self._soon_tried(now)
        kept, late = [], []
        for ticket in self.waiting:
            if self._fits(ticket, soonest[0], likely[0], now):
                ticket.admitted = True
                heapq.heapreplace(soonest, soonest[0] + least(ticket))
                heapq.heapreplace(likely, likely[0] + self._mean(ticket))
            elif not ticket.on_trial and ticket not in spared:
                late.append(ticket)
                continue
            kept.append(ticket)
        self.waiting = kept
        if late:
            self._note_overload(late, now)
        return late

    def seconds_to_clear(self, now: float) -> float:
        """How long until a worker is likely to be free, if no more requests come."""

        def cost(ticket: Ticket) -> float:
            # Work that has outrun its estimate is taken to be half done.
            ran, mean = now - ticket.started, self._mean(ticket)
            return mean if ran < mean else min(2 * ran, ticket.deadline - ticket.started)

        free = self._free_times(cost, now)
        for ticket in self.waiting:
            end = min(free[0] + self._mean(ticket), ticket.deadline)
            heapq.heapreplace(free, max(free[0], end))
        return free[0] - now

    def _fits(self, ticket: Ticket, soonest: float, likely: float, now: float) -> bool:
        start, needs = soonest, [self._least(ticket)]
        if now < self._overloaded_until and ticket.limit <= self._overloaded_limit:
            if not ticket.admitted and likely > ticket.received + ticket.limit / 2:
                return False
            start, needs = likely, [ticket.cost.high or self._any_cost.high, *needs]
        # What would be late even with no wait is not the queue's to refuse: a retry cannot help.
        return start + next((need for need in needs if need < ticket.limit), 0) <= ticket.deadline

    def _least(self, ticket: Ticket) -> float:
        # Each worker's first run may have built a factorisation that later runs find.
        return ticket.cost.least if ticket.cost.runs > max(self._workers, 2) else 0

    def _mean(self, ticket: Ticket) -> float:
        return ticket.cost.mean or self._any_cost.mean

    def _free_times(self, cost: Callable[[Ticket], float], now: float) -> list[float]:
        """When each worker will have finished what it has, as a heap."""
        ends = [max(ticket.started + cost(ticket), now) for ticket in self._running]
        return sorted(ends + [now] * (self._workers - len(ends)))

    def _note_overload(self, victims: list[Ticket], now: float) -> None:
        earlier = self._overloaded_limit if now < self._overloaded_until else 0
        self._overloaded_limit = max(earlier, *(ticket.limit for ticket in victims))
        self._overloaded_until = now + self.seconds_to_clear(now) + _OVERLOAD_HOLD_SECONDS

    def _trial_order(self, tickets: list[Ticket], now: float) -> list[Ticket]:
        """The likeliest to be short first, and at most one of a kind that looks long."""
        hopeful, doubtful = [], None
        for ticket in tickets:
            if not ticket.may_be_tried:
                continue
            if _looks_long(ticket):
                doubtful = ticket
            else:
                hopeful.append(ticket)
        hopeful.sort(key=lambda ticket: (_trial_seconds(ticket), ticket.size))
        if doubtful is not None:
            # One that was passed over before leaves the bucket's burst to new arrivals.
            reserve = 0 if doubtful.received > self._last_trial else _RETRIAL_BURST_SECONDS
            if now >= self._next_retrial + reserve:
                hopeful.append(doubtful)
        return hopeful

    def _soon_tried(self, now: float) -> set[Ticket]:
        """Those with at most a slice of trials before their own."""
        soon, ahead = set(), 0.0
        for ticket in self._trial_order(self.waiting, now):
            if ahead > TRIAL_SECONDS:
                break
            soon.add(ticket)
            ahead += _trial_seconds(ticket)
        return soon


def _looks_long(ticket: Ticket) -> bool:
    return ticket.cost.failed_trial or ticket.cost.least > TRIAL_SECONDS


def _trial_seconds(ticket: Ticket) -> float:
    return min(ticket.cost.least or TRIAL_SECONDS, TRIAL_SECONDS)
