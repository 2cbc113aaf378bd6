"""Runs that are watched, stopped or fail, and reading what comes back."""

import re
import signal
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import START, bowl, rosenbrock

import jax_mpprp as mp
from jax_mpprp import Status
from jax_mpprp._engine import pacing


def test_a_callback_sees_each_iteration_and_changes_nothing(x64, capsys):
    plain, seen = mp.minimize(rosenbrock, START, gtol=1e-8), []
    watched = mp.minimize(rosenbrock, START, gtol=1e-8, callback=seen.append, progress=True)
    assert [int(r.nit) for r in seen] == list(range(1, plain.nit + 1))
    assert watched.nfev == plain.nfev and "grad_norm=" in capsys.readouterr().err
    np.testing.assert_allclose(watched.x, plain.x, rtol=1e-12)

    def raising(result):
        if result.nit == 3:
            raise StopIteration

    for stop in (raising, lambda result: result.nit == 3):
        stopped = mp.minimize(rosenbrock, START, gtol=1e-8, callback=stop)
        assert (stopped.status, stopped.success, stopped.fun) == (
            Status.STOPPED,
            False,
            seen[2].fun,
        )


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_in_the_callback_loses_nothing(x64, kind):
    seen = []

    def broken(result):
        seen.append(result.fun)
        if result.nit == 3:
            raise kind

    with pytest.raises(kind) as caught:
        mp.minimize(rosenbrock, START, gtol=1e-8, callback=broken)
    assert (caught.value.result.nit, caught.value.result.fun) == (3, seen[-1])


def test_ctrl_c_hands_over_the_best_point(x64):
    def press(result):
        if result.nit == 4:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(mp.Interrupted) as caught:
            mp.minimize(rosenbrock, START, gtol=1e-8, callback=press)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        # Python drops an exception that a finalizer raises, and with it an ordinary Ctrl-C.
        with pacing.deferred_interrupt() as pressed:
            type("Finalized", (), {"__del__": lambda _: signal.raise_signal(signal.SIGINT)})()
        assert pressed
    finally:
        signal.signal(signal.SIGINT, before)
    result = caught.value.result
    assert (result.status, result.nit) == (Status.INTERRUPTED, 4)
    assert result.fun == pytest.approx(rosenbrock(result.x)) and result.fun < 5


def slow(x):
    jax.debug.callback(lambda _: time.sleep(0.02), x)
    return rosenbrock(x)


def test_time_limits_keep_the_best_points():
    one = mp.minimize(slow, START, gtol=1e-4, time_limit=0.1)
    assert one.status == Status.TIME_LIMIT and not one.success and one.nfev <= 8
    starts = np.vstack([np.ones(2), np.tile(START, (6000, 1))])
    batch = mp.multistart(rosenbrock, starts, gtol=1e-4, time_limit=0, threads=1)
    assert batch.success[0] and np.all(batch.status[1:] == Status.TIME_LIMIT)
    assert batch.fun[1] == pytest.approx(24.2) and np.isnan(batch.fun[-1])
    for call in (
        lambda x: mp.minimize(bowl, x[0], time_limit=1),
        lambda x: mp.minimize(bowl, x[0], callback=print),
        lambda x: mp.multistart(bowl, x, time_limit=1),
    ):
        with pytest.raises(ValueError, match="only outside jit"):
            jax.jit(call)(starts)


@pytest.mark.slow
def test_a_verdict_can_be_interrupted():
    calls = []

    def note(_):
        calls.append(time.sleep(0.3 * (len(calls) == 1)))
        if len(calls) == 2:  # The start is the minimum, so this is the first probe of 21.
            signal.raise_signal(signal.SIGINT)

    def fun(x):
        jax.debug.callback(note, x)
        return jnp.sum((x - 1) ** 2)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(mp.Interrupted) as caught:
            mp.minimize(fun, np.ones(20))
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(calls) <= 10 and caught.value.result.status == Status.INTERRUPTED
    assert mp.minimize(fun, np.ones(20)).nfev >= 22


@pytest.mark.slow
def test_ftol(x64):
    def fun(x):
        return 1 + jnp.sum(x**8)

    options = {"gtol": 0, "ftol": 1e-4}
    one = mp.minimize(fun, [1, 2], history=99, **options)
    assert one.status == Status.SMALL_DECREASE and one.success and one.fun < 1.001
    assert one.history.fun[one.nit - 5] - one.fun <= 1e-4 * one.fun
    assert np.all(mp.multistart(fun, [[1, 2], [3, 1]], **options).status == Status.SMALL_DECREASE)


