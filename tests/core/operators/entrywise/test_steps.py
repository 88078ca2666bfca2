import numpy as np
import pytest

from proxserve.core.function import REGISTRY, build
from proxserve.core.operators.entrywise.base import Broadcasting

NAMES = [name for name, operator in REGISTRY.items() if issubclass(operator, Broadcasting)]


@pytest.mark.parametrize("shape", [(2, 3), (3,), (2, 1)])
@pytest.mark.parametrize("name", NAMES)
def test_each_entry_may_have_its_own_step(name, shape):
    fields = {key: x for key, x in REGISTRY[name].example.items() if key not in ("v", "step")}
    f = build(name, **{key: x[0] if isinstance(x, list) else x for key, x in fields.items()})
    rng = np.random.default_rng(0)
    v, steps = 3 * rng.standard_normal((2, 3)), rng.uniform(0.1, 5, shape)
    with np.errstate(all="ignore"):
        together = f.prox(v, steps)
        apart = [f.prox(np.array([[entry]]), float(step)) for entry, step in np.broadcast(v, steps)]
        values = np.reshape([prox.value() for prox in apart], v.shape).sum(axis=1)
        np.testing.assert_allclose(together.value(), values, rtol=1e-13)
    np.testing.assert_allclose(together.x.ravel(), [prox.x.item() for prox in apart], rtol=1e-14)
