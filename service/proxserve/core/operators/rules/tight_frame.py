import math
from functools import cached_property

import numpy as np

from proxserve.core.arrays import Array, Matrix, Shape, as_matrix, fit, rows
from proxserve.core.fields import MatrixLike, Numbers, param
from proxserve.core.function import Step, Term
from proxserve.core.operators.rules.composition import Composition
from proxserve.core.tolerances import MEMBERSHIP_TOLERANCE
from proxserve.errors import InvalidInput


class TightFrame(Composition):
    """A function of Ax + b, where the rows of A are orthogonal and of one length."""

    name = "tight_frame"
    other_names = "orthogonal analysis_prior"
    formula = "g(Ax + b), where AA' is a multiple of the identity"
    example = {
        "v": [3.0, 1.0, -2.0],
        "function": {"operator": "l1"},
        "A": [[1.0, 2.0, 2.0], [2.0, 1.0, -2.0]],
        "step": 0.5,
    }

    A: MatrixLike = param("Dense or sparse, with a column for each entry of the point.")
    b: Numbers = param("A number, or one for each row of A.", 0.0)

    @property
    def offset(self) -> Array:
        return self.b

    @cached_property
    def _matrix(self) -> Matrix:
        return as_matrix(self.A, "A")

    @cached_property
    def _row_norm(self) -> tuple[float, float]:
        """A power of two near the rows' norm, and their square in that unit: no root is taken."""
        entries = self._matrix if isinstance(self._matrix, np.ndarray) else self._matrix.data
        largest = float(np.abs(entries).max(initial=0.0))
        unit = math.ldexp(1.0, math.frexp(largest)[1] - 1)
        return unit, float(np.square(entries / unit).sum()) / self._matrix.shape[0]

    def inner_shape(self, shape: Shape) -> Shape:
        height, width = as_matrix(self._matrix, "A", width=math.prod(shape)).shape
        if height > width or self._row_norm[1] == 0:
            fault = "has more rows than columns" if height > width else "is zero"
            raise InvalidInput(f"{fault}, so AA' is not a positive multiple of the identity", "A")
        # Random probes find any fault in AA' without forming it, which may be dense.
        probes = np.random.default_rng(0).standard_normal((4, height))
        error = np.abs(self.forward(self.pseudoinverse(probes, shape)) - probes).max()
        if not error <= MEMBERSHIP_TOLERANCE:
            fault = f"is off by about {error:.0e}, relative; the operator sum takes any matrix"
            raise InvalidInput(f"AA' must be a multiple of the identity, but {fault}", "A")
        fit(self.b, (height,), "b")
        return (height,)

    def inner_step(self, t: Step, shape: Shape) -> Step:
        unit, square = self._row_norm
        return t * unit * square * unit

    def forward(self, x: Array) -> Array:
        return np.ascontiguousarray(rows(x) @ self._matrix.T)

    def absolute(self, x: Array) -> Array:
        return np.asarray(np.abs(rows(x)) @ abs(self._matrix).T)

    def adjoint(self, y: Array, shape: Shape) -> Array:
        return np.ascontiguousarray(y @ self._matrix).reshape(len(y), *shape)

    def pseudoinverse(self, y: Array, shape: Shape) -> Array:
        unit, square = self._row_norm
        return self.adjoint(y / unit / square, shape) / unit

    def parts(self, shape: Shape) -> list[Term] | None:
        return self.behind(self._matrix, self.b)
