"""Quantities that are derived from a solution, with their errors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._data.each import as_rows, batch_shape, is_each, own_shape
from .._data.inputs import ARRAYS
from .._method.run import Leaf, PyTree
from .._objective.fitting import guarded

# Runs are derived in parts of this many, to bound the memory of their Jacobians.
RUNS_AT_ONCE = 1024


def derive(
    fn: Callable[..., PyTree], args: PyTree, x: PyTree, stderr: PyTree, root: Leaf, covariance: Leaf
) -> tuple[PyTree, PyTree]:
    """By linear propagation. `root` is that of the correlation, or NaN where none was stored."""
    leaves, tree = jax.tree.flatten(x)
    errors, batch = tree.flatten_up_to(stderr), covariance.shape[:-2]
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, ARRAYS)}
    deviations = {i: error for i, error in enumerate(errors) if error is not None}

    batch_shape({"the result": batch}, args=args)
    nodes, structure = jax.tree.flatten(args, is_each)
    if not batch and any(map(is_each, nodes)):
        raise TypeError("This is the result of one run, so derive takes no mp.each.")
    marked = {
        i: as_rows(node, "args", batch).reshape(batch + own_shape(node))
        for i, node in enumerate(nodes)
        if is_each(node)
    }

    def of_one(run: PyTree) -> tuple[PyTree, PyTree]:
        own, rows, deviations, root, covariance = run
        others = structure.unflatten(rows.get(i, node) for i, node in enumerate(nodes))
        flat, unravel = ravel_pytree({i: own[i] for i in deviations})
        sizes = ravel_pytree(deviations)[0]

        def call(flat: Leaf) -> PyTree:
            """With a first axis for the two parts of what is complex."""
            given = own | unravel(flat)
            value = fn(tree.unflatten(given.get(i, leaf) for i, leaf in enumerate(leaves)), *others)
            value = jax.tree.map(jnp.asarray, value)
            return jax.tree.map(_parts, value), value

        known = jnp.where(jnp.isfinite(sizes), sizes, 0)

        def error(slopes: Leaf) -> Leaf:
            spread = jnp.where(known > 0, slopes * known[(None,) * (slopes.ndim - 1)], 0)
            unit = jnp.max(abs(spread), axis=-1, keepdims=True)
            spread /= jnp.where(unit > 0, unit, 1)
            correlation = jnp.nan_to_num(covariance / known[:, None] / known[None])
            by_root = jnp.sum(jnp.matmul(spread, root.T, precision="highest") ** 2, axis=-1)
            plain = jnp.sum(jnp.matmul(spread, correlation, precision="highest") * spread, axis=-1)
            found = unit[..., 0] * jnp.sqrt(jnp.where(jnp.isnan(by_root), plain, by_root))
            # Two variables that the data leave open may or may not cancel.
            open_ = jnp.sum((slopes != 0) & jnp.isinf(sizes)[(None,) * (slopes.ndim - 1)], axis=-1)
            found = jnp.where(open_ > 1, jnp.nan, jnp.where(open_ > 0, jnp.inf, found))
            unknown = jnp.any((slopes != 0) & jnp.broadcast_to(jnp.isnan(sizes), slopes.shape), -1)
            return jnp.where(unknown | jnp.all(jnp.isnan(sizes)), jnp.nan, found)

        slopes, value = _jacobian(call, flat)
        found = jax.tree.map(error, slopes)
        return value, jax.tree.map(
            lambda v, e: jax.lax.complex(*e) if _is_complex(v) else e, value, found
        )

    @jax.jit
    def of_all(runs: PyTree) -> tuple[PyTree, PyTree]:
        if not batch:
            return of_one(runs)
        rows = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(batch) :]), runs)
        count = len(rows[-1])
        found = jax.lax.map(of_one, rows, batch_size=min(count, RUNS_AT_ONCE))
        return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), found)

    return of_all((arrays, marked, deviations, root, covariance))


def _jacobian(call: Callable[[Leaf], PyTree], flat: Leaf) -> tuple[PyTree, PyTree]:
    """As that of a fit, in which 0·∞ is 0; and the aux."""
    try:
        _, push, aux = jax.linearize(call, flat, has_aux=True)
        return jax.vmap(guarded(push), out_axes=-1)(jnp.eye(flat.size, dtype=flat.dtype)), aux
    except (TypeError, NotImplementedError):  # A `custom_vjp` has no forward derivative.
        outputs, pull, aux = jax.vjp(call, flat, has_aux=True)
    like, unravel = ravel_pytree(outputs)
    units = jnp.eye(like.size, dtype=like.dtype)
    rows = jax.vmap(lambda unit: guarded(pull)(unravel(unit))[0])(units)
    return jax.vmap(unravel, 1, -1)(rows), aux


def _parts(value: Leaf) -> Leaf:
    return jnp.stack([value.real, value.imag]) if _is_complex(value) else value + 0.0


def _is_complex(value: Leaf) -> bool:
    return value.dtype.kind == "c"
