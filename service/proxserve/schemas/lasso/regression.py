"""What a single fit and a path share."""

from typing import Annotated, Any, NotRequired

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, PlainValidator, WithJsonSchema

from proxserve.core.arrays import Array, Indices, as_matrix, first_index, fit
from proxserve.core.fields import (
    EmptyIsAbsent,
    ExtendedNumbers,
    Flag,
    Iterations,
    Lower,
    MatrixLike,
    NonNegative,
    OptionalNumbers,
    Positive,
    Range,
    Unboxed,
    Upper,
    Vector,
    param,
    published_as,
)
from proxserve.core.numerics.bounds import require_box
from proxserve.core.run import current_run
from proxserve.core.solvers.lasso.problem import Problem
from proxserve.core.solvers.lasso.solver import Limits
from proxserve.core.solvers.lasso.units import Penalty
from proxserve.errors import EmptySet, InvalidInput
from proxserve.schemas.base import Computation, Convergence, ReplyNumber, described
from proxserve.schemas.lasso.labels import Label, Labels, labels_in
from proxserve.schemas.lasso.response import Family, Response, as_numbers

_USUAL_ITERATIONS = 1000
_EVEN = np.ones(1)
_CONVERTED = Field(validate_default=True)

EXAMPLE_DATA = {
    "X": [[1, 2, 0], [2, 1, 1], [3, 4, 0], [4, 3, 1], [5, 6, 1], [6, 5, 0], [7, 8, 1], [8, 7, 0]],
    "y": [1.2, 3.9, 4.8, 8.3, 8.7, 12.4, 12.9, 15.8],
}


def _booleans_as_numbers(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_booleans_as_numbers, value))
    return float(value) if isinstance(value, bool) else value


NonNegativeVector = Annotated[Annotated[Vector, Range(at_least=0)] | None, EmptyIsAbsent]
_Weights = Annotated[Annotated[ExtendedNumbers, Range(at_least=0)] | None, EmptyIsAbsent]
_Features = Annotated[MatrixLike, BeforeValidator(_booleans_as_numbers), published_as("Features")]
_Groups = Annotated[
    Labels,
    PlainValidator(lambda value: labels_in(value)),
    WithJsonSchema({"type": "array", "items": {"type": ["number", "string"]}}),
]


class RegressionReply(Convergence):
    alpha_max: Annotated[
        ReplyNumber, described("The least alpha that zeroes every penalised column.")
    ]
    classes: NotRequired[Annotated[list[Label], described("The distinct classes of y, sorted.")]]


