"""Text for results, within 100 columns."""

import textwrap
from collections.abc import Mapping

import jax
import numpy as np

from .._method.run import PyTree
from .._objective.inputs import ARRAYS, is_key

WIDTH = 100
# The most numbers of one array, and the most arrays, that are shown.
MOST_NUMBERS, MOST_LEAVES = 12, 16


def fields(title: str, values: Mapping[str, object]) -> str:
    return "\n".join([title, *(hanging(f"{key:>11}: ", str(v)) for key, v in values.items())])


def hanging(label: str, text: str) -> str:
    """`text` after `label`, with its further lines indented as far."""
    lines = [
        part.replace("\0", " ")
        for line in text.splitlines()
        for part in textwrap.wrap(line, WIDTH - len(label), break_on_hyphens=False)
    ]
    return label + ("\n" + " " * len(label)).join(lines)


def brief(x: PyTree) -> str:
    """The values of a small pytree, by name."""
    leaves = [(path, v) for path, v in jax.tree.leaves_with_path(x) if isinstance(v, ARRAYS)]
    parts = []
    for path, leaf in leaves[:MOST_LEAVES]:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        part = f"{name}={_numbers(leaf)}" if name else _numbers(leaf)
        # NUL is a space that no line breaks at.
        parts.append(part.replace(" ", "\0") if len(part) < WIDTH // 2 else part)
    rest = len(leaves) - MOST_LEAVES
    return ", ".join(parts + [f"and {rest:,} more arrays"] * (rest > 0))


def _numbers(leaf: np.ndarray) -> str:
    if leaf.size > MOST_NUMBERS or is_key(leaf):
        return f"{leaf.dtype}{list(leaf.shape)}"
    text = np.array2string(
        np.asarray(leaf), formatter={"all": lambda v: f"{np.asarray(v).item():.6g}"}
    )
    return " ".join(text.split())
