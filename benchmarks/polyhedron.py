"""Projections on polyhedra by family, beside the strongest peer for each. Answers are checked."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.polyhedron_peers import Outcome, Peer, peers_for
from benchmarks.polyhedron_problems import (
    Request,
    certifies,
    degenerate,
    entrywise,
    in_raw_units,
    netlib,
    random_dense,
    with_rows_of_any_scale,
    with_rows_scaled,
    without_bounds,
    worst_residual,
)
from benchmarks.report import Figure, Options, Section, Table, geometric_mean
from benchmarks.service import PACKED, Service, running_service
from proxserve.wire.encoding import encode
from proxserve.wire.media import MSGPACK

ROUTE = "/project/polyhedron"
TOLERANCE = 1e-9
MOST_RUNS, ENOUGH_MS = 7, 200
PEER_SECONDS = 3.0
SEEDS = range(3)
NEARBY_POINTS, NEARBY_MOVE = 100, 0.01
WALKED = ["25fv47", "bandm", "bnl1", "degen2", "scfxm2", "scsd8", "sctap2", "ship08s", "stair"]
TARGET, NETLIB, WALKS = "100 rows in 50 dimensions", "Netlib", "Warm walks on Netlib"
# Dimensions, equalities and inequalities.
SIZES = {
    "Tiny dense": [(3, 1, 3), (10, 2, 20), (20, 0, 50)],
    "Larger dense": [(100, 10, 200), (200, 20, 100), (200, 0, 1000), (1000, 50, 200)],
    "Wide": [(5_000, 10, 40), (20_000, 2, 8), (100_000, 5, 15)],
}


class Case(NamedTuple):
    family: str
    name: str
    request: Request
    points: Sequence[Any] = ()
    """In place of `v`: a request for each, or else a batch if the request says so."""


class Race(NamedTuple):
    case: Case
    ours: Outcome
    peers: dict[str, Outcome]

    @property
    def strongest(self) -> str:
        """The fastest peer that is right, or PIQP if none is."""
        right = [name for name, peer in self.peers.items() if peer.residual <= TOLERANCE]
        return min(right, key=self.peers.__getitem__, default="PIQP")

    def speedup(self, peer: str | None = None) -> float:
        """The peer's time over ours, or 0 where our answer fails its check."""
        ratio = self.peers[peer or self.strongest].milliseconds / self.ours.milliseconds
        return ratio if self.ours.residual <= TOLERANCE else 0.0


def _walk(request: Request) -> list[Any]:
    moves = np.random.default_rng(1).uniform(-1, 1, (NEARBY_POINTS, len(request["v"])))
    return list(request["v"] + NEARBY_MOVE * moves.cumsum(axis=0))


def _dense_cases() -> Iterator[Case]:
    for seed in SEEDS:
        plain, full = random_dense(50, 0, 100, seed), random_dense(50, 5, 95, seed)
        kinds = {
            "inequalities": without_bounds(plain),
            "with bounds": plain,
            "with equalities and bounds": full,
            "degenerate": degenerate(full, seed),
            "raw units": in_raw_units(full, seed),
            "empty": full | {"d": full["d"] - 3, "is_empty": True},
        }
        yield from (Case(TARGET, f"{kind} {seed}", request) for kind, request in kinds.items())
        family, apart = (
            "The same, at 100 points",
            np.random.default_rng(seed).normal(size=(100, 50)),
        )
        yield Case(family, f"a batch {seed}", full | {"batch": True}, list(apart))
        yield Case(family, f"a warm walk {seed}", full, _walk(full))
    for family, all_sizes in SIZES.items():
        for sizes in all_sizes:
            name = "{:,} dimensions, {} equalities, {} inequalities".format(*sizes)
            yield Case(family, name, random_dense(*sizes))


def _paths(options: Options, folder: str) -> list[Path]:
    return sorted(options.data.glob(f"polyhedra/{folder}/*.npz")) if options.data else []


def _cases(options: Options) -> Iterator[Case]:
    yield from _dense_cases()
    sets = {path.stem: netlib(path) for path in _paths(options, "netlib")}
    yield from (Case(NETLIB, name, request) for name, request in sets.items())
    yield from (Case(WALKS, name, sets[name], _walk(sets[name])) for name in WALKED if sets)


