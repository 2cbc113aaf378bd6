"""Whether float32 results on the CUTEst problems can be believed: `python -m bench.float32`."""

import warnings

import jax
import numpy as np
import scipy.optimize

import jax_mpprp as mp

from . import report
from .cutest_problems import BUDGET, NAMES, in_processes, load


def solve(name):
    fun, x0 = load(name)
    result = mp.minimize(fun, x0, maxfev=BUDGET)
    return np.asarray(result.x, float), bool(result.success)


def confirm(name, x):
    """Whether SciPy in float64 finds nothing to gain."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    both = jax.jit(jax.value_and_grad(load(name)[0]))
    options = {"ftol": 0, "gtol": 1e-10, "maxfun": 1000}

    def polish(scale):
        def scaled(u):
            value, grad = jax.device_get(both(x + scale * u))
            return value, scale * grad

        end = scipy.optimize.minimize(scaled, 0 * x, jac=True, method="L-BFGS-B", options=options)
        return end.fun, scale * end.x

    value, move = polish(1.0)
    if not np.isfinite(value):  # Its first step has the length 1, which may leave f's domain.
        value, move = polish(1e-3 * np.where(x == 0, 1, np.abs(x)))
    gain = (both(x)[0] - value) / max(1, abs(value))
    close = np.abs(move).max() <= 1e-3 * np.abs(x).max()
    return bool(np.isfinite(gain) and (gain <= 1e-4 or close))


def main():
    ends, success = zip(*in_processes(solve, NAMES), strict=True)
    success, confirmed = np.array(success), np.array(in_processes(confirm, NAMES, ends))
    wrong, missed = (np.array(NAMES)[mask] for mask in (success & ~confirmed, confirmed & ~success))
    print("Confirmed, but no success:", *missed)
    print("Not confirmed:", *np.array(NAMES)[~confirmed])
    row = [confirmed.sum(), success.sum(), ", ".join([str(len(wrong)), *wrong])]
    header = [f"ends confirmed, of {len(NAMES)}", "successes", "successes not confirmed"]
    report.publish("benchmarks.md", "float32", report.table(header, [row]))


if __name__ == "__main__":
    main()
