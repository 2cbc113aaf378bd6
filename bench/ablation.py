"""What each safeguard, and t, contributes on the CUTEst problems: `python -m bench.ablation`."""

import contextlib
from unittest import mock

import jax
import numpy as np

from jax_mpprp._method import direction, line, safeguarded, search, trial
from jax_mpprp._solver import cache, inputs, loop, options

from . import report
from .cutest_problems import BUDGET, GTOL, NAMES, in_processes, load, ratio

# The constants are traced, so that one compilation serves all variants.
KNOBS = {
    "PREDICTION_RANGE": search,
    "WALL_WEIGHT": search,
    "POWELL_THRESHOLD": line,
    "LEAST_THETA": line,
    "SLOPE_RATIO": trial,
    "LOOSE_SLOPE_RATIO": trial,
    "TIGHT_SLOPE_RATIO": trial,
    "NOISE_EXPONENT": trial,
    "NOISE_PER_JUMP": trial,
    "PREDICTED_TRIALS": trial,
    "MAX_FAILURES": safeguarded,
    "NEXT_MOVE": safeguarded,
}
VARIANTS = {
    "the default": {},
    "θ = 0: no conjugacy": {"theta": 0},
    "no slope test: Armijo alone": {knob: np.inf for knob in KNOBS if "SLOPE_RATIO" in knob},
    "no predicted minimizer": {"PREDICTION_RANGE": 1},
    "a misleading prediction is kept": {"PREDICTED_TRIALS": np.inf},
    "cubic alone at a wall": {"WALL_WEIGHT": 0},
    "first trial as long as the last step": {"NEXT_MOVE": 1},
    "no restart rule": {"POWELL_THRESHOLD": np.inf, "LEAST_THETA": -np.inf},
    "no allowance for rounding": {"NOISE_EXPONENT": 10, "NOISE_PER_JUMP": 0},
    "allowance not widened by jumps": {"NOISE_PER_JUMP": 0},
    "no retry after a failed search": {"MAX_FAILURES": 1},
    **{f"t = {t}": {"t": t} for t in (0, 0.2, 0.39, 0.6, 0.8)},
}


def evaluations(name, memory):
    """Evaluations for each variant, 0 where it does not solve the problem."""
    jax.config.update("jax_enable_x64", True)
    fun, x0 = load(name)
    parsed = options.parse({"gtol": GTOL, "maxfev": BUDGET, "memory": memory})
    entry = cache.get_entry(fun, parsed, inputs.split_start(x0, "x0"), inputs.split_data(()))
    problem, theta = entry.problem, direction.theta

    @jax.jit
    def solve(knobs):
        with contextlib.ExitStack() as stack:
            for knob, module in KNOBS.items():
                stack.enter_context(mock.patch.object(module, knob, knobs[knob]))
            stack.enter_context(
                mock.patch.object(direction, "theta", lambda *a: knobs["theta"] * theta(*a))
            )
            tuning = problem.tuning(parsed.tuning._replace(t=knobs["t"]))
            end = loop.solve(problem, (x0,), problem.task(entry.data([], []), tuning))
        return end.nfev * (end.point.grad_norm <= GTOL)

    defaults = {knob: getattr(module, knob) for knob, module in KNOBS.items()}
    defaults |= {"theta": 1, "t": options.DEFAULT_T}
    return [int(solve(jax.tree.map(float, defaults | changes))) for changes in VARIANTS.values()]


def main():
    counts = [np.array(in_processes(evaluations, NAMES, [m] * len(NAMES))).T for m in (0, 10)]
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
    header = ["variant", "solved", "evaluations", "solved, `memory=10`", "evaluations, `memory=10`"]
    report.publish("method.md", "ablation", report.table(header, rows))


if __name__ == "__main__":
    main()
