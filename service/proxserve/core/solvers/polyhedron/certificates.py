"""Farkas certificates that a polyhedron is empty (MOSEK's manual, "Problem Formulation").

Multipliers y prove it if no x within the bounds meets their combined row, y.M x <= y.h. They come
from a method whose multipliers diverge, or from a phase-one linear program.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array
from proxserve.core.numerics.gram import gram_of
from proxserve.core.run import current_run
from proxserve.core.solvers.polyhedron.problem import FAR, Problem, largest
from proxserve.core.tolerances import SOLVE_ROUNDING

_COUNTS_AS_ZERO = 1e-9  # by the contract
_MEANT_AS_ZERO = 1e-4  # an entry of g that cancels this far would have vanished in the limit
_REFINEMENTS = 3  # a step can take a multiplier to 0, which the next must make up for
_MOST_ENTRIES, _SECONDS_PER_ENTRY = 4_000_000, 5e-6  # of HiGHS's set-up, which cannot be stopped
_SECONDS_TO_IMPORT = 0.3  # scipy's interface to HiGHS
_MOST_DENSE_ENTRIES = 100_000  # only sparse factors have a bound on their cost
_NOISE_LEVELS = (1e-6, 1e-9, 1e-12, 1e-15, 0.0)  # every third digit, as the level is unknown
_LARGE_SIZE = 1e5  # of a point whose rounding nears the default tolerance

DIVERGENT_SIZE = 1e11
"""A proof that covers points of this size stands, whatever a method may find farther out."""


class Infeasible(Exception):
    def __init__(self, certificate: Array) -> None:
        self.certificate = certificate


def _combined(problem: Problem, y: Array) -> tuple[Array, Array]:
    """g = M'y, and the sum of magnitudes behind each of its entries."""
    return problem.rows.adjoint(y), problem.rows.absolute_adjoint(y)


def proves_empty(problem: Problem, y: Array, size: float = 1.0) -> bool:
    """The test of the contract, by a margin that rounding cannot explain.

    The margin also covers the entries of g that count as zero, at points as large as `size`.
    """
    g, magnitudes = _combined(problem, y)
    zero = np.abs(g) <= _COUNTS_AS_ZERO * magnitudes
    corner = np.where(zero, 0.0, np.where(g > 0, problem.lower, problem.upper))
    rounding = SOLVE_ROUNDING * (magnitudes @ np.abs(corner) + np.abs(y) @ np.abs(problem.h))
    return bool(g @ corner - y @ problem.h > rounding + size * np.abs(g[zero]).sum())


def _refined(problem: Problem, y: Array) -> Array:
    """y, changed by the least shares that cancel the entries of g which were meant to be zero."""
    g, magnitudes = _combined(problem, y)
    unbounded = np.abs(np.where(g > 0, problem.lower, problem.upper)) > FAR
    limit = np.where(unbounded, _MEANT_AS_ZERO, _COUNTS_AS_ZERO)
    meant = np.flatnonzero(np.abs(g) < limit * magnitudes)
    if len(meant) == 0:
        return y
    matrix = problem.rows.entries()
    is_small = problem.rows.is_dense and matrix.size <= _MOST_DENSE_ENTRIES
    columns = matrix[:, meant] if is_small else sparse.csc_array(matrix[:, meant])
    terms = columns.T * y / magnitudes[meant, np.newaxis]
    terms = terms if is_small else sparse.csr_array(terms)
    solve = gram_of(terms).factor(np.ones(len(y)), np.full(len(meant), SOLVE_ROUNDING))
    shares = solve(g[meant] / magnitudes[meant]) @ terms
    return problem.signed(y * (1 - shares))


def _thresholded(problem: Problem, guess: Array, size: float) -> Array | None:
    """The guess without its noise, if that proves it."""
    y = problem.signed(guess) * (problem.h < FAR)
    y /= largest(y)
    candidates = (np.where(np.abs(y) > noise, y, 0.0) for noise in _NOISE_LEVELS)
    return next((y for y in candidates if proves_empty(problem, y, size)), None)


def refute_by(problem: Problem, guess: Array, *, refine: bool = False) -> None:
    """Raise `Infeasible` if a method's multipliers have diverged to a certificate.

    It pays to `refine` those so large that the method's steps are mostly rounding.
    """
    search = _refined_until_proof if refine else _thresholded
    if (y := search(problem, guess, DIVERGENT_SIZE)) is not None:
        raise Infeasible(y)


def refute_by_ray(problem: Problem, ray: Array) -> None:
    """The same for a solved certificate. Where g cancels to rounding, a smaller margin will do."""
    y = problem.signed(ray) / largest(ray)
    y[np.abs(y) <= _NOISE_LEVELS[1]] = 0.0
    if proves_empty(problem, y, DIVERGENT_SIZE):
        raise Infeasible(y)
    y = _refined(problem, y)
    if not proves_empty(problem, y, _LARGE_SIZE):
        return
    g, magnitudes = np.abs(_combined(problem, y))
    left = (SOLVE_ROUNDING * magnitudes < g) & (g <= _COUNTS_AS_ZERO * magnitudes)
    if not left.any() or proves_empty(problem, y, DIVERGENT_SIZE):
        raise Infeasible(y)


def _refined_until_proof(problem: Problem, guess: Array, size: float) -> Array | None:
    if (y := _thresholded(problem, guess, size)) is not None:
        return y
    y = problem.signed(guess) / largest(guess)
    for _ in range(_REFINEMENTS):
        if not _has_time(problem):
            return None
        y = _refined(problem, y)
        if proves_empty(problem, y, size):
            return y
    return None


def find_certificate(problem: Problem, guesses: Iterable[Array], size: float) -> Array | None:
    """The first guess that proves it, once thresholded or refined."""
    found = (_refined_until_proof(problem, guess, size) for guess in guesses)
    return next((y for y in found if y is not None), None)


def _has_time(problem: Problem) -> bool:
    """For work on sparse copies of the rows, which cannot stop at a deadline."""
    entries = problem.rows.entries().size
    seconds = entries * _SECONDS_PER_ENTRY
    return entries <= _MOST_ENTRIES and not current_run().reason_to_stop(seconds_needed=seconds)


def phase_one(problem: Problem) -> Iterator[Array]:
    """Multipliers of the linear program that minimises the sum of the violations."""
    if not _has_time(problem):
        return
    current_run().expect(_SECONDS_TO_IMPORT)
    from scipy.optimize import linprog  # slow to import, and seldom needed

    first, height, width = problem.equalities, problem.rows.height, problem.rows.width
    slacks = sparse.eye_array(height, format="csc")
    blocks = [sparse.csc_array(problem.rows.entries()), -slacks, slacks[:, :first]]
    matrix = sparse.hstack(blocks, format="csr")
    cost = np.repeat([0.0, 1.0], [width, height + first])
    bounds = np.tile([0.0, np.inf], (len(cost), 1))
    bounds[:width, 0], bounds[:width, 1] = problem.lower, problem.upper
    h = problem.h.clip(max=1e19)  # HiGHS takes 1e20 for infinity
    tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    limits = {"time_limit": current_run().seconds_left(), "maxiter": 20 * len(cost) + 1000}
    rows = matrix[first:], h[first:], matrix[:first], h[:first]
    solved = linprog(cost, *rows, bounds, options=tolerances | limits)  # the least that it takes
    if solved.success and solved.fun > 0:
        yield -np.concatenate([solved.eqlin.marginals, solved.ineqlin.marginals])
