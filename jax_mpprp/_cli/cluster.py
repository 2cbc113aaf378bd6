"""A real multistart: the global minimum of a 13-atom Lennard-Jones cluster."""

import time

import numpy as np

from .._batch.minima import distinct_minima
from .._batch.multistart import multistart
from ..problems import LJ13_MINIMUM, lennard_jones


def search(count: int, seed: int) -> str:
    """Relaxes `count` random clusters, and sums up what was found."""
    starts = np.random.default_rng(seed).uniform(-1.1, 1.1, (count, 13, 3))
    began = time.perf_counter()
    result = multistart(lennard_jones, starts, gtol=1e-6)
    seconds = time.perf_counter() - began

    minima, best = distinct_minima(result, by="value", tol=1e-6), float(result.best().fun)
    found = "reached" if abs(best - LJ13_MINIMUM) < 1e-6 else "not reached: try more --starts"
    rows = zip(minima.fun[:5], minima.count[:5], strict=True)
    return "\n".join(
        [
            f"Lennard-Jones cluster of 13 atoms, from {count:,} random starts (float64)",
            f"{minima.count.sum():,} converged, with {np.sum(np.asarray(result.nfev)):,} "
            f"evaluations, in {seconds:.1f} s including compilation.",
            "",
            f"The lowest of {len(minima):,} distinct energies:",
            f"{'energy':>14} {'starts':>8}",
            *(f"{value:14.6f} {starts:8,}" for value, starts in rows),
            "",
            f"Best found {best:.6f}; published global minimum {LJ13_MINIMUM:.6f} ({found}).",
        ]
    )
