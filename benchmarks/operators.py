"""The whole catalogue on large points, beside `l1` and the libraries that a caller would import."""

import math
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import operator_problems as problems
from benchmarks import operator_references as references
from benchmarks.operator_peers import LIBRARIES, peers
from benchmarks.operator_problems import SIZE, Request
from benchmarks.report import Figure, Options, Section, Table, geometric_mean
from proxserve.core.function import REGISTRY, Trait
from proxserve.core.operators.entrywise.base import Entrywise
from proxserve.runtime.heap import keep_freed_memory
from proxserve.schemas.validation import validate

BATCH = (10_000, 100)
ROUNDS, CALLS = 3, 3
BUDGET = 0.2  # seconds for each contender, after which it is called no more
THRESHOLDS = (
    *("log_sum_exp", "sum_largest", "max", "linf", "box_section", "simplex", "sparse_simplex"),
    *("lp_ball", "l1_ball", "l1_sphere", "l0_ball", "group_l1_ball", "group_l0_ball"),
)
CLOSED_FORM, ROOT, OTHER = "closed form", "root or threshold", "other"

Contender = Callable[[], Callable[[], object]]
"""Prepares a call, which alone is timed."""
Row = list[str | float]


@dataclass(frozen=True)
class Measured:
    kind: str
    shape: str
    milliseconds: float
    over_l1: float
    with_steps: float
    """The time with a step for each entry, over that with one."""
    peer: str
    speedup: float
    difference: float


def _kind(name: str) -> str:
    operator = REGISTRY[name]
    if name in THRESHOLDS or (issubclass(operator, Entrywise) and operator.passes["d"].iterates):
        return ROOT
    is_direct = Trait.ENTRYWISE | Trait.EXACT in operator.base_traits
    return CLOSED_FORM if is_direct and operator.kind != "rule" else OTHER


def _ours(name: str, request: Request) -> Contender:
    # A request of its own for every call, so that nothing it caches is reused.
    return lambda: validate(f"/prox/{name}", request).compute


def _milliseconds(contenders: Mapping[str, Contender]) -> dict[str, float]:
    """The median time of each. They take turns, so that a busy moment falls on all alike."""
    times: dict[str, list[float]] = {label: [] for label in contenders}
    for _ in range(ROUNDS):
        for label, prepare in contenders.items():
            for _ in range(CALLS):
                if sum(times[label]) < BUDGET:
                    call, start = prepare(), time.process_time()
                    call()
                    times[label].append(time.process_time() - start)
    return {label: 1e3 * statistics.median(found) for label, found in times.items()}


def _difference(x: object, reference: np.ndarray) -> float:
    return float(np.abs(np.reshape(x, reference.shape) - reference).max() / np.abs(reference).max())


def _measure(name: str, l1: Contender, errors: list[Row]) -> Measured:
    request, kind = problems.request(name), _kind(name)
    v, others = request["v"], peers(name, request)
    contenders = {"l1": l1, "ours": _ours(name, request)}
    if Trait.ENTRYWISE in REGISTRY[name].base_traits and kind != OTHER:
        steps = np.random.default_rng(3).uniform(0.5, 2, v.shape)
        contenders["steps"] = _ours(name, request | {"step": steps})
    # These calls also fill the caches, so that no timed one is the first.
    x = validate(f"/prox/{name}", request).compute()["x"]
    answers = {peer: call() for peer, call in others.items()}
    times = _milliseconds(contenders | {peer: lambda c=call: c for peer, call in others.items()})
    if name == "tv1d" or name in references.CLOSED_FORMS:
        wide, guess = v.astype(np.longdouble), answers.get("TVDCondat2013 tvd_2017")
        exact = (
            references.CLOSED_FORMS[name](wide) if guess is None else references.tv1d(wide, guess)
        )
        for library, answer in {"proxserve": x, **answers}.items():
            errors.append([name, library, _difference(answer, exact)])
    best, ours = min(others, key=times.__getitem__, default=""), times["ours"]
    return Measured(
        kind,
        " x ".join(f"{size:,}" for size in v.shape),
        ours,
        ours / times["l1"] if v.size == SIZE else math.nan,
        times.get("steps", math.nan) / ours,
        best,
        times.get(best, math.nan) / ours,
        _difference(answers[best], x) if best else math.nan,
    )


def _variations(l1: Contender, only: str) -> dict[str, float]:
    """The time of each over that of `l1`."""
    ratios = {}
    for name, scale, fields in problems.variations():
        if only in name:
            times = _milliseconds(
                {"l1": l1, "ours": _ours(name, problems.scaled(name, scale, fields))}
            )
            changes = {"v times": scale, **fields} if scale != 1 else fields
            words = (
                f"{k} {x:g}" if np.isscalar(x) else f"an array {k}" for k, x in changes.items()
            )
            ratios[f"{name} with {' and '.join(words)}"] = times["ours"] / times["l1"]
    return ratios


