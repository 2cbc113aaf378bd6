"""Whether float32 results on the CUTEst problems can be believed: `python -m bench.float32`."""

import warnings

import jax
import numpy as np
import scipy.optimize

import jax_mpprp as mp

from . import report
from .cutest_problems import BUDGET, NAMES, in_processes, load

MEMORIES = ("auto",)


def solve(name):
    fun, x0 = load(name)
    results = [mp.minimize(fun, x0, memory=memory, maxfev=BUDGET) for memory in MEMORIES]
    return [(np.asarray(result.x, float), bool(result.success)) for result in results]


def confirm(name, ends):
    """For each end: whether SciPy in float64 finds nothing to gain, and the float64 gradient."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    both, verdicts = jax.jit(jax.value_and_grad(load(name)[0])), []
    for x, _ in ends:
        value, grad = both(x)
        options = {"ftol": 0, "gtol": 1e-10, "maxfun": 1000}
        polished = scipy.optimize.minimize(
            lambda x: jax.device_get(both(x)), x, jac=True, method="L-BFGS-B", options=options
        )
        gain = (value - polished.fun) / max(1, abs(polished.fun))
        close = np.abs(polished.x - x).max() <= 1e-3 * np.abs(x).max()
        verdicts.append(
            (bool(np.isfinite(gain) and (gain <= 1e-4 or close)), float(np.abs(grad).max()))
        )
    return verdicts


def main():
    ends = in_processes(solve, NAMES)
    verdicts = in_processes(confirm, NAMES, ends)
    rows = []
    for i, memory in enumerate(MEMORIES):
        success = np.array([end[i][1] for end in ends])
        confirmed = np.array([verdict[i][0] for verdict in verdicts])
        wrong = [
            f"{NAMES[k]} ({verdicts[k][i][1]:.0e})" for k in np.flatnonzero(success & ~confirmed)
        ]
        rows.append(
            [f"`memory={memory!r}`", confirmed.sum(), success.sum(), len(wrong), ", ".join(wrong)]
        )
    header = [
        "",
        "ends confirmed",
        "successes",
        "successes not confirmed",
        "which (‖g‖∞ in float64)",
    ]
    report.publish("benchmarks.md", "float32", report.table(header, rows))


if __name__ == "__main__":
    main()
