"""Constraints, errors and intervals on problems whose truth this library has not computed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jax_mpprp as mp
from bench import families

ENGINES = ["numpy", pytest.param("kernel", marks=pytest.mark.slow)]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", ["plain", "degenerate", "infeasible"])
def test_quadratic_programs_in_any_units(dtype, kind, engine):
    right, false, wrong = families.judge_programs(100, kind, dtype, engine=engine)
    assert right.mean() >= 0.95 and not false.any() and not wrong.any()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", families.CURVES)
def test_intervals_beside_a_scan_of_the_profile(name, engine):
    found, true = families.judge_intervals(name, 16, engine=engine)
    assert len(found) > 12 and not (families.wrong_ends(found, true) | np.isnan(found)).any()


@pytest.mark.parametrize("origin", [0, 2e9])
def test_a_shift_of_x_changes_neither_the_end_nor_the_status(x64, origin):
    def solve(*limits):
        apart = [mp.Constraint(lambda t: t[1] - t[0], **limit) for limit in limits]
        return mp.minimize(lambda t: jnp.sum((t - origin) ** 2), origin + start, constraints=apart)

    start = np.array([-70.0, 90])
    end = solve({"lower": 8})
    assert end.success and np.allclose([*(end.x - origin), end.multipliers[0]], [-4, 4, 8], 1e-3)
    assert solve({"lower": 8}, {"upper": 2}).status == mp.Status.INFEASIBLE


def test_multipliers_of_constraints_that_hold_x_at_zero(dtype):
    points = np.random.default_rng(3).normal(size=(40, 3)).astype(dtype)
    positive = mp.Constraint(lambda x, a: x, lower=0)
    for start in np.zeros(3), np.ones(3):
        ends = mp.minimize_each(
            lambda x, a: jnp.sum((x - a) ** 2), start, (mp.each(points),), constraints=positive
        )
        assert ends.success.all()
        np.testing.assert_allclose(ends.multipliers[0], -2 * points.clip(max=0), atol=1e-3)


def test_the_derivative_in_a_limit_is_its_multiplier(x64):
    def least(limit):
        above = mp.Constraint(lambda x: x, lower=limit)
        return mp.minimize(lambda x: jnp.sum((x - point) ** 2), np.ones(3), constraints=above).fun

    point = np.array([-0.7, -0.01, 0.4])
    np.testing.assert_allclose(jax.grad(least)(jnp.zeros(3)), [1.4, 0.02, 0], atol=1e-6)


def test_a_variable_that_enters_squared_and_fits_to_zero_has_a_wide_interval():
    t, y = np.linspace(0, 1, 9), -np.linspace(0, 1, 9)
    result = mp.fit(lambda p, t: p**2 * t, 1.0, t, y, sigma=2, intervals=0.95)
    rise = scipy.stats.chi2.ppf(0.95, 1)
    end = scipy.optimize.brentq(lambda p: ((p**2 + 1) ** 2 - 1) * (t @ t) / 4 - rise, 0, 9)
    np.testing.assert_allclose(result.interval, [-end, end], 1e-2)


def test_an_interval_of_two_points_among_a_million_in_float32():
    rare = np.append(np.zeros(10**6), [1, 1]).astype("f4")
    counts = np.append(np.random.default_rng(1).poisson(9, 10**6), [2, 2]).astype("f4")
    options = {"loss": "poisson", "intervals": 0.6827, "lower": 1e-6}
    result = mp.fit(lambda p, r: jnp.where(r > 0, p[1], p[0]), [5, 1], rare, counts, **options)

    def rise(mean):
        return 4 * (mean - 2 - 2 * np.log(mean / 2)) - 1

    ends = [scipy.optimize.brentq(rise, *bracket) for bracket in ((0.1, 2), (2, 9))]
    np.testing.assert_allclose([side[1] for side in result.interval], ends, 1e-2)


def stretched(p, t):
    return p[0] * jnp.exp(-((t / p[1]) ** p[2]))


def test_derived_errors_at_zero_of_complex_values_and_through_a_custom_rule():
    t = np.linspace(0, 5, 20)
    y = np.asarray(stretched([4, 2, 0.6], t)) + np.random.default_rng(0).normal(0, 0.05, 20)
    result = mp.fit(stretched, [3, 1, 0.8], t, y)
    errors = np.asarray(result.stderr)
    assert result.derive(lambda p: stretched(p, t))[1][0] == pytest.approx(errors[0])
    assert result.derive(lambda p: p[0] + 2j * p[1])[1] == pytest.approx(errors[0] + 2j * errors[1])
    triple = jax.custom_vjp(lambda v: 3 * v)
    triple.defvjp(lambda v: (3 * v, None), lambda _, g: (3 * g,))
    assert result.derive(lambda p: triple(p[2]))[1] == pytest.approx(3 * errors[2])


def test_what_depends_on_a_variable_on_its_bound_has_no_error():
    t = np.linspace(0, 4, 16)
    result = mp.fit(lambda p, t: p[0] + p[1] * t, [1, 1], t, 3 - t / 99, sigma=2, lower=[None, 0])
    np.testing.assert_allclose(result.derive(lambda p: 10 * p)[1], [5, np.nan], 1e-6)
