"""`/solve/lasso`."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.fields import NonNegative, param, published_as
from proxserve.core.solvers.lasso.path import model_of
from proxserve.schemas.base import ReplyNumber, convergence, described
from proxserve.schemas.lasso.regression import EXAMPLE_DATA, Regression, RegressionReply


class LassoReply(RegressionReply):
    coef: Annotated[
        Array,
        published_as("ReplyCoefficients"),
        described("In the units of `X`, with a row for each class or response if it has several."),
    ]
    intercept: Annotated[float | Array, published_as("ReplyIntercept")]
    objective: ReplyNumber
    gap: Annotated[float, described("The duality gap over the objective: a bound on its error.")]


class LassoRequest(Regression):
    """Minimise the weighted mean of a loss, by default (y - X coef - intercept)^2 / 2, plus
    alpha * sum(penalty_weight * (l1_ratio * abs(coef) + (1 - l1_ratio) * coef^2 / 2)).

    This is scikit-learn's scaling. `family` chooses the loss, and `groups` puts the penalty on
    norms. The reply's `gap` bounds the objective's relative error.
    """

    path = "/solve/lasso"
    other_names = (
        "lasso glmnet glm regression logistic_regression poisson_regression ridge "
        "ridge_regression enet group_lasso"
    )
    summary = "Fit a lasso or an elastic net"
    example = {**EXAMPLE_DATA, "alpha": 0.5}
    reply = LassoReply

    alpha: NonNegative = param("The strength of the penalty.", also="lambda lam penalty")

    @property
    def light(self) -> bool:
        """Only the solver for one Gaussian response announces its long steps."""
        is_one_response = isinstance(self.y, np.ndarray) and self.y.ndim < 2
        return is_one_response and self.family == "gaussian" and self.groups is None

    def compute(self) -> Mapping[str, Any]:
        problem = self._problem()
        start = self._start(problem)
        model = model_of(problem, self._limits())
        found = model.fit(self.alpha, start)
        return {
            "coef": found.coef,
            "intercept": found.intercept,
            "objective": found.objective,
            "gap": found.gap,
            "alpha_max": model.alpha_max(self.l1_ratio),
            **self._classes(),
            **convergence(found.report),
        }
