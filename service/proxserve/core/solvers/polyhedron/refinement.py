"""Refinement of a projection's small entries, which a solve leaves with the rounding of the large.

Iterative refinement on the active set removes the residuals that exceed their own terms' rounding.
If the active set itself is wrong, the rows of large terms move into the objective by their
multipliers (Lagrangian relaxation), and the rest is solved afresh in its own units, in the manner
of scaled iterative refinement (Weber, Sager and Gleixner 2019).
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array
from proxserve.core.run import current_run
from proxserve.core.solvers.polyhedron.active_set import (
    BRIEF_WORK,
    WORK_IN_A_SECOND,
    active_set,
    work_of,
)
from proxserve.core.solvers.polyhedron.backward_error import GOOD, NOISE
from proxserve.core.solvers.polyhedron.certificates import Infeasible, proves_empty, refute_by
from proxserve.core.solvers.polyhedron.problem import FAR, Answer, Budget, Problem, largest
from proxserve.core.solvers.polyhedron.rows import Rows
from proxserve.core.tolerances import EPSILON, SOLVE_ROUNDING

Project = Callable[[Rows, int, Array, Array, Array, Array], tuple[Array, Array]]
"""From rows, the number of equalities, h, lower, upper and v to x and its multipliers."""

_SMALL = 1e-3  # of the largest entry: a change by NOISE of that leaves larger rows within 1e-10
_CORRECTIONS = 4  # where refinement converges at all, one or two steps are the rule
_MOST_CANCELLATION = 1e7  # the rounding of terms so much larger than an entry is 1e-9 of it
_SWEEPS = 30  # each passes a column's unit on to those that share a row with it
_SECONDS_IN_A_SWEEP = 3e-4  # at the least, for scipy's calls
_MOST_WORK = WORK_IN_A_SECOND


def refined(
    problem: Problem, answer: Answer, tol: float, budget: Budget, project: Project
) -> Answer:
    """The answer made accurate entry by entry, as far as can be afforded."""
    if answer.backward.entrywise > GOOD and work_of(problem, BRIEF_WORK) > BRIEF_WORK:
        answer = _best(problem, answer, _corrections(problem, answer), tol, budget)
        # Multipliers of the large entries' size can cancel, and so hide an error in the small.
        relaxations = _relaxations(problem, answer, project)
        answer = _best(problem, answer, relaxations, tol, budget, _MOST_CANCELLATION)
        answer = _best(problem, answer, _corrections(problem, answer), tol, budget)
    # The more doubtful an answer that checks, the more a second opinion may cost.
    checks, doubt = answer.error <= max(tol, GOOD), _doubt(problem, answer)
    allowed = min(BRIEF_WORK * doubt, _MOST_WORK) if checks else _MOST_WORK
    if (checks and doubt <= 1) or answer.method == "active_set":
        return answer
    if budget.reason_to_stop():
        return answer
    if work_of(problem, allowed) > allowed:
        if not checks and problem.rows.has_mixed_units:
            _refute_in_even_units(problem, project)
        return answer
    exact = active_set(problem, budget)
    if exact.error > tol:
        refute_by(problem, exact.y)
    differs = (np.abs(exact.x - answer.x) > GOOD * (np.abs(exact.x) + np.abs(problem.v))).any()
    if exact.error <= tol or (differs and exact.backward.strict <= NOISE):
        return exact
    return min(answer, exact, key=lambda one: one.error)


def _doubt(problem: Problem, answer: Answer) -> float:
    """Above 1, x may be far less accurate than `entrywise` suggests."""
    error = answer.backward
    doubt = max(error.strict / NOISE, error.cancellation / _MOST_CANCELLATION)
    # Columns in one unit magnify no error, so a row has only to hold to the default tolerance.
    return doubt if doubt > 1 and problem.rows.has_mixed_units else error.strict / 1e-9


def _best(
    problem: Problem,
    best: Answer,
    later: Iterator[Answer],
    tol: float,
    budget: Budget,
    cancellation: float = np.inf,
) -> Answer:
    """It takes later answers until one needs no refinement, and has at most that cancellation."""

    def rank(one: Answer) -> tuple[float, float, bool, float]:
        cancels = one.error <= GOOD and one.backward.cancellation > cancellation
        return max(one.normwise, tol), max(one.error, GOOD), cancels, one.error

    while best.backward.entrywise > GOOD or best.backward.cancellation > cancellation:
        if not budget.spend(problem, best.x, best.error) or (answer := next(later, None)) is None:
            break
        best = min(with_exact_zeros(problem, answer), best, key=rank)
    return best


def with_exact_zeros(problem: Problem, answer: Answer) -> Answer:
    """The answer with 0 for the entries that are rounding alone, if that makes it no worse."""
    x, y, before = answer.x, answer.y, answer.backward
    if before.least_entry > NOISE and before.strict <= GOOD:
        return answer
    # Multipliers that are noise make entries that are noise, without any cancellation.
    floor, terms = NOISE * max(before.x_size, before.v_size), before.column_terms
    zeroed = problem.clip(np.where((np.abs(x) <= NOISE * terms) | (terms <= floor), 0.0, x))
    after = problem.judge(zeroed, y * (np.abs(y) > floor), answer.method, answer.kkt_error)
    no_worse = after.backward.strict <= max(2 * before.strict, SOLVE_ROUNDING)
    return after if no_worse and after.error <= max(answer.normwise, GOOD) else answer


def _relaxations(problem: Problem, answer: Answer, project: Project) -> Iterator[Answer]:
    """The answer with ever smaller rows solved afresh."""
    size, bound = np.abs(answer.x) + np.abs(problem.v), np.inf
    while bound := _SMALL * largest(size[size < bound]):
        terms, small = answer.backward.row_terms, (size < bound) & problem.movable
        rows = np.flatnonzero(terms < bound)
        matrix = problem.rows.entries()[rows]
        columns = np.flatnonzero(small | (abs(matrix).sum(axis=0) > 0) & problem.movable)
        if not len(rows) or not len(columns):
            return
        # The large entries in these rows are measured from where they are.
        x, y = np.where(small, 0.0, answer.x), np.where(terms < bound, 0.0, answer.y)
        h, v = -problem.excess(x), problem.v - x - problem.rows.adjoint(y)
        part, equalities = Rows([matrix[:, columns]], len(columns)), rows < problem.equalities
        vectors = (vector[columns] for vector in (problem.lower - x, problem.upper - x, v))
        try:
            dx, y[rows] = project(part, int(equalities.sum()), h[rows], *vectors)
        except Infeasible as proof:
            y[:], y[rows] = 0.0, proof.certificate
            _refute(problem, y)
            return
        x[columns] += dx
        yield (answer := _moved(problem, answer, x, y))
        size = np.abs(answer.x) + np.abs(problem.v)


def _corrections(problem: Problem, answer: Answer) -> Iterator[Answer]:
    """The answer after each step of iterative refinement."""
    rows = problem.rows
    for _ in range(_CORRECTIONS):
        x, y, error = answer.x, answer.y, answer.backward
        active = np.maximum(y, error.excess) > 0
        active[: problem.equalities] = True
        z = problem.v - rows.adjoint(y)
        free = problem.movable & (np.abs(z - error.w) < NOISE * error.column_terms)
        primal = error.excess * active * (np.abs(error.excess) > SOLVE_ROUNDING * error.row_terms)
        dual = (z - x) * free * (np.abs(z - x) > SOLVE_ROUNDING * error.column_terms)
        if not (residual := max(largest(primal), largest(dual))):
            return
        # A row may give way by its own rounding, so those that depend on others need not agree.
        ridge = SOLVE_ROUNDING + np.square(EPSILON * error.row_terms / residual)
        solve = rows.gram.factor(free.astype(float), np.where(active, ridge, np.inf))
        dy = solve(primal + rows.apply(dual))
        moved = x + dual - free * rows.adjoint(dy)
        moved[np.abs(moved) <= _SMALL * np.abs(x)] = 0.0  # or it would only shrink step by step
        yield (answer := _moved(problem, answer, moved, problem.signed(y + dy)))


def _refute_in_even_units(problem: Problem, project: Project) -> None:
    """Scaling columns changes a projection, but not whether the set is empty, nor the proof."""
    current_run().expect(_SWEEPS * _SECONDS_IN_A_SWEEP)
    matrix = sparse.csr_array(problem.rows.entries())
    logs, pattern = matrix.copy(), (matrix != 0).astype(float)
    logs.data = np.log2(np.abs(logs.data))
    exponents = np.zeros(problem.rows.width)
    for _ in range(_SWEEPS):  # geometric scaling: the mean logarithm of each line becomes 0
        by_row = (logs.sum(axis=1) - pattern @ exponents) / pattern.sum(axis=1).clip(1)
        exponents = (logs.sum(axis=0) - by_row @ pattern) / pattern.sum(axis=0).clip(1)
    units = np.exp2(np.rint(exponents))
    rows = Rows([matrix / units], len(units))
    h = np.where(problem.h < FAR, problem.h, np.inf)
    try:
        project(
            rows, problem.equalities, h, units * problem.lower, units * problem.upper, 0 * units
        )
    except Infeasible as proof:
        _refute(problem, proof.certificate)


def _refute(problem: Problem, y: Array) -> None:
    """Raise what proved a related set empty, if it proves this one too."""
    if proves_empty(problem, y, 0.0):
        raise Infeasible(y)


def _moved(problem: Problem, answer: Answer, x: Array, y: Array) -> Answer:
    return problem.judge(problem.clip(x), y, answer.method, answer.kkt_error)
