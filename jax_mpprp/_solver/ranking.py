"""Which of several runs is the best."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data.inputs import is_traced
from .._method.run import Leaf
from .._method.status import Detail, Status
from .._method.watch import ROUNDINGS


def best_index(result: Any, axis: int | None) -> tuple[Leaf, ...]:
    """An index into the batch, which leaves all but that axis."""
    on_host = not is_traced(result) and getattr(result.status, "is_fully_addressable", True)
    xp: Any = np if on_host else jnp  # NumPy compiles nothing for a new batch size.

    def along(field: Leaf) -> Leaf:
        field = xp.asarray(field if on_host else jax.lax.stop_gradient(field))
        return field.ravel() if axis is None else xp.moveaxis(field, axis, -1)

    def some(marks: Leaf) -> Leaf:
        return marks.any(axis=-1, keepdims=True)

    value, status, success = map(along, (result.fun, result.status, result.success))
    finite = xp.isfinite(value)
    sound = finite & (status != Status.NONFINITE) & (status != Status.UNBOUNDED)
    if result.violation is not None:
        met = along(result._detail) & Detail.VIOLATED == 0
        value = xp.where(some(sound & met), value, along(result.violation))
        sound &= met | ~some(sound & met)
    value = xp.where(xp.where(some(sound), sound, finite), value, xp.inf)
    lowest = value.min(axis=-1, keepdims=True)
    rounding = 4 * ROUNDINGS * jnp.finfo(result.fun.dtype).eps
    tied = success & (value <= lowest + rounding * abs(lowest))
    place = xp.where(some(tied) & ~tied, xp.inf, value).argmin(axis=-1)
    if axis is None:
        return xp.unravel_index(place, result.status.shape)
    others = tuple(np.indices(place.shape))
    return *others[:axis], place, *others[axis:]
