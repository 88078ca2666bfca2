"""A request's terms, fitted to the space of x and restated on flat real vectors."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from proxserve.core.arrays import Array, all_finite, fit
from proxserve.core.conic_form import ConicForm, conic_form
from proxserve.core.function import Function, Matvec, Prox, Step, Term, Trait
from proxserve.core.maps.base import fit_map, parse_map
from proxserve.core.maps.composition import composed
from proxserve.core.maps.flat import FlatMap, Space
from proxserve.core.numerics.norms import norm
from proxserve.core.run import current_run
from proxserve.core.tolerances import SOLVE_ROUNDING
from proxserve.errors import BadPoint, InvalidInput, Overflow, located


@dataclass(frozen=True)
class FlatTerm:
    """f(Kx + b), where x and Kx + b are flat, and f sees the latter in `space`."""

    index: int
    """Of the caller's term, which this is or is a part of."""
    function: Function
    map: FlatMap | None
    offset: Array
    space: Space
    inner: FlatMap | None = None
    """For a part, the map from the argument of the caller's term to its own."""
    is_whole: bool = True

    @cached_property
    def traits(self) -> Trait:
        """On real vectors, where a modulus couples two entries unless it is squared."""
        traits = self.function.traits
        if self.space.is_complex and Trait.QUADRATIC not in traits:
            return traits & ~Trait.ENTRYWISE
        return traits

    def has(self, traits: Trait) -> bool:
        return traits in self.traits

    @property
    def takes_entry_steps(self) -> bool:
        """Whether a step for each entry costs its prox nothing: a box, or a weighted sum."""
        has_weights = isinstance(self.function.weight, np.ndarray)
        return (has_weights or self.has(Trait.SET | Trait.ENTRYWISE)) and not self.space.is_complex

    @property
    def weights(self) -> Array:
        """The function's weight, for each entry of a flat argument."""
        return np.broadcast_to(self.function.weight, self.space.shape).repeat(self.space.parts)

    @cached_property
    def value_at_zero(self) -> float:
        return self.value(self.offset)

    @cached_property
    def curvature_at_zero(self) -> Array:
        """The diagonal of the Hessian at x = 0, or zeros if there is none."""
        is_inside = self.has(Trait.FINITE) or math.isfinite(self.value_at_zero)
        if self.has(Trait.SMOOTH) and is_inside:
            diagonal = self.hessian_diagonal(self.offset)
            if all_finite(diagonal):
                return diagonal
        return np.zeros(len(self.offset))

    @cached_property
    def conic_form(self) -> ConicForm | None:
        return conic_form(self.function, self.space.shape, self.space.is_complex)

    @cached_property
    def is_direct(self) -> bool:
        """Whether its prox gives x: it has no map, or an orthogonal transform such as a wavelet."""
        if (given := self.map) is None:
            return True
        size = given.source.size
        if given.is_matrix or given.target.size != size or given.nonzeros <= 2 * size:
            return False
        probe = generic_direction(size)
        return norm(given.adjoint(given.apply(probe)) - probe) <= 100 * SOLVE_ROUNDING * norm(probe)

    @cached_property
    def parts(self) -> "list[FlatTerm] | None":
        return _parts(self)

    def linear(self, x: Array) -> Array:
        return x if self.map is None else self.map.apply(x)

    def argument(self, x: Array) -> Array:
        return self.linear(x) + self.offset

    def adjoint(self, y: Array) -> Array:
        return y if self.map is None else self.map.adjoint(y)

    def magnitudes(self, x: Array) -> Array:
        return np.abs(x) if self.map is None else self.map.magnitudes(x)

    def value(self, u: Array) -> float:
        """Infinite where it is out of range, as a trial step may well be."""
        if not all_finite(u):
            return math.inf
        with _blamed(self.index), suppress(Overflow):
            return float(self.function.value(self._points(u))[0])
        return math.inf

    def value_within(self, x: Array, tolerance: float) -> float:
        """The term at x, where an argument that is nearly in the domain counts as in it.

        Only an iteration brings Kx + b into a domain, so no answer could be nearer than that.
        """
        u = self.argument(x)
        if (value := self.value(u)) < math.inf or self.has(Trait.FINITE) or not all_finite(u):
            return value
        nearest, sizes = self.prox(u, 0.0), np.abs(x) + np.abs(x).max()
        allowed = tolerance * (self.magnitudes(sizes) + np.abs(self.offset) + np.abs(nearest.x))
        is_near = (
            np.abs(u - nearest.x) <= (allowed if self.has(Trait.ENTRYWISE) else allowed.max())
        ).all()
        return float(nearest.value()[0]) if is_near else math.inf

    def prox(self, u: Array, step: Step) -> Prox:
        """With x flat."""
        largest = step
        if isinstance(step, np.ndarray):
            step, largest = step.reshape(1, *self.space.shape), step.max()
        with _blamed(self.index):
            if not (math.isfinite(largest) and all_finite(u)):
                raise Overflow("its argument or step does not fit in float64; rescale the problem")
            prox = self.function.prox(self._points(u), step)
        jacobian = prox.derivative
        flat = jacobian and (lambda d: self.space.flat(jacobian(self._points(d))))
        return Prox(self.space.flat(prox.x), prox.value, flat, reports=prox.reports)

    def gradient(self, u: Array) -> Array:
        with _blamed(self.index):
            return self.space.flat(self.function.gradient(self._points(u)))

    def hessian(self, u: Array) -> Matvec:
        """A map of a direction, or of each row of a matrix."""
        with _blamed(self.index):
            product = self.function.hessian(self._points(u))
        return lambda d: self.space.flat(product(self._points(d))).reshape(d.shape)

    def hessian_diagonal(self, u: Array) -> Array:
        """Exact where the function can tell, and otherwise its typical size."""
        if self.has(Trait.ENTRYWISE):
            return np.abs(self.hessian(u)(np.ones(len(u))))
        if (known := self.function.hessian_diagonal()) is not None:
            return np.asarray(np.abs(known))
        return np.full(len(u), np.abs(self.hessian(u)(generic_direction(len(u)))).mean())

    def _points(self, u: Array) -> Array:
        entries: Array = np.ascontiguousarray(u).view(self.space.dtype)
        return entries.reshape(-1, *self.space.shape)


