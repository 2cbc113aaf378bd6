"""How far rounding alone moves the cells of Table 1: `python -m bench.rounding`."""

import jax
import numpy as np

from jax_mpprp import __main__, problems

from . import report

STARTS, ULPS = 24, 4


def main():
    jax.config.update("jax_enable_x64", True)
    rng, rows = np.random.default_rng(0), []
    for (name, n), cells in __main__.PUBLISHED.items():
        if n <= 100:
            problem = problems.get(name, n)
            starts = problem.x0 + rng.integers(-ULPS, ULPS + 1, (STARTS, n)) * np.spacing(
                problem.x0
            )
            counts = [
                int(__main__.count(problem.fun, x0, method="mpprp-paper")[0])
                for x0 in [problem.x0, *starts]
            ]
            published = cells.split()[1 + __main__.T_VALUES.index(0.4)].split("/")[0]
            if set(counts) != {int(published)}:
                scatter = f"{min(counts[1:])} to {max(counts[1:])}"
                rows.append([f"{name}, n = {n}", published, counts[0], scatter])
    header = ["problem", "published", "ours", f"from {STARTS} starts within {ULPS} ulps"]
    report.publish("benchmarks.md", "rounding", report.table(header, rows))


if __name__ == "__main__":
    main()
