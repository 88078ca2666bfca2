"""Recover a piecewise constant signal from few measurements, by proximal gradient.

It minimises norm(A x - b)^2 / 2 + weight * tv1d(x). The gradient step is taken here, and the
server takes the prox.

    python examples/proximal_gradient.py [URL]
"""

import sys

import numpy as np
from numpy.typing import NDArray

from proxserve import Client

Array = NDArray[np.float64]


def recover(client: Client, A: Array, b: Array, weight: float) -> Array:
    step = 1 / float(np.linalg.norm(A, 2)) ** 2
    x = ahead = np.zeros(A.shape[1])
    for k in range(300):
        gradient = A.T @ (A @ ahead - b)
        previous, x = x, client.prox("tv1d", ahead - step * gradient, step, weight=weight).x
        ahead = x + k / (k + 3) * (x - previous)  # Nesterov's momentum
    return x


def main(url: str = "http://127.0.0.1:8000") -> None:
    signal = np.repeat([0.0, 2.0, -1.0, 1.0], 25)
    A = np.random.default_rng(0).normal(size=(40, len(signal)))
    with Client(url) as client:
        x = recover(client, A, A @ signal, weight=1.0)
    print(f"largest error: {np.abs(x - signal).max():.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
