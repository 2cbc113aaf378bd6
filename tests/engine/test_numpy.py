"""The NumPy engine: the same method as the compiled one, and when "auto" leaves it."""

import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import START, compilations, output_of, rosenbrock, spd_matrix, start_python
from hypothesis import given, settings
from hypothesis import strategies as st

import jax_mpprp as mp
from jax_mpprp import Status, _backend
from jax_mpprp._backend import on_numpy
from jax_mpprp._engine import choice, host_pool
from jax_mpprp._method.curvature import hessian
from jax_mpprp._solver import programs, runner

WAYS = {
    "dense": {},
    "plain": {"memory": 0},
    "pairs": {"memory": 3},
    "paper": {"method": "mpprp-paper", "eps0": 1e-3},
    "mprp": {"method": "mprp", "eps0": 1e-3},
    "bounds": {"lower": -0.5, "upper": 2},
    "bounded plain": {"lower": -0.5, "memory": 0},
    "preconditioned": {"precondition": lambda x, g: g / (1 + x**2)},
    "complex": {},
}


def valley(x, matrix, centre):
    e = jnp.abs(x - centre) if jnp.iscomplexobj(x) else x - centre
    return e @ (matrix @ e) / 2 + jnp.sum(e**4), e[0]


def draw(seed, way, count):
    rng = np.random.default_rng(seed)
    starts = rng.normal(size=(count, 5)) * (1 + 0.5j if way == "complex" else 1)
    return starts, (np.abs(spd_matrix(rng, 5, 3)) + np.eye(5), rng.normal(size=5))


@pytest.mark.parametrize(
    "way", [pytest.param(w, marks=[pytest.mark.slow] * (i > 1)) for i, w in enumerate(WAYS)]
)
@pytest.mark.parametrize("double", [True, pytest.param(False, marks=pytest.mark.slow)])
@settings(max_examples=10)
@given(st.integers(0, 2**32 - 1))
def test_both_engines_make_the_same_iterates(way, double, seed):
    starts, args = draw(seed, way, 3)
    options = WAYS[way] | {"has_aux": True, "history": 4, "history_x": True, "gtol": 0}
    options["maxiter"] = 4 if double else 2  # Before rounding parts them.
    with jax.enable_x64(double):
        expected = mp.minimize(valley, starts[1], args, engine="lanes", **options)
        one = mp.minimize(valley, starts[1], args, engine="numpy", **options)
        batch = mp.multistart(valley, starts, args, engine="numpy", **options)[1]
    tolerance = 1e-8 if double else 2e-2 if "eps0" in options else 2e-3
    for result in (one, batch):
        for ours, theirs in zip(jax.tree.leaves(result), jax.tree.leaves(expected), strict=True):
            assert isinstance(ours, jax.Array) and ours.dtype == theirs.dtype
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("way", WAYS)
def test_float32_stays_float32(way, monkeypatch):
    """NumPy widens where JAX does not, as in a choice between two of Python's numbers."""
    kinds, where = set(), on_numpy.where

    def spy(*args):
        chosen = where(*args)
        kinds.add(np.dtype(getattr(chosen, "dtype", bool)).name)
        return chosen

    monkeypatch.setitem(_backend._FORMS[on_numpy], "where", spy)
    starts, args = draw(0, way, 4)
    options = WAYS[way] | {"engine": "numpy", "has_aux": True}
    options |= {} if way == "complex" else {"errors": "nll"}
    mp.minimize(valley, starts[0], args, **options), mp.multistart(valley, starts, args, **options)
    assert "float32" in kinds and not kinds & {"float64", "complex128", "int64"}


@pytest.mark.parametrize(("n", "memory"), [(5, "auto"), (20, 0), (20, 4)])
def test_no_run_depends_on_the_others(dtype, n, memory, monkeypatch):
    rng = np.random.default_rng(0)
    matrix, starts = rng.normal(size=(30, n)), rng.normal(size=(60, n))

    def solve(starts):
        def fun(x):
            return jnp.sum(jax.nn.softplus(matrix @ x)) + x @ x

        return mp.multistart(fun, starts, engine="numpy", memory=memory, errors="nll", lower=-0.1)

    whole = solve(starts)
    monkeypatch.setattr(host_pool, "CHUNK_RUNS", 7)
    for some in (rng.permutation(60)[:23], [41]):
        jax.tree.map(np.testing.assert_array_equal, solve(starts[some]), whole[some])


