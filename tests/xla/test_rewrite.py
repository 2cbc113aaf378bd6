"""The rewritten objective computes what the user wrote."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from jax_mpprp._backend import hints
from jax_mpprp._engine import kernel
from jax_mpprp._xla import rewrite, waves

STEPS = [
    jnp.tanh,
    jnp.transpose,
    jax.nn.softplus,
    lambda m: m[::-1] + m[:1],
    lambda m: jnp.pad(m, 1)[::2],
    lambda m: m[0, -1] * m[-1:] / 2 + jnp.tile(m, 7).mean(1, keepdims=True),
    lambda m: jnp.concatenate([m, 2 * jnp.ones_like(m)], 1),
    lambda m: m.reshape(-1, 1) * np.array([1.0, 2.0]),
    lambda m: jnp.where(m > 0.3, m, jnp.max(jnp.tanh(m), 0)) - jnp.sum(m, 1, keepdims=True),
    lambda m: jnp.stack(jnp.unstack(m)[::-1], 1),
    lambda m: m * (m @ m[0])[:, None] + np.arange(len(m), dtype="float32") @ m + m[0] @ m[0],
    lambda m: jnp.sort(m @ m.T),  # These have no rule.
    lambda m: jnp.cumsum(m, 0).at[0, 0].set(m[-1, -1]),
]


@pytest.mark.slow
@settings(max_examples=20, phases=[Phase.generate])
@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=4), st.booleans())
def test_lanes_on_the_last_axis_agree_with_vmap(steps, in_kernel):
    def fun(m, weight):
        for step in steps:
            m = step(m / (1 + jnp.abs(m)))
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
        with hints.tracing_kernel() if in_kernel else contextlib.nullcontext():
            rewriter = rewrite.Rewriter(5)
            return [rewriter.spread(value) for value in rewriter.run(traced.jaxpr, inputs)]

    expected = jax.jit(jax.vmap(both, (-1, None), -1))(points, 2.0)
    for ours, theirs in zip(jax.jit(rewritten)(points), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5 * np.abs(theirs).max())


ROWS = np.array([2, 0, 2, 7, -1])  # Repeated, out of bounds, and from the end.
PRODUCTS_AND_INDEXING = [
    lambda m: m @ m.T @ m,
    lambda m: (m.T @ m)[:2] @ m.T,
    lambda m: m.T @ m @ m.T,
    lambda m: jnp.einsum("ij,ij->i", m, m) + jnp.einsum("ij,ij", m, m),
    lambda m: jnp.einsum("abc,dbc,bd->ba", m.reshape(3, 2, 5), m.reshape(3, 2, 5), m[:2, :3]),
    lambda m: m[:, :0] @ m[:0] + m[ROWS[:0]].sum() + jnp.tensordot(m[0, :3], m[1], 0),
    lambda m: m[ROWS] + m.at[ROWS].get(mode="fill", fill_value=1) * m.at[ROWS].get(mode="clip"),
    lambda m: m.at[ROWS, 2:5].add(m[0, :3] ** 2).at[1].set(0.5).at[:, ROWS[1:]].set(m[:, :4]),
    lambda m: jnp.zeros(9).at[ROWS.astype("uint8")].add(m[0, :5], mode="clip"),
    lambda m: jnp.take_along_axis(m, ROWS[:3, None], 1) * m[jnp.triu_indices(3, 1)],
    lambda m: m[jnp.argmax(m[:, 0]), jnp.argmin(m, 1)],  # Each lane has indices of its own.
]


@pytest.mark.parametrize("lanes", [0, 8])
def test_products_and_indexing_in_a_kernel_agree_with_jax(lanes):
    def all_cases(m):
        return [
            jax.value_and_grad(lambda m, case=case: jnp.sum(jnp.tanh(case(m / 3) + 1)))(m)
            for case in PRODUCTS_AND_INDEXING
        ]

    points = np.random.default_rng(0).normal(size=(3, 10, 8)).astype("float32")
    traced = jax.make_jaxpr(all_cases)(points[..., 0])

    def rewritten(constants, m):
        inputs = [*map(rewrite.Value, constants), rewrite.Value(m, lanes > 0)]
        return [value.array for value in rewrite.Rewriter(lanes).run(traced.jaxpr, inputs)]

    points = points if lanes else points[..., 0]
    expected = jax.jit(jax.vmap(all_cases, -1, -1) if lanes else all_cases)(points)
    got = jax.jit(kernel.as_kernel(rewritten))(traced.consts, points)
    for ours, theirs in zip(got, jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("shape", "axes"),
    [((1,), (0,)), ((47,), (0,)), ((700,), (0,)), ((5, 233), (1,)), ((9, 8), (0, 1))],
)
def test_lanewise_reductions_in_a_kernel_agree_with_numpy(shape, axes, dtype):
    terms = np.random.default_rng(0).normal(size=(*shape, 32)).astype(dtype)

    def both(terms):
        return [hints.lanewise_reduction(terms, op, axes) for op in (jax.lax.add, jax.lax.max)]

    sums, peaks = jax.jit(kernel.as_kernel(both))(terms)
    np.testing.assert_allclose(sums, terms.sum(axes), atol=1000 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(peaks, terms.max(axes))


def test_stored_changes_no_number(dtype):
    info = np.finfo(dtype)
    numbers = np.array([0, -0.0, 1 / 3, info.tiny, info.max, -np.inf, np.nan], dtype)
    np.testing.assert_array_equal(jax.jit(hints.stored)(numbers), numbers)


def test_waves_are_right_to_rounding(x64):
    rng = np.random.default_rng(0)
    x = rng.choice([-1, 1], 20_000) * 10 ** rng.uniform(-20, 5, 20_000)
    near_zeros = np.arange(-50, 50) * np.pi / 2
    for points in (np.append(x, near_zeros), np.array([1e5 + 1, 1e300, 0.5, np.nan])):
        for name in ("sin", "cos"):
            ours = jax.jit(waves.wave, static_argnums=0)(name, points)
            np.testing.assert_allclose(ours, getattr(np, name)(points), rtol=1e-15)


def test_what_does_not_depend_on_the_argument_is_hoisted(x64):
    x, v = np.array([0.3, -1.2, 2.0]), np.array([1.0, 2.0, -0.5])
    slope = jax.grad(lambda x: jnp.sum(jnp.exp(x) * jnp.roll(x, 1)))
    product = hints.hoisted(lambda v: jax.jvp(slope, (jnp.asarray(x),), (v,))[1], v)

    e = np.exp(x)
    expected = e * np.roll(x, 1) * v + e * np.roll(v, 1) + np.roll(e * v, -1)
    np.testing.assert_allclose(product(jnp.asarray(v)), expected, rtol=1e-14)
    assert "exp" not in {step.primitive.name for step in jax.make_jaxpr(product)(v).eqns}
