"""The prox in a Bregman geometry as a caller gets it."""

from dataclasses import replace

import numpy as np

from proxserve.core.arrays import Array, rows
from proxserve.core.function import Function, Prox, Step, Trait
from proxserve.core.geometry import Bregman, Geometry
from proxserve.core.numerics.precision import extended
from proxserve.core.operators.entrywise.bregman import bregman_prox
from proxserve.errors import EmptySet, NoMinimizer


def why_not(f: Function) -> str:
    """Why a function takes only the Euclidean geometry."""
    if Trait.CONVEX not in f.traits:
        return f"this {f.name} is not convex, so that no search could vouch for a global minimiser"
    if f.kind == "rule":
        cause = "is no sum over entries, and does not pass a geometry on to functions that take one"
    else:
        cause = "couples its entries, and not by the linear equations that have a method"
    return f"this {f.name} {cause}; GET /operators says which take one"


def geometry_prox(f: Function, geometry: Geometry, v: Array, step: Step) -> Prox:
    """For a positive v. Given a single step, its `velocity` is dx/dstep."""
    if Trait.SET in f.traits and not np.ndim(step):
        step = 1.0
    problem = Bregman(geometry, v, np.broadcast_to(step, v.shape), np.broadcast_to(0.0, v.shape))
    try:
        prox = bregman_prox(f, problem)
    except (EmptySet, NoMinimizer) as failure:
        failure.path = failure.path or ("geometry" if isinstance(failure, EmptySet) else "step",)
        raise

    def derivative(d: Array) -> Array:
        assert prox.derivative is not None
        free = (extended(prox.x) / v) ** geometry.power * d
        return np.asarray(prox.derivative(free), dtype=np.float64)

    def velocity() -> Array:
        assert prox.velocity is not None
        return np.asarray(prox.velocity() / step, dtype=np.float64)

    return replace(prox, derivative=derivative, velocity=velocity)


def divergences(geometry: Geometry, x: Array, v: Array, step: Step = 1.0) -> Array:
    """sum(D(x, v) / step) for each point."""
    return np.asarray(rows(geometry.divergence(x, v) / step).sum(axis=1))
