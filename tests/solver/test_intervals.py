"""Profile intervals, against closed forms and Minuit's MINOS."""

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jax_mpprp as mp
from jax_mpprp._engine import profile

TIME = np.linspace(0, 2, 12)
DATA = 3 * np.exp(-1.3 * TIME) + 0.5 + np.random.default_rng(0).normal(0, 0.15, (4, 12))
ONE_SIGMA = 0.682689492137086


def decay(p, t, exp=jnp.exp):
    return p[0] * exp(-p[1] * t) + p[2]


def chi2(p, y, exp=jnp.exp):
    return (((decay(p, TIME, exp) - y) / 0.15) ** 2).sum()


def minos(y, level):
    minuit = iminuit.Minuit(lambda p: chi2(p, y, np.exp), [3, 1, 0.5])
    minuit.tol = 1e-5
    minuit.migrad().minos(cl=level)
    return np.array([[e.min + e.lower, e.min + e.upper] for e in minuit.merrors.values()]).T


WAYS = {
    "minimize": lambda **o: mp.minimize(chi2, [1, 1, 1], DATA[1], errors="chi2", **o),
    "batch": lambda **o: mp.minimize_each(chi2, [1, 1, 1], mp.each(DATA), errors="chi2", **o)[1],
    "fits": lambda **o: mp.fit(decay, [1, 1, 1], TIME, mp.each(DATA), sigma=0.15, **o)[1],
    "jit": lambda **o: jax.jit(lambda y: mp.fit(decay, [1, 1, 1], TIME, y, sigma=0.15, **o))(
        DATA[1]
    ),
    "jit batch": lambda **o: jax.jit(lambda: WAYS["batch"](**o))(),
}
QUICK = [("minimize", {}), ("batch", {}), ("fits", {}), ("batch", {"memory": 0, "gtol": 1e-7})]
COMPILED = [("fits", {"engine": "kernel"}), ("jit", {}), ("jit batch", {"engine": "lanes"})]


@pytest.mark.parametrize(
    ("way", "options"),
    [*QUICK, *(pytest.param(*case, marks=pytest.mark.slow) for case in COMPILED)],
    ids=str,
)
def test_intervals_are_those_of_minos(x64, way, options):
    result = WAYS[way](intervals=0.9, **options)
    np.testing.assert_allclose(result.interval, minos(DATA[1], 0.9), rtol=2e-3, atol=1e-3)


def test_a_poisson_mean_and_its_bound(dtype):
    result = mp.minimize_each(
        lambda mean, k: mean - k * jnp.log(mean),
        1.0,
        mp.each([0.0, 3.0]),
        lower=1e-30,
        errors="nll",
        intervals=ONE_SIGMA,
    )
    ends = [
        scipy.optimize.brentq(lambda m: m - 3 - 3 * np.log(m / 3) - 0.5, 3, b) for b in (0.1, 9)
    ]
    np.testing.assert_allclose(np.transpose(result.interval), [[1e-30, 0.5], ends], rtol=1e-4)


def test_an_estimated_scatter_gives_students_intervals(x64):
    y = np.where(np.arange(12) < np.array([[3], [4], [7], [12]]), DATA, np.nan)
    result = mp.fit(lambda p, t: p[0] + p[1] * t, [0, 0], TIME, mp.each(y), intervals=0.95)
    widths = scipy.stats.t.ppf(0.975, [1, 2, 5, 10])[:, None] * result.stderr
    np.testing.assert_allclose(result.interval, [result.x - widths, result.x + widths], rtol=1e-4)


@pytest.mark.parametrize("level", [0.1, ONE_SIGMA, 0.95, 0.9999])
def test_the_quantile_of_students_t(level):
    dof = np.array([1, 2, 3, 4, 6, 10, 30, 1e3, 1e9])
    found = np.exp(np.polynomial.polynomial.polyval(1 / dof, profile._log_quantile(level)))
    np.testing.assert_allclose(found, scipy.stats.t.ppf((1 + level) / 2, dof), rtol=1e-4)


def test_an_end_that_is_infinite_a_bound_fixed_or_the_edge_of_the_domain(dtype):
    def fun(x):
        return (1 - jnp.exp(-x[0])) ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2 + 0 * jnp.log(1 - x[3])

    bounds = {"lower": [None, -0.5, 3, None], "upper": [None, None, 3, None]}
    low, high = mp.minimize(
        fun, np.full(4, 0.1), errors="chi2", intervals=0.9545, **bounds
    ).interval
    np.testing.assert_allclose(low, [-np.log(3), -0.5, 3, -2], rtol=1e-3)
    np.testing.assert_allclose(high, [np.inf, 2, 3, 1], rtol=1e-3)


def test_a_lower_minimum_is_reported():
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + x[0] / 2 + (x[1] - x[0]) ** 2

    result = mp.minimize(wells, [1, 1], errors="chi2", intervals=0.95)
    assert result.x[0] > 0 and "found a lower minimum" in result.message
    assert np.isnan(result.interval[0][0]) and result.interval[1][0] > 1


def test_intervals_are_checkpointed_with_their_level(tmp_path, monkeypatch):
    first = WAYS["fits"](intervals=0.9, checkpoint=tmp_path / "fits")
    monkeypatch.delattr(profile, "search")
    again = WAYS["fits"](intervals=0.9, checkpoint=tmp_path / "fits")
    np.testing.assert_array_equal(again.interval, first.interval)
    with pytest.raises(ValueError, match="the option intervals"):
        WAYS["fits"](intervals=0.95, checkpoint=tmp_path / "fits")


def test_what_cannot_have_intervals():
    failed = mp.minimize(lambda x: -x, 0.0, errors="nll", intervals=0.9)
    assert np.isnan(failed.interval).all()
    with pytest.raises(ValueError, match="needs errors="):
        mp.minimize(jnp.cosh, 1.0, intervals=0.9)
    with pytest.raises(ValueError, match="needs bounds"):
        mp.minimize(jnp.cosh, 1.0, errors="nll", intervals=0.9, method="mprp")
