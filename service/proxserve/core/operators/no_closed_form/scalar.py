from functools import lru_cache, partial
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator

from proxserve.core.arrays import Array, Shape, everywhere, rows
from proxserve.core.fields import Flag, Lower, NonNegativeNumbers, Unboxed, Upper, param
from proxserve.core.function import Iterative, Matvec, Prox, Step, Trait
from proxserve.core.numerics.bounds import require_box
from proxserve.core.numerics.norms import sums
from proxserve.core.operators.entrywise.base import Broadcasting
from proxserve.core.run import Report
from proxserve.core.solvers.scalar.domain import Domain
from proxserve.core.solvers.scalar.formula import Formula
from proxserve.core.solvers.scalar.global_search import GlobalSearch
from proxserve.core.solvers.scalar.landscape import Landscape, landscape
from proxserve.core.solvers.scalar.parser import FUNCTIONS, parse
from proxserve.core.solvers.scalar.search import Method, Search, Solution
from proxserve.core.solvers.scalar.survey import Survey, survey
from proxserve.core.solvers.scalar.table import with_table
from proxserve.core.solvers.scalar.tree import WIDE
from proxserve.errors import Overflow, located


@lru_cache(maxsize=64)
def _formula(expression: str) -> Formula:
    return Formula(parse(expression))


@lru_cache(maxsize=64)
def _survey(expression: str, lower: float, upper: float) -> Survey:
    with located("expression"):
        return survey(_formula(expression), lower, upper)


@lru_cache(maxsize=64)
def _landscape(expression: str, lower: float, upper: float) -> Landscape:
    with located("expression"):
        return landscape(_formula(expression), lower, upper)


def _parses(expression: str) -> str:
    _formula(expression)
    return expression


class Scalar(Iterative, Broadcasting):
    """The sum over entries of a formula in x, on an interval.

    The prox lands exactly on kinks and bounds, where the derivative is 0. A formula that is seen to
    be undefined between the bounds is refused. So is one that is not convex, unless `convex` is
    false: x is then the global minimiser, by interval branch and bound.
    """

    name = "scalar"
    other_names = "custom formula expression"
    formula = "expression on lower <= x <= upper"
    example = {"v": [-1.0, 1.5, 6.0], "expression": "x*log(x) + abs(x - 1)", "lower": 0.0}
    base_traits = Trait.CONVEX | Trait.ENTRYWISE | Trait.DERIVATIVE
    # Under half the spacing of float64, so that x rounds to a kink and not to its neighbour.
    default_tol = 2e-17
    default_max_iterations = 200

    expression: Annotated[str, Unboxed, AfterValidator(_parses)] = param(
        f"A formula of numbers, x, + - * / ^ and the functions {', '.join(FUNCTIONS)}.",
        also="formula f",
    )
    lower: Lower = param('The lower bound: null or "-inf" for none.', None)
    upper: Upper = param('The upper bound: null or "inf" for none.', None)
    convex: Flag = param("False takes any formula, and finds the global minimiser.", True)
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
        return traits if self.convex else traits & ~(Trait.CONVEX | Trait.DERIVATIVE)

    def survey(self) -> Survey:
        return _survey(self.expression, float(self.lower.min()), float(self.upper.max()))

    def landscape(self) -> Landscape:
        return _landscape(self.expression, float(self.lower.min()), float(self.upper.max()))

    def domain(self) -> Domain:
        return self.survey() if self.convex else self.landscape()

    def check(self, shape: Shape) -> None:
        super().check(shape)
        require_box(*np.broadcast_arrays(self.lower, self.upper))
        self.domain()

    def value(self, x: Array) -> Array:
        values = self._entry_values(x.clip(self.lower, self.upper))
        barred = (values == np.inf) & (x != x.clip(*self.domain().ends))
        inside = everywhere((self.lower <= x) & (x <= self.upper) & ~barred)
        return np.where(inside, self._total(values), np.inf)

    def prox(self, v: Array, step: Step) -> Prox:
        method: Method = "newton" if self.method == "auto" else self.method
        t = np.asarray(np.multiply(step, self.weight, dtype=WIDE))
        found = self._solve(v, t, method)
        x, values = found.x.reshape(v.shape), found.values
        if np.isfinite(self.lower).any() or np.isfinite(self.upper).any():
            # For a convex f, the minimiser on a smaller interval is the nearest point of it.
            x = x.clip(self.lower, self.upper)
            values = None if values is None else np.where(x.ravel() == found.x, values, np.nan)
        if np.isinf(x if self.convex else found.x).any():
            raise Overflow("overflows before it reaches the prox; rescale it", "expression")
        counts = found.iterations.reshape(rows(v).shape).max(axis=1).tolist()
        verified = everywhere(found.verified.reshape(v.shape))
        name = method if self.convex else "branch_and_bound"
        return Prox(
            x,
            partial(self._value_given, x, values),
            partial(self._derivative, x, t) if self.convex else None,
            True if found.tied is None else everywhere(~found.tied.reshape(v.shape)),
            [
                Report("converged" if converged else found.stopped, count, name)
                for converged, count in zip(verified, counts, strict=True)
            ],
        )

    def _solve(self, v: Array, t: Array, method: Method) -> Solution:
        def flat(array: Array) -> Array:
            return np.broadcast_to(array, v.shape).reshape(-1)

        if self.convex:
            search = Search(self.survey(), method, self.tolerance, self.iteration_limit)
            return with_table(search, v.ravel(), t.ravel() if t.size == 1 else flat(t))
        anywhere = GlobalSearch(self.landscape(), method, self.iteration_limit)
        return anywhere.solve(v.ravel(), *map(flat, (t, self.lower, self.upper)))

    def _value_given(self, x: Array, values: Array | None) -> Array:
        """weight * f(x), given f at the flat entries where it is not NaN."""
        if values is None:
            return self._total(self._entry_values(x))
        weighted = self.weight * values.reshape(x.shape)
        at = np.nonzero(np.isnan(weighted))
        weight = np.broadcast_to(self.weight, x.shape)[at]
        weighted[at] = np.where(weight > 0, weight * self._entry_values(x[at]), 0.0)
        return sums(weighted)

    def _derivative(self, x: Array, t: Array, direction: Array) -> Array:
        first, last = self.survey().ends
        is_free = (x > np.maximum(self.lower, first)) & (x < np.minimum(self.upper, last))
        curvature = _formula(self.expression).curvature(x.ravel()).reshape(x.shape)
        slope = np.where(is_free, 1 / (1 + np.where(t > 0, t * curvature, 0)), 0)
        if np.isnan(slope).any():
            raise Overflow("its second derivative overflows at the prox", "expression")
        return (slope * direction).astype(np.float64)

    def gradient(self, x: Array) -> Array:
        return self._weighted(_formula(self.expression).slope(x.ravel()).reshape(x.shape))

    def hessian(self, x: Array) -> Matvec:
        _, curvature = _formula(self.expression).slope_and_curvature(x.ravel())
        diagonal = self._weighted(curvature.reshape(x.shape))
        return lambda direction: diagonal * direction

    def _entry_values(self, x: Array) -> Array:
        return self.domain().value(x.ravel()).reshape(x.shape)

    def _weighted(self, figures: Array) -> Array:
        return np.where(self.weight > 0, self.weight * figures, 0.0).astype(np.float64)

    def _total(self, values: Array) -> Array:
        return sums(self._weighted(values))
