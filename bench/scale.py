"""Growth with the batch, overheads and memory: `python -m bench.scale`."""

import functools
import itertools
import resource
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np

import jax_mpprp as mp

from . import image, report, workloads
from .timing import best_of, clock, warm


def batch(kind, count):
    """In a process of its own: prints seconds, growth of peak memory and the result's size."""
    if kind == "fits":
        data, solve = image.stack(round(count**0.5)), image.by_fit
        warm(lambda: solve(data[:50, :50]), 0)
    else:
        load = workloads.rosenbrock(count)
        data, solve = load.starts, functools.partial(mp.multistart, load.fun)
        warm(lambda: solve(data[:4096]), 0)
    before, times = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, []
    for _ in range(1 if count > 100_000 else 5):
        began = time.perf_counter()
        size = sum(a.nbytes for a in jax.tree.leaves(solve(data)))
        times.append(time.perf_counter() - began)
    growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    print(min(times), growth / (2**20 if sys.platform == "darwin" else 2**10), size / 2**20)


def checkpoint_cost(seconds=20):
    """The time of a batch of clusters with a checkpoint, over that without. Each runs twice."""
    load = workloads.cluster()
    count = round(512 * seconds / warm(lambda: mp.multistart(load.fun, load.starts))[0])
    starts = workloads.cluster(count=count).starts
    with tempfile.TemporaryDirectory() as folder:
        paths = None, f"{folder}/first", f"{folder}/second", None
        times = [clock(lambda p=p: mp.multistart(load.fun, starts, checkpoint=p))[0] for p in paths]
    return min(times[1:3]) / min(times[::3])


def call_overhead():
    """Seconds for a warm call on Rosenbrock's function, and for the same solve under jit."""
    fun, x0 = workloads.rosenbrock().fun, jnp.array([-1.2, 1.0])

    def solve(x0):
        return mp.minimize(fun, x0)

    def seconds(call):
        return best_of(lambda: [call(x0).x for _ in range(200)], 0.2)[0] / 200

    bare = jax.jit(solve)
    return np.min([(seconds(solve), seconds(bare)) for _ in range(5)], axis=0)


def many_leaves():
    """Time per evaluation for 100 leaves of 10 variables, over that for one vector of 1,000."""
    weights = np.geomspace(1, 1e4, 1000)

    def flat(x):
        return jnp.sum(weights * x**2 + x**4)

    def per_evaluation(fun, x0):
        seconds, result = warm(lambda: mp.minimize(fun, x0, gtol=1e-6))
        return seconds / int(result.nfev)

    leaves = [jnp.ones(10) for _ in range(100)]
    return per_evaluation(lambda x: flat(jnp.concatenate(x)), leaves) / per_evaluation(
        flat, jnp.ones(1000)
    )


def vectors_held(gtol):
    """Vectors in XLA's buffers for a million variables, less those of value_and_grad alone."""
    load = workloads.million()

    def vectors(function):
        memory = jax.jit(function).lower(load.starts[0]).compile().memory_analysis()
        return (
            np.array([memory.temp_size_in_bytes, memory.output_size_in_bytes]) / load.starts.nbytes
        )

    solve = vectors(lambda x: mp.minimize(load.fun, x, gtol=gtol))
    return solve.sum() - vectors(jax.value_and_grad(load.fun))[0]


def main():
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 1:
        return batch(sys.argv[1], int(sys.argv[2]))
    rows = []
    for kind, count in itertools.product(("starts", "fits"), (10**4, 10**6)):
        output = subprocess.check_output([sys.executable, "-m", "bench.scale", kind, str(count)])
        seconds, growth, size = map(float, output.split())
        figures = seconds, 1e6 * seconds / count, size
        rows.append([f"{count:,} {kind}", *map(report.rounded, figures), f"{growth:.0f}"])
    header = ["batch", "seconds", "µs per run", "results, MB", "growth of peak memory, MB"]
    plain, bare = 1e6 * call_overhead()
    others = [
        [
            "a warm `minimize` of 2 variables",
            f"{report.rounded(plain)} µs, {plain / bare:.1f}× the same under `jit`",
        ],
        [
            "an evaluation with 100 leaves of 10 variables, against one vector",
            f"{many_leaves():.1f}×",
        ],
        [
            "memory at a million variables, under `jit`, with `x` and `jac`",
            f"{vectors_held(1e-6):.0f} vectors with `gtol`, {vectors_held(None):.0f} without",
        ],
        ["a batch of 20 s with a checkpoint, against one without", f"{checkpoint_cost():.2f}×"],
    ]
    tables = [report.table(header, rows), report.table(["overhead", "measured"], others)]
    report.publish("benchmarks.md", "scale", "\n\n".join([*tables, report.machine()]))


if __name__ == "__main__":
    main()
