"""What each safeguard, and t, contributes on the CUTEst problems: `python -m bench.ablation`."""

import contextlib
from unittest import mock

import jax
import numpy as np

from jax_mpprp._data import inputs
from jax_mpprp._engine import cache, loop
from jax_mpprp._method import direction, metrics, scaling, stopping
from jax_mpprp._method.nonlinear_cg import method, search
from jax_mpprp._solver import options

from . import report
from .cutest_problems import BUDGET, GTOL, NAMES, in_processes, load, ratio

# The constants are traced, so that one compilation serves all variants.
KNOBS = {
    "PREDICTION_RANGE": search,
    "POWELL_THRESHOLD": direction,
    "SLOPE_RATIO": method,
    "NOISE_EXPONENT": stopping,
    "NOISE_PER_JUMP": stopping,
    "MAX_FAILURES": stopping,
    "LEAP_TRIALS": search,
    "MOST_GROWTH": metrics,
    "ASYMMETRY": metrics,
    "NARROWING": scaling,
    "ZERO_SPREAD": scaling,
}
# The larger problems would take ten times as long as all the rest.
MOST_VARIABLES = 32
VARIANTS = {
    "the default": {},
    "θ = 0: no conjugacy": {"theta": 0},
    "the dense metric's guess never grows": {"MOST_GROWTH": 1},
    "no scaling of variables": {"NARROWING": np.inf, "ZERO_SPREAD": np.inf},
    "secant pairs not made conjugate": {"ASYMMETRY": 0},
    "plain: no test for leaps": {"LEAP_TRIALS": 0},
    "plain: Armijo's test alone": {"SLOPE_RATIO": np.inf},
    "plain: no predicted minimizer": {"PREDICTION_RANGE": 1},
    "plain: no restart rule": {"POWELL_THRESHOLD": np.inf},
    "no allowance for rounding": {"NOISE_EXPONENT": 10, "NOISE_PER_JUMP": 0},
    "no retry after a failed search": {"MAX_FAILURES": 1},
    **{f"t = {t}": {"t": t} for t in (0, 0.39, 0.8)},
}


def evaluations(name, memory):
    """Evaluations for each variant, 0 where it does not solve the objective."""
    jax.config.update("jax_enable_x64", True)
    fun, x0 = load(name)
    if x0.size > MOST_VARIABLES:
        return [0] * len(VARIANTS)
    settings, numbers = options.parse({"gtol": GTOL, "maxfev": BUDGET, "memory": memory})
    entry = cache.get_entry(
        fun, None, settings, inputs.split_start(x0, "x0"), inputs.split_data(())
    )
    objective, theta = entry.objective, direction.theta

    @jax.jit
    def solve(knobs):
        with contextlib.ExitStack() as stack:
            for knob, module in KNOBS.items():
                stack.enter_context(mock.patch.object(module, knob, knobs[knob]))
            stack.enter_context(
                mock.patch.object(direction, "theta", lambda *a: knobs["theta"] * theta(*a))
            )
            tuning = objective.tuning({**numbers, "t": knobs["t"]})
            task = objective.task(entry.data([], []), tuning)
            end = loop.iterate(objective, loop.start(objective, (x0,)), task)
        return end.nfev * (end.point.grad_norm <= GTOL)

    defaults = {knob: getattr(module, knob) for knob, module in KNOBS.items()}
    defaults |= {"theta": 1, "t": options.DEFAULT_T}
    return [int(solve(jax.tree.map(float, defaults | changes))) for changes in VARIANTS.values()]


def main():
    counts = [np.array(in_processes(evaluations, NAMES, [m] * len(NAMES))).T for m in ("auto", 0)]
    rows = [
        [
            label,
            *(
                cell
                for c in counts
                for cell in (np.count_nonzero(c[i]), f"{ratio(c[i], c[0]):.2f}")
            ),
        ]
        for i, label in enumerate(VARIANTS)
    ]
    header = ["variant", "solved", "evaluations", "solved, `memory=0`", "evaluations, `memory=0`"]
    report.publish("benchmarks.md", "ablation", report.table(header, rows))


if __name__ == "__main__":
    main()
