"""The command line."""

import argparse
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

from . import _table
from ._batch.minima import distinct_minima
from ._batch.multistart import multistart
from .problems import LJ13_MINIMUM, lennard_jones


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m jax_mpprp",
        description="With no command: search for the global minimum of a 13-atom Lennard-Jones "
        "cluster from random starts.",
    )
    parser.add_argument("--starts", type=_whole(1), default=2048, help="how many (default 2048)")
    parser.add_argument("--seed", type=_whole(0), default=0, help="of the starts (default 0)")
    commands = parser.add_subparsers(dest="command", metavar="command")
    commands.add_parser("table", help="recompute Table 1 of the paper, beside the published cells")
    arguments = parser.parse_args(argv)

    with jax.enable_x64(True):
        if arguments.command == "table":
            print(_table.render(_table.compute()))
        else:
            print(search(arguments.starts, arguments.seed))
    return 0


def _whole(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return whole_number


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


if __name__ == "__main__":
    raise SystemExit(main())
