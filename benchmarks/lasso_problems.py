"""The lasso benchmark's problems, and the gap by which it judges every solver.

The peers' interpreters import it, so it needs only numpy and scipy.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

GAP = 1e-8
REAL = ("diabetes64", "gasoline", "riboflavin", "colon", "leukemia", "we8there")

Data = tuple[Any, np.ndarray]


def load(file: Path) -> Data:
    with np.load(file) as arrays:
        if "X" in arrays:
            return np.ascontiguousarray(arrays["X"], float), arrays["y"].astype(float)
        parts = arrays["data"].astype(float), arrays["indices"], arrays["indptr"]
        return sparse.csr_array(parts, shape=tuple(arrays["shape"])), arrays["y"].astype(float)


def save(file: Path, x: Any, y: np.ndarray) -> None:
    if sparse.issparse(x):
        np.savez(file, data=x.data, indices=x.indices, indptr=x.indptr, shape=x.shape, y=y)
    else:
        np.savez(file, X=x, y=y)


def _with_response(x: Any, active: int, rng: np.random.Generator) -> Data:
    """A sparse truth, and noise a third the size of the signal."""
    truth = np.zeros(x.shape[1])
    truth[rng.choice(len(truth), active, replace=False)] = rng.standard_normal(active)
    signal = x @ truth
    return x, signal + signal.std() / 3 * rng.standard_normal(len(signal))


def correlated(height: int, width: int, active: int) -> Data:
    """Columns i and j correlate at 0.6^|i - j|."""
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((width, height))
    for j in range(1, width):
        columns[j] = 0.6 * columns[j - 1] + 0.8 * columns[j]
    return _with_response(np.ascontiguousarray(columns.T), active, rng)


def scattered(height: int, width: int, active: int) -> Data:
    """One entry in a thousand is not zero."""
    rng = np.random.default_rng(0)
    count = height * width // 1000
    where = tuple(rng.integers(size, size=count, dtype=np.int32) for size in (height, width))
    x = sparse.csr_array((rng.standard_normal(count), where), shape=(height, width))
    return _with_response(x, active, rng)


SYNTHETIC: dict[str, Callable[[], Data]] = {
    "correlated 500 x 10,000": partial(correlated, 500, 10_000, 50),
    "tall 100,000 x 200": partial(correlated, 100_000, 200, 40),
    "sparse 20,000 x 200,000": partial(scattered, 20_000, 200_000, 500),
}


@dataclass(frozen=True)
class Case:
    name: str
    data_set: str
    file: Path
    alphas: list[float]


def cases(data: Path | None, folder: Path, only: str) -> Iterator[Case]:
    """The cases whose name holds `only`. Their data is written to `folder`."""
    real = (
        {name: partial(load, data / "regression" / f"{name}.npz") for name in REAL} if data else {}
    )
    for number, (data_set, make) in enumerate({**real, **SYNTHETIC}.items()):
        shares = {f"{data_set}, {share}": [share] for share in (0.1, 0.01)}
        if data_set == "riboflavin":
            shares[f"{data_set}, path"] = np.geomspace(1, 0.01, 100).tolist()
        if wanted := [name for name in shares if only in name]:
            x, y = make()
            save(file := folder / f"{number}.npz", x, y)
            alpha_max = float(np.abs(x.T @ (y - y.mean())).max()) / len(y)
            for name in wanted:
                yield Case(name, data_set, file, [alpha_max * share for share in shares[name]])


def worst_gap(x: Any, y: np.ndarray, alphas: list[float], coefs: np.ndarray) -> float:
    """The largest relative duality gap, with the best intercept and the rescaled residual."""
    gaps = []
    for alpha, coef in zip(alphas, coefs, strict=True):
        residual = y - x @ coef
        residual -= residual.mean()
        level = alpha * len(y)
        theta = residual * level / max(level, np.abs(x.T @ residual).max())
        primal = residual @ residual / 2 + level * np.abs(coef).sum()
        gaps.append(1 - theta @ (y - y.mean() - theta / 2) / primal)
    return float(max(gaps))
