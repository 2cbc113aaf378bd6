"""Batches on a GPU, beside optimistix and optax.lbfgs under `vmap`: `python -m bench.gpu`.

Each cell is a process of its own, so that it has its own first call and peak of memory.
"""

import argparse
import concurrent.futures
import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np

import jax_mpprp as mp

from . import report
from .peers import LEAST_SQUARES, PEERS
from .timing import best_of, clock

# An answer is right if it is this many standard deviations of the noise from the best, in χ.
NEAR = 0.1
NOISE = 0.02


def spot(p, grid):
    return p[0] + p[1] * jnp.exp(-((grid[0] - p[2]) ** 2 + (grid[1] - p[3]) ** 2) / (2 * p[4] ** 2))


def decays(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t)


# The model, its x, and the start, which the truth is within 20% of.
MODELS = {
    "a spot on 5 × 5 pixels": (spot, np.indices((5, 5)).reshape(2, -1), [0.1, 1, 2, 2, 1]),
    "two decays on 64 points": (decays, np.linspace(0, 6, 64), [1, 3, 1, 0.3]),
}
SOLVERS = ["ours", "ours, jit", "optimistix LM", "optimistix BFGS", "optax.lbfgs"]


def measure(name, count, solver):
    """The first call, the warm one, the peak of memory, and the sums of squares."""
    model, x, start = MODELS[name]
    x, start, keys = jnp.float32(x), jnp.float32(start), jax.random.split(jax.random.key(0))
    truth = start * jax.random.uniform(keys[0], (count, len(start)), minval=0.8, maxval=1.2)
    curves = jax.jit(jax.vmap(model, (0, None)))
    y = curves(truth, x)
    y += NOISE * jax.random.normal(keys[1], y.shape)

    def ours(y):
        ends = mp.fit(model, start, x, mp.each(y), sigma=NOISE)
        return ends.x, ends.stderr

    def theirs(y):
        def residuals(p):
            return model(p, x) - y

        if solver in LEAST_SQUARES:
            p = LEAST_SQUARES[solver](residuals, start, 1e-4)
        else:
            p = PEERS[solver](lambda p: jnp.sum(residuals(p) ** 2), start, 1e-4)
        rows = jax.jacfwd(residuals)(p) / NOISE
        return p, jnp.sqrt(jnp.diag(jnp.linalg.inv(jnp.matmul(rows.T, rows, precision="highest"))))

    solve = {"ours": ours, "ours, jit": jax.jit(ours)}.get(solver) or jax.jit(jax.vmap(theirs))
    first, (warm, (p, _)) = clock(lambda: solve(y))[0], best_of(lambda: solve(y), 0.3)
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", np.nan)
    return first, warm, peak, np.sum(np.asarray(curves(p, x) - y, float) ** 2, axis=1) / NOISE**2


def fresh(function, *args):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def device():
    return jax.default_backend(), report.machine("optax", "optimistix")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("powers", nargs="*", type=int, default=[15, 20], help="of 2: the runs")
    parser.add_argument("--cpu", action="store_true", help="run even without a GPU")
    arguments, (backend, machine) = parser.parse_args(), fresh(device)  # This one holds no memory.
    if backend == "cpu" and not arguments.cpu:
        return print("There is no GPU, so nothing is measured.")
    header = [
        "fits",
        "runs",
        "solver",
        "first call, s",
        "warm, ms",
        "time ÷ ours",
        "peak, MB",
        "right",
    ]
    print(report.table(header, []))
    for name in MODELS:
        for count in (2**power for power in arguments.powers):
            cells = {solver: fresh(measure, name, count, solver) for solver in SOLVERS}
            least = np.fmin.reduce([cell[3] for cell in cells.values()])
            for solver, (first, warm, peak, squares) in cells.items():
                times = (
                    report.rounded(first),
                    report.ms(warm),
                    report.times(warm / cells["ours"][1]),
                )
                right = np.mean(squares <= least + NEAR**2)
                row = name, f"{count:,}", solver, *times, f"{peak / 1e6:.0f}", f"{right:.1%}"
                print(report.table(row, []).splitlines()[0], flush=True)
    print(machine)


if __name__ == "__main__":
    main()
