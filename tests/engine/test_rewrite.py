"""The rewritten objective computes what the user wrote."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jax_mpprp._engine import rewrite, waves

STEPS = [
    jnp.tanh,
    jnp.transpose,
    jax.nn.softplus,
    lambda m: m[::-1] + m[:1],
    lambda m: jnp.pad(m, 1)[::2],
    lambda m: jnp.concatenate([m, 2 * jnp.ones_like(m)], 1),
    lambda m: m.reshape(-1, 1) * np.array([1.0, 2.0]),
    lambda m: jnp.where(m > 0.3, m, jnp.max(m, 0)) - jnp.sum(m, 1, keepdims=True),
    lambda m: jnp.stack(jnp.unstack(m)[::-1], 1),
    lambda m: jnp.sort(m @ m.T),  # These have no rule.
    lambda m: jnp.cumsum(m, 0).at[0, 0].set(m[-1, -1]),
]


@settings(max_examples=15)
@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=4))
def test_lanes_on_the_last_axis_agree_with_vmap(steps):
    def fun(m, weight):
        for step in steps:
            m = step(m)
        return weight * jnp.sum(m**2)

    both, points = jax.value_and_grad(fun), np.random.default_rng(0).normal(size=(2, 3, 5))
    points = points.astype("float32")
    traced = jax.make_jaxpr(both)(points[..., 0], 2.0)

    def rewritten(points):
        inputs = [
            *map(rewrite.Value, traced.consts),
            rewrite.Value(points, True),
            rewrite.Value(2.0),
        ]
        rewriter = rewrite.Rewriter(5, in_kernel=False)
        return [rewriter.spread(value) for value in rewriter.run(traced.jaxpr, inputs)]

    expected = jax.jit(jax.vmap(both, (-1, None), -1))(points, 2.0)
    for ours, theirs in zip(jax.jit(rewritten)(points), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5 * np.abs(theirs).max())


def test_waves_are_right_to_rounding(x64):
    rng = np.random.default_rng(0)
    x = rng.choice([-1, 1], 20_000) * 10 ** rng.uniform(-20, 5, 20_000)
    near_zeros = np.arange(-50, 50) * np.pi / 2
    for points in (np.append(x, near_zeros), np.array([1e5 + 1, 1e300, 0.5, np.nan])):
        for name in ("sin", "cos"):
            ours = jax.jit(waves.wave, static_argnums=0)(name, points)
            np.testing.assert_allclose(ours, getattr(np, name)(points), rtol=1e-15)
