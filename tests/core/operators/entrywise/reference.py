"""Each entrywise operator from its definition, solved by bisection in mpmath."""

import itertools
import sys
from collections.abc import Callable
from dataclasses import dataclass, field

import mpmath as mp
import pytest

from proxserve.errors import Overflow
from tests.support import prox

LARGEST, SMALLEST = sys.float_info.max, 5e-324


@dataclass(frozen=True)
class Definition:
    """f, and its derivative from the right, as functions of x and the parameters."""

    value: Callable
    slope: Callable | None = None
    parameters: dict = field(default_factory=dict)
    """For each, what makes it from a positive number of any size and a uniform one."""
    half_line: bool = False
    candidates: Callable | None = None
    """For a non-convex f: from abs(v), t and the parameters, points that include the minimiser."""


def size(scale, uniform):
    return scale


def signed(scale, uniform):
    return scale if uniform < 0.5 else -scale


def sign(x):
    return 1 if x >= 0 else -1


def exp(x):
    # Far beyond float64 the exact size has no bearing, and would take long to find.
    return mp.exp(min(max(x, -1e5), 1e5))


def least_point(rises, lower, upper):
    """The least x in [lower, upper] at which `rises` holds, to 30 digits."""
    if rises(lower):
        return mp.mpf(lower)
    if lower < 0 and rises(mp.mpf(0)):
        return -least_point(lambda x: not rises(-x), 0, -lower)
    tiny = mp.mpf(10) ** -3000
    low, high = max(mp.mpf(lower), tiny), mp.mpf(upper)
    if rises(low):
        return mp.mpf(0)
    for _ in range(115):
        middle = mp.sqrt(low * high) if high > 2 * low else (low + high) / 2
        low, high = (low, middle) if rises(middle) else (middle, high)
    return high


def scad(x, threshold, a):
    u, h = abs(x), threshold
    if u <= h:
        return h * u
    return (2 * a * h * u - u * u - h * h) / (2 * (a - 1)) if u <= a * h else (a + 1) * h * h / 2


def mcp(x, threshold, gamma):
    u, h = abs(x), threshold
    return h * u - u * u / (2 * gamma) if u <= gamma * h else gamma * h * h / 2


def scad_candidates(u, t, threshold, a):
    bent = ((a - 1) * u - t * a * threshold) / (a - 1 - t) if t != a - 1 else 0
    return [u - t * threshold, bent, threshold, a * threshold]


def power_candidates(u, t, p):
    convex_from = (t * p * (1 - p)) ** (1 / (2 - p)) if p < 1 else 0
    return [least_point(lambda x: x > 0 and x - u + t * p * x ** (p - 1) >= 0, convex_from, u)]


def log_sum_candidates(u, t, epsilon):
    return [(u - epsilon + mp.sqrt(max((u + epsilon) ** 2 - 4 * t, 0))) / 2]


def cauchy_candidates(u, t, scale):
    # The cubic (x - u) (scale^2 + x^2) + 2 t x is monotone between its turning points.
    spread = mp.sqrt(max(u * u - 3 * (scale**2 + 2 * t), 0))
    ends = [0, (u - spread) / 3, (u + spread) / 3, u]
    return [
        least_point(lambda x: (x - u) * (scale**2 + x * x) + 2 * t * x >= 0, low, high)
        for low, high in itertools.pairwise(ends)
    ]


