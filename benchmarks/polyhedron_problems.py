"""Polyhedra to project on, and the checks of an answer and a certificate that the docs give.

Nothing here uses the solver, so that the benchmark and the tests can judge it.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

Request = dict[str, Any]
"""With all of `v`, `A`, `b`, `C`, `d`, `lower` and `upper`; a matrix may have no rows."""


def netlib(path: Path, seed: int = 0) -> Request:
    with np.load(path) as file:
        parts = file["data"], file["indices"], file["indptr"]
        matrix = sparse.csr_array(parts, shape=tuple(file["shape"]))
        low, high = file["row_lower"], file["row_upper"]
        bounds = {"lower": file["lower"], "upper": file["upper"]}
    equal = low == high
    capped, floored = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
    return bounds | {
        "v": np.random.default_rng(seed).uniform(-1, 1, matrix.shape[1]),
        "A": matrix[equal],
        "b": high[equal],
        "C": sparse.vstack([matrix[capped], -matrix[floored]], format="csr"),
        "d": np.concatenate([high[capped], -low[floored]]),
    }


def random_dense(width: int, equalities: int, inequalities: int, seed: int = 0) -> Request:
    """Gaussian rows around a point of the unit cube, and a Gaussian point to project."""
    rng = np.random.default_rng(seed)
    inside, matrix = rng.random(width), rng.standard_normal((equalities + inequalities, width))
    a, c = matrix[:equalities], matrix[equalities:]
    rows = {"A": a, "b": a @ inside, "C": c, "d": c @ inside + rng.random(inequalities)}
    return rows | {
        "v": rng.standard_normal(width),
        "lower": np.zeros(width),
        "upper": np.ones(width),
    }


def without_bounds(request: Request) -> Request:
    far = np.full(len(request["v"]), np.inf)
    return request | {"lower": -far, "upper": far}


def degenerate(request: Request, seed: int) -> Request:
    """The first three quarters of the inequalities meet at the cube's centre, the projection."""
    rng, (height, width) = np.random.default_rng(seed), request["C"].shape
    x, loose = np.full(width, 0.5), np.arange(height) >= 0.75 * height
    v = x + (rng.random(height) * ~loose) @ request["C"] / width
    return request | {"v": v, "b": request["A"] @ x, "d": request["C"] @ x + loose}


def in_raw_units(request: Request, seed: int) -> Request:
    """Columns whose units span three decades, and rows whose units span eight."""
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-1.5, 1.5, len(request["v"]))
    changed = {name: request[name] / units for name in "AC"}
    changed |= {name: request[name] * units for name in ("v", "lower", "upper")}
    return with_rows_of_any_scale(request | changed, seed)


def with_rows_of_any_scale(request: Request, seed: int) -> Request:
    height = len(request["b"]) + len(request["d"])
    return with_rows_scaled(request, 10 ** np.random.default_rng(seed).uniform(-4, 4, height))


def with_rows_scaled(request: Request, factors: Any) -> Request:
    """The same set, with the rows of A, then those of C, times the factors."""
    scaled = dict(request)
    for matrix, side, part in zip("AC", "bd", np.split(factors, [len(request["b"])]), strict=True):
        product = request[matrix] * part[:, np.newaxis]
        scaled[matrix] = product.tocsr() if sparse.issparse(product) else product
        scaled[side] = request[side] * part
    return scaled


def _unpacked(multipliers: Mapping[str, Any]) -> tuple[Any, Any]:
    return np.asarray(multipliers["equality"]), np.asarray(multipliers["inequality"])


def worst_residual(request: Request, x: Any, multipliers: Mapping[str, Any]) -> float:
    """The larger of `feasibility` and `gap`; infinite for multipliers of the wrong sign."""
    v, a, b, c, d, lower, upper = (request[k] for k in ("v", *"AbCd", "lower", "upper"))
    mu, eta = _unpacked(multipliers)
    if (eta < 0).any() or not np.isfinite(np.concatenate([x, mu, eta])).all():
        return np.inf
    violations = [lower - x, x - upper]
    for matrix, excess in ((a, np.abs(a @ x - b)), (c, c @ x - d)):
        norms = np.sqrt((matrix * matrix).sum(axis=1))
        violations.append(excess / np.where(norms > 0, norms, 1.0))
    w = np.clip(v - mu @ a - eta @ c, lower, upper)
    dual = (w - v) @ (w - v) / 2 + mu @ (a @ w - b) + eta @ (c @ w - d)
    r, s = np.linalg.norm(x - v), max(np.abs(x).max(), np.abs(v).max())
    violation, difference = np.concatenate(violations).max(initial=0.0), abs(r * r / 2 - dual)
    return float(max(violation and violation / s, difference and difference / (r * max(r, s))))


def entrywise(request: Request, x: Any, multipliers: Mapping[str, Any]) -> float:
    v, a, b, c, d, lower, upper = (request[k] for k in ("v", *"AbCd", "lower", "upper"))
    mu, eta = _unpacked(multipliers)
    size, excess = np.abs(x) + np.abs(v), c @ x - d
    errors = [
        a @ x - b,
        np.where(eta > 0, excess, excess.clip(0)),
        x - np.clip(v - mu @ a - eta @ c, lower, upper),
    ]
    terms = [
        abs(a) @ size + np.abs(b),
        abs(c) @ size + np.abs(d),
        size + np.abs(mu) @ abs(a) + eta @ abs(c),
    ]
    error, total = np.abs(np.concatenate(errors)), np.concatenate(terms)
    return float((error[error != 0] / total[error != 0]).max(initial=0.0))


def certifies(request: Request, certificate: Mapping[str, Any]) -> bool:
    mu, eta = _unpacked(certificate)
    g = mu @ request["A"] + eta @ request["C"]
    magnitudes = np.abs(mu) @ abs(request["A"]) + np.abs(eta) @ abs(request["C"])
    counts = np.abs(g) > 1e-9 * magnitudes
    least = g[counts] @ np.where(g > 0, request["lower"], request["upper"])[counts]
    return bool((eta >= 0).all() and least > request["b"] @ mu + request["d"] @ eta)
