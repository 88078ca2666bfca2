import base64
import gzip
import io
import json
import math

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from scipy import sparse

from proxserve.errors import Failure, InvalidInput, MalformedBody, Overflow, TooLarge
from proxserve.wire.decoding import decode, inflate, peek_time_limit
from proxserve.wire.encoding import encode
from proxserve.wire.limits import Limits
from proxserve.wire.media import JSON, MSGPACK, NDJSON, NPY, reply_type

WRITERS = {JSON: lambda tree: json.dumps(tree).encode(), MSGPACK: msgpack.packb}
both_formats = pytest.mark.parametrize("media_type", WRITERS)


def read(value, media_type=JSON, **limits):
    return decode(WRITERS[media_type]({"v": value}), media_type, Limits(**limits))["v"]


def plain_reading(value):
    """The shape and entries of nested lists by the definition, or None if they are no array."""
    if not isinstance(value, list):
        if value in ("inf", "-inf") or value is None or type(value) in (int, float):
            return (), [None if value is None else float(value)]
        return None
    parts = [plain_reading(child) for child in value]
    if None in parts or len({shape for shape, _ in parts}) > 1:
        return None
    inner = parts[0][0] if parts else ()
    return (len(parts), *inner), [entry for _, entries in parts for entry in entries]


NUMBERS = st.floats(allow_nan=False) | st.integers(-(2**63), 2**64 - 1)
ODD = st.sampled_from([None, True, "inf", "-inf", "1", "[", [], [1.0], [[2.0]], [1.0, 2.0], {}])


@st.composite
def nearly_regular_lists(draw):
    shape = draw(hnp.array_shapes(min_dims=1, max_dims=3, min_side=0, max_side=3))

    def build(sizes):
        if draw(st.integers(0, 11)) == 11:
            return draw(ODD)
        return [build(sizes[1:]) for _ in range(sizes[0])] if sizes else draw(NUMBERS)

    return [build(shape[1:]) for _ in range(shape[0])]


@both_formats
@settings(max_examples=400)
@given(nearly_regular_lists())
def test_lists_are_read_as_a_plain_reader_reads_them(media_type, value):
    expected = plain_reading(value)
    try:
        got = read(value, media_type)
    except InvalidInput:
        got = None
    if expected is None:
        assert not isinstance(got, np.ndarray)
    else:
        assert (got.shape, got.ravel().tolist()) == expected


@pytest.mark.parametrize(
    ("value", "path", "words"),
    [
        ([[1, 2], [3], [4, 5, 6]], (1,), "row 1 has 1 entries, row 0 has 2"),
        ([[1, 2], 3], (1,), "not a list"),
        ([1, [2]], (1,), "not an array"),
        ([[1, 2], [3, [4]]], (1, 1), "not an array"),
        ([1, [2, 3], []], (1,), "not an array"),
        ([1, True], (1,), "boolean"),
        ([1, "2"], (1,), "text"),
        ({"dtype": "float16", "shape": [1], "data": "AAA="}, ("dtype",), "float64"),
        ({"dtype": "int32", "shape": [1], "data": "!!"}, ("data",), "base64"),
        ({"dtype": "int32", "shape": [-1], "data": ""}, ("shape", 0), "whole number"),
        ({"dtype": "int32", "shape": [1]}, ("data",), "required"),
        ({"real": [1], "imag": [1, 2]}, ("imag",), "shape"),
        ({"real": [1], "imag": [None]}, ("imag", 0), "null"),
        ({"real": [1], "imag": [1], "phase": 0}, ("phase",), "not a field"),
    ],
)
@both_formats
def test_a_fault_is_named_and_located(media_type, value, path, words):
    with pytest.raises(InvalidInput, match=words) as caught:
        read(value, media_type)
    assert caught.value.path == ("v", *path)


CSR = {"format": "csr", "shape": [2, 3], "data": [1, 2], "indices": [0, 2], "indptr": [0, 1, 2]}


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"indices": [0, 3]}, "indices"),
        ({"indices": [0, -1]}, "indices"),
        ({"indices": [0, 1.5]}, "indices"),
        ({"indices": [0]}, "indices"),
        ({"indptr": [1, 1, 2]}, "indptr"),
        ({"indptr": [0, 1, 1]}, "indptr"),
        ({"indptr": [0, 2]}, "indptr"),
        ({"shape": [3, 3], "indptr": [0, 2, 1, 2]}, "indptr"),
        ({"shape": [2]}, "shape"),
        ({"format": "bsr"}, "format"),
        ({"data": [[1, 2], [3, 4]]}, "data"),
    ],
)
def test_a_broken_sparse_matrix_is_refused(change, field):
    with pytest.raises(InvalidInput) as caught:
        read(CSR | change)
    assert caught.value.path[1] == field


