"""Both engines, their choice, and long runs."""

import os
import signal
import threading
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import START, bowl, compilations, output_of, rosenbrock, start_python

import jax_mpprp as mp
from jax_mpprp import Status
from jax_mpprp._batch import feeding
from jax_mpprp._engine import pacing, stream

STARTS = np.random.default_rng(0).uniform(-2, 2, (700, 2))
MARK = "custom_call @jax_mpprp_"


@pytest.fixture
def pools(monkeypatch):
    """Those that the calls outside jit have used."""
    used, run = [], stream.Stream.run
    monkeypatch.setattr(stream.Stream, "run", lambda s, *a: used.append(s.pool) or run(s, *a))
    return used


@pytest.mark.parametrize(
    "options",
    [{}, {"memory": 3}, {"method": "mpprp-paper"}, {"history": 4, "history_x": True}],
    ids=str,
)
@pytest.mark.slow
def test_engines_agree_with_each_other_and_with_minimize(x64, options):
    # Over few iterations, rounding has no time to part the runs.
    options = options | {"maxiter": 5, "gtol": 1e-9}
    expected = jax.vmap(lambda x: mp.minimize(rosenbrock, x, **options))(STARTS)
    for engine in ("numpy", "kernel", "lanes"):
        result = mp.multistart(rosenbrock, STARTS, engine=engine, **options)
        for ours, theirs in zip(jax.tree.leaves(result), jax.tree.leaves(expected), strict=True):
            assert ours.shape == theirs.shape and ours.dtype == theirs.dtype
            assert np.isclose(ours, theirs, rtol=1e-3, atol=1e-6, equal_nan=True).mean() > 0.99


@pytest.mark.parametrize("engine", ["kernel", "lanes"])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_each_start_gets_its_own_row_and_each_t(engine, wrap):
    def fun(p, weight, target):
        return weight * jnp.sum(jnp.cosh(p["x"] - target["at"])) + (p["y"] - 1) ** 2, target["at"]

    def run(starts, targets):
        options = {"t": [0, 0.4, 0.8], "has_aux": True, "engine": engine}
        return mp.multistart(fun, starts, (2.0,), ({"at": targets},), **options)

    result = wrap(run)({"x": np.zeros((700, 2)), "y": np.zeros(700)}, STARTS)
    assert result.success.shape == (700, 3) and result.success.all()
    np.testing.assert_allclose(result.x["x"], np.stack([STARTS] * 3, axis=1), atol=1e-4)
    np.testing.assert_allclose(result.aux[:, 2], STARTS, rtol=1e-6)
    assert result.best().x["x"].shape == (2,) and "2,100 runs" in repr(result)


def test_a_list_of_vectors_is_a_list_of_starts():
    assert mp.multistart(bowl, list(STARTS[:5]), gtol=1).x.shape == (5, 2)
    pytree = mp.multistart(lambda p: bowl(p[0] + p[1]), [STARTS, STARTS], gtol=1).x
    assert [leaf.shape for leaf in pytree] == [(700, 2)] * 2


def test_sweep_t_runs_each_t(x64):
    t = [0, 0.4, 0.8]
    result = mp.sweep_t(rosenbrock, START, t, maxiter=8, gtol=0)
    expected = [mp.minimize(rosenbrock, START, t=value, maxiter=8, gtol=0).x for value in t]
    np.testing.assert_allclose(result.x, expected, rtol=1e-6)
    assert len(np.unique(result.fun)) == 3


@pytest.mark.parametrize("engine", ["numpy", "kernel", "lanes"])
def test_pairs_histories_and_products_in_lanes_follow_single_runs(x64, engine, pools):
    rng = np.random.default_rng(0)
    matrix, starts = rng.normal(size=(30, 6)), rng.normal(size=(40, 6))

    def fun(x):
        return jnp.sum(jax.nn.softplus(matrix @ x)) + x @ x

    options = {"memory": 3, "history": 12, "history_x": True, "gtol": 1e-6}
    batch = mp.multistart(fun, starts, engine=engine, **options)
    assert pools[0].lanes > 1
    for i in (0, 17, 39):
        alone = mp.minimize(fun, starts[i], **options)
        assert (batch.nit[i], batch.nfev[i]) == (alone.nit, alone.nfev) and alone.nit > 5
        np.testing.assert_allclose(batch.history.x[i], alone.history.x, atol=1e-9)


