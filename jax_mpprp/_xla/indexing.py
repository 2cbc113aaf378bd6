"""Indexing by arrays, with lanes on the last axis, and scatters in a form that a kernel takes."""

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .._backend.hints import Join
from .._objective.cost import shapes

# How each kind of scatter joins an entry and its update.
SCATTERS: dict[str, Join] = {"scatter": lambda _, new: new, "scatter-add": lax.add}


def gather_in_lanes(equation: JaxprEqn, lanes: int) -> JaxprEqn:
    """The gather that takes all lanes at each index."""
    params, last = dict(equation.params), len(shapes(equation.outvars)[0])
    dimensions = params["dimension_numbers"]
    params["dimension_numbers"] = dimensions._replace(offset_dims=(*dimensions.offset_dims, last))
    params["slice_sizes"] = (*params["slice_sizes"], lanes)
    return equation.replace(params=params)


def scatter(equation: JaxprEqn, operand: Array, indices: Array, updates: Array) -> Array:
    """One update after another. The operand and the updates may have a last axis of lanes."""
    if not updates.size:
        return operand
    dimensions, join = equation.params["dimension_numbers"], SCATTERS[equation.primitive.name]
    # In every other mode, XLA drops what is out of bounds.
    clips = equation.params["mode"] == lax.GatherScatterMode.CLIP

    # A batch axis is indexed by the update's own place along it.
    axes = (*dimensions.scatter_dims_to_operand_dims, *dimensions.operand_batching_dims)
    wide, places = jnp.promote_types(indices.dtype, jnp.int32), indices.shape[:-1]
    own = [lax.broadcasted_iota(wide, places, a) for a in dimensions.scatter_indices_batching_dims]
    starts = [index.ravel() for index in (*jnp.unstack(indices.astype(wide), axis=-1), *own)]

    # Each update becomes a window with all the axes of the operand.
    lanes = range(len(shapes(equation.invars)[2]), updates.ndim)
    window = [*dimensions.update_window_dims, *lanes]
    updates = jnp.moveaxis(updates, window, range(-len(window), 0))
    updates = updates.reshape(-1, *updates.shape[len(places) :])
    dropped = (*dimensions.inserted_window_dims, *dimensions.operand_batching_dims)
    updates = jnp.expand_dims(updates, [1 + axis for axis in dropped])

    def update(array: Array, item: tuple[list[Array], Array]) -> tuple[Array, None]:
        corner, inside, new = [jnp.zeros((), wide)] * array.ndim, jnp.bool(True), item[1]
        for axis, start in zip(axes, item[0], strict=True):
            corner[axis] = start
            inside &= (start >= 0) & (start <= array.shape[axis] - new.shape[axis])
        old = lax.dynamic_slice(array, corner, new.shape, allow_negative_indices=False)
        new = join(old, new) if clips else jnp.where(inside, join(old, new), old)
        return lax.dynamic_update_slice(array, new, corner, allow_negative_indices=False), None

    return lax.scan(update, operand, (starts, updates))[0]
