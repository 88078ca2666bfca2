"""What the calls return. With `batch=True`, each figure of a point becomes one for each point."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy import sparse

Floats = NDArray[np.float64]
Points = NDArray[Any]  # float64, or complex128 where the point is complex


class Record(Mapping[str, Any]):
    """An object of a reply. Its fields, also those of a later server, are attributes and keys."""

    def __init__(self, fields: Mapping[str, Any]) -> None:
        vars(self).update(fields)

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={self[name]!r}" for name in self)
        return f"{type(self).__name__}({fields})"


class Timings(Record):
    decode_ms: float
    compute_ms: float
    total_ms: float


class Multipliers(Record):
    equality: Floats
    inequality: Floats


class CrossValidation(Record):
    errors: Floats
    mean_error: Floats
    standard_error: Floats
    alpha_best: float
    alpha_1se: float
    index_best: int
    index_1se: int


NESTED_RECORDS = {"timings": Timings, "multipliers": Multipliers, "cv": CrossValidation}


class _Result(Record):
    timings: Timings
    warnings: Sequence[Record] = ()


class _PointResult(_Result):
    x: Points
    unique: bool | NDArray[np.bool_]
    derivative: Points | None = None
    step_derivative: float | Floats | None = None
    # Of an operator that iterates:
    converged: bool | NDArray[np.bool_] = True
    stopped: str | list[str] | None = None
    iterations: int | NDArray[np.int64] | None = None
    method: str | list[str] | None = None
    multipliers: Multipliers | None = None
    residuals: Mapping[str, Any] | None = None

    def __init__(self, fields: Mapping[str, Any]) -> None:
        # A point with no axes arrives as a number.
        points = {name: np.asarray(fields[name]) for name in ("x", "derivative") if name in fields}
        super().__init__({**fields, **points})


class ProxResult(_PointResult):
    value: float | Floats
    envelope: float | Floats


class ProjectResult(_PointResult):
    distance: float | Floats


class EvaluateResult(_Result):
    value: float | Floats


class _SolverResult(_Result):
    converged: bool
    stopped: str
    iterations: int
    method: str


class _RegressionResult(_SolverResult):
    alpha_max: float
    classes: NDArray[Any] | None = None


class LassoResult(_RegressionResult):
    coef: Floats
    intercept: float | Floats
    objective: float
    gap: float


class LassoPathResult(_RegressionResult):
    alphas: Floats
    coefs: "Floats | sparse.csr_array"
    intercepts: Floats
    objectives: Floats
    gaps: Floats
    nonzeros: NDArray[np.int64]
    deviance_explained: Floats
    cv: CrossValidation | None = None


class SolveResult(_SolverResult):
    x: Points
    objective: float
    convex: bool
    multipliers: list[Points]
    residuals: Mapping[str, float]
    history: list[Mapping[str, float]]
    # Of a problem that is proved to have no solution:
    diagnosis: str | None = None
    ray: Points | None = None

    def __init__(self, fields: Mapping[str, Any]) -> None:
        # A list that is empty, or whose entries happen to have one shape, arrives as an array.
        lists = {name: list(fields[name]) for name in ("multipliers", "history")}
        super().__init__({**fields, **lists})


class Job(Record):
    """A job as it stood when it was last asked after. Times are RFC 3339 text."""

    id: str
    status: str
    route: str
    created_at: str | None = None
    started_at: str | None = None
    finished_at: str | None = None
    expires_at: str | None = None
    progress: Mapping[str, Any] | None = None


class Operator(Record):
    """An entry of the catalogue."""

    name: str
    kind: str
    family: str
    formula: str
    description: str
    convex: bool
    capabilities: list[str]
    parameters: list[str]
    example: dict[str, Any]


@dataclass(frozen=True)
class StoredArray:
    """An array on the server. Pass it wherever an array is expected."""

    ref: str
    shape: tuple[int, ...]
    dtype: str
    # The bytes as they were sent: the caller's array may have changed by the time of an eviction.
    _body: bytes = field(repr=False, compare=False)
