"""The base classes of sums over entries: weights, domains, complex points and range, once.

A formula here need not guard against overflow or underflow. It runs in float64, and if any of its
steps leaves that range it runs again in `np.longdouble`, whose exponent reaches 4932 on Linux.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Mask, Shape, broadcasts, everywhere
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import NonNegativeNumbers, Numbers, Range, param
from proxserve.core.function import Function, Matvec, Prox, Trait
from proxserve.core.numerics.norms import sums
from proxserve.core.operators.base import DIRECT_CONVEX, is_uniform
from proxserve.core.operators.conjugates import only
from proxserve.core.tolerances import SMALLEST_NORMAL
from proxserve.errors import InvalidInput

Result = TypeVar("Result")

CONVEX = DIRECT_CONVEX | Trait.ENTRYWISE
PENALTY = CONVEX | Trait.FINITE | Trait.EVEN

Exponents = Annotated[Numbers, Range(above=0, at_most=1e15)]
"""Beyond the limit, one rounding of x would change x^p beyond recognition."""

_SMALLEST = np.finfo(np.float64).smallest_subnormal


def is_extended(array: Array) -> bool:
    return array.dtype.char in "gG"


def _extended(array: Array) -> Array:
    return np.asarray(array, dtype=np.clongdouble if array.dtype.kind == "c" else np.longdouble)


def _rounded(array: Array) -> Array:
    return np.asarray(array, dtype=np.complex128 if array.dtype.kind == "c" else np.float64)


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
        return self.base_traits | Trait.ARRAY_STEP | Trait.SYMMETRIC

    def check(self, shape: Shape) -> None:
        for name, array in vars(self).items():
            if isinstance(array, np.ndarray) and array.ndim and not broadcasts(array, shape):
                shapes = f"{list(array.shape)}, which does not broadcast to {list(shape)}"
                raise InvalidInput(f"has shape {shapes}", name)

    def check_batch(self, shape: Shape) -> None:
        # Each point of a batch may have parameters of its own.
        self.check(shape)

    def in_range(self, formula: Callable[..., Result], *arrays: Array) -> Result:
        """`formula(self, *arrays)`, in extended precision if float64 does not hold its steps."""
        if not any(map(is_extended, arrays)):
            try:
                with np.errstate(over="raise", under="raise"):
                    return formula(self, *arrays)
            except FloatingPointError:
                pass
        wide = {name: _extended(array) for name, array in self if isinstance(array, np.ndarray)}
        return formula(self.model_copy(update=wide), *map(_extended, arrays))


class Entrywise(Broadcasting):
    """A sum over entries. A complex point is handled through its magnitudes."""

    half_line: ClassVar[bool] = False
    """Whether the closure of the domain is x >= 0, and not the whole line."""

    weight: NonNegativeNumbers = param("Multiplies f, entry by entry if it is an array.", 1.0)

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

    def value(self, x: Array) -> Array:
        if not self.half_line:
            return self._total(x)
        inside = (x > 0) | ((x == 0) & ~self._barred_at_zero())
        return np.where(everywhere(inside), self._total(x), np.inf)

    def prox(self, v: Array, step: float | Array) -> Prox:
        """An array of steps is positive, and broadcasts to the batch."""
        steps = np.asarray(step, dtype=np.float64)
        exact, t, tied = self.in_range(Entrywise._solve, v, steps)
        if tied is not None and tied.any() and not is_extended(exact):
            exact, t, tied = self.in_range(Entrywise._solve, _extended(v), steps)
        x = _rounded(exact)
        if self.half_line and x is not exact:
            # Rounding to zero must not take a barrier's prox out of its domain.
            x = np.where((x == 0) & (exact > 0) & self._barred_at_zero(), _SMALLEST, x)
        return Prox(
            x,
            lambda: self._total(exact),
            self.derivative_at(v, exact, t),
            True if tied is None else everywhere(~tied),
        )

    def derivative_at(self, v: Array, x: Array, t: Array) -> Matvec | None:
        if Trait.DERIVATIVE not in self.base_traits:
            return None
        return lambda d: _rounded(self.in_range(Entrywise._derivative, v, x, t, d))

    def gradient(self, x: Array) -> Array:
        def formula(f: Entrywise, x: Array) -> Array:
            if x.dtype.kind == "c":
                return along(x, f._weighted(f.entry_gradient(magnitudes(x))))
            return f._weighted(f.entry_gradient(x))

        return _rounded(self.in_range(formula, x))

    def hessian(self, x: Array) -> Matvec:
        diagonal = _rounded(self.in_range(lambda f, x: f._weighted(f.entry_curvature(x)), x))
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

        return _rounded(self.in_range(formula, x)) + 0.0

    def _solve(self, v: Array, step: Array) -> tuple[Array, Array, Mask | None]:
        t = np.asarray(step * self.weight)
        if t.all():
            x, tied = self.entry_minimizer(v, t)
            return x, t, tied
        x, tied = self.entry_minimizer(v, np.where(t > 0, t, 1.0))
        x = np.where(t > 0, x, np.maximum(v, 0.0) if self.half_line else v)
        return x, t, None if tied is None else tied & (t > 0)

    def _slope(self, v: Array, x: Array, t: Array) -> Array:
        return np.where(t > 0, self.entry_slope(v, x, t), v > 0 if self.half_line else 1.0)

    def _derivative(self, v: Array, x: Array, t: Array, direction: Array) -> Array:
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
