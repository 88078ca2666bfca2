"""The requests that docs/conventions.md gives for other libraries' operators are all answered."""

import math
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from proxserve import Client
from proxserve.schemas.catalogue import catalogue

PAGE = (Path(__file__).parents[1] / "docs" / "conventions.md").read_text()
ROWS = re.findall(r"^\| `([^`]+)`[^|]* \| `([^`]+)` \|", PAGE[PAGE.index("### PyProx") :], re.M)

VECTOR = np.array([0.9, -2.0, 1.6])
MATRIX = np.array([[2.0, -1.0, 0.4], [-1.0, -1.5, 0.3], [0.4, 0.3, 0.7]])
OF_MATRICES = re.compile(r"axis=|nuclear|singular|rank|psd|stiefel|A=H|tv\(")
SQUARE, UNIT = np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 1]]), np.eye(3)
PAIRS = np.array([UNIT[i] - UNIT[j] for i in range(3) for j in range(3) if i != j])
NUMBERS = "alpha c delta gamma kappa mu r radius rho sigma tau upper γ λ μ ρ"  # noqa: RUF001
SYMBOLS = {
    **dict(zip(NUMBERS.split(), np.linspace(0.4, 1.3, 16).tolist(), strict=True)),
    **{"a": 3.5, "axis": 1, "k": 2, "lower": -0.5, "n": 3, "nn": [1, 2], "J": [0, 2]},
    **{"b": VECTOR[::-1], "center": VECTOR / 3, "q": VECTOR**2, "w": np.array([1.0, -2, 0.5])},
    **{"h": [0.75, 0.25], "p": np.array([0.2, 0.5, 0.9]), "sigmas": [1, 0.5, 0.2], "y": [1, -1, 1]},
    **{"l": -np.ones(3), "u": np.ones(3), "C": PAIRS, "d": np.full(6, 0.8), "M": [[1.0, 2.0]]},
    **{"A": SQUARE, "A2": SQUARE + UNIT, "Op": SQUARE, "Q": np.linalg.qr(SQUARE).Q},
    "H": np.array([np.eye(9)[i + 1] - np.eye(9)[i + 3] for i in (0, 1, 3, 4)]),
    **{"f": {"operator": "l1"}, "g": {"operator": "l2"}},
    **{"S": {"operator": "l2_ball"}, "T": {"operator": "nonnegative"}},
}


def request_of(text):
    """The function that a cell describes, and a point for it."""
    calls = {entry["name"]: partial(dict, operator=entry["name"]) for entry in catalogue()}
    names = calls | {"exp": math.exp, "log": math.log, "sqrt": math.sqrt} | SYMBOLS
    return eval(text, names), MATRIX if OF_MATRICES.search(text) else VECTOR


@pytest.fixture(scope="module")
def client(server):
    with Client(server.url, trust_env=False) as client:
        yield client


def test_no_row_is_passed_over():
    tables = PAGE[PAGE.index("### PyProx") :].split("\n## ")[0]
    assert len(ROWS) + tables.count("| none |") == tables.count("\n| `") > 100


@pytest.mark.parametrize(("theirs", "ours"), ROWS, ids=[theirs for theirs, _ in ROWS])
def test_a_request_is_answered(client, theirs, ours):
    function, v = request_of(ours)
    fields = dict(function)
    result = client.prox(fields.pop("operator"), v, step=SYMBOLS["tau"], **fields)
    assert result.converged
    assert result.x.shape == v.shape
    assert "warnings" not in result
