"""From `lower`, `upper` and `fixed`, as the user gives them, to a box."""

import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._data.each import as_rows, as_vector, is_each, module_for
from .._data.inputs import VARIABLE, Split, is_traced, split_data
from .._method.box import Box
from .._method.run import Leaf, PyTree
from . import selection
from .layout import Layout
from .prefixes import over_leaves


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
    lows, highs = (
        dict(over_leaves(lower, places, "lower")),
        dict(over_leaves(upper, places, "upper")),
    )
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
        marks = selection.read(fixed, "fixed", x, [leaf.shape for leaf in leaves])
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
