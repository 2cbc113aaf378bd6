"""Timing one workload: ours, and every peer under every way of batching it."""

import contextlib
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jax_mpprp as mp
from jax_mpprp._engine import choice

from .peers import DENSE, LEAST_SQUARES, MAX_STEPS, PEERS
from .workloads import WORKLOADS

# A batch goes to a peer in this many parts. After each, a peer that is heading for more than CAP
# times the best so far is stopped, and its time extrapolated.
PARTS, CAP = 8, 1.5
MOST_DENSE = 1000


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


def warm(call, seconds=1.0):
    """`best_of`, once `engine="auto"` has compiled the solver, as it would after more calls."""
    with mock.patch.object(choice, "PATIENCE", -1):
        clock(call)
    return best_of(call, seconds)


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

    def ours(self, engine=None, **options):
        """With an `engine`, it is under jit."""
        load, (starts, *rows) = self.load, self.inputs

        def batch(starts, rows):
            return mp.multistart(load.fun, starts, (), tuple(rows), engine or "auto", **options).x

        def each(starts, rows):
            return [mp.minimize(load.fun, x0, **options).x for x0 in starts]

        call = each if load.one_by_one else jax.jit(batch) if engine else batch
        starts = list(starts) if load.one_by_one else starts
        first, _ = clock(lambda: call(starts, rows))
        seconds, x = warm(lambda: call(starts, rows))
        return {"seconds": seconds, "first": first, "converged": self.converged(np.array(x))}

    def fit(self):
        (starts, rows), residuals = self.inputs, self.load.residuals
        zeros = np.zeros(rows.shape[1])

        def call():
            return mp.fit(residuals, mp.each(starts), mp.each(rows), zeros, errors=None).x

        first, (seconds, x) = clock(call)[0], warm(call)
        return {"seconds": seconds, "first": first, "converged": self.converged(np.array(x))}

    def ways(self):
        on_cpu = jax.default_backend() == "cpu"
        if self.load.one_by_one:
            return ["jit"]
        return ["lax.map", *["vmap"] * (self.load.vmaps or not on_cpu)]

    def run(self, one, way, limit, parts=PARTS):
        """Times `one(x0, *row)` over the batch, batched in the given way."""
        if self.load.one_by_one:
            chunks, function = list(zip(*map(list, self.inputs), strict=True)), one
        else:
            chunks = list(zip(*(jnp.split(a, parts) for a in self.inputs), strict=True))
            function = (
                jax.vmap(one) if way == "vmap" else lambda *a: jax.lax.map(lambda r: one(*r), a)
            )

        def call(some):
            return [program(*chunk) for chunk in some]

        compile_seconds, program = clock(lambda: jax.jit(function).lower(*chunks[0]).compile())
        pilot = chunks[: max(len(chunks) // parts, 1)]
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
            "first": compile_seconds + seconds,
            "converged": self.converged(x),
        }

    def peers(self, least_share):
        """A record for each peer and way. Only one that converges well enough sets the time cap."""
        load, records = self.load, []
        solvers = PEERS | (LEAST_SQUARES if load.residuals else {})

        def add(name, way, **keywords):
            def one(x0, *row):
                fun = load.fun if name in PEERS else load.residuals
                return solvers[name](lambda x: fun(x, *row), x0, load.gtol)

            rivals = [r for r in records if r["way"] == way and r["converged"] >= least_share]
            if way == "lax.map":
                rivals += [
                    r for r in records if r["way"] == "vmap" and r["converged"] >= least_share
                ]
            limit = min((r["seconds"] for r in rivals), default=np.inf)
            records.append({"name": name, **self.run(one, way, limit, **keywords)})

        for name in solvers:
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
            "first": compile_seconds + elapsed * self.count / len(answers),
            "converged": self.converged(np.array(answers)),
        }


def measure(name, least_share):
    bench = Bench(name)
    jax.jit(jnp.cos)(1.0)  # The first compilation of a process starts up LLVM.
    record = {"ours": bench.ours(), "gtol": bench.ours(gtol=bench.load.gtol)}
    if not bench.load.one_by_one:
        record["one core"] = bench.ours(threads=1)
        record["lanes"] = bench.ours("lanes")
    if bench.load.residuals:
        record["fit"] = bench.fit()
    # jaxopt prints a warning for each failed search.
    with contextlib.redirect_stdout(None):
        record["peers"] = bench.peers(least_share * record["ours"]["converged"])
    return record