def test_sparse_duplicates_add_up_in_read_only_buffers():
    def packed(values, dtype):
        return {"dtype": dtype, "shape": [len(values)], "data": np.array(values, dtype).tobytes()}

    parts = {"data": packed([1, 2, 4], "float64"), "indices": packed([2, 0, 2], "int32")}
    matrix = read(CSR | parts | {"indptr": [0, 3, 3]}, MSGPACK)
    assert matrix.toarray().tolist() == [[2, 0, 5], [0, 0, 0]]
    assert matrix.has_canonical_format


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_sparse_indices_are_int32(layout):
    places = {"row": 0, "col": 0} if layout == "coo" else {"indices": 0, "indptr": [0, 1]}
    matrix = read({"format": [layout], "shape": [1, 1], "data": 7, **places})
    assert matrix.toarray().tolist() == [[7]]
    assert (matrix.indices.dtype, matrix.indptr.dtype) == (np.int32, np.int32)


@pytest.mark.parametrize("dtype", ["float64", "float32", "int32", "int64", "complex128"])
def test_packed_arrays_take_base64_broken_into_lines(dtype):
    array = np.arange(60).reshape(3, 20).astype(dtype)
    data = base64.encodebytes(array.tobytes()).decode()
    assert np.array_equal(read({"dtype": dtype, "shape": [3, 20], "data": data}), array)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
)
def test_other_unicode_encodings_and_line_ends(encoding):
    body = '\r\n{\r\n\t"v": [1.5, -2]\r\n}\r\n'.encode(encoding)
    assert decode(body, JSON, Limits())["v"].tolist() == [1.5, -2]


def test_bare_infinity_is_read_and_text_is_left_alone():
    tree = decode(b'{"v": [-Infinity, 1, Infinity], "s": "a \\" Infinity"}', JSON, Limits())
    assert tree["v"].tolist() == [-math.inf, 1, math.inf]
    assert tree["s"] == 'a " Infinity'


def test_integers_past_64_bits_are_rounded_like_any_number():
    assert read([10**30, 1]).tolist() == [1e30, 1]


@pytest.mark.parametrize(
    "body", [b'{"v": 1, "v": 2}', b'{"v": 1, "\\u0076": 2}', b'{"a": [NaN], "v": 1, "v": 2}']
)
def test_a_repeated_key_is_refused(body):
    with pytest.raises(InvalidInput, match="twice"):
        decode(body, JSON, Limits())


def test_a_key_is_read_to_its_end():
    assert decode(b'{"v\\u0000x": 1}', JSON, Limits()) == {"v\0x": 1}


@pytest.mark.parametrize(
    ("body", "media_type"),
    [
        (b"", JSON),
        (b'{"v": [1,]}', JSON),
        (b'{"v": 1} {"v": 2}', JSON),
        (b'{"v": "\xff"}', JSON),
        (b"\xff\xfe{\x00\x00\xd8", JSON),
        (b"\x81\xa1v", MSGPACK),
        (b"\x80\x80", MSGPACK),
        (b"\xc1", MSGPACK),
        (msgpack.packb({"v": msgpack.ExtType(1, b"x")}), MSGPACK),
        (b"\x93NUMPY\x01\x00\x02\x00{(", NPY),
        (
            b"\x93NUMPY\x01\x00\x35\x00{'descr':'<f8','fortran_order':False,'shape':(True,)}12345678",
            NPY,
        ),
    ],
)
def test_a_malformed_body(body, media_type):
    with pytest.raises(MalformedBody):
        decode(body, media_type, Limits())


@pytest.mark.parametrize("media_type", [JSON, MSGPACK, NPY])
@settings(max_examples=200)
@given(st.integers(0, 200), st.integers(0, 255))
def test_a_damaged_body_is_read_or_refused_but_never_crashes(media_type, place, byte):
    whole = np.eye(2) if media_type == NPY else {"A": sparse.csr_array(np.eye(2)), "v": np.ones(2)}
    body = bytearray(encode(whole, media_type))
    body[place % len(body)] = byte
    try:
        tree = decode(body, media_type, Limits(max_entries=1000))
    except Failure:
        return
    assert isinstance(tree, type(whole))


