"""The speed of a bounded multistart. `python -m bench.speed` runs this too."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jax_mpprp as mp

from . import report, workloads
from .peers import MAX_STEPS, jaxopt
from .timing import best_of, clock, warm

# The peers solve this many of the starts, and their time is scaled up.
PEER_STARTS = 1024


def main():
    jax.config.update("jax_enable_x64", True)
    load = workloads.wood()
    lower, upper = np.full(4, -3.0), np.array([0.8, 3, 3, 3])  # The first is active at the end.
    starts = np.clip(load.starts, lower, upper)
    gradients, both = jax.jit(jax.vmap(jax.grad(load.fun))), jax.jit(jax.value_and_grad(load.fun))

    def ours(**bounds):
        return lambda: mp.multistart(load.fun, starts, **bounds).x

    def by_jaxopt(batched):
        solver = jaxopt.LBFGSB(
            load.fun, tol=load.gtol, maxiter=MAX_STEPS, stop_if_linesearch_fails=True
        )
        box = jnp.asarray(lower), jnp.asarray(upper)
        solve = jax.jit(batched(lambda x: solver.run(x, bounds=box).params))
        return lambda: solve(starts[:PEER_STARTS])

    def by_scipy():
        options = {"gtol": load.gtol, "ftol": 0, "maxiter": MAX_STEPS}
        keywords = {"jac": True, "bounds": scipy.optimize.Bounds(lower, upper), "options": options}
        return [
            scipy.optimize.minimize(lambda x: jax.device_get(both(x)), x0, **keywords).x
            for x0 in starts[: PEER_STARTS // 8]
        ]

    box, far = {"lower": lower, "upper": upper}, {"lower": -1e3, "upper": 1e3}
    cases = {
        "ours": (ours(**box), box),
        "jaxopt LBFGSB, vmap": (by_jaxopt(jax.vmap), box),
        "jaxopt LBFGSB, lax.map": (by_jaxopt(lambda f: lambda x: jax.lax.map(f, x)), box),
        "SciPy L-BFGS-B, loop": (by_scipy, box),
        "ours, bounds that are never active": (ours(**far), far),
        "ours, no bounds": (ours(), far),
    }
    rows = []
    for label, (call, bounds) in cases.items():
        with contextlib.redirect_stdout(None):  # jaxopt prints a warning for each failed search.
            clock(call)
            seconds, x = (warm if label.startswith("ours") else best_of)(call)
        x = np.array(x)
        slope = x - np.clip(x - gradients(x), bounds["lower"], bounds["upper"])
        share = np.mean(np.abs(slope).max(axis=1) <= 1.05 * load.gtol)
        rows.append([label, seconds * len(starts) / len(x), f"{share:.0%}"])
    rows = [[label, report.ms(s), report.times(s / rows[0][1]), share] for label, s, share in rows]
    header = ["solver", "ms", "time ÷ ours", "converged"]
    report.publish("benchmarks.md", "bounds", report.table(header, rows))


if __name__ == "__main__":
    main()
