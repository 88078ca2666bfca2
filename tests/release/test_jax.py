"""The JAX example, against finite differences. It needs `scripts/install examples`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from examples import jax_layer
from proxserve import Client, LocalClient


@pytest.fixture(params=["local", "remote"])
def client(request, server):
    with LocalClient() if request.param == "local" else Client(server.url) as client:
        yield client


@pytest.fixture
def float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize(
    ("operator", "parameters", "shape"),
    [
        ("l1", {"weight": 0.7}, (6,)),
        ("tv1d", {}, (8,)),
        ("group_l2", {"groups": [0, 0, 1, 1, 1]}, (5,)),
        ("nuclear", {}, (2, 3)),
        ("simplex", {"total": 3}, (5,)),
    ],
)
def test_gradients_are_central_differences(float64, client, operator, parameters, shape):
    points, target = np.split(np.random.default_rng(0).normal(size=(3, *shape)), [2])
    layer = jax_layer.prox_layer(client, operator, **parameters)

    def loss(v, step):
        return jnp.sum(jnp.sin(layer(v, step)) * target)

    def by_differences(v, step, of_v, of_step, h=1e-6):
        ends = (
            client.prox(operator, v + t * of_v, step + t * of_step, **parameters) for t in (h, -h)
        )
        return np.sum(np.subtract(*(np.sin(end.x) for end in ends)) * target) / (2 * h)

    gradients = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (0, None)))(points, 0.4)
    units = np.eye(points[0].size).reshape(-1, *shape)
    for v, in_v, in_step in zip(points, *gradients, strict=True):
        assert np.any(in_v)
        assert_allclose(
            in_v.ravel(), [by_differences(v, 0.4, unit, 0) for unit in units], atol=1e-7
        )
        assert_allclose(in_step, by_differences(v, 0.4, 0, 1), atol=1e-7)


def test_the_example_learns_a_step(server, capsys):
    for arguments in ([], [server.url]):
        jax_layer.main(*arguments)
        errors = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
        assert errors[-1] < errors[0] / 4
