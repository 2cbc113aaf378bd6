"""The forms for XLA change no number."""

import jax
import jax.numpy as jnp
import numpy as np

from jax_mpprp._backend import hints


def test_stored_changes_no_number(dtype):
    info = np.finfo(dtype)
    numbers = np.array([0, -0.0, 1 / 3, info.tiny, info.max, -np.inf, np.nan], dtype)
    np.testing.assert_array_equal(jax.jit(hints.stored)(numbers), numbers)


def test_what_does_not_depend_on_the_argument_is_hoisted(x64):
    x, v = np.array([0.3, -1.2, 2.0]), np.array([1.0, 2.0, -0.5])
    slope = jax.grad(lambda x: jnp.sum(jnp.exp(x) * jnp.roll(x, 1)))
    product = hints.hoisted(lambda v: jax.jvp(slope, (jnp.asarray(x),), (v,))[1], v)

    e = np.exp(x)
    expected = e * np.roll(x, 1) * v + e * np.roll(v, 1) + np.roll(e * v, -1)
    np.testing.assert_allclose(product(jnp.asarray(v)), expected, rtol=1e-14)
    assert "exp" not in {step.primitive.name for step in jax.make_jaxpr(product)(v).eqns}


def test_only_an_accelerator_is_asked_for_the_highest_precision():
    traced = jax.jit(hints.product).trace(jnp.ones((20, 20)), jnp.ones(20))
    assert "HIGHEST" not in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "HIGHEST" in traced.lower(lowering_platforms=("tpu",)).as_text()
