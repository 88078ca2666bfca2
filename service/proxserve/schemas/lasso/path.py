"""`/solve/lasso/path`."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, NotRequired, Self

import numpy as np
from pydantic import ModelWrapValidatorHandler, model_validator
from scipy import sparse
from typing_extensions import TypedDict

from proxserve.core.arrays import Array, Indices
from proxserve.core.fields import (
    Count,
    EmptyIsAbsent,
    Flag,
    Integer,
    Positive,
    Range,
    param,
    published_as,
)
from proxserve.core.run import Report, combined, current_run
from proxserve.core.solvers.lasso.path import Path, choose_alpha, cross_validate, grid, model_of
from proxserve.core.solvers.lasso.problem import Fit, Problem
from proxserve.core.solvers.lasso.solver import Limits
from proxserve.errors import InvalidInput
from proxserve.schemas.base import ReplyNumbers, ReplyVector, convergence, described
from proxserve.schemas.lasso.folds import Folds, fold_of_each_row
from proxserve.schemas.lasso.labels import Labels
from proxserve.schemas.lasso.regression import (
    EXAMPLE_DATA,
    NonNegativeVector,
    Regression,
    RegressionReply,
)

_USUAL_ALPHAS = 100
_MOST_ALPHAS = 10_000


class CrossValidation(TypedDict):
    """An alpha that some fold had no time for has the error "inf"."""

    errors: Annotated[list[ReplyNumbers], described("Held-out mean deviance, a row for each fold.")]
    mean_error: Annotated[ReplyNumbers, described("Its average over the folds.")]
    standard_error: Annotated[ReplyNumbers, described("The standard error of that average.")]
    alpha_best: Annotated[float, described("The alpha of least `mean_error`.")]
    alpha_1se: Annotated[float, described("The largest alpha within one standard error of it.")]
    index_best: Annotated[int, described("The place of `alpha_best` in `alphas`, from 0.")]
    index_1se: Annotated[int, described("That of `alpha_1se`.")]


class PathReply(RegressionReply):
    alphas: ReplyVector
    coefs: Annotated[Array, published_as("ReplyPath"), described("A `coef` for each alpha.")]
    intercepts: Annotated[Array, published_as("ReplyCoefficients")]
    objectives: ReplyNumbers
    gaps: ReplyVector
    nonzeros: Annotated[list[int], described("How many entries of each `coef` are not 0.")]
    deviance_explained: Annotated[
        ReplyNumbers, described("1 less the deviance over that of the intercept alone.")
    ]
    cv: NotRequired[Annotated[CrossValidation, described("If asked for, and an alpha finished.")]]


class _Fits:
    """The fits at falling alphas. Their coefficients are kept in the form that the reply wants."""

    def __init__(
        self, count: int, shape: tuple[int, ...], is_sparse: bool, most: int | None
    ) -> None:
        self._size, self._most, self._stored = math.prod(shape), most, 0
        if not is_sparse:
            current_run().require_entries(count * self._size, "coefs")
        self._dense = None if is_sparse else np.empty((count, *shape))
        self._rows: list[tuple[Indices, Array]] = []
        self._figures: list[tuple[Any, ...]] = []

    def keep(self, rank: int, fit: Fit) -> bool:
        nonzeros = int(np.count_nonzero(fit.coef != 0))  # floats are counted one call at a time
        if self._most is not None and nonzeros > self._most:
            if rank == 0:
                cause = f"is below the {nonzeros} non-zeros of the fit at the largest alpha"
                raise InvalidInput(cause, "max_nonzero")
            return False
        if self._dense is None:
            self._stored += nonzeros
            current_run().require_entries(self._stored, "coefs")
            places = np.flatnonzero(fit.coef)
            self._rows.append((places, fit.coef.reshape(-1)[places]))
        else:
            self._dense[rank] = fit.coef
        self._figures.append((fit.intercept, fit.objective, fit.gap, nonzeros, fit.explained))
        return True

    def fields(self, ranks: Indices) -> dict[str, Any]:
        """The reply's fields, for the fits of those ranks."""
        names = "intercepts", "objectives", "gaps", "nonzeros", "deviance_explained"
        columns = zip(names, zip(*self._figures, strict=True), strict=True)
        figures = {name: np.array(column)[ranks] for name, column in columns}
        if self._dense is not None:
            in_order = (ranks[1:] > ranks[:-1]).all()
            return {
                "coefs": self._dense[: len(ranks)] if in_order else self._dense[ranks],
                **figures,
            }
        places, values = map(
            np.concatenate, zip(*(self._rows[rank] for rank in ranks), strict=True)
        )
        starts = np.concatenate([[0], figures["nonzeros"].cumsum()])
        parts = values, places.astype(np.int32), starts.astype(np.int32)
        return {"coefs": sparse.csr_array(parts, shape=(len(ranks), self._size)), **figures}


