from functools import lru_cache
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator

from proxserve.core.arrays import Array, Shape, everywhere, rows
from proxserve.core.fields import Lower, NonNegativeNumbers, Unboxed, Upper, param
from proxserve.core.function import Iterative, Matvec, Prox, Step, Trait
from proxserve.core.numerics.bounds import require_box
from proxserve.core.numerics.norms import sums
from proxserve.core.operators.entrywise.base import Broadcasting
from proxserve.core.run import Report
from proxserve.core.solvers.scalar.formula import Formula
from proxserve.core.solvers.scalar.parser import FUNCTIONS, parse
from proxserve.core.solvers.scalar.search import Method, Search
from proxserve.core.solvers.scalar.survey import Survey, survey
from proxserve.core.solvers.scalar.tree import WIDE
from proxserve.errors import Overflow, located


@lru_cache(maxsize=64)
def _formula(expression: str) -> Formula:
    return Formula(parse(expression))


@lru_cache(maxsize=64)
def _survey(expression: str, lower: float, upper: float) -> Survey:
    with located("expression"):
        return survey(_formula(expression), lower, upper)


def _parses(expression: str) -> str:
    _formula(expression)
    return expression


class Scalar(Iterative, Broadcasting):
    """The sum over entries of a convex formula in x, on an interval.

    The prox lands exactly on kinks and bounds. A formula that is seen to be undefined or not convex
    between the bounds is refused.
    """

    name = "scalar"
    other_names = "custom formula expression"
    formula = "expression on lower <= x <= upper"
    example = {"v": [-1.0, 1.5, 6.0], "expression": "x*log(x) + abs(x - 1)", "lower": 0.0}
    base_traits = Trait.CONVEX | Trait.ENTRYWISE
    # Under half the spacing of float64, so that x rounds to a kink and not to its neighbour.
    default_tol = 2e-17
    default_max_iterations = 200

    expression: Annotated[str, Unboxed, AfterValidator(_parses)] = param(
        f"A formula of numbers, x, + - * / ^ and the functions {', '.join(FUNCTIONS)}.",
        also="formula f",
    )
    lower: Lower = param('The lower bound: null or "-inf" for none.', None)
    upper: Upper = param('The upper bound: null or "inf" for none.', None)
    method: Annotated[Literal["auto", "newton", "localization"], Unboxed] = param(
        "`localization` shrinks a bracket by subgradients; `newton`, which `auto` picks, guards "
        "Newton steps with that bracket.",
        "auto",
    )
    weight: NonNegativeNumbers = param("Multiplies f, entry by entry if it is an array.", 1.0)

    @property
    def traits(self) -> Trait:
        traits, facts = super().traits, _formula(self.expression).facts
        if facts.parity == 1 and (self.lower == -self.upper).all():
            traits |= Trait.EVEN
        if np.isinf(self.lower).all() and np.isinf(self.upper).all():
            traits |= Trait.FINITE | (Trait.SMOOTH if facts.smooth else Trait.NONE)
        return traits

    def survey(self) -> Survey:
        return _survey(self.expression, float(self.lower.min()), float(self.upper.max()))

    def check(self, shape: Shape) -> None:
        super().check(shape)
        require_box(*np.broadcast_arrays(self.lower, self.upper))
        self.survey()

    def value(self, x: Array) -> Array:
        values = self._entry_values(x.clip(self.lower, self.upper))
        barred = (values == np.inf) & (x != x.clip(*self.survey().ends))
        inside = everywhere((self.lower <= x) & (x <= self.upper) & ~barred)
        return np.where(inside, self._total(values), np.inf)

    def prox(self, v: Array, step: Step) -> Prox:
        method: Method = "newton" if self.method == "auto" else self.method
        t = np.broadcast_to(WIDE(step) * self.weight, v.shape)
        search = Search(self.survey(), method, self.tolerance, self.iteration_limit)
        x, verified, iterations, stopped = search.solve(v.ravel(), t.ravel())
        # In one variable, the minimiser on a smaller interval is the nearest point of it.
        x = x.reshape(v.shape).clip(self.lower, self.upper)
        if np.isinf(x).any():
            raise Overflow("overflows before it reaches the prox; rescale it", "expression")
        counts = iterations.reshape(rows(v).shape).max(axis=1).tolist()
        reports = [
            Report("converged" if converged else stopped, count, method)
            for converged, count in zip(everywhere(verified.reshape(v.shape)), counts, strict=True)
        ]
        return Prox(x, lambda: self._total(self._entry_values(x)), reports=reports)

    def gradient(self, x: Array) -> Array:
        return self._weighted(_formula(self.expression).slope(x.ravel()).reshape(x.shape))

    def hessian(self, x: Array) -> Matvec:
        _, curvature = _formula(self.expression).slope_and_curvature(x.ravel())
        diagonal = self._weighted(curvature.reshape(x.shape))
        return lambda direction: diagonal * direction

    def _entry_values(self, x: Array) -> Array:
        return self.survey().value(x.ravel()).reshape(x.shape)

    def _weighted(self, figures: Array) -> Array:
        return np.where(self.weight > 0, self.weight * figures, 0.0).astype(np.float64)

    def _total(self, values: Array) -> Array:
        return sums(self._weighted(values))
