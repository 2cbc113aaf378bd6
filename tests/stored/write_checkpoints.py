"""Writes a half-finished checkpoint of each batch function: `python write_checkpoints.py FOLDER`.

Like `write.py` it uses the installed release. Beside them go the results of the whole batches.
"""

import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jax_mpprp as mp
from jax_mpprp._batch import checkpoint

TIME = np.linspace(0, 3, 8)
STARTS = np.stack([np.linspace(-2, 2, 12), np.cos(np.arange(12))], axis=1)


@jax.jit
def valley(x, shift):
    return 10 * (x[1] - x[0] ** 2) ** 2 + (shift - x[0]) ** 2


def decay(p, counts):
    residuals = p["height"] * jnp.exp(-p["rate"] * TIME) - counts
    return jnp.sum(residuals**2), residuals[0]


def multistart(path):
    return mp.multistart(valley, STARTS, (1.0,), history=2, checkpoint=path)


def minimize_each(path):
    counts = np.outer(np.arange(2, 14), np.exp(-TIME)) + 0.01 * np.cos(3 * np.arange(8))
    x0, args = {"height": 1.0, "rate": 1.0}, (mp.each(counts.reshape(3, 4, 8), 2),)
    options = {"has_aux": True, "errors": "squares", "observations": 8, "upper": {"height": 12}}
    return mp.minimize_each(decay, x0, args, checkpoint=path, **options)


def sweep_t(path):
    t = np.linspace(0, 0.9, 12)
    return mp.sweep_t(valley, STARTS[0], t, (1.0,), memory=0, checkpoint=path)


def on_the_kernel(path):
    return mp.multistart(valley, STARTS, (1.0,), engine="kernel", checkpoint=path)


BATCHES = multistart, minimize_each, sweep_t, on_the_kernel


def halve(path):
    """As if the process had been killed in the middle of the seventh run's record."""
    records = path.read_bytes().split(b"\x89REC")
    path.write_bytes(b"\x89REC".join([*records[:8], records[8][:20]]))


def main(folder):
    checkpoint.RECORD_BYTES = 1  # A record for each run.
    for batch in BATCHES:
        path = folder / f"{batch.__name__}.checkpoint"
        mp.save(path.with_suffix(".npz"), batch(path))
        halve(path)


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]).resolve())
