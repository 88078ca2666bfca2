"""The operators of other libraries, set up for the requests of `operator_problems`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.operator_problems import Request
from proxserve.core.arrays import Array

LIBRARIES = ("PyProximal", "proxop", "TVDCondat2013")

Peer = Callable[[], Array]


def _pyproximal(name: str, r: Request) -> Any:
    import pyproximal as lib

    v = r["v"]
    makers = {
        "l1": lib.L1,
        "l2": lib.Euclidean,
        "l2_squared": lib.L2,
        "l0": lambda: lib.L0(2**0.5),  # its parameter is the threshold
        "huber": lambda: lib.Huber(r["delta"]),
        "scad": lambda: lib.SCAD(r["threshold"], r["a"]),
        "log_sum": lambda: lib.Log1(1.0, r["epsilon"]),
        "truncated_quadratic": lambda: lib.RelaxedMumfordShah(1.0, r["cap"]),
        "box": lambda: lib.Box(r["lower"], r["upper"]),
        "nonnegative": lambda: lib.Box(lower=0.0),
        "nonpositive": lambda: lib.Box(upper=0.0),
        "linf_ball": lambda: lib.Box(-r["radius"], r["radius"]),
        "l2_ball": lambda: lib.EuclideanBall(0.0, r["radius"]),
        "l1_ball": lambda: lib.L1Ball(v.size, r["radius"]),
        "l0_ball": lambda: lib.L0Ball(r["k"]),
        "simplex": lambda: lib.Simplex(v.size, 1.0),
        "halfspace": lambda: lib.HalfSpace(r["a"], r["b"]),
        "nuclear": lambda: lib.Nuclear(v.shape),
        "nuclear_ball": lambda: lib.NuclearBall(v.shape, r["radius"]),
    }
    return makers[name]() if name in makers else None


def _proxop(name: str, r: Request) -> Any:
    """Its LogSum and NuclearBall raise errors, and are left out."""
    import proxop as lib

    makers = {
        "l1": lib.AbsValue,
        "l2": lib.L2Norm,
        "l2_squared": lib.Square,
        "linf": lib.Linf,
        "max": lib.Max,
        "l0": lib.L0Norm,
        "exp": lib.Exp,
        "entropy": lib.Entropy,
        "neg_log": lib.Log,
        "hinge": lib.HingeLoss,
        "squared_hinge": lib.SquaredHinge,
        "logistic": lib.LogisticLoss,
        "huber": lambda: lib.Huber(r["delta"]),
        "deadzone": lambda: lib.Bathtub(r["epsilon"]),
        "pinball": lambda: lib.Thresholder(r["quantile"] - 1, r["quantile"]),
        "positive_part": lambda: lib.Thresholder(0.0, 1.0),
        "power": lambda: lib.Power(r["p"]),
        "inverse_power": lambda: lib.Inverse(r["p"]),
        "scad": lambda: lib.SCAD(r["threshold"], r["a"]),
        "mcp": lambda: lib.MCP(r["threshold"], r["gamma"]),
        "capped_l1": lambda: lib.CapL1(r["cap"]),
        "cauchy": lambda: lib.Cauchy(r["scale"] ** 2),
        "truncated_quadratic": lambda: lib.Truncated(r["cap"]),
        "box": lambda: lib.BoxConstraint(r["lower"], r["upper"]),
        "linf_ball": lambda: lib.LinfBall(r["radius"]),
        "l2_ball": lambda: lib.L2Ball(r["radius"]),
        "l1_ball": lambda: lib.L1Ball(r["radius"]),
        "simplex": lambda: lib.Simplex(1.0),
        "hyperplane": lambda: lib.Hyperplane(r["a"], r["b"]),
        "slab": lambda: lib.Hyperslab(r["a"], r["lower"], r["upper"]),
        "nuclear": lib.NuclearNorm,
        "spectral_norm": lib.Spectral,
        "rank": lib.Rank,
        "neg_log_det": lib.LogDet,
    }
    return makers[name]() if name in makers else None


def peers(name: str, request: Request) -> dict[str, Peer]:
    """Each peer's prox at a step of 1."""
    import TVDCondat2013
    from scipy.optimize import isotonic_regression

    v, found = request["v"], dict[str, Peer]()
    if (first := _pyproximal(name, request)) is not None:
        found["PyProximal"] = partial(first.prox, v.ravel(), 1.0)
    if (second := _proxop(name, request)) is not None:
        found["proxop"] = partial(second.prox, v)
        if "labels" in request:  # its losses are of the margin, which for the logistic is negated
            signs = -request["labels"] if name == "logistic" else request["labels"]
            found["proxop"] = lambda: signs * second.prox(signs * v)
    if name == "tv1d":
        for method in ("tvd_2013", "tvd_2017", "tvd_tautstring"):
            found[f"TVDCondat2013 {method}"] = partial(getattr(TVDCondat2013, method), v, 1.0)
    if name == "isotonic":
        found["scipy"] = lambda: np.asarray(isotonic_regression(v).x)
    return found
