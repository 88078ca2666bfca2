"""Every example, spoilt one field at a time, gets an answer or a clear refusal."""

import numpy as np
import pytest
from scipy import sparse

from proxserve.core.function import REGISTRY
from proxserve.core.run import Run
from proxserve.errors import Failure
from proxserve.schemas.base import ROUTES
from proxserve.wire.encoding import encode
from proxserve.wire.media import JSON
from tests.support import answer

MODELS = {f"/prox/{name}": operator for name, operator in REGISTRY.items()} | ROUTES
ODD_VALUES = [
    None,
    True,
    "text",
    {},
    [{"operator": "l0"}],
    0,
    -1,
    0.5,
    7,
    1e308,
    5e-324,
    np.inf,
    np.nan,
    np.zeros(0),
    np.zeros(2),
    np.ones((2, 2)),
    np.ones((1, 3)),
    np.ones((2, 1, 2)),
    np.array([1j, 2, 3]),
    np.ma.masked_array([1.0, 2.0], [False, True]),
    sparse.csr_array((3, 3)),
]


@pytest.mark.parametrize("route", MODELS)
def test_no_field_can_crash_a_route(route):
    model = MODELS[route]
    for field in sorted(model.model_fields.keys() | model.example.keys()):
        for value in ODD_VALUES:
            limits = Run(max_entries=10_000, iteration_cap=30)
            try:
                encode(answer(route, model.example | {field: value}, limits), JSON)
            except Failure as failure:
                assert failure.detail  # noqa: PT017
            except Exception as error:
                pytest.fail(f"{field}={value!r} raised {error!r}")
