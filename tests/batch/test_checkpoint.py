"""A batch that is stopped, in any way, goes on from its checkpoint to the same result."""

import os
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import output_of, rosenbrock, start_python

import jax_mpprp as mp
from jax_mpprp._batch import checkpoint
from jax_mpprp._engine import choice, pool
from jax_mpprp._stored.journal import Journal

STARTS = np.random.default_rng(0).uniform(-2, 2, (9000, 2))


def fun(x, shift):
    return rosenbrock(x - shift)


def solve(path, fun=fun, starts=STARTS, shift=0.5, **options):
    return mp.multistart(fun, starts, (shift,), checkpoint=path, **options)


@pytest.fixture(autouse=True)
def _no_change_of_engine(monkeypatch):
    monkeypatch.setattr(choice, "PATIENCE", 1e9)


def assert_same(result, other):
    jax.tree.map(np.testing.assert_array_equal, result, other)


def stored_runs(path, bytes_per_run=48):
    journal = Journal(path)
    records = [record for record in journal.read() if not record.startswith((b'{"f', b'{"t'))]
    journal.close()
    return [n for r in records for n in np.frombuffer(r, np.int64, len(r) // bytes_per_run)]


@pytest.fixture
def begun(monkeypatch):
    """The numbers of the runs that are begun."""
    numbers, work = [], pool.HostChunk.work
    monkeypatch.setattr(
        pool.HostChunk, "work", lambda c, new, *a: numbers.extend(new[0]) or work(c, new, *a)
    )
    monkeypatch.setattr(checkpoint, "RECORD_BYTES", 2**15)
    return numbers


@pytest.fixture
def path(tmp_path):
    return tmp_path / "search"


@pytest.mark.slow
def test_a_file_cut_or_damaged_anywhere_loses_only_that_record(path, begun):
    expected = solve(None)
    assert_same(solve(path), expected)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    cuts = [whole[:end] for end in (0, 5, 30, 200, *rng.integers(2000, len(whole), 3))]
    for content in (*cuts, whole + b"rest", flipped):
        path.write_bytes(content)
        kept = stored_runs(path)
        begun.clear()
        assert_same(solve(path, threads=1, progress=False, time_limit=1e4), expected)
        assert sorted(kept + begun) == sorted(stored_runs(path)) == list(range(len(STARTS)))
    assert 0 < len(begun) < 1000


def test_the_clock_and_ctrl_c_store_what_is_finished(path, begun, monkeypatch):
    late = solve(path, time_limit=0, threads=1)
    assert sorted(stored_runs(path)) == [*np.flatnonzero(late.status != mp.Status.TIME_LIMIT)]

    def interrupt(self):
        if self._ledger.news and sum(map(len, self._ledger.news)):
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch, pytest.raises(mp.Interrupted) as caught:
        patch.setattr(checkpoint.Checkpoint, "save_if_due", interrupt)
        solve(path, threads=1)
    finished = np.flatnonzero(caught.value.result.status != mp.Status.INTERRUPTED)
    assert sorted(stored_runs(path)) == [*finished] and 0 < len(finished) < len(STARTS)
    assert_same(solve(path), solve(None))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"starts": STARTS[:50] + 1e-3}, "differs: the starts"),
        ({"starts": STARTS[:49]}, r"\(50,\) runs then, \(49,\) now"),
        ({"shift": 0.6}, "the data in args"),
        ({"maxiter": 7}, "the option maxiter: None then, 7 now"),
        ({"lower": -9}, "the bounds"),
        ({"fun": lambda x, shift: 1.001 * fun(x, shift)}, "the objective"),
        # This one differs only near the minimum.
        ({"fun": lambda x, s: fun(x, s) + jnp.all(jnp.abs(x - 1.5) < 0.01)}, "the objective"),
    ],
)
def test_another_call_is_refused(path, change, words):
    solve(path, starts=STARTS[:50])
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        solve(path, **{"starts": STARTS[:50]} | change)
    assert path.read_bytes() == before


def test_the_same_objective_in_other_words_and_versions_is_taken(path, begun, monkeypatch):
    first = solve(path)
    begun.clear()
    monkeypatch.setattr(jax, "__version__", "9.0")
    with pytest.warns(match="only by its values"):
        again = solve(path, lambda y, s: 2 * (fun(y, s) / 2), jnp.asarray(STARTS), t=0.4)
    assert_same(again, first)
    assert not begun


def test_files_that_are_not_ours_or_not_free_are_left_alone(path):
    path.write_text("my thesis")
    with pytest.raises(ValueError, match="not a checkpoint"):
        solve(path)
    assert path.read_text() == "my thesis"
    path.unlink()
    holder = Journal(path)
    with pytest.raises(RuntimeError, match="in use"):
        solve(path)
    holder.close()
    solve(path)
    path.write_bytes(damaged := path.read_bytes().replace(b"options", b"OPTIONS"))
    with pytest.raises(ValueError, match="damaged"):
        solve(path)
    assert path.read_bytes() == damaged
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda starts: solve(path, starts=starts))(STARTS)


def test_a_failed_write_carries_the_results(path, monkeypatch):
    with pytest.raises(OSError, match="cannot be written") as caught:
        solve(path / "no such folder" / "search")
    assert np.all(caught.value.result.status == mp.Status.INTERRUPTED)

    def full_disk(descriptor):
        if os.fstat(descriptor).st_size > 5000:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space") as caught:
        patch.setattr(os, "fsync", full_disk)
        solve(path)
    partial, expected = caught.value.result, solve(None)
    assert partial.success.any() and caught.value.errno == 28
    assert_same(partial[partial.success], expected[partial.success])
    assert_same(solve(path), expected)


