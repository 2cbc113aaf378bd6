"""The interface of minimize and Solver."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import START, bowl, compilations, output_of, rosenbrock, start_python

import jax_mpprp as mp
from jax_mpprp import Status
from jax_mpprp._engine import cache


def distance(x, a):
    return jnp.sum((x - a) ** 2)


@pytest.mark.parametrize(
    "x0",
    [0, 0.0, [1, 2], (1, 2.0), [[1, 2], [3, 4]], np.array([1, 2]), pd.Series([1, 2])],
    ids=repr,
)
def test_starts_as_people_type_them(x0):
    result = mp.minimize(distance, x0, 3.0, gtol=1e-5)
    assert result.x.shape == np.shape(x0) and result.x.dtype == "float32"
    np.testing.assert_allclose(result.x, 3, rtol=1e-5)


def test_args_of_all_kinds():
    def fun(x, data, power, kind, activation):
        assert kind == "text"
        return jnp.sum(activation(x - data["y"]) ** power)

    result = mp.minimize(fun, [0, 0], ({"y": pd.Series([1.0, 2.0])}, 2, "text", jnp.sinh))
    np.testing.assert_allclose(result.x, [1, 2], rtol=1e-5)
    np.testing.assert_allclose(mp.minimize(distance, [0, 0], np.array([4, 5])).x, [4, 5], rtol=1e-5)


@pytest.mark.slow
def test_pytree_of_real_complex_empty_and_large_leaves():
    target = {"a": 1.0, "z": jnp.array([1j, 2]), "none": jnp.zeros(0), "big": jnp.ones((200, 100))}

    def fun(p):
        return sum(jnp.sum(jnp.abs(p[k] - target[k]) ** 2) * (1 + len(k)) for k in p)

    result = mp.minimize(fun, jax.tree.map(lambda leaf: leaf * 0 - 1, target))
    assert result.success
    chex.assert_trees_all_close(result.x, target, atol=1e-4)


def test_complex_gradient_has_jax_convention_and_modulus_norm():
    def fun(z):
        return jnp.abs(z - 3 - 4j) ** 2

    result = mp.minimize(fun, 0j, maxiter=0)
    np.testing.assert_allclose([result.jac, result.grad_norm], [jax.grad(fun)(0j), 10], rtol=1e-6)


class Model(eqx.Module):
    weight: jax.Array
    activation: object
    repeats: int
    rate: float
    order: jax.Array
    bias: None = None
    shape: tuple = (2, 1)


def test_equinox_model_keeps_what_is_no_float_array():
    model = Model(jnp.zeros(2), jnp.sinh, 3, 0.5, jnp.array([1, 0]))
    result = mp.minimize(
        lambda m: m.repeats * distance(m.activation(m.weight[m.order]), jnp.array([m.rate, 0])),
        model,
    )
    np.testing.assert_allclose(result.x.weight, [0, np.arcsinh(0.5)], atol=1e-5)
    assert (result.x.activation, result.x.repeats, result.x.rate) == (jnp.sinh, 3, 0.5)
    assert (
        result.x.order.tolist() == [1, 0]
        and result.x.shape == (2, 1)
        and "weight=[" in repr(result)
    )


class TestTransformations(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_minimize(self):
        result = self.variant(lambda x: mp.minimize(rosenbrock, x))(jnp.asarray(START))
        chex.assert_trees_all_close(result.x, jnp.ones(2), atol=1e-3)


def test_vmap_over_start_args_t_and_gtol(x64):
    matrix = np.array([[2.0, 1], [0, 3]])

    def fun(x, a):
        return rosenbrock(matrix @ x - a)  # Under vmap, a product that the kernel cannot take.

    def run(x0, a, t, gtol):
        return mp.minimize(fun, x0, (a,), t=t, gtol=gtol)

    inputs = (
        jnp.ones((3, 2)),
        jnp.arange(3.0),
        jnp.array([0, 0.4, 0.8]),
        jnp.array([1e-1, 1e-5, 1e-9]),
    )
    batch = jax.jit(jax.vmap(run))(*inputs)
    assert batch.success.all() and batch.grad_norm[0] > 1e-5
    for i in range(3):
        np.testing.assert_allclose(batch.x[i], run(*(a[i] for a in inputs)).x, atol=1e-5)


@pytest.mark.slow
def test_strict_promotion_and_no_leaks():
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
    ):
        result = jax.jit(lambda a: mp.minimize(lambda x: distance(x, a), jnp.zeros(2), memory=2))(
            2.0
        )
    np.testing.assert_allclose(result.x, 2)


def test_new_data_t_gtol_and_budgets_compile_nothing():
    traces = []

    @jax.jit  # A function that changes a list would be traced on every call.
    def fun(x, a):
        traces.append(None)
        return distance(x, a)

    mp.minimize(fun, np.zeros(3), (np.ones(3),), t=0.1, gtol=1e-3)
    with compilations() as seen:
        for i in range(20):
            a = np.full(3, float(i))
            result = mp.minimize(
                fun, np.zeros(3), (a,), t=i / 20, gtol=1e-3 / (i + 1), maxiter=50 + i
            )
            np.testing.assert_allclose(np.asarray(result.x), a, atol=1e-3)
    assert (len(seen), len(traces)) == (0, 1)
    with compilations() as seen:
        mp.minimize(fun, np.zeros(4), (np.ones(4),))
    assert seen


@pytest.mark.slow
def test_history(x64):
    result = mp.minimize(rosenbrock, START, history=100, history_x=True)
    history, nit = result.history, int(result.nit)
    np.testing.assert_array_equal(history.x[0], START)
    np.testing.assert_array_equal(history.x[nit], result.x)
    np.testing.assert_allclose(history.fun[:nit], jax.vmap(rosenbrock)(history.x[:nit]), atol=1e-14)
    assert np.all(np.diff(history.fun[: nit + 1]) <= 0) and np.isnan(history.fun[nit + 1 :]).all()
    short = mp.minimize(rosenbrock, START, history=3)
    np.testing.assert_allclose(short.history.fun, history.fun[:4])
    assert short.history.x is None


@pytest.mark.slow
def test_norms():
    for norm, expected in [(2, np.hypot(2, 20)), (np.inf, 20), (None, 20)]:
        result = mp.minimize(bowl, [1, 1], norm=norm, maxiter=0)
        assert result.grad_norm == pytest.approx(expected) and result.status == Status.MAXITER
    paper = mp.minimize(bowl, [1, 1], method="mpprp-paper", maxfev=2)
    assert paper.grad_norm == pytest.approx(np.hypot(2, 20)) and paper.status == Status.MAXFEV


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"memory": 4}, {"method": "mpprp-paper"}])
def test_a_resumed_state_ends_as_an_unbroken_run(x64, options):
    whole = mp.Solver(rosenbrock, **options)
    expected = whole.run(whole.init(START))
    short = mp.Solver(rosenbrock, maxiter=7, **options)
    state = short.run(short.step(short.init(START)))
    assert (state.status, state.nit) == (Status.MAXITER, 7)
    state = whole.run(jax.tree.map(np.asarray, state))
    assert state.success and (state.nit, state.nfev) == (expected.nit, expected.nfev)
    chex.assert_trees_all_equal(whole.step(state).x, state.x, expected.x)
    np.testing.assert_allclose(mp.minimize(rosenbrock, START, **options).x, state.x, atol=1e-5)


@pytest.mark.slow
def test_solver_under_scan_and_vmap():
    solver = mp.Solver(distance)

    def run(a):
        return jax.lax.scan(
            lambda s, _: (solver.step(s, a), s.fun), solver.init(jnp.zeros(2), a), length=4
        )

    state, values = jax.jit(jax.vmap(run))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(state.x, [[1, 1], [2, 2]], rtol=1e-5)
    assert values[:, 0].tolist() == [2, 8]


@pytest.mark.slow
def test_preconditioner_and_memory_pay_on_a_boundary_value_problem(x64):
    n, h = 400, 1 / 401
    grid = np.arange(1, n + 1) * h
    exact = np.sin(np.pi * grid) * np.exp(grid)
    laplacian = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) / h**2
    load, inverse = laplacian @ exact + exact**3, np.linalg.inv(laplacian)

    def energy(u):
        return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / (2 * h**2) + jnp.sum(u**4 / 4 - load * u)

    def cost(**options):
        result = mp.minimize(energy, np.zeros(n), gtol=1e-5, **options)
        np.testing.assert_allclose(result.x, exact, atol=1e-6)
        return int(result.nfev)

    plain = cost(memory=0)
    assert cost(precondition=lambda u, g: inverse @ g) < plain / 20
    assert cost(precondition=lambda u, g: inverse @ g, memory=5) < plain / 20


def test_memory_pays_on_an_ill_conditioned_fit(x64):
    basis = np.vander(np.linspace(0, 1, 30), 7)

    def fun(c):
        return jnp.sum((basis @ c - basis.sum(axis=1)) ** 2)

    plain, with_memory = (mp.minimize(fun, np.zeros(7), gtol=1e-11, memory=m) for m in (0, 10))
    np.testing.assert_allclose(with_memory.x, 1, atol=1e-4)
    assert with_memory.nfev < plain.nfev / 2


def test_own_gradient_with_aux():
    result = mp.minimize(
        lambda x: ((distance(x, 2), {"twice": 2 * x}), 2 * (x - 2)),
        [0],
        value_and_grad=True,
        has_aux=True,
    )
    np.testing.assert_allclose(result.aux["twice"], [4], rtol=1e-6)


@pytest.mark.parametrize(
    ("fun", "x0", "options", "words"),
    [
        (lambda x: x**2, [1, 2], {}, "scalar.*jnp.sum"),
        (lambda x: (x**2, x), 1, {}, "has_aux=True"),
        (lambda x: x * 1j, 1, {}, "real"),
        (lambda x: np.exp(x), 1, {}, "jax.numpy"),
        (lambda x: x if x > 0 else -x, 1, {}, "jnp.where"),
        (jnp.cos, 1, {"has_aux": True}, "value, aux"),
        (lambda x: (x[0], x[:1]), [1, 2], {"value_and_grad": True}, "shape"),
        (None, 1, {}, "fun must be a function"),
        (bowl, [], {}, "x0 is empty"),
        (bowl, "text", {}, "x0 is empty or holds no numbers"),
        (bowl, [[1], [1, 2]], {}, "x0 is ragged"),
        (bowl, {"w": np.ones(2), "depth": 3}, {}, r"x0\['depth'\].*args"),
        (bowl, [1, 1], {"t": 1}, r"t must be in \[0, 1\)"),
        (bowl, [1, 1], {"t": [0, 0.4]}, "sweep_t"),
        (bowl, [1, 1], {"gtol": -1}, "gtol"),
        (bowl, [1, 1], {"gtol": np.nan}, "gtol"),
        (bowl, [1, 1], {"max_iter": 5}, "Did you mean 'maxiter'"),
        (bowl, [1, 1], {"tol": 5}, "Did you mean 'gtol'"),
        (bowl, [1, 1], {"method": "BFGS"}, "method must be"),
        (bowl, [1, 1], {"norm": 1}, "norm must be"),
        (bowl, [1, 1], {"maxiter": 1.5}, "maxiter must be a whole"),
        (bowl, [1, 1], {"maxfev": 10**12}, "maxfev.*limit"),
        (bowl, [1, 1], {"memory": 10**6}, "memory.*limit"),
        (jnp.sum, np.zeros(2 * 10**6), {"memory": 1000}, "memory=1000.*GiB"),
        (jnp.sum, np.zeros(10**4), {"history": 10**6, "history_x": True}, "history.*GiB"),
        (bowl, [1, 1], {"history_x": True}, "needs history"),
        (bowl, [1, 1], {"eps0": 1e-8}, "no use for eps0"),
        (bowl, [1, 1], {"method": "mprp", "t": 0.4}, "no use for t"),
        (bowl, [1, 1], {"method": "mpprp-paper", "memory": 5}, "no use for memory"),
        (bowl, [1, 1], {"precondition": lambda x, g: g[0]}, "precondition has shape"),
    ],
)
def test_wrong_calls_name_the_cause(fun, x0, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mp.minimize(fun, x0, **options)


def test_solver_refuses_a_foreign_state():
    with pytest.raises(TypeError, match="solver.init"):
        mp.Solver(bowl).run(mp.minimize(bowl, [1, 1]))
    with pytest.raises(ValueError, match="another method, memory"):
        mp.Solver(bowl, memory=2).run(mp.Solver(bowl).init([1, 1]))


def test_the_former_default_continues_a_state_of_the_present_one():
    end = mp.Solver(bowl, memory=0, gtol=1e-5).run(mp.Solver(bowl, gtol=1e-5).init([1, 1]))
    assert end.success and np.abs(end.x).max() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("gtol", [1e-4, None])
def test_a_million_variables_take_few_vectors(gtol, monkeypatch, compiled):
    def solve(x):
        return mp.minimize(lambda x: jnp.sum((x - 1) ** 2 + x**4), x, gtol=gtol)

    x0 = jnp.zeros(2**20)
    memory = jax.jit(solve).lower(x0).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes <= 11 * x0.nbytes

    # Outside jit, each slice overwrites the last. The most is a run's six vectors, x0, x and jac.
    x0, held, call = x0[: 2**17 + 5], [], cache.Entry.call

    def counting(*arguments):
        output = call(*arguments)
        live = (a for a in jax.live_arrays() if a.shape == x0.shape)
        held.append(len({a.unsafe_buffer_pointer() for a in live}))
        return output

    monkeypatch.setattr(cache.Entry, "call", counting)
    result = solve(x0)
    assert max(held) <= 9
    assert result.success and np.abs(result.x - 0.589755).max() < 1e-4


def test_import_changes_no_setting():
    code = """
        import os, jax, optax
        before = dict(jax.config.values), dict(os.environ)
        import jax_mpprp
        print(before == (dict(jax.config.values), dict(os.environ)))
    """
    assert output_of(start_python(code)) == "True\n"
