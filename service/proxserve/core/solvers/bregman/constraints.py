"""Equations A x = b as Newton's method needs them: any matrix, or the sums of a table."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from proxserve.core.arrays import Array, Matrix, all_finite
from proxserve.core.geometry import Geometry
from proxserve.core.numerics.norms import norms
from proxserve.core.numerics.precision import extended
from proxserve.core.solvers.bregman.plane import onto_plane
from proxserve.core.tolerances import DOT_ROUNDING, SOLVE_ROUNDING

Solve = Callable[[Array], Array]

# Up to this many rows a dense factor takes milliseconds, and less than a sparse one's overhead.
_MOST_DENSE_ROWS = 500


def _factorised(matrix: Matrix) -> Solve:
    """For a semidefinite matrix whose diagonal is at most 1. A ridge covers dependent rows."""
    size, ridge = matrix.shape[0], SOLVE_ROUNDING
    if not isinstance(matrix, np.ndarray):
        if size > _MOST_DENSE_ROWS:
            from scipy.sparse.linalg import splu

            ridged = sparse.csc_array(matrix + ridge * sparse.eye_array(size))
            return splu(ridged, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve  # type: ignore[no-any-return]
        matrix = matrix.toarray()
    while ridge < size:
        try:
            factor = linalg.cho_factor(matrix + ridge * np.eye(size), check_finite=False)
        except linalg.LinAlgError:
            ridge *= 100
        else:
            return lambda right: linalg.cho_solve(factor, right, check_finite=False)
    return lambda right: right


def _in_units(solve: Solve, units: Array) -> Solve:
    """From the solver of M, that of diag(units) M diag(units), in extended precision."""

    def scaled(right: Array) -> Array:
        wide = extended(right) / units
        size = np.abs(wide).max() or 1.0
        return np.asarray(solve((wide / size).astype(np.float64)) * size / units)

    return scaled


def _units(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


class Constraints(ABC):
    """Points are flat."""

    b: Array
    method = "newton"

    @abstractmethod
    def times(self, x: Array, *, absolute: bool = False) -> Array: ...

    @abstractmethod
    def adjoint(self, y: Array, *, absolute: bool = False) -> Array: ...

    @abstractmethod
    def solver(self, roots: Array) -> Solve:
        """Of A diag(roots^2) A', where the squares may be out of range."""

    def residual(self, x: Array) -> tuple[Array, float]:
        """A x - b without its rounding, and the largest share of a row's terms that it is."""
        residual = self.times(x) - self.b
        sizes = self.times(x, absolute=True) + np.abs(self.b)
        shares = np.abs(residual) / np.where(sizes > 0, sizes, 1.0)
        # Left in, the rounding of a large row would drown all that a small one asks for.
        is_rounding = shares <= DOT_ROUNDING * (1 + np.abs(np.log(sizes)))
        error = float(shares.max()) if all_finite(sizes) else np.inf
        return np.where(is_rounding, 0.0, residual), error

    def typical_entry(self, count: int) -> float:
        """The size that b asks of the entries if they are all alike."""
        return float(np.abs(self.b).sum() / self.times(np.ones(count), absolute=True).sum())

    def swept(self, geometry: Geometry, z: Array, steps: Array) -> tuple[Array, Array]:
        """The dual point after any projections that cost little, and their multipliers."""
        return z, np.zeros(len(self.b))

    def anchored(self, y: Array) -> Array:
        """Multipliers with the same A'y, without a known part that only adds rounding."""
        return y

    def fitted(self, wanted: Array, sizes: Array) -> tuple[Array, Array] | None:
        """A'y and y, where A'y matches the wanted entries of least size and has no large terms.

        Only exact structure allows it: the rounding of any other A counts as much as that of y.
        """
        return None