def _other_inputs(name: str) -> dict[str, float]:
    request = problems.request(name)
    v = request["v"]
    inputs = {"random": v, "ascending": np.sort(v), "descending": -np.sort(-v)}
    contenders = {label: _ours(name, request | {"v": point}) for label, point in inputs.items()}
    contenders["constant"] = _ours(name, request | {"v": np.full(SIZE, 1.5)})
    contenders["batch"] = _ours(name, request | {"v": v.reshape(BATCH), "batch": True})
    times = _milliseconds(contenders)
    return {label: found / times["random"] for label, found in times.items() if label != "random"}


def _mean_and_worst(title: str, ratios: Mapping[str, float], worst: Callable = max) -> list[Figure]:
    ratios = {name: ratio for name, ratio in ratios.items() if math.isfinite(ratio)}
    if not ratios:
        return []
    name = worst(ratios, key=ratios.__getitem__)
    return [
        Figure(f"{title}: geometric mean of {len(ratios)}", geometric_mean(ratios.values())),
        Figure(f"{title}: the worst, {name}", ratios[name]),
    ]


def _figures(
    measured: Mapping[str, Measured], varied: Mapping[str, float], inputs: Mapping[str, float]
) -> Iterable[Figure]:
    def column(field: str, kind: str = "") -> dict[str, float]:
        return {name: getattr(row, field) for name, row in measured.items() if kind in row.kind}

    if "l1" in measured:
        yield Figure("`l1`", measured["l1"].milliseconds, "ms")
    closed, roots = column("over_l1", CLOSED_FORM), column("over_l1", ROOT) | dict(varied)
    yield from _mean_and_worst("Closed-form entrywise, time over `l1`'s (target 3x)", closed)
    yield from _mean_and_worst("A root or a threshold, time over `l1`'s (target 25x)", roots)
    if "scalar" in measured:
        yield Figure("`scalar`, time over `l1`'s (target 200x)", measured["scalar"].over_l1)
    steps = column("with_steps")
    yield from _mean_and_worst("Entrywise, an array step over a single one (target 2x)", steps)
    for name in sorted({"l2", "l2_ball"} & measured.keys()):
        title = f"`{name}`, speed-up over the best peer, {measured[name].peer} (target 1x)"
        yield Figure(title, measured[name].speedup)
    yield from _mean_and_worst("Speed-up over the best peer", column("speedup"), min)
    yield from _mean_and_worst("Sorted, constant or batched input, time over random", inputs)


def run(options: Options) -> Section:
    keep_freed_memory()  # as a worker does
    l1, errors = _ours("l1", problems.request("l1")), list[Row]()
    names = [name for name in sorted(REGISTRY) if options.only in name]
    with np.errstate(all="ignore"), threadpool_limits(1):
        measured = {name: _measure(name, l1, errors) for name in names}
        varied = _variations(l1, options.only)
        inputs = {
            f"{name} {label}": ratio
            for name in names
            if name == "tv1d" or name in references.CLOSED_FORMS
            for label, ratio in _other_inputs(name).items()
        }
    ordered = sorted(measured.items(), key=lambda named: (named[1].kind == OTHER, named[1].kind))
    columns = ("operator", "kind", "point", "ms", "times `l1`", "array step", "best peer")
    return Section(
        title="Operators",
        method=(
            "Every operator of the registry, at a step of 1 with its example's parameters, on "
            f"normal entries with standard deviation 2: {SIZE:,} of them, or fewer where it "
            "iterates or factorises. Losses have an array of labels or counts, and `scalar` is "
            "`cosh(x) + abs(x - 1)`. Those that find a root or a threshold also run at other "
            "scales and parameters. Our time is `compute_ms`, which includes the value and the "
            "envelope, with factorisations cached; a peer's is its prox alone: "
            f"{', '.join(f'{peer} {version(peer)}' for peer in LIBRARIES)} and scipy. Each is "
            f"the median processor time of {ROUNDS * CALLS} calls, or of as many as take "
            f"{BUDGET:g} s, on one thread, taking turns with `l1`, and with freed memory kept as "
            "a worker keeps it. The array step is the time with a step for each entry over that "
            "with one. The difference is the peer's largest from our x, over our largest entry: "
            "a peer is timed even where its answer is wrong. "
            f"A batch is the same entries as {BATCH[0]:,} points."
        ),
        figures=list(_figures(measured, varied, inputs)),
        tables=[
            Table(
                (*columns, "speed-up", "difference"),
                [[name, *vars(row).values()] for name, row in ordered],
            ),
            Table(("variation", "times `l1`"), list(varied.items()), shown=False),
            Table(("input", "times random"), list(inputs.items()), shown=False),
            Table(("operator", "library", "error against extended precision"), errors, shown=False),
        ],
        speedups={
            "Against the best peer": {name: row.speedup for name, row in ordered if row.peer}
        },
    )
