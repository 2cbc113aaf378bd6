"""Every call answers for the objective as it is now, and a function made anew compiles once."""

import functools
import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations

import jax_mpprp as mp
from jax_mpprp._data import arrays as data
from jax_mpprp._objective import snapshot

TARGET = np.ones(2)
config = types.ModuleType("config")


def distance(x, a):
    return jnp.sum((x - a) ** 2)


def solve(fun, *args):
    return np.asarray(mp.minimize(fun, np.zeros(2), args, gtol=1e-5).x)


class Fit:
    shared = None

    def loss(self, x):
        return distance(x, self.data)

    @property
    def from_class(self):
        return self.shared


def test_changed_state_gives_the_new_answer():
    fit, box, array, cell = Fit(), {"a": [None]}, np.ones(2), None

    def helper():
        return TARGET

    def set_cell(value):
        nonlocal cell
        cell = value

    cases = [
        (lambda x: distance(x, helper()), (), lambda v: globals().update(TARGET=v)),
        (fit.loss, (), lambda v: setattr(fit, "data", v)),
        (lambda x, fit: fit.loss(x), (fit,), lambda v: setattr(fit, "data", v)),
        (lambda x: distance(x, fit.from_class), (), lambda v: setattr(Fit, "shared", v)),
        (lambda x: distance(x, config.target), (), lambda v: setattr(config, "target", v)),
        (lambda x: distance(x, box["a"][0]), (), lambda v: box["a"].__setitem__(0, jnp.array(v))),
        (lambda x: distance(x, cell), (), set_cell),
        (lambda x: distance(x, array), (), lambda v: np.copyto(array, v)),
        (functools.partial(distance, a=array), (), lambda v: np.copyto(array, v)),
        (lambda x: distance(x, array.mean()), (), lambda v: np.copyto(array, v)),
    ]
    for number, (fun, args, change) in enumerate(cases):
        for value in (2.0, 3.0, 3.0, 5.0):
            change(np.full(2, value))
            np.testing.assert_allclose(solve(fun, *args), value, atol=1e-4, err_msg=str(number))


def test_batches_and_solvers_are_fresh_too():
    fit = Fit()
    solver = mp.Solver(fit.loss, gtol=1e-5)
    for value in (2.0, 3.0):
        fit.data = np.full(2, value)
        np.testing.assert_allclose(solver.run(solver.init(np.zeros(2))).x, value, atol=1e-4)
        batch = mp.multistart(fit.loss, np.zeros((3, 2)), gtol=1e-5)
        np.testing.assert_allclose(batch.x, value, atol=1e-4)


class Module(eqx.Module):
    target: jax.Array

    def loss(self, x):
        return distance(jax.nn.relu(x + 1) - 1, self.target)


@pytest.mark.parametrize(
    "make",
    [
        lambda a: Module(jnp.asarray(a)).loss,
        lambda a: jax.tree_util.Partial(distance, a=a),
        lambda a: lambda x: distance(x, a),
        lambda a: lambda x: distance(x, float(a[0])),
        lambda a: lambda x: jax.lax.fori_loop(0, 2, lambda i, f: f + distance(x, a), 0.0),
    ],
    ids=["method", "Partial", "array", "number", "loop"],
)
def test_a_function_made_anew_compiles_nothing(make):
    for value in (1.5, 2.5):  # A number becomes an argument once it has changed.
        solve(make(np.full(2, value, "float32")))
    with compilations() as seen:
        for value in (3.0, 4.0):
            np.testing.assert_allclose(solve(make(np.full(2, value, "float32"))), value, atol=1e-4)
    assert not seen


def test_an_unchanged_function_is_not_traced_again(monkeypatch):
    def fun(x):
        return distance(x, TARGET)

    solve(fun)
    monkeypatch.setattr(jax, "make_jaxpr", None)
    np.testing.assert_allclose(solve(fun), TARGET, atol=1e-4)


def test_the_cache_keeps_no_function_or_data_alive():
    references = []
    for value in (1.0, 2.0):
        fit = Fit()
        fit.data = jnp.full(2, value)
        array = np.full(2, value)
        fun = lambda x, a=array: distance(x, a)  # noqa: E731
        solve(fun), solve(fit.loss)
        references += map(weakref.ref, (fun, array, fit, fit.data))
    del fun, array, fit
    gc.collect()
    assert not any(reference() is not None for reference in references)


class Reader(eqx.Module):
    w: jax.Array

    def __call__(self):
        return self.w - TARGET


class Maker:
    def __init__(self):
        self.target = TARGET


def from_module(x, module):
    return distance(x, module.target)


def from_file(x, xp, path):
    return distance(x, xp.fromfile(path))


