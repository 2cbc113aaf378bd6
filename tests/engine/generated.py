"""Random objectives through every entry point: `python tests/engine/generated.py FIRST_SEED COUNT`.

A fault in generated code could end the process, so this is a script. Each answer is compared
with that of `engine="lanes"`, and each first value and gradient with JAX's own.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jax_mpprp as mp

SIZES = [1, 3, 40, 700, 2600, 4095, 4096, 9000, 20_000]
DTYPES = ["float32", "float64", "int32", "int8", "bool"]
ELEMENTWISE = [jnp.sin, jnp.cos, jnp.tanh, jax.nn.softplus, jax.nn.sigmoid, jnp.arcsinh, jnp.flip]
MIXING = [
    lambda v: jnp.concatenate([v[1:], v[:1]]),
    lambda v: jnp.where(jnp.arange(len(v)) % 2 == 0, v, -v),
    lambda v: jnp.pad(v, 1)[2:] + jnp.stack([v, v * v]).T[:, 1] / 9,
    lambda v: jax.lax.fori_loop(0, 2, lambda _, u: jnp.tanh(u) + jnp.mean(u), v),
    lambda v: jax.lax.cond(v[0] < 1e9, jnp.sin, jnp.cos, v),
    lambda v: jax.nn.log_softmax(v) / 9,
    lambda v: v + (v @ jnp.cos(v) + jnp.cumsum(v)) / len(v),
    lambda v: v[np.arange(len(v)) // 2].at[0].set(v[-1]),
    lambda v: v + jnp.tanh(v[:, None] * jnp.arange(3) @ jnp.outer(jnp.ones(3), v[:2])).mean(1),
    lambda v: v + jnp.einsum("ij,ij->i", *[jnp.stack([v, jnp.sin(v)], 1) / 9] * 2),
    lambda v: jnp.take_along_axis(jnp.stack([v, -v], 1), np.arange(len(v))[:, None] % 2, 1)[:, 0],
    lambda v: jax.checkpoint(lambda u: jnp.sin(u) * jnp.mean(u))(v),
    lambda v: v + jnp.diag(jnp.outer(v[:5], jnp.cos(v[:5]))).mean(),
    lambda v: jax.scipy.special.gammainc(2.0, 2 + jnp.sin(v)),
    lambda v: jnp.fft.ifft(jnp.fft.fft(v) / 2).real,
    lambda v: v + jnp.mean(jnp.sort(v[:9])),
    lambda v: v + jnp.linalg.cholesky(jnp.outer(v[:4], v[:4]) + jnp.diag(1 + 0 * v[:4])).mean(),
]


def generate(rng):
    """A strongly convex objective, and its arguments. Some of those it does not read."""
    n, size = int(rng.choice([1, 2, 5, 20, 70])), int(rng.choice(SIZES))
    size = min(size, 60_000 // n)

    def data():
        return (3 * rng.uniform(size=size) - 1).astype(rng.choice(DTYPES))

    constant, unused, matrix = data(), data(), rng.normal(size=(size, n)) / n
    steps = [rng.choice(ELEMENTWISE + MIXING) for _ in range(3)]
    form = rng.integers(3)

    def fun(x, shift, given, unused):
        weights = jnp.asarray(matrix, x.dtype)
        v = [weights @ x, jnp.sum(weights * x, axis=1), x[0] * constant.astype(x.dtype)][form]
        for step in steps:
            v = step(v + given.astype(x.dtype) / 4)
        return jnp.sum((x - shift) ** 2) + jnp.mean(v) / 20

    return fun, rng.normal(size=(5, n)), (0.5, data(), unused)


def check(seed):
    rng = np.random.default_rng(seed)
    jax.config.update("jax_enable_x64", bool(rng.integers(2)))
    fun, starts, args = generate(rng)
    choices = [{"memory": 0}, {"memory": 3}, {"lower": -9}, {"history": 9}, {}, {"gtol": None}]
    options = {"gtol": 1e-4} | choices[seed % 6]
    solver = mp.Solver(fun, **options)
    entry = [
        lambda x, *a: mp.multistart(fun, x, a, **options).x[0],
        lambda x, *a: mp.minimize(fun, x[0], a, **options).x,
        lambda x, *a: mp.multistart(fun, x, a, **options).x[0],
        lambda x, *a: solver.run(solver.init(x[0], *a), *a).x,
        lambda x, *a: mp.sweep_t(fun, x[0], [0, 0.4], a, **options).x[0],
    ][seed % 5]
    wrapped = [
        lambda: entry(starts, *args),
        lambda: jax.jit(entry)(starts, *args),
        lambda: jax.jit(lambda: entry(starts, *args))(),
        lambda: jax.jit(lambda x: entry(x, *args))(starts),
        lambda: jax.vmap(lambda x: entry(x, *args))(np.stack([starts] * 2))[1],
        lambda: jax.jit(lambda s: jax.vjp(lambda s: entry(starts, s, *args[1:]), s)[0])(0.5),
        lambda: jax.jit(
            lambda s: jax.grad(
                lambda s: (x := entry(starts, s, *args[1:]), (x.sum(), x))[1], has_aux=True
            )(s)[1]
        )(0.5),
    ][seed % 7]

    lanes = {"engine": "lanes", "gtol": 1e-4, "memory": 0}
    expected = mp.multistart(fun, starts, args, **lanes)
    np.testing.assert_allclose(wrapped(), expected.x[0], atol=1e-3)
    first = mp.multistart(fun, starts, args, maxiter=0, **lanes)
    own = jax.jit(jax.vmap(lambda x: jax.value_and_grad(fun)(x, *map(jnp.asarray, args))))(starts)
    np.testing.assert_allclose(first.fun, own[0], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(first.jac, own[1], rtol=1e-4, atol=1e-5)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    for seed in range(first, first + count):
        print(seed, end=" ", flush=True)
        check(seed)
    print("ok")
