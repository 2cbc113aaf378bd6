"""No hang, no lost Ctrl-C, no other values than JAX's, and no need of what JAX may drop."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import START, output_of, rosenbrock, start_python

import jax_mpprp as mp
from jax_mpprp import _llvm
from jax_mpprp._batch import feeding
from jax_mpprp._engine import devices
from jax_mpprp._solver import runner

REAL_DATA_ONLY = """
    import jax, jax.numpy as jnp, numpy as np, jax_mpprp as mp
    seen = []

    def fun(x, dt):
        jax.debug.callback(lambda x, dt: seen.append((*x, dt)), x, dt)
        t = jax.lax.while_loop(lambda t: t < 1, lambda t: t + dt, 0.0)
        return jnp.sum(jnp.cosh(x - 10 * t))

    def check(traced=False, **options):
        seen.clear()
        solve = lambda x, dt: mp.multistart(fun, x, batched_args=dt, **options)
        starts = 10 + np.random.default_rng(0).uniform(size=(5, 2))
        result = (jax.jit(solve) if traced else solve)(starts, np.full(5, 0.25))
        assert result.success.all() and np.allclose(result.x, 10, atol=1e-2), result
        points = np.array(seen)
        assert (points[:, 2] == 0.25).all() and (np.abs(points[:, :2] - 10) < 5).all(), points
"""


@pytest.mark.slow
def test_fun_sees_only_real_data_at_points_of_real_runs():
    code = """
    check(), check(traced=True), check(method="mpprp-paper", gtol=1e-3)
    quiet = lambda x, dt: (x - jax.lax.while_loop(lambda t: t < 1, lambda t: t + dt, 0.0)) ** 2
    assert mp.multistart(quiet, np.ones(5) * 3, (), np.full(5, 0.25), "kernel").success.all()
    """
    output_of(start_python(REAL_DATA_ONLY + code))


@pytest.mark.slow
def test_so_it_does_on_a_mesh_with_idle_devices():
    code = """
    mesh = jax.make_mesh((4,), ("i",))
    check(mesh=mesh, gtol=1e-3), check(traced=True, mesh=mesh, gtol=1e-3)
    check(precondition=lambda x, g: g), check(memory=0), check(lower=0)
    """
    output_of(start_python(REAL_DATA_ONLY + code, JAX_NUM_CPU_DEVICES="4"))


def pressing(function):
    def call(*args):
        signal.raise_signal(signal.SIGINT)
        return function(*args)

    return call


def test_ctrl_c_while_the_result_is_made_hands_it_over(monkeypatch):
    monkeypatch.setattr(runner.Runner, "result", pressing(runner.Runner.result))
    monkeypatch.setattr(devices, "deliver", pressing(devices.deliver))
    for solve in (
        lambda: mp.minimize(rosenbrock, START, gtol=1e-3, time_limit=100),
        lambda: mp.multistart(rosenbrock, [START, START], gtol=1e-3),
    ):
        with pytest.raises(mp.Interrupted) as caught:
            solve()
        assert caught.value.result.success.all()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_worker_left_behind_cannot_change_the_result(monkeypatch):
    ledgers, make = [], feeding.Ledger
    monkeypatch.setattr(feeding, "Ledger", lambda *a: ledgers.append(make(*a)) or ledgers[0])
    result = mp.multistart(rosenbrock, [START, START])
    ledgers[0].store(np.arange(2), jax.tree.map(np.zeros_like, ledgers[0].outcomes))
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_in_a_finalizer_is_not_lost():
    def fun(x):
        type("Finalized", (), {"__del__": lambda _: signal.raise_signal(signal.SIGINT)})()
        return rosenbrock(x)

    with pytest.raises(mp.Interrupted):
        mp.minimize(fun, START, gtol=1e-3)


def test_values_are_those_of_jax_under_a_coarse_matmul_precision():
    t = np.linspace(0, 4, 200, dtype="float32")
    y, matrix = np.exp(-t) + np.cos(9 * t) / 10, np.float32([[1.001, 0.01], [0.02, 0.999]])

    def fit(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) - y) ** 2)

    with jax.default_matmul_precision("BF16_BF16_F32"):
        for fun in fit, lambda p: fit(matrix @ p):
            result = mp.multistart(fun, np.ones((40, 2)), maxiter=3, gtol=0)
            np.testing.assert_allclose(result.fun, jax.vmap(fun)(result.x), rtol=2e-6)


@pytest.mark.parametrize("kind", ["uint64", "uint32", "uint8", "int8"])
def test_indices_of_any_integer_type(x64, kind):
    indices = np.array([2, 0, 1, 2], kind)

    def fun(x):
        return jnp.sum((jnp.take(x, indices) - jnp.arange(4.0)) ** 2)

    result = mp.multistart(fun, np.zeros((40, 3)), gtol=1e-8)
    np.testing.assert_allclose(result.x, np.tile([1, 2, 1.5], (40, 1)), atol=1e-7)


def test_without_a_generator_lanes_serve(monkeypatch):
    monkeypatch.setattr(_llvm, "host", lambda: None)
    with pytest.warns(UserWarning, match='"lanes" runs it'):
        ends = mp.multistart(lambda x: (x - 1.5) ** 4, np.zeros(9), gtol=1e-6, engine="kernel")
    np.testing.assert_allclose(ends.x, 1.5, atol=0.01)
