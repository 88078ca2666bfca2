"""Functions whose conjugate is another function of the catalogue.

Going through that one is exact and quick, and gives the conjugate its value and its traits.
The tables are keyed by name and read the public parameters, so they import no operator.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from proxserve.core.function import Function, Trait, parse_function

_NORM_LIKE = frozenset(
    {
        *("l1", "pinball", "positive_part", "linear_nonneg", "l2", "linf", "max", "sum_largest"),
        *("slope", "group_l2", "sparse_group", "nuclear", "spectral_norm"),
        *("tv1d", "fused_lasso", "tv2d", "trend_filter"),
    }
)

_SUBLINEAR_IF: dict[str, Callable[[Any], bool]] = {
    "linear": lambda g: g.b == 0,
    "abs_linear": lambda g: g.b == 0,
    "conjugate": lambda g: Trait.SET in g.function.traits,
    "distance": lambda g: Trait.CONE | Trait.CONVEX in g.function.traits,
    "precompose": lambda g: not g.shift.any() and is_sublinear(g.function),
    "tight_frame": lambda g: not g.b.any() and is_sublinear(g.function),
    "separable_sum": lambda g: all(map(is_sublinear, g.functions)),
}


def is_sublinear(g: Any) -> bool:
    """Whether a convex g is known to have g(c x) = c g(x) for c > 0: its conjugate is a set."""
    if Trait.CONE in g.traits or g.name in _NORM_LIKE:
        return True
    if g.name in ("of_sum", "dilate", "add_linear", "singular_values", "eigenvalues", "radial"):
        return is_sublinear(g.function)
    return g.name in _SUBLINEAR_IF and _SUBLINEAR_IF[g.name](g)


def _make(name: str, **parameters: Any) -> Function:
    return parse_function({"operator": name, **parameters})


def _star(g: Function, **parameters: Any) -> Function:
    return _make("conjugate", function=g, **parameters)


def _tilted(f: Function, a: Any) -> Function:
    return _make("add_linear", function=f, a=a) if np.any(a) else f


def _support(norm: str) -> Callable[[Any], Function]:
    """The conjugate of a ball, given its dual norm."""
    return lambda g: _tilted(_make(norm, weight=g.radius), getattr(g, "center", 0.0))


def _of_hinge(g: Any) -> Function:
    end = -g.weight * g.labels
    box = _make("box", lower=np.minimum(end, 0.0), upper=np.maximum(end, 0.0))
    return _tilted(box, 1 / g.labels)


def _of_precompose(g: Any) -> Function:
    scaled = _make("precompose", function=_star(g.function), scale=1 / g.scale)
    return _tilted(scaled, -g.shift / g.scale)


# These take in the weight of g, which may be an array.
_WEIGHTED: dict[str, Callable[[Any], Function]] = {
    "l1": lambda g: _make("linf_ball", radius=g.weight),
    "l2_squared": lambda g: _make("l2_squared", weight=1 / g.weight),
    "linear_nonneg": lambda g: _make("box", upper=g.weight * g.a),
    "positive_part": lambda g: _make("box", lower=0.0, upper=g.weight),
    "pinball": lambda g: _make(
        "box", lower=g.weight * (g.quantile - 1), upper=g.weight * g.quantile
    ),
    "hinge": _of_hinge,
    "l2": lambda g: _make("l2_ball", radius=g.weight),
    "linf": lambda g: _make("l1_ball", radius=g.weight),
    "max": lambda g: _make("simplex", total=g.weight),
    "nuclear": lambda g: _make("spectral_ball", radius=g.weight),
    "spectral_norm": lambda g: _make("nuclear_ball", radius=g.weight),
    "point": lambda g: _make("linear", a=g.p),
    "linf_ball": _support("l1"),
    "l2_ball": _support("l2"),
    "l1_ball": _support("linf"),
    "spectral_ball": _support("nuclear"),
    "nuclear_ball": _support("spectral_norm"),
}

# These are for a weight of 1.
_OF_RULES: dict[str, Callable[[Any], Function | None]] = {
    "conjugate": lambda g: g.function,
    "precompose": _of_precompose,
    "dilate": lambda g: _star(g.function, weight=g.factor),
    "add_linear": lambda g: _make("precompose", function=_star(g.function), shift=-g.a),
    "add_quadratic": lambda g: (
        None if g.center.any() else _make("envelope", function=_star(g.function), smoothing=g.mu)
    ),
    "envelope": lambda g: _make("add_quadratic", function=_star(g.function), mu=g.smoothing),
    "squared_distance": lambda g: _make("add_quadratic", function=_star(g.function), mu=1.0),
    "singular_values": lambda g: _make("singular_values", function=_star(g.function)),
    "radial": lambda g: _make("radial", function=_star(g.function), groups=g.groups, axis=g.axis),
    "separable_sum": lambda g: _make(
        "separable_sum", functions=[_star(f) for f in g.functions], sizes=g.sizes
    ),
}


def known_conjugate(g: Any) -> Function | None:
    """The conjugate of a convex g as a function of the catalogue, if it is one."""
    try:
        if Trait.CONE in g.traits:
            return _make("precompose", function=_make("dual_cone", function=g), scale=-1.0)
        if g.name in _WEIGHTED:
            return _WEIGHTED[g.name](g)
        if Trait.FINITE in g.traits and not np.any(g.weight):
            return _make("point")
        unit = _OF_RULES[g.name](g) if g.name in _OF_RULES else None
        if unit is None or g.weight == 1:
            return unit
        return _make("dilate", function=unit, factor=g.weight)
    except ValueError:
        # A parameter of the pair is out of its range, such as the inverse of a zero weight.
        return None
