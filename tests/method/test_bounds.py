"""Box bounds, against closed forms, SciPy's nnls and the optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import START, compilations, rosenbrock, spd_matrix
from hypothesis import given
from hypothesis import strategies as st

import jax_mpprp as mp
from jax_mpprp import Status


def parabola(x, p):
    return (x - p) ** 2


def test_optimum_on_the_edge_of_the_domain(dtype):
    data = np.array([2, 2.5, 3, 4, 7])

    def pareto(p):
        inside = -jnp.sum(jnp.log(p[0]) + p[0] * jnp.log(p[1]) - (p[0] + 1) * np.log(data))
        return jnp.where(p[1] <= 2, inside, jnp.inf)

    result = mp.minimize(pareto, [1, 1], upper=[None, 2])
    assert result.success and result.x[1] == 2 and result.jac[1] < -1 and result.grad_norm < 1e-3
    assert result.x[0] == pytest.approx(5 / np.log(data / 2).sum(), rel=1e-5)


def test_fun_is_never_called_outside(dtype):
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return x[0] * jnp.log(x[0]) + x[0] + (x[1] - x[0] + 1) ** 2 + jnp.exp(-x[2])

    lower, upper = np.array([1e-12, 0, -1, 0], dtype), np.array([np.inf, 1, 30, 1e-9], dtype)
    result = mp.minimize(fun, [0.5, 3, 0, 0], lower=lower, upper=upper)
    jax.effects_barrier()
    assert len(seen) == result.nfev and np.all((lower <= seen) & (seen <= upper))
    expected = scipy.optimize.brentq(lambda u: np.log(u) + 2 * u, 0.1, 1)
    assert result.success and result.x[1] == 0 and result.x[0] == pytest.approx(expected, rel=1e-4)


def test_starts_on_and_outside_a_bound(dtype):
    def solve(p, x0, lower):
        result = mp.minimize(parabola, x0, p, lower=lower)
        assert result.success
        return float(result.x), int(result.nit)

    assert solve(1.0, 0.0, 0.0)[0] == pytest.approx(1)
    with compilations() as seen:
        assert solve(-1.0, 0.0, 0.0) == (0, 0) and solve(0.0, -3.0, 1) == (1, 0)
        assert solve(0.0, 7.0, 0.3)[0] == dtype.type(0.3)
    assert not seen


def test_a_fixed_variable_in_a_pytree():
    def fun(p):
        return (p["u"] - 1) ** 2 + (p["u"] - p["v"]) ** 2 + jnp.sum((p["w"][0] + 1) ** 2)

    x0 = {"u": 0.0, "v": 0.0, "w": [jnp.ones(2), jnp.ones(1)]}
    result = mp.minimize(fun, x0, lower={"u": None, "v": 5, "w": 0}, upper=5)
    assert result.success and result.x["v"] == 5 and result.x["w"][0].tolist() == [0, 0]
    assert result.x["u"] == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize(
    ("x0", "options", "words"),
    [
        ({"a": np.ones(2)}, {"lower": {"a": [0, 3]}, "upper": 2}, r"x\['a'\]\[1\].*lower is 3"),
        ([1, 1], {"upper": np.nan}, r"x\[0\].*upper is nan"),
        ([1, 1], {"lower": np.inf}, "no value"),
        ({"a": np.ones(2)}, {"lower": np.zeros(3)}, r"lower does not fit x\['a'\]"),
        ({"a": np.ones(2)}, {"lower": {"b": 0}}, "names 'b'"),
        ({"a": np.ones(2)}, {"lower": [{"a": 0}]}, "structure of x"),
        ([1, 1], {"lower": "0"}, "real numbers"),
        (1j, {"lower": 0}, "Complex"),
        ([1, 1], {"lower": 0, "method": "mprp"}, "no use for lower"),
    ],
)
def test_wrong_bounds_name_the_variable(x0, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mp.minimize(lambda x: jnp.sum(jnp.abs(jax.tree.leaves(x)[0]) ** 2), x0, **options)


@pytest.mark.slow
def test_derivatives_respect_the_active_set(x64):
    def solve(p, lower, upper):
        def fun(x):
            return parabola(x[0], p) + parabola(x[1], 3 * x[0] + p)

        result = mp.minimize(fun, [0, 0], lower=[lower, None], upper=[upper, None], gtol=1e-10)
        return jnp.append(result.x, result.fun)

    # Rows: x₀, x₁ and f. Columns: p, lower and upper.
    cases = jnp.array([[2.0, 0, 1], [-2, 0, 1], [0.5, 0, 1], [2, 1, 0]])
    expected = [
        [[0, 0, 1], [1, 0, 3], [2, 0, -2]],
        [[0, 1, 0], [1, 3, 0], [-4, 4, 0]],
        [[1, 0, 0], [4, 0, 0], [0, 0, 0]],
    ]
    for derivative in (jax.jacfwd, jax.jacrev):
        jacobians = jax.jit(jax.vmap(derivative(lambda c: solve(*c))))(cases)
        np.testing.assert_allclose(jacobians[:3], expected, atol=1e-7)
        assert np.isnan(jacobians[3]).any()  # Traced bounds that cross end the run NONFINITE.


def residual(x, matrix, b):
    return jnp.sum((matrix @ x - b) ** 2)


@pytest.mark.parametrize(("n", "memory"), [(8, "auto"), (60, 0), (60, 5)])
def test_non_negative_least_squares(x64, n, memory):
    rng = np.random.default_rng(0)
    for _ in range(10):
        matrix, b = rng.normal(size=(2 * n, n)), rng.normal(size=2 * n)
        expected = scipy.optimize.nnls(matrix, b)[0]
        result = mp.minimize(residual, np.ones(n), (matrix, b), lower=0, memory=memory)
        assert result.success and np.array_equal(result.x == 0, expected == 0)
        np.testing.assert_allclose(result.x, expected, atol=1e-7)


def quadratic(x, matrix, b, unit):
    return (x / unit) @ (matrix @ (x / unit)) / 2 - b @ (x / unit)


@pytest.mark.slow
@given(st.integers(0, 2**32 - 1), st.booleans(), st.booleans())
def test_the_end_is_feasible_and_optimal_in_any_units(seed, double, other_units):
    rng = np.random.default_rng(seed)
    matrix, b = spd_matrix(rng, 6, 10 ** rng.uniform(0, 3)), 5 * rng.normal(size=6)
    lower = rng.normal(size=6) - 0.5
    upper = lower + rng.choice([0, 0.1, 1, 3, np.inf], 6)
    unit = 10.0 ** (other_units * rng.integers(-5, 6, 6))
    lower, upper = (np.asarray(side * unit, "f8" if double else "f4") for side in (lower, upper))
    with jax.enable_x64(double):
        x0 = rng.normal(size=6) * unit
        result = mp.minimize(quadratic, x0, (matrix, b, unit), lower=lower, upper=upper)
    x = np.asarray(result.x)
    assert result.success and np.all((lower <= x) & (x <= upper))
    grad, slack = matrix @ (x / unit) - b, (1e-7 if double else 3e-4) * np.abs(matrix).max()
    assert np.all(((grad >= -slack) | (x == upper)) & ((grad <= slack) | (x == lower)))


@pytest.mark.parametrize("engine", ["kernel", "lanes"])
def test_batches(x64, engine):
    starts = np.random.default_rng(0).uniform(-2, 2, (200, 2))
    options = {"lower": -0.5, "upper": [0.5, 2], "gtol": 1e-8 if engine == "lanes" else None}
    result = mp.multistart(rosenbrock, starts, engine=engine, t=[0, 0.4], **options)
    assert result.success.all() and np.all(result.x[..., 0] == 0.5)
    np.testing.assert_allclose(result.x[..., 1], 0.25, atol=1e-7)


@pytest.mark.slow
def test_solver_and_optax():
    bounds = {"lower": [-1, 0.3], "upper": [0.1, 2]}
    solver, opt = mp.Solver(rosenbrock, gtol=1e-4, **bounds), mp.mpprp(**bounds)
    expected = np.asarray(solver.run(solver.init(START)).x)

    def step(carry, _):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(rosenbrock)(params, state=state)
        moves, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=rosenbrock)
        return (params + moves, state), params + moves

    start = jnp.asarray(START)
    (params, state), path = jax.lax.scan(step, (start, opt.init(start)), length=60)
    low, high = (np.float32(side) for side in bounds.values())
    assert np.all((low <= path) & (path <= high)) and params[1] == expected[1] == low[1]
    np.testing.assert_allclose(params, expected, atol=1e-3)
    assert state.status != Status.NONFINITE


@pytest.mark.slow
def test_a_step_to_a_bound_of_zero_lands_on_it():
    """Its rounding is that of the point that it starts from."""
    time = np.linspace(0, 1e-8, 32)
    counts = np.random.default_rng(0).poisson(130 * np.exp(-time / 3e-9) + 2, (10_000, 32))

    def nll(p, y):
        mean = p[0] * jnp.exp(-time / p[1]) + p[2]
        return jnp.sum(mean - y * jnp.log(mean))

    fits = mp.minimize_each(nll, [100, 2e-9, 1], (mp.each(counts),), lower=0)
    dark = np.asarray(fits.x[:, 2])
    assert fits.success.all() and np.any(dark == 0) and not np.any((dark > 0) & (dark < 1e-10))
