"""Drawn programs against eager JAX. The environment variable PROGRAMS says how many."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from running import natively

import jax_mpprp as mp

# Each makes a matrix from two of its shape and an integer. On small integers they are all exact.
STEPS = [
    lambda a, b, k: a - b,
    lambda a, b, k: a * b % 7,
    lambda a, b, k: jnp.where(a > b, a, k),
    lambda a, b, k: a[::-1] + b[:, ::-1],
    lambda a, b, k: a.T.reshape(a.shape),
    lambda a, b, k: jnp.roll(a, k, 1),
    lambda a, b, k: a.sum(0) % 5 + b.max(1, keepdims=True),
    lambda a, b, k: a @ b.T @ a % 9,
    lambda a, b, k: jnp.cumsum(a, 1) % 6,
    lambda a, b, k: jnp.sort(a, 0),
    lambda a, b, k: a.at[k].set(b[0]),
    lambda a, b, k: lax.dynamic_update_index_in_dim(a, a[k + 1] + b[0], k, 0),
    lambda a, b, k: lax.dynamic_update_index_in_dim(a, b[:, 0], k, 1),
    lambda a, b, k: a.at[:, b[0].astype(int)].add(b),
    lambda a, b, k: jnp.take_along_axis(a, b.astype(int), 1, mode="clip"),
    lambda a, b, k: jnp.pad(a, 1)[2:, :-2],
    lambda a, b, k: jnp.concatenate([a[1:], b[:1]]),
    lambda a, b, k: jnp.full_like(a, k),
    lambda a, b, k: b,
]


def block(draw, depth):
    """A function from three matrices and an integer to three matrices."""
    picks = st.tuples(*[st.integers(0, 2)] * 3)
    kinds = ["step"] * 4 + ["while", "count", "cond", "scan"] * (depth > 0)
    parts = []
    for kind in draw(st.lists(st.sampled_from(kinds), min_size=1, max_size=4)):
        inner = draw(st.sampled_from(STEPS)) if kind == "step" else block(draw, depth - 1)
        parts.append((kind, inner, draw(picks)))

    def run(state, k):
        for kind, inner, (i, j, out) in parts:

            def turn(c, inner=inner):
                return c[0] + 1, inner(c[1], c[0])

            if kind == "step":
                state = [inner(state[i], state[j], k) if n == out else state[n] for n in range(3)]
            elif kind in ("while", "count"):
                end = k % 4 if kind == "while" else 2
                state = lax.while_loop(lambda c, end=end: c[0] < end, turn, (0, state))[1]
            elif kind == "cond":
                state = lax.cond(state[i][0, 0] > 0, inner, lambda s, _: s[::-1], state, k)
            else:
                (_, state), rows = lax.scan(lambda c, _: (turn(c), c[1][0]), (0, state), length=2)
                state = [*state[:2], rows[j % 2]]
        return [a % 11 - 3 for a in state] if depth == 2 else state

    return run


@settings(max_examples=int(os.environ.get("PROGRAMS", 30)))
@given(st.data())
def test_drawn_programs(data):
    shape = data.draw(st.sampled_from([(2, 2), (3, 4), (3, 6), (5, 5)]))
    program, lanes = block(data.draw, 2), data.draw(st.sampled_from([1, 2, 8]))
    rng = np.random.default_rng(0)
    a, b, shared = rng.integers(-3, 5, (3, 11, *shape), np.int32)
    k = rng.integers(-2, 7, 11, np.int32)

    def function(a, b, k, shared):
        return program([a, b, shared], k)

    compiled = jax.jit(function)
    expected = zip(*(compiled(*row, shared[0]) for row in zip(a, b, k, strict=True)), strict=True)
    np.testing.assert_array_equal(natively(function, [a, b, k], [shared[0]], lanes), [*expected])


@pytest.mark.parametrize("options", [{}, {"memory": 3}, {"lower": 0.1, "errors": "nll"}], ids=str)
def test_a_run_depends_neither_on_its_neighbours_nor_on_threads(options):
    def fun(x):
        return jnp.sum(jnp.cos(3 * x) + jnp.exp(x / 4) + (x - x[::-1] ** 2) ** 2)

    def solve(starts, threads):
        ends = mp.multistart(fun, starts, engine="kernel", threads=threads, **options)
        return jax.tree.leaves(ends)

    starts = np.random.default_rng(0).normal(size=(3000, 3))
    starts[::7] = np.nan
    picked = np.random.default_rng(1).permutation(3000)[:45]
    for whole, part in zip(solve(starts, 2), solve(starts[picked], 1), strict=True):
        np.testing.assert_array_equal(np.asarray(whole)[picked], part)
