"""Derivatives of the solution, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import START, rosenbrock

import jax_mpprp as mp

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(30, 5)), RNG.normal(size=30)


def ridge(w, penalty):
    return jnp.sum((X @ w - Y) ** 2) + penalty * jnp.sum(w**2)


@pytest.mark.slow
def test_ridge_hypergradient(dtype):
    gtol = None if dtype == "float32" else 1e-10

    def solve(penalty):
        result = mp.minimize(ridge, np.zeros(5), (penalty,), gtol=gtol)
        return result.x, result.fun

    penalties = jnp.array([0.5, 20.0])
    forward, backward = (jax.jit(jax.vmap(d(solve)))(penalties) for d in (jax.jacfwd, jax.jacrev))
    for i, penalty in enumerate(np.asarray(penalties)):
        matrix = X.T @ X + penalty * np.eye(5)
        w = np.linalg.solve(matrix, X.T @ Y)
        for dx, dfun in (forward, backward):
            rtol = 1e-3 if dtype == "float32" else 1e-6
            np.testing.assert_allclose(dx[i], -np.linalg.solve(matrix, w), rtol=rtol)
            np.testing.assert_allclose(dfun[i], w @ w, rtol=rtol)


@pytest.mark.slow
def test_through_args_closure_aux_and_solver():
    def by_solver(p):
        solver = mp.Solver(lambda x: (x - p**2) ** 2)
        return solver.run(solver.init(0.0)).x

    for solution in [
        lambda p: mp.minimize(lambda x, p: (x - p**2) ** 2, 0.0, (p,), gtol=1e-5).x,
        jax.jit(lambda p: mp.minimize(lambda x: (x - p**2) ** 2, 0.0, gtol=1e-5).x),
        lambda p: mp.minimize(lambda x: ((x - p) ** 2, x * p), 0.0, has_aux=True, gtol=1e-5).aux,
        lambda p: (
            mp.minimize(
                lambda x: ((x - p**2) ** 2, 2 * (x - p**2)), 0.0, value_and_grad=True, gtol=1e-5
            ).x
        ),
        by_solver,
    ]:
        assert jax.grad(solution)(3.0) == pytest.approx(6, rel=1e-4)


@pytest.mark.slow
def test_finite_differences_on_a_pytree_with_a_complex_leaf(x64):
    def fun(x, p, count):
        return rosenbrock(x["r"] * p) + count * jnp.abs(x["z"] - jnp.exp(1j * p) * x["r"][0]) ** 2

    def output(p):
        x = mp.minimize(fun, {"r": START, "z": 1j}, (p, 3), gtol=1e-11, memory=5).x
        return x["r"][1] + x["z"].imag + 2 * x["z"].real

    expected = float(output(0.8 + 1e-5) - output(0.8 - 1e-5)) / 2e-5
    assert jax.grad(output)(0.8) == pytest.approx(expected, rel=1e-5)
    assert jax.jvp(output, (0.8,), (1.0,))[1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_second_derivatives(x64):
    def solve(p):
        result = mp.minimize(lambda x, p: jnp.exp(x) - p * x, 0.0, (p,))
        return jnp.stack([result.x, result.fun])  # ln p, and p − p ln p

    np.testing.assert_allclose(jax.hessian(solve)(2.0), [-1 / 4, -1 / 2], rtol=1e-6)


def test_the_start_has_no_influence_unless_the_run_failed(x64):
    def end(x0, maxiter):
        return mp.minimize(rosenbrock, x0, maxiter=maxiter).x[0]

    assert jax.grad(end)(START, 1000).tolist() == [0, 0]
    assert np.isnan(jax.grad(end)(START, 2)).all()


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_not_converged_gives_nan(derivative):
    def solve(p):
        result = mp.minimize(lambda x: rosenbrock(x - p), START, maxiter=2, gtol=0)
        return result.x[0], result.fun

    assert np.isnan(derivative(solve)(0.1)).all()


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("shape", [jnp.sum, lambda x: jnp.sum(x**2)], ids=["line", "circle"])
@pytest.mark.slow
def test_singular_hessian_gives_nan_for_x_but_not_for_fun(dtype, derivative, shape):
    def solve(p):
        result = mp.minimize(lambda x: (shape(x) - p) ** 2 + p, [0.3, 0.5])
        return result.x[0], result.fun

    dx, dfun = derivative(solve)(2.0)
    assert np.isnan(dx) and dfun == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_best_of_a_batch_with_a_failed_start(x64):
    def best(p):
        # The lowest minimum is at x = p², with the value p.
        def fun(x):
            return (jnp.sqrt(x) - p) ** 2 * ((x - 1) ** 2 + 0.1) + p

        result = mp.multistart(fun, [-1.0, 1.0, 8.0, 10.0], gtol=1e-9).best()
        return result.x, result.fun

    for derivative in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(derivative(best)(3.0), [6, 1], rtol=1e-6)


def test_no_linear_solve_unless_asked_for():
    def solve(penalty):
        return mp.minimize(ridge, np.zeros(5), (penalty,), gtol=1e-4, engine="lanes").x[0]

    def loops(function):
        return jax.jit(function).lower(1.0).as_text().count("stablehlo.while")

    assert loops(solve) == 1 < loops(jax.grad(solve))
