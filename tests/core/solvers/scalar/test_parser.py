import contextlib

import mpmath as mp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from proxserve.core.solvers.scalar.formula import Formula
from proxserve.core.solvers.scalar.parser import FUNCTIONS, parse
from proxserve.errors import InvalidInput

NAMES = {name: getattr(mp, name) for name in FUNCTIONS if name not in ("abs", "min", "max")}


def joined(parts):
    return (
        st.tuples(parts, st.sampled_from(["+", " - ", "*", "/", "^", " ** "]), parts).map("".join)
        | st.builds("{}({})".format, st.sampled_from(["", "-", "abs", *NAMES]), parts)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), parts, parts)
        | parts.map("-{}".format)
    )


formulas = st.recursive(st.sampled_from(["x", "x", "2", ".5", "3.", "1e-1"]), joined, max_leaves=6)


def by_python(text, x):
    """Python's own grammar is the same, so it can read the formulas that the tests make."""
    return mp.mpmathify(eval(text.replace("^", "**"), {"x": x, **NAMES}))


@settings(max_examples=150)
@given(formulas, st.sampled_from([-0.73, 0.31, 1.17]))
def test_values_and_derivatives_match_python(text, x):
    try:
        formula = Formula(parse(text))
    except InvalidInput:
        assume(False)
    point = np.array([x])
    trace = formula.slopes_and_curvatures.trace(point) | formula.values.trace(point)
    assume(all(np.abs(value) < 1e4 for value in trace.values()))
    found = [formula.values(point)[0], *formula.slope_and_curvature(point)]
    with mp.workdps(30):
        expected = mp.diffs(lambda x: by_python(text, x), mp.mpf(x), 2)
        for ours, theirs in zip(found, expected, strict=True):
            assert float(ours[0]) == pytest.approx(complex(theirs), rel=1e-9, abs=1e-9)


@settings(max_examples=150)
@given(formulas)
def test_what_is_claimed_of_a_formula_holds(text):
    with contextlib.suppress(InvalidInput):
        formula = Formula(parse(text))
        (values,) = formula.values(np.array([-1.2, -0.5, 0.0, 0.5, 1.2]))
        assert not (formula.facts.nonnegative and (values < 0).any())
        if formula.facts.parity and np.isfinite(values).all():
            np.testing.assert_allclose(values[::-1], formula.facts.parity * values)


@settings(max_examples=200)
@given(st.text() | st.lists(st.sampled_from([*"x1.e+-*/^(), ", *FUNCTIONS])).map("".join))
def test_any_text_is_parsed_or_refused(text):
    try:
        tree = parse(text)
    except InvalidInput as refusal:
        detail = refusal.detail
    else:
        detail = ""
        assert Formula(tree).slope(np.ones(2)).shape == (2,)
    assert detail.isascii()
    assert len(detail) < 600


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("2^-x", 0.125),
        ("2^x^2", 512),
        ("12/x/2", 2),
        ("1-x-1", -3),
        ("max(1, x, 2)\n", 3),
        ("+".join("x" * 500), 1500),
    ],
    ids=lambda case: str(case)[:12],
)
def test_precedence(text, value):
    assert Formula(parse(text)).values(np.array([3.0])) == [value]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "ends too soon"),
        ("(x", "ends too soon"),
        ("2x", "'x' at character 2"),
        ("x.real", "'.' at character 2"),
        ("erf(x)", "the only names"),
        ("__import__('os')", "the only names"),
        ("x + \N{ARABIC-INDIC DIGIT THREE}", "character 5"),
        ("abs x", "should follow abs"),
        ("abs(x, 1)", "one argument"),
        ("max(x)", "two arguments"),
        ("x + 1/0", "undefined or infinite"),
        ("9^9^9^9", "undefined or infinite"),
        ("1e999 * x", "does not fit"),
        ("(" * 50 + "x" + ")" * 50, "levels deep"),
        ("-" * 900 + "x", "levels deep"),
        ("x+" * 500 + "x", "1,001 characters"),
    ],
    ids=lambda case: case[:12],
)
def test_refusals_give_the_reason(text, reason):
    with pytest.raises(InvalidInput, match=reason):
        parse(text)
