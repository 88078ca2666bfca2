"""Times one peer of the lasso benchmark, in an interpreter that need not have proxserve.

`python -m benchmarks.lasso_peers NAME` reads jobs as JSON and writes the seconds for each.
"""

import importlib.metadata
import json
import multiprocessing
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.lasso_problems import GAP, correlated, load, worst_gap

Solve = Callable[[Any, np.ndarray, list[float], float], np.ndarray]

LARS, MISSED, UNFIT = "LARS of scikit-learn", "missed", "-"
_MANY = 10**6
_SECONDS_OF_REPEATS = 0.3


def _scikit_learn(x: Any, y: np.ndarray, alphas: list[float], tol: float) -> np.ndarray:
    from sklearn.linear_model import Lasso, lasso_path

    if len(alphas) > 1:
        return lasso_path(x - x.mean(0), y - y.mean(), alphas=alphas, tol=tol, max_iter=_MANY)[1].T
    tall = not sparse.issparse(x) and x.shape[0] > x.shape[1]
    return Lasso(alphas[0], tol=tol, max_iter=_MANY, precompute=tall).fit(x, y).coef_[None]


def _lars(x: Any, y: np.ndarray, alphas: list[float], tol: float) -> np.ndarray:
    """It is exact, and so has no tolerance. Its path is linear between the knots that it gives."""
    from sklearn.linear_model import lars_path

    is_path = len(alphas) > 1
    knots, _, coefs = lars_path(
        x - x.mean(0),
        y - y.mean(),
        Gram="auto",
        max_iter=10 * min(x.shape),
        alpha_min=alphas[-1],
        method="lasso",
        copy_X=False,
        copy_Gram=False,
        return_path=is_path,
    )
    if not is_path:
        return coefs[None]
    path = np.zeros((len(alphas), len(coefs)))
    for column in np.flatnonzero(coefs.any(axis=1)):
        path[:, column] = np.interp(alphas, knots[::-1], coefs[column, ::-1])
    return path


def _celer(x: Any, y: np.ndarray, alphas: list[float], tol: float) -> np.ndarray:
    from celer import Lasso, celer_path

    if len(alphas) > 1:
        centred = x - x.mean(0), y - y.mean()
        return celer_path(*centred, "lasso", alphas=alphas, tol=tol, max_iter=1000, prune=1)[1].T
    return Lasso(alphas[0], tol=tol, max_iter=1000).fit(x, y).coef_[None]


def _skglm(x: Any, y: np.ndarray, alphas: list[float], tol: float) -> np.ndarray:
    from skglm import Lasso

    # Its intercept is one more coordinate, which is slow unless the columns are centred.
    dense = not sparse.issparse(x)
    x, y = (x - x.mean(0), y - y.mean()) if dense else (x, y)
    model = Lasso(alphas[0], tol=tol * alphas[-1], max_iter=1000, fit_intercept=not dense)
    if len(alphas) > 1:
        return model.path(x, y, np.array(alphas))[1].T
    return model.fit(x, y).coef_[None]


def _adelie(x: Any, y: np.ndarray, alphas: list[float], tol: float) -> np.ndarray:
    import adelie

    state = adelie.grpnet(
        adelie.matrix.sparse(x) if sparse.issparse(x) else x,
        adelie.glm.gaussian(y),
        lmda_path=np.array(alphas),
        tol=tol**2,  # it bounds the squares of steps
        max_iters=100 * _MANY,
        early_exit=False,
        progress_bar=False,
    )
    return state.betas.toarray()


PEERS: dict[str, Solve] = {
    "skglm": _skglm,
    "celer": _celer,
    "adelie": _adelie,
    "scikit-learn": _scikit_learn,
    LARS: _lars,
}


def _by_columns(x: Any) -> Any:
    """The layout that every peer likes best."""
    return sparse.csc_matrix(x) if sparse.issparse(x) else np.asfortranarray(x)


def _attempts(solve: Solve, x: Any, y: np.ndarray, alphas: list[float], out: Connection) -> None:
    """Send None after each solve, then the median seconds at the loosest tolerance that serves."""

    def timed(tol: float) -> tuple[float, np.ndarray]:
        start = time.perf_counter()
        coefs = solve(x, y, alphas, tol)
        seconds = time.perf_counter() - start
        out.send(None)
        return seconds, coefs

    tol = 10 * GAP
    while tol > 1e-16:
        seconds, coefs = timed(tol)
        gap = worst_gap(x, y, alphas, coefs) if len(coefs) == len(alphas) else 1.0
        if gap <= GAP:
            repeats = min(int(_SECONDS_OF_REPEATS / seconds), 30) or int(seconds < 1)
            out.send(statistics.median_low([seconds, *(timed(tol)[0] for _ in range(repeats))]))
            return
        tol *= min(max(GAP / gap / 2, 1e-3), 0.3)
    out.send(MISSED)


def _seconds(solve: Solve, file: str, alphas: list[float], cap: float) -> float | str | None:
    """None if no solve reaches the gap within the cap. A fork is warm, and can be killed."""
    x, y = load(Path(file))
    if solve is _lars and sparse.issparse(x):
        return UNFIT
    context = multiprocessing.get_context("fork")
    inbox, outbox = context.Pipe(duplex=False)
    child = context.Process(target=_attempts, args=(solve, _by_columns(x), y, alphas, outbox))
    child.start()
    outbox.close()
    seconds = None
    try:
        while seconds is None and inbox.poll(cap):
            seconds = inbox.recv()
    except EOFError:
        pass
    child.kill()
    child.join()
    return seconds


def main(name: str) -> None:
    warnings.simplefilter("ignore")
    solve = PEERS[name]
    x, y = correlated(30, 40, 5)
    for matrix, alphas in ((x, [0.01]), (x, [0.1, 0.01]), (sparse.csr_array(x), [0.01])):
        if name != LARS or not sparse.issparse(matrix):
            solve(_by_columns(matrix), y, alphas, GAP)
    seconds = [_seconds(solve, *job) for job in json.load(sys.stdin)]
    version = importlib.metadata.version(name.split()[-1])
    print(json.dumps({"version": version, "seconds": seconds}))


if __name__ == "__main__":
    main(sys.argv[1])
