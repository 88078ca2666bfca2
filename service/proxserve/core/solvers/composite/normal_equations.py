"""Systems in the sum of A'WA over the blocks: the update of ADMM, and the step of Newton."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import linalg, sparse

from proxserve.core.arrays import Array, Matrix
from proxserve.core.function import LinearMap
from proxserve.core.numerics.cache import reuse
from proxserve.core.numerics.conjugate_gradients import conjugate_gradients
from proxserve.core.solvers.composite.problem import Curvature, Problem, times

Form = Literal["diagonal", "sparse", "columns", "rows", "iterative"]

# A factorisation cannot watch the deadline, so these keep it to about a second.
_LARGEST_DENSE = 2500
_WIDEST_BAND = 600
_MOST_SPARSE_ENTRIES = 10**7
_SMALLEST_SPARSE = 200

# Shares of the diagonal that are added to it, in turn, until a singular matrix factorises.
_SHIFTS = (1e-14, 1e-11, 1e-8, 1e-4, 1.0)
# Eliminating by rows divides by the diagonal, and loses as many digits as that is small.
_ROWS_SHIFT = 1e-10


@dataclass(frozen=True, slots=True)
class Factor:
    solve: LinearMap
    nbytes: int


@dataclass(frozen=True)
class NormalEquations:
    problem: Problem

    @cached_property
    def _matrices(self) -> list[Matrix]:
        return [block.matrix for block in self.problem.blocks if not block.is_diagonal]

    @cached_property
    def order(self) -> int:
        """The size of the smaller of the two dense systems, by columns or by rows."""
        return min(len(self.problem.units), sum(matrix.shape[0] for matrix in self._matrices))

    @cached_property
    def form(self) -> Form:
        """How the system is solved when every W is diagonal."""
        size = len(self.problem.units)
        if not self._matrices:
            return "diagonal"
        if size <= _SMALLEST_SPARSE:
            return "columns"
        if all(map(sparse.issparse, self._matrices)) and _is_banded(self._matrices):
            return "sparse"
        if self.order > _LARGEST_DENSE:
            return "iterative"
        return "columns" if self.order == size else "rows"

    def for_steps(self, steps: Array) -> LinearMap:
        """The inverse where each W is 1 / step, from a factorisation that outlives the request."""
        blocks = self.problem.blocks
        # Scaling all the steps together needs no new factorisation.
        ratios = steps[0] / steps
        weights = [np.full(len(b.offset), ratio) for b, ratio in zip(blocks, ratios, strict=True)]
        if self.form == "iterative":
            solve = self.iterative(weights, 0.0, tol=1e-3, max_iterations=100)
        else:
            kind = ("normal equations", *ratios, *(block.digest for block in blocks))
            solve = reuse(kind, [], lambda: self.factor(weights, 0.0)).solve
        return lambda rhs: steps[0] * solve(rhs)

    def factor(self, weights: Sequence[Array], damping: float) -> Factor:
        """Factorise damping * I + the sum of A'WA, for diagonal W >= 0."""
        diagonal = np.full(len(self.problem.units), damping)
        roots = []
        for block, weight in zip(self.problem.blocks, weights, strict=True):
            if block.is_diagonal:
                diagonal += weight * block.matrix**2
            elif len(kept := np.flatnonzero(weight)):
                roots.append(_scale_rows(block.matrix[kept], np.sqrt(weight[kept])))
        if not roots:
            return Factor(lambda rhs: rhs / _positive(diagonal), diagonal.nbytes)
        if self.form == "rows":
            return _by_rows(diagonal, roots)
        if self.form == "sparse":
            stacked = sparse.vstack(roots, format="csr")
            return _sparse_factor(stacked.T @ stacked + sparse.diags_array(diagonal))
        return cholesky(sum((_written_out(root.T @ root) for root in roots), np.diag(diagonal)))

    def written_out(self, curvatures: Sequence[Curvature]) -> Array:
        """The sum of A'WA as a dense matrix, for any W."""
        size = len(self.problem.units)
        total = np.zeros((size, size))
        for block, curvature in zip(self.problem.blocks, curvatures, strict=True):
            matrix = block.matrix
            if block.is_diagonal:
                total += times(curvature, np.diag(matrix)) * matrix
            elif callable(curvature):
                total += curvature(_written_out(matrix.T)) @ matrix
            else:
                total += _written_out(matrix.T @ _scale_rows(matrix, curvature))
        return total

    def iterative(
        self, curvatures: Sequence[Curvature], damping: float, *, tol: float, max_iterations: int
    ) -> LinearMap:
        """An approximate inverse by conjugate gradients, for any W."""
        pairs = list(zip(self.problem.blocks, curvatures, strict=True))

        def product(x: Array) -> Array:
            return damping * x + self.problem.adjoint([times(w, b.linear(x)) for b, w in pairs])

        diagonal = None
        if not any(map(callable, curvatures)):
            parts = (_column_squares(b.matrix, np.abs(np.asarray(w))) for b, w in pairs)
            diagonal = _positive(sum(parts, np.array(damping)))

        def solve(rhs: Array) -> Array:
            return conjugate_gradients(
                product, rhs, tol=tol, max_iterations=max_iterations, diagonal=diagonal
            ).x

        return solve


