"""Basin hopping by rounds of multistart, against SciPy's: `python -m bench.hopping`."""

import time

import jax
import numpy as np
import scipy.optimize

import jax_mpprp as mp

from . import report

# Atoms, and the least energy known (Wales and Doye, 1997).
CLUSTERS = {19: -72.659782, 26: -108.315616}
SEEDS, MOST_SECONDS, WALKERS, KICK, GTOL = 3, 20, 32, 0.4, 1e-4
energy = mp.problems.lennard_jones


def ours(x, rng, done):
    values = np.full(len(x), np.inf)
    while not done(values.min()):
        kicked = x + rng.uniform(-KICK, KICK, x.shape)
        result = mp.multistart(energy, kicked, gtol=GTOL, memory=0, engine="kernel")
        moves = np.asarray(result.fun) < values + rng.exponential(0.8, len(x))
        x[moves], values[moves] = np.asarray(result.x)[moves], np.asarray(result.fun)[moves]


def theirs(x, rng, done, both=jax.jit(jax.value_and_grad(energy))):  # noqa: B008
    local = {"method": "L-BFGS-B", "jac": True, "options": {"gtol": GTOL}}
    scipy.optimize.basinhopping(
        lambda x: jax.device_get(both(x)),
        x[0],
        niter=10**6,
        T=0.8,
        stepsize=KICK,
        minimizer_kwargs=local,
        callback=lambda x, value, accepted: done(value),
        rng=rng,
    )


def seconds(search, atoms, seed, limit=MOST_SECONDS):
    rng, began = np.random.default_rng(seed), time.perf_counter()

    def done(value):
        return value < CLUSTERS[atoms] + 1e-3 or time.perf_counter() - began > limit

    search(rng.uniform(-1.4, 1.4, (WALKERS, 3 * atoms)), rng, done)
    return time.perf_counter() - began


def main():
    jax.config.update("jax_enable_x64", True)
    rows = []
    for atoms in CLUSTERS:
        cells = []
        for search in (ours, theirs):
            seconds(search, atoms, 0, limit=0.1)  # Compiles.
            times = sorted(seconds(search, atoms, seed) for seed in range(SEEDS))
            cells.append(
                ", ".join(
                    report.rounded(t) if t < MOST_SECONDS else f"over {MOST_SECONDS}" for t in times
                )
            )
        rows.append([atoms, *cells])
    header = ["atoms", "rounds of `multistart`, s", "SciPy's `basinhopping`, s"]
    report.publish("recipes.md", "hopping", report.table(header, rows))


if __name__ == "__main__":
    main()
