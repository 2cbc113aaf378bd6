"""A decay fitted to each pixel of an image, with errors. `python -m bench.speed` runs this too."""

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import scipy.optimize

import jax_mpprp as mp

from . import report
from .peers import LEAST_SQUARES
from .timing import best_of, clock, warm

TIME, GTOL = np.linspace(0, 4, 32), 1e-6
# A loop in Python fits this many rows of the image, and its time is scaled up.
LOOPED = 5


def stack(side):
    """A twentieth of the points are missing."""
    rng = np.random.default_rng(0)
    height, rate, base = rng.uniform([1, 0.5, 0.2], [3, 2, 1], (side, side, 3)).T[..., None]
    counts = rng.normal(0, 0.05, (side, side, len(TIME)))
    for row, *p in zip(counts, height, rate, base, strict=True):  # Row by row, to spare memory.
        row += p[0] * np.exp(-p[1] * TIME) + p[2]
        row[rng.uniform(size=row.shape) < 0.05] = np.nan
    return counts


def residuals(p, y):
    return jnp.where(jnp.isnan(y), 0, p[0] * jnp.exp(-p[1] * TIME) + p[2] - y)


def squares(p, y):
    return jnp.sum(residuals(p, y) ** 2)


def decay(p, time):
    return p[0] * jnp.exp(-p[1] * time) + p[2]


def by_fit(counts):
    return mp.fit(decay, np.ones(3), TIME, mp.each(counts, 2), lower=0)


def in_numpy(time, height, rate, base):
    return height * np.exp(-rate * time) + base


def by_curve_fit(y):
    def slopes(time, height, rate, _):
        fall = np.exp(-rate * time)
        return np.stack([fall, -height * time * fall, np.ones_like(time)], axis=1)

    seen = np.isfinite(y)
    covariance = scipy.optimize.curve_fit(in_numpy, TIME[seen], y[seen], np.ones(3), jac=slopes)[1]
    return np.sqrt(np.diag(covariance))


MODEL = lmfit.Model(in_numpy, nan_policy="omit")


def by_lmfit(y):
    return [p.stderr for p in MODEL.fit(y, time=TIME, height=1, rate=1, base=1).params.values()]


def by_minimize_each(counts):
    seen = mp.each(np.isfinite(counts).sum(axis=-1), 2)
    options = {"lower": 0, "errors": "squares", "observations": seen}
    return mp.minimize_each(squares, np.ones(3), (mp.each(counts, 2),), **options).stderr


def peer(solver, batched):
    """It has no bounds, and none is active here."""

    def standard_errors(p, y):
        variance = squares(p, y) / (jnp.isfinite(y).sum() - len(p))
        slopes = jax.jacfwd(residuals)(p, y)
        return jnp.sqrt(variance * jnp.diag(jnp.linalg.inv(slopes.T @ slopes)))

    def fit(counts):
        rows = counts.reshape(-1, len(TIME))
        x = batched(lambda y: solver(lambda p: residuals(p, y), jnp.ones(3), GTOL))(rows)
        return jax.vmap(standard_errors)(x, rows).reshape(*counts.shape[:2], -1)

    return jax.jit(fit)


def main():
    jax.config.update("jax_enable_x64", True)
    jax.jit(jnp.cos)(1.0)  # The first compilation of a process starts up LLVM.
    counts, records = stack(100), {}

    def timed(call):
        first = clock(lambda: call(counts))[0]
        return first, *warm(lambda: call(counts), 2)

    records["`fit`"] = timed(lambda counts: by_fit(counts).stderr)
    records["`minimize_each`"] = timed(by_minimize_each)
    ways = {"vmap": jax.vmap, "lax.map": lambda f: lambda rows: jax.lax.map(f, rows)}
    for way, batched in ways.items():
        for name, solver in LEAST_SQUARES.items():
            records[f"{name}, {way}"] = timed(peer(solver, batched))
    for name, one in {"`curve_fit`, loop": by_curve_fit, "lmfit, loop": by_lmfit}.items():
        seconds, stderr = best_of(lambda one=one: np.apply_along_axis(one, 2, counts[:LOOPED]))
        records[name] = *[seconds * len(counts) / LOOPED] * 2, stderr

    def row(name, first, seconds, stderr):
        _, least, expected = records["`fit`"]
        agree = np.isclose(stderr, expected[: len(stderr)], rtol=1e-3, atol=0).all(axis=-1).mean()
        times = report.ms(seconds), report.times(seconds / least), report.rounded(first)
        return [name, *times, "" if name == "`minimize_each`" else f"{agree:.0%}"]

    header = ["solver", "ms", "time ÷ `fit`", "first call, s", "errors within 0.1% of `fit`"]
    rows = [row(name, *record) for name, record in records.items()]
    report.publish("benchmarks.md", "image", report.table(header, rows))


if __name__ == "__main__":
    main()
