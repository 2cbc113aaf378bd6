"""Linear models in raw units, whose truth is known. `bench.verdict` and the tests use them.

The design is X = Z·T. Z is well conditioned, so the fit in its terms is known to many digits.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jax_mpprp as mp

ROWS, NOISE = 40, 0.1
# An end is at the minimum if the negative log-likelihood can fall by less than this: within 1 σ.
LEFT = 0.5
DESIGNS, STARTS = ("units", "offset"), ("zeros", "ones", "high")


def squares(b, x, y):
    return jnp.sum((x @ b - y) ** 2)


def logistic(b, x, y):
    return jnp.sum(jax.nn.softplus((1 - 2 * y) * (x @ b)))


def poisson(b, x, y):
    return jnp.sum(jnp.exp(x @ b) - y * (x @ b))


# The objective; and of the linear predictor, each term of the negative log-likelihood and its mean.
MODELS = {
    "squares": (squares, lambda z, y: (z - y) ** 2 / (2 * NOISE**2), lambda z: z),
    "logistic": (logistic, lambda z, y: np.logaddexp(0, z) - y * z, lambda z: 1 / (1 + np.exp(-z))),
    "poisson": (poisson, lambda z, y: np.exp(z) - y * z, np.exp),
}


class Case(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    best: np.ndarray
    stderr: np.ndarray
    lowest: float  # Of the negative log-likelihood.
    condition: float  # Of X, with its columns scaled to one length.


def draw(rng, model, design, n, double):
    if design == "units":
        z = rng.normal(size=(ROWS, n))
        units = 10 ** (rng.uniform(-1, 1, n) * (30 if double else 13))
        x, back = z * units, np.diag(1 / units)
    else:  # Powers of a + b·u, where the spread b is up to 10 (in float32, 4.5) decades below a.
        u, a = rng.uniform(-1, 1, ROWS), 10 ** rng.uniform(0, 9 if double else 4)
        b, powers = a / 10 ** rng.uniform(0, 10 if double else 4.5), np.arange(n)
        z, x = u[:, None] ** powers, (a + b * u)[:, None] ** powers
        back = np.array(
            [[math.comb(k, j) * (-a) ** (k - j) / b**k for k in powers] for j in powers]
        )
    _, term, mean = MODELS[model]
    while True:  # Until the classes overlap.
        expected = mean(z @ rng.normal(0, 0.7, n))
        y = {
            "squares": lambda m: rng.normal(m, NOISE),
            "logistic": lambda m: rng.binomial(1, m),
            "poisson": rng.poisson,
        }[model](expected).astype(float)
        c = np.zeros(n)
        for _ in range(30):  # Newton's method, with short steps at first.
            m = mean(z @ c)
            weights = {"squares": 1 + 0 * m, "logistic": m * (1 - m), "poisson": m}[model]
            step = np.linalg.solve(z.T * weights @ z + 1e-12 * np.eye(n), z.T @ (y - m))
            c += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-9:
            break
    variance = np.sum((z @ c - y) ** 2) / (ROWS - n) if model == "squares" else 1
    stderr = np.linalg.norm(
        back @ np.linalg.cholesky(variance * np.linalg.inv(z.T * weights @ z)), axis=1
    )
    condition = np.linalg.cond(x / np.linalg.norm(x, axis=0))
    return Case(x, y, back @ c, stderr, term(z @ c, y).sum(), condition)


def cases(seed, count, *kind):
    rng = np.random.default_rng(seed)
    return Case(*map(np.array, zip(*(draw(rng, *kind) for _ in range(count)), strict=True)))


def starts(case, model, kind):
    """A high one is as many times too large as f can bear."""
    if kind != "high":
        return np.full(case.best.shape, float(kind == "ones"))
    return (10 if model == "poisson" else 1e4) / np.abs(case.x).max(axis=1)


def solve(case, model, x0, **options):
    errors = (
        {"errors": "squares", "observations": ROWS} if model == "squares" else {"errors": "nll"}
    )
    args = mp.each(case.x), mp.each(case.y)
    return mp.minimize_each(MODELS[model][0], mp.each(x0), args, **errors | options)


@np.errstate(all="ignore")
def excess(case, model, ends):
    """How far the negative log-likelihood is above its minimum, for the data as JAX had them."""
    b = np.asarray(ends.x)
    x = case.x.astype(b.dtype).astype(np.longdouble)
    return MODELS[model][1]((x * b[:, None]).sum(axis=-1), case.y).sum(axis=1) - case.lowest


class Marks(NamedTuple):
    """For each run."""

    false: np.ndarray  # A success, away from the minimum.
    wrong_error: np.ndarray  # A finite one that is off by 30%.
    due: np.ndarray  # The condition allows an answer, and the start is finite...
    missed: np.ndarray  # ...but there is no success.


def mark(case, model, ends):
    success, stderr = np.asarray(ends.success), np.asarray(ends.stderr)
    off = np.isfinite(stderr) & (np.abs(stderr / case.stderr - 1) > 0.3)
    due = case.condition**2 < 1e-3 / np.finfo(stderr.dtype).eps
    due &= np.asarray(ends.status) != mp.Status.NONFINITE
    return Marks(
        success & ~(excess(case, model, ends) < LEFT), off.any(axis=1), due, due & ~success
    )


def measure(model, design, double, count=50, seed=0, **options):
    """The marks of fits with 2 to 4 coefficients, from each kind of start."""
    found = []
    for n, kind in itertools.product((2, 3, 4), STARTS):
        case = cases([seed, n], count, model, design, n, double)
        with jax.enable_x64(double):
            found.append(
                mark(case, model, solve(case, model, starts(case, model, kind), **options))
            )
    return Marks(*map(np.concatenate, zip(*found, strict=True)))
