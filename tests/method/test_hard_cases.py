"""Kinds of input on which minimizers are known to go wrong, each with its answer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import START, bowl, rosenbrock

import jax_mpprp as mp
from jax_mpprp import Status

SLOW = pytest.mark.slow


def pytest_generate_tests(metafunc):
    # Every combination compiles anew, so each compiled engine takes one of the two precisions.
    if {"dtype", "solve"} <= set(metafunc.fixturenames):
        pairs = [("float32", "minimize"), ("float64", "minimize")]
        pairs += [pytest.param("float32", "lanes", marks=SLOW)]
        pairs += [pytest.param("float64", "kernel", marks=SLOW)]
        metafunc.parametrize(("dtype", "solve"), pairs, indirect=True)
    elif "solve" in metafunc.fixturenames:
        metafunc.parametrize("solve", ["minimize", "kernel"], indirect=True)
    elif "dtype" in metafunc.fixturenames:
        metafunc.parametrize(
            "dtype", ["float32", pytest.param("float64", marks=SLOW)], indirect=True
        )


@pytest.fixture
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield jnp.dtype(request.param)


@pytest.fixture
def solve(request):
    def through_multistart(fun, x0, **options):
        starts = jax.tree.map(lambda leaf: np.stack([leaf] * 2), x0)
        result = mp.multistart(fun, starts, engine=request.param, **options)
        return jax.tree.map(lambda leaf: leaf[1], result)

    return mp.minimize if request.param == "minimize" else through_multistart


def barrier(x):
    return 5 * x - jnp.log(x)


SOLVABLE = {
    "overshoot": (lambda x: 0.75 * x**2, 2 / 3, 0),
    "constant gradient": (optax.huber_loss, 50.0, 0),
    "step must grow back": (lambda x: x**4 + x**2, 1000.0, 0),
    "plateau behind the minimum": (lambda x: 100 * (jnp.exp(x) - 1) ** 2, 1.0, 0),
    "NaN outside the domain": (barrier, 0.5, 0.2),
    "inf outside the domain": (lambda x: jnp.where(x > 0, barrier(x), jnp.inf), 0.5, 0.2),
    "NaN gradient at a trial": (
        lambda x: 0.75 * x**2 + jnp.where(x > -0.2, 0 * jnp.sqrt(x + 0.2), 0),
        2 / 3,
        0,
    ),
    "negative curvature": (lambda x: x**4 / 4 - x**2 / 2, 0.1, 1),
    "flat to rounding": (lambda x: 1e4 + jnp.cosh(x - 1), 3.0, 1),
    "zero at the start": (lambda x: x**2 - 6 * x, 0.0, 3),
    "complex": (lambda z: jnp.abs(z - (1 + 2j)) ** 2, 0j, 1 + 2j),
}


def one_of(funs):
    """Several objectives as one, so that they share a compilation."""
    return lambda x, which: jax.lax.switch(which, funs, x)


REAL = [name for name in SOLVABLE if name != "complex"]


def test_solvable(dtype, solve):
    fun = one_of([SOLVABLE[name][0] for name in REAL])
    for which, name in enumerate(REAL):
        _, x0, answer = SOLVABLE[name]
        result = solve(fun, x0, args=(which,))
        assert result.success and result.nfev < 100, name
        assert abs(result.x - answer) < (1e-4 if dtype == "float32" else 1e-7), name


@pytest.mark.filterwarnings('ignore:engine="kernel" cannot')
def test_complex(dtype, solve):
    fun, x0, answer = SOLVABLE["complex"]
    result = solve(fun, x0)
    assert result.success and result.fun.dtype == dtype and abs(result.x - answer) < 1e-5


def test_state_stays_finite_where_the_gradient_is_constant(dtype):
    solver = mp.Solver(optax.huber_loss)
    state = solver.init(50.0)
    while state.status == Status.RUNNING:
        state = solver.step(state)
        assert np.isfinite([state.x, state.fun, state.jac, state.grad_norm]).all()
    assert abs(state.x) < 1e-5


@pytest.mark.parametrize(("fun", "x0"), [(lambda x: (x - 1) ** 2, 0.0), (rosenbrock, START)])
def test_scale_of_f(x64, solve, fun, x0):
    def scaled(x, c):
        return c * fun(x)

    plain = solve(scaled, x0, args=(1.0,))
    for c in (1e-12, 1e12):
        result = solve(scaled, x0, args=(c,))
        assert result.success and result.nfev <= 2 * plain.nfev + 2
        np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_nan_gradient_at_the_start(dtype, solve):
    result = solve(lambda x: jnp.sqrt(jnp.sum(x**2)) + (x[0] - 2) ** 2 + x[1] ** 2, np.zeros(2))
    assert result.status == Status.NONFINITE and result.x.tolist() == [0, 0]


def test_failures_in_one_variable(dtype, solve):
    funs = [
        lambda x: jnp.maximum(2 * x, -x),
        lambda x: x**2 + jnp.nan,
        lambda x: x**2 + jnp.inf,
        lambda x: x**2,
        lambda x: -jnp.exp(x),
        lambda x: (x**2 - 1) ** 2,
    ]
    fun = one_of(funs)
    kink = solve(fun, 0.7, args=(0,))
    assert abs(kink.x) < 1e-4 and kink.nfev < 200 and kink.status != Status.CONVERGED
    for which, x0 in [(1, 0.0), (2, 0.0), (3, np.nan)]:
        result = solve(fun, x0, args=(which,))
        assert (result.status, result.nit, result.success) == (Status.NONFINITE, 0, False)
    runaway = solve(fun, 0.0, args=(4,))
    assert runaway.status == Status.UNBOUNDED and np.isfinite(runaway.x) and runaway.nfev < 100
    minimum, maximum = (solve(fun, x0, args=(5,)) for x0 in (1.0, 0.0))
    assert (minimum.success, minimum.nit, minimum.x) == (True, 0, 1)
    assert maximum.success and abs(maximum.x) == pytest.approx(1, rel=1e-5)


def test_unbounded_valley(dtype, solve):
    result = solve(lambda x: x[0] + x[1] ** 2, np.array([0.0, 1.0]))
    assert not result.success and np.isfinite(result.x).all() and result.nfev < 300


def test_step_rounds_to_no_move(solve):
    result = solve(lambda x: (x - 1e8) ** 2 + (x - 1e8 - 8) ** 2, 1e8 + 800)
    assert result.status == Status.PRECISION_LIMIT and result.fun == 64 and result.nfev < 60


@pytest.mark.parametrize(("name", "n"), [("P4", 2), ("P26", 1000)])
def test_tolerance_out_of_reach(solve, name, n):
    problem = mp.problems.get(name, n)
    result = solve(problem.fun, problem.x0, gtol=1e-9)
    assert result.nfev <= 2000 and result.success == (np.abs(result.jac).max() <= 1e-9)


def test_all_fields_describe_one_point(dtype, solve):
    def fun(x):
        return bowl(x), x

    for maxiter in (0, 1, 2):
        result = solve(fun, np.ones(2), has_aux=True, maxiter=maxiter)
        u, v = result.x
        np.testing.assert_array_equal(result.aux, result.x)
        np.testing.assert_allclose(result.fun, u**2 + 10 * v**2, rtol=1e-6)
        np.testing.assert_allclose(result.jac, [2 * u, 20 * v], rtol=1e-6)
        assert result.nit == maxiter


def test_wrong_gradient(dtype, solve):
    result = solve(lambda x: (bowl(x), -jax.grad(bowl)(x)), np.ones(2), value_and_grad=True)
    assert result.status == Status.LINE_SEARCH_FAILED and "Check the gradient" in result.message
    assert result.x.tolist() == [1, 1]


def test_squares_out_of_range(solve):
    def fun(x, c):
        return c * bowl(x)

    for c in (1e25, 1e-25):
        result = solve(fun, np.ones(2), args=(c,))
        np.testing.assert_allclose(result.x, 0, atol=1e-4)


@pytest.mark.slow
def test_dtypes_do_not_drift(x64, solve):
    def fun(p):
        return sum(jnp.sum((leaf.astype(float) - 0.3) ** 2 * (i + 1)) for i, leaf in enumerate(p))

    for dtypes in [("float32",), ("float32", "float64")]:
        result = solve(fun, tuple(jnp.ones(3, d) for d in dtypes))
        assert result.success and tuple(leaf.dtype for leaf in result.x) == dtypes
        assert tuple(leaf.dtype for leaf in result.jac) == dtypes
        np.testing.assert_allclose(result.x, 0.3, atol=1e-5)


@pytest.mark.filterwarnings("ignore:engine=")
def test_bfloat16_leaves(solve):
    target = np.array([0.3, -2.1, 7.0], np.float32)
    result = solve(lambda x: jnp.sum((x.astype("float32") - target) ** 2), jnp.ones(3, "bfloat16"))
    assert result.success and result.x.dtype == jnp.bfloat16 and result.fun.dtype == "float32"
    np.testing.assert_allclose(result.x.astype("float32"), target, rtol=1e-2)


def test_float64_asked_for_but_off(solve):
    assert "jax_enable_x64" in solve(lambda x: rosenbrock(0.7 * x), START, gtol=1e-12).message


def test_float64_note_even_on_success():
    result = mp.minimize(bowl, np.ones(2), gtol=1e-12)
    assert result.success and "jax_enable_x64" in result.message


@pytest.mark.parametrize("engine", ["kernel", "lanes"])
def test_one_bad_start(dtype, engine):
    result = mp.multistart(barrier, [-1, 0.5, 3], engine=engine)
    assert result.success.tolist() == [False, True, True]
    np.testing.assert_allclose(result.best().x, 0.2, atol=1e-5)
    assert not mp.multistart(barrier, [-1, -2, -3], engine=engine).best().success


@pytest.mark.slow
def test_batch_with_nan_ends(dtype, capfd):
    starts = jnp.array([[0, 0], [np.nan, 0], [1, 1]])
    batch = jax.vmap(lambda x: mp.minimize(bowl, x))(starts)
    for i, start in enumerate(starts):
        alone = mp.minimize(bowl, start)
        # The two round differently, which can cost the moving run one more iteration.
        assert batch.status[i] == alone.status and abs(batch.nit[i] - alone.nit) <= (i == 2)
        np.testing.assert_allclose(batch.x[i], alone.x, atol=1e-6)
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mpprp-paper", "mprp"])
def test_published_methods_end_with_a_status(dtype, method):
    fun = one_of(
        [lambda x: x**2 + jnp.nan, lambda x: jnp.maximum(2 * x, -x), lambda x: -jnp.exp(x), barrier]
    )
    assert mp.minimize(fun, 1.0, 0, method=method).status == Status.NONFINITE
    kink, runaway = (mp.minimize(fun, 0.7, which, method=method) for which in (1, 2))
    assert kink.status not in (Status.CONVERGED, Status.MAXITER) and abs(kink.x) < 1e-3
    assert not runaway.success and np.isfinite(runaway.x)
    result = mp.minimize(fun, 0.5, 3, method=method)
    assert result.success and abs(result.x - 0.2) < 1e-4
    wrong = mp.minimize(lambda x: (x**2, -2 * x), 1.0, method=method, value_and_grad=True)
    assert wrong.status == Status.LINE_SEARCH_FAILED and wrong.x == 1
