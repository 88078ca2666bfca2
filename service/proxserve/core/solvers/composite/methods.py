"""The methods, what each needs of the terms, and the choice among them."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from proxserve.core.function import Trait
from proxserve.core.solvers.composite.merit import has_exact_newton_steps
from proxserve.core.solvers.composite.normal_equations import NormalEquations
from proxserve.core.solvers.composite.problem import Iterate, Start
from proxserve.core.solvers.composite.proximal import fista, proximal_gradient
from proxserve.core.solvers.composite.smooth import lbfgs, newton
from proxserve.core.solvers.composite.splitting import admm, primal_dual
from proxserve.core.solvers.composite.terms import FlatTerm
from proxserve.errors import InvalidInput

MethodName = Literal["auto", "newton", "lbfgs", "proximal_gradient", "fista", "admm", "primal_dual"]

_LARGEST_QUICK_NEWTON = 500


def _named(term: FlatTerm) -> str:
    return f"term {term.index} ({term.function.name})"


def _unless_smooth(terms: Sequence[FlatTerm]) -> str | None:
    rough = next((term for term in terms if Trait.SMOOTH not in term.traits), None)
    return f"needs every term to be smooth, and {_named(rough)} is not" if rough else None


def _unless_one_prox(terms: Sequence[FlatTerm]) -> str | None:
    rough = [term for term in terms if Trait.SMOOTH not in term.traits]
    if len(rough) > 1:
        return f"takes one non-smooth term, but {_named(rough[0])} and {_named(rough[1])} both are"
    if rough and rough[0].matrix is not None:
        return f"needs its non-smooth term to have no matrix, and {_named(rough[0])} has one"
    return None


def _unless_convex(terms: Sequence[FlatTerm]) -> str | None:
    other = next((term for term in terms if Trait.CONVEX not in term.traits), None)
    return f"needs every term to be convex, and {_named(other)} is not" if other else None


@dataclass(frozen=True, slots=True)
class Method:
    iterates: Callable[[NormalEquations, Start], Iterator[Iterate]]
    refusal: Callable[[Sequence[FlatTerm]], str | None]
    takes_gradients: bool
    """If so, it must start inside the domain of every smooth term."""


METHODS = {
    "newton": Method(newton, _unless_smooth, True),
    "lbfgs": Method(lbfgs, _unless_smooth, True),
    "proximal_gradient": Method(proximal_gradient, _unless_one_prox, True),
    "fista": Method(fista, _unless_one_prox, True),
    "admm": Method(admm, lambda terms: None, False),
    "primal_dual": Method(primal_dual, _unless_convex, False),
}


@dataclass(frozen=True, slots=True)
class Stage:
    method: str
    iterations: int = sys.maxsize
    """After this many, the next stage takes over."""


def require_applies(method: MethodName, terms: Sequence[FlatTerm]) -> None:
    if method != "auto" and (reason := METHODS[method].refusal(terms)):
        others = ", ".join(name for name, other in METHODS.items() if not other.refusal(terms))
        raise InvalidInput(f"{method} {reason}; use auto or one of: {others}", "method")


def plan(method: MethodName, equations: NormalEquations) -> list[Stage]:
    """For `auto`, the cheapest method that applies, then one that ill-conditioning slows less."""
    if method != "auto":
        return [Stage(method)]
    problem = equations.problem
    exact = has_exact_newton_steps(equations)
    if not problem.nonsmooth:
        if exact and equations.order <= _LARGEST_QUICK_NEWTON:
            return [Stage("newton")]
        return [Stage("lbfgs", 200 if exact else 2000), Stage("newton")]
    if problem.nonsmooth == [problem.anchor]:
        if not problem.convex or not equations.factorises:
            return [Stage("fista")]
        return [Stage("fista", 200 + equations.order // 2 if exact else 2000), Stage("admm")]
    return [Stage("primal_dual" if problem.convex and not equations.factorises else "admm")]
