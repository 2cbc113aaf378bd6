"""Evaluations and reliability on 114 CUTEst problems: `python -m bench.cutest`.

With `--all-peers` it takes three times as long.
"""

import contextlib
import sys
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
import pycgdescent
import scipy.optimize

import jax_mpprp as mp

from . import cutest_bounded, peers, report
from .cutest_problems import BUDGET, GTOL, NAMES, in_processes, load, ratio


class Over(Exception):
    """The problem is solved, or the budget is spent."""


class Meter:
    """Counts a peer's evaluated points, up to the first that passes the gradient test."""

    def __init__(self, both):
        self.both, self.points, self.solved_at, self.last = both, 0, 0, None

    @property
    def over(self):
        return self.solved_at > 0 or self.points >= BUDGET

    def note(self, x, grad):
        if not self.over and not np.array_equal(x, self.last):
            self.points, self.last = self.points + 1, np.array(x)
            self.solved_at = self.points if np.abs(grad).max() <= GTOL else 0

    def __call__(self, x):
        """For a peer in NumPy."""
        value, grad = map(np.array, self.both(x))
        self.note(x, grad)
        if self.over:
            raise Over
        return float(value), grad

    def in_jax(self):
        """For a peer in JAX."""

        @jax.custom_jvp
        def fun(x):
            return noted(x)[0]

        def noted(x):
            value, grad = self.both(x)
            jax.debug.callback(lambda *a: self.note(*map(np.asarray, a)), x, grad)
            return value, grad

        @fun.defjvp
        def _(primals, tangents):
            value, grad = noted(*primals)
            return value, grad @ tangents[0]

        return fun

    def drive(self, step, carry):
        """Steps a JAX peer until it is done, or has stopped trying new points."""
        step, idle = jax.jit(step), 0
        while not self.over and idle < 20:
            before, carry = self.points, jax.block_until_ready(step(carry))
            jax.effects_barrier()
            idle = idle + 1 if self.points == before else 0


def ours(**options):
    def solve(fun, x0, both):
        result = mp.minimize(fun, x0, gtol=GTOL, norm=np.inf, maxfev=BUDGET, **options)
        return int(result.nfev) if np.abs(both(result.x)[1]).max() <= GTOL else 0

    return solve


def metered(run):
    def solve(fun, x0, both):
        meter = Meter(both)
        with contextlib.suppress(Over):
            run(meter, x0)
        return meter.solved_at

    return solve


def scipy_method(method, **options):
    options |= {"gtol": 0, "maxiter": BUDGET}
    return lambda meter, x0: scipy.optimize.minimize(
        meter, x0, jac=True, method=method, options=options
    )


def cg_descent(memory):
    def run(meter, x0):
        def both(grad, x):
            value, grad[:] = meter(x)
            return value

        def gradient(grad, x):
            both(grad, x)

        options = pycgdescent.OptimizeOptions(memory=memory)
        pycgdescent.minimize(
            lambda x: meter(x)[0], x0.copy(), jac=gradient, funjac=both, tol=GTOL, options=options
        )

    return run


def optax_lbfgs(meter, x0):
    opt = optax.lbfgs()
    meter.drive(peers.optax_step(opt, meter.in_jax()), (x0, opt.init(x0)))


SOLVERS = {
    "ours": ours(),
    "ours, memory=0": ours(memory=0),
    "CG_DESCENT, memory 11": metered(cg_descent(11)),
}
if "--all-peers" in sys.argv:
    SOLVERS |= {
        "ours, the paper's algorithm": ours(method="mpprp-paper"),
        "CG_DESCENT, memory 0": metered(cg_descent(0)),
        "SciPy CG": metered(scipy_method("CG")),
        "SciPy L-BFGS-B": metered(scipy_method("L-BFGS-B", ftol=0)),
        "optax.lbfgs": metered(optax_lbfgs),
    }


def evaluations(name):
    """For each solver the points evaluated, or 0 if it does not solve the problem."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    fun, x0 = load(name)
    both = jax.jit(jax.value_and_grad(fun))
    counts = [solve(fun, x0, both) for solve in SOLVERS.values()]
    print(name, counts, flush=True)
    return counts


def profiles(counts):
    """Dolan and Moré's performance profiles."""
    costs = np.where(counts > 0, counts, np.inf)
    factors = np.geomspace(1, 32, 300)
    figure, ax = plt.subplots(figsize=(7.5, 4.6), layout="constrained")
    for label, cost in zip(SOLVERS, costs, strict=True):
        within = np.isfinite(cost) & (cost <= factors[:, None] * costs.min(axis=0))
        ax.step(
            factors, within.mean(axis=1), label=label, linewidth=2.4 if "ours" in label else 1.1
        )
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(
        xlabel="evaluations, as a multiple of the best solver's", ylabel="share of problems solved"
    )
    ax.set(xlim=(1, 32), ylim=(0, 1))
    ax.legend(fontsize=8, loc="lower right", ncols=2)
    figure.savefig(report.DOCS / "profiles.png", dpi=110)


def main():
    counts = np.array(in_processes(evaluations, NAMES)).T
    rows = [
        [label, np.count_nonzero(count), *(f"{ratio(own, count):.2f}" for own in counts[:2])]
        for label, count in zip(SOLVERS, counts, strict=True)
    ]
    header = [
        "solver",
        f"solved of {len(NAMES)}",
        "our evaluations ÷ its",
        "the same with `memory=0`",
    ]
    machine = report.machine("scipy", "pycgdescent", "optax", "optimistix", "sif2jax")
    report.publish("benchmarks.md", "cutest", f"{report.table(header, rows)}\n\n{machine}")
    profiles(counts)
    cutest_bounded.main()


if __name__ == "__main__":
    main()
