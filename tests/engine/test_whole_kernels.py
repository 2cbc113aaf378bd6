"""XLA may break a marked call up, and shows that only in the number of files that it compiles."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_mpprp as mp
from jax_mpprp._backend import hints
from jax_mpprp._engine import kernel


def squares(p, time, y):
    return jnp.sum((p[0] * jnp.exp(-p[1] * time) - y) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True], ids=["outside jit", "under jit"])
@pytest.mark.parametrize("points", [48, 200], ids=["a pool", "one lane"])
def test_large_data_leave_each_sweep_one_kernel(points, traced, tmp_path, monkeypatch, x64):
    dump = {"xla_dump_to": str(tmp_path)}
    monkeypatch.setattr(kernel, "COMPILER_OPTIONS", kernel.COMPILER_OPTIONS | dump)

    def solve(*data):
        return mp.minimize_each(squares, np.ones(2), (*map(mp.each, data),), engine="kernel").x

    time = np.random.default_rng(0).uniform(0, 4, (2000, points))
    x = (jax.jit(solve, compiler_options=dump) if traced else solve)(time, 2 * np.exp(-3 * time))
    np.testing.assert_allclose(x, np.tile([2, 3], (2000, 1)), rtol=1e-6)
    files = collections.Counter(file.name.split(".")[0] for file in tmp_path.glob("*.o"))
    assert 0 < max(files.values()) < 50


def test_only_an_accelerator_is_asked_for_the_highest_precision():
    traced = jax.jit(hints.product).trace(jnp.ones((20, 20)), jnp.ones(20))
    assert "HIGHEST" not in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "HIGHEST" in traced.lower(lowering_platforms=("tpu",)).as_text()


@pytest.mark.slow
def test_errors_and_intervals_from_kernels_that_are_apart(monkeypatch, x64):
    monkeypatch.setattr(kernel, "LARGE_BYTES", 1)

    @jax.jit
    def solve(y):
        return mp.minimize_each(
            lambda mean, y: jnp.sum((y - mean) ** 2),
            0.0,
            (mp.each(y),),
            errors="chi2",
            intervals=0.95,
        )

    y = np.random.default_rng(0).normal(size=(40, 25))
    fits = solve(y)
    np.testing.assert_allclose(fits.stderr, 0.2)
    np.testing.assert_allclose(fits.interval[1], y.mean(axis=1) + 1.959964 * 0.2, atol=1e-3)
