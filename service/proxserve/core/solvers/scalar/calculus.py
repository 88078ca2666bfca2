"""Symbolic differentiation: the derivative of a tree, as another tree."""

from proxserve.core.solvers.scalar.tree import SIDE, Node, X, apply, constant, in_order

ZERO, ONE = constant(0), constant(1)
_DERIVATIVES = {"cosh": "sinh", "sinh": "cosh", "logcosh": "tanh", "expm1": "exp", "sin": "cos"}


def _plus(a: Node, b: Node) -> Node:
    return b if a.equals(0) else a if b.equals(0) else apply("+", a, b)


def _minus(a: Node, b: Node) -> Node:
    return a if b.equals(0) else apply("-", a, b)


def _times(a: Node, b: Node) -> Node:
    # A zero must go, or it would meet an infinity and make NaN.
    if a.equals(0) or b.equals(0):
        return ZERO
    return b if a.equals(1) else a if b.equals(1) else apply("*", a, b)


def _over(a: Node, b: Node) -> Node:
    return ZERO if a.equals(0) else apply("/", a, b)


def _power(a: Node, b: Node) -> Node:
    return ONE if b.equals(0) else a if b.equals(1) else apply("^", a, b)


def _choose(first: Node, a: Node, b: Node) -> Node:
    return ZERO if a.equals(0) and b.equals(0) else apply("choose", first, a, b)


def _outer_slope(node: Node) -> Node:
    """The derivative of a smooth function of one operand, with respect to that operand."""
    (a,) = node.operands
    match node.operation:
        case "negative":
            return constant(-1)
        case "exp":
            return node
        case "log":
            return _over(ONE, a)
        case "log1p":
            return _over(ONE, _plus(ONE, a))
        case "sqrt":
            return _over(constant(0.5), node)
        case "tanh":
            # 1 - tanh^2 would cancel, and the slope of cosh^-2 would overflow.
            up, down = (apply("sigmoid", _times(constant(c), a)) for c in (2, -2))
            return _times(constant(4), _times(up, down))
        case "atan":
            return _over(ONE, _plus(ONE, _power(a, constant(2))))
        case "cos":
            return apply("negative", apply("sin", a))
        case "sigmoid":
            return _times(node, apply("sigmoid", apply("negative", a)))
        case name:
            return apply(_DERIVATIVES[name], a)


def _slope(node: Node, slopes: list[Node]) -> Node:
    """The derivative of a node, given those of its operands."""
    match node.operation, node.operands, slopes:
        case _, (), _:
            return ONE if node is X else ZERO
        case "+", _, [da, db]:
            return _plus(da, db)
        case "-", _, [da, db]:
            return _minus(da, db)
        case "*", (a, b), [da, db]:
            return _plus(_times(da, b), _times(a, db))
        case "/", (_, b), [da, db]:
            return _over(_minus(da, _times(node, db)), b)
        case "^", (a, b), [da, db]:
            by_base = _times(_times(b, _power(a, _minus(b, ONE))), da)
            return _plus(by_base, _times(_times(node, apply("log", a)), db))
        case "abs", (a,), [da]:
            return _choose(apply("leads", a, da, SIDE), da, _times(constant(-1), da))
        case "max" | "min", (a, b), [da, db]:
            first = apply("leads", _minus(a, b), _minus(da, db), SIDE)
            return _choose(first, da, db) if node.operation == "max" else _choose(first, db, da)
        case "logaddexp", (a, b), [da, db]:
            share_a, share_b = apply("sigmoid", _minus(a, b)), apply("sigmoid", _minus(b, a))
            return _plus(_times(share_a, da), _times(share_b, db))
        case "choose", (first, _, _), [_, da, db]:
            return _choose(first, da, db)
        case "leads", _, _:
            return ZERO
        case _:
            return _times(_outer_slope(node), slopes[0])


def derivative(root: Node) -> Node:
    """The tree of the derivative, which at a kink is taken from the side that SIDE gives."""
    slopes: dict[Node, Node] = {}
    for node in in_order(root):
        slopes[node] = _slope(node, [slopes[operand] for operand in node.operands])
    return slopes[root]
