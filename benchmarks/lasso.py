"""The lasso against scikit-learn and its LARS, celer, skglm and adelie, all at the same gap.

adelie needs an older numpy, so it runs only if ADELIE_PYTHON names an interpreter that has it.
"""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.lasso_peers import PEERS
from benchmarks.lasso_problems import GAP, REAL, Case, cases, load, worst_gap
from benchmarks.load import Caller
from benchmarks.report import Figure, Options, Section, Table, geometric_mean
from benchmarks.service import PACKED, Service, running_service
from proxserve.core.numerics.cache import size_of
from proxserve.schemas.validation import validate
from proxserve.wire.decoding import decode
from proxserve.wire.encoding import encode
from proxserve.wire.limits import Limits
from proxserve.wire.media import MSGPACK

_LEAST_CAP, _MOST_CAP = 0.3, 4.0
_SECONDS_OF_REPEATS = 0.3
FIXED_BYTES = 64 * 2**20

_METHOD = """\
Each problem is a lasso with an intercept, at the share of `alpha_max` shown; the path has 100
alphas down to 0.01. Every solver runs on one thread, warm, and is timed to a relative duality gap
of 1e-8 that the benchmark computes from its coefficients. Times are medians, in milliseconds.

The peers run in process, on column-major data, at the loosest tolerance found to reach that gap.
scikit-learn runs coordinate descent, on the Gram matrix where X is tall; LARS is its `lars_path`,
which takes no sparse X. A peer is stopped once a solve takes twice as long as the best peer so far,
within {least:g} to {most:g} s. Where all are stopped, the cap stands in for the best. *Missed* is a
peer that ends short of the gap at every tolerance.

*New X* is proxserve in process, input checks included, with nothing kept between solves. *Stored X*
is the server's `compute_ms`, which reuses column statistics, layout and a tall X's Gram matrix,
but no answer. A *round trip* runs from the caller's arrays to the reply's, in MessagePack, through
the standard library's HTTP client: with X in the body, or with a stored X. *By httpx* is the latter
through httpx, as the Python client goes. *Peak* is X plus the most that the solve had allocated,
touched or not.
"""


@dataclass(frozen=True)
class _Ours:
    """Seconds and bytes for one case."""

    new: float
    stored: float
    new_round_trip: float
    round_trip: float
    by_httpx: float
    x_bytes: int
    peak_bytes: int


def repeated(solve: Callable[[], Mapping[str, Any]]) -> tuple[float, list[Mapping[str, Any]]]:
    """The median seconds and the replies, after one solve to warm up."""
    solve()
    times: list[float] = []
    replies = []
    while len(times) < 3 or sum(times) < _SECONDS_OF_REPEATS:
        start = time.perf_counter()
        replies.append(solve())
        times.append(time.perf_counter() - start)
    return statistics.median(times), replies


