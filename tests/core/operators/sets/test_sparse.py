import itertools

import numpy as np
import pytest

from proxserve.errors import EmptySet, InvalidInput
from tests.support import evaluate, prox

POINTS = np.array(list(itertools.product([-1.0, 0.0, 0.5, 1.0], repeat=4)))


def on_supports(sizes):
    """Every support of these sizes, lowest indices first, as a mask."""
    for size in sizes:
        for support in itertools.combinations(range(4), size):
            yield np.isin(range(4), support)


def assert_nearest(reply, candidates_of):
    for v, x, unique in zip(POINTS, reply["x"], reply["unique"], strict=True):
        candidates = np.array(candidates_of(v))
        squares = ((candidates - v) ** 2).sum(axis=1)
        nearest = candidates[squares <= squares.min() + 1e-12]
        np.testing.assert_allclose(x, nearest[0], atol=1e-15)
        assert unique == np.allclose(nearest, nearest[0])


@pytest.mark.parametrize("k", [0, 1, 2, 4, 9])
def test_l0_ball_against_every_support(k):
    masks = list(on_supports([min(k, 4)]))
    assert_nearest(prox("l0_ball", POINTS, k=k, batch=True), lambda v: [v * m for m in masks])


@pytest.mark.parametrize("k", [1, 2, 3, 9])
def test_sparse_simplex_against_every_face(k):
    masks = list(on_supports(range(1, min(k, 4) + 1)))

    def on_faces(v):
        planes = [mask * (v + (1 - v @ mask) / mask.sum()) for mask in masks]
        return [x for x in planes if (x >= 0).all()]

    assert_nearest(prox("sparse_simplex", POINTS, k=k, batch=True), on_faces)


def test_complex_entries_tie_by_magnitude():
    reply = prox("l0_ball", np.array([1, 3 + 4j, -5]), k=1)
    assert reply["x"].tolist() == [0, 3 + 4j, 0]
    assert not reply["unique"]


def test_the_smallest_entry_counts():
    assert evaluate("l0_ball", [1.0, 1e-300], k=1) == np.inf
    assert evaluate("sparse_simplex", [1.0, 1e-300], k=1) == np.inf
    assert evaluate("sparse_simplex", [0.3, 0.0, 0.7], k=2) == 0
    assert evaluate("sparse_simplex", [0.3, 0.0, 0.8], k=2) == np.inf


@pytest.mark.parametrize(("name", "k"), [("l0_ball", -1), ("l0_ball", 1.5), ("sparse_simplex", -1)])
def test_bad_k(name, k):
    with pytest.raises(InvalidInput) as caught:
        prox(name, [1.0, 2.0], k=k)
    assert caught.value.path == ("k",)


def test_no_entries_add_up_to_zero_alone():
    assert prox("sparse_simplex", [1.0, 2.0], k=0, total=0)["x"].tolist() == [0, 0]
    with pytest.raises(EmptySet):
        prox("sparse_simplex", [1.0, 2.0], k=0)


@pytest.mark.parametrize("k", [0, 1, 2, 5])
@pytest.mark.parametrize("groups", [[0, 0, 1, 2], [7, -3, 7, 2], [2, 1, 0, 0]])
def test_group_l0_ball_against_every_choice_of_groups(groups, k):
    choices = itertools.combinations(dict.fromkeys(groups), min(k, 3))
    masks = [np.isin(groups, choice) for choice in choices]
    reply = prox("group_l0_ball", POINTS, groups=groups, k=k, batch=True)
    assert_nearest(reply, lambda v: [v * mask for mask in masks])


@pytest.mark.parametrize("scale", [5e-324, 1e-170, 1.0, 1j, 1e170, 2e307])
def test_group_l0_ball_keeps_the_longest_rows_at_any_scale(scale):
    v = scale * np.array([[7, 6], [0, 0], [7, 7], [1, 0]])
    reply = prox("group_l0_ball", v, axis=1, k=1)
    assert (reply["x"] == v * [[0], [0], [1], [0]]).all()
    assert reply["unique"]
    assert evaluate("group_l0_ball", v, axis=1, k=3) == 0
    assert evaluate("group_l0_ball", v, axis=1, k=2) == np.inf


def test_groups_tie_in_any_order_of_their_entries():
    v = np.array(list(itertools.permutations(np.random.default_rng(0).random(4))))
    reply = prox("group_l0_ball", v, axis=1, k=2)
    assert np.flatnonzero(reply["x"].any(axis=1)).tolist() == [0, 1]
    assert not reply["unique"]


def test_steps_weigh_the_groups_and_a_tie_keeps_the_lesser():
    v, request = [[4.0, 0.0], [1.0, 1.0], [0.5, 0.0]], {"axis": 1, "k": 1}
    tied = prox("group_l0_ball", v, step=[[4, 9], [0.5, 0.5], [1, 1]], **request)
    assert (tied["x"].any(axis=1).tolist(), tied["unique"]) == ([False, True, False], False)
    clear = prox("group_l0_ball", v, step=[[4, 9], [0.5, 0.5], [1e-320, 1]], **request)
    assert (clear["x"].any(axis=1).tolist(), clear["unique"]) == ([False, False, True], True)


def test_masked_entries_do_not_tie():
    reply = prox("sparse_simplex", [-np.inf, 0.2, -np.inf, -np.inf], k=3)
    assert (reply["x"].tolist(), reply["unique"]) == ([0, 1, 0, 0], True)
