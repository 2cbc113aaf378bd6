"""Reading the command line."""

import argparse
from collections.abc import Callable, Sequence

import jax

from . import cluster, table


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
            print(table.render(table.compute()))
        else:
            print(cluster.search(arguments.starts, arguments.seed))
    return 0


def _whole(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return whole_number
