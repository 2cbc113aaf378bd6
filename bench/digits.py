"""Minibatch training of a 64-64-10 network on scikit-learn's digits: `python -m bench.digits`."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jax_mpprp as mp

from . import report

TRAIN, BATCH, EPOCHS, SEEDS = 1408, 128, 30, 5
OPTIMIZERS = {
    "`mp.mpprp()`": mp.mpprp(),
    "`mp.mpprp(memory=10)`": mp.mpprp(memory=10),
    "`optax.lbfgs()`": optax.lbfgs(),
    "`optax.adam(1e-3)`": optax.adam(1e-3),
    "`optax.adam(1e-2)`": optax.adam(1e-2),
}


def logits(p, x):
    return jnp.tanh(x @ p["w"][0] + p["b"][0]) @ p["w"][1] + p["b"][1]


def loss(p, x, y):
    fit = optax.softmax_cross_entropy_with_integer_labels(logits(p, x), y).mean()
    return fit + 1e-4 * optax.tree.norm(p["w"], squared=True)


def trainer(opt):
    opt = optax.with_extra_args_support(opt)

    def step(carry, batch):
        (params, state), (x, y) = carry, batch
        value, grad = jax.value_and_grad(loss)(params, x, y)
        updates, state = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, x=x, y=y
        )
        evaluations = 1 + optax.tree.get(state, "num_linesearch_steps", 0)
        return (optax.apply_updates(params, updates), state), evaluations

    return jax.jit(lambda params, batches: jax.lax.scan(step, (params, opt.init(params)), batches))


def prepare(seed):
    """The first parameters, the batches of all epochs, and the held-out images and labels."""
    rng = np.random.default_rng(seed)
    images, labels = load_digits(return_X_y=True)
    order = rng.permutation(len(labels))
    images, labels = jnp.asarray(images[order] / 16), jnp.asarray(labels[order])
    weights = [jnp.asarray(rng.normal(size=shape) / 8) for shape in [(64, 64), (64, 10)]]
    params = {"w": weights, "b": [jnp.zeros(64), jnp.zeros(10)]}
    rows = np.concatenate([rng.permutation(TRAIN) for _ in range(EPOCHS)]).reshape(-1, BATCH)
    return params, (images[rows], labels[rows]), (images[TRAIN:], labels[TRAIN:])


def accuracy(params, images, labels):
    return np.mean(logits(params, images).argmax(axis=1) == labels)


def trial(train, seed):
    """Held-out accuracy, evaluations and seconds."""
    params, batches, held_out = jax.block_until_ready(prepare(seed))
    began = time.perf_counter()
    (params, _), evaluations = jax.block_until_ready(train(params, batches))
    seconds = time.perf_counter() - began
    return accuracy(params, *held_out), evaluations.sum(), seconds


def main():
    rows = []
    for label, opt in OPTIMIZERS.items():
        train = trainer(opt)
        trial(train, 0)  # Compiles.
        right, evaluations, seconds = np.array([trial(train, seed) for seed in range(SEEDS)]).T
        spread = f"{right.mean():.1%} ({right.min():.1%} to {right.max():.1%})"
        rows.append(
            [label, spread, f"{evaluations.mean():,.0f}", f"{1e3 * np.median(seconds):.0f}"]
        )
    table = report.table(["optimizer", "held-out accuracy", "evaluations", "ms"], rows)
    report.publish("optax.md", "digits", f"{table}\n\n{report.machine('optax')}")


if __name__ == "__main__":
    main()
