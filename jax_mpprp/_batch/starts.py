"""Drawing starts: in a box, and for `starts=N` around each data set's own, keeping the best end."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from .._data.each import Each, module_for
from .._data.inputs import ARRAYS, Split, is_float_array, is_traced, lists_to_arrays
from .._data.labels import Trees, align
from .._data.rows import Problems
from .._engine import switches
from .._method.run import Leaf, PyTree
from .._method.status import Status
from .._objective import bounds
from .._objective.bounds import over_leaves
from .._objective.settings import MAX_BUDGET, check_bytes
from .._solver import derivatives
from .._solver.endings import cut_short, finishing
from .._solver.options import whole_number
from .._solver.result import Result, best_index
from .feeding import Parts


@switches.exempt
def sample_starts(
    key: Leaf,
    lower: PyTree,
    upper: PyTree,
    n: int,
    method: Literal["sobol", "lhs"] = "sobol",
    log: PyTree = False,
) -> PyTree:
    """`n` starts that fill the box between `lower` and `upper` evenly. Call it outside jit.

    Args:
        key: A JAX random key, or an integer seed.
        lower: A corner of the box: an array or a pytree. A number stands for all variables.
        upper: The opposite corner.
        n: How many starts. A Sobol sequence is most even at a power of two.
        method: `"sobol"` (scrambled) or `"lhs"` (Latin hypercube).
        log: Draws evenly in the logarithm, for variables that span decades. True, or booleans in
            a pytree like the corners. A dict may name only some keys.

    Returns:
        A pytree like the corners, with a leading axis `n`.

    Examples:
        >>> mp.sample_starts(jax.random.key(0), [-1, 0], [1, 5], 64).shape
        (64, 2)
    """
    from scipy.stats import qmc  # Slow to import, and few programs need it.

    if method not in ("sobol", "lhs"):
        raise ValueError(f'method must be "sobol" or "lhs", got {method!r}.')
    if is_traced((key, lower, upper)):
        raise TypeError(
            "sample_starts runs on the host. Call it outside jit, and pass the starts in."
        )
    n = whole_number("n", n, 1, MAX_BUDGET)
    align(**{"the lower corner": lower, "the upper corner": upper}, log=log)
    tree, boxes = _boxes(lower, upper)
    logs = _logs(log, tree, boxes)
    size = sum(low.size for low, _ in boxes)
    check_bytes(f"{n:,} starts of {size:,} variables", 8 * n * size, "Draw them in parts.")

    rng = np.random.default_rng(_seed(key))
    if method == "lhs":
        unit = qmc.LatinHypercube(size, rng=rng).random(n)
    elif size > qmc.Sobol.MAXDIM:
        raise ValueError(f'Sobol sequences end at {qmc.Sobol.MAXDIM} variables. Use method="lhs".')
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            unit = qmc.Sobol(size, rng=rng).random(n)

    columns = np.split(unit, np.cumsum([low.size for low, _ in boxes])[:-1], axis=1)
    return tree.unflatten(
        jnp.asarray(_between(low, high, part.reshape(n, *low.shape), in_log))
        for part, (low, high), in_log in zip(columns, boxes, logs, strict=True)
    )


def _between(low: np.ndarray, high: np.ndarray, share: np.ndarray, log: np.ndarray) -> np.ndarray:
    first, last = (np.log(np.where(log, side, 1).astype(float)) for side in (low, high))
    geometric = np.clip(np.exp(first + share * (last - first)), low, high)
    return np.where(log, geometric, low + share * (high - low)).astype(low.dtype)


def _logs(log: PyTree, tree: Any, boxes: list[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    """For each leaf, which of its variables are drawn in the logarithm."""
    places = tree.unflatten(range(tree.num_leaves))
    given, logs = dict(over_leaves(log, places, "log")), []
    for (path, place), (low, _) in zip(jax.tree.leaves_with_path(places), boxes, strict=True):
        name = f"x{jax.tree_util.keystr(path)}"
        flags = np.asarray(False if given[place] is None else given[place])
        if flags.dtype != bool or flags.shape not in (low.shape[i:] for i in range(low.ndim + 1)):
            raise ValueError(
                f"log for {name} must be True, False or booleans of the shape {low.shape}, got "
                f"{given[place]!r}."
            )
        if np.any(flags & ~(low > 0)):
            raise ValueError(f"log needs positive bounds, but lower for {name} is {low}.")
        logs.append(flags)
    return logs


def _boxes(lower: PyTree, upper: PyTree) -> tuple[PyTree, list[tuple[np.ndarray, np.ndarray]]]:
    """The structure of the box, and the two corners of each leaf."""
    lower, upper = lists_to_arrays(lower, "lower"), lists_to_arrays(upper, "upper")
    tree = max(jax.tree.structure(lower), jax.tree.structure(upper), key=lambda t: t.num_nodes)
    full = tree.unflatten(range(tree.num_leaves))
    boxes = []
    try:
        corners = [jax.tree.leaves(jax.tree.broadcast(corner, full)) for corner in (lower, upper)]
        for low, high in zip(*corners, strict=True):
            dtype = jnp.result_type(low, high, float)
            boxes.append(
                tuple(np.broadcast_arrays(np.asarray(low, dtype), np.asarray(high, dtype)))
            )
    except ValueError as error:
        raise ValueError(f"lower and upper must match in structure and shape: {error}") from error
    if not boxes or not all(np.all(np.isfinite(b - a) & (a <= b)) for a, b in boxes):
        raise ValueError("lower and upper must be finite and not empty, with lower <= upper.")
    return tree, boxes


def _seed(key: Leaf) -> list[int]:
    if isinstance(key, int | np.integer):
        return [int(key)]
    return np.asarray(jax.random.key_data(key)).ravel().tolist()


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
