"""41 CUTEst problems with bounds, against L-BFGS-B. `python -m bench.cutest` runs this too."""

import pathlib
import warnings

import jax
import numpy as np
import scipy.optimize

import jax_mpprp as mp

from . import report
from .cutest_problems import BUDGET, GTOL, in_processes, module, ratio

NAMES = (pathlib.Path(__file__).parent / "cutest_bounded_names.txt").read_text().split()


def load(name):
    problem = getattr(module("_bounded_minimisation"), name)()
    arrays = (np.asarray(a, float) for a in (problem.y0, *problem.bounds))
    return lambda x: problem.objective(x, problem.args), *arrays


def evaluations(name):
    """Ours and the peer's, 0 where unsolved; and whether we claimed a success that is none."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    fun, x0, lower, upper = load(name)
    both, passes = jax.jit(jax.value_and_grad(fun)), []

    def evaluate(x):
        value, grad = jax.device_get(both(x))
        inside = np.all((lower <= x) & (x <= upper))
        passes.append(inside and np.abs(x - np.clip(x - grad, lower, upper)).max() <= GTOL)
        return value, grad

    options = {"gtol": GTOL, "ftol": 0, "maxfun": BUDGET, "maxiter": BUDGET}
    bounds = scipy.optimize.Bounds(lower, upper)
    scipy.optimize.minimize(evaluate, x0, jac=True, bounds=bounds, options=options)
    theirs = np.argmax(passes) + 1 if any(passes[:BUDGET]) else 0

    result = mp.minimize(fun, x0, lower=lower, upper=upper, gtol=GTOL, maxfev=BUDGET)
    evaluate(np.asarray(result.x))
    counts = int(result.nfev) * passes[-1], theirs, bool(result.success) and not passes[-1]
    print(name, *counts, mp.Status(int(result.status)).name, flush=True)
    return counts


def main():
    ours, theirs, false = np.array(in_processes(evaluations, NAMES)).T
    rows = [
        ["ours", np.count_nonzero(ours), "1.00", false.sum()],
        ["SciPy L-BFGS-B", np.count_nonzero(theirs), f"{ratio(ours, theirs):.2f}", ""],
    ]
    header = ["solver", f"solved of {len(NAMES)}", "our evaluations ÷ its", "false successes"]
    report.publish("benchmarks.md", "bounded", report.table(header, rows))


if __name__ == "__main__":
    main()
