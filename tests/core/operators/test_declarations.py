"""Which operators have parts and conic forms, and both beyond the examples."""

import numpy as np
import pytest
from scipy import sparse

from proxserve.core.conic_form import conic_form
from proxserve.core.function import REGISTRY, Term, build, parse_function
from tests.core.operators.harness.declarations import (
    conic_form_gives_the_prox,
    nearest_by_clarabel,
    parts_add_up,
)
from tests.core.operators.harness.subject import Subject

WITH_PARTS = """
    abs_linear add_linear add_quadratic affine_set box_section conic_set conjugate consensus
    correlation deconvolution dilate elastic_net ellipsoid fused_lasso graph halfspace hyperplane
    isotonic least_squares linear_nonneg of_sum polyhedron precompose separable_sum simplex slab
    sparse_group sum tight_frame transport trend_filter tv tv1d tv2d
"""
ATOMS = """
    box constant convex_hull cube_nonneg deadzone distance entropy envelope epigraph exp exp_cone
    group_l1_ball group_l2 hinge huber inverse_power l1 l1_ball l2 l2_ball l2_squared linear linf
    linf_ball log_sum_exp logistic lp_ball max neg_log neg_log_det nonnegative nonpositive nuclear
    nuclear_ball pinball point poisson positive_part power power_cone psd_cone quadratic radial
    rotated_cone second_order_cone slope spectral_ball spectral_norm squared_distance squared_hinge
    sum_largest along perspective relative_entropy
"""


def op(name, **parameters):
    return {"operator": name, **parameters}


def test_which_operators_declare_what():
    subjects = {name: Subject(operator, operator.example) for name, operator in REGISTRY.items()}
    with_parts = {name for name, s in subjects.items() if s.function.parts(s.point.shape)}
    with_forms = {name for name, s in subjects.items() if conic_form(s.function, s.point.shape)}
    assert with_parts == set(WITH_PARTS.split())
    assert with_forms == with_parts | set(ATOMS.split())


