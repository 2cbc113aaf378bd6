"""Losses whose scale comes from the residuals, beside statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jax_mpprp as mp

T = np.linspace(0, 10, 60)
DESIGN = sm.add_constant(T)
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(600, 60)) * np.where(RNG.uniform(size=(600, 60)) < 0.1, 8, 1)


def line(p, t):
    return p[0] + p[1] * t


def by_statsmodels(y, t=T):
    return sm.RLM(y, sm.add_constant(t)).fit(conv="coefs", tol=1e-12, maxiter=200)


@pytest.mark.parametrize("unit", [1e-9, 1, 1000])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_huber_is_that_of_statsmodels_in_any_units(unit, dtype):
    y = 1 + 2 * T + NOISE[0]
    result = mp.fit(line, [0, 0], T.astype(dtype), (unit * y).astype(dtype), loss="huber")
    expected = by_statsmodels(y)
    assert result.success
    np.testing.assert_allclose(result.x / unit, expected.params, 1e-3 if dtype == "f4" else 1e-5)
    np.testing.assert_allclose(result.stderr / unit, expected.bse, 0.1)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_errors_cover_whatever_the_noise(loss):
    units = np.repeat([0.01, 1, 1000], 200)[:, None]
    fits = mp.fit(line, [0, 0], T, mp.each(1 + 2 * T + units * NOISE), loss=loss, engine="numpy")
    covered = abs(fits.x - [1, 2]) < 2 * fits.stderr
    assert fits.success.all()
    np.testing.assert_allclose(covered.reshape(3, -1).mean(axis=1), 0.95, atol=0.045)


def test_groups_intervals_and_a_checkpoint(tmp_path, monkeypatch):
    ts, ys = [T, T[:25]], [T + NOISE[1], 50 * NOISE[2, :25]]
    options = {"loss": "huber", "intervals": 0.9, "checkpoint": tmp_path / "fits"}
    fits = mp.fit(line, [0, 0], mp.each(ts), mp.each(ys), **options)
    np.testing.assert_allclose(fits.x, [*(r.params for r in map(by_statsmodels, ys, ts))], 1e-4)
    assert (fits.interval[0] < fits.x).all()
    monkeypatch.delattr("jax_mpprp._engine.stream.Stream.run")  # No run is made again.
    again = mp.fit(line, [0, 0], mp.each(ts), mp.each(ys), **options)
    np.testing.assert_array_equal(again.x, fits.x)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_exact_data_with_and_without_a_spike(loss):
    for spike in 0, 1e4:
        y = 3 * np.exp(-0.4 * T) + spike * (T[20] == T)
        result = mp.fit(lambda p, t: p[0] * jnp.exp(-p[1] * t), [1, 1], T, y, loss=loss)
        assert result.success
        np.testing.assert_allclose(result.x, [3, 0.4], 1e-6)


def test_a_fit_that_is_stopped_is_no_success():
    result = mp.fit(line, [0, 0], T, NOISE[0], loss="huber", callback=lambda _: True)
    assert not result.success and result.status == mp.Status.STOPPED


@pytest.mark.slow
def test_the_derivative_counts_the_scale(x64):
    y, way = T + NOISE[0], NOISE[1]
    slope = jax.jit(jax.grad(lambda y: mp.fit(line, [0, 0], T, y, loss="huber").x[1]))(y) @ way
    ahead, behind = (by_statsmodels(y + h * way).params[1] for h in (1e-5, -1e-5))
    assert np.isclose(slope, (ahead - behind) / 2e-5, rtol=1e-3)


def test_overdispersed_counts_are_scaled_by_pearsons_statistic():
    counts = RNG.negative_binomial(2, 2 / (2 + np.exp(2 - T / 4)))
    options = {"loss": "poisson", "errors": "squares"}
    result = mp.fit(lambda p, t: jnp.exp(line(p, t)), [0, 0], T, counts, **options)
    expected = sm.GLM(counts, DESIGN, sm.families.Poisson()).fit(scale="X2", tol=1e-12)
    np.testing.assert_allclose(result.stderr, expected.bse, 1e-5)
