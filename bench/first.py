"""The first answer, each in a new process: `python -m bench.first`.

Imports are left out, and so is the start of LLVM, which any first `jax.jit` pays.
"""

import concurrent.futures
import multiprocessing
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jax_mpprp as mp

from . import fits, regressions, report, speed, timing, workloads
from .timing import clock

REPEATS, CALLS = 3, (1, 10, 100, 1000, 10_000)


def fresh(function, *args):
    """The outcome of a call in a process of its own."""
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    # The server has made the imports, and nothing else.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["bench.fits", "bench.regressions", "bench.speed"])
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_started, function, *args).result()


def _started(function, *args):
    jax.config.update("jax_enable_x64", function is not readme)
    jax.jit(jnp.cos)(1.0)
    return function(*args)


def least(function, *args):
    """For a figure that is no mean over many cases."""
    return min(fresh(function, *args) for _ in range(REPEATS))


def garch():
    returns = np.random.default_rng(0).standard_t(6, 1000) * (1 + np.sin(np.arange(1000) / 40) / 2)

    def fun(logs):
        floor, shock, memory = jnp.exp(logs)

        def step(variance, r):
            return floor + shock * r**2 + memory * variance, jnp.log(variance) + r**2 / variance

        return jax.lax.scan(step, returns.var(), returns)[1].sum() / 2

    return fun, np.log([[0.1, 0.1, 0.8]])


def local_level():
    rng = np.random.default_rng(0)
    series = np.cumsum(rng.normal(0, 0.3, 300)) + rng.normal(size=300)

    def fun(logs):
        drift, noise = jnp.exp(logs)

        def step(state, y):
            prior, error = state[1] + drift, y - state[0]
            gain = prior / (prior + noise)
            term = jnp.log(prior + noise) + error**2 / (prior + noise)
            return (state[0] + gain * error, (1 - gain) * prior), term

        return jax.lax.scan(step, (0.0, 10.0), series)[1].sum() / 2

    return fun, np.zeros((1, 2))


SCANS = {"GARCH": garch, "Kalman filter": local_level}


def one_fit(name, solver):
    fun, starts = SCANS[name]() if name in SCANS else fits.load(name)[:2]
    if solver == "SciPy":
        both = jax.jit(jax.value_and_grad(fun))
        return clock(lambda: scipy.optimize.minimize(both, starts[-1], jac=True).x)[0]
    return clock(lambda: mp.minimize(fun, starts[-1], errors=solver or None))[0]


def one_regression(name, solver):
    residuals, start = fits.load_residuals(name), np.array(fits.NIST[name][1], float)
    return clock(lambda: regressions.SOLVERS[solver](residuals)(start)[0])[0]


def batch(name):
    load = workloads.WORKLOADS[name][0]()
    return clock(lambda: mp.multistart(load.fun, load.starts, (), load.rows))[0]


def soonest_peer(name):
    bench = timing.Bench(name)
    record = {"ours": {"converged": 0.9 if "NIST" in name else 1}, "peers": bench.peers(0.8)}
    return speed.best(record, speed.USUAL, "first")["first"]


def unrolled(ours):
    observed = 50 / (1 + 49 * np.exp(-0.16 * np.arange(1, 25)))

    def fun(p):
        u, total = 1.0, 0
        for y in observed:
            u += 0.2 * p[0] * u * (1 - u / p[1])
            total += (u - y) ** 2
        return total

    starts = np.random.default_rng(0).uniform([0.5, 30], [1, 60], (64, 2))
    if ours:
        return clock(lambda: mp.multistart(fun, starts))[0]
    return clock(lambda: jax.jit(jax.value_and_grad(fun))(starts[0]))[0]


def readme():
    text = (report.DOCS.parent / "README.md").read_text()
    example = re.search(r"^```python\n(.*?)^```", text, re.S | re.M)[1]
    return clock(lambda: exec(example, {"print": str}))[0]


def many_calls(batches, engine):
    """The time after each number of calls."""
    load, total, totals = workloads.rosenbrock(256), 0, []
    solve = mp.multistart if batches else mp.minimize
    for k in range(1, CALLS[-1 - batches] + 1):  # The last 9,000 batches would take minutes.
        x0 = load.starts if batches else load.starts[k % 256]
        total += clock(lambda x0=x0: solve(load.fun, x0, engine=engine))[0]
        totals += [total] * (k in CALLS)
    return [*map(report.rounded, totals), *[""] * batches]


def compare(label, names, ours, theirs):
    for row in zip(names, ours, theirs, strict=True):
        print("{:32} {:.2f} s against {:.2f} s".format(*row), flush=True)
    ratios = np.divide(ours, theirs)
    means = [report.rounded(np.exp(np.mean(np.log(a)))) for a in (ours, theirs)]
    span = f" ({ratios.min():.1f} to {ratios.max():.1f})" * (len(ratios) > 1)
    return [label, *means, report.times(np.exp(np.mean(np.log(ratios)))) + span]


def main():
    names, headline = [*fits.NIST, *fits.LIKELIHOODS, *SCANS], workloads.HEADLINE
    by_scipy, plain, with_errors = (
        [fresh(one_fit, name, solver) for name in names] for solver in ("SciPy", "", "chi2")
    )
    by_fit, by_least_squares = (
        [fresh(one_regression, name, solver) for name in fits.NIST]
        for solver in ("`fit`", "`least_squares`")
    )
    rows = [
        compare(
            "`fit`; `least_squares` with a jitted Jacobian", fits.NIST, by_fit, by_least_squares
        ),
        compare(
            "`minimize` of a real fit; SciPy's BFGS with a jitted gradient", names, plain, by_scipy
        ),
        compare("the same with `errors=`", names, with_errors, by_scipy),
        compare(
            "the headline batches; the soonest peer",
            headline,
            [fresh(batch, name) for name in headline],
            [fresh(soonest_peer, name) for name in headline],
        ),
        compare(
            "64 fits of an unrolled loop; its `value_and_grad` alone",
            ["unrolled"],
            *([least(unrolled, ours)] for ours in (True, False)),
        ),
        ["the README's first example", report.rounded(least(readme)), "", ""],
    ]
    calls = [
        [f'{kind}, `"{engine}"`', *fresh(many_calls, batches, engine)]
        for batches, kind in enumerate(["`minimize`", "`multistart` of 256"])
        for engine in ("auto", "kernel")
    ]
    tables = [
        report.table(["first call; against", "ours, s", "theirs, s", "ratio (range)"], rows),
        report.table(["seconds after so many calls", *(f"{k:,}" for k in CALLS)], calls),
    ]
    report.publish("benchmarks.md", "first", "\n\n".join([*tables, report.machine("scipy")]))


if __name__ == "__main__":
    main()
