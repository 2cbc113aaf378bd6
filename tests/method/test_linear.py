"""Straight lines and their kin in raw units, where the truth is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jax_mpprp as mp
from bench import linear
from jax_mpprp import Status

RUNS, SLOW = 12, pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "engine"),
    [*((m, "numpy") for m in linear.MODELS), pytest.param("squares", "kernel", marks=SLOW)],
)
@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1), st.sampled_from(linear.DESIGNS), st.sampled_from(linear.STARTS))
def test_a_success_and_a_finite_error_are_right(model, engine, seed, design, start):
    for double in (False, True):
        case = linear.cases(seed, RUNS, model, design, 3, double)
        with jax.enable_x64(double):
            ends = linear.solve(case, model, linear.starts(case, model, start), engine=engine)
            again = linear.solve(case, model, np.asarray(ends.x), engine=engine)
        marks = linear.mark(case, model, ends)
        assert not marks.false.any() and not marks.wrong_error.any()
        assert marks.missed.sum() <= 1
        first, second = (linear.excess(case, model, e)[ends.success] for e in (ends, again))
        assert np.all(first - second < linear.LEFT)


@pytest.mark.parametrize("model", linear.MODELS)
@settings(max_examples=4)
@given(st.integers(0, 2**32 - 1))
def test_a_change_of_units_changes_no_success(model, seed):
    case = linear.cases(seed, RUNS, model, "units", 3, False)
    plain = case._replace(x=case.x / np.abs(case.x).max(axis=1, keepdims=True))
    for data in (case, plain):
        assert linear.solve(data, model, 0 * case.best).success.all()


def regression(columns, x0, slope=0.3):
    """Our fit to a noisy line in the second column, and NumPy's, from centred columns."""
    x, rng = np.column_stack(columns), np.random.default_rng(0)
    y = 1 + slope * (x[:, 1] - x[:, 1].mean()) / x[:, 1].std() + rng.normal(0, 0.1, len(x))
    options = {"errors": "squares", "observations": len(y)}
    return mp.minimize(linear.squares, np.full(x.shape[1], x0), (x, y), **options), y


def polynomial(t, degree, x0=0.0):
    """Our fit in powers of t, the least sum of squares, and the errors of the coefficients."""
    fit, y = regression([t**k for k in range(degree + 1)], x0)
    u = np.vander((t - t.mean()) / t.std(), degree + 1, increasing=True)
    least = np.linalg.lstsq(u, y)[1][0]
    shift = np.polynomial.Polynomial([-t.mean() / t.std(), 1 / t.std()])
    back = np.array([np.pad((shift**k).coef, (0, degree - k)) for k in range(degree + 1)]).T
    root = back @ np.linalg.cholesky(np.linalg.inv(u.T @ u))
    return fit, least, np.linalg.norm(root, axis=1) * np.sqrt(least / (len(t) - degree - 1))


@pytest.mark.parametrize(("double", "unit"), [(False, 1e-12), (True, 1e-23)])
def test_a_small_column_from_zeros(double, unit):
    for seed in range(10):
        z = np.random.default_rng(seed + 1).normal(size=(4, 40))
        with jax.enable_x64(double):
            fit, y = regression(z * np.array([1, unit, 1, 1])[:, None], 0.0)
        assert fit.success and np.isclose(fit.fun, np.linalg.lstsq(z.T, y)[1][0], rtol=1e-4)


@pytest.mark.parametrize("ends", [(1.7e18, 1.7e18 + 8.64e13), (2.5e25, 5e25)])
def test_a_start_that_is_far_too_high(x64, ends):
    fit, least, stderr = polynomial(np.linspace(*ends, 20), 1, x0=1.0)
    assert fit.success and np.isclose(fit.fun, least, rtol=1e-6)
    np.testing.assert_allclose(fit.stderr, stderr, rtol=1e-3)


@pytest.mark.parametrize(
    ("double", "ends", "degree"),
    [
        (True, (1.7e9, 1.7e9 + 3600), 2),
        (True, (1.7e9, 1.7e9 + 200), 1),
        (False, (1965, 2024), 2),
        (False, (2020, 2024), 1),
        (False, (100, 130), 3),
    ],
)
def test_an_offset_under_powers_gives_the_fit_or_advice(double, ends, degree):
    with jax.enable_x64(double):
        fit, least, stderr = polynomial(np.linspace(*ends, 60), degree)
    assert fit.success or degree > 1
    if fit.success:
        assert np.isclose(fit.fun, least, rtol=1e-2)
        np.testing.assert_allclose(fit.stderr, stderr, rtol=0.05)
    else:
        assert "Centre" in fit.message and np.isnan(fit.stderr).all()


def test_squares_that_underflow():
    t = np.linspace(0, 4, 30)
    y = 3e-19 * (np.exp(-1.3 * t) + np.random.default_rng(0).normal(0, 0.03, 30))
    fit = mp.minimize(lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * t) - y) ** 2), [1e-19, 1.0])
    assert not fit.success and "underflow" in fit.message


def test_the_variables_without_effect_are_named(dtype):
    years = np.arange(1960.0, 2021)
    y = 5 / (1 + np.exp(-0.1 * (years - 1990)))

    def squares(p):
        return jnp.sum((p["top"] / (1 + jnp.exp(-p["rate"] * (years - p["mid"]))) - y) ** 2)

    message = mp.minimize(squares, {"top": 1.0, "rate": 1.0, "mid": 1.0}).message
    assert "the effect of mid and rate is lost" in message and "in every variable" not in message


def test_the_variables_that_cannot_be_told_apart_are_named(dtype):
    t = np.linspace(0, 1, 20)
    fit = mp.minimize(
        lambda p: jnp.sum((p["a"] * p["b"] * t + p["c"] - np.cos(t)) ** 2),
        {"a": 1.0, "b": -2.0, "c": 0.0},
        errors="chi2",
    )
    assert fit.success and "cannot tell apart a and b." in fit.message
    assert [np.isinf(fit.stderr[name]) for name in "abc"] == [True, True, False]


def test_a_rate_that_runs_to_infinity_has_no_success_with_unknown_errors(x64):
    t = np.linspace(1, 12, 20)

    def squares(p, y):
        curve = p[0] * p[1] / (p[1] - p[2]) * (jnp.exp(-p[2] * t) - jnp.exp(-p[1] * t))
        return jnp.sum((curve - y) ** 2)

    y = 5 * np.exp(-0.2 * t) + np.random.default_rng(0).normal(0, 0.1, (100, 20))
    options = {"errors": "squares", "observations": 20, "engine": "numpy", "maxfev": 400}
    fits = mp.minimize_each(squares, [4, 2, 0.3], mp.each(y), **options)
    errors = np.asarray(fits.stderr)[np.asarray(fits.success)]
    assert 20 < len(errors) < 100 and not np.isnan(errors).any()


def test_a_gradient_that_is_not_finite_where_f_is(x64):
    dose = np.linspace(0, 5, 20)
    y = 2 / (1 + (dose / 1.5) ** 0.7)

    def squares(p, power):
        return jnp.sum((p[0] / (1 + power(p[1], p[2])) - y) ** 2)

    def guarded(k, b):
        return jnp.where(dose > 0, jnp.where(dose > 0, dose / k, 1) ** b, 0)

    stuck = mp.minimize(squares, [1, 1, 2], lambda k, b: (dose / k) ** b)
    assert stuck.status == Status.LINE_SEARCH_FAILED and "jnp.where(t > 0" in stuck.message
    np.testing.assert_allclose(mp.minimize(squares, [1, 1, 2], guarded).x, [2, 1.5, 0.7])
