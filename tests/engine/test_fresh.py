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
