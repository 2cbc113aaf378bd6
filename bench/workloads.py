"""The speed workloads. Each builder runs under the precision that its entry names."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

import jax_mpprp as mp


class Workload(NamedTuple):
    fun: Callable
    starts: np.ndarray
    rows: tuple = ()  # Data with a row for each start.
    gtol: float = 1e-6
    one_by_one: bool = False  # A call for each start, rather than one batch.
    vmaps: bool = True  # On a CPU, vmapped solvers deadlock in large batched LAPACK calls.


def _rng():
    return np.random.default_rng(0)


def _rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def rosenbrock(count=16_384, gtol=1e-6):
    return Workload(_rosenbrock, _rng().uniform(-2, 2, (count, 2)), gtol=gtol)


def wood():
    return Workload(mp.problems.get("P14").fun, _rng().uniform(-3, 3, (8192, 4)))


def rastrigin():
    def fun(x):
        return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * np.pi * x)))

    return Workload(fun, _rng().uniform(-5, 5, (8192, 10)))


def cluster(gtol=1e-6):
    grid = 1.1 * np.indices((3, 3, 3)).reshape(3, -1).T[:13].ravel()
    return Workload(mp.problems.lennard_jones, grid + _rng().normal(0, 0.1, (512, 39)), gtol=gtol)


def broyden():
    return Workload(mp.problems.get("P30").fun, _rng().normal(-1, 0.3, (1024, 100)))


def curve_fits():
    rng, time = _rng(), np.linspace(0, 4, 48)
    height, rate, base = rng.uniform([1, 0.5, -1], [3, 2, 1], (4096, 3)).T[:, :, None]
    data = height * np.exp(-rate * time) + base + rng.normal(0, 0.05, (4096, 48))

    def fun(p, y):
        return jnp.mean((p[0] * jnp.exp(-p[1] * time) + p[2] - y) ** 2)

    return Workload(fun, np.ones((4096, 3)), (data,))


def gaussian_process():
    rng = _rng()
    inputs = rng.uniform(0, 6, 96)
    outputs = np.sin(2 * inputs) + rng.normal(0, 0.2, 96)
    squares = (inputs[:, None] - inputs) ** 2

    def fun(logs):
        variance, length, noise = jnp.exp(logs)
        covariance = variance * jnp.exp(-squares / (2 * length**2)) + (noise + 1e-6) * np.eye(96)
        factor = jnp.linalg.cholesky(covariance)
        whitened = solve_triangular(factor, outputs, lower=True)
        return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    return Workload(fun, rng.uniform([-1, -1, -3], [1, 0.5, -1], (64, 3)), vmaps=False)


def network():
    rng = _rng()
    inputs = rng.normal(size=(256, 4))
    outputs = np.sin(inputs[:, 0]) * inputs[:, 1] + rng.normal(0, 0.1, 256)

    def fun(w):
        hidden = jnp.tanh(inputs @ w[:64].reshape(4, 16) + w[64:80])
        return jnp.mean((hidden @ w[80:96] + w[96] - outputs) ** 2) + 1e-3 * jnp.sum(w**2)

    return Workload(fun, rng.normal(0, 0.5, (32, 97)), gtol=1e-4)


def stragglers():
    """One run in a hundred is 1,000 times worse conditioned."""
    rng = _rng()
    decades = np.where(rng.uniform(size=4096) < 0.01, 4.0, 1.0)
    weights = 10 ** (decades[:, None] * np.linspace(0, 1, 20))

    def fun(x, weights):
        return jnp.sum(weights * x**2 + x**4)

    return Workload(fun, rng.normal(size=(4096, 20)), (weights,))


def many_calls():
    return rosenbrock(1000)._replace(one_by_one=True)


def million():
    def fun(x):
        a, b = x[: len(x) // 2], x[len(x) // 2 :]
        return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)

    return Workload(fun, np.repeat([-1.2, 1], 500_000)[None], one_by_one=True)


# Name: (builder, whether it runs in float64). The first five make the headline.
WORKLOADS = {
    "Rosenbrock": (rosenbrock, True),
    "Wood": (wood, True),
    "Rastrigin": (rastrigin, True),
    "Lennard-Jones": (cluster, True),
    "Broyden": (broyden, True),
    "Rosenbrock, float32": (lambda: rosenbrock(gtol=1e-3), False),
    "Lennard-Jones, float32": (lambda: cluster(gtol=1e-2), False),
    "curve fits": (curve_fits, True),
    "Gaussian process": (gaussian_process, True),
    "neural network": (network, True),
    "stragglers": (stragglers, True),
    "many small calls": (many_calls, True),
    "a million variables": (million, True),
}
HEADLINE = list(WORKLOADS)[:5]
