"""Standard errors, against closed forms, statsmodels and Minuit's Hesse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import spd_matrix
from iminuit import Minuit

import jax_mpprp as mp

TIME = np.linspace(0, 4, 40)
COUNTS = 3 * np.exp(-TIME / 1.2) + 0.5 + np.random.default_rng(0).normal(0, 0.05, 40)
X0 = {"a": 2.0, "base": 0.1, "tau": 1.0}


def squares(p, counts=COUNTS):
    return jnp.sum((p["a"] * jnp.exp(-TIME / p["tau"]) + p["base"] - counts) ** 2)


def regression(w, x, y):
    return jnp.sum((x @ w - y) ** 2)


def quadratic(x, matrix):
    return (x - 1) @ matrix @ (x - 1) / 2


def test_least_squares_of_longleys_ill_conditioned_data(x64):
    data = sm.datasets.longley.load()
    x, y = sm.add_constant(data.exog).to_numpy(), data.endog.to_numpy()
    fit = mp.minimize(regression, np.zeros(7), (x, y), errors="squares", observations=len(y))
    theirs = sm.OLS(y, x).fit()
    np.testing.assert_allclose(fit.stderr, theirs.bse, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, theirs.cov_params(), rtol=1e-5)


def test_a_logistic_regression(dtype):
    data = sm.datasets.spector.load()
    x, y = sm.add_constant(data.exog).to_numpy(), data.endog.to_numpy()
    fit = mp.minimize(
        lambda w: jnp.sum(jax.nn.softplus(x @ w) - y * (x @ w)), np.zeros(4), errors="nll"
    )
    np.testing.assert_allclose(fit.stderr, sm.Logit(y, x).fit(disp=0).bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("matrix", "upper", "expected"),
    [
        ([[2, 1], [1, 1]], None, [1, 2**0.5]),
        ([[2, 1], [1, 1]], np.array([0.5, 9]), [np.nan, 1]),
        ([[1, 1], [1, 1]], None, [np.inf, np.inf]),
    ],
    ids=["plain", "on a bound", "singular"],
)
def test_the_errors_of_a_quadratic(matrix, upper, expected, x64):
    args = (np.array(matrix, float),)
    fit = mp.minimize(
        quadratic, np.array([0.2, 3]), args, upper=upper, errors="nll", engine="numpy"
    )
    np.testing.assert_allclose(fit.stderr, expected, rtol=1e-9)


def test_fixed_and_bounded_variables_give_the_errors_of_the_reduced_fit(x64):
    def chi2(p):
        return squares(p) / 0.05**2

    def hesse(**fixed):
        minuit = Minuit(lambda a, base, tau: float(chi2(locals())), **X0 | fixed)
        minuit.fixed[[*fixed]] = True
        minuit.tol = 1e-6
        return np.array(minuit.migrad().hesse().covariance)

    free = mp.minimize(chi2, X0, lower={"tau": 0.1}, upper=9, errors="chi2")
    np.testing.assert_allclose(free.covariance, hesse(), rtol=2e-3, atol=1e-7)
    assert not any(free.at_bound.values()) and "a=2.99939 ± 0.0295" in repr(free)

    fixed = mp.minimize(chi2, X0, lower={"base": 0.5}, upper={"base": 0.5}, errors="chi2")
    np.testing.assert_allclose(fixed.covariance, hesse(base=0.5), rtol=2e-3, atol=1e-7)
    assert fixed.stderr["base"] == 0 and "base=0.5 (fixed)" in repr(fixed)

    held = mp.minimize(chi2, X0, lower={"tau": 0.1}, upper={"base": 0.4}, errors="chi2")
    np.testing.assert_allclose(held.covariance[::2, ::2], hesse(base=0.4)[::2, ::2], 2e-3, 1e-7)
    assert np.isnan(held.stderr["base"]) and np.isnan(held.covariance[1]).all()
    assert held.at_bound == {"a": False, "base": True, "tau": False}
    assert "base=0.4 (at bound)" in repr(held)


def test_a_held_variable_uses_up_no_observation(x64):
    x = np.column_stack([np.ones(40), TIME, TIME**2])
    box = {"lower": [None, None, 0], "upper": [None, None, 0]}
    fit = mp.minimize(
        regression, np.zeros(3), (x, COUNTS), errors="squares", observations=40, **box
    )
    np.testing.assert_allclose(fit.stderr, [*sm.OLS(COUNTS, x[:, :2]).fit().bse, 0], rtol=1e-7)


def test_in_any_units(dtype):
    def scaled(q, units, factor):
        return factor * squares(dict(zip(X0, q / units, strict=True)))

    start, options = np.array([*X0.values()]), {"errors": "squares", "observations": 40}
    plain = mp.minimize(scaled, start, (np.ones(3), 1.0), **options)
    for units, factor in [([1e-12, 1e9, 1e3], 1e12), ([1e10, 1e-9, 1e-15], 1e-10)]:
        fit = mp.minimize(scaled, start * units, (np.array(units), factor), **options)
        np.testing.assert_allclose(fit.stderr / np.array(units), plain.stderr, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("gtol", [None, pytest.param(1e-2, marks=pytest.mark.slow)])
def test_only_what_the_data_leave_open_is_infinite(dtype, gtol):
    def redundant(p):  # Only the product of the first two matters, and the last not at all.
        return squares({"a": p[0] * p[1], "base": p[2], "tau": p[3]})

    starts = np.random.default_rng(0).uniform(0.5, 3, (50, 5))
    fits = mp.multistart(redundant, starts, errors="chi2", gtol=gtol)
    best = mp.minimize(squares, X0).x
    hessian = jax.hessian(lambda v: squares(dict(zip(X0, v, strict=True))))
    expected = np.sqrt(np.diag(2 * np.linalg.inv(hessian(jnp.array([*best.values()])))))[1:]
    assert fits.success.all() and np.all(fits.stderr[:, [0, 1, 4]] == np.inf)
    np.testing.assert_allclose(fits.stderr[:, 2:4], np.tile(expected, (50, 1)), rtol=1e-2)


def test_a_failure_has_none_and_a_saddle_is_left():
    starts = np.array([[1.0, 1.0], [np.nan, 0.0], [0.0, 0.0]])
    fits = mp.multistart(
        lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, starts + [0.2, 0] * starts, errors="nll"
    )
    np.testing.assert_allclose(fits.stderr[::2], [[8**-0.5, 2**-0.5]] * 2, rtol=1e-4)
    assert np.isnan(fits.stderr[1]).all() and np.isnan(fits.covariance[1]).all()


@pytest.mark.parametrize("n", [20, pytest.param(300, marks=pytest.mark.slow)])
def test_many_variables(x64, n):
    matrix = spd_matrix(np.random.default_rng(0), n, 1e4)
    fit = mp.minimize(quadratic, np.zeros(n), (matrix,), errors="nll", memory=0, progress=False)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(matrix), atol=1e-9)


@pytest.mark.slow
def test_a_stopped_run_and_a_callback(x64):
    seen, matrix = [], np.diag([4.0, 9.0])
    fit = mp.minimize(quadratic, np.zeros(2), (matrix,), errors="nll", callback=seen.append)
    np.testing.assert_allclose(fit.stderr, [1 / 2, 1 / 3])
    assert np.isnan(seen[0].stderr).all()


@pytest.mark.parametrize("kind", ["callback", "infinite product"])
def test_where_jax_has_no_second_derivative(x64, kind):
    matrix, centre = spd_matrix(np.random.default_rng(1), 3, 100), np.array([2.0, 0.0, -1.0])

    def both(x):
        return (x - centre) @ matrix @ (x - centre) / 2, matrix @ (x - centre)

    if kind == "callback":
        like = jnp.zeros(()), jnp.zeros(3)
        fun, options = lambda x: jax.pure_callback(both, like, x), {"value_and_grad": True}
    else:
        fun, options = lambda x: both(x)[0] + (0 * x[0]) ** 1.5, {}
    fit = mp.minimize(fun, np.zeros(3), errors="nll", **options)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(matrix), rtol=1e-4)


@pytest.mark.slow
def test_under_jit_and_grad():
    def fit(weight):
        return mp.minimize(lambda x: weight * (x - 1) ** 2, 0.0, errors="chi2")

    np.testing.assert_allclose(
        jax.jit(jax.vmap(fit))(jnp.array([4.0, 25])).stderr, [0.5, 0.2], 1e-5
    )
    slopes = jax.jacrev(lambda w: (lambda r: (r.x, r.stderr))(fit(w)))(4.0)
    assert abs(slopes[0]) < 1e-5 and np.isnan(slopes[1])


@pytest.mark.parametrize(
    ("x0", "options", "words"),
    [
        (0.0, {"errors": True}, "must say what fun is"),
        (0.0, {"errors": "squares"}, "needs observations"),
        (0.0, {"errors": "nll", "observations": 3}, "only with"),
        (0.0, {"errors": "squares", "observations": -3}, "must count"),
        (0.0, {"errors": "squares", "observations": [3, 4]}, "one number"),
        (1j, {"errors": "nll"}, "real variables"),
        (np.zeros(100_000), {"errors": "nll"}, "too large"),
    ],
)
def test_wrong_calls(x0, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mp.minimize(lambda x: jnp.sum(jnp.abs(x) ** 2), x0, **options)


def test_too_many_matrices_are_refused():
    with pytest.raises(ValueError, match="GiB"):
        mp.multistart(lambda x: jnp.sum(x**2), np.zeros((4000, 1000), "f4"), errors="nll")


def bisected(a):
    """The root of m³ + m = a, by steps that have no slope."""

    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(middle**3 + middle < a, ends.at[0].set(middle), ends.at[1].set(middle))

    return jax.lax.fori_loop(0, 60, halve, jnp.array([-4.0, 4.0]))[0]


def by_custom_vjp(again):
    root = jax.custom_vjp(bisected)
    root.defvjp(
        lambda a: ((root if again else bisected)(a),) * 2, lambda m, d: (d / (3 * m**2 + 1),)
    )
    return root


def by_stop_gradient(a):
    m = jax.lax.stop_gradient(bisected(a))
    return m - (m**3 + m - a) / (3 * m**2 + 1)


@pytest.mark.parametrize("newer_rules", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("root", [by_custom_vjp(False), by_custom_vjp(True), by_stop_gradient])
def test_a_hessian_that_disagrees_with_the_gradient_is_not_used(root, newer_rules, dtype):
    def chi2(p):
        return ((root(p[0]) - 1) / 0.1) ** 2 + ((p[0] - 2) / 10) ** 2 + (p[1] - 1) ** 2

    jax.config.update("jax_custom_vjp3", newer_rules)
    try:
        one = mp.minimize(chi2, [1.0, 3.0], errors="chi2")
        batch = mp.multistart(chi2, np.ones((5, 2)), errors="chi2")
    finally:
        jax.config.update("jax_custom_vjp3", False)
    # dm/da = 1/4 at the minimum.
    expected = [(2.5**2 + 0.1**2) ** -0.5, 1]
    np.testing.assert_allclose([one.stderr, *batch.stderr], [expected] * 6, rtol=1e-2)


@pytest.mark.slow
def test_nor_does_it_give_a_derivative():
    def solution(root):
        return jax.grad(lambda y: mp.minimize(lambda a: (root(a) - y) ** 2 + a**2 / 1e4, 1.0).x)(
            1.0
        )

    def implicit(a):
        return jax.lax.custom_root(
            lambda m: m**3 + m - a, a, lambda *_: bisected(a), lambda g, y: y / g(1.0)
        )

    assert np.isnan(solution(by_custom_vjp(False)))
    assert solution(implicit) == pytest.approx(4, rel=2e-2)
