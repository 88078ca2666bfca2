"""From the text of a formula to its tree, by recursive descent.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("^" | "**") signed]
atom    = number | "x" | name "(" sum {"," sum} ")" | "(" sum ")"
"""

import math
import re
import sys
from functools import reduce
from typing import NamedTuple

import numpy as np

from proxserve.core.solvers.scalar.calculus import ONE
from proxserve.core.solvers.scalar.facts import difference, is_exponential, logarithm
from proxserve.core.solvers.scalar.tree import Node, X, apply, constant
from proxserve.errors import InvalidInput, quoted

MAX_LENGTH = 1000
MAX_DEPTH = 40

FUNCTIONS = (
    "abs",
    "exp",
    "log",
    "log1p",
    "sqrt",
    "cosh",
    "tanh",
    "atan",
    "sin",
    "cos",
    "min",
    "max",
)

_TOKEN = re.compile(
    r"(?P<number>(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)|(?P<name>[A-Za-z_]\w*)|\*\*|\S", re.ASCII
)


class _Token(NamedTuple):
    text: str
    kind: str | None
    place: int

    def fault(self, reason: str) -> InvalidInput:
        if not self.text:
            return InvalidInput(f"ends too soon: {reason}")
        return InvalidInput(f"has {quoted(self.text)} at character {self.place}: {reason}")


def parse(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise InvalidInput(f"has {len(text):,} characters; the most is {MAX_LENGTH:,}")
    parser = _Parser(text)
    tree = parser.sum()
    parser.expect("", "an operator, such as *, should come here")
    return tree


def _combined(token: _Token, operation: str, *operands: Node) -> Node:
    if operation == "log":
        node = logarithm(operands[0])
    elif operation == "log1p" and is_exponential(operands[0]):
        node = logarithm(apply("+", ONE, operands[0]))
    else:
        node = difference(*operands) if operation == "-" else apply(operation, *operands)
    if node.number is None:
        return node
    if not np.isfinite(node.number):
        raise token.fault("its result is undefined or infinite")
    # The caller's 1/3 is the float64 nearest to it, so that a kink there can be returned.
    fits = sys.float_info.min <= abs(node.number) <= sys.float_info.max
    return constant(float(node.number)) if fits else node


class _Parser:
    def __init__(self, text: str) -> None:
        tokens = [_Token(m.group(), m.lastgroup, m.start() + 1) for m in _TOKEN.finditer(text)]
        self.waiting = [_Token("", None, len(text) + 1), *reversed(tokens)]
        self.depth = 0
        self.seen: dict[tuple[object, ...], Node] = {}

    def shared(self, node: Node) -> Node:
        """One node for all equal expressions, so that a rewriting can tell that they are equal."""
        return self.seen.setdefault((node.operation, node.operands, node.number), node)

    def combined(self, token: _Token, operation: str, *operands: Node) -> Node:
        return self.shared(_combined(token, operation, *operands))

    def take(self, *texts: str) -> _Token | None:
        return self.waiting.pop() if self.waiting[-1].text in texts else None

    def expect(self, text: str, reason: str) -> None:
        if not self.take(text):
            raise self.waiting[-1].fault(reason)

    def sum(self) -> Node:
        node = self.product()
        while token := self.take("+", "-"):
            node = self.combined(token, token.text, node, self.product())
        return node

    def product(self) -> Node:
        node = self.signed()
        while token := self.take("*", "/"):
            node = self.combined(token, token.text, node, self.signed())
        return node

    def signed(self) -> Node:
        if self.depth > MAX_DEPTH:
            raise InvalidInput(f"nests more than {MAX_DEPTH} levels deep")
        self.depth += 1
        if token := self.take("+", "-"):
            node = self.signed()
            node = node if token.text == "+" else self.combined(token, "negative", node)
        else:
            node = self.atom()
            if token := self.take("^", "**"):
                node = self.combined(token, "^", node, self.signed())
        self.depth -= 1
        return node

    def atom(self) -> Node:
        token = self.waiting.pop()
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise token.fault("it does not fit in float64")
            return self.shared(constant(float(token.text)))
        if token.text == "x":
            return X
        if token.text in FUNCTIONS:
            return self.call(token)
        if token.kind == "name":
            raise token.fault(f"the only names are x, {', '.join(FUNCTIONS)}")
        if token.text != "(":
            raise token.fault("a number, x, a function or ( should come here")
        node = self.sum()
        self.expect(")", "an operator or ) should come here")
        return node

    def call(self, name: _Token) -> Node:
        self.expect("(", f"( should follow {name.text}")
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        self.expect(")", "an operator or ) should come here")
        if name.text not in ("min", "max"):
            if len(arguments) > 1:
                raise name.fault("it takes one argument")
            return self.combined(name, name.text, *arguments)
        if len(arguments) < 2:
            raise name.fault("it takes two arguments or more")
        return reduce(lambda a, b: self.combined(name, name.text, a, b), arguments)