def guarded(x, limit):
    return jnp.sum(jnp.cosh(eqx.error_if(x, x[0] > limit, "too far") - 3))


@pytest.mark.slow
def test_an_error_in_fun_costs_only_its_own_run():
    with pytest.raises(Exception, match="too far") as caught:
        mp.minimize(guarded, [1.0], 1.5, gtol=1e-4)
    assert 1 < caught.value.result.x[0] <= 1.5 and "raised" in caught.value.result.message

    limits = np.where(np.isin(np.arange(20), [7, 11]), 1.5, 1e9)
    with pytest.raises(Exception, match="too far") as caught:
        mp.multistart(guarded, np.ones((20, 1)), (), limits, gtol=1e-4)
    result = caught.value.result
    assert "start 7" in caught.value.__notes__[-1] and np.array_equal(result.success, limits > 2)
    np.testing.assert_allclose(result.x[limits > 2], 3, atol=1e-3)


def test_forward_mode_takes_a_while_loop():
    def fun(p):
        def improve(root):
            return (root + p["a"] / root) / 2

        root = jax.lax.while_loop(lambda r: jnp.abs(r * r - p["a"]) > 1e-5, improve, p["a"])
        return (root - 3) ** 2 + jnp.abs(p["z"] - 1j) ** 2

    x0 = {"a": 4.0, "z": 1 + 0j}
    with pytest.raises(ValueError, match='autodiff="forward"'):
        mp.minimize(fun, x0)
    x = mp.minimize(fun, x0, autodiff="forward", gtol=1e-5).x
    np.testing.assert_allclose([x["a"], x["z"]], [9, 1j], atol=1e-3)


@pytest.fixture(scope="module")
def wells():
    starts = np.random.default_rng(0).uniform(-2, 2, (200, 3))
    return mp.multistart(lambda x: jnp.sum((x**2 - 1) ** 2), starts, gtol=1e-4)


def test_indexing(wells):
    mask = np.asarray(wells.x[:, 0] > 0)
    for index in (3, -1, slice(2, 9, 3), mask, [4, 1]):
        np.testing.assert_array_equal(wells[index].x, np.asarray(wells.x)[index])
    assert bool(wells) and bool(wells[0]) and wells[3].message == "The gradient test holds."
    with pytest.raises(IndexError):
        wells[200]
    with pytest.raises(TypeError, match="one run"):
        wells[0][0]
    assert repr(wells[~wells.success]) == "Result of no runs"
    with pytest.raises(ValueError, match="no runs"):
        wells[:0].best()
    minima = mp.distinct_minima(wells)
    assert (
        minima[2].x.shape == (3,)
        and minima[2].count == minima.count[2]
        and "runs" in repr(minima[2])
    )
    some = minima[minima.x[:, 0] > 0]
    assert len(some) == 4 and np.array_equal(some.labels >= 0, mask)
    np.testing.assert_allclose(some.x[some.labels[mask]], wells.x[mask], atol=1e-3)


def test_minima_by_a_function(wells):
    assert 'by="value"' in repr(mp.distinct_minima(wells))
    for by, count in [(jnp.sort, 4), (jnp.abs, 1), (lambda x: int(np.sum(np.array(x) > 0)), 4)]:
        assert len(mp.distinct_minima(wells, by=by)) == count


def test_printing_names_the_values_within_100_columns():
    x0 = {f"parameter_{name}": np.full(2, 1 / 3) for name in "abcdefgh"}

    def fun(p):
        return sum(jnp.sum((leaf - 1 / 7) ** 2) for leaf in p.values())

    batch = mp.multistart(fun, jax.tree.map(lambda leaf: leaf[None], x0), gtol=1e-5, memory=0)
    stopped = mp.multistart(fun, jax.tree.map(lambda v: np.nan * v[None], x0), gtol=1e-5, memory=0)
    for thing in (batch, batch[0], mp.distinct_minima(batch)):
        assert re.search(r"parameter_h=\[0.1428\d\d 0.1428\d\d\]", repr(thing))
        assert max(map(len, f"{thing}\n{stopped}".splitlines())) <= 100
