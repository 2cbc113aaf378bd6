"""The command line: a search for a cluster's global minimum, and Table 1 of the paper."""

import argparse
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from . import problems
from ._batch.minima import distinct_minima
from ._batch.multistart import multistart
from ._method.run import PyTree
from ._method.status import Status
from ._solver.stepping import Solver
from .problems import LJ13_MINIMUM, lennard_jones

T_VALUES = (0.0, 0.2, 0.4, 0.6, 0.8)
GTOL = 1e-6

# Iterations/evaluations for MPRP, then for each of T_VALUES.
PUBLISHED = {
    ("P1", 2): "31/82 30/72 34/95 29/71 33/77 30/78",
    ("P2", 2): "10/20 11/22 10/20 11/22 10/20 11/22",
    ("P4", 2): "17/87 16/120 16/58 13/26 13/26 17/34",
    ("P5", 2): "12/24 13/26 13/26 12/24 11/22 14/28",
    ("P14", 4): "349/779 140/338 162/393 140/328 177/438 200/488",
    ("P15", 4): "289/578 55/110 322/646 190/380 175/350 82/164",
    ("P24", 4): "127/268 131/272 99/207 83/172 582/1209 73/158",
    ("P28", 6): "25/50 22/44 23/46 23/46 22/44 22/44",
    ("P26", 100): "62/125 61/123 56/113 56/112 63/126 60/122",
    ("P26", 1000): "84/186 74/154 63/127 60/121 67/136 65/135",
    ("P22", 100): "3058/6116 3664/7328 1666/3353 3038/6076 3011/6022 1512/3039",
    ("P22", 1000): "4772/9544 5302/10604 4803/9612 4652/9304 4685/9370 2525/5056",
    ("P30", 100): "30/60 31/62 31/62 30/60 30/60 30/60",
    ("P30", 1000): "34/68 34/68 34/68 34/68 34/68 34/68",
    ("P21", 100): "31/80 29/70 34/95 29/71 31/73 30/77",
    ("P21", 1000): "32/83 29/70 34/95 29/71 31/73 32/81",
    ("P21", 10000): "35/88 29/70 34/95 30/73 31/73 32/81",
}


class Row(NamedTuple):
    """Cells are (iterations, evaluations), in the order of PUBLISHED."""

    name: str
    n: int
    ours: np.ndarray
    published: np.ndarray
    converged: np.ndarray


def compute() -> list[Row]:
    """Needs float64."""
    return [compute_row(name, n) for name, n in PUBLISHED]


def compute_row(name: str, n: int) -> Row:
    problem = problems.get(name, n)
    baseline = count(problem.fun, problem.x0, method="mprp")
    sweep = jax.vmap(lambda t: count(problem.fun, problem.x0, method="mpprp-paper", t=t))
    cells = np.vstack([baseline, sweep(np.array(T_VALUES))])
    published = np.array([cell.split("/") for cell in PUBLISHED[name, n].split()], int)
    return Row(name, n, cells[:, :2], published, cells[:, 2] == Status.CONVERGED)


def count(fun: Callable[..., jax.Array], x0: PyTree, **options: Any) -> jax.Array:
    """Iterations, evaluations as the paper counts them, and the status.

    The paper leaves out f(x₀) and the gradient probe of (2.7), and counts an accepted τ twice.
    That comes to the true count less 1, and less 1 for each iteration that rejects τ.
    """
    solver = Solver(fun, gtol=GTOL, maxiter=100_000, **options)
    end = solver.run(solver.init(x0))
    assert end._run is not None
    return jax.numpy.stack([end.nit, end.nfev - 1 - end._run.state.rejected_taus, end.status])


def render(rows: list[Row]) -> str:
    def line(label: str, source: str, cells: Iterable[str]) -> str:
        return f"{label:<12}{source:<6}" + "".join(f"{cell:>12}" for cell in cells)

    def wins(cells: list[np.ndarray]) -> int:
        return sum(bool(np.all(row[1 + T_VALUES.index(0.4)] < row[0])) for row in cells)

    lines = [
        "Table 1: iterations/evaluations, counted as in the paper (* = did not converge)",
        line("problem", "", ["MPRP", *(f"t={t:g}" for t in T_VALUES)]),
    ]
    for row in rows:
        ours = [
            f"{i}/{e}{'' if ok else '*'}"
            for (i, e), ok in zip(row.ours, row.converged, strict=True)
        ]
        lines.append(line(f"{row.name} n={row.n}", "ours", ours))
        lines.append(line("", "paper", [f"{i}/{e}" for i, e in row.published]))
    exact = sum(np.all(row.ours == row.published, axis=1).sum() for row in rows)
    converged = sum(row.converged.sum() for row in rows)
    runs = sum(len(row.ours) for row in rows)
    lines += [
        "",
        f"{converged} of {runs} runs converged; {exact} cells match exactly.",
        f"t = 0.4 beats MPRP on both counts in {wins([row.ours for row in rows])} of {len(rows)} "
        f"rows (paper: {wins([row.published for row in rows])}).",
    ]
    return "\n".join(lines)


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
            print(render(compute()))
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
