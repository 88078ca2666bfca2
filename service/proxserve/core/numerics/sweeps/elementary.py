"""exp, log and powers of traced entries, in arithmetic that vectorises: libm's calls do not.

Each splits off a power of 2, exactly, and takes a polynomial for the rest. Results are within 3
units in the last place, but for the note on `_power`.
"""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from proxserve.core.arrays import Array
from proxserve.core.numerics.sweeps.tracing import RULES, Traced, primitive
from proxserve.core.tolerances import SMALLEST_NORMAL

_multiply_add = primitive("multiply_add")
_two_to = primitive("two_to")
_exponent = primitive("exponent")
_mantissa = primitive("mantissa")

_LOG_2 = math.log(2)
# Its first 32 bits, whose product with an exponent is exact, and the rest.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# A power of 2 beyond this makes any mantissa 0 or infinite, and its half is still a float's.
_SATURATED = 2000.0


def _economised(series: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """A power series in fewer terms, by cutting its Chebyshev expansion on an interval short."""
    # Python's floats round alike on every processor, and these numbers name the kernels' cache.
    full = Polynomial(np.array(series, dtype=object))
    short = full.convert(domain=(low, high), kind=Chebyshev).truncate(terms)
    return [float(coefficient) for coefficient in short.convert(kind=Polynomial).coef]


# Each has the fewest terms that leave less than a rounding, or 1e-4 for the rough ones.
_EXP_SERIES = [1 / math.factorial(n) for n in range(18)]
_EXPM1 = _economised(_EXP_SERIES[2:], -_LOG_2 / 2, _LOG_2 / 2, 10)
_ATANH = _economised([2 / n for n in range(3, 31, 2)], 0, (3 - math.sqrt(8)) ** 2, 7)
_ROUGH_EXP2 = _economised([c * _LOG_2**n for n, c in enumerate(_EXP_SERIES)], -0.5, 0.5, 4)
_LOG1P_SERIES = [0.0, *(-((-1) ** n) / n for n in range(1, 18))]
_ROUGH_LOG = _economised(_LOG1P_SERIES, math.sqrt(0.5) - 1, math.sqrt(2) - 1, 5)


def _nearest_integer(x: Any) -> Any:
    """Floats from 2^52 to 2^53 are whole numbers."""
    return (x + 1.5 * 2**52) - 1.5 * 2**52


def _polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    total: Any = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = _multiply_add(x, total, coefficient)
    return total


def _split_exp(x: Any) -> tuple[Any, Any]:
    """k and q with exp(x) = 2^k (1 + q)."""
    x = np.clip(x, -_SATURATED * _LOG_2, _SATURATED * _LOG_2)
    k = _nearest_integer(x * (1 / _LOG_2))
    r = _multiply_add(k, -_LOG_2_LOW, _multiply_add(k, -_LOG_2_HIGH, x))
    return k, _multiply_add(r * r, _polynomial(r, _EXPM1), r)


def _scaled(x: Any, k: Any) -> Any:
    """x 2^k, in two steps, so that it overflows and underflows as it should."""
    first = np.clip(k, -_SATURATED / 2, _SATURATED / 2)
    return x * _two_to(first) * _two_to(k - first)


def _exp(x: Any) -> Any:
    k, q = _split_exp(x)
    return _scaled(1 + q, k)


def _expm1(x: Any) -> Any:
    k, q = _split_exp(x)
    near = _two_to(np.clip(k, -_SATURATED / 2, _SATURATED / 2))
    return np.where(k < _SATURATED / 2, _multiply_add(q, near, near - 1), _scaled(1 + q, k))


def _split_normal(x: Any) -> tuple[Any, Any]:
    """k and f with x = 2^k (1 + f), where 1 + f is within a factor of sqrt(2) of 1."""
    return _exponent(x), _mantissa(x) - 1


def _split_log(x: Any) -> tuple[Any, Any]:
    is_subnormal = x < SMALLEST_NORMAL
    k, f = _split_normal(np.where(is_subnormal, x * 2.0**54, x))
    return np.where(is_subnormal, k - 54, k), f


def _log_near_one(f: Any) -> Any:
    """log(1 + f) = 2 atanh(s) for s = f / (2 + f), whose first term 2 s is f - s f."""
    s = f / (2 + f)
    return _multiply_add(s, _multiply_add(s * s, _polynomial(s * s, _ATANH), -f), f)


def _joined_log(x: Any, k: Any, f: Any) -> Any:
    log = _multiply_add(k, _LOG_2_HIGH, _multiply_add(k, _LOG_2_LOW, _log_near_one(f)))
    return np.where(x > 0, np.where(x < np.inf, log, x), np.where(x == 0, -np.inf, np.nan))


def _log(x: Any) -> Any:
    return _joined_log(x, *_split_log(x))


def _log1p(x: Any) -> Any:
    total = 1 + x
    k, f = _split_normal(total)
    lost = x - (total - 1)
    return _joined_log(total, k, _multiply_add(lost, _two_to(-np.minimum(k, 1000.0)), f))


def _power(x: Any, p: Any) -> Any:
    """x^p for finite x >= 0, or a square. Its error is that of rounding x once more: p units."""
    if not isinstance(p, Traced) and p == 2:
        return x * x
    x = x if isinstance(x, Traced) else p.trace.constant(x)
    k, f = _split_log(x)
    # Veltkamp's splitting leaves p with 26 bits, so that its product with k is exact.
    high = (2**27 + 1) * p - ((2**27 + 1) * p - p)
    # Where this is clipped, it outweighs what `_split_exp` lets through.
    twos = np.clip(high * k, -2 * _SATURATED, 2 * _SATURATED)
    whole = _nearest_integer(twos)
    rest = _multiply_add(p - high, k, twos - whole) * _LOG_2
    more, q = _split_exp(_multiply_add(p, _log_near_one(f), rest))
    power = _scaled(1 + q, np.clip(whole + more, -_SATURATED, _SATURATED))
    at_zero = np.where(p > 0, 0.0, np.where(p < 0, np.inf, 1.0))
    return np.where((x > 0) & (x < np.inf), power, np.where(x == 0, at_zero, np.nan))


def rough_exp(x: Any) -> Array:
    """For the start of a search: exp(x) within 1e-4 of itself, from -700 to 700."""
    if not isinstance(x, Traced):
        return cast(Array, np.exp(x))
    twos = x * (1 / _LOG_2)
    whole = _nearest_integer(twos)
    return cast(Array, _two_to(whole) * _polynomial(twos - whole, _ROUGH_EXP2))


def rough_log(x: Any) -> Array:
    """For the start of a search: log(x) within 1e-4, for a normal number. At 0 it is below -700."""
    if not isinstance(x, Traced):
        return cast(Array, np.log(x))
    k, f = _split_normal(x)
    return cast(Array, _multiply_add(k, _LOG_2, _polynomial(f, _ROUGH_LOG)))


RULES.update({np.exp: _exp, np.expm1: _expm1, np.log: _log, np.log1p: _log1p, np.power: _power})
