"""Full-batch training in an optax loop, against optax.lbfgs: `python -m bench.training`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer

import jax_mpprp as mp

from . import report

SEEDS, ADAM_STEPS = 5, 2000
OPTIMIZERS = {
    "`optax.lbfgs()`": optax.lbfgs(),
    '`mp.mpprp(memory="auto")`': mp.mpprp(memory="auto"),
    "`memory=10`": mp.mpprp(memory=10),
    "`mp.mpprp()`": mp.mpprp(),
}


def network(layers, x):
    h = x[:, None]
    for w, b in layers[:-1]:
        h = jnp.tanh(h @ w + b)
    return (h @ layers[-1][0] + layers[-1][1])[:, 0]


def derivative(f):
    return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1]


def glorot(widths):
    def start(rng):
        shapes = itertools.pairwise(widths)
        return [(rng.normal(0, (2 / (m + n)) ** 0.5, (m, n)), np.zeros(n)) for m, n in shapes]

    return lambda rng: jax.tree.map(jnp.asarray, start(rng))


def bratu(left):
    """u″ + eᵘ = s up to 1, where u = sin(3πx)·eˣ. A 1-20-20-1 network has 481 parameters."""
    x = jnp.linspace(left, 1, 64)

    def truth(x):
        return jnp.sin(3 * np.pi * x) * jnp.exp(x)

    def source(u):
        return derivative(derivative(u))(x) + jnp.exp(u(x))

    def loss(layers):
        ends = network(layers, np.array([left, 1.0]))
        return (
            jnp.mean((source(lambda x: network(layers, x)) - source(truth)) ** 2) + 10 * ends @ ends
        )

    return loss, glorot([1, 20, 20, 1])


def curve():
    """A 1-24-24-1 network learns a chirp from 128 points."""
    x = np.linspace(-1, 1, 128)
    y = np.sin(3 * (x + 1) ** 2)
    return lambda layers: jnp.mean((network(layers, x) - y) ** 2), glorot([1, 24, 24, 1])


def physics():
    """−u″ + u³ = f on (−1, 1), where u = sin πx + sin(3πx)/5. A 1-32-32-1 network has 1,153."""
    x = np.linspace(-1, 1, 64)
    slow, fast = np.sin(np.pi * x), np.sin(3 * np.pi * x) / 5
    forcing = np.pi**2 * (slow + 9 * fast) + (slow + fast) ** 3

    def loss(layers):
        u = network(layers, x)
        bend = derivative(derivative(lambda x: network(layers, x)))(jnp.asarray(x))
        return jnp.mean((u**3 - bend - forcing) ** 2) + 10 * (u[0] ** 2 + u[-1] ** 2)

    adam = optax.adam(1e-3)

    def step(_, carry):
        updates, state = adam.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    after_adam = jax.jit(lambda p: jax.lax.fori_loop(0, ADAM_STEPS, step, (p, adam.init(p)))[0])

    def start(rng):
        shapes = itertools.pairwise([1, 32, 32, 1])
        return after_adam([(rng.normal(size=(m, n)) / m**0.5, np.zeros(n)) for m, n in shapes])

    return loss, start


def cancer():
    """Logistic regression on the 30 raw features, whose sizes range from 0.001 to 1,000."""
    features, labels = load_breast_cancer(return_X_y=True)

    def loss(p):
        fit = optax.sigmoid_binary_cross_entropy(features @ p["w"] + p["b"], labels).mean()
        return fit + 1e-4 * p["w"] @ p["w"]

    return loss, lambda rng: {"w": jnp.asarray(rng.normal(0, 1e-3, 30)), "b": jnp.zeros(())}


def trainer(opt, loss, budget):
    """The loss after the last update that the budget of evaluations covers."""

    def step(carry):
        params, state, spent, _ = carry
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        spent += jnp.maximum(optax.tree.get(state, "num_linesearch_steps"), 1).astype(spent.dtype)
        return optax.apply_updates(params, updates), state, spent, params

    def train(params):
        first = params, opt.init(params), jnp.int32(1), params
        return loss(jax.lax.while_loop(lambda carry: carry[2] <= budget, step, first)[3])

    return jax.jit(train)


CASES = {
    "−u″ + u³ = f, after Adam": (physics, 5000),
    "u″ + eᵘ = s on (−1, 1)": (lambda: bratu(-1), 5000),
    "the same on (0, 1)": (lambda: bratu(0), 5000),
    "a chirp": (curve, 5000),
    "breast cancer": (cancer, 300),
}


def main():
    rows = []
    for (name, (build, budget)), bits in itertools.product(CASES.items(), (32, 64)):
        with jax.enable_x64(bits == 64):
            loss, start = build()
            starts = [start(np.random.default_rng(seed)) for seed in range(SEEDS)]
            trainers = [trainer(opt, loss, budget) for opt in OPTIMIZERS.values()]
            losses = np.array([[train(params) for params in starts] for train in trainers])
        means, ratios = np.exp(np.log(losses).mean(axis=1)), losses[1] / losses[0]
        ratio = f"{means[1] / means[0]:.2g} ({ratios.min():.2g} to {ratios.max():.2g})"
        rows.append([f"{name}, float{bits}", f"{budget:,}", *(f"{m:.2g}" for m in means), ratio])
    header = ["loss of", "evaluations", *OPTIMIZERS, '`"auto"` ÷ lbfgs (range)']
    table = report.table(header, rows)
    report.publish("optax.md", "training", f"{table}\n\n{report.machine('optax')}")


if __name__ == "__main__":
    main()
