"""Timing one workload: ours, the floor, and every peer under every way of batching it."""

import concurrent.futures
import contextlib
import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jax_mpprp as mp
from jax_mpprp._engine import kernel
from jax_mpprp._engine.stream import available_cores

from .peers import DENSE, MAX_STEPS, PEERS
from .workloads import WORKLOADS

# A batch goes to a peer in this many parts. After each, a peer that is heading for more than CAP
# times the best so far is stopped, and its time extrapolated.
PARTS, CAP = 8, 1.5
MOST_DENSE = 1000
FLOOR_REPEATS = 16


def clock(call):
    began = time.perf_counter()
    output = jax.block_until_ready(call())
    return time.perf_counter() - began, output


def best_of(call, seconds=1.0):
    """The least time over the runs that fit into `seconds`, at least two."""
    runs = [clock(call) for _ in range(2)]
    times = [run[0] for run in runs]
    while sum(times) < seconds:
        times.append(clock(call)[0])
    return min(times), runs[-1][1]


class Bench:
    def __init__(self, name):
        build, double = WORKLOADS[name]
        jax.config.update("jax_enable_x64", double)
        self.load = load = build()
        self.inputs = jax.tree.map(jnp.asarray, (load.starts, *load.rows))
        self.count = len(load.starts)
        self.gradients = jax.jit(jax.vmap(jax.grad(load.fun)))

    def converged(self, x):
        """The share of answers that pass the test, with a gradient computed here."""
        x = jnp.asarray(x)
        grad = self.gradients(x, *(rows[: len(x)] for rows in self.inputs[1:]))
        # A solver's own gradient may be rounded differently.
        return float(np.mean(np.abs(grad).max(axis=1) <= 1.05 * self.load.gtol))

    def ours(self, engine=None):
        load, (starts, *rows) = self.load, self.inputs

        def batch(starts, rows):
            options = {"gtol": load.gtol, "engine": engine or "auto"}
            result = mp.multistart(load.fun, starts, (), tuple(rows), **options)
            return result.x, result.nfev

        def each(starts, rows):
            results = [mp.minimize(load.fun, x0, gtol=load.gtol) for x0 in starts]
            return [r.x for r in results], [r.nfev for r in results]

        call = each if load.one_by_one else jax.jit(batch) if engine else batch
        starts = list(starts) if load.one_by_one else starts
        first, _ = clock(lambda: call(starts, rows))
        seconds, (x, nfev) = best_of(lambda: call(starts, rows))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return {
            "seconds": seconds,
            "compile": first - seconds,
            "converged": self.converged(np.array(x)),
            "nfev": int(np.sum(np.array(nfev))),
            "peak_mb": peak / (2**20 if sys.platform == "darwin" else 2**10),
        }

    def ways(self):
        on_cpu = jax.default_backend() == "cpu"
        if self.load.one_by_one:
            return ["jit", *["kernel"] * on_cpu]
        return ["lax.map", *["vmap"] * (self.load.vmaps or not on_cpu), *["kernel"] * on_cpu]

    def run(self, one, way, limit, parts=PARTS):
        """Times `one(x0, *row)` over the batch, batched in the given way."""
        if self.load.one_by_one:
            chunks, function, threads = list(zip(*map(list, self.inputs), strict=True)), one, 1
        else:
            chunks = list(zip(*(jnp.split(a, parts) for a in self.inputs), strict=True))
            threads = available_cores() if way == "kernel" else 1
            function = (
                jax.vmap(one) if way == "vmap" else lambda *a: jax.lax.map(lambda r: one(*r), a)
            )

        def build(use_kernel):
            if not use_kernel:
                return jax.jit(function).lower(*chunks[0]).compile()
            return (
                jax.jit(kernel.as_kernel(function))
                .lower(*chunks[0])
                .compile(kernel.COMPILER_OPTIONS)
            )

        # Where the kernel refuses the peer, it still gets the threads.
        compile_seconds, program = clock(lambda: kernel.attempt(build, way == "kernel"))
        with concurrent.futures.ThreadPoolExecutor(threads) as pool:

            def call(some):
                if threads == 1:
                    return [program(*chunk) for chunk in some]
                return list(pool.map(lambda chunk: jax.block_until_ready(program(*chunk)), some))

            pilot = chunks[: max(len(chunks) // parts, threads)]
            seconds, x = clock(lambda: call(pilot))
            if seconds < 0.3:  # A first call has costs of its own.
                seconds, x = clock(lambda: call(pilot))
            seconds *= len(chunks) / len(pilot)
            if seconds < CAP * limit:
                seconds, x = best_of(lambda: call(chunks), 0.5)
        x = np.array(x).reshape(-1, self.load.starts.shape[1])
        return {
            "way": way,
            "seconds": seconds,
            "compile": compile_seconds,
            "converged": self.converged(x),
        }

    def floor(self):
        """The time of one value_and_grad, in the fastest of the ways."""

        def repeated(x0, *row):
            def again(_, x):
                value, grad = jax.value_and_grad(self.load.fun)(x, *row)
                return x - 1e-30 * (grad + value)

            return jax.lax.fori_loop(0, FLOOR_REPEATS, again, x0)

        return min(self.run(repeated, way, np.inf)["seconds"] for way in self.ways()) / (
            FLOOR_REPEATS * self.count
        )

    def peers(self, least_share):
        """A record for each peer and way. Only one that converges well enough sets the time cap."""
        load, records = self.load, []

        def add(name, way, **keywords):
            def one(x0, *row):
                return PEERS[name](lambda x: load.fun(x, *row), x0, load.gtol)

            rivals = [r for r in records if r["way"] == way and r["converged"] >= least_share]
            if way == "lax.map":
                rivals += [
                    r for r in records if r["way"] == "vmap" and r["converged"] >= least_share
                ]
            limit = min((r["seconds"] for r in rivals), default=np.inf)
            records.append({"name": name, **self.run(one, way, limit, **keywords)})

        for name in PEERS:
            if name not in DENSE or load.starts.shape[1] <= MOST_DENSE:
                for way in self.ways():
                    add(name, way)
        vmapped = [r for r in records if r["way"] == "vmap" and r["converged"] >= least_share]
        if vmapped:  # The best of them may do better still on the whole batch at once.
            add(min(vmapped, key=lambda r: r["seconds"])["name"], "vmap", parts=1)
        return [*records, self.scipy_loop()]

    def scipy_loop(self, seconds=1.0):
        both, answers = jax.jit(jax.value_and_grad(self.load.fun)), []
        compile_seconds, _ = clock(lambda: both(*(np.asarray(a[0]) for a in self.inputs)))
        options = {"gtol": self.load.gtol, "ftol": 0, "maxiter": MAX_STEPS}
        dtype, began = self.inputs[0].dtype, time.perf_counter()
        for x0, *row in zip(*map(np.asarray, self.inputs), strict=True):

            def fun(x, row=row):
                return tuple(np.asarray(a, float) for a in both(x.astype(dtype), *row))

            answers.append(
                scipy.optimize.minimize(fun, x0, jac=True, method="L-BFGS-B", options=options).x
            )
            if (elapsed := time.perf_counter() - began) > seconds:
                break
        return {
            "name": "SciPy L-BFGS-B",
            "way": "loop",
            "seconds": elapsed * self.count / len(answers),
            "compile": compile_seconds,
            "converged": self.converged(np.array(answers)),
        }


def measure(name, least_share):
    bench = Bench(name)
    jax.jit(jnp.cos)(1.0)  # The first compilation of a process starts up LLVM.
    record = {"ours": bench.ours(), "evaluation": bench.floor()}
    if not bench.load.one_by_one:
        record["lanes"] = bench.ours("lanes")
    # jaxopt prints a warning for each failed search.
    with contextlib.redirect_stdout(None):
        record["peers"] = bench.peers(least_share * record["ours"]["converged"])
    return record
