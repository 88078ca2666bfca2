import hashlib
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from proxserve.core.numerics.cache import is_stored
from proxserve.errors import InvalidInput, Overloaded, TooLarge, UnknownRef
from proxserve.runtime.array_file import canonical
from proxserve.runtime.store import Store
from proxserve.schemas.validation import validate

FORMAT_1 = Path(__file__).parent / "format_1"
# Files that a release wrote. They stay as they are, and every later release must read them.
FORMAT_1_ARRAYS = {
    "dense": np.array([[1.5, -2, 0], [np.inf, 1e-300, 7]]),
    "complex": np.array([3 + 4j, -1j]),
    "number": np.array(2.5),
    "sparse": sparse.csr_array([[0, 2.5, 0], [-1, 0, 3]]),
}


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path, 10_000)


def as_dense(array):
    return array.toarray() if sparse.issparse(array) else array


@pytest.mark.parametrize("name", FORMAT_1_ARRAYS)
def test_format_1_opens_whole_and_keeps_its_refs(store, tmp_path, name):
    ref = hashlib.sha256((FORMAT_1 / name).read_bytes()).hexdigest()
    shutil.copy(FORMAT_1 / name, tmp_path / ref)
    expected = FORMAT_1_ARRAYS[name]
    assert type(store.get(ref)) is type(expected)
    np.testing.assert_array_equal(as_dense(store.get(ref)), as_dense(expected), strict=True)
    assert store.put(canonical(expected)) == ref


def test_the_ref_depends_on_content_alone(store):
    array = np.arange(6.0).reshape(2, 3)
    same = [array, np.asfortranarray(array), array.astype(">i4"), array.astype(np.float32)]
    assert len({store.put(canonical(form)) for form in same}) == 1
    assert store.put(canonical(array.reshape(3, 2))) != store.put(canonical(array))
    with_a_zero = sparse.csr_array((array.ravel(), [0, 1, 2] * 2, [0, 3, 6]))
    layouts = [sparse.csr_array(array), sparse.csc_array(array), with_a_zero]
    assert len({store.put(canonical(form)) for form in layouts}) == 1


@pytest.mark.parametrize("array", [np.zeros((0, 3)), sparse.csr_array((2, 3))])
def test_arrays_without_entries(store, array):
    assert store.get(store.put(canonical(array))).shape == array.shape


@pytest.mark.parametrize("array", [np.array([np.nan]), np.array([2**53 + 1]), "text"])
def test_what_could_not_come_back_whole_is_refused(array):
    with pytest.raises(InvalidInput):
        canonical(array)


def test_the_least_recently_used_goes_first(store, tmp_path):
    first, second, third = (store.put(np.full(400, float(i))) for i in range(3))
    store.get(first)
    fourth = store.put(np.full(400, 3.0))
    assert {file.name for file in tmp_path.iterdir()} == {first, third, fourth, "lock"}
    with pytest.raises(UnknownRef):
        store.get(second)


def test_an_array_larger_than_the_store_evicts_nothing(store):
    kept = store.put(np.ones(3))
    with pytest.raises(TooLarge, match="PROXSERVE_STORE_BYTES"):
        store.put(np.ones(2000))
    assert store.get(kept).tolist() == [1, 1, 1]


@pytest.mark.parametrize("damage", [lambda data: data[:100], lambda data: data[:-1] + b"\x01"])
def test_a_damaged_file_is_never_served_and_can_be_stored_again(store, tmp_path, damage):
    ref = store.put(np.ones(100))
    store.get(ref)
    (tmp_path / ref).write_bytes(damage((tmp_path / ref).read_bytes()))
    with pytest.raises(UnknownRef, match="damaged"):
        store.get(ref)
    assert store.get(store.put(np.ones(100))).sum() == 100


def test_a_killed_write_is_cleared_and_other_files_are_left(store, tmp_path):
    partial, foreign = tmp_path / f"{'0' * 32}.partial", tmp_path / "notes.partial"
    partial.write_bytes(b"half")
    foreign.write_bytes(bytes(20_000))
    store.put(np.ones(3))
    assert not partial.exists()
    assert foreign.exists()


@pytest.mark.parametrize("ref", ["lock", "../arrays/lock", "", "A" * 64, "0" * 64 + "\n"])
def test_a_ref_is_checked_before_it_touches_a_path(store, tmp_path, ref):
    store.put(np.ones(3))
    for action in (store.get, store.delete):
        with pytest.raises(UnknownRef, match="not a ref"):
            action(ref)
    assert (tmp_path / "lock").exists()


def test_a_folder_that_cannot_be_written_is_reported(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(Overloaded, match="PROXSERVE_STORE_DIR"):
        Store(tmp_path / "file" / "arrays", 10_000).put(np.ones(3))


@pytest.mark.parametrize("name", ["dense", "sparse"])
def test_a_stored_array_is_still_known_as_stored_once_validated(store, name):
    array = store.get(store.put(canonical(np.eye(2) if name == "dense" else sparse.eye_array(2))))
    assert is_stored(validate("/solve/lasso", {"X": array, "y": [1, 2], "alpha": 1}).X)
