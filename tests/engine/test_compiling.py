"""What the user sees of a compilation, and how JAX's cache spares it."""

import time

import jax.numpy as jnp
import pytest
from helpers import output_of, start_python

import jax_mpprp as mp
from jax_mpprp._engine import pacing
from jax_mpprp._llvm import Kernel


@pytest.mark.slow
@pytest.mark.parametrize("solve", [mp.minimize, mp.multistart])
def test_a_long_wait_says_compiling_under_the_switch_of_the_bar(
    solve, monkeypatch, capsys, compiled
):
    build = Kernel.object_code
    monkeypatch.setattr(pacing, "BAR_DELAY_SECONDS", 0)
    monkeypatch.setattr(Kernel, "object_code", lambda self: time.sleep(0.1) or build(self))

    def says(n, progress):
        solve(lambda x: jnp.sum(jnp.cosh(x)), jnp.ones((2, n)), gtol=1, progress=progress)
        return "compiling" in capsys.readouterr().err

    assert says(3, True)
    assert not says(5, None)  # This is no terminal.
    monkeypatch.setattr(pacing, "BAR_DELAY_SECONDS", 1e3)
    assert not says(7, True)


@pytest.mark.slow
def test_a_second_process_takes_all_from_the_persistent_cache(tmp_path):
    code = """
    import collections, sys, jax, jax.numpy as jnp, numpy as np, jax_mpprp as mp
    assert jax.config.jax_compilation_cache_dir is None
    jax.config.update("jax_compilation_cache_dir", sys.argv[1])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    events = collections.Counter()
    jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
    fun = lambda x: jnp.sum(jnp.cosh(x - 1))
    for solve, x0 in [(mp.minimize, np.zeros(2)), (mp.multistart, np.zeros((50, 2)))]:
        for engine in ("numpy", "kernel"):
            np.testing.assert_allclose(solve(fun, x0, engine=engine).x, 1, atol=1e-3)
    print(events["cache_hits"], events["cache_misses"])
    """
    first, second = (output_of(start_python(code, str(tmp_path))).split() for _ in range(2))
    assert int(first[1]) >= 3 and second == [first[1], "0"]
