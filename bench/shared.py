"""Global fits, and many starts for each data set: `python -m bench.shared`."""

import resource

import jax.numpy as jnp
import lmfit
import numpy as np
import scipy.optimize
import scipy.sparse

import jax_mpprp as mp

from . import report
from .gpu import fresh
from .timing import best_of, clock

TIME, RATES = np.linspace(0, 6, 50), (2.0, 0.3)
# lmfit's Jacobian is dense, so it gets fewer curves.
FOR_LMFIT = 100


def curves(count):
    rng = np.random.default_rng(0)
    shapes = np.exp(-np.outer(RATES, TIME))
    return rng.uniform(1, 3, (count, 2)) @ shapes + rng.normal(0, 0.05, (count, 50))


def decays(p, t, xp=jnp):
    return p["a"] * xp.exp(-p["k"] * t) + p["b"] * xp.exp(-p["l"] * t)


def ours(y):
    fits = mp.fit(decays, dict(a=1.0, b=1.0, k=3.0, l=0.5), TIME, mp.each(y), shared=["k", "l"])
    assert fits.success.all()
    return fits.x["k"][0]


def sparse(y):
    """With its exact Jacobian, and without errors."""
    count, rows = len(y), np.arange(y.size)
    places = np.c_[0 * rows, 0 * rows + 1, 2 + 2 * (rows // 50), 3 + 2 * (rows // 50)].ravel()

    def residuals(v):
        return (v[2:].reshape(-1, 2) @ np.exp(-np.outer(v[:2], TIME)) - y).ravel()

    def jacobian(v):
        shapes = np.broadcast_to(np.exp(-np.outer(TIME, v[:2])), (count, 50, 2))
        slopes = np.concatenate([-TIME[:, None] * shapes * v[2:].reshape(-1, 1, 2), shapes], -1)
        return scipy.sparse.csr_array((slopes.ravel(), places, 4 * np.arange(y.size + 1)))

    start = np.r_[3, 0.5, np.ones(2 * count)]
    return scipy.optimize.least_squares(residuals, start, jacobian, x_scale="jac").x[0]


def by_lmfit(y):
    def residuals(p):
        v = np.array([*p.valuesdict().values()])
        return (v[2:].reshape(-1, 2) @ np.exp(-np.outer(v[:2], TIME)) - y).ravel()

    start = lmfit.create_params(k=3, l=0.5, **{f"h{i}": 1 for i in range(2 * len(y))})
    return lmfit.minimize(residuals, start).params["k"].value


def measure(solve, count):
    y = curves(count)
    first, (warm, rate) = clock(lambda: solve(y))[0], best_of(lambda: solve(y))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return f"{count:,}", report.rounded(first), report.ms(warm), f"{peak:,.0f}", f"{rate:.5f}"


def share_found(kind, starts, count=1000):
    """Of the fits that are as good as one from the truth."""
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 100)
    model, low, high = {
        "peaks": (
            lambda p, t: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)),
            [0.5, 0, 0.2],
            [3, 10, 2],
        ),
        "sines": (lambda p, t: p[0] * jnp.sin(p[1] * t + p[2]), [0.5, 0.5, 0], [3, 5, 2 * np.pi]),
    }[kind]
    truth = rng.uniform(low, high, (count, 3))
    y = mp.each(np.asarray(model(truth.T[..., None], t)) + rng.normal(0, 0.1, (count, 100)))
    best = mp.fit(model, mp.each(truth), t, y, lower=low, upper=high)
    fits = mp.fit(model, [1, 1, 1], t, y, lower=low, upper=high, starts=starts)
    return f"{np.mean(fits.fun <= 1.0001 * best.fun):.1%}"


def main():
    cases = [
        ("`fit`", ours, FOR_LMFIT),
        ("lmfit", by_lmfit, FOR_LMFIT),
        ("`fit`", ours, 2000),
        ("`least_squares`, sparse, without errors", sparse, 2000),
        ("`fit`", ours, 100_000),
    ]
    header = ["solver", "curves", "first call, s", "warm, ms", "process's peak, MB", "first rate"]
    shared = report.table(header, [[name, *fresh(measure, *case)] for name, *case in cases])
    rows = [[kind, *(share_found(kind, n) for n in (None, 32))] for kind in ("peaks", "sines")]
    found = report.table(["best fit found", "from one start", "`starts=32`"], rows)
    machine = report.machine("scipy", "lmfit")
    report.publish("benchmarks.md", "shared", "\n\n".join([shared, found, machine]))


if __name__ == "__main__":
    main()
