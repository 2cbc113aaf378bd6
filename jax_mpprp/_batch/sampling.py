"""Space-filling starts in a box."""

import warnings
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from .._data.inputs import is_traced, lists_to_arrays
from .._data.labels import align
from .._engine import switches
from .._method.run import Leaf, PyTree
from .._objective.bounds import over_leaves
from .._objective.settings import MAX_BUDGET, check_bytes
from .._solver.options import whole_number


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
