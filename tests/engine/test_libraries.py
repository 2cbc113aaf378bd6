"""What `jit(vmap(grad(fun)))` takes, a batch takes: objectives made with real libraries."""

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optimistix
import pytest
import scipy.integrate
import scipy.optimize
from numpyro.infer.util import log_density

import jax_mpprp as mp


def decayed(k):
    term = diffrax.ODETerm(lambda t, y, k: -k * y)
    return (diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, k).ys[0] - 0.5) ** 2


def root(a):
    newton = optimistix.Newton(1e-6, 1e-6)
    return (optimistix.root_find(lambda m, a: m**3 + m - a, newton, 1.0, a).value - 1) ** 2


def linear(a):
    matrix = lineax.MatrixLinearOperator(jnp.array([[a, 0.0], [1.0, 2.0]]))
    return (lineax.linear_solve(matrix, jnp.ones(2)).value[0] - 0.8) ** 2


def posterior(scale):
    def model():
        spread = numpyro.sample("scale", dist.HalfNormal(1e3))
        numpyro.sample("y", dist.Normal(0, spread), obs=jnp.array([3.0, -4.0, 0.0, 0.0]))

    return -log_density(model, (), {}, {"scale": scale})[0]


def on_host(x):
    like = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(lambda x: (np.cosh(x - 1), np.sinh(x - 1)), (like, like), x)


CASES = {decayed: np.log(2), root: 2, linear: 1.25, posterior: 2.5, on_host: 1}


@pytest.mark.slow
@pytest.mark.parametrize("way", ["auto", "lanes", "jit"])
@pytest.mark.parametrize("fun", CASES, ids=lambda fun: fun.__name__)
def test_a_batch_takes_a_library(fun, way):
    def solve(starts):
        options = {"engine": "lanes"} if way == "lanes" else {}
        return mp.multistart(fun, starts, lower=0.1, value_and_grad=fun is on_host, **options)

    result = (jax.jit(solve) if way == "jit" else solve)(np.linspace(0.5, 2, 5))
    assert result.success.all()
    np.testing.assert_allclose(result.x, CASES[fun], rtol=1e-3)


@pytest.mark.slow
def test_a_thousand_fits_of_a_differential_equation_agree_with_scipy(x64):
    rng, days = np.random.default_rng(0), np.linspace(0, 10, 21)
    rate, capacity = rng.uniform([0.6, 40], [1.0, 60], (1000, 2)).T[..., None]
    sizes = capacity / (1 + (capacity - 1) * np.exp(-rate * days)) + rng.normal(0, 0.1, (1000, 21))

    def growth(t, size, p):
        return p[0] * size * (1 - size / p[1])

    def squares(p, observed):
        steps = {"stepsize_controller": diffrax.PIDController(1e-9, 1e-9)}
        term, when = diffrax.ODETerm(growth), diffrax.SaveAt(ts=days)
        path = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, 0.1, 1.0, p, saveat=when, **steps)
        return jnp.sum((path.ys - observed) ** 2)

    def by_scipy(t, *p):
        path = scipy.integrate.solve_ivp(
            growth, (0, 10), [1], t_eval=t, args=(p,), rtol=1e-11, atol=1e-11
        )
        return path.y[0]

    options = {"lower": [0.1, 10], "errors": "squares", "observations": 21}
    fits = mp.minimize_each(squares, [0.5, 30], mp.each(sizes), **options)
    assert fits.success.all()
    for i in range(0, 1000, 100):
        x, covariance = scipy.optimize.curve_fit(by_scipy, days, sizes[i], [0.5, 30])
        np.testing.assert_allclose(fits.x[i], x, rtol=1e-6)
        np.testing.assert_allclose(fits.stderr[i], np.sqrt(np.diag(covariance)), rtol=1e-2)
