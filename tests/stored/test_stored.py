"""What earlier releases stored opens, whole, and goes on. `write.py` wrote the files."""

import dataclasses
import functools
import io
import pathlib
import pickle
import shutil

import chex
import flax.serialization
import jax
import numpy as np
import orbax.checkpoint as ocp
import pandas as pd
import pytest
import write_checkpoints
import write_fits
import write_metrics as metrics
from write import SOLVERS, STEPS, fits, loss, optimizers, start, train

import jax_mpprp as mp
from jax_mpprp._engine.batch import Ledger

pytestmark = pytest.mark.filterwarnings("ignore:.*only by its values")

FORMATS = sorted((pathlib.Path(__file__).parent).glob("format*"))
each_format = pytest.mark.parametrize("folder", FORMATS, ids=lambda path: path.name)


def slow(folder):
    return pytest.param(folder, marks=pytest.mark.slow)


def load(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def assert_same(new, old):
    """In all the fields that the old one has."""
    later = {name: None for name in ("dof", "_root") if getattr(old, name) is None}
    jax.tree.map(np.testing.assert_array_equal, dataclasses.replace(new, **later), old)


def assert_at_minimum(params):
    np.testing.assert_allclose(np.append(params["a"], params["b"]), 1, atol=2e-2)


@each_format
@pytest.mark.filterwarnings("ignore")
def test_optax_states_restore_onto_init_in_every_way(folder):
    pickled = load(folder, "optax")
    fresh = {name: (start(), optimizers()[name].init(start())) for name in pickled}
    by_flax = flax.serialization.from_bytes(fresh, (folder / "optax.msgpack").read_bytes())
    with ocp.StandardCheckpointer() as checkpointer:
        by_orbax = checkpointer.restore(folder / "orbax", fresh)
    chex.assert_trees_all_equal_shapes_and_dtypes(pickled, fresh)
    for restored in (by_flax, by_orbax):
        jax.tree.map(np.testing.assert_array_equal, restored, pickled)


@functools.cache
def trainer(name):
    return jax.jit(lambda carry: train(optimizers()[name], carry, 100))


@each_format
def test_optax_runs_go_on(folder):
    for name, carry in load(folder, "optax").items():
        params, state = trainer(name)(carry)
        if name == "direction":
            assert state[0].count == STEPS + 100 and loss(params) < loss(carry[0])
        else:
            assert state.count == STEPS + 100
            assert_at_minimum(params)


@pytest.mark.slow
@each_format
def test_states_go_on(folder):
    states = load(folder, "states")
    for name in sorted(states.keys() - {"ended", "batch"}):
        solver, state = mp.Solver(loss, **SOLVERS[name]), states[name]
        assert (state.nit, state.status) == (STEPS, mp.Status.RUNNING)
        end = solver.run(state)
        assert end.success and end.nfev > state.nfev
        assert_at_minimum(end.x)
        if name == "history":
            np.testing.assert_array_equal(end.history.fun[:STEPS], state.history.fun[:STEPS])
    solver = mp.Solver(loss)
    scanned = jax.lax.scan(lambda s, _: (solver.step(s), None), states["default"], length=2)[0]
    assert scanned.nit == STEPS + 2
    assert solver.run(states["ended"]).nfev == states["ended"].nfev
    assert jax.vmap(solver.run)(states["batch"]).success.all()


@each_format
def test_results_open(folder):
    one, batch, minima = load(folder, "results").values()
    assert_at_minimum(one.x)
    assert one.aux == one.x["b"] and one.history.fun.shape == (4,) and "success: True" in repr(one)
    np.testing.assert_allclose([batch.best().x, minima.x[0]], -1.0123, atol=1e-4)
    assert mp.distinct_minima(batch).count.tolist() == minima.count.tolist() == [2, 1]
    assert "2 minima" in repr(minima)


@pytest.mark.parametrize("folder", FORMATS[2:], ids=lambda path: path.name)
def test_saved_results_and_checkpoints_open(folder, tmp_path, monkeypatch):
    pickled = load(folder, "fits")
    np.testing.assert_allclose(pickled.x["height"], [2, 3, 4], atol=0.02)
    assert np.isnan(pickled.stderr["height"]).tolist() == [False, False, True]
    jax.tree.map(np.testing.assert_array_equal, mp.load(folder / "fits.npz"), pickled)
    assert mp.load(folder / "minima.npz").count.tolist() == [2, 1]

    monkeypatch.delattr("jax_mpprp._engine.stream.Stream.run")  # No run is made again.
    resumed = fits(checkpoint=shutil.copy(folder / "fits.checkpoint", tmp_path))
    assert_same(resumed, pickled)


@pytest.mark.parametrize(
    ("folder", "batch"),
    [
        pytest.param(
            f, b, id=f"{f.name}-{b.__name__}", marks=[pytest.mark.slow] * (f != FORMATS[2])
        )
        for f in FORMATS[2:]
        for b in write_checkpoints.BATCHES
        if (f / f"{b.__name__}.checkpoint").exists()
    ],
)
def test_half_finished_checkpoints_resume(folder, batch, tmp_path, monkeypatch):
    kept, unfinished = [], Ledger.unfinished
    monkeypatch.setattr(Ledger, "unfinished", lambda s: kept.append(s.finished()) or unfinished(s))
    resumed = batch(shutil.copy(folder / f"{batch.__name__}.checkpoint", tmp_path))
    whole = mp.load(folder / f"{batch.__name__}.npz")
    assert len(kept[0]) == 6 and resumed.success.all()
    stored = np.unravel_index(kept[0], whole.fun.shape)
    assert_same(resumed[stored], whole[stored])
    chex.assert_trees_all_close(resumed.x, whole.x, rtol=1e-3)


@pytest.mark.parametrize("batch", write_fits.FITS, ids=lambda batch: batch.__name__)
def test_a_fit_that_began_in_float32_goes_on_as_it_began(batch, tmp_path, monkeypatch):
    kept, unfinished = [], Ledger.unfinished
    monkeypatch.setattr(Ledger, "unfinished", lambda s: kept.append(s.finished()) or unfinished(s))
    name = f"fit_{batch.__name__}"
    resumed = batch(shutil.copy(FORMATS[3] / f"{name}.checkpoint", tmp_path))
    for whole in mp.load(FORMATS[3] / f"{name}.npz"), load(FORMATS[3], name):
        assert len(kept[0]) == 6 and resumed.success.all()
        ours, theirs = (r.to_pandas() for r in (resumed, whole))
        pd.testing.assert_frame_equal(ours.iloc[kept[0]], theirs.iloc[kept[0]], check_exact=True)
        chex.assert_trees_all_close(resumed.x, whole.x, rtol=1e-3)


@pytest.mark.parametrize("folder", FORMATS[3:], ids=lambda path: path.name)
def test_intervals_and_multipliers_open(folder):
    """The mean of 1, 2 and 6 is split between two variables that are held equal."""
    for result in load(folder, "constrained"), mp.load(folder / "constrained.npz"):
        half = 0.5 / 3**0.5
        np.testing.assert_allclose([result.x, result.stderr], [[1.5] * 2, [half] * 2], 1e-3)
        np.testing.assert_allclose(result.interval[1], 1.5 + 1.96 * half, 1e-3)
        np.testing.assert_allclose(result.derive(sum), [3, 2 * half], 1e-3)
        assert result.dof == 2 and abs(result.multipliers[0]) + result.violation < 1e-2


def test_new_pickles_name_public_classes_only_and_their_format(monkeypatch):
    solver, names = mp.Solver(loss), set()
    state = solver.step(solver.init(start()))
    batch = mp.multistart(lambda x: x**2, [1.0, 2.0], history=2)
    optax_states = [opt.init(start()) for opt in optimizers().values()]
    stored = [state, batch, mp.distinct_minima(batch), *optax_states]

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            names.update([name] * module.startswith("jax_mpprp"))
            return super().find_class(module, name)

    again = Spy(io.BytesIO(pickle.dumps(stored))).load()
    assert names == {"State", "Result", "History", "Minima", "MPPRPState", "ScaleByMPPRPState"}
    chex.assert_trees_all_equal(solver.run(again[0]), solver.run(state))
    jax.tree.map(np.testing.assert_array_equal, again[3:], optax_states)

    monkeypatch.setattr("jax_mpprp._stored.records.FORMAT", 1)
    for thing in stored[:3]:
        with pytest.raises(ValueError, match="Upgrade"):
            pickle.loads(pickle.dumps(thing))


with_metrics = pytest.mark.parametrize(
    "folder", [slow(FORMATS[1]), FORMATS[2], *map(slow, FORMATS[3:])], ids=lambda p: p.name
)


def assert_solved(x, options):
    expected = np.minimum(metrics.centre(len(x)), options.get("upper", np.inf))
    np.testing.assert_allclose(x, expected, atol=1e-3)


def in_each_metric(but=None):
    cases = [
        pytest.param(name, marks=[pytest.mark.slow] * (n > 4 or "upper" in options))
        for name, (n, options) in metrics.CASES.items()
        if but is None or but not in name
    ]
    return pytest.mark.parametrize("name", cases)


@with_metrics
@in_each_metric()
def test_a_state_goes_on_from_its_best_point_in_each_metric(folder, name):
    state, (_, options) = load(folder, "metrics")["states"][name], metrics.CASES[name]
    solver = mp.Solver(metrics.loss, **options)
    after = solver.step(state)
    assert after.nit == metrics.STEPS + 1 and after.nfev > state.nfev and after.fun < state.fun
    end = solver.run(after)
    assert end.success
    assert_solved(end.x, options)


@with_metrics
def test_a_state_that_awaits_its_verdict_gets_it(folder):
    state = load(folder, "metrics")["states"]["unjudged"]
    end = mp.Solver(metrics.loss).run(state)
    assert state.status == mp.Status.MAXFEV and end.success and end.nit >= state.nit
    assert_solved(end.x, {})


@with_metrics
@in_each_metric(but="scaled plain")
def test_an_optax_state_restores_and_goes_on_in_each_metric(folder, name):
    n, options = metrics.CASES[name]
    pickled, opt = load(folder, "metrics")["optax"][name], mp.mpprp(**options)
    fresh = metrics.start(n), opt.init(metrics.start(n))
    plain = flax.serialization.msgpack_restore((folder / "metrics.msgpack").read_bytes())
    restored = flax.serialization.from_state_dict(fresh, plain[name])
    chex.assert_trees_all_equal_shapes_and_dtypes(pickled, fresh)
    jax.tree.map(np.testing.assert_array_equal, restored, pickled)
    params, state = metrics.train(opt, restored, 60)
    assert state.count == metrics.STEPS + 60
    assert_solved(params, options)