INF, ROW, TABLE = np.inf, [0.5, 2.0, 1.0], np.arange(6.0).reshape(2, 3)
WIDE = np.array([[1.0, 0, 2, 0, -1, 0], [0, 3, 0, 0, 1, 1]])
GRAM = WIDE.T @ WIDE + np.eye(6, k=1) - np.eye(6, k=-1)
RAGGED = [[7, 2, 7], [7, 4, 2]]
VARIANTS = [
    ((2, 3), op("box", lower=[[-INF, 0, 1], [-1, -INF, 0]], upper=[INF, 0, 2])),
    ((2, 3), op("linf_ball", radius=[0, 1, 2], center=[[1], [-1]])),
    ((2, 3), op("huber", delta=ROW)),
    ((2, 3), op("hinge", labels=[2, 0, -1])),
    ((2, 3), op("squared_hinge", labels=[2, 0, -1])),
    ((2, 3), op("logistic", labels=[2, 0, -1])),
    ((2, 3), op("pinball", quantile=[0, 0.3, 1])),
    ((2, 3), op("deadzone", epsilon=[0, 0.3, 1])),
    ((2, 3), op("power", p=[[1, 2, 3], [1.2, 1, 2]])),
    ((2, 3), op("inverse_power", p=ROW)),
    ((2, 3), op("poisson", counts=TABLE)),
    ((2, 3), op("elastic_net", l1=[0, 1, 2], l2=[[0], [3]])),
    ((2, 3), op("linear_nonneg", a=[-1, 0, 2])),
    ((3, 1), op("linear", a=ROW, b=2)),
    ((2, 3), op("quadratic", A=GRAM, b=TABLE.ravel())),
    ((2, 3), op("quadratic", A=sparse.csr_array(GRAM))),
    ((2, 3), op("least_squares", A=sparse.csc_array(WIDE), b=[1, 2])),
    ((3, 4), op("deconvolution", kernel=TABLE / 5, b=np.ones((3, 4)))),
    ((2, 3), op("abs_linear", a=ROW, b=-1)),
    ((2, 3), op("group_l2", groups=RAGGED, group_weights=[1, 0, 2])),
    ((2, 3), op("group_l2", axis=0, group_weights=ROW)),
    ((2, 3), op("sparse_group", axis=1, l1=0.3, l2=0.6)),
    ((2, 3), op("group_l1_ball", groups=RAGGED, radius=2)),
    *(((2, 3), op("sum_largest", k=k)) for k in (0, 3, 9)),
    ((2, 3), op("slope", weights=[2, 2, 1, 0.5, 0, 0])),
    *(((2, 3), op(name)) for name in ("linf", "max", "log_sum_exp", "l2", "consensus")),
    *(((2, 3), op(n, center=ROW, radius=r)) for n in ("l1_ball", "l2_ball") for r in (0, 2)),
    *(((2, 3), op("lp_ball", p=p, radius=2)) for p in (1, 1.5, 2, INF)),
    ((2, 3), op("simplex", total=2, inequality=True)),
    ((2, 3), op("transport", row_sums=[1, 2.5], column_sums=ROW)),
    ((2, 3), op("polyhedron", C=sparse.csr_array(WIDE), d=[INF, 1], upper=ROW)),
    ((2, 3), op("ellipsoid", A=GRAM, center=ROW)),
    ((2, 3), op("ellipsoid", A=sparse.diags_array(TABLE.ravel()).tocsr())),
    ((2, 4), op("graph", A=sparse.csr_array(WIDE))),
    ((4, 1), op("isotonic", increasing=False)),
    ((1, 4), op("tv1d", edge_weights=[1, 0, 2])),
    ((6,), op("trend_filter", order=3)),
    ((2, 3), op("tv2d", isotropic=False)),
    ((2, 3), op("tv", point_weights=TABLE, isotropic=False)),
    ((2, 2, 3), op("tv", channel_axis=1, point_weights=TABLE + 1)),
    ((2, 2, 3), op("tv", channel_axis=0, point_weights=TABLE + 1, isotropic=False)),
    ((3, 2), op("along", function=op("simplex"), axis=0)),
    ((1, 3), op("along", function=op("tv1d"), axis=1)),
    ((2, 2, 3), op("along", function=op("tv2d", weight=0.5), axis=[0, 2])),
    (
        (3, 2),
        op("along", function=op("add_quadratic", function=op("l2"), mu=2, center=ROW), axis=0),
    ),
    ((2,), op("rotated_cone")),
    *(((1,), op(n)) for n in ("second_order_cone", "psd_cone", "nuclear", "isotonic", "tv1d")),
    *(((3, 3), op(name)) for name in ("psd_cone", "neg_log_det")),
    ((3, 2), op("spectral_norm")),
    ((4,), op("conic_set", constraints=[{"function": op("psd_cone"), "offset": [1, 0, 0, 1]}])),
    ((2, 3), op("precompose", function=op("neg_log"), scale=[1, -2, 3], shift=[[1], [2]])),
    ((2, 3), op("precompose", function=op("l2"), shift=ROW)),
    ((2, 3), op("dilate", function=op("entropy"), factor=3)),
    ((3,), op("tight_frame", function=op("neg_log"), A=[[1, 2, 2], [2, 1, -2]], b=[1, 2])),
    ((3,), op("of_sum", function=op("poisson", counts=2))),
    ((2, 3), op("add_linear", function=op("simplex"), a=ROW)),
    ((2, 3), op("separable_sum", functions=[op("simplex"), op("neg_log")], sizes=[1, 1])),
    ((2, 3), op("separable_sum", functions=[op("l2"), op("tv1d")], sizes=[2, 4])),
    ((3,), op("conjugate", function=op("hinge", labels=[1, -2, 1]))),
    ((2, 3), op("envelope", function=op("least_squares", A=WIDE, b=[1, 2]), smoothing=2)),
    ((2, 3), op("envelope", function=op("neg_log"))),
    ((2, 3), op("distance", function=op("simplex"))),
    ((2, 3), op("radial", function=op("linf_ball", radius=ROW), axis=0)),
    # An epigraph shows the constants that a prox cannot.
    *(
        ((4,), op("epigraph", function=function))
        for function in (
            op("poisson", counts=[0, 2, 3]),
            op("linear", a=ROW, b=2, weight=3),
            op("constant", c=2, weight=0.5),
            op("huber", weight=[0, 1, 2]),
            op("add_quadratic", function=op("logistic"), mu=2, center=ROW),
            op("log_sum_exp"),
            op("entropy"),
        )
    ),
]


