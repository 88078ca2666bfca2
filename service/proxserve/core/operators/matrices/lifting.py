"""From a symmetric function of a vector to the same function of a matrix's spectrum.

The prox keeps the matrix's vectors and takes the vector prox of its values (Lewis, 1995).
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from proxserve.core.arrays import Array, Mask, Shape
from proxserve.core.function import Function, Matvec, Prox
from proxserve.core.numerics.norms import distances, norms
from proxserve.core.numerics.spectra import eigh, rounding, svd, symmetric_part, without_noise
from proxserve.core.operators.base import passed_on
from proxserve.core.operators.rules.subgradient import velocity_of
from proxserve.core.tolerances import MEMBERSHIP_TOLERANCE
from proxserve.errors import BadPoint

# The root of the rounding unit: at a smaller gap, a slope is better than a difference quotient.
_CLOSE = 1e-8
# A change this slight is added to the matrix, since rebuilding would leave it under ten digits.
_SLIGHT = 1e-6


def as_matrices(x: Array) -> Array:
    """The batch, in which a lone number is a 1 x 1 matrix."""
    return x if x.ndim == 3 else x[:, np.newaxis]


def _pairs(values: Array) -> tuple[Array, Array]:
    return values[:, :, np.newaxis], values[:, np.newaxis, :]


def _adjoint(x: Array) -> Array:
    return x.mT.conj()


class Spectrum(ABC):
    """A batch of matrices, each as left @ diag(values) @ right', with the largest value first."""

    def __init__(self, matrices: Array, left: Array, values: Array, right: Array) -> None:
        self.matrices, self.left, self.right = matrices, left, right
        self.values = without_noise(matrices, values)
        self.noise = rounding(max(matrices.shape[1:])) * np.abs(values).max(axis=1, keepdims=True)

    @classmethod
    def vector_shape(cls, shape: Shape) -> Shape:
        """The shape of the values, for points of this shape."""
        if len(shape) != 2 and shape != (1,):
            raise BadPoint(f"must be a matrix, but has shape {list(shape)}")
        return (min(shape),)

    @classmethod
    @abstractmethod
    def of(cls, x: Array) -> "Spectrum": ...

    @abstractmethod
    def derivative(self, mapped: Array, jacobian: Matvec) -> Matvec:
        """The derivative of `rebuilt`, where a map with that Jacobian gave `mapped`."""

    @classmethod
    def value(cls, function: Function, x: Array) -> Array:
        values = cls.of(x).values
        value = function.value(values)
        if np.isfinite(value).all():
            return value
        # The decomposition's rounding may have put a value just outside the domain.
        nearest = function.prox(values, 0.0).x
        near = distances(nearest, values) <= MEMBERSHIP_TOLERANCE * norms(values)
        return np.where(near & np.isinf(value), function.value(nearest), value)

    @classmethod
    def prox(cls, function: Function, v: Array, step: float) -> Prox:
        spectrum = cls.of(v)
        spectrum._settle_ties()
        inner = function.prox(spectrum.values, step)
        inner = replace(inner, unique=inner.unique & spectrum._is_determined(inner.x))
        if not np.all(inner.unique):
            spectrum._favour_low_indices()
        x = spectrum.rebuilt(inner.x).reshape(v.shape)

        def derivative(jacobian: Matvec, d: Array) -> Array:
            return spectrum.derivative(inner.x, jacobian)(d)

        def velocity() -> Array:
            slopes = velocity_of(function, spectrum.values, inner, step)
            return spectrum.rebuilt(slopes).reshape(v.shape)

        return passed_on(inner, x, derivative, velocity=velocity)

    def rebuilt(self, mapped: Array) -> Array:
        """The matrices with `mapped` in place of their values."""
        slight = distances(mapped, self.values) <= _SLIGHT * norms(mapped)
        added = np.where(slight[:, np.newaxis], mapped - self.values, mapped)
        used = added.any(axis=0)
        x = (self.left[..., used] * added[:, np.newaxis, used]) @ _adjoint(self.right[..., used])
        x[slight] += self.matrices[slight]
        return x

    def _settle_ties(self) -> None:
        """Make values equal where only rounding parts them, so that the function sees the tie."""
        values = self.values
        apart = np.ones(values.shape, dtype=bool)
        gaps = values[:, :-1] - values[:, 1:]
        apart[:, 1:] = gaps > np.minimum(self.noise, _CLOSE * np.abs(values[:, 1:]))
        firsts = np.maximum.accumulate(apart * np.arange(values.shape[1]), axis=1)
        self.values = np.take_along_axis(values, firsts, axis=1)

    def _is_determined(self, mapped: Array) -> Mask:
        """Whether the rebuilt matrix is the same for every choice of vectors."""
        return np.ones(len(mapped), dtype=bool)

    def _favour_low_indices(self) -> None:
        """Turn the vectors of each repeated value so that the first lean to the lowest rows."""
        preference = 1 / np.arange(1, self.left.shape[1] + 1)[:, np.newaxis]
        tied = np.equal(*_pairs(self.values))
        leaning = tied * (_adjoint(self.left) @ (preference * self.left))
        # Eigenvalues of `leaning` lie in (0, 1], so these offsets keep unequal values in order.
        offsets = 2.0 * np.greater(*_pairs(self.values)).sum(axis=2)
        turn = eigh(leaning + offsets[:, np.newaxis] * np.eye(tied.shape[1]))[1]
        self.left, self.right = self.left @ turn, self.right @ turn

    def _quotients(self, mapped: Array, jacobian: Matvec, sign: int) -> Array:
        """(p[i] + sign p[j]) / (s[i] + sign s[j]) for values s mapped to p, or else its limit."""

        def combined(values: Array) -> Array:
            first, second = _pairs(values)
            return first / 2 + sign * second / 2

        # By symmetry the limit is the same quotient for any direction with distinct entries.
        probe = np.broadcast_to(np.arange(1.0, mapped.shape[1] + 1), mapped.shape).copy()
        limits = np.nan_to_num(combined(jacobian(probe)) / combined(probe), posinf=0, neginf=0)
        sizes = np.maximum(*_pairs(np.maximum(np.abs(self.values), np.abs(mapped))))
        gaps = combined(self.values)
        return np.where(np.abs(gaps) <= _CLOSE * sizes, limits, combined(mapped) / gaps)

    @staticmethod
    def _symmetric_change(rotated: Array, quotients: Array, jacobian: Matvec) -> Array:
        change = quotients * (rotated / 2 + _adjoint(rotated) / 2)
        diagonal = np.arange(rotated.shape[1])
        change[:, diagonal, diagonal] = jacobian(rotated[:, diagonal, diagonal].real.copy())
        return change