def _residual(request: Request, x: Any, multipliers: dict[str, Any]) -> float:
    return max(worst_residual(request, x, multipliers), entrywise(request, x, multipliers))


def _refusal(service: Service, request: Request) -> Outcome:
    """An error has no `compute_ms`, so this is the time of the whole round trip."""
    body = encode({key: request[key] for key in request.keys() - {"is_empty"}}, MSGPACK)
    response = service.http.post(ROUTE, content=body, headers=PACKED)
    problem = response.json() if response.is_error else {}
    proved = problem.get("code") == "empty_set" and certifies(request, problem["certificate"])
    return Outcome(1e3 * response.elapsed.total_seconds(), 0.0 if proved else math.inf)


def _ours(service: Service, request: Request, points: Sequence[Any] = ()) -> Iterator[Outcome]:
    if request.get("is_empty"):
        yield _refusal(service, request)
    elif request.get("batch"):
        reply = service.post(ROUTE, request | {"v": np.array(points)})
        for k, v in enumerate(points):
            multipliers = {name: rows[k] for name, rows in reply["multipliers"].items()}
            residual = _residual(request | {"v": v}, reply["x"][k], multipliers)
            yield Outcome(reply["timings"]["compute_ms"] / len(points), residual)
    else:
        start = None
        for v in points or [request["v"]]:
            reply = service.post(ROUTE, request | {"v": v, "warm_start": start})
            start = reply["multipliers"]
            residual = _residual(request | {"v": v}, reply["x"], start)
            yield Outcome(reply["timings"]["compute_ms"], residual)


def _best(attempt: Callable[[], Iterator[Outcome]], beaten_ms: float = math.inf) -> Outcome:
    """The least total of some runs. One that is past `beaten_ms` is dropped, as never right."""
    runs: list[Outcome] = []
    while len(runs) < MOST_RUNS and sum(run.milliseconds for run in runs) < ENOUGH_MS:
        total, worst = 0.0, 0.0
        for milliseconds, residual in attempt():
            total, worst = total + milliseconds, max(worst, residual)
            if total > beaten_ms:
                return min(runs, default=Outcome(total, math.inf))
        runs.append(Outcome(total, worst))
    return min(runs)


def _race(service: Service, case: Case) -> Race:
    request, height = case.request, len(case.request["b"]) + len(case.request["d"])
    # Doubling the rows changes no digit of the work, but hides them from the server's cache.
    unseen = (with_rows_scaled(request, np.full(height, 2.0**run)) for run in count(1))
    race = Race(case, _best(lambda: _ours(service, next(unseen), case.points)), {})
    points, beaten_ms = case.points or [request["v"]], math.inf
    peer: Peer
    for name, peer in peers_for(request).items():
        attempt = partial(peer, request, points, min(beaten_ms / 1e3, PEER_SECONDS))
        race.peers[name] = outcome = _best(attempt, beaten_ms)
        if outcome.residual <= TOLERANCE:
            beaten_ms = min(beaten_ms, 2 * outcome.milliseconds)  # a first run can be that slow
    return race


def _all_of(name: str, outcomes: Sequence[Outcome]) -> list[Figure]:
    right = sum(outcome.residual <= TOLERANCE for outcome in outcomes)
    return [Figure(name, right, f"of {len(outcomes)}")] if outcomes else []


def _mean(speedups: Sequence[float]) -> float:
    return geometric_mean(speedups) if all(speedups) else 0.0


def _targets(families: dict[str, list[Race]]) -> Iterator[Figure]:
    solved = [race for race in families.get(TARGET, ()) if "is_empty" not in race.case.request]
    if times := [1 / (race.speedup("DAQP") or math.nan) for race in solved]:
        yield Figure(f"{TARGET}, time over DAQP's: geometric mean", geometric_mean(times))
        yield Figure(f"{TARGET}, time over DAQP's: worst", max(times))
    for family in (NETLIB, WALKS):
        if speedups := [race.speedup("PIQP") for race in families.get(family, ())]:
            yield Figure(f"{family}, speed-up over PIQP: geometric mean", _mean(speedups))
            yield Figure(f"{family}, speed-up over PIQP: least", min(speedups))