class PathRequest(Regression):
    """Fit a lasso or an elastic net at many alphas, each from the one before.

    Give `alphas`, or let them fall geometrically from `alpha_max`. `cv` adds cross-validation.
    """

    path = "/solve/lasso/path"
    other_names = "lasso_path lasso_cv cv_glmnet lars cross_validation"
    summary = "Fit a lasso path, with cross-validation"
    example = {**EXAMPLE_DATA, "n_alphas": 5, "cv": 4}
    reply = PathReply

    alphas: NonNegativeVector = param(
        "The alphas, in any order, which the reply keeps.", None, also="lambda lambdas"
    )
    n_alphas: Annotated[Integer, Range(at_least=1, at_most=_MOST_ALPHAS)] | None = param(
        "How many alphas to choose; 100 if absent.", None, also="nlambda"
    )
    alpha_min_ratio: Annotated[Positive, Range(at_most=1)] | None = param(
        "The last alpha over the first; if absent 0.001, or less under a ridge term.",
        None,
        also="eps lambda_min_ratio",
    )
    cv: Annotated[Folds | None, EmptyIsAbsent] = param(
        "A number of contiguous folds, or a fold label for each row.",
        None,
        also="nfolds foldid folds",
    )
    cv_seed: Count | None = param(
        "Shuffles a number of folds, within each class if any.", None, also="random_state seed"
    )
    sparse: Flag = param("Whether `coefs` comes as a CSR matrix.", False)
    max_nonzero: Count | None = param(
        "The path ends before a fit with more non-zeros.", None, also="dfmax"
    )

    @model_validator(mode="wrap")
    @classmethod
    def _as_meant(cls, given: Any, checked: ModelWrapValidatorHandler[Self]) -> Self:
        """Warn of scikit-learn's habits, which show only in the fields as they were written."""
        request = checked(given)
        alphas, labels = given.get("alphas"), given.get("cv")
        if isinstance(alphas, int | float) and alphas >= 2 and alphas % 1 == 0:
            cause = "is one alpha, not a count; the count is n_alphas, and a list says one alpha"
            request.warn("single_alpha", cause, "alphas")
        if isinstance(labels, list | np.ndarray) and -1 in labels:
            cause = "has the label -1, which is held out like any other, unlike in PredefinedSplit"
            request.warn("fold_minus_one", cause, "cv")
        return request

    def _warn_at_end_of_grid(self, best: float, alphas: Array, alpha_max: float) -> None:
        """No better alpha lies below 0, nor above alpha_max, where the fit stops changing."""
        if len(np.unique(alphas)) < 3:  # every choice is an end
            return
        if 0 < best == alphas.min():
            was_cut = len(alphas) < self.count()
            end, beyond, field = "least", "smaller", "max_nonzero" if was_cut else "alpha_min_ratio"
        elif alphas.max() == best < alpha_max and not math.isclose(best, alpha_max):
            end, beyond, field = "largest", "larger", "alphas"
        else:
            return
        cause = f"alpha_best is the {end} alpha tried, so a {beyond} one may be better"
        if field == "alpha_min_ratio" and not self.standardize:
            cause += "; if the columns have different units, set standardize"
        is_given = self.alphas is not None and field == "alpha_min_ratio"
        self.warn("alpha_at_end_of_grid", cause, "alphas" if is_given else field)

    def count(self) -> int:
        if self.alphas is None:
            return self.n_alphas or _USUAL_ALPHAS
        if self.n_alphas is not None or self.alpha_min_ratio is not None:
            raise InvalidInput("cannot be given with n_alphas or alpha_min_ratio", "alphas")
        if len(self.alphas) > _MOST_ALPHAS:
            raise InvalidInput(f"must have at most {_MOST_ALPHAS:,} entries", "alphas")
        return len(self.alphas)

    def _fold_of_each_row(self, problem: Problem, alphas: int) -> Indices | None:
        if self.cv_seed is not None and not isinstance(self.cv, int):
            raise InvalidInput("needs cv to be a number of folds", "cv_seed")
        if self.cv is None:
            return None
        classes = self.y if isinstance(self.y, Labels) else None
        folds = fold_of_each_row(self.cv, self.cv_seed, problem.shares(), classes)
        current_run().require_entries((int(folds.max()) + 1) * alphas, "the table of errors", "cv")
        return folds

    def _verdict(self, rmse: Array, alphas: Array, top: float) -> dict[str, Any]:
        """`cv`, for the reply's alphas, from the errors at the largest of them."""
        ranks = np.argsort(-alphas, kind="stable").argsort()
        found, finished = choose_alpha(rmse), ranks < rmse.shape[1]
        best, within_1se = (
            int((ranks == rank).argmax()) for rank in (found.best, found.within_1se)
        )
        if finished.all():
            self._warn_at_end_of_grid(float(alphas[best]), alphas, top)
        figures = {
            name: np.where(finished, getattr(found, name).take(ranks, axis=-1, mode="clip"), np.inf)
            for name in ("errors", "mean_error", "standard_error")
        }
        chosen = {"alpha_best": float(alphas[best]), "alpha_1se": float(alphas[within_1se])}
        return figures | chosen | {"index_best": best, "index_1se": within_1se}

    def prepared(self) -> tuple[Problem, Limits, Array | None, Indices | None]:
        """The problem, its limits, any warm start and any fold of each row, all checked."""
        problem, limits, count = self._problem(), self._limits(), self.count()
        return problem, limits, self._start(problem), self._fold_of_each_row(problem, count)

    def concluded(
        self, fields: Mapping[str, Any], rmse: Array, reports: list[Report]
    ) -> Mapping[str, Any]:
        """The reply, from the fields of the path on all rows and the folds' errors."""
        reply = {**fields, **self._classes()}
        if rmse.size:
            reply["cv"] = self._verdict(rmse, fields["alphas"], float(fields["alpha_max"]))
        return {**reply, **convergence(combined(reports))}

    def compute(self) -> Mapping[str, Any]:
        problem, limits, start, folds = self.prepared()
        whole = WholePath(self, problem, limits, start, self.alphas)
        rmse, fold_reports = np.empty((0, 0)), list[Report]()
        if folds is not None:
            rmse, fold_reports = cross_validate(whole, problem, limits, whole.falling, folds)
        return self.concluded(whole.finish(), rmse, whole.reports + fold_reports)