def test_auto_compiles_the_objective_first_and_the_solver_at_a_fixed_count(monkeypatch):
    monkeypatch.setattr(choice, "COMPILING", 3)
    whole, solve = [], programs.solve
    monkeypatch.setattr(programs, "solve", lambda *a: whole.append(a) or solve(*a))

    def calls_on_numpy():
        whole.clear(), choice.account.cache_clear()
        for _ in range(80):
            assert mp.minimize(lambda x: rosenbrock(x) + 1, START, gtol=1e-3).success
        return 80 - len(whole)

    with compilations() as seen:
        assert mp.minimize(lambda x: 3 * rosenbrock(x) + 2, START, errors="nll").success
    assert len(seen) == 1 and not whole
    assert 20 < calls_on_numpy() == calls_on_numpy() < 80


@pytest.mark.slow
def test_long_runs_change_over_within_the_call(x64, monkeypatch):
    monkeypatch.setattr(choice, "COMPILING", 0.05)
    monkeypatch.setattr(choice, "EVALUATIONS", 1)
    slices, proceed = [], programs.proceed
    monkeypatch.setattr(programs, "proceed", lambda *a: slices.append(a[1].nfev) or proceed(*a))
    starts = np.stack([np.ones(80), np.zeros(80)])
    one, batch = mp.minimize(rosenbrock, starts[1]), mp.multistart(rosenbrock, starts)
    assert 50 < slices[0] < 300 < one.nfev and one.success and batch.success.all()
    np.testing.assert_array_equal(
        batch.x[1], mp.multistart(rosenbrock, starts, engine="kernel").x[1]
    )
    np.testing.assert_allclose(one.x, 1, rtol=1e-6)


@pytest.mark.slow
def test_a_verdict_too_long_for_a_slice_is_passed_on_numpy(x64, monkeypatch):
    monkeypatch.setattr(runner, "BRIEF_WORK", 1e4)
    result = mp.minimize(rosenbrock, np.zeros(12), engine="kernel", errors="nll")
    expected = np.linalg.inv(jax.hessian(rosenbrock)(np.ones(12)))
    assert result.success
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-6)


@pytest.mark.parametrize("solve", [mp.minimize, mp.multistart])
def test_the_clock_and_ctrl_c_are_heard_in_the_errors(solve, monkeypatch):
    products, product = [], hessian.hvp
    x0 = np.ones((1,) * (solve is mp.multistart) + (500,))

    def call(event, **options):
        products.clear()

        def spy(*args):
            products.append(event() if len(products) == 20 else None)
            return product(*args)

        monkeypatch.setattr(hessian, "hvp", spy)
        return solve(lambda x: jnp.sum((x - 1) ** 2), x0, errors="chi2", gtol=1e-3, **options)

    late = call(lambda: time.sleep(1), time_limit=1)
    assert len(products) <= 21 and late.status == Status.TIME_LIMIT and not late.success
    with pytest.raises(mp.Interrupted) as caught:
        call(lambda: signal.raise_signal(signal.SIGINT))
    assert len(products) == 21 and not caught.value.result.success


def test_what_numpy_cannot_do_is_refused():
    mesh = jax.make_mesh((1,), ("i",))
    for call in (
        lambda: jax.jit(lambda x: mp.minimize(rosenbrock, x, engine="numpy"))(START),
        lambda: jax.vmap(mp.Solver(rosenbrock, engine="numpy").init)(START[None]),
        lambda: jax.grad(lambda x: mp.multistart(rosenbrock, x, engine="numpy").fun[0])(
            START[None]
        ),
        lambda: mp.multistart(rosenbrock, [START], engine="numpy", mesh=mesh),
    ):
        with pytest.raises(ValueError, match="outside jit"):
            call()
    with pytest.raises(ValueError, match="engine must be"):
        mp.minimize(rosenbrock, START, engine="fast")


def test_a_failed_compilation_is_raised_and_tried_again(monkeypatch):
    def fun(x):
        return jnp.sum(jnp.cosh(x - 7))

    def refuse(*_):
        raise MemoryError

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(jax.stages.Lowered, "compile", refuse)
        mp.minimize(fun, np.ones(7), engine="numpy")
    assert mp.minimize(fun, np.ones(7), engine="numpy").success


@pytest.mark.slow
def test_a_script_gives_the_same_digits_each_time():
    code = """
        import hashlib, numpy as np, jax_mpprp as mp
        fun, digest = mp.problems.get("P14").fun, hashlib.sha256()
        starts = np.random.default_rng(0).normal(size=(3000, 4))
        for x0 in starts[:60]:
            digest.update(np.asarray(mp.minimize(fun, x0).x).tobytes())
        for _ in range(4):
            digest.update(np.asarray(mp.multistart(fun, starts).x).tobytes())
        print(digest.hexdigest())
    """
    first, second = map(output_of, [start_python(code), start_python(code)])
    assert first == second
