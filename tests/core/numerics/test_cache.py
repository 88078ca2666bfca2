import numpy as np
from scipy import sparse

from proxserve.core.numerics.cache import Cache, fingerprint, is_stored, mark_stored


def test_the_cache_keeps_the_recently_used_within_its_bytes():
    cache = Cache(capacity_bytes=20_000)
    built = []
    for key in "abacab":
        cache.get(key, lambda key=key: built.append(key) or {"factor": np.ones(1000)})
    assert built == ["a", "b", "c", "b"]
    assert (cache.hits, cache.misses) == (2, 4)


def test_a_product_larger_than_the_cache_evicts_nothing():
    cache = Cache(capacity_bytes=20_000)
    small = cache.get("small", lambda: np.ones(10))
    cache.get("large", lambda: sparse.eye_array(10_000, format="csr"))
    assert cache.get("small", lambda: None) is small
    assert cache.get("large", lambda: None) is None


def test_a_fingerprint_tells_content_shape_and_layout():
    array = np.array([[1.0, 2], [0, 3]])
    assert fingerprint(array) == fingerprint(np.asfortranarray(array))
    others = [array, array.T, array.ravel(), sparse.csr_array(array), sparse.csc_array(array.T)]
    assert len(set(map(fingerprint, others))) == len(others)


def test_a_stored_digest_goes_with_its_array():
    array = np.ones(3)
    mark_stored(array, "digest")
    assert fingerprint(array) == "digest"
    del array
    assert not any(is_stored(np.zeros(3)) for _ in range(100))