class WholePath(Path):
    """The path on all rows. Without `alphas` it chooses them."""

    def __init__(
        self,
        request: PathRequest,
        problem: Problem,
        limits: Limits,
        start: Array | None,
        alphas: Array | None,
    ) -> None:
        count = request.count()
        self._fits = _Fits(count, problem.coef_shape, request.sparse, request.max_nonzero)
        # The path takes the model out of this list, since each fold needs as much memory again.
        made = [model_of(problem, limits)]
        self._alpha_max = made[0].alpha_max(request.l1_ratio)
        if alphas is None:
            alphas = grid(made[0], request.l1_ratio, count, request.alpha_min_ratio)
        self._order = np.argsort(-alphas, kind="stable")
        self.alphas, self.falling = alphas, alphas[self._order]
        super().__init__(
            lambda: made.pop() if made else model_of(problem, limits), self._fits.keep, start
        )

    def finish(self) -> dict[str, Any]:
        """Its fields of the reply."""
        if len(self.reports) < len(self.alphas) and not self.is_cut:
            self.advance(self.falling, to_the_end=True)
        ranks = self._order[: len(self.reports)].argsort()
        alphas = self.falling[ranks]
        return {"alphas": alphas, **self._fits.fields(ranks), "alpha_max": self._alpha_max}
