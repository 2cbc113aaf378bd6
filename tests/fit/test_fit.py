"""One fit: its values and errors against SciPy, statsmodels and closed forms."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm
from helpers import compilations
from hypothesis import given, settings
from hypothesis import strategies as st

import jax_mpprp as mp
from bench.workloads import MISRA1A
from jax_mpprp import Status
from jax_mpprp._objective import fitting

TIME = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(size=(2000, 30))
DATA = 3 * np.exp(-1.3 * TIME) + 0.5 + 0.05 * NOISE[0]
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
SLOW = pytest.mark.slow


def decay(p, t, exp=jnp.exp):
    return p[0] * exp(-p[1] * t) + p[2]


def line(p, t):
    return p[0] + p[1] * t


def by_scipy(t, y, **options):
    return scipy.optimize.curve_fit(
        lambda t, *p: decay(p, t, np.exp), t, y, [1, 1, 1], **TIGHT | options
    )


def assert_agree(result, expected, rtol=1e-5):
    assert result.success
    np.testing.assert_allclose(result.x, expected[0], rtol=rtol)
    np.testing.assert_allclose(result.covariance, expected[1], rtol=10 * rtol)


@pytest.mark.parametrize(
    "options",
    [{}, {"memory": 4}, {"memory": 0}, {"gtol": 1e-9}, {"autodiff": "reverse"}, {"t": 0.8}]
    + [pytest.param({"engine": engine}, marks=SLOW) for engine in ("kernel", "lanes")],
    ids=str,
)
def test_values_and_errors_are_those_of_curve_fit(x64, options):
    result = mp.fit(decay, [1, 1, 1], TIME, DATA, **options)
    assert_agree(result, by_scipy(TIME, DATA))
    assert result.dof == 27


def test_sigma_is_absolute_unless_told_otherwise(dtype):
    sigma = 0.02 + TIME / 30
    for errors, absolute in ({}, True), ({"errors": "squares"}, False):
        expected = by_scipy(TIME, DATA, sigma=sigma, absolute_sigma=absolute)
        assert_agree(mp.fit(decay, [1, 1, 1], TIME, DATA, sigma=sigma, **errors), expected, 1e-4)
    bare = mp.fit(decay, [1, 1, 1], TIME, DATA, errors=None)
    assert bare.stderr is None and bare.dof == 27


@settings(max_examples=15)
@given(st.lists(st.integers(-12, 12), min_size=3, max_size=3), st.booleans())
def test_nists_certified_values_in_any_units(decades, first):
    *unit, weight = 10.0 ** np.array(decades)

    def model(b, x):
        return x["weight"] * b[0] / x["unit"][0] * (1 - jnp.exp(-b[1] / x["unit"][1] * x["p"]))

    x = {"p": MISRA1A[0], "unit": np.array(unit), "weight": weight}
    with jax.enable_x64(True):
        p0 = np.multiply([500, 1e-4] if first else [250, 5e-4], unit)
        result = jax.device_get(mp.fit(model, p0, x, weight * MISRA1A[1]))
    assert result.success
    np.testing.assert_allclose(result.x / unit, [238.94212918, 5.5015643181e-4], rtol=1e-7)
    np.testing.assert_allclose(result.stderr / unit, [2.7070075241, 7.2668688436e-6], rtol=1e-6)


@pytest.mark.parametrize("days", [3000, 400, 20])
def test_a_cubic_in_julian_days(x64, days):
    u = np.linspace(-1, 1, 30)
    t, y = 2.46e6 + days / 2 * u, 1 + u - u**2 + 2 * u**3 + 0.1 * NOISE[1]

    def cubic(p):
        return p[0] + p[1] * t + p[2] * t**2 + p[3] * t**3

    result = mp.fit(lambda p, _: cubic(p), np.zeros(4), None, y)
    if days == 20:  # The powers agree to the last digit.
        assert not result.success or np.isinf(result.stderr).all()
        return
    expected = sm.OLS(y, np.vander(u, 4)).fit()
    curve, band = result.derive(cubic)
    assert result.success
    np.testing.assert_allclose(curve, expected.fittedvalues, atol=1.5e-2)  # Terms round by 2e-3.
    np.testing.assert_allclose(result.stderr[3] * (days / 2) ** 3, expected.bse[0], rtol=1e-2)
    np.testing.assert_allclose(band, expected.get_prediction().se_mean, rtol=2e-2)


def test_many_starts_on_long_data_do_not_hold_all_their_jacobians():
    t, starts = np.linspace(0, 1, 20_000), np.random.default_rng(0).normal(size=(300, 2))
    tracemalloc.start()
    fits = mp.fit(lambda p, t: p[0] + p[1] * t, mp.each(starts), t, 1 + 2 * t, engine="numpy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(fits.x, np.tile([1, 2], (300, 1)), 1e-4)
    assert peak < 4 * starts.size * len(t)


def test_large_residuals_do_not_crawl(x64):
    t = np.arange(1, 21) / 5

    def brown_dennis(p, t):
        return (p[0] + t * p[1] - np.e**t) ** 2 + (p[2] + p[3] * jnp.sin(t) - jnp.cos(t)) ** 2

    result = mp.fit(brown_dennis, [25, 5, -5, -1], t, 0 * t)
    assert result.success and np.isclose(result.fun, 85822.2, rtol=1e-6)

    def wave(p, t):
        return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t)

    start, y = [2, 0.5, 4], wave([2, 0.5, 4], TIME) + 2 * NOISE[:10]
    ours = mp.fit(wave, start, TIME, mp.each(y))
    theirs = [
        scipy.optimize.least_squares(lambda p, y=row: wave(p, TIME) - y, start, **TIGHT)
        for row in y
    ]
    assert np.median(ours.nfev) < np.median([end.nfev for end in theirs]) / 1.5


def test_a_saddle_between_two_peaks_is_left():
    t = np.linspace(-4, 4, 33)
    y = np.exp(-((t - 1.5) ** 2)) + np.exp(-((t + 1.5) ** 2))
    result = mp.fit(lambda p, t: p[0] * jnp.exp(-((t - p[1]) ** 2)), [1, 0], t, y)
    assert result.success and abs(result.x[1]) > 1.4


def test_a_rate_that_runs_away_is_no_success(dtype):
    result = mp.fit(
        lambda p, t: p[0] * (1 - jnp.exp(-p[1] * t)), [1, 1], TIME[1:], 2 + 0.1 / TIME[1:]
    )
    assert not result.success and np.isnan(result.stderr).all()


def test_variables_that_cannot_be_told_apart(dtype):
    result = mp.fit(lambda p, t: p["a"] * p["b"] * t + p["c"], dict(a=1, b=1, c=0), TIME, DATA)
    assert result.success and "cannot tell apart a and b" in result.message
    assert np.isinf(result.stderr["a"]) and np.isinf(result.derive(lambda p: 2 * p["a"])[1])
    expected = sm.OLS(DATA, sm.add_constant(TIME)).fit().bse[0]
    assert np.isclose(result.stderr["c"], expected, rtol=1e-3) and result.dof == 28


def test_bounds_and_a_fixed_variable(x64):
    expected = scipy.optimize.curve_fit(
        lambda t, *p: decay([*p, 0.4], t, np.exp), TIME, DATA, [1, 1], **TIGHT
    )
    for lower in (0, [0, 0, 0.4]):
        result = mp.fit(decay, [1, 1, 0], TIME, DATA, lower=lower, upper=[9, 9, 0.4])
        assert result.success and result.x[2] == 0.4 and result.dof == 28
        np.testing.assert_allclose(result.covariance[:2, :2], expected[1], rtol=1e-4)


def test_missing_points_do_not_count(x64):
    gone = np.arange(30) % 7 == 0
    expected, y, t = by_scipy(TIME[~gone], DATA[~gone]), np.where(gone, np.nan, DATA), TIME.copy()
    t[[0, 14]] = np.nan
    frame = pd.DataFrame({"t": t, "y": y}).astype("Float64")
    sigma = {"sigma": np.where(gone, 0, 2), "errors": "squares"}
    for result in (
        mp.fit(decay, [1, 1, 1], t, y, **sigma),
        mp.fit(decay, [1, 1, 1], t, y, autodiff="reverse"),
        mp.fit(
            decay, [1, 1, 1], np.ma.masked_invalid(t), np.ma.array(-999 * gone + DATA, mask=gone)
        ),
        mp.fit(decay, [1, 1, 1], frame["t"], frame["y"]),
        mp.fit(lambda p, x: decay(p, x["t"]), [1, 1, 1], frame[["t"]], frame["y"]),
        mp.fit(
            lambda p, x: p[0] * jnp.exp(-(x @ p[1:2])) + p[2],
            [1, 1, 1],
            frame[["t"]],
            frame["y"],
            autodiff="reverse",
        ),
    ):
        assert_agree(result, expected)
        assert result.dof == 22


def test_several_columns_and_inputs(x64):
    y = np.column_stack([DATA, 3 * np.exp(-1.3 * TIME) + 0.5 + 0.1 * NOISE[1]])
    y[3, 1] = np.nan
    seen, sigma = ~np.isnan(y), np.array([0.05, 0.1])
    flat = (np.broadcast_to(a, y.shape)[seen] for a in (TIME[:, None], y, sigma))
    expected = by_scipy(next(flat), next(flat), sigma=next(flat), absolute_sigma=True)
    x = TIME, np.ones(2)
    result = mp.fit(lambda p, x: decay(p, jnp.outer(*x)), [1, 1, 1], x, y, sigma=sigma)
    assert_agree(result, expected)
    assert result.dof == 56


def test_integers_are_numbers_unless_they_index():
    years = np.arange(1990, 2020)
    assert np.isclose(mp.fit(lambda p, t: p * t**3, 1.0, years, 2e-9 * years**3).x, 2e-9)
    means = mp.fit(lambda p, group: p[group], [0, 0], years % 2, DATA).x
    np.testing.assert_allclose(means, DATA.reshape(-1, 2).mean(axis=0), rtol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        lambda p, x: p[0] / (1 + (x / p[1]) ** p[2]),
        lambda p, x: p[0] - p[0] / (1 + (p[1] / x) ** p[2]),
        lambda p, x: p[0] * jax.nn.sigmoid(-p[2] * jnp.log(x / p[1])),
    ],
)
def test_a_dose_of_zero(x64, model):
    y = 2 / (1 + (TIME / 1.5) ** 0.7) + 0.02 * NOISE[2]
    expected = scipy.optimize.curve_fit(
        lambda x, c, k, b: c / (1 + (x / k) ** b), TIME, y, [2, 1.5, 0.7], **TIGHT
    )
    assert_agree(mp.fit(model, [1, 1, 2], TIME, y), expected)
    assert_agree(mp.fit(model, [1, 1, 2], TIME, y, autodiff="reverse"), expected)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_robust_losses_agree_with_scipy_and_cover(x64, loss):
    rng, time = np.random.default_rng(1), np.linspace(0, 4, 100)
    noise = rng.normal(size=(1000, 100)) * np.where(rng.uniform(size=(1000, 100)) < 0.1, 8, 1)
    y = decay([3, 1.3, 0.5], time, np.exp) + 0.05 * noise
    fits = mp.fit(decay, [1, 1, 1], time, mp.each(y), sigma=0.05, loss=loss, engine="numpy")
    expected = scipy.optimize.least_squares(
        lambda p: (decay(p, time, np.exp) - y[0]) / 0.05, fits.x[0] * 1.01, loss=loss, **TIGHT
    )
    np.testing.assert_allclose([*fits.x[0], fits.fun[0]], [*expected.x, 2 * expected.cost], 1e-6)
    pulls = np.abs((fits.x - np.array([3, 1.3, 0.5])) / fits.stderr)
    assert fits.success.all()
    np.testing.assert_allclose(np.mean(pulls < 1, axis=0), 0.68, atol=0.04)
    np.testing.assert_allclose(np.mean(pulls < 1.985, axis=0), 0.95, atol=0.025)


def test_counts_agree_with_statsmodels_and_cover(dtype):
    counts = np.random.default_rng(0).poisson(np.exp(2.5 - TIME), (2000, 30))
    fits = mp.fit(lambda p, t: jnp.exp(line(p, t)), [0, 0], TIME, mp.each(counts), loss="poisson")
    expected = sm.GLM(counts[0], sm.add_constant(TIME), sm.families.Poisson()).fit(tol=1e-12)
    found = [*fits.x[0], *fits.stderr[0], fits.fun[0]]
    np.testing.assert_allclose(found, [*expected.params, *expected.bse, expected.deviance], 1e-4)
    covered = np.abs(fits.x - np.array([2.5, -1])) < 1.96 * fits.stderr
    assert fits.success.all() and np.allclose(covered.mean(axis=0), 0.95, atol=0.015)


def test_many_variables_take_the_learned_metric(x64, monkeypatch):
    monkeypatch.setattr(fitting, "MOST_VARIABLES", 16)
    x = np.random.default_rng(0).normal(size=(60, 20))
    y = NOISE[:2].ravel()
    for n in (20, 14):
        expected = sm.OLS(y, x[:, :n]).fit()
        result = mp.fit(lambda p, x: x @ p, np.zeros(n), x[:, :n], y)
        assert_agree(result, (expected.params, expected.cov_params()))
        assert (result.nfev < 10) == (n == 14)


def test_a_model_without_forward_derivatives(x64):
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda u: (jnp.exp(u),) * 2, lambda slope, g: (g * slope,))
    assert_agree(mp.fit(lambda p, t: decay(p, t, exp), [1, 1, 1], TIME, DATA), by_scipy(TIME, DATA))


def test_aux_history_and_a_callback():
    seen = []
    result = mp.fit(
        lambda p, t: (decay(p, t), 1 / p[1]),
        [1, 1, 1],
        TIME,
        DATA,
        has_aux=True,
        history=20,
        callback=lambda result: seen.append(result.fun),
    )
    assert np.isclose(result.aux, 1 / result.x[1])
    np.testing.assert_array_equal(seen, result.history.fun[1 : result.nit + 1])


def test_a_first_fit_compiles_once_and_is_never_stale():
    def model(p, t):
        return p[0] * jnp.cos(t) + state["offset"]

    for offset in (1.0, 2.0, 3.0):
        state = {"offset": offset}
        with compilations() as seen:
            result = mp.fit(model, [1], TIME, DATA)
        assert np.isclose(result.x[0], np.cos(TIME) @ (DATA - offset) / np.sum(np.cos(TIME) ** 2))
        assert len(seen) == (offset < 3)


@SLOW
def test_under_jit_and_differentiated_in_the_data(x64):
    def slope(y):
        return mp.fit(line, [0, 0], TIME, y).x[1]

    expected = np.linalg.pinv(sm.add_constant(TIME[1:]))[1]
    y = np.append(np.nan, DATA[1:])
    np.testing.assert_allclose(jax.jit(jax.grad(slope))(y), [0, *expected], atol=1e-12)
    batch = jax.jit(lambda y: mp.fit(decay, [1, 1, 1], TIME, mp.each(y)))(np.stack([y, DATA]))
    assert_agree(batch[0], by_scipy(TIME[1:], DATA[1:]))
    assert batch.dof.tolist() == [26, 27]


def test_with_jit_switched_off():
    with jax.disable_jit():
        result = mp.fit(lambda p, t: line(p, t) + 0 * float(t[0]), [0, 0], TIME, DATA)
    np.testing.assert_allclose(result.x, np.polyfit(TIME, DATA, 1)[::-1], rtol=1e-4)


def test_derived_quantities_and_the_report(x64):
    result = mp.fit(lambda p, t: p["a"] + p["b"] * t, {"a": 0, "b": 0}, TIME, DATA, intervals=0.9)
    expected = sm.OLS(DATA, sm.add_constant(TIME)).fit()
    value, stderr = result.derive(lambda p: {"root": -p["a"] / p["b"]})
    slopes = np.array([-1, expected.params[0] / expected.params[1]]) / expected.params[1]
    assert np.isclose(stderr["root"] ** 2, slopes @ expected.cov_params() @ slopes)
    assert np.isclose(value["root"], -expected.params[0] / expected.params[1])
    assert np.isclose(result.to_pandas("covariance").loc["a", "b"], expected.cov_params()[0, 1])
    correlation = expected.cov_params()[0, 1] / expected.bse.prod()
    text = repr(result)
    assert f"a and b {correlation:+.3f}" in text and f"28, reduced χ² {expected.scale:.4g}" in text
    assert "interval: a [{:.4g}, {:.4g}]".format(*expected.conf_int(0.1)[0]) in text


def curve_fits_form(t, a, b):
    return a + b * t


BAD = {
    r"shape \(30,\), but y has \(30, 1\).*broadcast": lambda: mp.fit(
        line, [0, 0], TIME, DATA[:, None]
    ),
    r"shape \(30, 1\), but y has \(30,\)": lambda: mp.fit(line, [0, 0], TIME[:, None], DATA),
    r"positive, but is 0.0 for y\[0\]": lambda: mp.fit(line, [0, 0], TIME, DATA, sigma=TIME),
    "positive, but is -1": lambda: mp.fit(line, [0, 0], TIME, DATA, sigma=-1),
    r"sigma has the shape \(30, 1\)": lambda: mp.fit(line, [0, 0], TIME, DATA, sigma=DATA[:, None]),
    r"x\[1\] is NaN at a point that counts": lambda: mp.fit(
        line, [0, 0], [0, np.nan, 1], [1, 2, 3]
    ),
    "needs counts, but y holds -1": lambda: mp.fit(line, [1, 0], [0, 1], [1, -1], loss="poisson"),
    "Leave sigma out": lambda: mp.fit(line, [1, 0], TIME, DATA, loss="poisson", sigma=1),
    "takes 3 arguments. Unlike curve_fit": lambda: mp.fit(curve_fits_form, [0, 0], TIME, DATA),
    r"y has \(2,\). Unlike curve_fit": lambda: mp.fit(line, TIME, DATA, [0, 0]),
    r"shape \(2,\), but y has \(30,\). Unlike": lambda: mp.fit(
        lambda t, p: line(p, t), [0, 0], TIME, DATA
    ),
    "model hands a JAX value to NumPy": lambda: mp.fit(lambda p, t: np.exp(p * t), 1, TIME, DATA),
    "loss must be one of": lambda: mp.fit(line, [0, 0], TIME, DATA, loss="l1"),
    "y must be real": lambda: mp.fit(line, [0, 0], TIME, 1j * DATA),
    "y holds no points": lambda: mp.fit(line, [0, 0], [], []),
    "fit takes no args": lambda: mp.fit(line, [0, 0], TIME, DATA, args=(1,)),
    "checkpoint is only for a batch": lambda: mp.fit(line, [0, 0], TIME, DATA, checkpoint="a"),
    "Unknown option 'bounds'": lambda: mp.fit(line, [0, 0], TIME, DATA, bounds=(0, 1)),
    "level between 0 and 1": lambda: mp.fit(line, [0, 0], TIME, DATA, intervals=95),
    "different indexes": lambda: mp.fit(line, [0, 0], pd.Series(TIME), pd.Series(DATA)[::-1]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD[message]()


def test_too_few_points_get_a_status():
    result = mp.fit(decay, [1, 1, 1], TIME[:2], DATA[:2], sigma=1)
    assert result.status == Status.STALLED and "too few points" in result.message
    assert not result.success and np.isnan(result.stderr).all()