class Equations(Constraints):
    def __init__(self, matrix: Matrix, b: Array) -> None:
        self.matrix, self._sizes, self.b = matrix, abs(matrix), b

    def times(self, x: Array, *, absolute: bool = False) -> Array:
        return np.asarray((self._sizes if absolute else self.matrix) @ x)

    def adjoint(self, y: Array, *, absolute: bool = False) -> Array:
        return np.asarray((self._sizes if absolute else self.matrix).T @ y)

    def solver(self, roots: Array) -> Solve:
        largest = (self._sizes * roots).max(axis=1)
        units = _units(largest if isinstance(largest, np.ndarray) else largest.toarray())
        scaled = self.matrix * roots / units[:, np.newaxis]
        gram = scaled @ scaled.T
        lengths = np.sqrt(np.maximum(gram.diagonal(), 1.0))
        return _in_units(_factorised(gram / lengths / lengths[:, np.newaxis]), units * lengths)


class Margins(Constraints):
    """The sums of a table's rows, then of its columns."""

    method = "sinkhorn"

    def __init__(self, across: Array, down: Array) -> None:
        self._shape, self.b = (len(across), len(down)), np.concatenate([across, down])

    def _parts(self, y: Array) -> list[Array]:
        return np.split(y, self._shape[:1])

    def times(self, x: Array, *, absolute: bool = False) -> Array:
        return np.concatenate([x.reshape(self._shape).sum(axis=axis) for axis in (1, 0)])

    def adjoint(self, y: Array, *, absolute: bool = False) -> Array:
        return np.add.outer(*self._parts(y)).ravel()

    def solver(self, roots: Array) -> Solve:
        """Both diagonal blocks are diagonal, so the longer side is eliminated."""
        table = roots.reshape(self._shape)
        units = _units(np.concatenate([norms(table), norms(table.T)]))
        across, down = self._parts(units)
        coupling = (table / across[:, np.newaxis]) * (table / down)
        # Smaller entries change no digit, and their products would be slow subnormal numbers.
        coupling[coupling < 1e-100] = 0.0
        order = 1 if len(across) >= len(down) else -1
        tall = coupling if order == 1 else coupling.T
        reduced = _factorised(np.eye(tall.shape[1]) - tall.T @ tall)

        def solve(right: Array) -> Array:
            long, short = self._parts(right)[::order]
            short = reduced(short - long @ tall)
            return np.concatenate([long - tall @ short, short][::order])

        return _in_units(solve, units)

    def swept(self, geometry: Geometry, z: Array, steps: Array) -> tuple[Array, Array]:
        """One iteration of Sinkhorn's method: every row meets its sum, then every column."""
        z, steps, multipliers = z.reshape(self._shape), steps.reshape(self._shape), []
        for sums in self._parts(self.b):
            z, found = onto_plane(geometry, z, steps, np.ones(z.shape[1]), sums)
            z, steps = z.T, steps.T
            multipliers.append(found)
        return z.ravel(), np.concatenate(multipliers)

    def anchored(self, y: Array) -> Array:
        across, down = self._parts(y)
        return np.concatenate([across - y[0], down + y[0]])

    def fitted(self, wanted: Array, sizes: Array) -> tuple[Array, Array]:
        """It joins rows and columns along a minimum spanning tree, the smallest entries first.

        Each sum is taken when its two sides meet, before any larger entry has shifted both.
        """
        from scipy.sparse.csgraph import minimum_spanning_tree

        height, count = self._shape[0], len(self.b)
        ranks = 1.0 + sizes.argsort().argsort().reshape(self._shape)
        i, j = np.indices(self._shape).reshape(2, -1)
        graph = sparse.coo_array((ranks.ravel(), (i, height + j)), shape=(count, count))
        tree = minimum_spanning_tree(graph).tocoo()
        y, sums = np.zeros(count, wanted.dtype), np.empty(self._shape, wanted.dtype)
        labels, signs = np.arange(count), np.where(np.arange(count) < height, 1, -1)
        for edge in tree.data.argsort():
            row, column = sorted((tree.row[edge], tree.col[edge]))
            first, second = labels == labels[row], labels == labels[column]
            gap = wanted.reshape(self._shape)[row, column - height] - y[row] - y[column]
            y[first] += signs[first] * gap
            for above, beside in ((first, second), (second, first)):
                block = np.ix_(above[:height], beside[height:])
                sums[block] = y[block[0]] + y[height + block[1]]
            labels[second] = labels[row]
        return sums.ravel(), y
