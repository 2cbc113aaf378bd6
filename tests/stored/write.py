"""Writes what users store, with the installed release: `python tests/stored/write.py FOLDER`.

Run it once for each stored format, at the commit that docs/contributing.md names for it.
"""

import pathlib
import pickle
import sys

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp

import jax_mpprp as mp

STEPS = 5
OPTIONS = {
    "default": {},
    "pairs": {"memory": 3},
    "paper": {"method": "mpprp-paper"},
    "mprp": {"method": "mprp"},
}
SOLVERS = OPTIONS | {"history": {"history": 8, "history_x": True, "gtol": 1e-3}}
if hasattr(mp.Status, "SMALL_DECREASE"):  # From format 2 on.
    OPTIONS["auto"] = {"memory": "auto"}
    SOLVERS["bounded"] = {"lower": -2, "ftol": 1e-6}


def loss(p):
    return 100 * (p["b"] - p["a"][0] ** 2) ** 2 + jnp.sum((1 - p["a"]) ** 2)


def start():
    return {"a": jnp.array([-1.2, 0.5]), "b": jnp.float32(1)}


def optimizers():
    direction = optax.chain(mp.scale_by_mpprp(), optax.scale_by_learning_rate(1e-4))
    return {name: mp.mpprp(**options) for name, options in OPTIONS.items()} | {
        "direction": optax.with_extra_args_support(direction)
    }


def train(opt, carry, steps):
    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, carry, length=steps)[0]


def decay(p, counts):
    return jnp.sum((p["height"] * jnp.exp(-p["rate"] * np.arange(6)) - counts) ** 2)


def fits(**options):
    counts = np.outer([2, 3, 5], 0.5 ** np.arange(6)) + 0.01 * np.cos(3 * np.arange(6))
    options |= {"upper": {"height": 4}, "errors": "squares", "observations": 6}
    return mp.minimize_each(decay, {"height": 1.0, "rate": 1.0}, (mp.each(counts),), **options)


def main(folder):
    folder.mkdir()
    trained = {
        name: train(opt, (start(), opt.init(start())), STEPS) for name, opt in optimizers().items()
    }
    (folder / "optax.pickle").write_bytes(pickle.dumps(trained))
    (folder / "optax.msgpack").write_bytes(flax.serialization.to_bytes(trained))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", jax.device_get(trained))

    states = {}
    for name, options in SOLVERS.items():
        solver = mp.Solver(loss, **options)
        states[name] = solver.init(start())
        for _ in range(STEPS):
            states[name] = solver.step(states[name])
    solver = mp.Solver(loss)
    states["ended"] = solver.run(solver.init(start()))
    states["batch"] = jax.vmap(lambda b: solver.step(solver.init(start() | {"b": b})))(jnp.ones(2))
    (folder / "states.pickle").write_bytes(pickle.dumps(states))

    batch = mp.multistart(lambda x: (x**2 - 1) ** 2 + x / 10, np.array([-2.0, -0.5, 2.0]))
    results = {
        "one": mp.minimize(lambda p: (loss(p), p["b"]), start(), has_aux=True, history=3),
        "batch": batch,
        "minima": mp.distinct_minima(batch),
    }
    (folder / "results.pickle").write_bytes(pickle.dumps(results))

    if hasattr(mp, "save"):  # From format 3 on.
        result = fits(checkpoint=folder / "fits.checkpoint")
        (folder / "fits.pickle").write_bytes(pickle.dumps(result))
        mp.save(folder / "fits.npz", result)
        mp.save(folder / "minima.npz", results["minima"])

    if hasattr(mp, "fit"):  # From format 4 on.
        options = {"sigma": 1, "intervals": 0.95, "constraints": mp.Constraint(jnp.diff, equal=0)}
        result = mp.fit(lambda p, x: p.sum() * x, [1.0, 3.0], np.ones(3), [1, 2, 6], **options)
        (folder / "constrained.pickle").write_bytes(pickle.dumps(result))
        mp.save(folder / "constrained.npz", result)


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]).resolve())