@pytest.mark.slow
def test_state_that_no_look_could_find_gives_the_new_answer(tmp_path):
    path, queue = str(tmp_path / "target"), [5.0, 3.0, 3.0, 2.0]
    funs = [
        lambda x: distance(x, Maker().target),
        lambda x: from_module(x, config),
        lambda x: from_file(x, np, path),
        lambda x: distance(x, queue.pop()),
    ]

    def loss(model):
        return jnp.sum(model() ** 2)

    for value in reversed(queue[:]):
        config.target = globals()["TARGET"] = np.full(2, value)
        TARGET.tofile(path)
        ends = [*map(solve, funs), mp.minimize(loss, Reader(jnp.zeros(2)), gtol=1e-5).x.w]
        np.testing.assert_allclose(ends, value, atol=1e-4)


def test_another_kind_of_random_key_gives_the_new_answer():
    def draw():
        return jax.random.normal(jax.random.key(0), (2,))

    def fun(x):
        return distance(x, draw())

    for kind in ("threefry2x32", "rbg"):
        with jax.default_prng_impl(kind):
            np.testing.assert_allclose(solve(fun), draw(), atol=1e-4)


def test_jit_spares_the_trace_and_keeps_its_own_rule(monkeypatch):
    fit = Fit()
    fit.data, fun = np.full(2, 2.0), jax.jit(lambda model: fit.loss(model.w))
    mp.minimize(fun, Reader(jnp.zeros(2)), gtol=1e-5)
    fit.data = np.full(2, 3.0)
    with monkeypatch.context() as patch:
        patch.setattr(jax, "make_jaxpr", None)
        np.testing.assert_allclose(mp.minimize(fun, Reader(jnp.zeros(2)), gtol=1e-5).x.w, 2, 1e-4)


def test_modules_that_import_one_another_are_not_walked():
    modules = [types.ModuleType(f"module{i}") for i in range(8)]
    for module in modules:
        vars(module).update({other.__name__: other for other in modules}, target=1.0)
    first = modules[0]
    assert snapshot.take([lambda x: distance(x, first.module1.module2.target)]) is None


def test_each_objective_gets_its_own_callback():
    def answers():
        found = []
        for a in (1.0, 2.0):

            def both(x):
                return np.float32(np.sum((x - a) ** 2)), np.float32(2 * (x - a))  # noqa: B023

            def fun(x):
                return jax.pure_callback(both, (x[0], x), x)

            found.append(mp.minimize(fun, np.zeros(2), value_and_grad=True, gtol=1e-5).x[0])
        return found

    np.testing.assert_allclose([answers(), answers()], [[1, 2], [1, 2]], atol=1e-4)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_each_objective_gets_its_own_derivative_rule(kind):
    def objective(slope):
        g = getattr(jax, f"custom_{kind}")(lambda p: p + 0)
        if kind == "jvp":
            g.defjvp(lambda p, dp: (g(*p), slope * dp[0]))
        else:
            g.defvjp(lambda p: (g(p), None), lambda _, dg: (slope * dg,))
        return lambda x, p: (x - g(p)) ** 2

    def derivative(slope):
        return jax.grad(lambda p: mp.minimize(objective(slope), 0.0, (p,), gtol=1e-5).x)(1.0)

    assert [derivative(1.0), derivative(3.0)] == pytest.approx([1, 3])
    with compilations() as seen:
        assert derivative(1.0) == pytest.approx(1)
    assert not seen


def test_other_random_bits_give_the_new_answer():
    def draw():
        return jax.random.normal(jax.random.key(0), (2,))

    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            np.testing.assert_allclose(solve(lambda x: distance(x, draw())), draw(), atol=1e-4)


def test_clear_cache_gives_the_new_answer():
    box = {}
    jitted = jax.jit(lambda x: distance(x, box["target"]))
    for fun in (jitted, lambda x: 2 * jitted(x)):
        for box["target"] in (2.0, 3.0):
            jitted.clear_cache()
            np.testing.assert_allclose(solve(fun), box["target"], atol=1e-4)


def test_a_cell_that_is_run_again_compiles_nothing():
    cell = "def fun(x):\n    jax.debug.callback(len, x)\n    return distance(x, 1.0)"
    scope = dict(globals())
    for blank_lines in (0, 1, 1):
        exec("\n" * blank_lines + cell, scope)
        with compilations() as seen:
            np.testing.assert_allclose(solve(scope["fun"]), 1, atol=1e-4)
        assert bool(seen) == (blank_lines == 0)


@pytest.mark.parametrize("size", [16, 2**15])
def test_a_call_owns_its_inputs(size):
    buffer, x0 = data.aligned((size,), np.float32, 0), data.aligned((2,), np.float32, 0)
    solver, results = mp.Solver(fit_mean, gtol=1e-4, has_aux=True), []
    for value in range(200):
        buffer[:], x0[:] = value, -1
        results.append(mp.minimize(fit_mean, x0, buffer, gtol=1e-4, has_aux=True))
        x0[:] = np.nan
    state = solver.init(np.zeros(2), buffer)
    buffer[:] = -5
    np.testing.assert_allclose([r.x[0] for r in results], range(200), atol=1e-2)
    assert [r.aux[0] for r in (*results, state)] == [*range(200), 199]


def fit_mean(x, y):
    return jnp.sum(jnp.cosh((x - jnp.mean(y)) / 50) * 2500), y
