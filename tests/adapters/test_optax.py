"""The optax optimizer and transformation, against the real packages."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
import reference
from helpers import START, bowl, compilations, rosenbrock

import jax_mpprp as mp
from bench import digits
from jax_mpprp import Status


def stepper(opt, loss):
    @jax.jit
    def step(params, state):
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        steer = jax.tree.map(jnp.conj, grad)
        updates, state = opt.update(steer, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    return step


def train(opt, loss, params, steps):
    step = stepper(opt, loss)
    carry = jax.tree.map(jnp.asarray, params), opt.init(params)
    return jax.lax.scan(lambda carry, _: (step(*carry), carry[0]), carry, length=steps)


@pytest.mark.parametrize(
    "options",
    [
        {"memory": 0},
        {"memory": "auto"},
        {"t": 0.1, "memory": 4},
        {"precondition": lambda x, g: g / (1 + x**2)},
        {"method": "mprp"},
    ],
    ids=["plain", "auto", "memory", "precondition", "mprp"],
)
def test_follows_minimize_and_keeps_running_after_convergence(x64, options):
    (params, state), path = train(mp.mpprp(**options), rosenbrock, START, 150)
    expected = mp.minimize(rosenbrock, START, history=12, history_x=True, **options).history.x
    np.testing.assert_allclose(path[:13], expected, atol=1e-4 if "method" in options else 1e-8)
    np.testing.assert_allclose(params, 1, atol=1e-9)
    assert state.count == 150 and np.isfinite(state.value)


def test_replaces_lbfgs_in_its_own_loop(dtype):
    def run(opt):
        step = stepper(opt, rosenbrock)

        def going(carry):
            count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
            return (count == 0) | (count < 200) & (optax.tree.norm(grad) > 1e-3)

        return jax.lax.while_loop(going, lambda c: step(*c), (start, opt.init(start)))

    start = jnp.asarray(START)
    (theirs, _), (ours, state) = run(optax.lbfgs()), run(mp.mpprp())
    np.testing.assert_allclose(ours, theirs, atol=1e-2)
    np.testing.assert_allclose(state.grad, jax.grad(rosenbrock)(ours), atol=1e-4)
    assert state.count < 200


def test_stationary_start_gives_zero_updates():
    for x0 in (0.0, 1.0):
        (params, state), _ = train(mp.mpprp(), lambda x: (x**2 - 1) ** 2, x0, 3)
        assert params == x0 and state.status == Status.CONVERGED


def test_failed_search_and_nan_take_no_step_and_recover():
    opt = mp.mpprp()

    @jax.jit
    def update(state, params, grad, poison):
        def loss(p, poison):
            return bowl(p) + poison

        extra = {
            "value": bowl(params),
            "grad": grad,
            "value_fn": loss,
            "poison": poison,
            "other": 1,
        }
        return opt.update(grad, state, params, **extra)

    params = jnp.ones(2)
    state, grad = opt.init(params), jax.grad(bowl)(params)
    failures = [(grad, jnp.nan, Status.LINE_SEARCH_FAILED), (grad * jnp.nan, 0.0, Status.NONFINITE)]
    for bad_grad, poison, status in failures:
        updates, state = update(state, params, bad_grad, poison)
        assert updates.tolist() == [0, 0] and state.status == status
        updates, healed = update(state, params, grad, 0.0)
        assert bowl(params + updates) < 2 and healed.status == Status.RUNNING


@pytest.mark.parametrize("memory", [None, 3])
def test_freeze_holds_parameters(x64, memory):
    def loss(p):
        return rosenbrock(jnp.append(p["free"], p["fixed"]))

    opt = optax.chain(optax.freeze({"free": False, "fixed": True}), mp.mpprp(memory=memory))
    (params, _), _ = train(opt, loss, {"free": jnp.array([0.5, 0.5]), "fixed": 4.0}, 60)
    assert params["fixed"] == 4
    np.testing.assert_allclose(jax.grad(loss)(params)["free"], 0, atol=1e-7)


@pytest.mark.parametrize(
    "opt",
    [
        optax.chain(optax.clip_by_global_norm(1.0), mp.mpprp()),
        optax.chain(optax.scale(-1.0), mp.mpprp()),
        optax.apply_if_finite(mp.mpprp(), 3),
        optax.inject_hyperparams(mp.mpprp)(t=optax.linear_schedule(0.8, 0.1, 20)),
        optax.inject_hyperparams(mp.mpprp, static_args="memory")(memory=3),
        optax.chain(
            mp.scale_by_mpprp(),
            optax.scale(-1.0),
            optax.scale_by_zoom_linesearch(30, curv_rtol=0.1),
        ),
        optax.chain(
            mp.scale_by_mpprp(),
            optax.scale(-1.0),
            optax.scale_by_backtracking_linesearch(30, store_grad=True),
        ),
    ],
    ids=["clip", "uphill", "if_finite", "schedule", "static", "zoom", "backtracking"],
)
def test_in_chains_and_wrappers(opt):
    def loss(p):
        return bowl(jnp.sinh(p - 1))

    (params, _), path = train(opt, loss, jnp.array([-1.0, 2.0]), 150)
    np.testing.assert_allclose(params, 1, atol=1e-3)
    assert np.all(np.diff(jax.vmap(loss)(path)) <= 1e-6)


@pytest.mark.slow
def test_vmap_complex_and_stable_dtypes(x64):
    def loss(p):
        return jnp.abs(p["z"] - 1 - 2j) ** 2 + jnp.sum(jnp.cosh(p["w"] - p["z"].real))

    opt, starts = mp.mpprp(), {"z": jnp.array([0j, 3j]), "w": jnp.zeros((2, 3), "float32")}
    (params, state), _ = jax.vmap(lambda p: train(opt, loss, p, 20))(starts)
    np.testing.assert_allclose(params["z"], 1 + 2j, atol=1e-3)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        (params, state), (starts, jax.vmap(opt.init)(starts))
    )


def test_wrong_calls_show_the_right_one():
    opt, params = mp.mpprp(), jnp.ones(2)
    with pytest.raises(TypeError, match=r"(?s)needs params, value, grad, value_fn.*value_fn=loss"):
        opt.update(params, opt.init(params))
    with pytest.raises(TypeError, match="static_args"):
        optax.inject_hyperparams(mp.mpprp)(memory=3).init(params)
    masked, tree = optax.masked(opt, {"a": True, "b": False}), {"a": params, "b": params}
    with pytest.raises(ValueError, match="optax.freeze"):
        masked.update(tree, masked.init(tree), tree, value=1.0, grad=tree, value_fn=lambda p: 1.0)


def test_scale_by_mpprp_is_direction_2_5(x64):
    tx, (g_old, g) = mp.scale_by_mpprp(0.3), np.random.default_rng(0).normal(size=(2, 5))
    first, state = tx.update(g_old, tx.init(np.zeros(5)), np.zeros(5))
    second, _ = tx.update(g, state, np.zeros(5))
    np.testing.assert_allclose(first, g_old)
    np.testing.assert_allclose(-second, reference.mpprp_direction(g, g_old, -g_old, -g_old, 0.3))


def test_scale_by_mpprp_stays_near_the_minimum_under_noise():
    tx = optax.chain(mp.scale_by_mpprp(0.8), optax.scale_by_learning_rate(0.02))

    def step(carry, key):
        noise = jax.random.normal(key, (20,)) * jnp.exp(jax.random.normal(key))
        updates, state = tx.update(jnp.linspace(1, 10, 20) * carry[0] + noise, carry[1], carry[0])
        return (carry[0] + updates, state), carry[0]

    params = jnp.full(20, 5.0)
    _, path = jax.lax.scan(
        step, (params, tx.init(params)), jax.random.split(jax.random.key(0), 5000)
    )
    assert np.isfinite(path).all() and np.median(np.abs(path[1000:])) < 0.5


def test_an_added_term_is_not_dropped_in_silence():
    opt = optax.chain(optax.add_decayed_weights(1.0), mp.mpprp())
    for start in (jnp.zeros(()), jnp.array([0.0, 1.0])):
        with pytest.warns(UserWarning, match="into the loss"):
            train(opt, lambda w: jnp.sum((w - 3) ** 2) / 2, start, 8)
            jax.effects_barrier()


def test_a_chain_can_be_exported_and_vmapped():
    opt, params = optax.chain(optax.add_decayed_weights(1.0), mp.mpprp()), jnp.array([0.0, 1.0])
    step = stepper(opt, lambda w: jnp.sum((w - 3) ** 2) / 2)
    first = jax.jit(lambda params: step(params, opt.init(params))[0])
    exported = jax.export.export(first)(params).call(params + 2.5)
    with pytest.warns(UserWarning, match="into the loss"):
        batched = jax.vmap(first)(jnp.stack([params, params + 2.5]))
        jax.effects_barrier()
    np.testing.assert_allclose(exported, batched[1], rtol=1e-5)


def test_an_empty_group_and_a_donated_state():
    for ours in (mp.mpprp(), mp.scale_by_mpprp()):
        opt, params = optax.partition({"ours": ours, "sgd": optax.sgd(1.0)}, ["sgd"]), [jnp.ones(2)]
        assert opt.update(params, opt.init(params), params)[0][0].tolist() == [-1, -1]
    opt, params = mp.mpprp(), jnp.ones(2)
    step, state = jax.jit(stepper(opt, bowl), donate_argnums=(0, 1)), opt.init(params)
    for _ in range(4):
        params, state = step(params, state)
    assert bowl(params) < 1e-6


@pytest.mark.parametrize("opt", [mp.mpprp(), optax.inject_hyperparams(mp.mpprp)(method="mprp")])
def test_update_without_jit_compiles_once(opt):
    def loss(p, target):
        return bowl(p - target)

    params, counts = jnp.zeros(2), []
    state, both = opt.init(params), jax.jit(jax.value_and_grad(loss))
    for target in np.array([1.0, 1, 2, 2, 2, 2, 2, 2, 2, 2], "float32")[:, None] * np.ones(2, "f4"):
        with compilations() as seen:
            value, grad = both(params, target)
            given = {"value": value, "grad": grad, "value_fn": loss, "target": target}
            updates, state = opt.update(grad, state, params, **given)
            params = params + updates
        counts.append(len(seen))
    assert not any(counts[2:])
    np.testing.assert_allclose(params, 2, atol=1e-2)


def test_a_bfloat16_loss():
    opt, params = mp.mpprp(), jnp.ones(2, "bfloat16")
    state = opt.init(params)
    for _ in range(6):
        value, grad = jax.value_and_grad(bowl)(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=bowl)
        params = optax.apply_updates(params, updates)
    assert params.dtype == value.dtype == "bfloat16" and bowl(params) < 1e-2


INPUTS = np.random.default_rng(0).normal(size=(20, 3)).astype("float32")
OUTPUTS = INPUTS @ np.array([[1.0], [-2], [3]], "float32") + 4


def test_flax_nnx():
    # NNX imports private names of JAX: Flax 0.12.12 cannot be loaded with JAX 0.12.2.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, mp.mpprp(), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        graph, params = nnx.split(model)

        def loss(params):
            return jnp.mean((nnx.merge(graph, params)(INPUTS) - OUTPUTS) ** 2)

        value, grad = jax.value_and_grad(loss)(params)
        optimizer.update(model, grad, value=value, grad=grad, value_fn=loss)

    for _ in range(10):
        step(model, optimizer)
    np.testing.assert_allclose(model.kernel[:, 0], [1, -2, 3], atol=1e-3)


@pytest.mark.slow
def test_equinox_through_the_optimizer_and_through_minimize():
    model = eqx.nn.MLP(3, 1, 4, 1, activation=lambda x: x, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_inexact_array)

    def loss(model):
        return jnp.mean((jax.vmap(model)(INPUTS) - OUTPUTS) ** 2)

    (params, _), _ = train(mp.mpprp(), lambda p: loss(eqx.combine(p, static)), params, 60)
    for fitted in (eqx.combine(params, static), mp.minimize(loss, model).x):
        np.testing.assert_allclose(jax.vmap(fitted)(INPUTS), OUTPUTS, atol=1e-2)


@pytest.mark.filterwarnings("ignore")
def test_orbax_checkpoint_resumes_to_the_same_result(tmp_path):
    opt = mp.mpprp(memory=3)
    step, fresh = stepper(opt, rosenbrock), (jnp.asarray(START), opt.init(START))

    def advance(carry):
        for _ in range(6):
            carry = step(*carry)
        return carry

    halfway = advance(fresh)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", halfway)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", fresh)
    chex.assert_trees_all_equal(advance(restored), advance(halfway))


def test_minibatches_on_digits():
    accuracy, _, _ = digits.trial(digits.trainer(mp.mpprp()), seed=0)
    assert accuracy >= 0.97


def test_steps_of_a_fixed_size_have_a_derivative(x64):
    opt = optax.chain(mp.scale_by_mpprp(), optax.scale_by_learning_rate(0.1))

    @jax.jit
    def end(target):
        def step(_, carry):
            updates, state = opt.update(jnp.sinh(carry[0] - target), carry[1])
            return carry[0] + updates, state

        return jax.lax.fori_loop(0, 4, step, (jnp.arange(2.0), opt.init(jnp.zeros(2))))[0].sum()

    assert jax.grad(end)(2.0) == pytest.approx((end(2 + 1e-6) - end(2 - 1e-6)) / 2e-6)


def test_the_line_search_says_that_it_has_no_derivative():
    def end(target):
        return train(mp.mpprp(), lambda x: jnp.cosh(x - target), 0.0, 2)[0][0]

    with pytest.raises(TypeError, match="no derivative.*mp.minimize"):
        jax.grad(end)(2.0)


@pytest.mark.parametrize(
    ("option", "words"), [("memory_size", 'memory="auto"'), ("learning_rate", "scale_by_mpprp")]
)
def test_the_options_of_lbfgs_get_what_to_write_instead(option, words):
    with pytest.raises(TypeError, match=words):
        mp.mpprp(**{option: 10})
