"""Estimators for scikit-learn, fitted in this process or by a server. They predict locally."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

try:
    from sklearn import exceptions
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    cause = "proxserve.sklearn needs scikit-learn 1.7 or later, which the extra `sklearn` installs"
    raise ImportError(cause) from error

from scipy import sparse, special

from proxserve.client import errors
from proxserve.client.clients import AsyncClient, Client
from proxserve.client.methods import CONVERGENCE_WARNING
from proxserve.client.results import Floats, LassoResult
from proxserve.local import LocalClient

__all__ = ["Lasso", "LassoClassifier"]

_FORMS = {"accept_sparse": ("csr", "csc"), "dtype": (np.float64, np.float32)}
_MOST = 2**31 - 1  # the highest that a limit can be set


class _ConvergenceWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """A filter for either library's warning catches it."""


class _Estimator(BaseEstimator):  # type: ignore[misc]
    coef_: Floats
    intercept_: float | Floats

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        standardize: bool = False,
        positive: bool = False,
        penalty_weight: Any = None,
        groups: Any = None,
        group_weights: Any = None,
        tol: float = 1e-8,
        max_iter: int = 1000,
        time_limit: float | None = None,
        warm_start: bool = False,
        client: Client | LocalClient | None = None,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.positive = positive
        self.penalty_weight = penalty_weight
        self.groups = groups
        self.group_weights = group_weights
        self.tol = tol
        self.max_iter = max_iter
        self.time_limit = time_limit
        self.warm_start = warm_start
        self.client = client

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _chosen_client(self) -> Client | LocalClient:
        if self.client is None:
            return LocalClient(max_entries=_MOST, max_iterations=_MOST)
        if isinstance(self.client, AsyncClient) or not hasattr(self.client, "lasso"):
            given = type(self.client).__name__
            raise TypeError(f"client must be a Client, a LocalClient or None, not {given}")
        return self.client

    def _flag(self, name: str) -> bool:
        """For the parameters that the service never sees, and so cannot judge."""
        if not isinstance(flag := getattr(self, name), bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {type(flag).__name__}")
        return bool(flag)

    def _starts(self, count: int) -> list[Floats | None]:
        """The rows of the last fit's `coef_`, if they are wanted and suit this one."""
        last = np.atleast_2d(getattr(self, "coef_", ()))
        is_usable = self._flag("warm_start") and last.shape == (count, self.n_features_in_)
        return list(last) if is_usable else [None] * count

    def _fitted(self, client: Client | LocalClient, X: Any, y: Any, **fields: Any) -> LassoResult:
        same = ("l1_ratio", "fit_intercept", "standardize", "tol", "time_limit")
        same_arrays = ("penalty_weight", "groups", "group_weights")
        fields |= {name: getattr(self, name) for name in (*same, *same_arrays)}
        if self._flag("positive"):
            fields["lower"] = 0
        usual = CONVERGENCE_WARNING.set(_ConvergenceWarning)
        try:
            return client.lasso(X, y, self.alpha, max_iterations=self.max_iter, **fields)
        finally:
            CONVERGENCE_WARNING.reset(usual)

    def _linear_predictor(self, X: Any) -> Floats:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, reset=False, **_FORMS)
        return np.asarray(X @ self.coef_.T + self.intercept_)

    @property
    def sparse_coef_(self) -> Any:
        return sparse.csr_array(np.atleast_2d(self.coef_))