class Regression(Computation):
    """The fields that a single fit and a path share."""

    model_config = ConfigDict(validate_default=False)  # it would be half of a small validation

    X: _Features = param(
        "A row for each sample; dense or sparse. Booleans count as 0 and 1.", also="A features data"
    )
    family: Annotated[Family, Unboxed] = param(
        "The loss: half this family's deviance.", "gaussian", also="loss"
    )
    y: Response = param(
        "Each sample's response, class or count; or a row of responses.",
        also="b response target labels",
    )
    offset: OptionalNumbers = param("Added to each sample's linear predictor.", None)
    l1_ratio: Annotated[NonNegative, Range(at_most=1)] = param("1 is the lasso, 0 ridge.", 1.0)
    fit_intercept: Flag = param("Whether to fit an unpenalised intercept.", True, also="intercept")
    standardize: Flag = param(
        "Penalise as if each column had standard deviation 1.", False, also="normalize standardise"
    )
    sample_weight: NonNegativeVector = param("The weight of each sample.", None, also="weights")
    penalty_weight: _Weights = param(
        'For each column: 0 leaves it unpenalised, "inf" excludes it.', None, also="penalty_factor"
    )
    groups: Annotated[_Groups | None, EmptyIsAbsent] = param(
        "A label for each column, for a penalty on the norm of each group.", None
    )
    group_weights: _Weights = param(
        "For each group, in the order of sorted labels; the root of its size if absent.", None
    )
    lower: Annotated[Lower, _CONVERTED] = param("Lower bounds on the coefficients.", None)
    upper: Annotated[Upper, _CONVERTED] = param("Upper bounds on the coefficients.", None)
    warm_start: OptionalNumbers = param("Coefficients to start from.", None)
    tol: Positive = param("The relative duality gap to reach.", 1e-8)
    max_iterations: Iterations | None = param("Working sets for each alpha; 1,000 if absent.", None)

    def _limits(self) -> Limits:
        self.warn_if_loose(self.tol)
        usual = min(_USUAL_ITERATIONS, current_run().iteration_cap)
        return Limits(self.tol, self.max_iterations or usual)

    def _problem(self) -> Problem:
        rows = self.X.shape[0] if self.X.ndim == 2 else None
        y = as_numbers(self.y, self.family, rows)
        if rows not in (None, len(y)):
            what = "rows" if y.ndim == 2 and self.family == "gaussian" else "entries"
            raise InvalidInput(f"has {len(y)} {what}, but X has {rows} rows", "y")
        x = as_matrix(self.X, "X", height=len(y))
        width = x.shape[1]
        current_run().require_entries(width * y[0].size, "coef", "X")
        weight, groups = self._column_weights(width, y.ndim == 2 and self.family == "gaussian")
        lower = _per_column(self.lower, width, "lower")
        upper = _per_column(self.upper, width, "upper")
        if not self.model_fields_set.isdisjoint(("lower", "upper")):
            _check_bounds(lower, upper, weight, groups is None)
        penalty = Penalty(self.l1_ratio, self.standardize, weight, lower, upper)
        model = self.family, self._offset(y), groups
        return Problem(x, y, self._sample_weight(len(y)), self.fit_intercept, penalty, *model)

    def _sample_weight(self, height: int) -> Array | None:
        if self.sample_weight is None:
            return None
        weight = fit(self.sample_weight, (height,), "sample_weight")
        if not weight.any():
            raise InvalidInput("must have a positive entry", "sample_weight")
        if isinstance(self.y, Labels):
            totals = np.bincount(self.y.ranks, weight / weight.max())
            if not totals.all():
                cause = f"is 0 for all of class {self.y.name(int(totals.argmin()))}"
                raise InvalidInput(cause, "sample_weight")
        return weight

    def _offset(self, y: Array) -> Array | None:
        if (offset := self.offset) is None:
            return None
        if y.ndim == 2 and offset.shape == y.shape[:1]:
            offset = offset[:, np.newaxis]
        return fit(offset, y.shape, "offset")

    def _column_weights(self, width: int, is_joint: bool) -> tuple[Array, Indices | None]:
        """Each column's weight times its group's; and the groups, if the penalty is on norms."""
        weight = _EVEN if self.penalty_weight is None else self.penalty_weight
        weight = _per_column(weight, width, "penalty_weight")
        if self.groups is None:
            if self.group_weights is not None:
                raise InvalidInput("needs groups", "group_weights")
            return weight, np.arange(width) if is_joint else None
        groups = self.groups.ranks
        if len(groups) != width:
            raise InvalidInput(f"has {len(groups)} labels, but X has {width} columns", "groups")
        sizes = np.bincount(groups)
        own = np.sqrt(sizes) if self.group_weights is None else self.group_weights
        own = fit(own, sizes.shape, "group_weights")[groups]
        weight = np.where(np.isinf(weight) | np.isinf(own), np.inf, weight * own)
        is_entrywise = len(sizes) == width and not is_joint and self.family != "multinomial"
        return weight, None if is_entrywise else groups

    def _start(self, problem: Problem) -> Array | None:
        if self.warm_start is None:
            return None
        return fit(self.warm_start, problem.coef_shape, "warm_start")

    def _classes(self) -> dict[str, list[Label]]:
        return {"classes": self.y.distinct} if isinstance(self.y, Labels) else {}


def _per_column(array: Array, width: int, name: str) -> Array:
    """One entry for each column, or one for them all."""
    return array.reshape(1) if array.size == 1 else fit(array, (width,), name)


def _check_bounds(lower: Array, upper: Array, weight: Array, is_entrywise: bool) -> None:
    for name, is_bound in (("lower", lower > -np.inf), ("upper", upper < np.inf)):
        if not is_entrywise and is_bound.any():
            cause = "needs a penalty on each entry, and groups and several responses have norms"
            raise InvalidInput(cause, name)
    require_box(*np.broadcast_arrays(lower, upper))
    if (torn := (weight == np.inf) & ((lower > 0) | (upper < 0))).any():
        column = first_index(torn)[0]
        raise EmptySet(f"excludes column {column}, whose bounds do not allow 0", "penalty_weight")
