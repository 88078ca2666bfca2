"""A large request for each operator of the registry. One not named here gets its own too."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.function import REGISTRY, Trait
from proxserve.errors import Failure
from proxserve.schemas.validation import validate

SIZE = 1_000_000
SIDE = 300  # of a matrix that is factorised
ITERATED = 10_000  # entries, for an operator that iterates
EXAMPLES = 1_000  # points in a batch of an example, where its parameters fix its size

Request = dict[str, Any]


def normal(*shape: int, seed: int = 0) -> Array:
    return 2 * np.random.default_rng(seed).standard_normal(shape)


def _symmetric(side: int) -> Array:
    return (normal(side, side) + normal(side, side).T) / 2


def _definite() -> Array:
    return (factor := normal(SIDE, SIDE, seed=1)) @ factor.T / SIDE + np.eye(SIDE)


def _system(extra: int = 0) -> Request:
    return {"v": normal(SIDE + extra), "A": normal(SIDE // 3, SIDE, seed=1)}


def _in_tens() -> Request:
    return {"groups": np.arange(SIZE) // 10}


def _of_three(name: str) -> Request:
    return {**REGISTRY[name].example, "v": normal(10 * ITERATED, 3), "batch": True}


_B = normal(SIDE // 3, seed=2)
# What takes the place of the example's fields. v is a million normal entries unless it is given.
_FIELDS: dict[str, Callable[[], Request]] = {
    "hinge": lambda: {"labels": np.sign(normal(SIZE, seed=1))},
    "squared_hinge": lambda: {"labels": np.sign(normal(SIZE, seed=1))},
    "logistic": lambda: {"labels": np.sign(normal(SIZE, seed=1))},
    "poisson": lambda: {"counts": 1.0 * np.random.default_rng(1).poisson(3, SIZE)},
    "scalar": lambda: {"expression": "cosh(x) + abs(x - 1)", "lower": None},
    "sum_largest": lambda: {"k": SIZE // 10},
    "l0_ball": lambda: {"k": SIZE // 10},
    "sparse_simplex": lambda: {"k": SIZE // 10},
    "box_section": lambda: {"b": SIZE / 10, "lower": 0.0, "upper": 1.0},
    "halfspace": lambda: {"b": -SIZE / 10},  # which the point is outside
    "slope": lambda: {"weights": np.linspace(2, 0, SIZE)},
    "group_l2": _in_tens,
    "sparse_group": _in_tens,
    "group_l1_ball": _in_tens,
    "group_l0_ball": lambda: _in_tens() | {"k": SIZE // 100},
    "radial": _in_tens,
    "along": lambda: {"v": normal(1000, 1000)},
    "consensus": lambda: {"v": normal(1000, 1000)},
    "of_sum": lambda: {"v": normal(1000, 1000)},
    "relative_entropy": lambda: {"v": normal(2, SIZE // 2)},
    "separable_sum": lambda: {"sizes": [SIZE // 2, SIZE // 2]},
    "minimum": lambda: {"functions": [{"operator": "l1"}, {"operator": "l2_ball"}]},
    "dual_cone": lambda: {"function": {"operator": "nonnegative"}},
    "exp_cone": lambda: _of_three("exp_cone"),
    "power_cone": lambda: _of_three("power_cone"),
    "psd_cone": lambda: {"v": _symmetric(SIDE)},
    "neg_log_det": lambda: {"v": _symmetric(SIDE)},
    "eigenvalues": lambda: {"v": _symmetric(SIDE)},
    "correlation": lambda: {"v": _symmetric(SIDE // 3)},
    "singular_values": lambda: {"v": normal(SIDE, SIDE)},
    "quadratic": lambda: {"v": normal(SIDE), "A": _definite(), "b": normal(SIDE, seed=2)},
    "ellipsoid": lambda: {"v": normal(SIDE), "A": _definite()},
    "least_squares": lambda: _system() | {"b": _B},
    "affine_set": lambda: _system() | {"b": _B},
    "graph": lambda: _system(extra=SIDE // 3),
    "tight_frame": lambda: {"v": normal(SIDE), "A": np.linalg.qr(_system()["A"].T)[0].T},
    "polyhedron": lambda: (
        _system() | {"b": _B, "C": normal(SIDE // 3, SIDE, seed=3), "d": _B, "lower": None}
    ),
    "convex_hull": lambda: {"v": normal(SIDE), "points": _system()["A"]},
    "sum": lambda: {
        "v": normal(ITERATED),
        "terms": [{"function": {"operator": name}} for name in ("l2", "tv1d", "nonnegative")],
    },
    "tv": lambda: {"v": normal(60, 60, 3)},
    "conic_set": lambda: REGISTRY["conic_set"].example,
}


def request(name: str) -> Request:
    """At a step of 1, with the example's parameters. Those shaped like its point grow with it."""
    operator = REGISTRY[name]
    example = {key: field for key, field in operator.example.items() if key != "step"}
    given, small = _FIELDS.get(name, dict)(), np.asarray(example.pop("v"))
    size = SIZE if name in _FIELDS or Trait.EXACT in operator.base_traits else ITERATED
    if small.ndim == 2:
        side = SIDE if ".matrices." in operator.__module__ else math.isqrt(size)
        v = np.asarray(given.get("v", normal(side, side)))
    else:
        v = np.asarray(given.get("v", normal(SIZE if operator.kind == "rule" else size)))
    for key, field in example.items():
        if isinstance(field, list) and np.shape(field) == small.shape and key not in given:
            example[key] = normal(*v.shape, seed=1)
    found = {**example, **given, "v": v}
    try:
        validate(f"/prox/{name}", found).function.check(v.shape[bool(found.get("batch")) :])
    except Failure:
        if name in _FIELDS:
            raise
        return {**operator.example, "v": np.stack([small] * EXAMPLES), "batch": True}
    return found


def scaled(name: str, scale: float, fields: Request) -> Request:
    found = request(name)
    return {**found, "v": scale * found["v"], **fields}


def variations() -> list[tuple[str, float, Request]]:
    """Operators that find a root or a threshold, each with a scale of v and other fields."""
    entrywise = ("logistic", "exp", "entropy", "power", "inverse_power", "cauchy")
    settings = [(1e-3, 1.0), (1e3, 1.0), (1.0, 1e-3), (1.0, 1e3)]
    return [
        *(
            (name, scale, {"step": step})
            for name in (*entrywise, "log_sum_exp", "sum_largest")
            for scale, step in settings
        ),
        *(("power", 1.0, {"p": p}) for p in (0.5, 1.05, 3.0, 10.0)),
        *(("inverse_power", 1.0, {"p": p}) for p in (0.2, 6.0)),
        *(("cauchy", 1.0, {"scale": scale}) for scale in (0.1, 0.5)),
        ("log_sum_exp", 1.0, {"step": 1e6}),
        *(("sum_largest", 1.0, {"k": k}) for k in (10, SIZE // 2)),
        *(("box_section", scale, {}) for scale in (1e-3, 1e3)),
        *(("box_section", 1.0, fields) for fields in ({"b": 1.0}, {"a": normal(SIZE, seed=1)})),
        *(("lp_ball", 1.0, {"p": p}) for p in (1.2, 1.5, 10.0)),
        ("lp_ball", 1.0, {"radius": 200.0}),
        *((name, 1e-6, {}) for name in ("simplex", "l1_ball", "linf", "max")),
    ]
