from dataclasses import replace

from proxserve.core.arrays import Array, Shape
from proxserve.core.fields import Positive, param
from proxserve.core.function import Function, Prox, Step, Tangent, Term
from proxserve.core.geometry import Bregman
from proxserve.core.operators.base import fitting
from proxserve.core.operators.conjugates import conjugate_of
from proxserve.core.operators.parts import linear_map, part, scaled
from proxserve.core.operators.rules.precompose import Scaling
from proxserve.core.operators.rules.ties import rounds


class Dilate(Scaling):
    """A function with its graph enlarged about the origin: its perspective."""

    name = "dilate"
    other_names = "epi_multiplication right_scalar_multiplication"
    formula = "factor g(x / factor)"
    example = {"v": [6.0, -1.0], "function": {"operator": "huber"}, "factor": 2.0}

    factor: Positive = param("How many times larger the graph becomes.")

    def inner_step(self, t: Step, shape: Shape) -> Step:
        return t / self.factor

    def forward(self, x: Array) -> Array:
        return fitting(x / self.factor, x)

    def adjoint(self, y: Array, shape: Shape) -> Array:
        # The factor in front of g cancels the one in the chain rule.
        return y

    def pseudoinverse(self, y: Array, shape: Shape) -> Array:
        return y * self.factor

    def unit_value(self, x: Array) -> Array:
        return self.factor * super().unit_value(x)

    def unit_prox(self, v: Array, t: Step) -> Prox:
        prox = super().unit_prox(v, t)

        def touching() -> Tangent:
            assert prox.tangent is not None
            slope, conjugate = prox.tangent()
            return Tangent(slope, lambda: self.factor * conjugate())

        rounded = prox.rounded or rounds(self.factor)
        return replace(
            prox, value=lambda: self.factor * prox.value(), tangent=touching, rounded=rounded
        )

    def unit_bregman_prox(self, problem: Bregman) -> Prox | None:
        prox = super().unit_bregman_prox(problem.weighted(self.factor))
        return prox and replace(prox, value=lambda: self.factor * prox.value())

    def unit_conjugate(self) -> Function:
        return conjugate_of(self.function, weight=self.factor)

    def parts(self, shape: Shape) -> list[Term]:
        shrinking = linear_map("diagonal", entries=1 / self.factor)
        return [part(scaled(self.function, self.weight * self.factor), shrinking)]
