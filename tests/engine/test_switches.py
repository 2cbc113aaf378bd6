"""JAX's own switches, and programs that XLA must not abort on."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import bowl, output_of, start_python

import jax_mpprp as mp


def train(params):
    opt = mp.mpprp()

    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(bowl)(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=bowl)
        return optax.apply_updates(params, updates), state

    state = jax.jit(opt.init)(params)
    for _ in range(12):
        params, state = step(params, state)
    return params


@pytest.mark.slow
def test_strict_ranks_and_debug_nans():
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        solver = mp.Solver(bowl, gtol=1e-4, history=3)
        for x in (
            mp.minimize(bowl, [1, 1], history=50, lower=-5).x,
            mp.multistart(bowl, np.ones((5, 2)), gtol=1e-4).best().x,
            mp.multistart(bowl, np.ones((5, 2)), engine="lanes", gtol=1e-4, history=50).best().x,
            solver.run(solver.init([1, 1])).x,
            train(jnp.ones(2)),
        ):
            np.testing.assert_allclose(x, 0, atol=1e-4)


@pytest.mark.slow
def test_without_jit_the_objective_sees_numbers():
    seen = []

    def fun(x, a):
        seen.append(float(jax.lax.stop_gradient(x)))
        return (x - a) ** 2 if x < 100 else x

    with jax.disable_jit():
        one = mp.minimize(fun, 1.0, 3.0)
        assert one.success and seen[0] == 1 and len(seen) >= one.nfev
        batch = mp.multistart(fun, [0.0, 1.0], (), np.array([2.0, 3.0]), gtol=1e-4)
        vector = mp.minimize(lambda x: jnp.sum((x - 3) ** 2), np.ones(2), gtol=1e-4)
    np.testing.assert_allclose([one.x, *batch.x, *vector.x], [3, 2, 3, 3, 3], atol=1e-4)


@pytest.mark.slow
def test_a_batch_takes_debug_callbacks_and_references():
    seen = []

    def watched(x):
        jax.debug.callback(lambda value: seen.append(float(value)), x)
        return (x - 3) ** 2

    def mutating(x):
        reference = jax.new_ref(x[None])
        reference[0] = x - 3
        return jax.freeze(reference)[0] ** 2

    for fun in (watched, mutating):
        np.testing.assert_allclose(mp.multistart(fun, [0.5, 7.0], gtol=1e-4).x, 3, atol=1e-4)
    assert {0.5, 7.0} <= set(seen)


@pytest.mark.slow
def test_shard_map_with_its_defaults():
    code = """
        import jax, jax.numpy as jnp, numpy as np, jax_mpprp as mp
        jax.config.update("jax_num_cpu_devices", 2)
        mesh = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,))
        targets = jnp.arange(8.0).reshape(4, 2)

        def fun(x, a):
            return jnp.sum(jnp.cosh(x - a))

        def one_device(a):
            batch = mp.multistart(fun, 0 * a, (), (a,), gtol=1e-5, memory=2).x
            closed = mp.minimize(lambda x: fun(x, a), jnp.zeros((2, 2))).x
            joint = lambda x: jax.lax.psum(jnp.sum((x - a) ** 2), "i")
            return batch, closed, mp.minimize(joint, jnp.zeros(2), gtol=1e-5).x

        rows = jax.P("i")
        solve = jax.shard_map(one_device, mesh=mesh, in_specs=rows, out_specs=(rows, rows, jax.P()))
        batch, closed, joint = jax.jit(solve)(targets)
        np.testing.assert_allclose([batch, closed], [targets] * 2, atol=1e-4)
        np.testing.assert_allclose(joint, targets.mean(axis=0), atol=1e-4)
        print("ok")
    """
    assert output_of(start_python(code)) == "ok\n"


@pytest.mark.slow
def test_large_constants_and_a_constant_solve_inside_an_objective():
    code = """
        import jax, jax.numpy as jnp, numpy as np, jax_mpprp as mp
        t = np.linspace(0, 1, 3000)
        fit = lambda p: jnp.mean((p[0] + p[1] * t - (2 + 3 * t)) ** 2)
        x = jax.jit(lambda x: mp.minimize(fit, x, gtol=1e-5).x)(jnp.zeros(2))
        np.testing.assert_allclose(x, [2, 3], atol=1e-3)

        def outer(a):
            inner = mp.minimize(lambda y: jnp.sum(jnp.cosh(y - 1)), jnp.zeros(2), gtol=1e-5)
            return jnp.sum((inner.x - a) ** 2)

        np.testing.assert_allclose(mp.minimize(outer, [0, 0], gtol=1e-5).x, 1, atol=1e-4)
        print("ok")
    """
    assert output_of(start_python(code)) == "ok\n"


@pytest.mark.slow
def test_generated_objectives_run_on_the_kernel_as_in_lanes():
    script = (pathlib.Path(__file__).parent / "generated.py").read_text()
    assert output_of(start_python(script, "1", "3")).endswith("ok\n")


@pytest.mark.slow
def test_transfer_guards_and_the_device_of_the_starts():
    code = """
        import jax, jax.numpy as jnp, numpy as np, jax_mpprp as mp
        jax.config.update("jax_num_cpu_devices", 2)
        second = jax.devices()[1]
        starts, x0 = jax.device_put((np.ones((40, 2)), np.ones(2)), second)
        fun = lambda x, a: jnp.sum((x - a) ** 2)
        jax.config.update("jax_transfer_guard", "disallow")
        solver, batch = mp.Solver(fun), mp.multistart(fun, starts, 2.0, errors="chi2")
        results = [
            mp.minimize(fun, x0, 2.0, errors="chi2", lower=0),
            mp.minimize(fun, x0, 2.0, time_limit=100),
            solver.run(solver.init(x0, 2.0), 2.0),
            batch,
            batch.best(),
            mp.sweep_t(fun, x0, args=2.0),
            mp.minimize_each(fun, x0, mp.each(np.full(3, 2.0))),
        ]
        for result in results:
            assert result.x.devices() == result.fun.devices() == {second}, result
            assert "success" in repr(result) and np.allclose(jax.device_get(result.x), 2)
        print(len(mp.distinct_minima(batch)), len(mp.sample_starts(0, 0, 1, 4)))
    """
    assert output_of(start_python(code)) == "1 4\n"
