import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.polyhedron_problems import certifies
from proxserve.errors import EmptySet
from tests.core.solvers.polyhedron.known import cut_off
from tests.support import answer


def refusal(request):
    with pytest.raises(EmptySet) as caught:
        answer("/project/polyhedron", request)
    return caught.value


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("margin", [1.0, 1e-7])
@given(seed=st.integers(0, 2**32))
def test_a_set_cut_off_from_itself_gets_a_certificate(margin, seed):
    request = cut_off(np.random.default_rng(seed), margin)
    assert certifies(request, refusal(request).members["certificate"])


@pytest.mark.parametrize(
    "parts",
    [
        {"A": [[0, 0]], "b": [1e-30]},
        {"C": [[1, 1], [0, 0]], "d": [5, -1]},
        {"A": [[1, 1], [2, 2]], "b": [1, 3]},
        {"A": [[1, 1]], "b": [-1], "lower": [0, 0]},
        {"C": [[1, -1]], "d": [-2], "lower": [0, 0], "upper": [1, 1]},
        {"C": [[1, 1], [-1, -1]], "d": [1, -1.00001], "v": [1e6, -1e6]},
        {"C": [[1, 2], [-1, -2]], "d": [1, -1.00001], "v": [1e30, 0], "lower": [-5, -5]},
    ],
)
def test_small_empty_sets(parts):
    absent = {"A": np.empty((0, 2)), "b": [], "C": np.empty((0, 2)), "d": [], "v": [0, 0]}
    request = absent | {"lower": [-np.inf] * 2, "upper": [np.inf] * 2} | parts
    request = {key: np.array(value, float) for key, value in request.items()}
    assert certifies(request, refusal(request).members["certificate"])


def test_the_message_names_the_rows_or_the_crossed_bound():
    rows = {"v": [0, 0], "C": [[1, 0], [0, 1], [-1, 0]], "d": [0, 0, -1]}
    assert "rows 0, 2 of C" in refusal(rows).detail
    assert "index 1" in refusal({"v": [0, 0], "lower": [0, 2], "upper": 1}).detail