def peak_bytes_of(solve: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        solve()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _measure(case: Case, service: Service) -> _Ours:
    x, y = load(case.file)
    if len(case.alphas) > 1:
        route, answer, request = "/solve/lasso/path", "coefs", {"y": y, "alphas": case.alphas}
    else:
        route, answer, request = "/solve/lasso", "coef", {"y": y, "alpha": case.alphas[0]}
    inline = request | {"X": x.tocsc() if sparse.issparse(x) else x}
    by_reference = request | {"X": service.store(x)}

    def in_process() -> Mapping[str, Any]:
        with np.errstate(all="ignore"):
            return validate(route, inline).compute()

    def over_http(fields: Mapping[str, Any]) -> Any:
        caller.seconds(route, encode(fields, MSGPACK), PACKED)
        return decode(bytes(caller.last_reply), MSGPACK, Limits())

    new, own_replies = repeated(in_process)
    with contextlib.closing(Caller(service.url)) as caller:
        round_trip, replies = repeated(lambda: over_http(by_reference))
        new_round_trip, new_replies = repeated(lambda: over_http(inline))
    by_httpx, _ = repeated(lambda: service.post(route, by_reference))
    for reply in (own_replies[-1], replies[-1], new_replies[-1]):
        if not (gap := worst_gap(x, y, case.alphas, np.atleast_2d(reply[answer]))) <= GAP:
            raise RuntimeError(f"{case.name}: proxserve reached a gap of only {gap:.1e}")
    stored = statistics.median(reply["timings"]["compute_ms"] for reply in replies) / 1e3
    peak = size_of(x) + peak_bytes_of(in_process)
    return _Ours(new, stored, new_round_trip, round_trip, by_httpx, size_of(x), peak)


def _time_peers(chosen: Sequence[Case]) -> tuple[dict[str, list[str | float]], list[float]]:
    """Each peer's column of the table, and the best seconds for each case."""
    columns: dict[str, list[str | float]] = {}
    best = [_MOST_CAP] * len(chosen)
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    for name in PEERS:
        python = os.environ.get("ADELIE_PYTHON") if name == "adelie" else sys.executable
        if not python:
            continue
        caps = [min(max(2 * seconds, _LEAST_CAP), _MOST_CAP) for seconds in best]
        jobs = [(str(case.file), case.alphas, cap) for case, cap in zip(chosen, caps, strict=True)]
        output = subprocess.check_output(
            [python, "-m", "benchmarks.lasso_peers", name],
            input=json.dumps(jobs).encode(),
            cwd=Path(__file__).parents[1],
            env=os.environ | threads,
        )
        found = json.loads(output.splitlines()[-1])
        columns[f"{name} {found['version']}"] = [
            1e3 * seconds if isinstance(seconds, float) else seconds or f"> {1e3 * cap:,.0f}"
            for seconds, cap in zip(found["seconds"], caps, strict=True)
        ]
        best = [
            min(old, new) if isinstance(new, float) else old
            for old, new in zip(best, found["seconds"], strict=True)
        ]
    return columns, best


def _speedups(
    chosen: Sequence[Case], ours: Sequence[_Ours], best: Sequence[float]
) -> dict[str, dict[str, float]]:
    races = list(zip(chosen, ours, best, strict=True))
    real = [race for race in races if race[0].data_set in REAL and len(race[0].alphas) == 1]
    return {
        "Compute on a stored X": {case.name: peer / own.stored for case, own, peer in races},
        "Compute on a new X": {case.name: peer / own.new for case, own, peer in races},
        "Round trip on the real sets, stored X": {
            case.name: peer / own.round_trip for case, own, peer in real
        },
        "Round trip on the real sets, stored X, by httpx": {
            case.name: peer / own.by_httpx for case, own, peer in real
        },
        "Round trip on the real sets, new X": {
            case.name: peer / own.new_round_trip for case, own, peer in real
        },
    }


def _figures(speedups: Mapping[str, Mapping[str, float]], ours: Sequence[_Ours]) -> list[Figure]:
    memory = max((own.peak_bytes - FIXED_BYTES) / own.x_bytes for own in ours)
    return [
        *(
            Figure(f"{name}, speed-up over the best peer: {summary}", of(ratios.values()))
            for name, ratios in speedups.items()
            if ratios
            for summary, of in (("geometric mean", geometric_mean), ("least", min))
        ),
        Figure("Peak memory beyond 64 MiB, over the size of X", max(memory, 0)),
    ]


def run(options: Options) -> Section:
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        chosen = list(cases(options.data, Path(folder), options.only))
        if not chosen:
            return Section("Lasso", "No problem was chosen.", [])
        with running_service("--workers", "1", "--blas-threads", "1") as service:
            ours = [_measure(case, service) for case in chosen]
        peers, best = _time_peers(chosen)
    rows = [
        [
            case.name,
            *(
                1e3 * t
                for t in (own.new, own.stored, own.new_round_trip, own.round_trip, own.by_httpx)
            ),
            *theirs,
        ]
        for case, own, *theirs in zip(chosen, ours, *peers.values(), strict=True)
    ]
    memory = [
        [case.name, own.x_bytes / 2**20, own.peak_bytes / 2**20]
        for case, own in zip(chosen, ours, strict=True)
    ]
    speedups = _speedups(chosen, ours, best)
    trips = "round trip, new X", "round trip, stored X", "by httpx"
    return Section(
        "Lasso",
        _METHOD.format(least=_LEAST_CAP, most=_MOST_CAP),
        _figures(speedups, ours),
        [
            Table(["problem", "new X", "stored X", *trips, *peers], rows),
            Table(["problem", "X, MiB", "peak, MiB"], memory, shown=False),
        ],
        speedups,
    )
