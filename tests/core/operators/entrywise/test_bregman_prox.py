"""The Bregman prox of each convex entrywise operator, against bisection in mpmath."""

import mpmath as mp
import numpy as np
import pytest

from proxserve.errors import EmptySet, NoMinimizer, Overflow
from proxserve.schemas.catalogue import catalogue
from tests.core.operators.entrywise.reference import DEFINITIONS, LARGEST, SMALLEST, least_point
from tests.support import prox

SLOPES = {"entropy": mp.log, "burg": lambda x: -1 / x}
CONVEX = [name for name, f in DEFINITIONS.items() if f.slope and not f.candidates]
each_geometry = pytest.mark.parametrize("geometry", SLOPES)


@mp.workdps(40)
def exact(slope, geometry, v, t):
    h, v, t = SLOPES[geometry], mp.mpf(v), mp.mpf(t)
    return least_point(lambda x: h(x) - h(v) + t * slope(x) >= 0, mp.mpf("1e-400"), mp.mpf("1e400"))


def check_draw(name, geometry, generator, span):
    v, step, *sizes = 10.0 ** generator.uniform(-span, span, 4)
    makers = DEFINITIONS[name].parameters.items()
    given = {
        key: make(s, generator.random()) for (key, make), s in zip(makers, sizes, strict=False)
    }
    precise = {key: mp.mpf(value) for key, value in given.items()}
    best = exact(lambda x: DEFINITIONS[name].slope(x, **precise), geometry, v, step)
    try:
        x = prox(name, [v], step=step, geometry=geometry, **given)["x"][0]
    except (NoMinimizer, Overflow) as failure:
        x = failure
        if best > LARGEST / 1e9 or abs(DEFINITIONS[name].value(best, **precise)) > LARGEST:
            return
    assert x == pytest.approx(max(float(best), SMALLEST), rel=1e-11, abs=1e-320), (v, step, given)


@each_geometry
@pytest.mark.parametrize("name", CONVEX)
def test_at_every_scale(name, geometry):
    generator = np.random.default_rng(0)
    for span in (1, 30, 300):
        check_draw(name, geometry, generator, span)


@each_geometry
def test_kinks_and_bounds_are_exact(geometry):
    def x(name, v, **fields):
        return prox(name, v, geometry=geometry, **fields)["x"].tolist()

    assert x("hinge", [0.2, 7.0], labels=3, step=9) == [1 / 3, 7]
    assert x("deadzone", [0.1, 0.4], epsilon=0.3, step=9) == [0.1, 0.3]
    assert x("scalar", [0.2, 0.9], expression="abs(x - 0.3)", step=9) == [0.3, 0.3]
    assert x("scalar", [1e-300, 1e300], expression="x^2", lower=0.1, upper=0.3, step=1e-305) == [
        0.1,
        0.3,
    ]
    assert x("precompose", [0.5, 0.9], function={"operator": "l1"}, shift=-0.7, step=9) == [
        0.7,
        0.7,
    ]
    assert x("linf_ball", [1e-300, 2, 1e300], center=2, radius=0.5) == [1.5, 2, 2.5]


@each_geometry
@pytest.mark.parametrize("size", [1e-300, 1e300])
def test_a_formula_has_the_range_of_the_catalogue(geometry, size):
    fields = {"geometry": geometry, "step": 3.0}
    reply = prox("scalar", [size], expression="-log(x)", lower=0, **fields)
    best = exact(lambda x: -1 / x, geometry, size, 3)
    assert reply["converged"]
    assert reply["x"][0] == pytest.approx(float(best), rel=1e-11, abs=0)


def test_an_answer_that_underflows_can_be_the_next_point():
    shifted = {"function": {"operator": "l1"}, "shift": 1.0}
    for name, fields in (("l1", {}), ("linear", {"a": 1.0}), ("precompose", shifted)):
        assert prox(name, [1.0], step=1e4, geometry="entropy", **fields)["x"] == [SMALLEST]


@pytest.mark.parametrize("step", [0.5, 0.6, 1e6])
@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("linear", {"a": -1}),
        ("linear_nonneg", {"a": -1}),
        ("scalar", {"expression": "-x - sqrt(x)", "lower": 0}),
        ("add_linear", {"function": {"operator": "nonnegative"}, "a": -1}),
        ("add_linear", {"function": {"operator": "huber"}, "a": -2}),
        ("precompose", {"function": {"operator": "linear_nonneg", "a": -1}, "shift": 1}),
    ],
)
def test_a_function_that_falls_as_fast_as_burg_rises_has_no_minimizer(name, fields, step):
    with pytest.raises(NoMinimizer, match="smaller step"):
        prox(name, [2.0], step=step, geometry="burg", **fields)
    assert prox(name, [2.0], step=0.4, geometry="burg", **fields)["x"] > 2


def test_a_bound_holds_what_would_have_no_minimizer():
    g = {"operator": "box", "upper": 7}
    assert prox("add_linear", [2.0], function=g, a=-9, geometry="burg")["x"] == [7]


def test_domains_that_end_at_zero():
    closed, open_ = ({"function": {"operator": g}, "scale": -1} for g in ("entropy", "neg_log"))
    assert prox("precompose", [2.0], geometry="entropy", **closed)["envelope"] == 2
    reply = prox("conjugate", [2.0, 1e-150], function={"operator": "logistic"}, geometry="entropy")
    assert reply["x"].tolist() == [0, 0]
    for geometry, fields in (("burg", closed), ("entropy", open_)):
        with pytest.raises(EmptySet, match=geometry) as refusal:
            prox("precompose", [2.0], geometry=geometry, **fields)
        assert refusal.value.path == ("geometry",)


def test_a_step_that_a_rule_cannot_hold_is_refused():
    with pytest.raises(Overflow, match="rescale"):
        prox("precompose", [1e-200], function={"operator": "l1"}, shift=1, geometry="burg")


@each_geometry
def test_a_tiny_step_keeps_its_figures(geometry):
    # x is about v - step v^power, so D / step is step v^power / 2, and dx/dstep is -v^power.
    scale = 3.0 if geometry == "entropy" else 9.0
    reply = prox("l1", [3.0], step=1e-20, geometry=geometry, direction=[1.0])
    assert reply["step_derivative"] == pytest.approx(-scale, rel=1e-10)
    reply = prox(
        "add_linear",
        [3.0],
        function={"operator": "constant", "c": -3},
        a=1,
        step=1e-6,
        geometry=geometry,
    )
    assert reply["envelope"] == pytest.approx(-1e-6 * scale / 2, rel=1e-5)


def test_the_catalogue_marks_what_takes_a_geometry():
    marked = {entry["name"] for entry in catalogue() if "geometry" in entry["capabilities"]}
    sets = "box nonnegative linf_ball simplex halfspace hyperplane slab affine_set transport"
    assert marked >= {*CONVEX, *sets.split(), "power", "scalar", "linear", "add_linear"}
    assert not marked & {"l0", "l2", "l2_ball", "polyhedron"}
