"""Ends that are easy to misjudge, and the size of the program that judges them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jax_mpprp as mp
from jax_mpprp._backend import jaxprs


def test_a_maximum_on_a_bound_is_left(dtype):
    result = mp.minimize(lambda s: 100 + jnp.log1p((s**2 - 0.01) ** 2), 3.0, lower=0)
    assert result.success and abs(result.x - 0.1) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-4}, {"memory": 0}], ids=str)
def test_an_infinite_slope_in_a_held_variable(dtype, options):
    result = mp.minimize(lambda x: jnp.sqrt(x[0]) + (x[1] - 3) ** 2, [1, 0], lower=0, **options)
    assert result.success
    np.testing.assert_allclose(result.x, [0, 3], atol=1e-4)


@pytest.mark.slow
def test_a_constant_zero_is_no_minimum(x64):
    def well(x):
        return -jnp.exp(-(((x - 0.5) / 0.01) ** 2))

    def unweighted(p):
        return jnp.sum(np.zeros(5) * (p[0] + p[1] * np.arange(5) - 1) ** 2)

    for result in mp.minimize(well, 0.1), mp.minimize(unweighted, [1, 2]):
        assert not result.success and "does not change" in result.message
    minima = mp.distinct_minima(mp.multistart(well, [0.1, 0.49, 0.9]))
    np.testing.assert_allclose(minima.x, [0.5])


def test_a_narrow_peak_far_from_zero(x64):
    near = np.linspace(-5, 5, 40)
    t = 1.7e12 + near
    y = 3 * np.exp(-((near - 0.3) ** 2) / 2) + np.random.default_rng(0).normal(0, 0.05, 40)

    def residuals(p, t, exp=jnp.exp):
        return p[0] * exp(-(((t - p[1]) / p[2]) ** 2) / 2) - y

    expected = scipy.optimize.least_squares(residuals, [2, 0, 1], args=(t - 1.7e12, np.exp)).x
    result = mp.minimize(lambda p: jnp.sum(residuals(p, t) ** 2), [2, 1.7e12, 1.3])
    assert result.success
    np.testing.assert_allclose(result.x - np.array([0, 1.7e12, 0]), expected, atol=1e-3)


def test_no_leap_over_several_poles(x64):
    x = np.array([0.02, 0.1, 0.5, 1])
    y = 200 * x / (0.06 + x)
    result = mp.minimize(lambda p: jnp.sum((p[0] * x / (p[1] + x) - y) ** 2), [1, 1])
    assert result.success
    np.testing.assert_allclose(result.x, [200, 0.06], rtol=1e-6)


def test_drift_along_a_symmetry_is_no_failure():
    def loss(w, x, y):
        return jnp.sum(w[1:] ** 2) / 2 - jnp.sum(y * jax.nn.log_softmax(x @ w[1:] + w[0]))

    for seed in range(6):
        rng = np.random.default_rng(seed)
        x, y = rng.normal(8, 1, (200, 16)), np.eye(5)[rng.integers(0, 5, 200)]
        result = mp.minimize(loss, np.zeros((17, 5)), (x, y))
        # The free intercepts make each class's expected count its real one.
        expected = jax.nn.softmax(x @ result.x[1:] + result.x[0]).sum(0)
        assert result.success and np.allclose(expected, y.sum(0), atol=0.05)


def test_a_curved_valley_of_minima_is_no_tail(x64):
    """The Rayleigh quotient is least all along the first axis."""
    starts = np.random.default_rng(0).normal(size=(3000, 5))
    ends = mp.multistart(lambda x: jnp.sum(np.arange(1, 6) * x**2) / jnp.sum(x**2), starts)
    np.testing.assert_allclose(ends.fun, 1, rtol=1e-9)
    assert np.mean(ends.success) > 0.979


@pytest.mark.slow
def test_terms_that_cancel_in_float32_are_no_symmetry():
    """Two exponentials, which both have died out at the start, in random units."""
    rng, t = np.random.default_rng(0), np.arange(33) * 10.0
    y = 0.4 + 1.9 * np.exp(-t / 80) - 1.5 * np.exp(-t / 45) + rng.normal(0, 1e-3, 33)

    def loss(p, unit):
        level, a, b, *rates = p / unit
        return jnp.sum((level + a * jnp.exp(-t * rates[0]) + b * jnp.exp(-t * rates[1]) - y) ** 2)

    units = 10 ** rng.uniform(-6, 6, (200, 5))
    ends = mp.multistart(loss, units * [50, 150, -100, 1, 2], (), (units,))
    # Where one of them is lost, the other still does better than a straight line.
    line = np.polyfit(t, y, 1, full=True)[1][0]
    assert ends.success.sum() > 50 and np.sum(ends.success & (ends.fun > 2 * line)) <= 2


def test_a_slope_or_a_start_that_is_almost_zero_hides_no_variable(dtype):
    def fun(x, centre):
        return 300 + jnp.sum(jnp.cosh(x - centre)) + (x[0] - x[1] - centre[0] + centre[1]) ** 2

    tiny = float(jnp.finfo(dtype).eps)
    for x0, centre in [
        ((0, 0, 0), (1, 2, tiny)),
        ((1, 1e-30, 3), (1, 2, 3)),
        ((1e-30, 2, 1e-20), (1, 2, 3)),
    ]:
        result = mp.minimize(fun, x0, (np.array(centre, float),))
        assert result.success and np.allclose(result.x, centre, atol=1e-2), (x0, result)


@pytest.mark.slow
def test_the_derivative_holds_in_any_units(dtype):
    s = np.array([1e3, 1e-3])

    def solution(a):
        return mp.minimize(lambda x: jnp.sum(jnp.cosh(x / s - a)), s).x

    np.testing.assert_allclose(jax.jacfwd(solution)(2.0), s, rtol=1e-4)
    np.testing.assert_allclose(jax.jacrev(solution)(2.0), s, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 300])
def test_the_derivative_of_a_fit_in_awkward_units(x64, n):
    t, heights = np.linspace(0, 2e-8, 40)[:, None], np.geomspace(1e6, 1e-3, n - 1)
    y = heights * np.exp(-t / 5e-9)

    def solution(factor):
        def loss(p):
            return jnp.sum(((p[1:] * jnp.exp(-t / p[0]) - factor * y) / heights) ** 2)

        return mp.minimize(loss, np.array([6e-9, *0.8 * heights])).x

    slopes = jax.jacfwd(solution)(1.0)
    np.testing.assert_allclose(slopes[1:], heights, rtol=1e-6)
    assert abs(slopes[0]) < 1e-6 * 5e-9


def test_the_derivative_beside_a_bound():
    def solution(lower):
        return mp.minimize(lambda x: (x + 1) ** 2, 5e-4, lower=lower, gtol=1e-3).x

    assert jax.value_and_grad(solution)(0.0) == (0, 1)


@pytest.mark.slow
def test_objectives_without_a_second_derivative(x64):
    @jax.custom_vjp
    def opaque(x):
        return jnp.cosh(x - 1)

    opaque.defvjp(lambda x: (opaque(x), x), lambda x, g: (g * jnp.sinh(x - 1),))

    def frozen(x):  # Its gradient is right, and the slope of that gradient 0.
        value, slope = jax.lax.stop_gradient((jnp.cosh(x - 1), jnp.sinh(x - 1)))
        return value + slope * (x - jax.lax.stop_gradient(x))

    for term in opaque, frozen, lambda x: jnp.abs(x - 1) ** 1.9:
        result = mp.minimize(lambda x, term=term: jnp.sum(term(x)), [3.0, -1.0])
        assert result.success and np.allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("solve", "shape", "most"), [(mp.minimize, (8,), 2460), (mp.multistart, (64, 8), 3520)]
)
def test_the_program_stays_small(x64, solve, shape, most):
    """Each operation costs every user compile time. The oldest JAX writes the most."""

    def rosenbrock(x):
        return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)

    jaxpr = jax.make_jaxpr(lambda x: solve(rosenbrock, x, engine="lanes").x)(np.zeros(shape)).jaxpr
    assert most / 2 < sum(1 for _ in jaxprs.equations(jaxpr)) <= most


@pytest.mark.parametrize("engine", ["auto", "lanes"])
def test_exact_products_beside_a_run_that_takes_differences(engine):
    """A kink of power 1.5 at the minimum makes the exact product NaN there, in some runs only."""

    def fun(x, kink):
        return jnp.sum(jnp.cosh(x[:2] - 1)) + (x[0] - x[1]) ** 2 + jnp.abs(x[2] - kink) ** 1.5

    starts, kinks = np.tile([3.0, -1, 2], (8, 1)), np.arange(8.0) % 2 + 1
    mixed = mp.multistart(fun, starts, (), (kinks,), engine)
    assert mixed.success.all()
    np.testing.assert_allclose(mixed.x, np.c_[np.ones((8, 2)), kinks], atol=2e-3)
    for first in 0, 1:
        alike = mp.multistart(fun, starts, (), (np.full(8, kinks[first]),), engine)
        np.testing.assert_array_equal(mixed.nfev[first::2], alike.nfev[first::2])
        np.testing.assert_array_equal(mixed.x[first::2], alike.x[first::2])