@pytest.mark.slow
def test_every_batch_function_and_every_field(path, tmp_path, begun):
    def fits():
        return mp.minimize_each(
            lambda x, y: (jnp.cosh(x - y), x.astype(jnp.bfloat16)),
            0.0,
            mp.each(STARTS[:3], 2),
            upper=mp.each(np.ones((3, 2)), 2),
            has_aux=True,
            history=2,
            errors="nll",
            checkpoint=path,
        )

    def sweep():
        return mp.sweep_t(fun, [0, 0], [0, 0.5], (0.5,), checkpoint=str(tmp_path / "sweep"))

    first = fits(), sweep()
    begun.clear()
    assert_same((fits(), sweep()), first)
    assert not begun


SEARCH = """
    import sys, time
    import jax, numpy as np
    import jax_mpprp as mp
    from jax_mpprp._batch import checkpoint
    from jax_mpprp._engine import host_pool, pool

    jax.config.update("jax_compilation_cache_dir", sys.argv[1] + ".cache")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    checkpoint.SAVE_SECONDS, pool.CHUNK_RUNS, host_pool.CHUNK_RUNS = 0, 128, 512
    run = pool.HostChunk.work

    def slowly(*args):
        time.sleep(float(sys.argv[2]))
        return run(*args)

    pool.HostChunk.work = slowly
    starts = np.random.default_rng(0).uniform(-2, 2, (20_000, 2))
    fun = mp.problems.get("P1").fun
    solve = lambda path: mp.multistart(fun, starts, engine=sys.argv[3], checkpoint=path)
    results = [solve(sys.argv[1]), solve(None)]
    jax.tree.map(np.testing.assert_array_equal, *results)
    print("equal")
"""


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["numpy", "kernel"])
def test_processes_that_are_killed_at_seeded_moments(path, engine):
    counts = []
    for size in np.sort(np.random.default_rng(0).integers(1, 600_000, 4)):
        process = start_python(SEARCH, str(path), "0.05", engine)
        while process.poll() is None and not (path.exists() and path.stat().st_size >= size):
            time.sleep(0.001)
        with pytest.raises(RuntimeError, match="in use"):
            Journal(path)
        process.kill()
        assert process.communicate()[0] == ""
        counts.append(len(stored_runs(path)))
    assert output_of(start_python(SEARCH, str(path), "0", engine)) == "equal\n"
    assert counts == sorted(counts) and 0 < counts[-1] < 20_000
    assert sorted(stored_runs(path)) == list(range(20_000))  # None was made twice.


TIME = np.linspace(0, 4, 30)


def decay_fit(mean=1.0, entry=0.0, factor=1.0):
    observed = 1000 * np.exp(-TIME) + np.cos(9 * TIME)
    observed[-1] += entry

    @jax.jit
    def squares(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * TIME) - observed) ** 2)

    def fun(p, prior):
        return squares(p) + (p[1] - mean) ** (2 if prior == "normal" else 4), factor * p[0]

    return fun


def fit(path, prior="normal", **changes):
    fun = decay_fit(**changes)
    return mp.multistart(fun, np.ones((4, 2)), (prior,), has_aux=True, checkpoint=path)


@pytest.mark.parametrize("version", [jax.__version__, "9.0"])
def test_a_change_anywhere_in_the_trace_is_another_job(path, version, begun, monkeypatch):
    first = fit(path, mean=3.0)
    monkeypatch.setattr(jax, "__version__", version)
    for change in ({"mean": 3.5}, {"entry": 1.0}, {"prior": "flat"}, {"factor": 1.01}):
        with pytest.raises(ValueError, match="the objective"):
            fit(path, **{"mean": 3.0} | change)
    begun.clear()
    assert_same(fit(path, mean=3.0), first)  # By now its numbers have become arguments.
    assert not begun


def test_behind_a_callback_the_runs_that_have_changed_are_made_again(path, begun):
    targets = np.arange(5, dtype="float32")

    def both(x, i):
        return (x - targets[i]) ** 2, 2 * (x - targets[i])

    def solve():
        def fun(x, i):
            return jax.pure_callback(both, (x, x), x, i)

        options = {"value_and_grad": True, "gtol": 1e-4, "checkpoint": path}
        return mp.minimize_each(fun, 9.0, mp.each(np.arange(5)), **options)

    solve()
    targets[3] = 17
    for again in ([3], []):
        begun.clear()
        with pytest.warns(match="code that JAX cannot see"):
            np.testing.assert_allclose(solve().x, targets, atol=1e-3)
        assert begun == again


def test_a_forked_child_does_not_keep_the_lock(path):
    code = """
        import multiprocessing, sys, warnings
        from jax_mpprp._stored.journal import Journal
        warnings.simplefilter("ignore")
        journal = Journal(sys.argv[1])
        with multiprocessing.get_context("fork").Pool(1) as pool:
            pool.apply(abs, (1,))
            journal._file.close()  # As when the process is killed.
            Journal(sys.argv[1]).close()
            print("free")
    """
    assert output_of(start_python(code, str(path))) == "free\n"


def test_folders_are_synced(path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    result = solve(path, starts=STARTS[:3])
    mp.save(path.with_suffix(".npz"), result)
    assert synced.count(path.parent.stat().st_ino) == 2


def test_a_batch_ends_on_the_engine_that_it_began_on(path, monkeypatch):
    monkeypatch.setattr(choice, "COMPILING", 30)
    whole = solve(None, engine="numpy")
    solve(path, time_limit=0)
    monkeypatch.setattr(choice, "PATIENCE", -1)
    assert_same(solve(path), whole)