def test_the_kernel_is_really_taken(compiled, pools):
    def fun(x):
        return rosenbrock(x)

    mp.multistart(fun, STARTS, gtol=1)
    assert pools[0].plan.kernel
    for call, expected in [
        (lambda x: mp.multistart(fun, x), True),
        (lambda x: mp.minimize(fun, x[0]), True),
        (lambda x: mp.multistart(fun, x, engine="lanes"), False),
    ]:
        assert (MARK in jax.jit(call).lower(STARTS).as_text()) == expected


MATRIX = np.array([[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 3]], np.float32)
AWKWARD = {
    "running sum": lambda x: jnp.sum(jnp.cumsum(x) ** 2),
    "indexing": lambda x: jnp.sum(x[np.array([0, 1, 2, 2])] ** 2),
    "sort": lambda x: jnp.sum(jnp.sort(x) ** 2),
    "fft": lambda x: jnp.sum(jnp.real(jnp.fft.ifft(jnp.fft.fft(x))) ** 2),
    "cholesky": lambda x: jnp.sum(jnp.linalg.cholesky(MATRIX + jnp.diag(x**2)) ** 2),
    "eigenvalues": lambda x: jnp.sum(jnp.linalg.eigvalsh(MATRIX + jnp.diag(x**2))),
    "matrix product": lambda x: jnp.sum((MATRIX @ jnp.diag(x) @ MATRIX) ** 2),
    "matrix times vector": lambda x: jnp.sum((MATRIX @ x) ** 2),
    "long sum": lambda x: jnp.mean((x * np.ones((5000, 1), np.float32)) ** 2),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.slow
def test_what_the_kernel_cannot_take_still_runs_under_jit(name):
    fun, starts = AWKWARD[name], np.random.default_rng(0).normal(size=(9, 3))
    many, one = jax.jit(
        lambda x: (mp.multistart(fun, x, gtol=1e-4), mp.minimize(fun, x[0], gtol=1e-4))
    )(starts)
    assert many.success.all() and one.success
    np.testing.assert_allclose(many.x, 0, atol=1e-3)


def test_arguments_that_the_kernel_has_no_type_for_may_go_unused():
    unused = np.ones(3, "c8"), np.zeros(0), jax.random.key(0)

    def solve(x, unused):
        options = {"args": (unused,), "engine": "kernel"}
        one = mp.minimize(lambda x, _: bowl(x - 1), x[0], **options)
        return one.x + mp.multistart(lambda x, _: bowl(x - 2), x, **options).x

    for call in solve, jax.jit(solve):
        np.testing.assert_allclose(call(STARTS[:9], unused), 3, 1e-5)


def test_asking_for_an_impossible_kernel_warns():
    with pytest.warns(UserWarning, match="lanes"):
        assert mp.multistart(
            AWKWARD["eigenvalues"], np.ones((2, 3)), engine="kernel", gtol=1e-4
        ).success.all()


def test_new_batch_size_data_and_t_compile_nothing():
    def fun(x, a):
        return bowl(x - a)

    mp.multistart(fun, STARTS, 1.0).best()
    with compilations() as seen:
        for count, t in [(1, 0.1), (37, [0.1, 0.5]), (20_000, 0.0)]:
            result = mp.multistart(fun, np.zeros((count, 2)), 2.0, t=t)
            np.testing.assert_allclose(np.asarray(result.x), 2, rtol=1e-4)
            repr(result)
    assert not seen


@pytest.mark.slow
def test_constant_starts_inside_jit_and_vmap_over_args():
    def lowest(a):
        return mp.multistart(lambda x, a: bowl(x - a), STARTS[:5], a, gtol=1e-5).best().x

    np.testing.assert_allclose(jax.jit(lambda: lowest(1.0))(), [1, 1], rtol=1e-4)
    np.testing.assert_allclose(jax.vmap(lowest)(jnp.array([1.0, 2]))[1], [2, 2], rtol=1e-4)


@pytest.mark.slow
def test_vmap_over_a_kernel_with_a_product():
    def lowest(a):
        return (
            mp.multistart(
                lambda x, a: jnp.sum((MATRIX @ (x - a)) ** 2), np.zeros((3, 3)), a, gtol=1e-5
            )
            .best()
            .x
        )

    np.testing.assert_allclose(jax.vmap(lowest)(jnp.array([1.0, 2]))[1], 2, rtol=1e-4)


def test_a_random_key_for_each_start():
    keys = jax.random.split(jax.random.key(0), 5)
    result = mp.multistart(
        lambda x, key: (x - jax.random.normal(key)) ** 2, np.zeros(5), (), keys, gtol=1e-5
    )
    np.testing.assert_allclose(result.x, jax.vmap(jax.random.normal)(keys), atol=1e-5)


def test_best_prefers_low_values_then_success():
    def batch(values, statuses):
        status, zeros = np.array(statuses), np.zeros(len(values))
        fields = [np.array(values), zeros, zeros, zeros, zeros, status, status == 0, None, None]
        return mp.Result(np.arange(len(values)), *fields)

    cases = [
        ([2, 1, np.nan], [0, Status.MAXITER, Status.NONFINITE], 1),
        ([1 + 2e-16, 1, -1e99], [0, Status.PRECISION_LIMIT, Status.UNBOUNDED], 0),
        ([np.nan, -1e99], [Status.NONFINITE, Status.UNBOUNDED], 1),
    ]
    with jax.enable_x64(True):
        for values, statuses, expected in cases:
            result = batch(np.array(values, float), statuses)
            assert result.best().x == jax.jit(mp.Result.best)(result).x == expected


def test_threads_are_limited_and_see_the_callers_settings(monkeypatch, compiled):
    workers, work = [], stream.Stream._work

    def spy(self, *args):
        workers.append(threading.get_ident())
        work(self, *args)

    monkeypatch.setattr(stream.Stream, "_work", spy)
    monkeypatch.setattr(stream, "THREAD_SECONDS", 0)
    with jax.enable_x64(True):
        result = mp.multistart(rosenbrock, STARTS, threads=1, gtol=1e-10)
        assert len(workers) == 1 and result.x.dtype == "float64" and result.success.all()
        mp.multistart(rosenbrock, STARTS, gtol=1e-10)
    assert len(workers) == 1 + min(feeding.available_cores(), 44)


def test_progress_bar(capsys):
    mp.multistart(bowl, STARTS, gtol=1)
    assert capsys.readouterr().err == ""
    mp.multistart(bowl, STARTS, gtol=1, progress=True)
    assert "700/700" in capsys.readouterr().err


@pytest.mark.slow
def test_ctrl_c_hands_over_the_finished_runs_and_ends_the_script():
    code = """
        import signal, numpy as np, jax.numpy as jnp, jax_mpprp as mp
        signal.signal(signal.SIGINT, signal.default_int_handler)

        def fun(x):
            return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

        starts = np.full((20_000, 500), -1, np.float32)
        starts[:10] = 1
        mp.multistart(fun, starts[:1], engine="kernel")
        print("ready", flush=True)
        try:
            mp.multistart(fun, starts, engine="kernel")
        except mp.Interrupted as interrupt:
            result = interrupt.result
            cut = result.status == mp.Status.INTERRUPTED
            print(result.success[:10].all(), cut[-1], result.success[cut].any(), result.best().fun)
            print((result.x[cut] == -1).all())
            raise
        print("carried on")
    """
    process = start_python(code)
    try:
        assert process.stdout.readline() == "ready\n"
        time.sleep(2)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=60)
    finally:
        process.kill()
        process.communicate()
    assert out == "True True False 0.0\nTrue\n" and process.returncode != 0, err


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lanes_lower_for_accelerators(platform):
    call = jax.jit(lambda x: mp.multistart(rosenbrock, x, engine="lanes", memory=2).best().x)
    text = jax.export.export(call, platforms=[platform])(STARTS).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and MARK not in text


