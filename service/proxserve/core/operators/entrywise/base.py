"""The base classes of sums over entries: weights, domains, complex points and range, once.

A formula here is written once, for numpy, and need not guard against overflow or underflow. The
prox is first a compiled pass made from it (`compiled.py`). The entries that this leaves run in
numpy, and if any step leaves the range of float64 they run again in `np.longdouble`, whose exponent
reaches 4932 on Linux.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, ClassVar, Self, TypeVar, cast

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Mask, Shape, all_finite, broadcasts, everywhere
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import NonNegativeNumbers, Numbers, Range, param
from proxserve.core.function import Function, Matvec, Prox, Trait
from proxserve.core.numerics.norms import sums
from proxserve.core.numerics.precision import extended, rounded
from proxserve.core.numerics.sweeps.sweep import Sweep
from proxserve.core.operators.base import DIRECT_CONVEX, is_uniform
from proxserve.core.operators.conjugates import only
from proxserve.core.operators.entrywise.compiled import compiled_pass
from proxserve.core.tolerances import SMALLEST_NORMAL
from proxserve.errors import InvalidInput

Result = TypeVar("Result")

CONVEX = DIRECT_CONVEX | Trait.ENTRYWISE
PENALTY = CONVEX | Trait.FINITE | Trait.EVEN
_UNIFORM = Trait.ARRAY_STEP | Trait.SYMMETRIC  # joining flags takes a microsecond each time

Exponents = Annotated[Numbers, Range(above=0, at_most=1e15)]
"""Beyond the limit, one rounding of x would change x^p beyond recognition."""

_SMALLEST = np.finfo(np.float64).smallest_subnormal
# A sum above this has lost nothing that matters to underflow, even under a moderate weight.
_SAFE_TOTAL = 1e-230


def is_extended(array: Array) -> bool:
    return array.dtype.char in "gG"


def _picked(array: Array, index: Any, shape: Shape) -> Array:
    return array.reshape(()) if array.size == 1 else np.broadcast_to(array, shape)[index]


def magnitudes(v: Array) -> Array:
    sizes = np.abs(v)
    if v.dtype.kind == "c" and (sizes.max() == np.inf or sizes[sizes < SMALLEST_NORMAL].any()):
        return np.hypot(v.real, v.imag)  # it is slower than np.abs, but signals leaving the range
    return sizes


def along(v: Array, sizes: Array) -> Array:
    """Entries of the given sizes with the signs, or the phases, of v. No zero is negative."""
    if v.dtype.kind == "c":
        return np.where(sizes > 0, v * (sizes / magnitudes(v)), 0.0)
    return np.copysign(sizes, v) + 0.0


class Broadcasting(Function):
    """A function that treats each entry alone. Its array parameters broadcast to the point."""

    def model_post_init(self, _: Any) -> None:
        # Traits combine the parameters before `check` has seen a point.
        common: Shape = ()
        for name, array in vars(self).items():
            if isinstance(array, np.ndarray) and array.ndim:
                try:
                    common = np.broadcast_shapes(common, array.shape)
                except ValueError:
                    shapes = f"{list(array.shape)}, but the other parameters have {list(common)}"
                    raise InvalidInput(f"has shape {shapes}", name) from None

    @property
    def traits(self) -> Trait:
        for array in vars(self).values():
            if isinstance(array, np.ndarray) and not is_uniform(array):
                return self.base_traits | Trait.ARRAY_STEP
        return self.base_traits | _UNIFORM

    def check(self, shape: Shape) -> None:
        for name, array in vars(self).items():
            if isinstance(array, np.ndarray) and array.ndim and not broadcasts(array, shape):
                shapes = f"{list(array.shape)}, which does not broadcast to {list(shape)}"
                raise InvalidInput(f"has shape {shapes}", name)

    def check_batch(self, shape: Shape) -> None:
        # Each point of a batch may have parameters of its own.
        self.check(shape)

    def at_entries(self, index: Any, shape: Shape) -> Self:
        """The function of the entries that an index picks from an array of this shape."""
        arrays = {name: array for name, array in self if isinstance(array, np.ndarray)}
        return self.model_copy(update={k: _picked(a, index, shape) for k, a in arrays.items()})

    def in_range(self, formula: Callable[..., Result], *arrays: Array) -> Result:
        """`formula(self, *arrays)`, in extended precision if float64 does not hold its steps."""
        if not any(map(is_extended, arrays)):
            try:
                with np.errstate(over="raise", under="raise"):
                    return formula(self, *arrays)
            except FloatingPointError:
                pass
        wide = {name: extended(array) for name, array in self if isinstance(array, np.ndarray)}
        return formula(self.model_copy(update=wide), *map(extended, arrays))


class Entrywise(Broadcasting):
    """A sum over entries. A complex point is handled through its magnitudes."""

    half_line: ClassVar[bool] = False
    """Whether the closure of the domain is x >= 0, and not the whole line."""
    takes_any_scale: ClassVar[bool] = False
    """Whether float64 holds the prox's steps at every v, given moderate parameters."""
    passes: ClassVar[dict[str, Sweep]] = {}
    """The compiled passes of an operator of the catalogue, by the point's `dtype.char`."""

    weight: NonNegativeNumbers = param("Multiplies f, entry by entry if it is an array.", 1.0)

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        cls.passes = {"d": compiled_pass(cls)} if "name" in vars(cls) else {}
        # A quadratic's prox is one product, which numpy does in less time than a magnitude takes.
        if cls.passes and cls.base_traits & (Trait.COMPLEX | Trait.QUADRATIC) == Trait.COMPLEX:
            cls.passes["D"] = compiled_pass(cls, pairs=True)

    @abstractmethod
    def entry_value(self, x: Array) -> Array:
        """f of each entry in the closure of the domain."""

    @abstractmethod
    def entry_prox(self, v: Array, t: Array) -> Array:
        """The prox of t f at each entry, where t > 0 broadcasts to v."""

    def entry_gradient(self, x: Array) -> Array:
        """f' of each entry, for a SMOOTH function."""
        raise NotImplementedError

    def entry_curvature(self, x: Array) -> Array | Mask:
        """f'' of each entry, for a SMOOTH function."""
        raise NotImplementedError

    def entry_slope(self, v: Array, x: Array, t: Array) -> Array | Mask:
        """dx/dv, for a function with DERIVATIVE. Override it where f has a kink."""
        return 1 / (1 + t * self.entry_curvature(x))

    def entry_conjugate(self, y: Array) -> Array | None:
        """f* of each entry, for a convex function."""
        return None

    def entry_minimizer(self, v: Array, t: Array) -> tuple[Array, Mask | None]:
        """The prox at each real or complex entry and, if there can be ties, where they are.

        In float64 it marks the near ties too, and is then asked again in extended precision.
        """
        if v.dtype.kind == "c":
            return along(v, self.entry_prox(magnitudes(v), t)), None
        return self.entry_prox(v, t), None

    def value_at_prox(self, v: Array, t: Array, x: Array) -> Array:
        """f(x) in the compiled pass. Override it to share a costly term with the prox."""
        return self.entry_value(x)

    def into_domain(self, v: Array) -> Array:
        """The prox for a step of 0."""
        return np.maximum(v, 0.0) if self.half_line else v

    def value(self, x: Array) -> Array:
        if not self.half_line:
            return self._total(x)
        inside = (x > 0) | ((x == 0) & ~self._barred_at_zero())
        return np.where(everywhere(inside), self._total(x), np.inf)

    def prox(self, v: Array, step: float | Array) -> Prox:
        """An array of steps is positive, and broadcasts to the batch."""
        steps = np.asarray(step, dtype=np.float64)
        sweep = self.passes.get(v.dtype.char)
        if sweep is None or not steps.item(0):
            return self.guarded_prox(v, steps)
        x, totals, is_whole = sweep(v, steps, *vars(self).values())
        if not is_whole:
            return self._completed(v, steps, x, totals)

        def value() -> Array:
            return totals if self._are_sound(totals, x) else self._total(x)

        return Prox(x, value, self._derivative_at(v, x, steps))

    def _completed(self, v: Array, steps: Array, x: Array, totals: Array) -> Prox:
        """Fill in the entries that the compiled pass left, each as a point of its own."""
        left = np.flatnonzero(np.isnan(x))
        if 2 * len(left) > x.size:  # picking them out would cost more than it saves
            return self.guarded_prox(v, steps)
        index = np.unravel_index(left[:, np.newaxis], v.shape)
        f = self.at_entries(index, v.shape)
        rest = f.guarded_prox(v[index], _picked(steps, index, v.shape))
        x[index], points = rest.x, index[0].ravel()
        whole = cache(lambda: self.guarded_prox(v, steps))

        def value() -> Array:
            found = totals + np.bincount(points, rest.value(), len(v))
            return found if self._are_sound(found, x) else whole().value()

        def derivative(direction: Array) -> Array:
            return cast(Matvec, whole().derivative)(direction)

        ties = np.bincount(points[~np.broadcast_to(rest.unique, len(left))], minlength=len(v))
        return Prox(x, value, rest.derivative and derivative, not ties.any() or ties == 0)

    def _are_sound(self, totals: Array, x: Array) -> bool:
        """A weight can bring back into range a value that had left it."""
        if len(x) == 1 and _SAFE_TOTAL < abs(totals.item()) < np.inf:
            return True
        may_have_underflowed = self.weight.max() > 1 and x[np.abs(totals) < _SAFE_TOTAL].any()
        return all_finite(totals) and not may_have_underflowed

    def guarded_prox(self, v: Array, steps: Array) -> Prox:
        """The prox by numpy, in extended precision where float64 does not hold or decide it."""
        exact, tied = self.in_range(Entrywise._solve, v, steps)
        if tied is not None and tied.any() and not is_extended(exact):
            exact, tied = self.in_range(Entrywise._solve, extended(v), steps)
        x = rounded(exact)
        if self.half_line and x is not exact:
            # Rounding to zero must not take a barrier's prox out of its domain.
            x = np.where((x == 0) & (exact > 0) & self._barred_at_zero(), _SMALLEST, x)
        return Prox(
            x,
            lambda: self._total(exact),
            self._derivative_at(v, exact, steps),
            True if tied is None else everywhere(~tied),
        )

    def _derivative_at(self, v: Array, x: Array, steps: Array) -> Matvec | None:
        if Trait.DERIVATIVE not in self.base_traits:
            return None
        return lambda d: rounded(self.in_range(Entrywise._derivative, v, x, steps, d))

    def gradient(self, x: Array) -> Array:
        def formula(f: Entrywise, x: Array) -> Array:
            if x.dtype.kind == "c":
                return along(x, f._weighted(f.entry_gradient(magnitudes(x))))
            return f._weighted(f.entry_gradient(x))

        return rounded(self.in_range(formula, x))

    def hessian(self, x: Array) -> Matvec:
        diagonal = rounded(self.in_range(lambda f, x: f._weighted(f.entry_curvature(x)), x))
        return lambda direction: diagonal * direction

    def conjugate_value(self, y: Array) -> Array | None:
        if (values := self.entry_conjugate(y / self.weight)) is None:
            return None
        weightless = only((y == 0) | (self.half_line & (y.real < 0)), 0.0)
        return sums(np.where(self.weight > 0, self.weight * values, weightless))

    def _weighted(self, figures: Array) -> Array:
        if self.weight.all():
            return self.weight * figures
        return np.where(self.weight > 0, self.weight * figures, 0.0)

    def _barred_at_zero(self) -> Mask:
        return np.isinf(self.entry_value(np.zeros(1)))

    def _total(self, x: Array) -> Array:
        """weight * f(x) in the closure of the domain, where a weight of 0 gives 0."""

        def formula(f: Entrywise, x: Array) -> Array:
            return sums(f._weighted(f.entry_value(magnitudes(x) if x.dtype.kind == "c" else x)))

        return rounded(self.in_range(formula, x)) + 0.0

    def _solve(self, v: Array, step: Array) -> tuple[Array, Mask | None]:
        t = np.asarray(step * self.weight)
        if t.all():
            return self.entry_minimizer(v, t)
        x, tied = self.entry_minimizer(v, np.where(t > 0, t, 1.0))
        x = np.where(t > 0, x, self.into_domain(v))
        return x, None if tied is None else tied & (t > 0)

    def _slope(self, v: Array, x: Array, t: Array) -> Array:
        return np.where(t > 0, self.entry_slope(v, x, t), v > 0 if self.half_line else 1.0)

    def _derivative(self, v: Array, x: Array, step: Array, direction: Array) -> Array:
        t = np.asarray(step * self.weight)
        if v.dtype.kind != "c":
            return self._slope(v, x, t) * direction
        # The magnitude moves by the slope, and a turn of the phase is scaled as the point is.
        before, after = magnitudes(v), magnitudes(x)
        slope = self._slope(before, after, t)
        phase = np.where(before > 0, v / before, 1.0)
        turned = direction * phase.conj()
        scale = np.where(before > 0, after / before, slope)
        return np.asarray(phase * (slope * turned.real + 1j * scale * turned.imag))

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        """`add_conic` where every weight is above 0."""
        return super().add_conic(form, u)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        if self.weight.all():
            return self.entry_conic(form, u)
        counts = np.broadcast_to(self.weight > 0, u.shape)
        if self.half_line:
            form.nonnegative(u[~counts])
        arrays = {
            name: np.broadcast_to(array, u.shape)[counts]
            for name, array in self
            if isinstance(array, np.ndarray)
        }
        rest = u[counts].reshape(1, -1)
        return not rest.size or self.model_copy(update=arrays).entry_conic(form, rest)


class HalfLine(Entrywise):
    half_line = True
    base_traits = CONVEX
