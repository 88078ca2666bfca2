"""General QP solvers, asked for a projection to about the accuracy that the service gives.

Each is timed from its set-up to its answer, on matrices already in the form that it takes.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import clarabel
import daqp
import numpy as np
import osqp
import piqp
from scipy import sparse

from benchmarks.polyhedron_problems import Request, worst_residual

_WIDEST_DENSE = 2_000
_MOST_DAQP_ENTRIES = (
    300_000  # of its rows and its Hessian, for a sparse set: it is far behind there
)


class Outcome(NamedTuple):
    milliseconds: float
    residual: float
    """0 for an empty set that the solver calls empty, and infinite for any other answer to it."""


Peer = Callable[[Request, Sequence[Any], float], Iterator[Outcome]]
"""It takes a set, points, and the seconds at which to stop each solve if it can.

One solver serves all points: it is set up for the first, and updated for the others.
"""


def _outcome(request: Request, v: Any, started: float, x: Any, y: Any, *, empty: bool) -> Outcome:
    """`y` begins with the multipliers of A and of C."""
    milliseconds = 1e3 * (time.perf_counter() - started)
    if empty or request.get("is_empty"):
        return Outcome(milliseconds, 0.0 if empty and request.get("is_empty") else np.inf)
    mu, eta, _ = np.split(np.asarray(y, float), np.cumsum([len(request["b"]), len(request["d"])]))
    multipliers = {"equality": mu, "inequality": np.maximum(eta, 0)}
    with np.errstate(all="ignore"):
        residual = worst_residual(request | {"v": v}, np.asarray(x, float), multipliers)
    return Outcome(milliseconds, residual)


def by_piqp(request: Request, points: Sequence[Any], _seconds: float) -> Iterator[Outcome]:
    width = len(points[0])
    solver: Any = piqp.SparseSolver()
    matrices = [sparse.csc_matrix(m) for m in (sparse.identity(width), request["A"], request["C"])]
    if not sparse.issparse(request["A"]) and width <= _WIDEST_DENSE:
        solver, matrices = piqp.DenseSolver(), [matrix.toarray(order="F") for matrix in matrices]
    identity, a, c = matrices
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-10
    for count, v in enumerate(points):
        started = time.perf_counter()
        if count:
            solver.update(c=-v)
        else:
            bounds = request["lower"], request["upper"]
            solver.setup(identity, -v, a, request["b"], c, None, request["d"], *bounds)
        empty = solver.solve() == piqp.PIQP_PRIMAL_INFEASIBLE
        y = np.concatenate([solver.result.y, solver.result.z_u])
        yield _outcome(request, v, started, solver.result.x, y, empty=empty)


def _stacked(request: Request, *below: Any) -> Any:
    blocks = [sparse.csr_matrix(block) for block in (request["A"], request["C"], *below)]
    return sparse.vstack(blocks, format="csc")


def _row_limits(request: Request) -> tuple[Any, Any]:
    b, d = request["b"], request["d"]
    return np.concatenate([b, np.full(len(d), -np.inf)]), np.concatenate([b, d])


def by_clarabel(request: Request, points: Sequence[Any], seconds: float) -> Iterator[Outcome]:
    b, lower, upper = (request[key] for key in ("b", "lower", "upper"))
    identity, low, high = sparse.identity(len(lower), format="csr"), lower > -np.inf, upper < np.inf
    matrix = _stacked(request, -identity[low], identity[high])
    side = np.concatenate([b, request["d"], -lower[low], upper[high]])
    cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(len(side) - len(b))]
    settings, hessian = clarabel.DefaultSettings(), identity.tocsc()
    settings.verbose, settings.time_limit, settings.max_threads = False, seconds, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
    solver = None
    for v in points:
        started = time.perf_counter()
        if solver is not None and solver.is_data_update_allowed():
            solver.update(q=-v)
        else:
            solver = clarabel.DefaultSolver(hessian, -v, matrix, side, cones, settings)
        solved = solver.solve()
        empty = solved.status == clarabel.SolverStatus.PrimalInfeasible
        yield _outcome(request, v, started, solved.x, solved.z, empty=empty)


def by_osqp(request: Request, points: Sequence[Any], seconds: float) -> Iterator[Outcome]:
    identity, (low, high) = sparse.identity(len(points[0]), format="csc"), _row_limits(request)
    limits = np.append(low, request["lower"]), np.append(high, request["upper"])
    matrix, solver = _stacked(request, identity), osqp.OSQP()
    settings = {"eps_abs": 1e-9, "eps_rel": 1e-10, "max_iter": 10**6, "time_limit": seconds}
    for count, v in enumerate(points):
        started = time.perf_counter()
        if count:
            solver.update(q=-v)
        else:
            solver.setup(identity, -v, matrix, *limits, verbose=False, **settings)
        solved = solver.solve(raise_error=False)
        empty = solved.info.status == "primal infeasible"
        yield _outcome(request, v, started, solved.x, solved.y, empty=empty)


def by_daqp(request: Request, points: Sequence[Any], seconds: float) -> Iterator[Outcome]:
    width, (low, high) = len(points[0]), _row_limits(request)
    matrix, identity = _stacked(request).toarray(order="C"), np.eye(width)
    bounds = width if np.isfinite([request["lower"], request["upper"]]).any() else 0
    upper = np.append(request["upper"][:bounds], high)
    lower = np.append(request["lower"][:bounds], low)
    senses = np.zeros(len(upper), np.intc)
    senses[bounds : bounds + len(request["b"])] = 5  # DAQP's code for an equality
    settings, model = {"primal_tol": 1e-10, "time_limit": seconds}, daqp.Model()
    for count, v in enumerate(points):
        started = time.perf_counter()
        if len(points) == 1:
            x, _, flag, found = daqp.solve(identity, -v, matrix, upper, lower, senses, **settings)
        else:
            if count:
                model.update(f=-v)
            else:
                model.setup(identity, -v, matrix, upper, lower, senses)
                model.settings = settings
            x, _, flag, found = model.solve()
        yield _outcome(request, v, started, x, found["lam"][bounds:], empty=flag == -1)


def peers_for(request: Request) -> dict[str, Peer]:
    """Those that can take the set. The likeliest to win comes first, and so is never stopped."""
    width, height = len(request["lower"]), len(request["b"]) + len(request["d"])
    general: dict[str, Peer] = {"PIQP": by_piqp, "Clarabel": by_clarabel, "OSQP": by_osqp}
    if sparse.issparse(request["A"]):
        is_small = (height + width) * width <= _MOST_DAQP_ENTRIES
        return general | {"DAQP": by_daqp} if is_small else general
    return {"DAQP": by_daqp, **general} if width <= _WIDEST_DENSE else general