@pytest.mark.parametrize(
    ("starts", "options", "words"),
    [
        ([], {}, "starts is empty"),
        (np.zeros((0, 2)), {}, "starts is empty"),
        ([[1, 2], [3]], {}, "starts is ragged"),
        ([np.ones(2), np.ones(3)], {}, "starts is ragged"),
        ({"a": np.ones(2), "b": np.ones(3)}, {}, "starts is ragged"),
        (1.0, {}, "leading axis"),
        (STARTS, {"batched_args": np.ones(3)}, "a row for each of the 700"),
        (STARTS, {"engine": "fast"}, "engine must be"),
        (STARTS, {"t": [0.2, 1.0]}, "t must be in"),
        (STARTS, {"t": []}, "non-empty"),
        (STARTS, {"threads": 0}, "threads"),
        (STARTS, {"mesh": 4}, "Mesh"),
        (STARTS, {"history": 10**7}, "batch of 700.*GiB"),
    ],
)
def test_wrong_calls_name_the_cause(starts, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mp.multistart(bowl, starts, **options)


def test_only_a_slice_that_took_its_time_shortens_the_next():
    assert pacing.next_slice(10_000, 3, pacing.SLICE_SECONDS / 100) == 10_000
    assert pacing.next_slice(10_000, 10_000, 2 * pacing.SLICE_SECONDS) == 5_000


def test_slices_outgrow_the_time_of_copying_huge_runs():
    passes, copying, each = 1.0, 0.3, 0.01  # Seconds, for a run of a million variables.
    for _ in range(4):
        seconds = copying + each * passes
        passes = pacing.next_slice(passes, passes, seconds / pacing.stretch(48_000_000))
    assert each * passes > copying


@pytest.mark.parametrize("workers", [2, 3, 8])
@pytest.mark.parametrize("rate", [5e4, 1.4e5, 2.8e5, 1e7])
def test_short_batches_are_cut_into_as_many_chunks_for_each_worker(workers, rate):
    size = stream._least_chunk(16_384, workers, types.SimpleNamespace(rate=rate, capacity=2500))
    assert size <= 2500 and len(range(0, 16_384, size)) % workers == 0


def test_affinity_limits_the_threads():
    code = """
        import os
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        from jax_mpprp._engine.switches import available_cores
        print(available_cores())
    """
    if not hasattr(os, "sched_setaffinity"):
        pytest.skip("no CPU affinity on this system")
    assert output_of(start_python(code)) == "1\n"


@pytest.mark.slow
def test_batched_lapack_calls_stay_on_one_thread(monkeypatch):
    threads = []
    monkeypatch.setattr(feeding, "available_cores", lambda: 4)
    monkeypatch.setattr(stream.Stream, "run", lambda self, count, *rest: threads.append(count))
    for shape in [(3, 3), (64, 64), (2, 64, 64)]:
        matrix = np.broadcast_to(np.eye(shape[-1], dtype="float32"), shape)
        mp.multistart(
            lambda x, matrix: jnp.sum(jnp.linalg.cholesky(x * matrix)),
            [1.0],
            (matrix,),
            engine="lanes",
            gtol=0,
        )
    assert threads == [1, 4, 1]


@pytest.mark.slow
def test_a_batch_in_a_thread_that_outlives_the_main_one():
    code = """
        import threading, numpy as np, jax_mpprp as mp

        def work():
            threading.main_thread().join()
            print(mp.multistart(lambda x: (x - 3) ** 2, np.arange(99.0)).x.round().mean())

        threading.Thread(target=work).start()
    """
    assert output_of(start_python(code)) == "3.0\n"