class Lasso(MultiOutputMixin, RegressorMixin, _Estimator):  # type: ignore[misc]
    """The lasso or elastic net, with the objective of scikit-learn's `ElasticNet`.

    The parameters are the fields of `/solve/lasso`, but for `max_iter`, `positive`, `warm_start`
    (start from the last fit) and `client` (without one, it fits in this process). Each column of
    a matrix `y` is fitted by itself. `fit` sets `coef_`, `intercept_`, `n_iter_` and `dual_gap_`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        client = self._chosen_client()
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_FORMS)
        weight = _checked_weight(sample_weight, X.shape[0])
        targets = check_array(y, ensure_2d=False, input_name="y").reshape(X.shape[0], -1).T
        fits = [
            self._fitted(client, X, target, sample_weight=weight, warm_start=start)
            for target, start in zip(targets, self._starts(len(targets)), strict=True)
        ]

        def gathered(figures: list[Any]) -> Any:
            return np.array(figures) if len(figures) > 1 else figures[0]

        self.coef_ = gathered([fit.coef for fit in fits])
        intercepts = np.array([fit.intercept for fit in fits])
        self.intercept_ = intercepts if y.ndim == 2 else float(intercepts[0])
        self.n_iter_ = gathered([fit.iterations for fit in fits])
        self.dual_gap_ = gathered([fit.gap * fit.objective for fit in fits])
        return self

    def predict(self, X: Any) -> Floats:
        return self._linear_predictor(X)


class LassoClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """Logistic regression with the penalty of `Lasso`; multinomial for three classes or more.

    It minimises the mean loss, so `alpha` is `1 / (C * n_samples)` for `LogisticRegression`'s C.
    `class_weight` is a dict or "balanced". `fit` also sets `classes_`: those with any weight.
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        standardize: bool = False,
        positive: bool = False,
        penalty_weight: Any = None,
        groups: Any = None,
        group_weights: Any = None,
        class_weight: Any = None,
        tol: float = 1e-8,
        max_iter: int = 1000,
        time_limit: float | None = None,
        warm_start: bool = False,
        client: Client | LocalClient | None = None,
    ) -> None:
        # scikit-learn reads the parameters from this signature, so it has to list them all.
        given = locals()
        super().__init__(**{name: given[name] for name in _Estimator._get_param_names()})
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        client = self._chosen_client()
        X, y = validate_data(self, X, y, **_FORMS)
        check_classification_targets(y)
        weight = self._row_weights(y, _checked_weight(sample_weight, len(y)))
        if weight is not None and not (kept := np.isin(y, y[weight > 0])).all():
            X, y, weight = X[kept], y[kept], weight[kept]
        classes, ranks = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y needs two classes with any weight, but has {len(classes)} class")
        family, rows = ("binomial", 1) if len(classes) == 2 else ("multinomial", len(classes))
        starts = self._starts(rows)
        start = None if starts[0] is None else starts
        fit = self._fitted(client, X, ranks, family=family, sample_weight=weight, warm_start=start)
        self.classes_ = classes
        self.coef_, self.intercept_ = np.atleast_2d(fit.coef), np.atleast_1d(fit.intercept)
        self.n_iter_ = np.array([fit.iterations])
        self.dual_gap_ = fit.gap * fit.objective
        return self

    def _row_weights(self, y: NDArray[Any], weight: Floats | None) -> Floats | None:
        if self.class_weight is None:
            return weight
        weight = np.ones(len(y)) if weight is None else weight
        # A class with no weight cannot be balanced, but a dict may name it.
        counts = weight > 0 if isinstance(self.class_weight, str) else slice(None)
        classes, ranks = np.unique(y[counts], return_inverse=True)
        factors = compute_class_weight(
            self.class_weight, classes=classes, y=y[counts], sample_weight=weight[counts]
        )
        weight[counts] *= factors[ranks]
        return _checked_weight(weight, len(y), "class_weight")

    def decision_function(self, X: Any) -> Floats:
        """A score for each class; with two, only the log-odds of `classes_[1]`."""
        scores = self._linear_predictor(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_log_proba(self, X: Any) -> Floats:
        return np.asarray(special.log_softmax(self._scores(X), axis=1))

    def predict_proba(self, X: Any) -> Floats:
        return np.asarray(special.softmax(self._scores(X), axis=1))

    def predict(self, X: Any) -> NDArray[Any]:
        likeliest = self._scores(X).argmax(axis=1)
        return np.asarray(self.classes_[likeliest])

    def _scores(self, X: Any) -> Floats:
        scores = self._linear_predictor(X)
        return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores


def _checked_weight(given: Any, rows: int, name: str = "sample_weight") -> Floats | None:
    """A copy, with an entry for each row."""
    if given is None:
        return None
    given = np.full(rows, given) if np.isscalar(given) else given
    weight: Floats = check_array(
        given, ensure_2d=False, dtype=np.float64, copy=True, input_name=name
    )
    if weight.shape != (rows,):
        raise ValueError(f"{name} has shape {weight.shape}, but X has {rows} rows")
    if weight.min() < 0 or not weight.any():
        raise ValueError(f"{name} must have no negative weight, and one that is not zero")
    return weight
