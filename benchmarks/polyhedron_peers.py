"""General QP solvers, asked for a projection to about the accuracy that the service gives.

Each is timed from its set-up to its answer, on matrices already in the form that it takes.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import clarabel
import daqp
import numpy as np
import osqp
import piqp
from scipy import sparse

from benchmarks.polyhedron_problems import Request, worst_residual

_WIDEST_DENSE = 2_000

SECONDS_ALLOWED = 1.0
"""For Clarabel and OSQP. PIQP and DAQP run to their end."""


class Outcome(NamedTuple):
    milliseconds: float
    residual: float


Peer = Callable[[Request], Outcome]


def _outcome(request: Request, started: float, x: Any, y: Any) -> Outcome:
    """`y` begins with the multipliers of A and of C."""
    milliseconds = 1e3 * (time.perf_counter() - started)
    mu, eta, _ = np.split(np.asarray(y, float), np.cumsum([len(request["b"]), len(request["d"])]))
    multipliers = {"equality": mu, "inequality": np.maximum(eta, 0)}
    with np.errstate(all="ignore"):
        return Outcome(milliseconds, worst_residual(request, np.asarray(x, float), multipliers))


def piqp_each(request: Request, points: Sequence[Any]) -> list[Outcome]:
    """One solver for all points, which is set up for the first and updated for the others."""
    width, outcomes = len(request["v"]), list[Outcome]()
    solver: Any = piqp.SparseSolver()
    matrices = [sparse.csc_matrix(m) for m in (sparse.identity(width), request["A"], request["C"])]
    if not sparse.issparse(request["A"]) and width <= _WIDEST_DENSE:
        solver, matrices = piqp.DenseSolver(), [matrix.toarray(order="F") for matrix in matrices]
    identity, a, c = matrices
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-10
    for v in points:
        started = time.perf_counter()
        if outcomes:
            solver.update(c=-v)
        else:
            bounds = request["lower"], request["upper"]
            solver.setup(identity, -v, a, request["b"], c, None, request["d"], *bounds)
        solver.solve()
        y = np.concatenate([solver.result.y, solver.result.z_u])
        outcomes.append(_outcome(request | {"v": v}, started, solver.result.x, y))
    return outcomes


def by_piqp(request: Request) -> Outcome:
    return piqp_each(request, [request["v"]])[0]


def _stacked(request: Request, *below: Any) -> Any:
    blocks = [sparse.csr_matrix(block) for block in (request["A"], request["C"], *below)]
    return sparse.vstack(blocks, format="csc")


def _row_limits(request: Request) -> tuple[Any, Any]:
    b, d = request["b"], request["d"]
    return np.concatenate([b, np.full(len(d), -np.inf)]), np.concatenate([b, d])


def by_clarabel(request: Request) -> Outcome:
    v, b, lower, upper = (request[key] for key in ("v", "b", "lower", "upper"))
    identity, low, high = sparse.identity(len(v), format="csr"), lower > -np.inf, upper < np.inf
    matrix = _stacked(request, -identity[low], identity[high])
    side = np.concatenate([b, request["d"], -lower[low], upper[high]])
    cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(len(side) - len(b))]
    settings, hessian = clarabel.DefaultSettings(), identity.tocsc()
    settings.verbose, settings.time_limit, settings.max_threads = False, SECONDS_ALLOWED, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
    started = time.perf_counter()
    solved = clarabel.DefaultSolver(hessian, -v, matrix, side, cones, settings).solve()
    return _outcome(request, started, solved.x, solved.z)


def by_osqp(request: Request) -> Outcome:
    identity, (low, high) = sparse.identity(len(request["v"]), format="csc"), _row_limits(request)
    limits = np.append(low, request["lower"]), np.append(high, request["upper"])
    matrix, solver = _stacked(request, identity), osqp.OSQP()
    settings = {"eps_abs": 1e-9, "eps_rel": 1e-10, "max_iter": 10**6, "time_limit": SECONDS_ALLOWED}
    started = time.perf_counter()
    solver.setup(identity, -request["v"], matrix, *limits, verbose=False, **settings)
    solved = solver.solve(raise_error=False)
    return _outcome(request, started, solved.x, solved.y)


def by_daqp(request: Request) -> Outcome:
    width, (low, high) = len(request["v"]), _row_limits(request)
    matrix, identity = np.vstack([request["A"], request["C"]]), np.eye(width)
    limits = np.append(request["upper"], high), np.append(request["lower"], low)
    senses = np.zeros(width + len(low), np.intc)
    senses[width : width + len(request["b"])] = 5  # DAQP's code for an equality
    started = time.perf_counter()
    x, _, _, info = daqp.solve(identity, -request["v"], matrix, *limits, senses, primal_tol=1e-10)
    return _outcome(request, started, x, info["lam"][width:])
