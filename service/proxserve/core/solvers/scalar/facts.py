"""Sign, parity and smoothness of a formula, from its tree alone: abstract interpretation.

It also rewrites logarithms and differences that would overflow or cancel, by exact identities.
"""

from typing import NamedTuple

from proxserve.core.solvers.scalar.tree import Node, X, apply, in_order


class Facts(NamedTuple):
    """What is certain of a node at every real x. False means that it is not known."""

    positive: bool
    nonnegative: bool
    parity: int
    """1 if even, -1 if odd, and otherwise 0."""
    smooth: bool


def _is_whole(node: Node, multiple_of: int = 1) -> bool:
    return node.number is not None and bool(node.number % multiple_of == 0)


def _signs(node: Node, given: list[Facts]) -> tuple[bool, bool]:
    """Whether it is positive, and whether it is non-negative."""
    positive, nonnegative = [f.positive for f in given], [f.nonnegative for f in given]
    match node.operation:
        case "exp" | "cosh":
            return True, True
        case "+":
            return all(nonnegative) and any(positive), all(nonnegative)
        case "*" | "/" | "min" | "sqrt" | "log1p" | "tanh" | "atan":
            is_square = node.operation == "*" and node.operands[0] is node.operands[1]
            return all(positive), all(nonnegative) or is_square
        case "max":
            return any(positive), any(nonnegative)
        case "abs":
            return positive[0], True
        case "^":
            return positive[0], nonnegative[0] or _is_whole(node.operands[1], 2)
        case _:
            return False, False


def _parity(node: Node, parities: list[int]) -> int:
    first, last = parities[0], parities[-1]
    match node.operation:
        case "+" | "-" | "negative" | "tanh" | "atan" | "sin":
            return first if first == last else 0
        case "*" | "/":
            return first * last
        case "abs" | "cosh" | "logcosh" | "cos":
            return abs(first)
        case "^" if _is_whole(node.operands[1]):
            return abs(first) if _is_whole(node.operands[1], 2) else first
        case _:
            return int(first == last == 1)


def _keeps_smoothness(node: Node, given: list[Facts]) -> bool:
    match node.operation:
        case "abs" | "min" | "max":
            return False
        case "log" | "sqrt" | "/":
            return given[-1].positive
        case "log1p":
            return given[0].nonnegative
        case "^":
            exponent = node.operands[1]
            return given[0].positive or (_is_whole(exponent) and bool(exponent.number >= 0))
        case _:
            return True


def facts(root: Node) -> dict[Node, Facts]:
    """Those of each node of the tree."""
    known = {X: Facts(False, False, -1, True)}
    for node in in_order(root):
        if node.number is not None:
            known[node] = Facts(bool(node.number > 0), bool(node.number >= 0), 1, True)
        elif given := [known[operand] for operand in node.operands]:
            smooth = all(f.smooth for f in given) and _keeps_smoothness(node, given)
            parity = _parity(node, [f.parity for f in given])
            known[node] = Facts(*_signs(node, given), parity, smooth)
    return known


def is_exponential(root: Node) -> bool:
    """Whether it is positive and holds an exponential, so that `logarithm` can take it apart."""
    return facts(root)[root].positive and any(
        node.operation in ("exp", "cosh") or (node.operation == "^" and node.operands[0].number)
        for node in in_order(root)
    )


def logarithm(root: Node) -> Node:
    """log(root), written so that log(1 + exp(x)) and its like hold where exp(x) overflows."""
    known = facts(root)

    def taken_apart(node: Node) -> Node:
        match node.operation, node.operands:
            case "exp", (a,):
                return a
            case "cosh", (a,):
                return apply("logcosh", a)
            case "abs", (a,) if known[a].positive:
                return taken_apart(a)
            case "^", (a, b) if known[a].positive:
                return apply("*", b, taken_apart(a))
            case "+" | "*" | "/", (a, b) if known[a].positive and known[b].positive:
                joined = {"+": "logaddexp", "*": "+", "/": "-"}[node.operation]
                return apply(joined, taken_apart(a), taken_apart(b))
            case _:
                return apply("log", node)

    return taken_apart(root) if is_exponential(root) else apply("log", root)


def difference(a: Node, b: Node) -> Node:
    """a - b, written so that 1 - exp(x) and 1 less a sigmoid keep their digits."""
    if b.equals(1) and a.operation == "exp":
        return apply("expm1", *a.operands)
    if a.equals(1) and b.operation == "exp":
        return apply("negative", apply("expm1", *b.operands))
    if a.equals(1) and b.operation == "/":
        part, whole = b.operands
        if whole.operation == "+" and part in whole.operands:
            return apply("/", whole.operands[1 - whole.operands.index(part)], whole)
    return apply("-", a, b)