def _summary(families: dict[str, list[Race]]) -> Table:
    rows: list[list[str | float]] = []
    for family, races in families.items():
        speedups = [race.speedup() for race in races]
        peers = ", ".join(sorted({race.strongest for race in races}))
        right = sum(race.ours.residual <= TOLERANCE for race in races)
        counts = [f"{some} of {len(races)}" for some in (right, sum(s < 1 for s in speedups))]
        ours = geometric_mean(race.ours.milliseconds for race in races)
        rows.append([family, ours, _mean(speedups), min(speedups), max(speedups), *counts, peers])
    ratios = ["speed-up: mean", "least", "most"]
    return Table(["family", "mean ms", *ratios, "right", "slower on", "strongest peers"], rows)


def _details(races: Sequence[Race]) -> Table:
    rows: list[list[str | float]] = [
        [
            *(race.case.family, race.case.name, *race.ours),
            *(race.strongest, *race.peers[race.strongest], race.peers["PIQP"][0]),
        ]
        for race in races
    ]
    figures = ["its ms", "its residual", "PIQP ms"]
    return Table(["family", "problem", "ms", "residual", "strongest peer", *figures], rows, False)


def run(options: Options) -> Section:
    def chosen(folder: str, label: str) -> list[Path]:
        return [path for path in _paths(options, folder) if options.only in f"{label} {path.stem}"]

    with running_service("--workers", "1", "--blas-threads", "1") as service:
        service.post(ROUTE, random_dense(200, 20, 100))
        cases = (case for case in _cases(options) if options.only in f"{case.family} {case.name}")
        races = [_race(service, case) for case in cases]
        scaled = [
            next(_ours(service, with_rows_of_any_scale(netlib(path, seed=1), seed=2)))
            for path in chosen("netlib", "scaled")
        ]
        refused = [_refusal(service, netlib(path)) for path in chosen("infeasible", "infeasible")]
    families: dict[str, list[Race]] = {}
    for race in races:
        families.setdefault(race.case.family, []).append(race)
    sets = [race.ours for race in families.get(NETLIB, ())]
    figures = [
        *_targets(families),
        *_all_of("Netlib sets with all three residuals at most 1e-9", sets),
        *_all_of("The same with rows scaled from 1e-4 to 1e4", scaled),
        *_all_of("Empty Netlib sets with a certificate that checks", refused),
    ]
    by_family = {
        family: {race.case.name: race.speedup() for race in members}
        for family, members in families.items()
    }
    means = {family: _mean(list(speedups.values())) for family, speedups in by_family.items()}
    comparisons = {"Each family's mean, against the strongest peers": means, **by_family}
    tables = [_summary(families), _details(races)]
    return Section("Polyhedra", _method(), figures, tables, comparisons)


def _method() -> str:
    versions = [f"{name} {version(name.lower())}" for name in ("DAQP", "PIQP", "Clarabel", "OSQP")]
    return f"""\
Our time is `compute_ms` with nothing cached, checks included. On small problems the solver that
we time is DAQP itself, behind our check. PIQP has no part in our time. A peer's time is its
set-up and solve, called directly at tolerances of 1e-9 to 1e-10: {", ".join(versions)}.
Each time is the best of {MOST_RUNS} runs, or of those that fill {ENOUGH_MS} ms.
Means are geometric.

The benchmark computes the residuals of every answer. Ours is *right* if all three are at most 1e-9,
and a peer's if `feasibility` and `gap` are. The *strongest* peer is the fastest that is right, or
else PIQP. A peer is stopped once it is well behind a right one, and all but PIQP after
{PEER_SECONDS:g} s. DAQP gets no large sparse or wide set, since it needs the identity written out.

- {TARGET} are Gaussian, in six kinds with {len(SEEDS)} seeds each: inequalities alone, with
  bounds, with equalities too, degenerate, in raw units, and empty. For an empty set our time is
  the whole round trip, with a checked certificate, and the peer's is that of its verdict alone.
  The figures against DAQP leave those out, and the table has them.
- A batch has 100 unrelated points. A walk has {NEARBY_POINTS}, and moves each entry by up to
  {NEARBY_MOVE}: a request each, with the last reply's multipliers as `warm_start`. In both, a peer
  keeps its set-up, and DAQP and OSQP start from their last answer.
- Netlib's point is uniform in [-1, 1]."""
