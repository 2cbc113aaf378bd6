"""The factorization and the conjugate gradients, against `numpy.linalg`."""

import numpy as np
from helpers import spd_matrix
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

from jax_mpprp._backend import running_on_numpy
from jax_mpprp._method.box import Box
from jax_mpprp._method.curvature import factor, krylov
from jax_mpprp._method.curvature.hessian import base_point, hvp
from jax_mpprp._method.run import Point, Task
from jax_mpprp._solver.options import parse

seeds = given(st.integers(0, 2**32 - 1))
SETTINGS = parse({})[0]._replace(value_eps=2.0**-52, x_eps=2.0**-52)


def measured(solver, hessian, x, centre, box=None):
    """The curvature at x of 1 + the quadratic form around `centre`."""

    def evaluate(v):
        grad = hessian @ (v[0] - centre)
        return 1 + grad @ (v[0] - centre) / 2, (grad,), None

    task = Task(evaluate, None, SETTINGS, None, box, lambda _, v: (None, (hessian @ v[0],)))
    value, grad, _ = evaluate((x,))
    with running_on_numpy():
        base = base_point(Point((x,), value, grad, None, None), (x,), None, value, True, task)
        base, count = solver.sized(base, SETTINGS), 0
        state = solver.begin(base, np.True_, np.int32(200))
        while not solver.is_complete(state, count):
            product = hvp(base, solver.next_direction(state, base), task)
            state, count = solver.extend(state, product, base, task), count + 1
        return state, solver.report(state, base, np.True_, task)[0]


@seeds
def test_both_give_newtons_step_in_any_units(seed):
    rng = np.random.default_rng(seed)
    for solver, decades in ((factor, 20), (krylov, 1)):
        plain, unit = spd_matrix(rng, 6, 1e4), 10 ** rng.uniform(-decades, decades, 6)
        x, step = rng.uniform(1, 2, 6), rng.normal(0, 1e-3, 6)
        found = measured(solver, plain / np.outer(unit, unit), x * unit, (x + step) * unit)[1]
        assert found.resolved and found.concavity == 0
        np.testing.assert_allclose(found.newton[0] / unit, step, atol=1e-7)
        np.testing.assert_allclose(found.reduction, step @ plain @ step / 2, rtol=1e-5)


@seeds
def test_the_pivots_are_choleskys_and_the_inverse_is_numpys(seed):
    rng = np.random.default_rng(seed)
    hessian, x = spd_matrix(rng, 5, 1e6), np.ones(5)
    state, found = measured(factor, hessian, x, x)
    np.testing.assert_allclose(state.pivots, np.diag(np.linalg.cholesky(hessian)) ** 2, rtol=1e-8)
    np.testing.assert_allclose(found.jacobi[0], np.diag(hessian) ** -0.5, rtol=1e-8)
    with running_on_numpy():
        inverse = found.inverse() * np.outer(*found.scale * 2)
    np.testing.assert_allclose(inverse @ hessian, np.eye(5), atol=1e-6)


@seeds
def test_a_saddle_has_a_way_down(seed):
    rng = np.random.default_rng(seed)
    rotation, x = np.linalg.qr(rng.normal(size=(5, 5)))[0], rng.uniform(1, 2, 5)
    hessian = rotation * [-0.5, 1, 2, 3, 4] @ rotation.T
    for solver in (factor, krylov):
        found = measured(solver, hessian, x, x)[1]
        assert found.concavity > 0 and found.concave[0] @ hessian @ found.concave[0] < 0


@seeds
def test_the_null_space_is_that_of_the_svd(seed):
    columns, x = np.random.default_rng(seed).normal(size=(20, 5)), np.ones(5)
    columns[:, 3] = 2 * columns[:, 0] - columns[:, 2]
    found = measured(factor, aslinearoperator(columns.T) @ aslinearoperator(columns), x, x)[1]
    np.testing.assert_array_equal(found.entangled, np.abs(np.linalg.svd(columns)[2][-1]) > 1e-9)


@seeds
def test_a_variable_on_its_bound_is_left_out(seed):
    rng = np.random.default_rng(seed)
    hessian, x, grad = spd_matrix(rng, 4, 100), np.ones(4), np.r_[1, rng.normal(size=3)] / 1e3
    box = Box((np.array([1, *[-np.inf] * 3]),), (np.full(4, np.inf),))
    for solver in (factor, krylov):
        step = measured(solver, hessian, x, x - np.linalg.solve(hessian, grad), box)[1].newton[0]
        np.testing.assert_allclose(
            step, [0, *np.linalg.solve(-hessian[1:, 1:], grad[1:])], atol=1e-9
        )