@lru_cache(maxsize=8)
def generic_direction(size: int) -> Array:
    """A fixed direction with entries near 1 or -1, too irregular for any data to cancel."""
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, size)
    direction = draws + np.copysign(0.75, draws)
    direction.flags.writeable = False
    return direction


@contextmanager
def _blamed(index: int) -> Iterator[None]:
    """Point a failure at a term's function, even one about the shape that it is given."""
    with located("terms", index, "function"):
        try:
            yield
        except BadPoint as failure:
            raise InvalidInput(f"its argument {failure.detail}") from None


def flatten(terms: Sequence[Term], source: Space) -> list[FlatTerm]:
    """Check the terms against an x of this space."""
    flat, entries = [], 0
    for index, term in enumerate(terms):
        with located("terms", index, "matrix"):
            fitted = None if term.matrix is None else fit_map(term.matrix, source)
        entries += math.prod((fitted.target if fitted else source).shape)
        current_run().require_entries(entries, "Kx + b, over all the terms,", "terms")
        flat.append(_flat_term(index, term, fitted, source))
    return flat


def _flat_term(index: int, term: Term, fitted: FlatMap | None, source: Space) -> FlatTerm:
    given = np.zeros(()) if term.offset is None else term.offset
    space = fitted.target if fitted else source
    if np.iscomplexobj(given) and not space.is_complex:
        as_complex = fit_map(parse_map({"map": "diagonal", "entries": 1 + 0j}), space)
        fitted, space = _then(fitted, as_complex), as_complex.target
    space = replace(space, shape=term.argument_shape(space.shape))
    with located("terms", index):
        offset = space.flat(fit(given, space.shape, "offset"))
    with _blamed(index):
        if space.is_complex and Trait.COMPLEX not in term.function.traits:
            raise BadPoint(f"is complex, and this {term.function.name} takes only real points")
        term.function.check(space.shape)
    return FlatTerm(index, term.function, fitted, offset, space)


def _then(first: FlatMap | None, second: FlatMap | None) -> FlatMap | None:
    return composed(first, second) if first and second else first or second


def expanded(terms: Sequence[FlatTerm], which: Callable[[FlatTerm], bool]) -> list[FlatTerm]:
    """The terms, with the chosen ones replaced by their parts, and so on for those."""
    simple = []
    for term in terms:
        simple += expanded(term.parts, which) if which(term) and term.parts else [term]
    return simple


def _parts(term: FlatTerm) -> list[FlatTerm] | None:
    parts = term.function.parts(term.space.shape)
    if parts is None:
        return None
    if term.space.is_complex and any(Trait.COMPLEX not in p.function.traits for p in parts):
        return None
    return [
        replace(
            part,
            index=term.index,
            map=_then(term.map, part.map),
            offset=part.argument(term.offset) if term.offset.any() else part.offset,
            inner=_then(term.inner, part.map),
            is_whole=False,
        )
        for part in flatten(parts, term.space)
    ]
