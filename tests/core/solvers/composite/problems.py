"""Small composite problems, each with its definition for cvxpy."""

from functools import cache

import cvxpy as cp
import numpy as np

from tests.support import answer

SMOOTH_METHODS = ["newton", "lbfgs"]
GRADIENT_METHODS = ["proximal_gradient", "fista"]
SPLITTING_METHODS = ["admm", "primal_dual"]
PROX_METHODS = GRADIENT_METHODS + SPLITTING_METHODS
METHODS = SMOOTH_METHODS + PROX_METHODS

_generator = np.random.default_rng(0)
A = _generator.standard_normal((30, 6))
W = _generator.standard_normal(6)
B = A @ W + _generator.standard_normal(30)
LABELS = np.sign(_generator.standard_normal(30))
DIFFERENCES = np.diff(np.eye(6), axis=0)


def term(operator, matrix=None, offset=None, **parameters):
    return {"function": {"operator": operator, **parameters}, "matrix": matrix, "offset": offset}


def solve(*terms, run=None, **fields):
    return answer("/solve/composite", {"terms": list(terms), **fields}, run)


def minimum(shape, definition):
    """cvxpy's least value and minimiser, for a definition that gives (objective, constraints)."""
    x = cp.Variable(shape)
    objective, constraints = definition(x)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10), x.value


SQUARES = term("l2_squared", A, -B)


def squares(x):
    return cp.sum_squares(A @ x - B) / 2


# name: the terms, the definition, and the methods that apply
PROBLEMS = {
    "logistic ridge": (
        [term("logistic", A, labels=LABELS), term("l2_squared", weight=0.1)],
        lambda x: (cp.sum(cp.logistic(-cp.multiply(LABELS, A @ x))) + cp.sum_squares(x) / 20, []),
        METHODS,
    ),
    "log sum exp": (
        [term("log_sum_exp", A, B), term("least_squares", A=A[:8], b=B[:8])],
        lambda x: (cp.log_sum_exp(A @ x + B) + cp.sum_squares(A[:8] @ x - B[:8]) / 2, []),
        METHODS,
    ),
    "barrier that excludes the start": (
        [SQUARES, term("neg_log", weight=10)],
        lambda x: (squares(x) - 10 * cp.sum(cp.log(x)), []),
        METHODS,
    ),
    "lasso": (
        [SQUARES, term("l1", weight=10)],
        lambda x: (squares(x) + 10 * cp.norm1(x), []),
        PROX_METHODS,
    ),
    "shifted simplex": (
        [SQUARES, term("simplex", offset=0.25, total=3)],
        lambda x: (squares(x), [x + 0.25 >= 0, cp.sum(x + 0.25) == 3]),
        PROX_METHODS,
    ),
    "fused in a box": (
        [SQUARES, term("l1", DIFFERENCES, weight=3), term("box", lower=-0.5, upper=0.5)],
        lambda x: (squares(x) + 3 * cp.norm1(cp.diff(x)), [cp.abs(x) <= 0.5]),
        SPLITTING_METHODS,
    ),
    "linear programme": (
        [term("linear", a=W), term("box", A, upper=1)],
        lambda x: (W @ x, [A @ x <= 1]),
        SPLITTING_METHODS,
    ),
    "norm in a ball": (
        [term("l2", A, -B), term("l2_ball", DIFFERENCES, radius=0.5)],
        lambda x: (cp.norm(A @ x - B), [cp.norm(cp.diff(x)) <= 0.5]),
        SPLITTING_METHODS,
    ),
}


@cache
def reference(name):
    return minimum(6, PROBLEMS[name][1])
