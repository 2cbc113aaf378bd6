"""Constraints, against closed forms, published solutions and SciPy."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jax_mpprp as mp
from jax_mpprp import Constraint

slow = pytest.mark.slow
WHOLE = Constraint(lambda x, *_: x.sum(), equal=1)
COUNTS = np.array([50.0, 30, 15, 5])


def first(x, *_):
    return x[0]


def squared(x, *_):
    return x @ x


def total(x, *_):
    return x.sum()


def multinomial(p, counts):
    return -counts @ jnp.log(p)


def hs71(z, units):
    x = z / units[:4]
    return units[4] * (x[0] * x[3] * x[:3].sum() + x[2])


def hs71_constraints(z, units):
    x = z / units[:4]
    return units[5:] * jnp.array([x.prod(), x @ x])


@given(st.lists(st.integers(-4, 4), min_size=7, max_size=7))
def test_a_published_problem_in_any_units(powers):
    """Problem 71 of Hock and Schittkowski."""
    u = 10.0 ** np.array(powers)
    limits = Constraint(hs71_constraints, lower=u[5:] * [25, 40], upper=u[5:] * [np.inf, 40])
    with jax.enable_x64(True):
        options = {"lower": u[:4], "upper": 5 * u[:4], "constraints": limits, "engine": "numpy"}
        end = jax.device_get(mp.minimize(hs71, u[:4] * [1, 5, 5, 1], (u,), **options))
        slopes = jax.grad(hs71)(end.x, u)
    assert end.success and end.nfev < 200
    np.testing.assert_allclose(end.x / u[:4], [1, 4.7429996, 3.8211500, 1.3794083], 1e-6)
    np.testing.assert_allclose([end.fun / u[4], *end.jac], [17.0140173, *slopes], 1e-7)
    np.testing.assert_allclose(end.multipliers[0] * u[5:] / u[4], [0.552294, -0.161469], 1e-5)


def on_simplex(target):
    """The projection, by sorting."""
    high = np.sort(target)[::-1]
    return np.maximum(target - np.max((np.cumsum(high) - 1) / np.arange(1, len(high) + 1)), 0)


OPTIONS = [
    {},
    {"gtol": 1e-5},
    {"ftol": 1e-6},
    {"memory": 0},
    {"memory": 3},
    {"autodiff": "forward"},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_projection_on_the_simplex_with_any_option(dtype, options):
    target = np.array([0.9, 0.5, -0.4, 0.3])

    def distance(w):
        return jnp.sum((w - target) ** 2), w[0]

    end = mp.minimize(
        distance, np.ones(4), lower=0, constraints=WHOLE, has_aux=True, history=200, **options
    )
    assert end.x[2] == 0 and end.violation < 1e-5 and end.aux == end.x[0]
    assert end.success or "gtol" in options and end.status == mp.Status.PRECISION_LIMIT
    np.testing.assert_allclose(end.x, on_simplex(target), atol=1e-4)
    np.testing.assert_allclose(end.history.fun[np.array([0, end.nit])], [2.71, end.fun], 1e-6)


def test_many_variables_and_constraints(x64):
    y = np.linspace(1, 2, 1000) + np.random.default_rng(0).normal(0, 1e-3, 1000)
    end = mp.minimize(lambda x: squared(x - y), y, constraints=Constraint(jnp.diff, lower=0))
    assert end.success and end.nfev < 4000  # From 650 to 2,200, with the seed and the rounding.
    np.testing.assert_allclose(end.x, scipy.optimize.isotonic_regression(y).x, atol=1e-8)


def test_nothing_is_evaluated_outside_the_bounds():
    seen = []

    def ring(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return x @ x

    end = mp.minimize(
        total, [5.0, -5], lower=0, upper=[1, 3], constraints=Constraint(ring, lower=4)
    )
    assert end.success and np.all((np.array(seen) >= 0) & (np.array(seen) <= [1, 3]))
    np.testing.assert_allclose(end.x, [0, 2], 1e-4)


@pytest.mark.parametrize("steepness", [1, 1e6])
def test_a_start_where_every_gradient_is_zero(dtype, steepness):
    ring = Constraint(squared, equal=1)
    end = mp.minimize(lambda x: steepness * (x[0] ** 2 + 2 * x[1] ** 2), [0, 0], constraints=ring)
    assert end.success
    np.testing.assert_allclose([*abs(end.x), end.multipliers[0] / steepness], [1, 0, 1], atol=1e-3)


def test_a_limit_far_from_the_start(dtype):
    end = mp.minimize(squared, [0, 0], constraints=Constraint(total, lower=2e6))
    assert end.success and np.allclose(end.x, 1e6, 1e-4)


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-4}], ids=str)
def test_contradictions_are_named(dtype, options):
    limits = [Constraint(first, upper=9), Constraint(total, lower=2), Constraint(total, upper=1)]
    end = mp.minimize(squared, [1.0, 2], constraints=limits, **options)
    assert end.status == mp.Status.INFEASIBLE and not end.success and end.nfev < 100
    assert "in constraints[1] and constraints[2]." in end.message
    np.testing.assert_allclose(end.violation, 0.5, 0.1)
    with_bounds = mp.minimize(squared, [0, 0], upper=0.25, constraints=WHOLE, **options)
    assert with_bounds.status == mp.Status.INFEASIBLE and with_bounds.x.tolist() == [0.25, 0.25]


@pytest.mark.slow
def test_no_minimum_is_no_success(dtype):
    ray = mp.minimize(first, [0, 0], constraints=WHOLE)
    assert ray.status == mp.Status.UNBOUNDED
    tail = mp.minimize(first, [1, 1], lower=0, constraints=Constraint(jnp.prod, lower=1))
    assert not tail.success
    root = Constraint(lambda x: jnp.sqrt(x[0]), lower=1)
    assert mp.minimize(squared, [-1, 1], constraints=root).status == mp.Status.NONFINITE


def test_a_budget_says_that_x_is_not_feasible():
    for options in ({"maxfev": 1}, {"maxfev": 6}, {"maxiter": 1}, {"callback": lambda _: True}):
        end = mp.minimize(squared, [3.0, 4], constraints=WHOLE, **options)
        assert not end.success and "does not meet" in end.message
        assert end.nfev <= options.get("maxfev", 9) and end.nit <= options.get("maxiter", 9)
        np.testing.assert_allclose(
            [end.fun, end.violation], [squared(end.x), abs(end.x.sum() - 1)], 1e-5
        )


@pytest.mark.parametrize(
    "engine", ["numpy", pytest.param("kernel", marks=slow), pytest.param("jit", marks=slow)]
)
def test_a_limit_for_each_run(dtype, engine):
    radii = np.array([1, 2, -1, 3.0])

    def solve(radii):
        ring, chosen = Constraint(squared, equal=mp.each(radii)), engine.replace("jit", "lanes")
        return mp.minimize_each(total, [1, 0], constraints=ring, errors="nll", engine=chosen)

    ends = (jax.jit(solve) if engine == "jit" else solve)(radii)
    assert ends.success.tolist() == [True, True, False, True] and ends.status[2] == 13
    good, r = ends[ends.success], radii[radii > 0]
    found = [good.fun, good.multipliers[0], good.stderr[:, 0]]
    np.testing.assert_allclose(
        found, [-((2 * r) ** 0.5), -((2 * r) ** -0.5), (r / 8) ** 0.25], 1e-3
    )


def test_an_infeasible_run_is_never_the_best():
    def wavy(x):
        return x**2 * (x - 3) ** 2 + 1 - x / 3 * 2

    ends = mp.multistart(lambda x: 1e-3 * x, [-0.1, 3.1], constraints=Constraint(wavy, upper=0))
    assert ends.status[0] == mp.Status.INFEASIBLE and ends.fun[0] < ends.fun[1]
    assert ends.best().success and mp.distinct_minima(ends).labels.tolist() == [-1, 0]
    none = mp.multistart(lambda x: 1e-3 * x, [-0.1, 3.1], constraints=Constraint(wavy, upper=-2))
    assert none.best().violation == none.violation.min() < 1.1


@pytest.mark.parametrize("copies", [1, 2])
def test_errors_on_the_simplex_are_the_multinomial_s(dtype, copies):
    limits = [*[WHOLE] * copies, Constraint(first, upper=0.99)]
    options = {"lower": 1e-6, "constraints": limits, "errors": "nll", "intervals": 0.9}
    end, p = mp.minimize(multinomial, np.ones(4), (COUNTS,), **options), COUNTS / 100
    assert end.success and end.multipliers[-1] == 0
    np.testing.assert_allclose(sum(end.multipliers), -100, 1e-3)
    np.testing.assert_allclose(end.covariance, (np.diag(p) - np.outer(p, p)) / 100, 2e-3)
    for q in map(np.asarray, end.interval):  # Each profile is a binomial's.
        rise = COUNTS * np.log(p / q) + (100 - COUNTS) * np.log((1 - p) / (1 - q))
        np.testing.assert_allclose(rise, 1.6448536**2 / 2, 5e-3)


def test_an_interval_ends_at_a_limit(x64):
    below = Constraint(lambda x: 2 * x, upper=2)
    options = {"constraints": below, "errors": "chi2", "intervals": 0.6826895}
    end = mp.minimize(lambda x: (x - 2) ** 2, 0.0, **options)
    np.testing.assert_allclose([end.stderr, *end.interval], [0, 2 - 2**0.5, 1], atol=1e-4)


@pytest.mark.parametrize("engine", ["numpy", pytest.param("kernel", marks=slow)])
def test_a_fit_agrees_with_one_that_has_a_variable_less(x64, engine):
    t = np.linspace(0, 4, 30)
    y = 3 * np.exp(-1.3 * t) + 0.5 + np.random.default_rng(0).normal(0, 0.05, (2, 30))
    rows, starts = [y[0], y[1, :20]], [3.5, 3.4]
    fits = mp.fit(
        lambda p, t: p["a"] * jnp.exp(-p["b"] * t) + p["c"],
        {"a": 1, "b": 1, "c": 1},
        mp.each([t, t[:20]]),
        mp.each(rows),
        constraints=Constraint(lambda p: p["a"] + p["c"], equal=mp.each(starts)),
        engine=engine,
    )
    assert fits.success.all() and fits.dof.tolist() == [28, 18]
    for i, (row, start) in enumerate(zip(rows, starts, strict=True)):
        best, covariance = scipy.optimize.curve_fit(
            lambda t, a, b, start=start: a * np.exp(-b * t) + start - a, t[: len(row)], row, [1, 1]
        )
        np.testing.assert_allclose([fits.x["a"][i], fits.x["b"][i]], best, 1e-5)
        np.testing.assert_allclose(fits.covariance[i, :2, :2], covariance, 1e-3)


@slow
@pytest.mark.parametrize("size", [3, 20])
def test_derivatives_in_args_and_limits(x64, size):
    def solve(gains, radius):
        limits = [Constraint(squared, upper=radius**2)] * 2 + [Constraint(first, upper=9)]
        options = {"constraints": limits, "memory": "auto" if size < 20 else 5}
        end = mp.minimize(lambda x, g: -g @ x, jnp.zeros(size), (gains,), **options)
        return jnp.append(end.x, jnp.array([end.fun, sum(end.multipliers)]))

    def exact(gains, radius):
        norm = jnp.linalg.norm(gains)
        return jnp.append(radius * gains / norm, -norm * jnp.array([radius, 0.5 / radius]))

    at = np.linspace(1, 2, size), 2.0
    for way in (lambda f: jax.jacrev(f, (0, 1)), lambda f: jax.jacfwd(jax.jacfwd(f, 1), 1))[
        : 23 // size
    ]:
        chex.assert_trees_all_close(way(solve)(*at), way(exact)(*at), atol=1e-6)


@slow
def test_a_derivative_beside_a_bound_under_vmap(x64):
    def weights(target):
        return mp.minimize(lambda w: squared(w - target), jnp.ones(3), lower=0, constraints=WHOLE).x

    slopes = jax.vmap(jax.jacrev(weights))(jnp.array([[0.9, 0.5, -0.4], [0.3, 0.3, 0.3]]))
    np.testing.assert_allclose(slopes[0], np.outer([1, -1, 0], [1, -1, 0]) / 2, atol=1e-7)
    np.testing.assert_allclose(slopes[1], np.eye(3) - 1 / 3, atol=1e-7)


def test_checkpoints_files_and_tables(tmp_path, monkeypatch):
    def solve(limits):
        both = [Constraint(total, equal=mp.each(limits)), Constraint(lambda x: x, upper=9)]
        return mp.multistart(squared, np.eye(2), constraints=both, checkpoint=tmp_path / "c")

    ends = solve([2, 4])
    frame = ends.to_pandas()
    np.testing.assert_allclose(
        frame[["multipliers[0]", "multipliers[1][1]"]], [[2, 0], [4, 0]], 1e-3
    )
    assert frame["violation"].max() < 1e-4 and "multipliers: 2" in repr(ends[0]).replace("1.9", "2")
    mp.save(tmp_path / "r", ends)
    monkeypatch.delattr("jax_mpprp._engine.stream.Stream.run")
    for again in (solve([2, 4]), mp.load(tmp_path / "r"), pickle.loads(pickle.dumps(ends))):
        chex.assert_trees_all_equal(again, ends)
    with pytest.raises(ValueError, match="limits of the constraints"):
        solve([2, 5])


def test_a_changed_constraint_is_seen():
    weights = np.array([1.0, 1])
    limit = Constraint(lambda x: weights @ x, equal=2)
    for weights[1] in (1, 3):
        end = mp.minimize(squared, [0, 0], constraints=limit)
        np.testing.assert_allclose(end.x, 2 * weights / (weights @ weights), 1e-4)


FORMS = [
    {"type": "ineq", "fun": lambda x, a: x[0] + x[1] - a, "args": (3,)},
    [{"type": "eq", "fun": lambda x: x.sum() - 3, "jac": lambda x: jnp.ones(2)}],
    scipy.optimize.LinearConstraint([[1, 1], [1, 0]], [3, -np.inf], [4, 9]),
    scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[1, 1]]), 3),
    (scipy.optimize.NonlinearConstraint(lambda x: [x.sum() ** 3], 27, 64),),
]


@pytest.mark.parametrize("form", FORMS)
def test_scipy_s_forms(x64, form):
    def fun(x, weight):
        return x[0] ** 2 + weight * x[1] ** 2

    end = scipy.optimize.minimize(fun, [1, 1], (2.0,), mp.scipy_method, constraints=form)
    assert end.success and end.maxcv < 1e-8 and np.allclose(end.x, [2, 1])


def solve(constraints, **options):
    return mp.minimize(squared, [1.0, 2], constraints=constraints, **options)


WRONG = {
    "no limit": lambda: Constraint(total),
    "not both": lambda: Constraint(total, equal=1, upper=2),
    "above its upper": lambda: Constraint(total, lower=mp.each([0, 2]), upper=1),
    "NaN": lambda: Constraint(total, lower=np.nan),
    "real number": lambda: Constraint(total, lower="1"),
    "needs a function": lambda: Constraint(1, lower=0),
    "do not fit": lambda: Constraint(total, lower=[0, 0], upper=[1, 1, 1]),
    r"\[1\] returns the shape \(\), but its limit has \(2,\)": lambda: solve(
        [WHOLE, Constraint(total, upper=[1, 2])]
    ),
    "real floats, got bool": lambda: solve(Constraint(lambda x: x[0] <= 1, equal=1)),
    "for a batch": lambda: solve(Constraint(total, equal=mp.each([1, 2]))),
    "SciPy's forms": lambda: solve({"type": "eq", "fun": total}),
    "no use for constraints": lambda: solve(WHOLE, method="mprp"),
    "Solver cannot": lambda: mp.Solver(squared, constraints=WHOLE),
    "constraints": lambda: mp.mpprp(constraints=WHOLE),
    "real variables": lambda: mp.minimize(lambda z: abs(z) ** 2, 1j, constraints=WHOLE),
    "keep_feasible": lambda: mp.scipy_method(
        squared, [1.0], constraints=scipy.optimize.LinearConstraint([[1]], 0, keep_feasible=True)
    ),
}


@pytest.mark.parametrize("words", WRONG)
def test_wrong_calls(words):
    with pytest.raises((ValueError, TypeError), match=words):
        WRONG[words]()
