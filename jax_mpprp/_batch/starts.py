"""`starts=N`: several starts for each data set, of which the best is kept."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data.each import Each, module_for
from .._data.inputs import ARRAYS, Split, is_float_array, is_traced
from .._data.labels import Trees
from .._data.rows import Problems
from .._method.run import Leaf, PyTree
from .._method.status import Status
from .._objective import bounds
from .._objective.settings import MAX_BUDGET
from .._solver import derivatives
from .._solver.endings import cut_short, finishing
from .._solver.options import whole_number
from .._solver.result import Result, best_index
from .feeding import Parts

# The starts go in rounds of about this many runs, or else of one for each data set.
RUNS_AT_ONCE = 2**14
# Without two bounds they spread over so many decades each way. Bounds that are farther apart than
# the second number of decades are filled evenly in the logarithm.
DECADES, WIDE = 2, 3

Run = Callable[[PyTree, Trees], Result]
"""(a start, the options) -> the result."""


def best_of(
    count: Any, problems: Problems, limits: Trees, options: Trees, search: Run, last: Run
) -> Result:
    """`search` needs no errors. `last` goes on from the best of its ends."""
    count, shape, x = whole_number("starts", count, 1, MAX_BUDGET), problems.shape, problems.x
    if np.ndim(options.get("t")):
        raise ValueError("starts keeps one run for each data set, so t must be one number.")
    calls, axes = Parts(options, "starts"), bool(shape)
    x = x._replace(
        variables=[a.astype(jax.dtypes.canonicalize_dtype(a.dtype)) for a in x.variables]
    )
    types = [jax.ShapeDtypeStruct(a.shape[axes:], a.dtype) for a in x.variables]
    sides = bounds.limits(limits, x, types, shape)
    quiet = {k: v for k, v in options.items() if k not in ("history", "history_x", "callback")}
    rounds = math.ceil(count / max(RUNS_AT_ONCE // math.prod(shape), 1))
    found: Any = None  # The best result so far, and its start.
    nfev, size = 0, math.ceil(count / rounds)

    def with_marks(variables: Sequence[Leaf], batch: tuple[int, ...]) -> PyTree:
        def marked(leaf: Leaf, own: tuple[int, ...]) -> PyTree:
            return Each(leaf.reshape(own + leaf.shape[len(own) - len(shape) + axes :]), len(own))

        data = [marked(a, shape) if shape else a for a in x.data]
        return x.skeleton.fill([marked(a, batch) if batch else a for a in variables], data)

    def take_in(result: Result, starts: list[Leaf]) -> None:
        nonlocal found, nfev
        shaped = [
            a.reshape(result.status.shape + t.shape) for a, t in zip(starts, types, strict=True)
        ]
        new = jax.tree.map(_numbers, (result, shaped))
        both = jax.tree.map(_joined, found, new) if found else new
        index, nfev = best_index(both[0], 0), nfev + new[0].nfev.sum(axis=0)
        found = jax.tree.map(lambda a: _picked(a, index), both)

    for begin in range(0, count, size):
        starts = _drawn(x, *sides, np.arange(begin, min(begin + size, count)), axes)
        try:
            result = search(with_marks(starts, (len(starts[0]), *shape)), calls.next(quiet))
        except BaseException as error:
            if isinstance(partial := getattr(error, "result", None), Result):
                take_in(partial, starts)
                error.result = cut_short(found[0][0], Status.INTERRUPTED)  # pyright: ignore
            raise
        take_in(result, starts)
        if not is_traced(result) and Status.TIME_LIMIT in np.asarray(result.status):
            return cut_short(found[0][0], Status.TIME_LIMIT)

    # A run that has failed is made anew, as its verdict needs the way that it has come.
    best, starts = derivatives.detach(found) if is_traced(found) else found
    rows = (math.prod(shape),) * axes
    ends, xp = [a for a in jax.tree.leaves(best.x) if is_float_array(a)], module_for((best, sides))
    goes_on = best.success & (not options.get("history"))
    picked = [
        xp.where(goes_on[..., *[None] * t.ndim], end, start).reshape(rows + t.shape)
        for end, start, t in zip(ends, starts, types, strict=True)
    ]
    picked = [xp.where(low == high, low, a) for a, low, high in zip(picked, *sides, strict=True)]

    def counted(result: Result) -> Result:
        total = module_for((result, nfev)).asarray(result.nfev) + nfev
        return dataclasses.replace(result, nfev=jnp.asarray(total, np.int32))

    return finishing(lambda: last(with_marks(picked, shape), calls.last(options)), counted)


def _numbers(leaf: Leaf) -> Leaf:
    return np.asarray(leaf) if isinstance(leaf, ARRAYS) and not is_traced(leaf) else leaf


def _picked(leaf: Leaf, index: tuple[Leaf, ...]) -> Leaf:
    """It keeps a first axis."""
    return (
        module_for((leaf, index)).asarray(leaf)[index][None] if isinstance(leaf, ARRAYS) else leaf
    )


def _joined(old: Leaf, new: Leaf) -> Leaf:
    return module_for((old, new)).concatenate([old, new]) if isinstance(new, ARRAYS) else new


def _drawn(
    x: Split, lows: list[Leaf], highs: list[Leaf], numbers: np.ndarray, axes: int
) -> list[Leaf]:
    """The starts with these numbers, of which 0 is the given one. All data sets share the pattern.

    It is Roberts's additive recurrence, whose first points cover a box evenly however few they are.
    """
    sizes = [math.prod(a.shape[axes:]) for a in x.variables]
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (sum(sizes) + 1))
    shares = (0.5 + numbers[:, None] * ratio ** -np.arange(1.0, sum(sizes) + 1)) % 1
    starts = []
    parts = np.split(shares, np.cumsum(sizes)[:-1], axis=1)
    for given, low, high, part in zip(x.variables, lows, highs, parts, strict=True):
        xp = module_for((given, low, high))
        u = part.reshape(len(numbers), *(1,) * axes, *given.shape[axes:]).astype(given.dtype)
        given, low, high = (xp.asarray(a)[None] for a in (given, low, high))
        with np.errstate(all="ignore"):
            wide = (low > 0) & (high > 10**WIDE * low)
            filling = xp.where(wide, low * (high / low) ** u, low + u * (high - low))
            origin = xp.where(low > -np.inf, low, xp.where(high < np.inf, high, 0))
            factor, way = 10 ** (DECADES * (2 * u - 1)), xp.clip(given, low, high) - origin
            # A start at its origin shows neither a size nor, without a bound, a sign.
            sign = xp.where(low > -np.inf, 1, xp.where((high < np.inf) | (u * 64 % 1 < 0.5), -1, 1))
            spread = origin + factor * xp.where(way == 0, sign, way)
        drawn = xp.where(xp.isfinite(low) & xp.isfinite(high), filling, spread)
        is_given = numbers.reshape(-1, *(1,) * (u.ndim - 1)) == 0
        starts.append(xp.where(is_given, given, drawn).astype(given.dtype))
    return starts
