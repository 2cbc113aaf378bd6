"""Options that are given for each variable: the bounds, and selections such as `fixed`."""

import difflib
import math
import re
from collections.abc import Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._data.each import as_rows, as_vector, is_each, module_for
from .._data.inputs import VARIABLE, Skeleton, Split, is_traced, split_data
from .._data.labels import as_names, name_of
from .._method.box import Box
from .._method.run import Leaf, PyTree
from .layout import Layout

_LEAF = jax.tree.structure(0)


def over_leaves(bound: PyTree, places: PyTree, name: str) -> Iterator[tuple[int, PyTree]]:
    """The bound of each leaf of x, from a prefix of its tree. A dict may leave keys out."""
    if isinstance(places, int) or bound is None or jax.tree.structure(bound, is_each) == _LEAF:
        yield from ((place, bound) for place in jax.tree.leaves(places))
        return
    if isinstance(bound, dict) and isinstance(places, dict):
        if unknown := [key for key in bound if key not in places]:
            raise ValueError(f"{name} names {unknown[0]!r}, but the keys of x are {list(places)}.")
        for key, part in places.items():
            yield from over_leaves(bound.get(key), part, name)
        return
    (bounds, theirs), (parts, ours) = (
        jax.tree.flatten(tree, is_leaf=lambda node, tree=tree: node is not tree)
        for tree in (bound, places)
    )
    if theirs != ours:
        raise ValueError(
            f"{name} must be a number, or have the structure of x with None where there is no "
            f"bound. It has {theirs} where x has {ours}."
        )
    for part_bound, part in zip(bounds, parts, strict=True):
        yield from over_leaves(part_bound, part, name)


_ENTRY = re.compile(r"(.*)\[([\d, ]+)\]")


def selected(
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


def flat_marks(marks: Sequence[np.ndarray]) -> np.ndarray:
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


def make_box(
    given: Mapping[str, PyTree], x: Split, layout: Layout, batch: tuple[int, ...] = ()
) -> Box:
    return Box(*map(layout.pack, limits(given, x, layout.leaves, batch)))


def limits(
    given: Mapping[str, PyTree], start: Split, leaves: Sequence[Leaf], batch: tuple[int, ...]
) -> tuple[list[Leaf], list[Leaf]]:
    """For each leaf, from `lower`, `upper` and `fixed`.

    Traced bounds cannot be checked. Where they are wrong, the run ends NONFINITE. Given the shape
    of a `batch`, the bounds may hold marks, and have a row for each run.
    """
    x, lower, upper, fixed = start.skeleton, *map(given.get, ("lower", "upper", "fixed"))
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
        raise TypeError(
            "Complex variables have no order, so they take no lower, upper or fixed. "
            "Make the real and imaginary parts variables of their own."
        )
    places = x.treedef.unflatten(range(len(x.roles)))
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(places)]
    variables = [i for i, role in enumerate(x.roles) if role == VARIABLE]
    lows = dict(over_leaves(lower, places, "lower"))
    highs = dict(over_leaves(upper, places, "upper"))
    sides, rows = [], (math.prod(batch),) * bool(batch)
    for i, leaf in zip(variables, leaves, strict=True):
        low = _filled(lows[i], -np.inf, leaf, batch, "lower", paths[i])
        high = _filled(highs[i], np.inf, leaf, batch, "upper", paths[i])
        right = (low <= high) & (low < np.inf) & (high > -np.inf)
        if is_traced(right):
            low = jnp.where(right, low, jnp.nan)
        elif not right.all():
            where = tuple(map(int, np.argwhere(~right)[0]))
            run = f" in run {[*map(int, np.unravel_index(where[0], batch))]}" if batch else ""
            raise ValueError(
                f"The bounds leave x{paths[i]}{list(where[len(rows) :]) or ''} no value{run}: "
                f"lower is {low[where]} and upper is {high[where]}. For no bound, use None or inf."
            )
        sides.append((low, high))
    if fixed is not None:
        marks = selected(fixed, "fixed", x, [leaf.shape for leaf in leaves])
        for k, (mark, value) in enumerate(zip(marks, start.variables, strict=True)):
            xp = module_for((value, sides[k]))
            held = xp.asarray(value, leaves[k].dtype)
            sides[k] = [xp.where(np.broadcast_to(mark, s.shape), held, s) for s in sides[k]]
    return [low for low, _ in sides], [high for _, high in sides]


def _filled(
    bound: PyTree, none: float, leaf: Leaf, batch: tuple[int, ...], name: str, path: str
) -> Leaf:
    """In the leaf's own dtype, so that rounding a point for the objective keeps it inside."""
    bound = jax.tree.map(lambda b: none if b is None else b, bound, is_leaf=lambda b: b is None)
    rows = (math.prod(batch),) * bool(batch)
    if rows and is_each(mark := as_vector(bound, name)):
        bound = as_rows(mark, name + path, batch)
        if bound.dtype == object:
            bound = np.array(np.where(np.equal(bound, None), none, bound).tolist())  # pyright: ignore
        if bound.ndim > 1 + leaf.ndim:
            raise ValueError(
                f"{name} does not fit x{path}, of shape {leaf.shape}: each run gets the shape "
                f"{bound.shape[1:]}."
            )
        bound = bound.reshape(*rows, *(1,) * (1 + leaf.ndim - bound.ndim), *bound.shape[1:])
        shape = rows + leaf.shape
    else:
        shape = leaf.shape
    split = split_data(bound, name)
    xp = jnp if is_traced(split.data) else np
    if len(split.data) < len(split.skeleton.roles) or any(map(np.iscomplexobj, split.data)):
        raise TypeError(f"{name} for x{path} must hold real numbers or None, got {bound!r}.")
    try:
        with np.errstate(over="ignore"):
            array = xp.asarray(split.skeleton.fill(data=split.data), leaf.dtype)
        return xp.broadcast_to(xp.broadcast_to(array, shape), rows + leaf.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} does not fit x{path}, of shape {leaf.shape}: {error} "
            "(In a batch, mark bounds that differ from run to run with mp.each.)"
        ) from None
