"""A known doubt is no success."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.scipy.special import gammaln

import jax_mpprp as mp

ENGINES = ["numpy", *(pytest.param(e, marks=pytest.mark.slow) for e in ("kernel", "lanes"))]
TIME = np.linspace(0, 3, 25)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_fit_leaves_the_saddle_at_zero(engine):
    y = 7 * np.tanh(0.6 * TIME)
    result = mp.fit(lambda p, t: p[0] * jnp.tanh(p[1] * t), [0, 0], TIME, y, engine=engine)
    assert result.success and np.allclose(abs(result.x), [7, 0.6])


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("shape", [lambda u: jnp.exp(-(u**2)), jnp.tanh], ids=["peak", "step"])
def test_a_feature_beside_its_data_is_no_success_and_the_remedy_works(shape, engine):
    def model(p, x):
        return p["base"] + p["height"] * shape((x - p["centre"]) / p["width"])

    x = np.linspace(800, 900, 60)
    y = np.asarray(model(dict(base=2, height=3, centre=840, width=7), x), float)
    start = dict(base=1, height=1, centre=1, width=1)
    lost = mp.fit(model, start, x, y, engine=engine)
    assert not lost.success and "centre" in lost.message and "among the data" in lost.message
    found = mp.fit(model, start | dict(centre=850, width=10), x, y, engine=engine)
    assert found.success and found.x["centre"] == pytest.approx(840)


def test_huge_terms_that_cancel_are_no_success():
    y = 2 * np.exp(-1.7 * TIME) + np.exp(-0.3 * TIME)
    ends = mp.multistart(
        lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * TIME) + p[2] * jnp.exp(-p[3] * TIME) - y) ** 2),
        np.random.default_rng(1).normal(0, 7, (400, 4)),
    )
    # f is convex in the heights, and heights of 0 give y @ y.
    assert ends.success.any() and ends.fun[ends.success].max() < y @ y


def test_a_dip_in_the_noise_on_the_way_to_a_limit_has_no_finite_error():
    def nll(p, y):
        mean, r = jnp.exp(p)
        share = r / (r + mean)
        return -jnp.sum(gammaln(y + r) - gammaln(r) + r * jnp.log(share) + y * jnp.log(1 - share))

    counts = np.random.default_rng(2).binomial(10, 0.5, (300, 60)).astype(float)
    ends = mp.minimize_each(nll, np.zeros(2), (mp.each(counts),), errors="nll")
    assert not np.isfinite(ends.stderr[counts.var(1) < counts.mean(1), 1]).any()


@pytest.mark.parametrize(
    "fun", [lambda x: 0.75 * x**2, lambda x: x**4, optax.huber_loss], ids=["2", "4", "huber"]
)
def test_a_minimum_of_zero_at_zero_survives_underflow_and_a_rounded_slope(dtype, fun):
    starts = np.random.default_rng(0).uniform(0.1, 50, (200, 1))
    ends = mp.multistart(lambda x: jnp.sum(fun(x)), starts, engine="numpy")
    assert ends.success.all() and abs(ends.x).max() < 1e-4


def test_a_variance_that_collapses_among_many_variables_is_no_success():
    def nll(x):
        return (1 - x[0]) ** 2 * jnp.exp(-2 * x[1]) / 2 + x[1] + jnp.sum((x[2:] - 1) ** 2)

    starts = np.random.default_rng(1).normal(size=(60, 300))
    assert not mp.multistart(nll, starts, engine="numpy").success.any()


def test_zero_times_infinity_is_no_slope():
    y = np.cos(1.2 * TIME)
    result = mp.fit(lambda k, t: jnp.cos(jnp.sqrt(k) * t), 0.0, TIME, y, lower=0)
    assert not result.success or result.x == pytest.approx(1.44)


def test_a_shallow_minimum_under_a_large_offset(x64):
    result = mp.minimize(lambda s: 1e4 + jnp.log1p((s**2 - 0.05**2) ** 2), 20.0, lower=0)
    assert result.success and result.x == pytest.approx(0.05, rel=1e-2)


def test_a_valley_of_minima_on_which_variables_are_zero(x64):
    weights = np.array([1.3, 2.1, 3.7, 4.2, 5.9])
    starts = np.random.default_rng(0).normal(size=(500, 5))
    ends = mp.multistart(lambda x: weights @ x**2 / jnp.sum(x**2), starts)
    np.testing.assert_allclose(ends.fun, 1.3, 1e-9)
    assert np.mean(ends.success) > 0.97 and np.mean(ends.nfev) < 50


def test_counts_whose_best_line_touches_zero():
    x, counts = np.arange(8.0), np.array([11, 8, 5, 4, 1, 0, 0, 0.0])
    above = mp.Constraint(lambda p: p[0] + p[1] * x, lower=0)
    options = {"loss": "poisson", "constraints": above}
    result = mp.fit(lambda p, x: p[0] + p[1] * x, [4, 0], x, counts, **options)
    # The heights of a line through (7, 0) sum to the counts.
    assert result.success and np.allclose(result.x, np.array([7, -1]) * 29 / 28, 1e-4)
    assert "Poisson" in mp.fit(lambda p, x: p * x, 0.0, x, counts, loss="poisson").message


def test_a_start_on_a_maximum_is_left(dtype):
    result = mp.minimize(lambda x: jnp.cos(x) + 0.1 * x**2, 0.0)
    expected = scipy.optimize.brentq(lambda x: 0.2 * x - np.sin(x), 1, 3)
    assert result.success and abs(result.x) == pytest.approx(expected, rel=1e-4)


def test_a_stiff_direction_does_not_hide_an_inflection(x64):
    starts = np.random.default_rng(0).normal(0, 2, (3000, 2))
    ends = mp.multistart(lambda x: (x[0] - 1) ** 5 + (x[1] - x[0]) ** 2, starts, engine="kernel")
    assert not ends.success.any()
