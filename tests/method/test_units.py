"""Fits come out right in any units, and a run that finds no minimum says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import gammaln

import jax_mpprp as mp
from bench.workloads import MISRA1A, million
from jax_mpprp import Status
from jax_mpprp._method import scaling


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


def lifetime(p, t):
    return p[0] * jnp.exp(-t / p[1])


def straight(p, t):
    return p[0] + p[1] * t


def squares(p, model, t, y, weight):
    return weight * jnp.sum((model(p, t) - y) ** 2)


@pytest.mark.parametrize(
    ("model", "end", "answer", "x0"),
    [
        (decay, 5, (2e-4, 0.5), (1e-4, 1)),
        (straight, 1e9, (10, 5e-9), (0, 0)),
        (straight, 1e9, (10, 5e-9), (1, 1)),
        (straight, 1e-6, (10, 5e6), (0, 0)),
        (lifetime, 2e-8, (1e6, 5e-9), (1e6, 1e-8)),
        (lifetime, 2e-8, (1e6, 5e-9), (5e5, 1e-8)),
    ],
)
def test_exact_fits_far_from_unit_scale(dtype, model, end, answer, x0):
    t = np.linspace(0, end, 40)
    for weight in (1.0, 1 / 40):
        result = mp.minimize(squares, x0, (model, t, model(np.array(answer), t), weight))
        assert result.success
        np.testing.assert_allclose(result.x, answer, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["kernel", "lanes"])
def test_a_batch_of_small_amplitudes(engine):
    t, heights = np.linspace(0, 5, 40), np.geomspace(1e-2, 1e-9, 50)
    result = mp.multistart(
        lambda p, y: jnp.mean((decay(p, t) - y) ** 2),
        np.tile([1e-4, 1], (50, 1)),
        batched_args=heights[:, None] * np.exp(-0.5 * t),
        engine=engine,
    )
    assert result.success.all()
    np.testing.assert_allclose(result.x, np.column_stack([heights, 0 * heights + 0.5]), rtol=1e-3)


def test_the_tiny_height_of_a_steep_exponential_is_not_taken_for_zero(dtype):
    t = np.linspace(0, 4, 30)
    starts = np.random.default_rng(0).uniform(-9, 9, (300, 2))
    ends = mp.multistart(squares, starts, (decay, t, 2 * np.exp(-t), 1.0), maxfev=2000)
    assert ends.success.mean() > 0.6
    np.testing.assert_allclose(ends.x[ends.success] - np.array([2, 1]), 0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 200])
def test_an_answer_twelve_decades_below_the_start_is_not_taken_for_zero(n):
    starts = np.random.default_rng(0).normal(size=(10, n))
    ends = mp.multistart(lambda x: 1 + jnp.sum((1e12 * x - 1) ** 2), starts)
    # Among many variables, a fall of 26 decades can make the verdict's products underflow.
    assert ends.success.all() if n == 3 else ends.success.any()
    np.testing.assert_allclose(ends.x[ends.success], 1e-12, rtol=1e-3)


def test_a_peak_that_has_left_its_data_is_no_minimum(dtype):
    t = np.linspace(400, 500, 35)
    y = 0.37 * np.exp(-(((t - 451) / 6) ** 2))
    starts = np.array([[0.1, centre, 14] for centre in [470, *np.linspace(490, 505, 100)]])
    ends = mp.multistart(lambda p: jnp.sum((peak([*p, 0], t) - y) ** 2), starts)
    assert ends.success.any() and (ends.fun[ends.success] < 0.999 * y @ y).all()


def test_flat_minima_above_zero_are_no_plateaus(dtype):
    def fun(x, centre, power):
        return 1 + jnp.abs(x[0] - centre) ** power  # The second variable is not used.

    for centre, power, start in [(0, 2, 1e-12), (0, 2, 1e-3), (0, 4, 3), (0, 8, 3), (1, 8, 3)]:
        result = mp.minimize(fun, [start, 1], (float(centre), float(power)))
        assert result.success and result.fun < 1 + 1e-6, (centre, power, start)


def peak(p, t):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3]


def saturation(p, t):
    return p[0] * t / (p[1] + t) + p[2] * jnp.cos(t) + p[3]


def in_units(b, unit, model, t, y, weight):
    return squares(b / unit, model, t, y, weight)


@pytest.mark.slow
@given(
    st.integers(0, 2**32 - 1),
    st.booleans(),
    st.sampled_from([peak, saturation]),
    st.lists(st.integers(-6, 6), min_size=5, max_size=5),
)
def test_units_change_neither_the_answer_nor_the_verdict(seed, double, model, decades):
    rng, t = np.random.default_rng(seed), np.linspace(0, 5, 40)
    truth = rng.uniform([2, 1.5, 0.7, 0.5], [4, 3, 1.2, 1])
    x0 = truth * rng.uniform(0.8, 1.25, 4)
    with jax.enable_x64(True):
        y = np.asarray(model(truth, t)) + rng.normal(0, 0.03, 40)
        expected = scipy.optimize.least_squares(
            lambda p: model(p, t) - y, truth, method="lm", xtol=1e-14, ftol=1e-14
        ).x
    with jax.enable_x64(double):
        for *unit, weight in (np.ones(5), 10.0 ** np.array(decades)):
            unit = np.array(unit)
            result = mp.minimize(in_units, x0 * unit, (unit, model, t, y, weight))
            assert result.success
            np.testing.assert_allclose(result.x / unit, expected, rtol=1e-5 if double else 1e-3)


def weighted(x, weight, centre):
    return jnp.sum(weight * (jnp.cosh(x / centre - 1) - 1 + (x / centre - 1) ** 2))


@pytest.mark.slow
@given(st.integers(0, 2**32 - 1), st.booleans(), st.sampled_from([0, 5, "auto"]))
def test_success_needs_evidence_in_every_variable(seed, double, memory):
    rng = np.random.default_rng(seed)
    weight, centre = 10.0 ** rng.integers(-6, 7, (2, 3))
    with jax.enable_x64(double):
        result = mp.minimize(
            weighted, centre * rng.uniform(0.3, 3, 3), (weight, centre), memory=memory
        )
        assert result.success or memory != "auto"
        assert not result.success or np.allclose(result.x, centre, rtol=1e-3, atol=0)


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_many_variables_in_many_units(dtype, start):
    centre = 10.0 ** np.random.default_rng(0).integers(-4, 5, 300)

    def fun(x):
        error = x / centre - 1
        return jnp.sum(error**2) + jnp.sum(jnp.diff(error) ** 2)

    result = mp.minimize(fun, start * centre)
    assert result.success and np.allclose(result.x, centre, rtol=1e-3, atol=0)


@pytest.mark.slow
def test_a_large_regression_on_raw_data_needs_few_evaluations(x64):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(900, 300)), 1.0 * rng.integers(2, size=900)
    expected = np.zeros(300)
    for _ in range(8):  # Newton's method
        p = 1 / (1 + np.exp(-x @ expected))
        expected -= np.linalg.solve(x.T * p * (1 - p) @ x, x.T @ (p - y))
    for decades in (1, 3):
        units = 10 ** rng.uniform(-decades, decades, 300)
        result = mp.minimize(logistic_loss, rng.normal(0, 0.1, 300) / units, (x * units, y))
        assert result.success and result.nfev < 600
        np.testing.assert_allclose(result.x * units, expected, atol=1e-6)


LEAPS = {
    "plateau": (lambda u: (jnp.tanh(u) - 0.5) ** 2, -4.0, np.arctanh(0.5)),
    "mirrored plateau": (lambda u: (jax.nn.sigmoid(u) - 0.1) ** 2, 9.0, -np.log(9)),
    "pole": (lambda x: x + 4 / x, 10.0, 2),
    "far pole": (lambda x: x + 4 / x, 60.0, 2),
    "shifted pole": (lambda x: x + 1 / (x - 5), 12.0, 6),
}


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-5}, {"memory": 0}], ids=str)
def test_no_leap_over_the_minimum(dtype, options):
    def fun(x, which):
        return jax.lax.switch(which, [case[0] for case in LEAPS.values()], x)

    for which, (name, (_, x0, answer)) in enumerate(LEAPS.items()):
        result = mp.minimize(fun, x0, which, **options)
        assert result.success and abs(result.x - answer) < 1e-3, name


def logistic_loss(w, x, y):
    return jnp.sum(jax.nn.softplus(x @ w) - y * (x @ w))


@pytest.mark.slow
def test_separable_classes_run_away(dtype):
    softplus = jax.nn.softplus
    x = np.column_stack([np.ones(8), [-3, -2, -1, -0.5, 1, 2, 3, 4], [0, 0, 0, 0, 0, 0, 1, 1]])
    for result in [
        mp.minimize(lambda w: softplus(-w) + softplus(-2 * w), 0.0),
        mp.minimize(lambda w: 1 + jnp.exp(-w), 0.0),
        mp.minimize(logistic_loss, np.zeros(3), (x, 1.0 * (x[:, 1] > 0))),
        # Only the last covariate separates, and only some of the rows.
        mp.minimize(logistic_loss, np.zeros(3), (x, np.array([0, 1, 0, 1, 1, 0, 1, 1.0]))),
    ]:
        assert not result.success and "runs away" in result.message, result


@pytest.mark.parametrize("n", [4, pytest.param(20, marks=pytest.mark.slow)])
def test_a_batch_sees_that_one_covariate_separates_some_rows(dtype, n):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(10 * n + 30, n)), rng.integers(0, 2, 10 * n + 30)
    x[:, 0], some, starts = 1, rng.uniform(size=len(y)) < 0.3, rng.normal(size=(50, n))

    def signed(w, rows):
        return jnp.sum(jax.nn.softplus(rows @ w))

    # In the second, the intercept and the covariate run away together. The third has a minimum.
    for column, least, most in [(some & y, 0, 0), (1 - (some & y), 0, 0.15), (some, 1, 1)]:
        x[:, 1] = column
        share = mp.multistart(signed, starts, (x * (1 - 2 * y[:, None]),)).success.mean()
        assert least <= share <= most


@pytest.mark.slow
def test_exponential_growth_gives_a_logistic_curve_no_limit(dtype):
    t, starts = np.linspace(0.1, 5, 30), np.random.default_rng(0).uniform(0.5, 3, (100, 2))
    y = np.exp(1.1 * t) / 50
    ends = mp.multistart(lambda p: jnp.sum((p[0] / (1 + jnp.exp(p[1] - t)) - y) ** 2), starts)
    assert ends.success.mean() < 0.05


@pytest.mark.slow
def test_a_slope_that_underflows_among_many_variables(x64):
    starts = np.random.default_rng(1).normal(size=(30, 300))
    ends = mp.multistart(lambda x: 1 / (1 + x[0] ** 2) + jnp.sum((x[1:] - 1) ** 2), starts)
    assert not ends.success.any()


@pytest.mark.slow
def test_flat_minima_are_successes(dtype):
    funs = [
        lambda x: (jnp.sum(x) - 3) ** 2 + 1,
        lambda x: (x[0] * x[1] - 3) ** 2,
        lambda x: (x[0] - 1) ** 2,
        lambda x: jnp.sum(jax.nn.relu(x - 1) ** 2),
        lambda x: jnp.sum(x**4),
    ]
    for which, lowest in enumerate([1, 0, 0, 0, 0]):
        result = mp.minimize(lambda x, i: jax.lax.switch(i, funs, x), [3, 2, 0.5], which)
        assert result.success and abs(result.fun - lowest) < 1e-5, result
    cluster = mp.minimize(mp.problems.lennard_jones, np.eye(4, 3))
    assert cluster.success and abs(cluster.fun + 6) < 1e-5


@pytest.mark.slow
def test_a_penalty_that_ends_is_told_from_a_tail_that_fades(dtype):
    def fun(x, which, constant):
        walls = [lambda u: jax.nn.relu(-u) ** 2, lambda u: jax.nn.relu(-u) ** 3]
        walls += [
            lambda u: jnp.exp(-u),
            lambda u: jax.nn.softplus(-u),
            lambda u: 6 - jnp.tanh(u / 8),
        ]
        wall = jax.lax.switch(which, walls, x[0] - 1.3 + 0.4 * x[1])
        return constant + wall + (x[1] - 0.4 * x[0] - 2) ** 2

    starts = np.random.default_rng(0).uniform(-6, -2, (40, 2))
    for constant in (0.0, 5.0):
        for which, has_minimum in enumerate([True, True, False, False, False]):
            ends = mp.multistart(fun, starts, (np.array(which), constant))
            assert (ends.success == has_minimum).all(), (which, constant)


def test_a_gradient_that_grows_by_hundreds_of_decades(x64):
    t = np.linspace(0, 10, 50)
    y = 3 * np.exp(-((t - 5) ** 2) / 2)
    result = mp.minimize(lambda p: jnp.sum((peak([*p, 0], t) - y) ** 2), [1, 40, 2**0.5])
    assert result.status != Status.LINE_SEARCH_FAILED and result.fun < 0.7 * y @ y


def test_a_start_on_a_plateau_is_no_success(dtype):
    result = mp.minimize(lambda x: 1 - jnp.exp(-((x - 500) ** 2)), 1.0)
    assert not result.success and "plateau" in result.message


def test_a_variable_whose_effect_has_faded_is_brought_back(x64):
    result = mp.minimize(lambda x: (x[0] - 1) ** 2 + (jnp.exp(-10 * x[1]) - 0.5) ** 2, [3, 8])
    assert result.success and np.allclose(result.x, [1, np.log(2) / 10])


@pytest.mark.parametrize(
    ("start", "scale"), [([5e5, 1e-8, 30], [5e5, 1, 30]), ([5, 0.2, 30], [1, 1, 1])]
)
def test_equal_slopes_scale_only_the_large_variables_of_a_wide_start(start, scale):
    (found,) = scaling.choose((jnp.array(start),), jnp.array(1.0), (jnp.ones(3),), by_slopes=True)
    assert np.allclose(found, scale)


def test_one_check_ends_a_run_of_many_variables_whose_value_falls_to_0(x64):
    problem = mp.problems.get("P30", 100)
    checked, bare = (mp.minimize(problem.fun, problem.x0, gtol=gtol) for gtol in (None, 1e-9))
    assert checked.status == Status.CONVERGED and checked.nfev < bare.nfev + 30


def test_one_check_is_enough_for_a_run_that_keeps_no_spare_vector(x64):
    result = mp.minimize(million().fun, np.repeat([-1.2, 1], 70_000))
    assert result.success and result.nfev < 120 and np.allclose(result.x, 1, atol=1e-8)


def test_a_minimum_at_0_in_many_variables_is_a_success(dtype):
    weights = np.geomspace(1, 1e4 if dtype == np.float64 else 10, 20)
    starts = np.random.default_rng(0).normal(size=(100, 20))
    result = mp.multistart(lambda x: jnp.sum(weights * x**2 + x**4), starts)
    assert result.success.mean() > 0.95 and np.abs(result.x).max() < 1e-6


def test_a_start_beside_a_narrow_peak_is_no_success():
    t = np.linspace(0.1, 4, 32)
    y = 2 * np.exp(-(((t - 2) / 0.7) ** 2))

    def loss(p):
        return jnp.sum((p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) - y) ** 2)

    # Both have no gradient at all. The second looks like a saddle to a long probe.
    for start in ([4.1651, -3.8336, 0.2694], [1.4e-3, 977.62, 98.164]):
        result = mp.minimize(loss, start)
        assert not result.success or result.fun < 1e-6


@pytest.mark.slow
def test_a_network_in_float32_is_not_blamed_on_its_gradient():
    t, rng = jnp.linspace(0, 2, 24), np.random.default_rng(0)

    def u(p, t):
        return 1 + t * (jnp.tanh(p[0] * t + p[1]) @ p[2])

    def residual(p):
        return jnp.mean(jax.vmap(lambda t: jax.grad(u, 1)(p, t) + u(p, t))(t) ** 2)

    for gtol in (None, 1e-9):
        result = mp.minimize(residual, rng.normal(size=(3, 8)), gtol=gtol)
        assert result.fun < 1e-6 and result.status != Status.LINE_SEARCH_FAILED
        assert "Check the gradient" not in result.message and "float64" in result.message


def test_advice_is_not_already_taken():
    def kinked(x):
        return jnp.where(x[0] > 0.3, 2 * x[0] - 0.6, 0.3 - x[0]) + 1

    def message(memory):
        stuck, spent = (mp.minimize(kinked, [1], memory=memory, gtol=0, maxiter=n) for n in (99, 0))
        assert (stuck.status, spent.status) == (Status.PRECISION_LIMIT, Status.MAXITER)
        return stuck.message + spent.message

    assert "float64" in message(0) and "memory=10" in message(0)
    with jax.enable_x64(True):
        assert "float64" not in message(10) and "memory" not in message(10) + message("auto")


def test_nan_in_the_data_and_the_edge_of_the_domain():
    result = mp.minimize(lambda m, y: jnp.sum((m - y) ** 2), 0.0, np.array([1, np.nan]))
    assert result.status == Status.NONFINITE and "data" in result.message
    for gtol in (None, 1e-5):
        result = mp.minimize(lambda x: x + (x - 1) ** 1.5, 2.0, gtol=gtol)
        assert not result.success and "edge of the domain" in result.message


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + x[1] ** 2


@pytest.mark.slow
def test_a_run_leaves_a_saddle_wherever_a_budget_cuts_it(x64):
    def fun(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2

    whole = mp.minimize(fun, [1.0, 0.0])
    assert whole.success and np.allclose(np.abs(whole.x), [0, 1], atol=1e-6)
    for budget in range(1, int(whole.nfev)):
        short = mp.Solver(fun, maxfev=budget)
        state = short.run(short.init([1.0, 0.0]))
        assert not state.success and state.nfev <= budget
        assert state.fun == pytest.approx(fun(state.x))
        assert mp.Solver(fun).run(state).fun < 1e-12


@pytest.mark.slow
def test_a_saddle_is_not_listed_as_a_minimum(dtype):
    starts = [[0, 0], [0, 1], [1, 0], [-2, 1]]
    result = mp.multistart(wells, starts)
    minima = mp.distinct_minima(result)
    np.testing.assert_allclose(np.abs(minima.x), [[1, 0]] * 2, atol=1e-4)
    assert minima.count.sum() == 4
    assert "1 may be a saddle" in repr(
        mp.distinct_minima(mp.multistart(wells, starts[::3], gtol=1e-4))
    )
    many = mp.multistart(lambda x: jnp.sum(x[1:] ** 2) + (x[0] ** 2 - 1) ** 2, np.zeros((1, 100)))
    assert mp.distinct_minima(many).fun < 1e-9


def test_resampled_fits_on_the_kernel_agree_with_least_squares(x64):
    pressure, volume = MISRA1A
    rows = np.random.default_rng(0).integers(0, 14, (10_000, 14))

    def residuals(b, x, y, exp=jnp.exp):
        return b[0] * (1 - exp(-b[1] * x)) - y

    starts, data = np.tile([500, 1e-4], (len(rows), 1)), (pressure[rows], volume[rows])
    result = mp.multistart(lambda *a: jnp.sum(residuals(*a) ** 2), starts, (), data, "kernel")
    assert result.success.all()
    for x, row in zip(result.x[:20], rows, strict=False):
        tight = {"x_scale": [240, 5e-4], "xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
        args = pressure[row], volume[row], np.exp
        expected = scipy.optimize.least_squares(residuals, [240, 5e-4], args=args, **tight).x
        np.testing.assert_allclose(x, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("n", "fun", "expected"),
    [
        (5, jnp.sum, "dense"),
        (60, lambda x: jnp.sum(jnp.exp(jnp.outer(x, x))), "dense"),
        (1000, lambda x: jnp.sum(jnp.exp(jnp.sin(x))), 10),
        (1000, lambda x: jnp.sum(x**2), 0),
        (200_000, lambda x: jnp.sum(jnp.exp(jnp.sin(x))), 0),
    ],
)
def test_auto_weighs_the_metric_against_the_objective(n, fun, expected):
    def numbers_kept(**options):
        state = jax.eval_shape(mp.Solver(fun, **options).init, np.ones(n))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    if expected == "dense":
        assert n * n <= numbers_kept() - numbers_kept(memory=0) <= 2 * n * n + n + 1
    else:
        assert numbers_kept() - numbers_kept(memory=expected) == (n if n < 100_000 else 0)


@pytest.mark.slow
def test_a_minimum_where_large_terms_cancel_is_a_success(dtype):
    rng = np.random.default_rng(0)
    matrix, answer = rng.normal(size=(30, 12)), rng.normal(size=12)
    gram = matrix.T @ matrix

    def expanded(x):
        return x @ (gram @ x) - 2 * (gram @ answer) @ x + answer @ gram @ answer

    result = mp.multistart(expanded, rng.normal(size=(200, 12)))
    assert result.success.all()
    np.testing.assert_allclose(result.x - answer, 0, atol=30 * jnp.finfo(dtype).eps ** 0.5)


def test_an_exact_fit_with_coefficients_of_zero_is_a_success_in_any_units():
    powers = np.linspace(0.1, 4, 32)[:, None] ** np.arange(3)
    units = 10 ** np.random.default_rng(2).uniform(-6, 6, (300, 3))
    ends = mp.multistart(
        lambda p, unit: jnp.sum((powers @ (p * unit) - powers[:, 1]) ** 2),
        np.ones((300, 3)),
        batched_args=units,
    )
    assert ends.success.mean() > 0.96
    np.testing.assert_allclose((ends.x * units)[ends.success] - np.array([0, 1, 0]), 0, atol=1e-4)


@pytest.mark.slow
def test_terms_that_cancel_at_the_origin_are_no_kink(x64):
    starts = np.random.default_rng(0).normal(size=(400, 4))
    ends = mp.multistart(lambda x: jnp.sum(jnp.exp(x) - x - 1), starts)
    assert ends.success.mean() > 0.93
    np.testing.assert_allclose(ends.x, 0, atol=1e-6)


@pytest.mark.slow
def test_a_dip_in_gross_noise_is_seldom_a_success():
    """Student's t tends to the normal law, which fits uniform data best."""
    y = np.random.default_rng(1).uniform(-1, 1, 60)

    def student(p):
        half = jnp.exp(p[1]) / 2
        spread = (half + 0.5) * jnp.log1p((y * jnp.exp(-p[0])) ** 2 / (2 * half))
        return jnp.sum(gammaln(half) - gammaln(half + 0.5) + jnp.log(half) / 2 + p[0] + spread)

    limit = 30 * (1 + np.log(np.mean(y**2)))
    ends = mp.multistart(student, np.random.default_rng(1).normal(size=(500, 2)))
    impossible = ends.fun < limit - 1
    assert impossible.sum() > 100 and ends.success[impossible].mean() < 0.08