def cholesky(matrix: Array) -> Factor:
    """Factorise a positive semidefinite matrix, shifted no more than rounding demands."""
    diagonal = _positive(np.diag(matrix))
    for shift in _SHIFTS:
        upper, failed = linalg.lapack.dpotrf(matrix + np.diag(shift * diagonal), overwrite_a=True)
        if not failed:
            return Factor(_substitution(upper), upper.nbytes)
    return Factor(lambda rhs: rhs / diagonal, diagonal.nbytes)


def _substitution(upper: Array) -> Callable[[Array], Array]:
    solve = linalg.blas.dtrsv
    return lambda rhs: np.asarray(solve(upper, solve(upper, rhs, trans=1)))


def _by_rows(diagonal: Array, roots: Sequence[Matrix]) -> Factor:
    """Woodbury's identity, for fewer rows than columns."""
    stack = sparse.vstack if any(map(sparse.issparse, roots)) else np.vstack
    root = stack([sparse.csr_array(r) for r in roots] if stack is sparse.vstack else roots)
    diagonal = _positive(diagonal + _ROWS_SHIFT * _column_squares(root, np.ones(root.shape[0])))
    spread = _scale_rows(root.T, 1 / diagonal)
    inner = cholesky(_written_out(root @ spread) + np.eye(root.shape[0]))

    def solve(rhs: Array) -> Array:
        return np.asarray(rhs / diagonal - spread @ inner.solve(rhs @ spread))

    return Factor(solve, inner.nbytes + 12 * spread.size)


def _sparse_factor(matrix: Matrix) -> Factor:
    from scipy.sparse.linalg import splu

    diagonal = _positive(matrix.diagonal())
    shifted = sparse.csc_array(matrix + sparse.diags_array(_SHIFTS[1] * diagonal))
    try:
        factor = splu(
            shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # SuperLU's word for a singular matrix
        return Factor(lambda rhs: rhs / diagonal, diagonal.nbytes)
    return Factor(factor.solve, 12 * factor.nnz)


def _is_banded(matrices: Sequence[Matrix]) -> bool:
    """Whether the columns can be ordered into a narrow band, which bounds a factor's fill."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = abs(sparse.vstack(matrices, format="csr"))
    if np.sum(np.diff(pattern.indptr).astype(float) ** 2) > _MOST_SPARSE_ENTRIES:
        return False
    gram = sparse.csr_array(pattern.T @ pattern)
    place = np.argsort(reverse_cuthill_mckee(gram, symmetric_mode=True))
    rows, columns = gram.nonzero()
    band = np.abs(place[rows] - place[columns]).max(initial=0)
    return bool(band <= min(_WIDEST_BAND, len(place) // 4))


def _positive(diagonal: Array) -> Array:
    """An entry of x that nothing curves takes the typical curvature of the others."""
    known = diagonal > 0
    return np.where(known, diagonal, diagonal[known].mean() if known.any() else 1.0)


def _scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, np.newaxis]
    return sparse.diags_array(factors) @ matrix


def _column_squares(matrix: Matrix, weights: Array) -> Array:
    return np.asarray(weights * matrix**2 if matrix.ndim == 1 else weights @ matrix**2)


def _written_out(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())
