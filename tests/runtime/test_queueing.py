"""The queue's policy, on a simulated clock."""

import math
import random
from dataclasses import dataclass, field

import pytest

from proxserve.runtime.costs import Cost, kind_of
from proxserve.runtime.queueing import Queue, Ticket
from proxserve.runtime.tasks import TRIAL_SECONDS, Task
from proxserve.wire.encoding import encode
from proxserve.wire.media import JSON, MSGPACK


@dataclass
class Request:
    arrives: float
    seconds: float
    cost: Cost = field(default_factory=Cost)
    limit: float = 3.0
    hangs_up_after: float = math.inf
    result: str = ""
    ends: float = math.inf
    retry_after: float = 0.0


def simulate(requests, workers=1, tick=0.01):
    """Serve the requests as the pool would, with no quick worker, and fill in their results."""
    queue, coming = Queue(workers), sorted(requests, key=lambda request: request.arrives)[::-1]
    owners, running, now = {}, [], 0.0

    def gives_up(request):
        hangs_up = request.hangs_up_after < request.limit
        seconds = min(request.hangs_up_after, request.limit)
        return request.arrives + seconds, "hung_up" if hangs_up else "out_of_time"

    while coming or queue.waiting or running:
        now += tick
        for ticket in [ticket for ticket in running if owners[ticket].ends <= now]:
            running.remove(ticket)
            queue.finish(ticket, owners[ticket].result, now)
        while coming and coming[-1].arrives <= now:
            request = coming.pop()
            queue.waiting.append(Ticket(request.cost, 0, request.arrives, request.limit, False))
            owners[queue.waiting[-1]] = request
        for ticket in [ticket for ticket in queue.waiting if gives_up(owners[ticket])[0] <= now]:
            queue.waiting.remove(ticket)
            owners[ticket].ends, owners[ticket].result = gives_up(owners[ticket])
        for ticket in queue.shed(now):
            request = owners[ticket]
            request.ends, request.result = now, "refused"
            request.retry_after = queue.seconds_to_clear(now)
        while len(running) < workers and (ticket := queue.take(now)):
            request = owners[ticket]
            request.ends, request.result = min((now + request.seconds, "done"), gives_up(request))
            running.append(ticket)
    return requests


def stream(load, seconds_each, start=0, end=60, spread=0.1, alike=True, **options):
    """Poisson arrivals at `load` times what one worker can do, with lognormal costs."""
    chance, cost, requests = random.Random(0), Cost(), []
    while (start := start + chance.expovariate(load / seconds_each)) < end:
        seconds = seconds_each * chance.lognormvariate(-(spread**2) / 2, spread)
        requests.append(Request(start, seconds, cost if alike else Cost(), **options))
    return requests


def goodput(requests, start=10, end=60):
    """The share of a worker's time that gave answers."""
    done = [r.seconds for r in requests if r.result == "done" and start <= r.ends < end]
    return sum(done) / (end - start)


def results(requests):
    return [request.result for request in requests]


@pytest.mark.parametrize("load", [2, 10])
@pytest.mark.parametrize(
    ("seconds_each", "workers", "options"),
    [
        (0.2, 1, {}),
        (1.0, 1, {}),
        (1.8, 1, {}),
        (1.0, 4, {}),
        (0.5, 1, {"spread": 0.7}),
        (0.5, 1, {"alike": False}),
        (0.5, 1, {"limit": 60, "hangs_up_after": 3}),
    ],
)
def test_goodput_holds_under_overload(load, seconds_each, workers, options):
    requests = simulate(stream(load * workers, seconds_each, **options), workers, tick=0.02)
    assert goodput(requests) / workers >= 0.7


@pytest.mark.parametrize("alike", [True, False])
def test_refusals_are_prompt_and_what_is_admitted_is_served(alike):
    late = [r for r in simulate(stream(2, 0.3, alike=alike)) if r.arrives > 10]
    assert set(results(late)) == {"done", "refused"}
    assert max(r.ends - r.arrives for r in late if r.result == "refused") < 0.05
    assert max(r.ends - r.arrives for r in late) < 2.25