@pytest.mark.slow
def test_rounding_of_x_is_not_blamed_on_the_gradient():
    def chained(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    result = mp.multistart(chained, np.random.default_rng(1).normal(0, 1.5, (16_000, 5)))
    assert not (result.status == Status.LINE_SEARCH_FAILED).any()


def charges_on_a_sphere(x):
    points = x / jnp.linalg.norm(x, axis=1, keepdims=True)
    i, j = np.triu_indices(len(x), 1)
    return jnp.sum(1 / jnp.linalg.norm(points[i] - points[j], axis=1))


@pytest.mark.slow
def test_an_objective_that_normalizes_its_variables_does_not_run_away(dtype):
    result = mp.multistart(charges_on_a_sphere, np.random.default_rng(0).normal(size=(200, 4, 3)))
    np.testing.assert_allclose(result.fun, 6 / np.sqrt(8 / 3), rtol=1e-5)  # A tetrahedron.
    assert result.success.mean() > 0.95


WITHOUT_MINIMUM = [
    lambda x: (1 - x[0]) ** 2 * jnp.exp(-2 * x[1]) / 2 + x[1],  # A variance that collapses.
    lambda x: 1 / (1 + x[0] ** 2) + x[1] ** 2,  # The slope underflows before f does.
    lambda x: -jnp.log1p(x[0] ** 2) + x[1] ** 2,
    lambda x: (x[0] - 1) ** 5 + (x[1] - x[0]) ** 2,
    lambda x: jnp.sum((x - 1) ** 2) + jax.lax.stop_gradient(jnp.sum(x)),  # Not where g = 0.
]


@pytest.mark.slow
def test_where_the_gradient_vanishes_need_not_be_a_minimum(dtype):
    def fun(x, kind):
        return jax.lax.switch(kind, WITHOUT_MINIMUM, x)

    starts = np.random.default_rng(0).normal(0, 2, (100, 2))
    results = [mp.multistart(fun, starts, (kind,)) for kind in range(len(WITHOUT_MINIMUM))]
    collapsed, *others = (int(result.success.sum()) for result in results)
    assert collapsed <= 3 and others == [0] * 4
    assert np.mean(results[-1].status == Status.LINE_SEARCH_FAILED) > 0.95


def test_a_valley_too_gentle_for_float32_is_no_success_until_its_floor_is_level():
    """Meyer's thermistor model, whose rounded gradient hides the curvature along the valley."""
    heat, rng = np.linspace(50, 125, 16), np.random.default_rng(0)
    true = np.array([5.6e-3, 6200, 345])

    def residuals(b, xp=np):
        return b[0] * xp.exp(b[1] / (heat + b[2])) - data

    data = true[0] * np.exp(true[1] / (heat + true[2])) + rng.normal(0, 2.5, 16)
    least = 2 * scipy.optimize.least_squares(residuals, true, x_scale=true, xtol=1e-14).cost
    units = 10.0 ** rng.integers(-6, 7, (50, 3))
    ends = mp.multistart(
        lambda x, unit: jnp.sum(residuals(x / unit, jnp) ** 2),
        [0.02, 4000, 250] * units,
        batched_args=(units,),
    )
    excess = np.array([np.sum(residuals(b) ** 2) / least - 1 for b in np.asarray(ends.x) / units])
    assert np.all(excess[np.asarray(ends.success)] < 1e-2) and np.median(excess) < 1e-2