@pytest.mark.parametrize(("shape", "function"), VARIANTS, ids=[f["operator"] for _, f in VARIANTS])
def test_other_parameters_and_shapes(shape, function):
    parameters = dict(function)
    subject = Subject(REGISTRY[parameters.pop("operator")], {"v": np.ones(shape), **parameters})
    assert conic_form(subject.function, shape)
    parts_add_up(subject)
    conic_form_gives_the_prox(subject)


@pytest.mark.parametrize("name", ["l1", "l2_squared", "l2", "group_l2", "l2_ball", "elastic_net"])
def test_complex_points_have_forms(name):
    subject = Subject(REGISTRY[name], REGISTRY[name].example)
    assert conic_form(subject.function, subject.point.shape, is_complex=True)


@pytest.mark.parametrize(
    ("function", "shape", "is_complex"),
    [
        (op("power", p=0.5), (3,), False),
        (op("quadratic", A=[[1, 0], [0, -1]]), (2,), False),
        (op("epigraph", function=op("quadratic", A=[[2, 1], [1, 2]])), (3,), False),
        (op("slope", weights=np.arange(500.0, 0, -1)), (500,), False),
        (op("deconvolution", kernel=np.ones((99, 99)), b=0), (99, 99), False),
        (op("nuclear"), (60, 60), False),
        (op("neg_log_det"), (60, 60), False),
        (op("correlation"), (120, 120), False),
        (op("nuclear"), (2, 2), True),
        (op("conjugate", function=op("l1")), (3,), True),
    ],
)
def test_no_form_where_it_would_be_wrong_or_huge(function, shape, is_complex):
    assert conic_form(parse_function(function), shape, is_complex) is None


@pytest.mark.parametrize(
    ("function", "size", "cones", "blocks"),
    [
        (
            op("box", lower=[-INF, 1, 0], upper=[INF, 1, 2]),
            3,
            ["ZeroConeT(1)", "NonnegativeConeT(2)"],
            [0, 1, 2],
        ),
        (op("l1", weight=[0, 2, 0]), 4, ["NonnegativeConeT(2)"], [0, 1]),
        (op("l2", weight=0), 3, [], []),
        (op("power", p=2), 3, [], []),
        (
            op("group_l2", groups=[0, 1, 1], group_weights=[0, 1]),
            4,
            ["SecondOrderConeT(3)"],
            [0, 0, 0],
        ),
    ],
)
def test_a_form_has_nothing_to_spare(function, size, cones, blocks):
    form = conic_form(parse_function(function), (3,))
    assert (form.size, list(map(repr, form.cones))) == (size, cones)
    assert form.block_of_row.tolist() == blocks


def test_dense_entries_count_the_triangles():
    assert conic_form(build("nuclear"), (2, 3)).dense_entries == 15**2


def test_parts_share_the_matrix():
    for function in op("least_squares", A=WIDE, b=[1, 2]), op("polyhedron", C=WIDE, d=[1, 2]):
        assert np.shares_memory(parse_function(function).parts((6,))[-1].matrix, WIDE)


def test_a_term_may_take_a_real_point_to_a_complex_one():
    v, b = np.array([1.0, -2.0, 4.0]), np.array([1j, 2, 3 - 1j])
    term = Term(function=op("l2_squared"), matrix={"map": "fourier"}, offset=b)
    x = nearest_by_clarabel(conic_form(term, v.shape), v, 1.0)
    np.testing.assert_allclose(x, (v - np.fft.ifft(b, norm="ortho").real) / 2, atol=1e-8)
