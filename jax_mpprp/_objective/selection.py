"""Reading `fixed`, `profile` and `shared`: which variables are meant."""

import difflib
import re
from collections.abc import Sequence

import jax
import numpy as np

from .._data.inputs import VARIABLE, Skeleton, is_traced
from .._data.labels import as_names, name_of
from .._method.run import PyTree
from .prefixes import over_leaves

_ENTRY = re.compile(r"(.*)\[([\d, ]+)\]")


def read(
    selection: PyTree, option: str, x: Skeleton, shapes: Sequence[tuple[int, ...]]
) -> list[np.ndarray]:
    """Booleans for each leaf of variables, from names or from a prefix of x's tree."""
    places = x.treedef.unflatten(range(len(x.roles)))
    own = [pair for pair in jax.tree.leaves_with_path(places) if x.roles[pair[1]] == VARIABLE]
    marks = {
        name_of(path): np.zeros(shape, bool) for (path, _), shape in zip(own, shapes, strict=True)
    }
    if (names := as_names(selection)) is not None:
        for name in names:
            _mark(marks, name, option)
        return [*marks.values()]
    given = dict(over_leaves(selection, places, option))
    for (name, mark), (_, place) in zip(marks.items(), own, strict=True):
        if is_traced(part := given[place]):
            raise TypeError(f"{option} shapes the program, so it cannot be traced.")
        part = np.asarray(False if part is None else part)
        if part.dtype != bool:
            raise TypeError(
                f"{option} must be a name, a list of names, or booleans shaped like x. For {name} "
                f"it has {given[place]!r}."
            )
        if part.shape not in ((), mark.shape):
            raise ValueError(f"{option} has the shape {part.shape} for {name}, of {mark.shape}.")
        mark[...] = part
    return [*marks.values()]


def flat(marks: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([*map(np.ravel, marks)])


def _mark(marks: dict[str, np.ndarray], given: str, option: str) -> None:
    """A name stands for a leaf, for all below it, or for one entry."""
    for name in given, given.replace("/", "."):
        if below := [k for k in marks if k == name or k.startswith((name + ".", name + "["))]:
            for key in below:
                marks[key][...] = True
            return
        if (entry := _ENTRY.fullmatch(name)) and entry[1] in marks:
            index, shape = tuple(map(int, entry[2].split(","))), marks[entry[1]].shape
            if len(index) > len(shape) or any(i >= n for i, n in zip(index, shape, strict=False)):
                raise ValueError(f"{option} names {given!r}, but {entry[1]} has the shape {shape}.")
            marks[entry[1]][index] = True
            return
    close = "".join(f" Did you mean {k!r}?" for k in difflib.get_close_matches(given, marks, 1))
    raise ValueError(f"{option} names {given!r}, but the variables are {[*marks][:20]}.{close}")