class SingularValues(Spectrum):
    """For functions that are also even in each entry."""

    @classmethod
    def of(cls, x: Array) -> Spectrum:
        return cls(as_matrices(x), *svd(as_matrices(x)))

    def _is_determined(self, mapped: Array) -> Mask:
        return np.asarray(((self.values > 0) | (mapped == 0)).all(axis=1))

    def derivative(self, mapped: Array, jacobian: Matvec) -> Matvec:
        left, right = self.left, self.right
        symmetric, skew = (self._quotients(mapped, jacobian, sign) for sign in (-1, 1))
        ratios = skew.diagonal(axis1=1, axis2=2)[:, np.newaxis]

        def apply(directions: Array) -> Array:
            d = directions.reshape(-1, *self.matrices.shape[1:])
            rotated = _adjoint(left) @ d @ right
            change = self._symmetric_change(rotated, symmetric, jacobian)
            inside = left @ (change + skew * (rotated / 2 - _adjoint(rotated) / 2))
            if d.shape[1] > d.shape[2]:
                inside += (d @ right - left @ rotated) * ratios
            total = inside @ _adjoint(right)
            if d.shape[1] < d.shape[2]:
                total += (left * ratios) @ (_adjoint(left) @ d - rotated @ _adjoint(right))
            return total.reshape(directions.shape)

        return apply


class Eigenvalues(Spectrum):
    """The function is infinite unless the matrix is symmetric, so a prox sees that part of v."""

    @classmethod
    def vector_shape(cls, shape: Shape) -> Shape:
        if shape != (1,) and (len(shape) != 2 or shape[0] != shape[1]):
            raise BadPoint(f"must be a square matrix, but has shape {list(shape)}")
        return shape[:1]

    @classmethod
    def of(cls, x: Array) -> Spectrum:
        symmetric = symmetric_part(as_matrices(x))
        values, vectors = eigh(symmetric)
        return cls(symmetric, vectors, values, vectors)

    @classmethod
    def value(cls, function: Function, x: Array) -> Array:
        square = as_matrices(x)
        symmetric = distances(square, square.mT) <= MEMBERSHIP_TOLERANCE * norms(x)
        return np.where(symmetric, super().value(function, x), np.inf)

    def rebuilt(self, mapped: Array) -> Array:
        return symmetric_part(super().rebuilt(mapped))

    def derivative(self, mapped: Array, jacobian: Matvec) -> Matvec:
        vectors, quotients = self.left, self._quotients(mapped, jacobian, -1)

        def apply(directions: Array) -> Array:
            rotated = vectors.mT @ directions.reshape(-1, *vectors.shape[1:]) @ vectors
            change = self._symmetric_change(rotated, quotients, jacobian)
            return symmetric_part(vectors @ change @ vectors.mT).reshape(directions.shape)

        return apply
