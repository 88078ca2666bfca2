import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array, Matrix, Shape, fit
from proxserve.core.fields import Numbers, param
from proxserve.core.function import Prox, Term, build
from proxserve.core.geometry import Bregman
from proxserve.core.numerics.cache import reuse
from proxserve.core.operators.parts import linear_map, part
from proxserve.core.operators.sets.bregman import on_equations
from proxserve.core.operators.sets.polyhedral import Polyhedral
from proxserve.core.solvers.bregman.constraints import Margins
from proxserve.core.solvers.polyhedron.projector import Projector
from proxserve.core.solvers.polyhedron.rows import Rows
from proxserve.errors import BadPoint, EmptySet

_SAME_TOTAL = 1e-12


def _summing_rows(height: int, width: int) -> list[Matrix]:
    across = sparse.kron(sparse.eye_array(height), np.ones((1, width)), format="csr")
    down = sparse.kron(np.ones((1, height)), sparse.eye_array(width), format="csr")
    return [across, down]


class Transport(Polyhedral):
    """Non-negative matrices with given row and column sums: by default, doubly stochastic ones.

    `multipliers.equality` has the rows' multipliers, then the columns'. The Jacobian holds every
    zero entry fixed.
    """

    name = "transport"
    other_names = "birkhoff doubly_stochastic sinkhorn transportation_polytope"
    formula = "X >= 0, X 1 = row_sums, X'1 = column_sums"
    example = {"v": [[0.9, 0.4, -0.2], [0.3, 0.1, 0.5], [0.0, 0.8, 0.6]]}

    row_sums: Numbers = param("One number, or one for each row.", 1.0, also="a r")
    column_sums: Numbers = param("One number, or one for each column.", 1.0, also="b c")

    def _sums(self, shape: Shape) -> tuple[Array, Array]:
        return fit(self.row_sums, shape[:1], "row_sums"), fit(
            self.column_sums, shape[1:], "column_sums"
        )

    def check(self, shape: Shape) -> None:
        if len(shape) != 2:
            raise BadPoint(f"must be a matrix, but has shape {list(shape)}")
        across, down = self._sums(shape)
        for name, sums in (("row_sums", across), ("column_sums", down)):
            if (sums < 0).any():
                raise EmptySet("is negative, which no sum of non-negative entries is", name)
        if abs(across.sum() - down.sum()) > _SAME_TOTAL * across.sum():
            totals = f"add up to {down.sum():.15g}, but row_sums to {across.sum():.15g}"
            raise EmptySet(totals, "column_sums")

    def projector(self, shape: Shape) -> Projector:
        rows = reuse(
            ("transport", shape), [], lambda: Rows(_summing_rows(*shape), shape[0] * shape[1])
        )
        sums = np.concatenate(self._sums(shape))
        return Projector(rows, len(sums), sums, np.zeros(rows.width), np.full(rows.width, np.inf))

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        matrix = sparse.vstack(_summing_rows(*v.shape[1:]), format="csr")
        sums = np.concatenate(self._sums(v.shape[1:]))
        return self.like("polyhedron", A=matrix, b=sums, lower=0.0).prox(v, steps)

    @property
    def takes_geometry(self) -> bool:
        return True

    def bregman_prox(self, problem: Bregman) -> Prox:
        across, down = self._sums(problem.v.shape[1:])
        kept, free = np.concatenate([across, down]) > 0, np.outer(across > 0, down > 0).ravel()
        if not (kept.all() or problem.geometry.allows_zero):
            raise problem.geometry.missed()
        # The totals may differ by rounding, which no iteration could remove.
        margins = Margins(across[across > 0], down[down > 0] * (across.sum() / down.sum()))
        limits, starts = (
            (self.tolerance, self.iteration_limit),
            self.starts(len(kept), len(problem.v)),
        )
        return on_equations(problem, margins, (kept, free), limits, starts)

    def parts(self, shape: Shape) -> list[Term]:
        sums = [build("point", p=each) for each in self._sums(shape)]
        maps = [linear_map("sum", axis=axis) for axis in (1, 0)]
        return [part(build("nonnegative")), *map(part, sums, maps)]
