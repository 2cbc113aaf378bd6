"""Every entry point on an accelerator against the CPU: `pytest -m gpu`.

With the environment variable PRETEND, the second of two CPU devices stands in for the accelerator.
"""

import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import rosenbrock

import jax_mpprp as mp
from jax_mpprp._batch import checkpoint
from jax_mpprp._data import arrays
from jax_mpprp._engine import devices, lanes, stream

pytestmark = pytest.mark.gpu

TIME, RNG = np.linspace(0, 4, 24), np.random.default_rng(0)
DATA = 3 * np.exp(-RNG.uniform(0.5, 2, (300, 1)) * TIME) + RNG.normal(0, 0.05, (300, 24))
STARTS = RNG.uniform(0, 2, (300, 2))


@pytest.fixture(autouse=True)
def gpu(monkeypatch):
    if "PRETEND" in os.environ:
        device = jax.devices("cpu")[1]
        for module in (arrays, devices):
            monkeypatch.setattr(module, "is_cpu", lambda other: other != device)
    elif (device := jax.devices()[0]).platform == "cpu":
        pytest.skip("no GPU")
    with jax.default_device(device):
        yield device


def on_cpu(call):
    with jax.default_device(jax.devices("cpu")[0]):
        return call()


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


def fits(real, **options):
    ends = mp.fit(decay, [1, 1], TIME.astype(real), mp.each(DATA.astype(real)), **options)
    return ends.success, ends.x, ends.stderr, ends.interval


def constrained(_):
    whole = mp.Constraint(jnp.sum, equal=1)
    ends = mp.multistart(lambda x: x @ (x * np.arange(1, 3)), STARTS[:40], constraints=whole)
    return ends.success, ends.x, ends.multipliers


def derivatives(real):
    def rate(y):
        return mp.fit(decay, [1.0, 1], TIME.astype(real), y).x[1]

    return jax.jit(jax.vmap(jax.grad(rate)))(DATA[:8].astype(real))


def training(_):
    opt, x = mp.mpprp(memory="auto"), jnp.array([-1.2, 1])

    def step(_, carry):
        x, state = carry
        value, grad = jax.value_and_grad(rosenbrock)(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return optax.apply_updates(x, updates), state

    return jax.lax.fori_loop(0, 80, step, (x, opt.init(x)))[0]


def products(real):
    """In tf32 this fit would be lost in the rounding of its product."""
    design = np.vander(np.linspace(-1, 1, 256), 8).astype(real)
    y = design @ np.random.default_rng(1).normal(1, 0.1, (8, 64)).astype(real)
    ends = mp.fit(lambda p, a: a @ p, np.zeros(8), design, mp.each(y.T), sigma=1e-3)
    return ends.success, ends.x


CASES = {
    "fits": lambda real: fits(real, intervals=0.9),
    "robust fits with bounds": lambda real: fits(real, loss="huber", sigma=0.1, upper=[3, 9]),
    "one run": lambda _: mp.minimize(rosenbrock, [-1.2, 1], engine="lanes").x,
    "a solver": lambda _: (s := mp.Solver(rosenbrock)).run(s.init(STARTS[0])).x,
    "many starts": lambda _: mp.multistart(rosenbrock, STARTS, t=[0, 0.4]).x,
    "under jit": lambda _: jax.jit(lambda x: mp.multistart(rosenbrock, x).x)(STARTS),
    **{case.__name__: case for case in (constrained, derivatives, training, products)},
}


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_the_cpu(name, real):
    with jax.enable_x64(real == np.float64):
        both = CASES[name](real), on_cpu(lambda: CASES[name](real))
    tolerance = 1e-5 if real == np.float64 and name != "fits" else 5e-3
    for found, expected in zip(*map(jax.tree.leaves, both), strict=True):
        np.testing.assert_allclose(found, expected, tolerance, tolerance / 10)


def test_one_small_fit_runs_on_the_cpu_and_returns_to_its_device(gpu, monkeypatch):
    monkeypatch.delattr("jax_mpprp._solver.programs.solve")
    t, y = jax.device_put((TIME, DATA[0]), gpu)
    result = mp.fit(decay, [1, 1], t, y)
    assert result.success and result.x.devices() == {gpu}


def test_products_are_traced_in_full_precision():
    seen = []
    mp.multistart(lambda x: seen.append(jax.default_matmul_precision.value) or x @ x, STARTS)
    assert set(seen) == {"highest"}


def test_a_batch_beyond_the_memory_runs_in_pieces_and_its_data_stay_there(gpu, monkeypatch):
    slices, work = [], lanes._DeviceChunk.work

    def spy(chunk, *args):
        slices.append((chunk.pool.capacity, chunk.batch.rows[0], chunk._table[0]))
        return work(chunk, *args)

    monkeypatch.setattr(lanes._DeviceChunk, "work", spy)
    monkeypatch.setattr(devices, "memory", lambda device: 2**18)
    monkeypatch.setattr("jax_mpprp._engine.pool.CHUNK_BYTES", 1)
    data = jax.device_put(DATA, gpu)
    with jax.transfer_guard("disallow"):
        ends = mp.multistart(lambda x, y: jnp.sum((y - x) ** 2), np.zeros(300), (), data)
    np.testing.assert_allclose(ends.x, DATA.mean(axis=1), 1e-4)
    assert all(n < 300 and rows is data and table.devices() == {gpu} for n, rows, table in slices)


def test_the_data_of_a_fit_stay_there(gpu, monkeypatch):
    seen, run = [], stream.Stream.run
    monkeypatch.setattr(stream.Stream, "run", lambda s, *a: seen.append(s.batch) or run(s, *a))
    t, y = jax.device_put((TIME, DATA), gpu)
    assert mp.fit(decay, [1, 1], t, mp.each(y)).success.all()
    assert seen[0].rows[0].devices() == {gpu}


def test_ctrl_c_keeps_what_is_finished_and_the_cpu_goes_on_from_the_checkpoint(
    tmp_path, monkeypatch
):
    hand_in, path = stream.Stream._hand_in, tmp_path / "runs"

    def pressing(self, *args):
        if count := hand_in(self, *args):
            signal.raise_signal(signal.SIGINT)
        return count

    def solve():
        return mp.multistart(rosenbrock, STARTS * 5, checkpoint=path)

    with monkeypatch.context() as patch, pytest.raises(mp.Interrupted) as caught:
        patch.setattr(stream.Stream, "_hand_in", pressing)
        patch.setattr(checkpoint, "SAVE_SECONDS", 0)
        patch.setattr("jax_mpprp._engine.pacing.MOST_GROWTH", 1)
        solve()
    done, whole = np.asarray(caught.value.result.success), on_cpu(solve)
    assert 0 < done.sum() < len(done) and whole.success.all()
    np.testing.assert_array_equal(
        np.asarray(whole.x)[done], np.asarray(caught.value.result.x)[done]
    )
    np.testing.assert_array_equal(solve().x, whole.x)
