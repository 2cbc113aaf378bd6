"""The variables of a pytree as columns with names."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .._method.run import Leaf, PyTree
from .._method.verdict.findings import MOST_NAMED
from .._objective.inputs import ARRAYS, is_key


def name_of(path: tuple[Any, ...]) -> str:
    """`layer.w` for a leaf inside dicts or models, and `x` or `x[0]` for one without a name."""
    keys = jax.tree_util
    parts = [
        f"[{key.idx}]"
        if isinstance(key, keys.SequenceKey)
        else "." + keys.keystr((key,), simple=True)
        for key in path
    ]
    name = "".join(parts)
    return name[1:] if name.startswith(".") else "x" + name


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
    *others, last = (name for i, name in enumerate(names) if any(code >> i & 1 for code in codes))
    return [f"{', '.join(others)} and {last}" if others else last]


def frame(
    shape: tuple[int, ...], x: PyTree, beside: Mapping[str, PyTree], fields: Mapping[str, Leaf]
) -> Any:
    """A DataFrame of the variables, of the trees `beside` them by suffix, and of the `fields`."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas. Install it: pip install pandas") from error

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
    index = pandas.MultiIndex.from_product([*map(range, shape)]) if len(shape) > 1 else None
    return pandas.DataFrame(table, index=index)
