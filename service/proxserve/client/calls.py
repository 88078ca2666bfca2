"""The methods of every client. Each describes a call, and leaves carrying it out to the client."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Generic, TypeVar

from proxserve.client.arguments import Body, as_classes
from proxserve.client.errors import error_of
from proxserve.client.progress import Progress
from proxserve.client.replies import with_arrays
from proxserve.client.results import (
    EvaluateResult,
    LassoPathResult,
    LassoResult,
    Operator,
    ProjectResult,
    ProxResult,
    SolveResult,
    StoredArray,
)
from proxserve.errors import UnknownOperator, quoted
from proxserve.wire.problems import problem

Result = TypeVar("Result")
ARRAYS = "arrays"

_WITH_CLASSES = ("binomial", "multinomial")
_PATH_SAFE = re.compile(r"[\w-]{1,100}", re.ASCII)


@dataclass(frozen=True, slots=True)
class Call(Generic[Result]):
    method: str
    path: str
    read: Callable[[dict[str, Any]], Result]
    body: Body | None = None
    time_limit: float = 0
    progress: Progress = False
    headers: Mapping[str, str] | None = None


def _computation(
    path: str, result: Callable[[dict[str, Any]], Result], progress: Progress, /, **fields: Any
) -> Call[Result]:
    asked = fields.get("time_limit")
    time_limit = float(asked) if isinstance(asked, Real) else 0
    return Call(
        "POST", path, lambda reply: result(with_arrays(reply)), Body(fields), time_limit, progress
    )


def _operator_path(verb: str, operator: str) -> str:
    if not _PATH_SAFE.fullmatch(operator):
        raise error_of(problem(UnknownOperator(f"no operator is named {quoted(operator)}")))
    return f"{verb}/{operator}"


def prox(
    operator: str, v: Any, step: Any = 1.0, *, progress: Progress = False, **fields: Any
) -> Call[ProxResult]:
    """The minimiser of weight * f(x) + sum((x - v)^2 / (2 step)). `step` may be an array.

    `fields` are the operator's parameters, and `weight`, `batch`, `direction` and `time_limit`.
    """
    path = _operator_path("prox", operator)
    return _computation(path, ProxResult, progress, v=v, step=step, **fields)


def project(
    operator: str, v: Any, *, progress: Progress = False, **fields: Any
) -> Call[ProjectResult]:
    """The point of a set that is nearest to `v`.

    `fields` are the set's parameters, and `step`, `batch`, `direction` and `time_limit`.
    """
    path = _operator_path("project", operator)
    return _computation(path, ProjectResult, progress, v=v, **fields)


def evaluate(function: Mapping[str, Any], x: Any, **fields: Any) -> Call[EvaluateResult]:
    """The value at `x` of a function such as `{"operator": "l1", "weight": 0.5}`."""
    return _computation("evaluate", EvaluateResult, False, function=function, x=x, **fields)


def lasso(
    X: Any, y: Any, alpha: float, *, progress: Progress = False, **fields: Any
) -> Call[LassoResult]:
    """The lasso or elastic net, in scikit-learn's scaling.

    `fields` are `family`, `offset`, `l1_ratio`, `fit_intercept`, `sample_weight`,
    `penalty_weight`, `groups`, `group_weights`, `lower`, `upper`, `standardize`, `warm_start`,
    `tol`, `max_iterations` and `time_limit`.
    """
    y = as_classes(y) if fields.get("family") in _WITH_CLASSES else y
    return _computation("solve/lasso", LassoResult, progress, X=X, y=y, alpha=alpha, **fields)


def lasso_path(
    X: Any, y: Any, *, progress: Progress = False, **fields: Any
) -> Call[LassoPathResult]:
    """The lasso at many alphas.

    `fields` are those of `lasso`, with `alphas` or `n_alphas` and `alpha_min_ratio`, and `cv`,
    `cv_seed`, `sparse` and `max_nonzero`.
    """
    y = as_classes(y) if fields.get("family") in _WITH_CLASSES else y
    return _computation("solve/lasso/path", LassoPathResult, progress, X=X, y=y, **fields)


def solve(
    terms: Sequence[Mapping[str, Any]], *, progress: Progress = False, **fields: Any
) -> Call[SolveResult]:
    """Minimise a sum of terms f(Kx + b), each `{"function": f, "matrix": K, "offset": b}`.

    K is a matrix, or a map such as `{"map": "gradient"}`. `fields` are `x0` or `shape`, and
    `complex`, `method`, `multipliers`, `tol`, `max_iterations` and `time_limit`.
    """
    return _computation("solve/composite", SolveResult, progress, terms=terms, **fields)


def store(array: Any) -> Call[StoredArray]:
    """Send an array once, for many calls. If the server evicts it, the client sends it again."""
    body = Body(array)

    def read(reply: dict[str, Any]) -> StoredArray:
        return StoredArray(reply["ref"], tuple(reply["shape"]), reply["dtype"], body.content)

    return Call("POST", ARRAYS, read, body)


def delete(array: StoredArray) -> Call[None]:
    """Remove an array from the server's store. `UnknownRefError` says that it was not there."""
    return Call("DELETE", f"{ARRAYS}/{array.ref}", lambda _: None)


def operators() -> Call[list[Operator]]:
    """The catalogue."""
    return Call("GET", "operators", lambda reply: list(map(Operator, reply["operators"])))
