"""When a run has converged, stalled or run away."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import vectors
from .run import Point, Rules, Run, Task
from .status import Status

# Values that differ by this many rounding errors count as equal.
ROUNDINGS = 4
# A run may go this many evaluations without progress, plus a share of those it has made:
# on a hard problem the gradient norm wanders for long stretches.
PATIENCE, PATIENCE_SHARE = 12, 4
# The confirming evaluation lies this many times as far away as the minimizer may.
PROBE_REACH = 32


class Watch(NamedTuple):
    """The records that tell progress from wandering."""

    lowest_value: Array
    lowest_grad_norm: Array
    last_progress: Array  # The evaluation count at the last record.
    floor: Array  # Below this value the objective counts as unbounded.
    size: Array  # ‖x₀‖∞


def start_watch(x: vectors.Vector) -> Watch:
    size = vectors.max_norm(x)
    infinity = jnp.full_like(size, jnp.inf)
    return Watch(infinity, infinity, jnp.int32(0), -infinity, size)


def observe(watch: Watch, point: Point, nfev: Array, rules: Rules) -> Watch:
    """Takes note of the best point after `nfev` evaluations."""
    lower = point.value + ROUNDINGS * rules.value_eps * jnp.abs(point.value) < watch.lowest_value
    lower = vectors.once(lower)
    flatter = point.grad_norm < 0.9 * watch.lowest_grad_norm
    # A fall this far beyond anything that the start suggests has no bottom.
    expected = 1 + jnp.abs(point.value) + point.grad_norm * jnp.maximum(watch.size, 1)
    floor = -expected * min(rules.value_eps, 2.0**-23) ** -1.5
    return Watch(
        jnp.where(lower, point.value, watch.lowest_value),
        jnp.where(lower | flatter, point.grad_norm, watch.lowest_grad_norm),
        jnp.where(lower | flatter, nfev, watch.last_progress),
        jnp.where(nfev == 1, floor, watch.floor),
        watch.size,
    )


def stalled(watch: Watch, nfev: Array) -> Array:
    return PATIENCE_SHARE * (nfev - watch.last_progress - PATIENCE) > watch.last_progress


def automatic_tolerance(
    curvature: Array, least_curvature: Array, size: Array, rules: Rules
) -> Array:
    """The gradient tolerance for `gtol=None`, at a point of magnitude `size`.

    Gradient over curvature is a distance, whatever the scale of f, and must be small beside x.
    The last step may have seen only stiff directions, so the gradient must also be small
    outright, or beside the least curvature of the whole run.
    """
    absolute, relative = (1e-8, 1e-10) if rules.double_precision else (1e-5, 1e-6)
    cautious = relative * least_curvature * jnp.minimum(size, 1)
    return jnp.minimum(relative * curvature * size, jnp.maximum(absolute, cautious))


def needs_verdict(run: Run) -> Array:
    return (run.status == Status.STALLED) | (run.status == Status.LINE_SEARCH_FAILED)


def verdict(run: Run, task: Task) -> tuple[Array, Array]:
    """Spends one evaluation to learn whether a run that got stuck is at the limit of its dtype.

    It is, if a nudge of x by a few hundred roundings changes the gradient by far more than the
    gradient itself. A kink, a wrong gradient and a slope too gentle to follow all fail that.
    Returns the status and the evaluation count.
    """
    point, rules = run.point, task.rules
    resolution = min(rules.x_eps ** (0.75 if rules.x_eps < 1e-6 else 1), 0.01)
    peak = vectors.max_norm(point.x)
    # A variable at 0 has no scale of its own.
    sizes = tuple(jnp.maximum(jnp.abs(block), resolution * peak) for block in point.x)
    nudge = tuple(
        (size * irregular(size)).astype(block.dtype)
        for size, block in zip(sizes, point.x, strict=True)
    )
    _, nudged, _ = task.evaluate(vectors.add(point.x, PROBE_REACH * resolution, nudge))

    def weighted(v: vectors.Vector) -> Array:
        return vectors.dot(sizes, tuple(jnp.abs(block) for block in v))

    change = weighted(vectors.subtract(nudged, point.grad))
    resolved = jnp.isfinite(change) & (PROBE_REACH * weighted(point.grad) < change)
    if not rules.automatic_gtol:
        resolved |= run.status == Status.STALLED  # No success hangs on the verdict.
    due = needs_verdict(run) & (run.nfev < task.tuning.maxfev)
    status = jnp.where(due & resolved, jnp.int32(Status.PRECISION_LIMIT), run.status)
    return status, run.nfev + due.astype(jnp.int32)


def irregular(like: Array) -> Array:
    """Numbers in ±[0.5, 1.5] with no pattern that a symmetry of the objective could share."""
    index = jnp.arange(1, like.size + 1, dtype=jnp.uint32).reshape(like.shape)
    hashed = index * index * np.uint32(2654435761)  # Knuth's multiplicative hash.
    uniform = (hashed >> 8).astype(like.dtype) * 2.0**-23 - 1
    return uniform + jnp.where(uniform < 0, -0.5, 0.5)