DEFINITIONS = {
    "l1": Definition(abs, sign),
    "l2_squared": Definition(lambda x: x * x / 2, lambda x: x),
    "elastic_net": Definition(
        lambda x, l1, l2: l1 * abs(x) + l2 * x * x / 2,
        lambda x, l1, l2: l1 * sign(x) + l2 * x,
        {"l1": size, "l2": size},
    ),
    "linear_nonneg": Definition(lambda x, a: a * x, lambda x, a: a, {"a": signed}, True),
    "cube_nonneg": Definition(lambda x: x**3, lambda x: 3 * x * x, {}, True),
    "neg_log": Definition(lambda x: -mp.log(x), lambda x: -1 / x if x else -mp.inf, {}, True),
    "huber": Definition(
        lambda x, delta: x * x / 2 if abs(x) <= delta else delta * (abs(x) - delta / 2),
        lambda x, delta: min(max(x, -delta), delta),
        {"delta": size},
    ),
    "pinball": Definition(
        lambda x, quantile: max(quantile * x, (quantile - 1) * x),
        lambda x, quantile: quantile if x >= 0 else quantile - 1,
        {"quantile": lambda scale, uniform: uniform},
    ),
    "positive_part": Definition(lambda x: max(x, 0), lambda x: int(x >= 0)),
    "deadzone": Definition(
        lambda x, epsilon: max(abs(x) - epsilon, 0),
        lambda x, epsilon: int(x >= epsilon) - int(x < -epsilon),
        {"epsilon": size},
    ),
    "hinge": Definition(
        lambda x, labels: max(0, 1 - labels * x),
        lambda x, labels: -labels * int(labels * x < 1),
        {"labels": signed},
    ),
    "squared_hinge": Definition(
        lambda x, labels: max(0, 1 - labels * x) ** 2,
        lambda x, labels: -2 * labels * max(0, 1 - labels * x),
        {"labels": signed},
    ),
    "logistic": Definition(
        lambda x, labels: max(-labels * x, 0) + mp.log1p(exp(-abs(labels * x))),
        lambda x, labels: -labels / (1 + exp(labels * x)),
        {"labels": signed},
    ),
    "poisson": Definition(
        lambda x, counts: x - counts * mp.log(x),
        lambda x, counts: 1 - counts / x if x else -mp.inf,
        {"counts": size},
        True,
    ),
    "exp": Definition(exp, exp),
    "entropy": Definition(lambda x: x * mp.log(x) if x else 0, lambda x: mp.log(x) + 1, {}, True),
    "inverse_power": Definition(
        lambda x, p: x**-p,
        lambda x, p: -p * x ** (-p - 1) if x else -mp.inf,
        {"p": lambda scale, uniform: 10 ** (4 * uniform - 2)},
        True,
    ),
    "power": Definition(
        lambda x, p: abs(x) ** p,
        parameters={"p": lambda scale, uniform: 10 ** (2.5 * uniform - 1)},
        candidates=power_candidates,
    ),
    "l0": Definition(lambda x: int(x != 0), candidates=lambda u, t: []),
    "scad": Definition(
        scad,
        parameters={"threshold": size, "a": lambda scale, uniform: 2 + scale},
        candidates=scad_candidates,
    ),
    "mcp": Definition(
        mcp,
        parameters={"threshold": size, "gamma": size},
        candidates=lambda u, t, threshold, gamma: [
            gamma * threshold,
            (u - t * threshold) / (1 - t / gamma) if t != gamma else 0,
        ],
    ),
    "log_sum": Definition(
        lambda x, epsilon: mp.log1p(abs(x) / epsilon),
        parameters={"epsilon": size},
        candidates=log_sum_candidates,
    ),
    "capped_l1": Definition(
        lambda x, cap: min(abs(x), cap),
        parameters={"cap": size},
        candidates=lambda u, t, cap: [u - t, cap],
    ),
    "truncated_quadratic": Definition(
        lambda x, cap: min(x * x, cap),
        parameters={"cap": size},
        candidates=lambda u, t, cap: [u / (1 + 2 * t), mp.sqrt(cap)],
    ),
    "cauchy": Definition(
        lambda x, scale: mp.log1p((x / scale) ** 2),
        parameters={"scale": size},
        candidates=cauchy_candidates,
    ),
}


def exact_prox(definition, v, t, parameters):
    """The minimiser of t f(x) + (x - v)^2 / 2, and that minimum."""

    def objective(x):
        return t * definition.value(x, **parameters) + (x - v) ** 2 / 2

    if definition.candidates:
        points = [0, abs(v), *definition.candidates(abs(v), t, **parameters)]
        x = min((mp.mpf(sign(v) * x) for x in points if x >= 0), key=objective)
        return x, objective(x)

    def rises(x):
        return x - v + t * definition.slope(x, **parameters) >= 0

    far = mp.mpf(10) ** 1000
    x = least_point(rises, 0 if definition.half_line else -far, far)
    # The last digits of the bisection would count beside a tiny step, or a huge one at a kink.
    near = [x, mp.mpf(float(x)), x * (1 - 1e-20 * mp.mpf(1)), x * (1 + 1e-20 * mp.mpf(1))]
    return x, min(objective(point) for point in near if point or not x)


def random_request(name, rng, decades):
    def scale():
        return float(10 ** rng.uniform(-decades, decades))

    makers = DEFINITIONS[name].parameters
    return {
        "v": signed(scale(), rng.random()),
        "step": scale(),
        "weight": scale() if rng.random() < 0.5 else 1.0,
        **{key: make(scale(), rng.random()) for key, make in makers.items()},
    }


def check_against_mpmath(name, v, step=1.0, weight=1.0, **parameters):
    """x must be right relative to itself, and so must the envelope."""
    with mp.workdps(700):
        t = mp.mpf(step) * weight
        exact = {key: mp.mpf(number) for key, number in parameters.items()}
        x, minimum = exact_prox(DEFINITIONS[name], mp.mpf(v), t, exact)
        envelope = minimum / step
    try:
        reply = prox(name, [v], step=step, weight=weight, **parameters)
    except Overflow:
        assert abs(x) > LARGEST or abs(envelope) > LARGEST / 4
        return
    assert reply["x"][0] == pytest.approx(float(x), rel=2e-13, abs=SMALLEST)
    if min(abs(x) or 1, abs(envelope)) > 1e-300:
        assert reply["envelope"] == pytest.approx(float(envelope), rel=1e-11, abs=0)
