"""Differentiate through a prox from JAX, and learn how much to smooth a noisy signal.

A prox is the gradient of a convex function, so its Jacobian in v is symmetric. The cotangent, sent
as `direction`, therefore comes back as the cotangent of v in `derivative`, and as that of the step
in `step_derivative`. It needs `pip install jax`.

    python examples/jax_layer.py [URL]
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from proxserve import Client, LocalClient

Layer = Callable[[jax.Array, jax.Array], jax.Array]


def prox_layer(client: Client | LocalClient, operator: str, **parameters: Any) -> Layer:
    """The function (v, step) -> x of a real v and one step, for `jax.grad`, `jit` and `vmap`."""

    def point(v: np.ndarray, step: np.ndarray) -> np.ndarray:
        return client.prox(operator, v, step, **parameters).x.astype(v.dtype)

    def cotangents(v: np.ndarray, step: np.ndarray, of_x: np.ndarray) -> tuple[np.ndarray, ...]:
        reply = client.prox(operator, v, step, direction=of_x, **parameters)
        return reply.derivative.astype(v.dtype), np.asarray(reply.step_derivative, step.dtype)

    @jax.custom_vjp
    def prox(v: jax.Array, step: jax.Array) -> jax.Array:
        return jax.pure_callback(point, v, v, step, vmap_method="sequential")

    def forward(v: jax.Array, step: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        return prox(v, step), (v, step)

    def backward(inputs: tuple[jax.Array, ...], of_x: jax.Array) -> tuple[jax.Array, ...]:
        # The second argument gives the results' shapes and types, which are the inputs'.
        return jax.pure_callback(cotangents, inputs, *inputs, of_x, vmap_method="sequential")

    prox.defvjp(forward, backward)
    return lambda v, step: prox(jnp.asarray(v, float), jnp.asarray(step, float))


def main(url: str | None = None) -> None:
    signal = np.repeat([0.0, 2.0, -1.0, 1.0], 25)
    noisy = signal + 0.5 * np.random.default_rng(0).normal(size=len(signal))
    with Client(url) if url else LocalClient() as client:
        denoise = prox_layer(client, "tv1d")

        @jax.jit
        @jax.value_and_grad
        def log_error(log_step: jax.Array) -> jax.Array:
            return jnp.log(jnp.mean((denoise(noisy, jnp.exp(log_step)) - signal) ** 2))

        log_step = jnp.log(0.05)
        for iteration in range(31):
            value, slope = log_error(log_step)
            if iteration % 10 == 0:
                print(f"step {jnp.exp(log_step):.3f}, mean squared error {jnp.exp(value):.4f}")
            log_step -= 0.5 * slope


if __name__ == "__main__":
    main(*sys.argv[1:])
