from dataclasses import replace
from typing import ClassVar

from proxserve.core.arrays import Array, Shape
from proxserve.core.function import Function, Matvec, Prox, Trait, build
from proxserve.core.operators.conjugates import conjugate_of
from proxserve.core.operators.matrices.lifting import SingularValues, Spectrum
from proxserve.core.operators.rules.base import COMPUTATION, Rule
from proxserve.errors import located


class OfSpectrum(Rule):
    inherited = COMPUTATION | Trait.CONVEX | Trait.CONE
    spectrum: ClassVar[type[Spectrum]]

    def inner_shape(self, shape: Shape) -> Shape:
        return self.spectrum.vector_shape(shape)

    def unit_value(self, x: Array) -> Array:
        with located("function"):
            return self.spectrum.value(self.function, x)

    def unit_prox(self, v: Array, t: float) -> Prox:
        with located("function"):
            return replace(self.spectrum.prox(self.function, v, t), rounded=True)


class OfSingularValues(OfSpectrum):
    """A function of the singular values. g must not depend on their order or their signs."""

    name = "singular_values"
    other_names = "schatten SingularValuePenalty"
    formula = "g(the singular values of X)"
    example = {"v": [[3.0, 1.0, 0.0], [1.0, 2.0, 1.0]], "function": {"operator": "huber"}}
    base_traits = Trait.COMPLEX
    hypothesis = Trait.EVEN | Trait.SYMMETRIC
    inherited = OfSpectrum.inherited | Trait.FINITE | Trait.SMOOTH
    spectrum = SingularValues

    def unit_gradient(self, x: Array) -> Array:
        spectrum = self.spectrum.of(x)
        return spectrum.rebuilt(self.function.gradient(spectrum.values)).reshape(x.shape)

    def unit_hessian(self, x: Array) -> Matvec:
        spectrum = self.spectrum.of(x)
        values = spectrum.values
        return spectrum.derivative(self.function.gradient(values), self.function.hessian(values))

    def unit_conjugate(self) -> Function:
        return build("singular_values", function=conjugate_of(self.function))
