"""Each rule of the generator against eager JAX."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from running import agree, kernel_of, natively

from jax_mpprp import _llvm
from jax_mpprp._llvm import machine

RNG = np.random.default_rng(0)


def edges(dtype):
    info = np.finfo(dtype)
    sizes = np.array(
        [0, info.tiny / 4, 1e-9, 0.3, 0.5, 1, 1.5, 2.5, 7.25, 80, 1e10, info.max / 4, np.inf]
    )
    return np.array([*sizes, *-sizes, np.nan], dtype)


def pairs(values):
    return [np.array(side) for side in zip(*itertools.product(values, values), strict=True)]


def together(names, *operands):
    return [getattr(lax, name)(*operands) for name in names.split()]


def test_exact_functions_of_floats(dtype):
    def one(x):
        rounded = [lax.round(x, method) for method in lax.RoundingMethod]
        casts = [x.astype(t) for t in ("int32", "uint8", "bool", "float32")]
        return together("neg abs sign floor ceil is_finite", x), rounded, casts

    def two(a, b):
        return together("add sub mul div max min eq ne lt le gt ge", a, b), lax.clamp(
            -abs(b), a, abs(b)
        )

    values = edges(dtype)
    agree(one, values[abs(values) != np.finfo(dtype).tiny / 4], roundings=0)
    agree(lambda x: [x * 1e9, x == 0, 1 / x], values, roundings=0)
    a, b = pairs(values[abs(values) != np.finfo(dtype).tiny / 4])
    for found, expected in zip(natively(two, [a, b]), jax.tree.leaves(two(a, b)), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_zeros_keep_their_signs(dtype):
    def signs(x):
        return [1 / y for y in (-x, abs(x), x * 3, lax.sign(x), jnp.sqrt(x), jnp.sin(x), x - 0.0)]

    agree(signs, np.array([0.0, -0.0], dtype))


@pytest.mark.parametrize("vectors", [True, False], ids=["vector functions", "scalar functions"])
def test_the_elementary_functions(dtype, vectors):
    names = "exp exp2 expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
    names = [*names.split(), "cbrt", "erf", "erfc"]
    host, values = _llvm.host(), edges(dtype)
    values = values[abs(values) != np.finfo(dtype).tiny / 4]
    host = host._replace(address=lambda s, f=host.address: f(s) * (vectors or "_ZGV" not in s))
    found = natively(lambda x: together(" ".join(names), x), [values], (), 16, host)
    with np.errstate(all="ignore"):
        for name, own in zip(names, found, strict=True):
            true = getattr(np, name, None) or getattr(scipy.special, name)
            info = np.finfo(dtype)
            np.testing.assert_allclose(
                own, true(values.astype(float)).astype(dtype), 8 * info.eps, info.tiny
            )


@pytest.mark.parametrize("name", ["exp", "expm1", "tanh", "log", "log1p", "sin", "cos"])
def test_our_own_series_are_right_to_three_roundings(dtype, name):
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    sizes = 2 ** rng.uniform(info.minexp + 1, info.maxexp - 1, 20_000)
    top = info.maxexp * np.log(2)
    # Also where the result is small, and where it leaves the range.
    special = (
        np.arange(1, 3000) * np.pi / 2,
        1 + rng.normal(0, 1e-3, 999),
        top + rng.normal(size=999),
    )
    x = np.concatenate([sizes, rng.uniform(0, 5, 20_000), rng.uniform(0, top, 20_000), *special])
    x = np.concatenate([x, -x]).astype(dtype)
    (found,) = natively(getattr(lax, name), [x], lanes=8)
    with np.errstate(all="ignore"):
        true = getattr(np, name)(x.astype(np.longdouble)).astype(dtype)
    np.testing.assert_allclose(found, true, 3 * info.eps, 2 * info.tiny)


def test_powers_and_other_functions(dtype):
    values = edges(dtype)
    values = values[(abs(values) != np.finfo(dtype).tiny / 4)]
    a, b = pairs(values)
    found = natively(lambda a, b: together("pow atan2 rem", a, b), [a, b])
    with np.errstate(all="ignore"):
        for own, true in zip(found, (np.power, np.atan2, np.fmod), strict=True):
            np.testing.assert_allclose(
                own, true(a, b), 8 * np.finfo(dtype).eps, np.finfo(dtype).tiny
            )
    agree(lambda x: [together("sqrt rsqrt logistic square", x), x**3, x**-2, x**0], values)
    agree(
        lambda x: [jnp.sinc(x), jnp.polyval(jnp.arange(3.0), x)], values[abs(values) < 99], floor=1
    )


def test_the_gamma_functions(dtype):
    x = np.array([*np.geomspace(1e-12, 1e12, 41), 1, 2, 9.99, 10, -0.3, -2.5, -17.25], dtype)
    found = natively(lambda x: [lax.lgamma(x), *jax.jvp(lax.digamma, (x,), (x**0,))], [x])
    true = scipy.special.gammaln, scipy.special.psi, lambda x: scipy.special.polygamma(1, x)
    for own, function in zip(found, true, strict=True):
        np.testing.assert_allclose(own, function(x.astype(float)), *[40 * np.finfo(dtype).eps] * 2)
    agree(lambda x: together("lgamma digamma", x), np.array([-3, np.inf, np.nan], dtype))


@pytest.mark.parametrize("name", ["int8", "uint8", "int32", "uint32", "int64", "uint64"])
def test_integers_at_their_edges(x64, name):
    def two(a, b):
        shifts = " shift_left shift_right_logical shift_right_arithmetic"
        bitwise = " bitwise_and bitwise_or bitwise_xor"
        casts = [a.astype(t) for t in ("int16", "uint64", "float32", "float64", "bool")]
        return (
            together("add sub mul div rem max min lt ge eq" + shifts + bitwise, a, b),
            casts,
            ~a,
            -a,
            abs(a),
            jnp.sign(a),
        )

    info = np.iinfo(name)
    values = np.append(
        np.array([0, 1, 2, 7, 31, 32, 64, -1, -7]).astype(name),
        np.array([info.min, info.max], name),
    )
    a, b = pairs(values)
    for found, expected in zip(natively(two, [a, b]), jax.tree.leaves(two(a, b)), strict=True):
        np.testing.assert_array_equal(found, expected)


def moves(x):
    return [
        x.T.ravel(),
        x[::-1, 1::2],
        jnp.tile(x, (2, 1)),
        jnp.stack([x, -x], 1),
        jnp.diag(x),
        jnp.concatenate([x, x[:0], 2 * x[:1]]),
        jnp.split(x * x, [1], 1),
        jnp.unstack(x + 1),
        lax.pad(x, x[0, 0], [(-1, 2, 1), (1, -1, 0)]),
        lax.pad(x, 0.0, [(2, 1, 0), (0, 3, 0)]),
        lax.reshape(x, (x.size,), (1, 0)),
        jnp.triu(x),
        (x + 1)[:, None] * x,
        jnp.roll(x, 1, 1),
    ]


def sums(x):
    tame = jnp.nan_to_num(x, posinf=1)  # Whether padding meets a NaN is left open.
    return [
        x.sum(),
        x.sum(0),
        jnp.exp(x).sum(1),
        x.prod(1),
        x.max(),
        x.min(0),
        (x > 0).all(1),
        (x > 1).any(),
        x.argmax(),
        x.argmin(1),
        x.cumsum(1),
        lax.cummax(x, 0, reverse=True),
        x @ x.T,
        x.T @ x,
        x[0] @ x[1],
        jnp.einsum("ij,ik->ijk", x, x),
        jnp.einsum("ij,ij->j", x, x),
        jnp.sort(x, 0),
        jnp.argsort(x.round(), 1),
        jnp.median(x[0]),
        x[:0].sum(0),
        jax.nn.logsumexp(x, 1),
        jnp.convolve(x[0], tame[1, :2], "same"),
        jax.grad(lambda x: jax.scipy.signal.convolve2d(x, x[:2, :2])[::2].sum())(tame),
        lax.conv_general_dilated(x[None], tame[None, :, :2], [2], [(1, 0)], [2], [2]),
        jnp.interp(x[0], jnp.arange(-2.0, 3), jnp.resize(x[-1], 5)),
        lax.reduce((x, x), (0.0, 1.0), lambda a, b: (a[0] + b[0], a[1] * b[1]), (1,)),
    ]


def algebra(x):
    spd = x @ x.T + jnp.eye(len(x))
    lower, square = jnp.linalg.cholesky(spd), spd[::-1] + jnp.triu(spd)
    options = itertools.product([False, True], repeat=3)
    solves = [
        lax.linalg.triangular_solve(
            spd, x if left else x.T, left_side=left, lower=low, transpose_a=turn
        )
        for left, low, turn in options
    ]
    return (
        lower,
        jnp.linalg.cholesky(-spd),
        solves,
        jnp.linalg.solve(square, x),
        jnp.linalg.slogdet(square),
    )


@pytest.mark.parametrize("shape", [(2, 3), (5, 13)])
@pytest.mark.parametrize("function", [moves, sums, algebra])
def test_whole_arrays(x64, function, shape):
    x = RNG.normal(size=(6, *shape))
    if function is not algebra:
        x[1, 1, 1], x[2, 0, 2], x[3] = np.nan, np.inf, -0.0
    agree(function, x, roundings=1e4 if function is algebra else 40, floor=1)
    agree(
        lambda scale, x: function(x * scale),
        np.ones(2),
        shared=[x[0]],
        lanes=[4],
        roundings=1e4,
        floor=1,
    )


def windows(x, i, j):
    modes = "clip", "fill"
    at = x.at[j]
    return [
        x[i],
        x[:, i],
        x[j],
        x[j, j[::-1]],
        [at.get(mode=mode) for mode in modes],
        lax.dynamic_slice(x, (i, j[0]), (2, 2)),
        lax.dynamic_update_slice(x, x[:2, :2] + 1, (i, j[0])),
        lax.dynamic_update_index_in_dim(x, x[0] * 2, i, 0),
        lax.dynamic_update_index_in_dim(x, x[:, 0], i, 1),
        at.add(x[0]),
        at.add(x[1], mode="clip"),
        at.mul(2.0),
        at.max(0.0),
        x.at[i, 1].set(9.0),
        at.apply(jnp.negative),
        jnp.take_along_axis(x, jnp.resize(j, (len(x), 2)), 1),
        jax.vmap(lambda row, k: row.at[k].add(1.0))(x[:3], j),
    ]


@pytest.mark.parametrize("shape", [(3, 3), (4, 9)])
def test_indices_inside_and_far_outside(shape):
    wild = np.array([0, 1, 2, 2, -1, 3, -5, 99, 2**31 - 1, -(2**31)], np.int32)
    x, j = RNG.normal(size=(10, *shape)).astype("f4"), RNG.choice(wild, (10, 3))
    agree(windows, x, wild, j)
    for k in 1, 8:
        agree(windows, x[:2], shared=[wild[k], j[k]], lanes=[4])


def flows(x, n):
    def collatz(state):
        k, steps, a, b = state
        k = lax.cond(k % 2 == 0, lambda: k // 2, lambda: 3 * k + 1)
        return k, steps + 1, b[::-1] + 1, lax.dynamic_update_index_in_dim(a, b[0], steps, 0)

    def inner(i, y):
        return lax.while_loop(lambda y: y.sum() < 9 * i, lambda y: abs(y) + 1, y)

    return [
        lax.while_loop(lambda s: s[0] > 1, collatz, (n, 0, x, -x)),
        lax.while_loop(
            lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1].at[s[0]].mul(s[1][0])), (0, x)
        ),
        lax.switch(n - 2, [lambda: x, lambda: x * x, lambda: lax.fori_loop(0, n, inner, x)]),
        lax.scan(lambda c, r: (jnp.roll(c, 1) + r, c[:2]), x, x, reverse=True),
        jax.grad(lambda x: lax.scan(lambda c, r: (jnp.sin(c * r), c), 1.0, x)[1].sum())(x),
        jax.grad(lambda x: jax.checkpoint(jax.nn.softplus)(jax.nn.relu(x)).sum())(x),
    ]


@pytest.mark.parametrize("size", [3, 20])
def test_loops_and_branches_that_differ_between_lanes(x64, size):
    agree(
        flows,
        RNG.normal(size=(9, size)),
        np.array([1, 2, 3, 27, 4, 0, 6, 7, 3]),
        roundings=99,
        floor=1,
    )


def test_a_row_steps_until_its_stage_changes_or_the_budget_ends():
    closed = jax.make_jaxpr(lambda stage, k: (stage + (k <= 1), k - 1))(np.int32(0), np.int32(0))
    kernel = _llvm.Kernel(closed, 2, 4)
    stages, left = np.int32([0, 5, 0, 0, 0, 0, 0]), np.int32([9, 9, 1, 2, 9, 1, 9])
    control, *table = jax.jit(kernel.traced)(np.int32([6, 0, 4]), stages, left)
    assert control[2] == 0
    np.testing.assert_array_equal(table, [[0, 5, 1, 1, 0, 1, 0], [5, 9, 0, 0, 5, 0, 9]])


def test_scratch_memory_is_reused():
    def chain(x):
        for _ in range(30):
            x = x - x.mean()
        return x

    assert kernel_of(chain, [np.ones((1, 1000), "f4")])[0].scratch_bytes < 6 * 1000 * 4 * 4


@pytest.mark.parametrize(
    "function",
    [
        jnp.fft.fft,
        jnp.linalg.eigh,
        lambda x: x.astype("float16"),
        lambda x: jnp.sort(jnp.resize(x, 99)),
        lambda x: lax.polygamma(2.0, x),
    ],
)
def test_what_has_no_rule_is_declined(function):
    assert not all(map(_llvm.accepts, jax.make_jaxpr(function)(np.eye(2, dtype="f4")).eqns))


@pytest.mark.parametrize(
    ("triple", "cpu", "magic"),
    [
        ("aarch64-unknown-linux-gnu", "neoverse-n1", b"\x7fELF"),
        ("arm64-apple-macosx13.0.0", "apple-m1", b"\xcf\xfa\xed\xfe"),
        ("x86_64-apple-macosx13.0.0", "haswell", b"\xcf\xfa\xed\xfe"),
        ("x86_64-unknown-linux-gnu", "x86-64", b"\x7fELF"),
    ],
)
def test_it_compiles_for_other_machines(triple, cpu, magic):
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    other = machine.Machine(triple, cpu, "", 16, lambda _: "linux" in triple)
    rows = [np.ones((1, 20), "f4"), np.ones(1, np.int32)]
    assert kernel_of(flows, rows, machine=other)[0].object_code().startswith(magic)
