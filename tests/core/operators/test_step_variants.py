"""The harness's checks of steps, on parameters and nestings that the examples do not have."""

import pytest

from proxserve.core.function import REGISTRY, Trait
from tests.core.operators.harness.steps import STEP_CHECKS
from tests.core.operators.harness.subject import Subject

V = [1.5, -0.4, 2.0, 0.3]
MATRIX = [[1.5, -0.4, 0.2], [2.0, 0.3, -1.0]]
A = [0.5, -1.0, 2.0, 1.0]


def f(name, function=None, **parameters):
    return {"operator": name, **parameters} | ({"function": function} if function else {})


SIMPLEX, BALL = f("simplex"), f("l2_ball", center=0.2)
DIRECT = {
    "simplex with room": f("simplex", total=3.0, inequality=True),
    "simplex of one point": f("simplex", total=0.0),
    "ball with a centre": f("l1_ball", center=A, radius=2.0),
    "p near 1": f("lp_ball", p=1.2),
    "large p": f("lp_ball", p=30.0),
    "groups on an axis": f("group_l2", axis=0, group_weights=[0.0, 1.0, 2.0], v=MATRIX),
    "group ball on an axis": f("group_l1_ball", axis=0, v=MATRIX),
    "largest one": f("precompose", f("sum_largest", k=1), scale=-1.5, shift=0.1),
    "largest none": f("sum_largest", k=0),
    "largest all": f("sum_largest", k=9),
    "decreasing": f("isotonic", increasing=False),
    "edge weights": f("tv1d", edge_weights=[0.3, 0.0, 2.0], weight=0.5),
    "normal with a zero": f("slab", a=[1.0, 0.0, -2.0, 1.0], lower=0.0, upper=0.5),
    "tilted set": f("add_linear", SIMPLEX, a=A, weight=2.0),
    "pulled set": f("add_quadratic", BALL, mu=3.0, center=A),
    "scaled set": f("precompose", f("add_linear", BALL, a=A), scale=-2.0, shift=A),
    "scaled by entry": f("precompose", f("add_linear", f("entropy"), a=0.5), scale=A),
    "dilated norm": f("dilate", f("add_quadratic", f("linf", weight=2.0), mu=0.5), factor=3.0),
    "each row": f("along", f("add_linear", SIMPLEX, a=[1.0, 2.0, 0.0]), axis=1, v=MATRIX),
    "set and barrier": f("separable_sum", functions=[BALL, f("neg_log")], sizes=[2, 2]),
    "smoothed norm": f("envelope", f("tv1d"), smoothing=0.5),
    "smoothed set": f("squared_distance", SIMPLEX),
    "support function": f("conjugate", SIMPLEX),
    "dual ball": f("conjugate", f("group_l2", groups=[0, 0, 1, 1])),
    "conjugate by another operator": f("conjugate", f("add_quadratic", f("l2"), mu=2.0)),
    "dual of isotonic": f("dual_cone", f("isotonic")),
    "total in a set": f("of_sum", f("add_linear", SIMPLEX, a=[1.0, 2.0, 0.0]), v=MATRIX),
    "union": f("minimum", functions=[SIMPLEX, BALL]),
    "set or norm": f("minimum", functions=[f("l2", weight=3.0), BALL]),
    "sparse and pulled": f("add_quadratic", f("l0_ball", k=2), mu=0.5, center=A),
    "no weight": f("add_linear", f("l2"), a=A, weight=0.0),
}
OTHERS = {
    "domain alone": f("add_linear", SIMPLEX, a=A, weight=0.0),
    "matrix barrier": f(
        "eigenvalues", f("add_linear", SIMPLEX, a=1.0), v=[[1.0, 2.0], [0.5, -1.0]]
    ),
    "bounded groups": f("radial", f("add_quadratic", f("linf_ball"), mu=2.0), groups=[0, 0, 1, 1]),
    "indefinite": f("quadratic", A=[[1.0, 0.0], [0.0, -1e-13]], v=[1.0, 2.0]),
}


@pytest.mark.parametrize("name", DIRECT | OTHERS)
def test_a_variant_passes(name):
    request = {"v": V} | (DIRECT | OTHERS)[name]
    subject = Subject(REGISTRY[request.pop("operator")], request)
    assert subject.has(Trait.ARRAY_STEP) == (name in DIRECT)
    for check in STEP_CHECKS:
        check(subject)
