"""mp.scipy_method through SciPy's own entry points."""

import collections
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import START, compilations, rosenbrock

import jax_mpprp as mp


def shifted(x, a):
    return rosenbrock(x - a)


def solve(fun=shifted, **keywords):
    return scipy.optimize.minimize(fun, START, args=(0.5,), method=mp.scipy_method, **keywords)


def test_result_tol_and_options(x64):
    result = solve(tol=1e-10)
    assert isinstance(result, scipy.optimize.OptimizeResult) and isinstance(result.x, np.ndarray)
    assert result.success is True and result.status == 0 and np.abs(result.jac).max() <= 1e-10
    np.testing.assert_allclose(result.x, 1.5)
    assert solve(tol=1e-1).nit < result.nit and solve(options={"maxiter": 3}).nit == 3


@pytest.mark.parametrize("joint", [False, True])
def test_jac_is_used_and_compiled_once(x64, joint):
    def hidden(x, a):
        return jax.lax.stop_gradient(shifted(x, a))

    def both(x, a):
        return hidden(x, a), jax.grad(shifted)(x, a)

    call = {"fun": both, "jac": True} if joint else {"fun": hidden, "jac": jax.grad(shifted)}
    np.testing.assert_allclose(solve(**call).x, 1.5, atol=1e-6)
    with compilations() as seen:
        solve(**call)
    assert not seen


def test_callbacks(x64):
    points, values = [], []
    result = solve(callback=lambda xk: points.append(xk))
    assert result.success and len(points) == result.nit
    np.testing.assert_array_equal(points[-1], result.x)

    def stop(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    stopped = solve(callback=stop)
    assert stopped.status == 7  # As released.
    assert (stopped.success, stopped.nit, stopped.fun) == (False, 3, values[-1])


def test_basinhopping_compiles_once(x64):
    def fun(x):
        return jnp.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    with compilations() as seen:
        keywords = {"minimizer_kwargs": {"method": mp.scipy_method}, "rng": 0}
        result = scipy.optimize.basinhopping(fun, [1.0], niter=60, **keywords)
    grid = np.linspace(-3, 3, 600_001)
    assert result.fun == pytest.approx(np.min(np.cos(14.5 * grid - 0.3) + (grid + 0.2) * grid))
    assert len(seen) == 1


def test_what_scipys_own_methods_put_up_with(x64):
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Unknown solver options: eps"):
        assert solve(options={"eps": 1e-8, "maxiter": np.inf, "maxfun": 500}).success
    with pytest.warns(RuntimeWarning, match="hess"):
        assert solve(hess=sum).success
    for nothing in ([(None, None), (-np.inf, None)], scipy.optimize.Bounds()):
        assert solve(bounds=nothing).success
    args = collections.namedtuple("Args", "a")(0.5)
    result = scipy.optimize.minimize(shifted, START, args, method=mp.scipy_method)
    np.testing.assert_allclose(result.x, 1.5)


def test_bounds_agree_with_lbfgsb(x64):
    both = jax.jit(jax.value_and_grad(shifted))
    for bounds in ([(None, 1.0), (0.2, None)], scipy.optimize.Bounds([-2, 0.2], 0.7)):
        expected = scipy.optimize.minimize(both, START, (0.5,), jac=True, bounds=bounds, tol=1e-14)
        np.testing.assert_allclose(solve(bounds=bounds).x, expected.x, atol=1e-6)


def test_bounds_and_budgets_as_scipy_users_write_them(x64):
    pairs = zip([np.array([0.0]), None], [np.array([1.0]), None], strict=True)
    result = solve(bounds=pairs, options={"maxiter": sys.maxsize})
    np.testing.assert_allclose(result.x, [1, 0.75])
    with pytest.raises(ValueError, match="not both"):
        solve(bounds=[(None, 1)] * 2, options={"lower": 0})


def test_a_callback_may_be_empty_or_built_in(x64):
    class Path(list):
        __call__ = list.append

    path, queue = Path(), collections.deque()
    assert solve(callback=path).nit == len(path) > 0
    assert solve(callback=queue.append).nit == len(queue)
    own = Path()
    assert mp.minimize(shifted, START, (0.5,), callback=own).nit == len(own)


def test_the_gradient_of_one_variable_may_be_a_scalar():
    keywords = {"jac": lambda x: 2 * (x[0] - 2), "method": mp.scipy_method, "tol": 1e-4}
    assert scipy.optimize.minimize(lambda x: (x - 2) ** 2, 0, **keywords).x == pytest.approx(2)


def test_multipliers_are_those_of_slsqp(x64):
    def fun(x):
        return (x[0] - 2) ** 2 + 2 * x[1] ** 2 + (x[2] + 1) ** 2

    limits = [
        {"type": "ineq", "fun": lambda x: 1 - x[0]},
        {"type": "eq", "fun": lambda x: x[1] + x[2] - 2},
    ]
    ours = scipy.optimize.minimize(
        fun, np.zeros(3), method=mp.scipy_method, constraints=iter(limits)
    )
    # At (1, 1, 1) the gradient is (-2, 4, 4).
    np.testing.assert_allclose(ours.multipliers, [4, 2], 1e-6)