@pytest.mark.parametrize(
    "value",
    [
        [[0] * 11] * 10,
        {"dtype": "float64", "shape": [10**6, 10**6], "data": ""},
        {"dtype": "float64", "shape": [0, 10**12], "data": ""},
        {"format": "coo", "shape": [10**12, 1], "data": [], "row": [], "col": []},
    ],
)
def test_declared_sizes_are_limited(value):
    with pytest.raises(TooLarge, match="PROXSERVE_MAX_ENTRIES"):
        read(value, max_entries=100)


@both_formats
@pytest.mark.parametrize("value", [[1] * 500, [[1] * 50] * 50])
def test_long_lists_are_refused_before_the_body_is_parsed_to_its_end(media_type, value):
    cut_short = WRITERS[media_type]({"v": value})[:-3]
    with pytest.raises(TooLarge, match="PROXSERVE_MAX_ENTRIES"):
        decode(cut_short, media_type, Limits(max_entries=100))


@both_formats
def test_a_time_limit_is_found_in_part_of_a_body(media_type):
    write = WRITERS[media_type]
    assert peek_time_limit(write({"v": [1] * 99, "time_limit": 2.5e-3})[50:], media_type) == 2.5e-3
    for body in ({"v": 1}, {"time_limit": None}, {"time_limit": {"a": 1}}):
        assert math.isnan(peek_time_limit(write(body), media_type))


@pytest.mark.parametrize("depth", [32, 100_000])
def test_nesting_is_limited(depth):
    for media_type, body in {
        JSON: b'{"v":' + b"[" * depth + b"1" + b"]" * depth + b"}",
        MSGPACK: b"\x81\xa1v" + b"\x91" * depth + b"\x01",
    }.items():
        with pytest.raises(TooLarge, match="PROXSERVE_MAX_DEPTH"):
            decode(body, media_type, Limits())


def test_gzip_members_join_up_to_the_limit():
    body = gzip.compress(b"x" * 60) + gzip.compress(b"y" * 40)
    assert inflate(body, Limits(max_body_bytes=100)) == b"x" * 60 + b"y" * 40
    with pytest.raises(TooLarge, match="PROXSERVE_MAX_BODY_BYTES"):
        inflate(body, Limits(max_body_bytes=99))
    for broken in (body[:-3], b"plain text"):
        with pytest.raises(MalformedBody):
            inflate(broken, Limits(max_body_bytes=100))


def saved(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize("dtype", [">f8", "<f2", "u1", ">i4", "c8"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_npy_files_in_any_numeric_layout(dtype, order):
    array = np.arange(6).reshape(2, 3).astype(dtype, order=order)
    assert np.array_equal(decode(saved(array), NPY, Limits()), array)


@pytest.mark.parametrize("array", [np.array([{}]), np.array(["1"]), np.array([True])])
def test_npy_files_of_other_things_are_refused_unread(array):
    with pytest.raises(InvalidInput, match="must hold"):
        decode(saved(array), NPY, Limits())


@both_formats
@given(hnp.arrays(float, hnp.array_shapes(), elements=st.floats(allow_nan=False)))
def test_what_is_written_reads_back_exactly(media_type, array):
    tree = decode(encode({"x": array.T}, media_type), media_type, Limits())
    assert np.array_equal(tree["x"], array.T)


def test_json_spells_infinity_and_complex_numbers():
    tree = {"a": np.float64("-inf"), "b": np.array([1, np.inf]), "c": np.array([3 + 4j])}
    expected = {"a": "-inf", "b": [1, "inf"], "c": {"real": [3], "imag": [4]}}
    assert json.loads(encode(tree, JSON)) == expected


@both_formats
@pytest.mark.parametrize("value", [math.nan, np.array([1, math.nan])])
def test_nan_is_never_written(media_type, value):
    with pytest.raises(Overflow):
        encode({"x": value}, media_type)


@pytest.mark.parametrize(
    ("accept", "expected"),
    [
        ("", JSON),
        ("text/html, */*;q=0.8", JSON),
        ("*/*, application/msgpack", MSGPACK),
        ("application/json;q=0.5, Application/X-Msgpack", MSGPACK),
        ("application/msgpack;q=0", JSON),
        ("application/x-ndjson, application/json", NDJSON),
    ],
)
def test_the_reply_type_follows_accept(accept, expected):
    assert reply_type(accept, (JSON, MSGPACK, NDJSON)) == expected
