"""Fixed and profiled variables, many starts, and the forms of y and sigma."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize

import jax_mpprp as mp
from jax_mpprp._batch import starts

TIME, RNG = np.linspace(0, 5, 40), np.random.default_rng(0)
LINE = 1 + 2 * TIME + RNG.normal(0, 0.2, 40)


def line(p, t):
    return p[0] + p[1] * t


def away(p):
    return sum(jnp.sum((leaf - 5) ** 2) for leaf in jax.tree.leaves(p))


@pytest.mark.parametrize(
    ("fixed", "expected"),
    [
        ("w", [5, 5, 3, 4]),
        (["peak/width", "w[1]"], [5, 2, 5, 4]),
        ("peak", [1, 2, 5, 5]),
        ({"peak": {"at": True}, "w": [True, False]}, [1, 5, 3, 5]),
        ([], [5, 5, 5, 5]),
    ],
)
def test_fixed_variables_stay_at_their_start(fixed, expected):
    end = mp.minimize(
        away, {"peak": {"at": 1.0, "width": 2.0}, "w": np.array([3.0, 4])}, fixed=fixed
    )
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(end.x)), expected, 1e-5)


def test_every_entry_point_takes_fixed():
    rows = np.array([[1.0, 2], [3, 4]])
    np.testing.assert_allclose(mp.multistart(away, rows, fixed="x[0]").x, [[1, 5], [3, 5]], 1e-5)
    solver = mp.Solver(away, fixed=[False, True])
    np.testing.assert_allclose(solver.run(solver.init(rows[0])).x, [5, 2], 1e-5)
    x, opt = {"a": jnp.ones(()), "b": jnp.ones(())}, mp.mpprp(fixed="a")
    value, grad = jax.value_and_grad(away)(x)
    x = optax.apply_updates(
        x, opt.update(grad, opt.init(x), x, value=value, grad=grad, value_fn=away)[0]
    )
    assert x["a"] == 1 < x["b"]
    fit = mp.fit(line, pd.Series({"offset": 1.0, "slope": 0}), TIME, LINE, fixed="offset")
    assert fit.stderr[0] == 0 and fit.dof == 39
    assert fit.x[1] == pytest.approx((LINE - 1) @ TIME / (TIME @ TIME))


def test_profile_chooses_the_intervals():
    fit = mp.fit(line, [0, 0], TIME, LINE, sigma=0.2, intervals=0.6826895, profile="x[1]")
    error = 0.2 / np.linalg.norm(TIME - TIME.mean())
    np.testing.assert_allclose(fit.interval - fit.x, [[np.nan, -error], [np.nan, error]], 1e-3)
    assert fit.success and "NaN" not in fit.message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": "x[2]"}, r"shape \(2,\)"),
        ({"fixed": [0, 1]}, "booleans"),
        ({"fixed": [True] * 3}, r"shape \(3,\)"),
        ({"profile": "x"}, "intervals"),
        ({"starts": 0}, "starts must be"),
        ({"sigma": np.ones((40, 40))}, "positive definite"),
        ({"sigma": np.eye(40), "loss": "huber"}, "needs loss"),
        ({"sigma": 1j}, "must be real"),
    ],
)
def test_wrong_options_are_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mp.fit(line, [0, 0], TIME, LINE, **options)


def wave(p, t):
    return p["height"] * jnp.sin(p["rate"] * t)


BOX = {"lower": 0, "upper": {"height": 3, "rate": 12}}


@pytest.mark.parametrize("at_once", [2**14, 100])
def test_starts_find_the_best_fit_of_each_data_set(at_once, monkeypatch):
    monkeypatch.setattr(starts, "RUNS_AT_ONCE", at_once)
    rates = np.linspace(2, 11, 12).reshape(3, 4)
    y = mp.each(2 * np.sin(rates[..., None] * TIME), 2)
    fits = mp.fit(wave, dict(height=1, rate=1), TIME, y, sigma=0.1, starts=32, **BOX)
    assert fits.success.all() and np.isfinite(fits.stderr["rate"]).all() and fits.nfev.min() > 64
    np.testing.assert_allclose(fits.x["rate"], rates)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_starts_of_one_fit_and_of_any_objective(wrap):
    def solve(y):
        fit = mp.fit(wave, dict(height=2, rate=1), TIME, y, starts=24, fixed="height", **BOX)
        ends = mp.minimize_each(
            lambda x, far: (x / far - 1) ** 2 - 9 * jnp.exp(-9 * (x / far - 9) ** 2) * 9,
            1.0,
            (mp.each(np.array([1.0, 3])),),
            starts=64,
        )
        return fit.x["rate"], ends.x

    rate, ends = wrap(solve)(2 * np.sin(9 * TIME))
    np.testing.assert_allclose([rate, *ends], [9, 9, 27], 1e-2)


def test_the_clock_leaves_the_best_start_so_far():
    fit = mp.fit(wave, dict(height=1, rate=1), TIME, LINE, starts=9, time_limit=0)
    assert fit.status == mp.Status.TIME_LIMIT and fit.fun.shape == () and np.isfinite(fit.fun)


def test_best_along_an_axis_keeps_the_keys():
    tilts = mp.each(pd.Series([0.1, -0.1, 0.2], [*"abc"]))
    x0 = mp.each(np.array([[-1.0], [1]]), 2)
    ends = mp.minimize_each(lambda x, tilt: (x * x - 1) ** 2 + tilt * x, x0, (tilts,))
    assert np.sign(ends.best(0).to_pandas()["x"]).to_dict() == {"a": -1, "b": 1, "c": -1}
    np.testing.assert_array_equal(ends.best(axis=-1).fun, np.min(ends.fun, 1))
    np.testing.assert_array_equal(jax.jit(lambda r: r.best(0).fun)(ends), np.min(ends.fun, 0))
    with pytest.raises(ValueError, match="axis 2"):
        ends.best(2)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_covariance_as_sigma_is_that_of_curve_fit(gaps):
    matrix = 0.04 * 0.7 ** abs(np.arange(40) - np.arange(40)[:, None])
    y, seen = np.stack([LINE, LINE[::-1]]), np.arange(40) != (7 if gaps else -1)
    y[0, ~seen] = np.nan
    values, covariance = scipy.optimize.curve_fit(
        lambda t, *p: line(p, t), TIME[seen], LINE[seen], [0, 0], matrix[seen][:, seen], True
    )
    for fit in (
        mp.fit(line, [0, 0], TIME, y[0], sigma=matrix),
        mp.fit(line, [0, 0], TIME, mp.each(y), sigma=matrix)[0],
    ):
        np.testing.assert_allclose([fit.x, *fit.covariance], [values, *covariance], 1e-5)
        assert fit.dof == seen.sum() - 2


def test_an_infinite_sigma_leaves_its_point_out():
    sigma = np.where(np.arange(40) < 30, 0.2, np.inf)
    fits = mp.fit(line, [0, 0], TIME, LINE, sigma=mp.each(np.stack([sigma, sigma[::-1]])))
    expected = [np.polyfit(TIME[part], LINE[part], 1)[::-1] for part in (slice(30), slice(10, 40))]
    assert fits.dof.tolist() == [28, 28] and np.allclose(fits.x, expected)


def test_a_complex_y_is_two_points():
    def impedance(p, omega):
        return p[0] + p[1] / (1 + 1j * omega * p[2])

    y = impedance([2, 10, 0.7], TIME) + RNG.normal(0, 0.1, (40, 2)) @ [1, 1j]
    y[5] = np.nan
    seen = ~np.isnan(y)
    values, covariance = scipy.optimize.curve_fit(
        lambda t, *p: impedance(p, t).view(float), TIME[seen], y[seen].view(float), [1, 5, 1]
    )
    fit = mp.fit(impedance, [1, 5, 1], TIME, y)
    np.testing.assert_allclose([fit.x, *fit.covariance], [values, *covariance], 1e-4)
    assert fit.dof == 75


def test_derive_takes_a_value_for_each_data_set_by_its_key():
    y = mp.each(pd.DataFrame([LINE, 2 * LINE], ["a", "b"]))
    fits = mp.fit(line, [0, 0], TIME, y)
    value, error = fits.derive(
        lambda p, dose, k: k * dose * p[1], mp.each(pd.Series({"b": 10, "a": 1})), 2
    )
    np.testing.assert_allclose(
        [value, error], np.array([fits.x[:, 1], fits.stderr[:, 1]]) * [2, 20]
    )
    with pytest.raises(ValueError, match="batch shape"):
        fits.derive(lambda p, a: p * a, mp.each(np.ones(3)))
