"""With memory="auto" and many variables, the loop mends a bad scale as `minimize` does."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_mpprp as mp
from jax_mpprp._method import scaling

N, UPDATES = 300, 260
RNG = np.random.default_rng(0)
WEIGHTS, CENTRE = 10 ** RNG.uniform(-4, 4, N), RNG.normal(size=N)


def loss(x, shift):
    return jnp.sum(WEIGHTS * (x - CENTRE - shift) ** 2)


def train(opt, shifts):
    def step(carry, shift):
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x, shift)
        updates, state = opt.update(
            grad, state, x, value=value, grad=grad, value_fn=loss, shift=shift
        )
        return (x + updates, state), optax.tree.get(state, "num_linesearch_steps")

    (x, _), trials = jax.lax.scan(step, (jnp.zeros(N), opt.init(jnp.zeros(N))), shifts)
    return x, trials


def test_a_fixed_loss_is_mended_and_minibatches_are_not(x64):
    run = jax.jit(lambda shifts: train(mp.mpprp(memory="auto"), shifts))
    x, trials = run(np.zeros(UPDATES))
    np.testing.assert_allclose(x, CENTRE, atol=1e-6)
    assert trials[200] > 24  # The products are counted.
    assert run(np.cos(np.arange(UPDATES)))[1][200] < 10


@pytest.mark.parametrize(("convex", "softest"), [(True, 100), (False, 1)])
def test_soft_variables_get_longer_steps_only_if_the_loss_is_convex(convex, softest):
    widths = jnp.array([0.03, 3, 300])
    (scale,) = scaling.rescaled((jnp.ones(3),), (widths,), jnp.bool(True), jnp.bool(convex))
    np.testing.assert_allclose(scale, [0.01, 1, softest], rtol=0.1)


@pytest.mark.slow
def test_frozen_and_bounded_variables_stay_where_they_belong(x64):
    frozen = np.arange(N) % 7 == 0
    freeze = optax.stateless(lambda updates, _: jnp.where(frozen, 0, updates))
    x, _ = train(optax.chain(freeze, mp.mpprp(memory="auto", lower=-1)), np.zeros(UPDATES))
    assert not x[frozen].any() and x.min() == -1
    np.testing.assert_allclose(x, np.where(frozen, 0, CENTRE.clip(-1)), atol=1e-5)
