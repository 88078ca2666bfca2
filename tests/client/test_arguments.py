"""What a caller may pass as an array. The prox of weight 0 sends it back."""

import array
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from proxserve import InvalidInputError

MATRIX = np.array([[1, 0, 2], [0, 3, 0]])


class Table:
    """Like a data frame with columns of several types."""

    def __array__(self, dtype=None, copy=None):
        return np.array([[True, 0.0, 2], [False, Decimal(3), np.float32(0)]], dtype=object)


def echo(client, v):
    return client.prox("l1", v, weight=0).x


@pytest.mark.parametrize("dtype", [*"?bBhHiIlLefdgFDG", ">f8", ">i4", object])
def test_every_numeric_type(client, dtype):
    v = MATRIX.astype(dtype)
    assert_array_equal(echo(client, v), v)


@pytest.mark.parametrize("v", [np.uint64([2**64 - 2048]), np.uint32([2**32 - 1]), [10**30]])
def test_large_integers_do_not_wrap(client, v):
    assert echo(client, v)[0] == float(v[0])


@pytest.mark.parametrize(
    "v",
    [
        np.asfortranarray(MATRIX),
        np.repeat(MATRIX, 2, axis=1)[:, ::2],
        MATRIX[::-1].copy()[::-1],
        MATRIX.view(np.matrix),
        np.ma.masked_array(MATRIX),
        list(MATRIX),
        [MATRIX[0], (0, np.int8(3), Fraction(0))],
        [array.array("f", [1, 0, 2]), [0, 3, 0]],
        Table(),
    ],
)
def test_every_layout_and_container(client, v):
    assert_array_equal(echo(client, v), MATRIX)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
def test_every_sparse_format(client, layout, kind):
    v = getattr(sparse, f"{layout}_{kind}")(MATRIX.astype(np.uint8))
    assert_array_equal(echo(client, v), MATRIX)


@pytest.mark.parametrize(
    "v",
    [
        sparse.csr_array([1.0, 0, 2]),
        sparse.coo_array(np.ones((2, 1, 2))),
        sparse.csr_array((2, 3)),
        sparse.csr_array(([1.0, 2, 4], [1, 0, 1], [0, 3]), shape=(1, 2)),
    ],
    ids=["vector", "three axes", "empty", "duplicates"],
)
def test_unusual_sparse_arrays(client, v):
    assert_array_equal(echo(client, v), v.toarray())


@pytest.mark.parametrize(
    "lower",
    [
        [[None, 0], [0, 0]],
        [[None, 0], np.zeros(2)],
        np.array([[-np.inf, 0], [0, 0]]),
        np.array([[None, 0], [0, 0]]),
        np.ma.masked_array([[5, 0], [0, 0]], [[1, 0], [0, 0]]),
        list(np.ma.masked_array([[5, 0], [0, 0]], [[1, 0], [0, 0]])),
        [[np.ma.masked, 0], [0, 0]],
    ],
)
@pytest.mark.parametrize("upper", [None, np.inf])
def test_absent_bounds(client, lower, upper):
    x = client.project("box", -np.ones((2, 2)), lower=lower, upper=upper).x
    assert_array_equal(x, [[-1, 0], [0, 0]])


def test_numpy_scalars_as_options(client):
    result = client.prox("l1", [[3], [4]], step=np.float16(0.5), batch=np.True_)
    assert_array_equal(result.value, [2.5, 3.5])


@pytest.mark.parametrize(
    ("v", "pointer"),
    [
        (np.ma.masked_array([1, 2], [0, 1]), "/v/1"),
        ([np.ones(2), np.ma.masked_array([1, 2], [0, 1])], "/v/1/1"),
        (np.array([1, np.nan]), "/v/1"),
        ([[1, 2], [3]], "/v/1"),
        ([1, True], "/v/1"),
        ([1, object()], "/v/1"),
        ([np.ones(2), ["1", "2"]], "/v/1/0"),
        (np.array(["1", "2"]), "/v/0"),
        (np.array(["2020"], dtype="datetime64[Y]"), "/v"),
        (np.array([]), "/v"),
        ({1, 2}, "/v"),
    ],
)
def test_what_is_no_array_of_numbers_is_refused(client, v, pointer):
    with pytest.raises(InvalidInputError) as raised:
        echo(client, v)
    assert raised.value.errors[0]["pointer"] == pointer
