import numpy as np
import pytest

from proxserve.core.numerics.sweeps.elementary import rough_exp, rough_log
from proxserve.core.numerics.sweeps.sweep import Sweep
from tests.skips import excused

RNG = np.random.default_rng(0)
SIZES = np.concatenate([2 ** RNG.uniform(-1074, 1024, 3000), RNG.uniform(0, 3, 3000), [0.0]])
EXPONENTS = np.concatenate([RNG.uniform(-750, 712, 3000), SIZES, -SIZES])
FUNCTIONS = np.exp, np.expm1, np.log, np.log1p, rough_exp, rough_log


@pytest.fixture(scope="module")
def compiled():
    """Each function of x, as the term of a point of one entry, which may be infinite."""

    def formula(x, which, p):
        term = x**p
        for number, function in enumerate(FUNCTIONS):
            term = np.where(which == number, function(x), term)
        return which, term

    sweep = Sweep(formula, 2)

    def apply(function, x, p=1.0):
        which = FUNCTIONS.index(function) if function in FUNCTIONS else -1
        return sweep(x[:, np.newaxis], np.array(float(which)), np.array(p))[1]

    return apply


@pytest.mark.skipif(np.finfo(np.longdouble).nmant <= 52, reason=excused("no extended precision"))
@pytest.mark.parametrize(
    ("function", "x", "p"),
    [
        (np.exp, EXPONENTS, ()),
        (np.expm1, EXPONENTS, ()),
        (np.log, np.append(SIZES, [-1.0, np.inf]), ()),
        (np.log1p, np.append(SIZES, -SIZES), ()),
        *((np.power, SIZES, (p,)) for p in (0.0, 0.01, 1 / 3, -1.7, 3.0, 50.0, -1e15)),
    ],
)
def test_an_elementary_function_is_right_to_its_last_digits(compiled, function, x, p):
    with np.errstate(all="ignore"):
        found, exact = compiled(function, x, *p), function(x.astype(np.longdouble), *p)
        rounded = exact.astype(np.float64)
    finite = np.isfinite(rounded)
    np.testing.assert_array_equal(found[~finite], rounded[~finite])
    units = np.abs(found[finite] - exact[finite]) / np.spacing(np.abs(rounded[finite]))
    assert units.max() <= 3 + min(np.abs(p).sum(), 50)


def test_the_rough_functions_have_four_digits(compiled):
    x = np.linspace(-700, 700, 5001)
    np.testing.assert_allclose(compiled(rough_exp, x), np.exp(x), rtol=1.1e-4)
    np.testing.assert_allclose(compiled(rough_log, np.exp(x)), x, atol=1e-4, rtol=0)


@pytest.mark.parametrize("pairs", [False, True])
def test_every_length_and_every_way_to_broadcast(pairs):
    def formula(v, a, b):
        return ([a * v[0] + b, a * v[1]], b * v[0]) if pairs else (a * v + b, b * v)

    sweep = Sweep(formula, 2, pairs=pairs)
    for n in [*range(1, 12), 683]:
        v = RNG.normal(size=(2, 2, 3, n))
        v = (v[0] + 1j * v[1] if pairs else v[0])[..., ::-1]
        for shape in [(), (n,), (3, 1), (3, n), (1, 3, n), (2, 1, 1), (2, 3, n)]:
            a, b = RNG.normal(size=shape), RNG.normal(size=(2, 1, n))
            x, totals, is_whole = sweep(v, a, b)
            assert is_whole
            np.testing.assert_array_equal(x, a * v + b)
            np.testing.assert_allclose(totals, (b * v.real).sum(axis=(1, 2)), atol=1e-12)


def test_a_doubted_entry_is_marked_and_not_summed():
    def formula(v, a):
        v.trace.doubt(v == 3)
        return a * v, v

    sweep = Sweep(formula, 1, moderate=True)
    x, totals, is_whole = sweep(np.arange(5.0)[None], np.array([1, 0, 1e41, 1, 8]))
    np.testing.assert_array_equal(x, [[0, 0, np.nan, np.nan, 32]])
    assert (totals, is_whole) == (5, False)


def test_a_parameter_is_moderate_at_0_and_between_two_sizes():
    def formula(v, a):
        v.trace.doubt(v == 1)  # as it does the padding after a point, which must not count
        return v, v

    sweep, v = Sweep(formula, 1, moderate=True), np.full((1, 11), 2.0)
    moderate, extreme = [0.0, 1.1e-40, 1.0, 9e39], [5e-324, 1e-180, 9e-41, 2e40, 1e300, np.inf]
    for size in moderate + extreme:
        for a in (np.array(size), np.full(11, -size)):
            _, totals, is_whole = sweep(v, a)
            assert (totals, is_whole) == ((22, True) if size in moderate else (0, False))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [(np.sin, "np.sin"), (np.asarray, "convert"), (lambda v: v if v > 0 else -v, "np.where")],
)
def test_a_formula_that_cannot_be_traced_is_told_why(formula, cause):
    with pytest.raises(TypeError, match=cause):
        Sweep(lambda v: (formula(v), v), 0)


@pytest.mark.parametrize("writable", [False, True])
def test_its_arrays_may_all_be_read_only(writable):
    v = np.ones((1, 3))
    v.flags.writeable = writable
    assert Sweep(lambda v, a: (v + a, v), 1)(v, v)[0].tolist() == [[2, 2, 2]]


@pytest.mark.parametrize("size", [1, 10**6 + 3])
def test_a_long_sum_keeps_its_digits(size):
    x, totals, _ = Sweep(lambda v, a: (v + a, v), 1)(np.full((2, 10**6 + 3), 0.1), np.ones(size))
    assert (x == 1.1).all()
    np.testing.assert_allclose(totals, 100_000.3, rtol=2e-14)
