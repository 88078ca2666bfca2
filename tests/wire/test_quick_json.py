"""Each quick parser gives the trees and the faults that the standard parser gives."""

import json
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings

from proxserve.errors import Failure
from proxserve.wire import quick_json
from proxserve.wire.decoding import decode
from proxserve.wire.limits import Limits
from proxserve.wire.media import JSON
from tests.wire.test_decoding import nearly_regular_lists

each_parser = pytest.mark.parametrize(
    "parser", dict.fromkeys([quick_json.parse, quick_json.with_orjson])
)


def plain(node):
    if isinstance(node, dict):
        return {key: plain(child) for key, child in node.items()}
    if isinstance(node, list):
        return list(map(plain, node))
    return (node.dtype, node.shape, node.tolist()) if isinstance(node, np.ndarray) else node


def reading(body, parser):
    with mock.patch.object(quick_json, "parse", parser):
        try:
            return plain(decode(body, JSON, Limits()))
        except Failure as failure:
            return failure.code, failure.path, failure.detail


@each_parser
@settings(max_examples=100)
@given(nearly_regular_lists())
def test_lists(parser, value):
    body = json.dumps({"v": value}).encode()
    assert reading(body, parser) == reading(body, lambda _: None)


@each_parser
@pytest.mark.parametrize(
    "text",
    [
        '{"v": 1, "v": 2}',
        '{"v": 1, "\\u0076": 2}',
        '{"v": {"a": 1}, "v": {"a": 1}}',
        '{"terms": [[{"a": 1, "a": 2}]]}',
        '{"terms": ["a", {"a": 1, "a": 2}]}',
        '{"s": "\\u003a", "v": 1, "v": 2}',
        '{"s": "a: [", "v\\u0000x": [1]}',
        '{"v": [1e400, -Infinity, 5e-324, 0.1, 1e23, 2.2250738585072011e-308]}',
        '{"v": [18446744073709551615, 18446744073709551617, 9007199254740993, 1e30]}',
        '{"v": [0.1, 1e23, 5e-324, 2.2250738585072011e-308, 9007199254740993.000001]}',
        '{"y": ["inf", "a"], "X": [[true, 2]], "s": "\\ud800"}',
        '{"v": {"real": [1], "imag": [2]}, "maps": [[[1]], {"map": "sum"}]}',
        '{"v": [1,]}',
        '{"v": 1} 2',
        "null",
        '{"v":' + "[" * 40 + "]" * 40 + "}",
    ],
)
def test_awkward_bodies(parser, text):
    assert reading(text.encode(), parser) == reading(text.encode(), lambda _: None)


@each_parser
def test_a_usual_body_needs_no_second_parser(parser):
    body = b'{"terms": [{"function": {"operator": "l1"}, "matrix": [[1, 2.5]]}], "tol": 1e-6}'
    with mock.patch.object(json, "loads", side_effect=AssertionError):
        assert reading(body, parser)["tol"] == 1e-6


def test_json_is_read_where_simdjson_is_absent():
    program = """
import sys
sys.modules["simdjson"] = None
from proxserve.wire import decoding, limits
print(decoding.decode(b"[[1, 2]]", "application/json", limits.Limits()))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[[1. 2.]]\n"
