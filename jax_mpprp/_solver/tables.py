"""The variables of a pytree as columns with names."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from .._data.arrays import Pandas
from .._data.inputs import ARRAYS, is_key
from .._data.labels import name_of
from .._method.run import Leaf, PyTree
from .._method.verdict.findings import MOST_NAMED
from .labels import import_pandas

MOST_UNMET = 6


def columns(x: PyTree, axes: int) -> Iterator[tuple[tuple[Any, ...], str, np.ndarray]]:
    """The place, the name and the values of each number, where the first `axes` run over runs."""
    for path, leaf in jax.tree.leaves_with_path(x):
        if isinstance(leaf, ARRAYS) and not is_key(leaf):
            array, shape = np.asarray(leaf), leaf.shape[axes:]
            array = array.astype(np.float32) if array.dtype.kind == "V" else array  # bfloat16
            array = array.reshape(math.prod(leaf.shape[:axes]), math.prod(shape))
            for i, index in enumerate(np.ndindex(*shape)):
                suffix = f"[{','.join(map(str, index))}]" if index else ""
                yield (*path, index), name_of(path) + suffix, array[:, i]


def named(variables: PyTree, axes: int, codes: list[int]) -> list[str]:
    """The variables with these codes of the verdict's, in words. Empty if that cannot be told."""
    if not codes:
        return []
    names = [name for _, name, _ in columns(variables, axes)]
    if len(names) > MOST_NAMED:
        return [f"{names[-max(codes)]}, and perhaps later variables"]
    return _listed([name for i, name in enumerate(names) if any(code >> i & 1 for code in codes)])


def unmet(marks: Sequence[np.ndarray]) -> list[str]:
    """The marked entries of the constraints, in words."""
    names = [name.replace("x", "constraints") for _, name, marked in columns(marks, 0) if marked[0]]
    return _few(names)


def missing_ends(interval: tuple[PyTree, PyTree], runs: np.ndarray) -> str:
    """The ends that are NaN in any of the marked runs, in words."""
    names = [
        f"the {side} end of {name}"
        for side, end in zip(("low", "high"), interval, strict=True)
        for _, name, values in columns(end, runs.ndim)
        if np.isnan(values[runs.ravel()]).any()
    ]
    return "".join(_few(names))


def _few(names: list[str]) -> list[str]:
    left = len(names) - MOST_UNMET
    return _listed(names[:MOST_UNMET] + [f"{left:,} more"] * (left > 0)) if names else []


def of_constraints(multipliers: Sequence[Leaf], axes: int) -> dict[str, np.ndarray]:
    return {name: v for _, name, v in columns({"multipliers": multipliers}, axes)}


def _listed(names: list[str]) -> list[str]:
    return [f"{', '.join(names[:-1])} and {names[-1]}" if names[1:] else names[0]]


@np.errstate(all="ignore")
def correlation(covariance: Leaf) -> np.ndarray:
    covariance = np.asarray(covariance)
    stderr = np.sqrt(np.diagonal(covariance, 0, -2, -1))
    return covariance / stderr[..., None] / stderr[..., None, :]


def matrix_frame(matrix: Leaf, variables: PyTree, runs: Pandas) -> Pandas:
    """A row for each variable, and in a batch for each run too."""
    pandas, n = import_pandas(), matrix.shape[-1]
    rows = names = [name for _, name, _ in columns(variables, matrix.ndim - 2)]
    if matrix.ndim > 2:
        levels = [runs.get_level_values(i).repeat(n) for i in range(runs.nlevels)]
        rows = pandas.MultiIndex.from_arrays([*levels, names * len(runs)])
    return pandas.DataFrame(np.reshape(matrix, (-1, n)), rows, names)


def frame(
    shape: tuple[int, ...],
    x: PyTree,
    beside: Mapping[str, PyTree],
    fields: Mapping[str, Leaf],
    runs: Pandas = None,
) -> Pandas:
    """A DataFrame of the variables, of the trees `beside` them by suffix, and of the `fields`."""
    table, names, suffixes = {}, {}, ["", *beside]
    taken = set(fields)
    for place, name, values in columns(x, len(shape)):
        while any(name + suffix in taken for suffix in suffixes):
            name = f"x.{name}"
        taken.update(name + suffix for suffix in suffixes if beside.get(suffix, x) is not None)
        table[name], names[place] = values, name
    for suffix, tree in beside.items():
        table |= {names[place] + suffix: v for place, _, v in columns(tree, len(shape))}
    table |= {name: np.ravel(values) for name, values in fields.items()}
    return import_pandas().DataFrame(table, index=runs)
