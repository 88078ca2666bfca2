"""Other programs call operators by name, so none may vanish or appear unnoticed."""

import proxserve.core.operators  # noqa: F401 - importing it fills the registry
from proxserve.core.function import REGISTRY

NAMES = """
l1 l2_squared elastic_net linear_nonneg cube_nonneg neg_log power huber pinball positive_part
deadzone hinge squared_hinge logistic poisson exp entropy inverse_power l0 scad mcp log_sum
capped_l1 truncated_quadratic cauchy constant linear abs_linear quadratic least_squares
deconvolution l2 linf max log_sum_exp sum_largest slope group_l2 sparse_group tv1d fused_lasso tv2d
trend_filter nuclear spectral_norm rank neg_log_det box nonnegative nonpositive point hyperplane
halfspace slab affine_set simplex box_section polyhedron l1_ball l2_ball linf_ball lp_ball
group_l1_ball ellipsoid convex_hull isotonic consensus graph transport second_order_cone
rotated_cone psd_cone exp_cone power_cone nuclear_ball spectral_ball correlation conic_set l0_ball
rank_ball sparse_simplex l1_sphere l2_sphere stiefel binary separable_sum precompose tight_frame
of_sum dilate add_linear add_quadratic conjugate dual_cone envelope distance squared_distance radial
singular_values eigenvalues epigraph minimum scalar sum
along tv perspective relative_entropy group_l0_ball
"""


def test_the_registry_holds_exactly_the_published_names():
    assert sorted(REGISTRY) == sorted(NAMES.split())


def test_each_operator_is_in_the_file_of_its_name():
    misplaced = [name for name, kind in REGISTRY.items() if kind.__module__.split(".")[-1] != name]
    assert not misplaced