def test_a_burst_that_fits_is_served_soon_after_overload():
    requests = stream(10, 0.3, end=10)
    burst = [Request(15, 0.3, requests[0].cost) for _ in range(9)]
    simulate(requests + burst)
    assert set(results(burst)) == {"done"}


def test_of_a_burst_that_does_not_fit_the_first_are_served_and_told_apart_early():
    cost = Cost()
    burst = simulate([Request(0, 2.8, cost, limit=30) for _ in range(30)])
    assert results(burst) == ["done"] * 10 + ["refused"] * 20
    for refused in burst[10:]:
        assert refused.ends < 9
        assert refused.ends + refused.retry_after == pytest.approx(burst[9].ends, abs=0.1)


def test_a_first_run_that_factorises_does_not_condemn_the_burst_behind_it():
    cost = Cost()
    burst = [Request(0, 0.02, cost) for _ in range(50)] + [Request(0, 1, cost) for _ in range(4)]
    assert set(results(simulate(burst, workers=4))) == {"done"}


def test_old_costs_do_not_condemn_a_burst():
    cost = Cost()
    earlier = [Request(2 * index, 1, cost) for index in range(5)]
    assert set(results(simulate(earlier + [Request(20, 0.02, cost) for _ in range(50)]))) == {
        "done"
    }


def test_impatient_callers_cost_patient_ones_nothing():
    impatient = stream(0.5, 0.3, end=20, limit=0.5)
    patient = [Request(5, 1, limit=30) for _ in range(25)]
    simulate(impatient + patient)
    assert "refused" in results(impatient)
    assert set(results(patient)) == {"done"}


def test_work_is_not_started_once_it_cannot_finish():
    cost = Cost()
    earlier = [Request(2 * index, 1, cost) for index in range(3)]
    blocker, blocked = Request(10, 2.5), Request(10.1, 1, cost)
    simulate([*earlier, blocker, blocked])
    assert (blocked.result, blocked.ends < blocker.ends) == ("refused", True)


def test_work_that_no_wait_could_save_is_not_told_to_retry():
    cost = Cost()
    requests = [Request(2 * index, 1, cost) for index in range(3)] + [Request(10, 1, cost, 0.5)]
    assert simulate(requests)[-1].result == "out_of_time"


def test_trials_of_long_work_take_little_time_and_come_after_other_work():
    queue, long, trials = Queue(1), Cost(), 0
    for step in range(1000):
        now = step * TRIAL_SECONDS
        queue.waiting = [Ticket(long, 0, now - 0.05, 60, True)]
        if ticket := queue.take_for_trial(now):
            queue.finish_trial(ticket, "failed", now)
            trials += 1
    assert 40 <= trials <= 60
    large, small = (Ticket(Cost(), size, 200, 60, True) for size in (1000, 10))
    queue.waiting = [Ticket(long, 0, 200, 60, True), large, small]
    assert [queue.take_for_trial(201), queue.take_for_trial(201)] == [small, large]


def test_a_kind_has_one_trial_at_a_time_until_it_has_proved_short():
    queue, cost = Queue(1), Cost()
    queue.waiting = [Ticket(cost, 0, 0, 60, True) for _ in range(3)]
    first = queue.take_for_trial(1)
    assert queue.take_for_trial(1) is None
    queue.finish_trial(first, "done", 1.01)
    assert [queue.take_for_trial(2), queue.take_for_trial(2)] == queue.waiting[1:]


def test_a_worker_that_may_soon_be_free_is_waited_for():
    queue = Queue(1)
    queue.waiting = [Ticket(Cost(), 0, 0, 60, True) for _ in range(2)]
    queue.take(0)
    assert queue.take_for_trial(0.005) is None
    assert queue.take_for_trial(0.05) is not None


@pytest.mark.parametrize("media_type", [JSON, MSGPACK])
def test_requests_are_alike_by_route_size_and_stored_arrays(media_type):
    def kind(ref, step=1, entries=50, path="/prox/quadratic"):
        body = encode({"A": {"ref": ref * 64}, "v": [0.5] * entries, "step": step}, media_type)
        return kind_of(Task("POST", path, media_type, False, JSON, "", 0), [body], len(body))

    assert kind("a") == kind("a", step=2)
    assert len({kind("a"), kind("b"), kind("a", entries=100), kind("a", path="/evaluate")}) == 4
