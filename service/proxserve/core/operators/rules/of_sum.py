import numpy as np

from proxserve.core.arrays import Array, Shape
from proxserve.core.function import Step, Term, Trait
from proxserve.core.operators.parts import linear_map
from proxserve.core.operators.rules.composition import Composition


class OfSum(Composition):
    """A function of a total: of a vector's entries, or of a matrix's rows."""

    name = "of_sum"
    other_names = "sharing"
    formula = "g(the sum of x along its first axis)"
    example = {"v": [[3.0, 0.0], [1.0, 1.0]], "function": {"operator": "l1"}}
    inherited = Composition.inherited | Trait.ARRAY_STEP

    def inner_shape(self, shape: Shape) -> Shape:
        return shape[1:] or (1,)

    def inner_step(self, t: Step, shape: Shape) -> Step:
        return self.forward(t) if isinstance(t, np.ndarray) else t * shape[0]

    def least_move(self, y: Array, shape: Shape, t: Step) -> Array:
        if isinstance(t, np.ndarray):
            return np.asarray(self.adjoint(y, shape) * (t / t.sum(axis=1, keepdims=True)))
        return self.pseudoinverse(y, shape)

    def forward(self, x: Array) -> Array:
        return np.asarray(x.sum(axis=1)).reshape(len(x), *self.inner_shape(x.shape[1:]))

    def absolute(self, x: Array) -> Array:
        return self.forward(np.abs(x))

    def adjoint(self, y: Array, shape: Shape) -> Array:
        return np.repeat(y.reshape(len(y), 1, *shape[1:]), shape[0], axis=1)

    def pseudoinverse(self, y: Array, shape: Shape) -> Array:
        return self.adjoint(y / shape[0], shape)

    def parts(self, shape: Shape) -> list[Term] | None:
        return self.behind(linear_map("sum", axis=0))
