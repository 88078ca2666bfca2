"""ADMM and the primal-dual method, which take every term through its prox.

Each is a firmly non-expansive map T. Both are run as Halpern's iteration on the reflection
2T - I, restarted as its residual falls, with the steps retuned at each restart.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.numerics.norms import norm
from proxserve.core.run import current_run
from proxserve.core.solvers.composite.merit import has_exact_newton_steps
from proxserve.core.solvers.composite.normal_equations import NormalEquations
from proxserve.core.solvers.composite.polish import polish
from proxserve.core.solvers.composite.problem import Iterate, Start
from proxserve.errors import NoMinimizer

_FIRST_POLISH = 30
_POWER_ITERATIONS = 30
_STEP_RANGE = 2.0**600
_STEP_SPREAD = 2.0**10
_IMBALANCE = 1e4


def admm(equations: NormalEquations, start: Start) -> Iterator[Iterate]:
    """Where Newton steps are affordable, it tries now and then to finish with them."""
    splitting = _Admm(equations, start)
    if not equations.problem.convex:
        yield from _with_shrinking_steps(splitting, start)
        return
    due = _FIRST_POLISH + equations.order // 4 if has_exact_newton_steps(equations) else -1
    for count, iterate in enumerate(_restarted(splitting, start), 1):
        yield iterate
        if count == due:
            yield from polish(equations, iterate)
            due *= 4


def primal_dual(equations: NormalEquations, start: Start) -> Iterator[Iterate]:
    return _restarted(_PrimalDual(equations, start), start)


class _Splitting(ABC):
    """A map on states, which are vectors weighted so that the Euclidean norm suits the map."""

    def __init__(self, equations: NormalEquations, start: Start) -> None:
        self.equations = equations
        self.problem = equations.problem
        self.blocks = equations.problem.blocks
        self.x = start.x
        self.steps = np.ones(len(self.blocks))

    @abstractmethod
    def state(self, zs: list[Array], ys: list[Array]) -> Array:
        """Take up the current steps, and give the state for these points and subgradients."""

    @abstractmethod
    def advance(self, state: Array) -> tuple[Array, Iterate]:
        """T(state), and the iterate that computing it gave."""

    @abstractmethod
    def travelled(self, before: Iterate, after: Iterate) -> list[tuple[float, float]]:
        """For each block, how far the primal and the dual part of the state have moved."""

    def first_state(self, start: Start) -> Array:
        zs = [block.argument(start.x) for block in self.blocks]
        return self.state(zs, list(start.multipliers))

    def state_at(self, iterate: Iterate) -> Array:
        return self.state([t.z for t in iterate.tangents], [t.y for t in iterate.tangents])

    def retune(self, before: Iterate, after: Iterate) -> None:
        """Move each step towards the ratio of the distances that its block has travelled."""
        roots = np.sqrt(self.steps)
        primal, dual = np.transpose(self.travelled(before, after))
        primal, dual = primal / roots, dual * roots
        common = np.clip(np.nan_to_num(np.float64(norm(primal)) / norm(dual), nan=1.0), 1e-2, 1e2)
        own = np.clip(np.nan_to_num(primal / dual / common, nan=1.0), 1 / 4, 4)
        # Where one of z and step * y dwarfs the other, their sum loses the smaller to rounding.
        length = self.problem.length(after.x)
        zs = norm(np.array([norm(t.z) + length for t in after.tangents]) / roots)
        exact = zip(self.blocks, after.tangents, strict=True)
        ys = norm(np.array([norm(block.subgradient(t)) for block, t in exact]) * roots)
        if 0 < ys < math.inf:
            common = np.clip(common, zs / ys / _IMBALANCE, zs / ys * _IMBALANCE)
        steps = self.steps * np.sqrt(common * own)
        middle = np.clip(np.exp(np.log(steps).mean()), 1 / _STEP_RANGE, _STEP_RANGE)
        steps = np.clip(steps, middle / _STEP_SPREAD, middle * _STEP_SPREAD)
        # Rounded steps recur, and so do the factorisations that depend on them.
        self.steps = np.exp2(np.rint(np.log2(steps)))


def _restarted(splitting: _Splitting, start: Start) -> Iterator[Iterate]:
    state, total = splitting.first_state(start), 0
    while True:
        origin, count, previous = state, 0, math.inf
        while True:
            image, iterate = splitting.advance(state)
            residual = norm(image - state)
            if not math.isfinite(residual):
                return
            yield iterate
            if count == 0:
                first, first_residual = iterate, residual
            count, total = count + 1, total + 1
            gained = residual <= (0.8 if residual > previous else 0.2) * first_residual
            if count > 2 and (gained or count > 0.3 * total):
                break
            state = (origin + count * (2 * image - state)) / (count + 1)
            previous = residual
        splitting.retune(first, iterate)
        state = splitting.state_at(iterate)


def _with_shrinking_steps(splitting: _Splitting, start: Start) -> Iterator[Iterate]:
    """Without convexity the plain iteration settles only once its steps are short enough."""
    # A prox that jumps cycles at any step unless its block has the most say in x.
    splitting.steps = np.array([1 / 4 if block.may_jump else 1.0 for block in splitting.blocks])
    state, previous, patience = splitting.first_state(start), math.inf, 20
    while splitting.steps[0] > 1 / _STEP_RANGE:
        worst = 0.0
        try:
            for _ in range(patience):
                image, iterate = splitting.advance(state)
                residual, state = norm(image - state), image
                if not math.isfinite(residual):
                    return
                yield iterate
                worst = max(worst, residual)
                start = Start(iterate.x, [tangent.y for tangent in iterate.tangents])
            if worst < 0.9 * previous:
                previous = worst
                continue
            patience *= 2  # shorter steps take longer to show their effect
        except NoMinimizer:
            pass  # a concave term has a prox only at short steps
        splitting.steps = splitting.steps / 2
        state, previous = splitting.first_state(start), math.inf


class _Admm(_Splitting):
    """In the form of Douglas and Rachford, whose state is z + step * y for each block."""

    def state(self, zs: list[Array], ys: list[Array]) -> Array:
        self._solve = self.equations.for_steps(self.steps)
        self._roots = np.sqrt(self.steps)
        self._arguments = [block.argument(self.x) for block in self.blocks]
        ends = np.cumsum([len(z) for z in zs])
        self._parts = [slice(end - len(z), end) for end, z in zip(ends, zs, strict=True)]
        parts = zip(zs, ys, self._roots, strict=True)
        return np.concatenate([z / root + y * root for z, y, root in parts])

    def advance(self, state: Array) -> tuple[Array, Iterate]:
        tangents = [
            block.prox(state[part] * root, root * root)
            for block, part, root in zip(self.blocks, self._parts, self._roots, strict=True)
        ]
        # Solving for the change in x keeps a shifted or inexact solve from biasing the answer.
        pulls = [(t.z - u) / t.step - t.y for t, u in zip(tangents, self._arguments, strict=True)]
        self.x = self.x + self._solve(self.problem.adjoint(pulls))
        self._arguments = [block.argument(self.x) for block in self.blocks]
        parts = zip(self._arguments, tangents, self._roots, strict=True)
        image = np.concatenate([u / root + t.y * root for u, t, root in parts])
        return image, Iterate(self.x, tangents)

    def travelled(self, before: Iterate, after: Iterate) -> list[tuple[float, float]]:
        pairs = zip(before.tangents, after.tangents, strict=True)
        return [(norm(new.z - old.z), norm(new.y - old.y)) for old, new in pairs]


class _PrimalDual(_Splitting):
    """Chambolle and Pock's method. The state is x, then the y of each block but the anchor."""

    def __init__(self, equations: NormalEquations, start: Start) -> None:
        super().__init__(equations, start)
        index = self.problem.anchor
        self._anchor = None if index is None else self.blocks[index]
        self._duals = [i for i in range(len(self.blocks)) if i != index]
        # A prox is Euclidean in its own block's units, so the primal step must be too.
        self._stretch = 1.0 if self._anchor is None else self._anchor.matrix
        self._gains = {i: self._squared_norm(i) for i in self._duals}
        ends = np.cumsum([len(self.x), *(len(self.blocks[i].offset) for i in self._duals)])
        self._parts = {i: slice(*ends[k : k + 2]) for k, i in enumerate(self._duals)}

    def _squared_norm(self, index: int) -> float:
        """A little more than the power method's estimate, which is from below."""
        block, gain = self.blocks[index], 0.0
        vector = np.random.default_rng(0).standard_normal(len(self.x))
        for _ in range(_POWER_ITERATIONS):
            vector = block.adjoint(block.linear(vector / norm(vector) / self._stretch))
            vector /= self._stretch
            gain = norm(vector)
            if gain == 0 or current_run().expired():
                break
        return 1.05 * gain or 1.0

    def state(self, zs: list[Array], ys: list[Array]) -> Array:
        load = sum(gain / self.steps[i] for i, gain in self._gains.items())
        self._primal_step = 1 / load if load else self.steps[0]
        self._weight = self._stretch / math.sqrt(self._primal_step)
        return self._packed(self.x, ys)

    def travelled(self, before: Iterate, after: Iterate) -> list[tuple[float, float]]:
        distance = norm((after.x - before.x) * self._stretch)
        return [
            (distance * math.sqrt(self._gains[i]), norm(new.y - old.y))
            if i in self._gains
            else (0.0, 0.0)
            for i, (old, new) in enumerate(zip(before.tangents, after.tangents, strict=True))
        ]

    def _packed(self, x: Array, ys: list[Array]) -> Array:
        duals = (ys[i] * math.sqrt(self.steps[i]) for i in self._duals)
        return np.concatenate([x * self._weight, *duals])

    def advance(self, state: Array) -> tuple[Array, Iterate]:
        x = state[: len(self.x)] / self._weight
        ys = {i: state[part] / math.sqrt(self.steps[i]) for i, part in self._parts.items()}
        self.x = x - sum(self.blocks[i].adjoint(y) for i, y in ys.items()) / self._weight**2
        if self._anchor:
            anchored = self._anchor.prox(self._anchor.argument(self.x), self._primal_step)
            self.x = self._anchor.solve(anchored.z)
        ahead = 2 * self.x - x
        tangents = [
            block.prox(block.argument(ahead) + step * ys[i], step) if i in ys else anchored
            for i, (block, step) in enumerate(zip(self.blocks, self.steps, strict=True))
        ]
        return self._packed(self.x, [t.y for t in tangents]), Iterate(self.x, tangents)
