"""Deciding whether a run that got stuck has reached a minimum, as far as its dtype can tell.

Being stuck proves nothing: a kink, a wrong gradient, and a gentle slope under the rounding noise
of steep walls all look alike. So we ask whether a tiny step would cancel the gradient. Linear
conjugate gradients look for that step, with Hessian products from differences of gradients taken
well above the noise. Variables are measured relative to their size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import stopping, vectors
from .run import Rules, Run, Task
from .status import Status
from .vectors import Vector

# The step must cancel all but this share of the gradient (less, if the rest would dwarf f)...
REMAINDER = 3e-3
# ...or leave a slope that could gain only √eps of f by doubling x.
SLOPE_EXPONENT = 0.5
# Gradients are differenced over eps ** 0.4 of x, and the step may be no longer than that.
REACH_EXPONENT = 0.4
# A variable near 0 is measured against this share of the typical size, or of 1.
LEAST_SIZE = 3e-2
# An f this many roundings of x from 0 has nowhere left to fall: cancelling half will do.
ZERO_ROUNDINGS = 300
# The search may cost this many evaluations, plus as many as the run did.
LEAST_PROBES = 12


class _Solve(NamedTuple):
    step: Vector
    residual: Vector
    direction: Vector
    probes: Array
    sound: Array


def is_due(run: Run) -> Array:
    return (run.status == Status.STALLED) | (run.status == Status.LINE_SEARCH_FAILED)


def _is_free(rules: Rules) -> bool:
    """With an explicit gtol no success hangs on the verdict, so the search's own word will do."""
    return not rules.automatic_gtol and rules.method == "mpprp"


def decide(run: Run, task: Task) -> tuple[Array, Array]:
    """The final status and evaluation count. Runs for which nothing is due keep theirs."""
    excused = (run.status == Status.STALLED) & (not task.rules.automatic_gtol)
    status = jnp.where(excused, np.int32(Status.PRECISION_LIMIT), run.status)
    return (status, run.nfev) if _is_free(task.rules) else _probe(run._replace(status=status), task)


def _probe(run: Run, task: Task) -> tuple[Array, Array]:
    point, rules, watch = run.point, task.rules, run.inner.watch
    typical = stopping.typical_size(vectors.max_norm(point.x), watch)
    least = jnp.where(typical > 0, LEAST_SIZE * jnp.minimum(typical, 1), 1)
    sizes = tuple(jnp.maximum(jnp.abs(block), least).astype(block.dtype) for block in point.x)
    reach = rules.x_eps**REACH_EXPONENT

    # Dividing by the slope keeps the squares below in range.
    slope = _total(_times(sizes, point.grad))
    gain = jnp.minimum(jnp.abs(point.value), watch.first_value - point.value)
    at_zero = jnp.abs(point.value) < ZERO_ROUNDINGS * rules.x_eps * slope
    goal = jnp.maximum(
        jnp.where(at_zero, 0.5, jnp.clip(jnp.abs(point.value) / slope, REMAINDER / 30, REMAINDER)),
        rules.value_eps**SLOPE_EXPONENT * gain / slope,
    )

    def hessian(v: Vector) -> Vector:
        length = reach / vectors.max_norm(v)
        _, grad, _ = task.evaluate(vectors.add(point.x, length, _times(sizes, v)))
        change = vectors.scale(1 / slope, _times(sizes, vectors.subtract(grad, point.grad)))
        return vectors.scale(1 / length, change)

    def improve(s: _Solve) -> _Solve:
        product = hessian(s.direction)
        rr, curvature = vectors.measure([(s.residual, s.residual), (s.direction, product)])
        step = vectors.add(s.step, rr / curvature, s.direction)
        residual = vectors.add(s.residual, -rr / curvature, product)
        direction = vectors.add(residual, vectors.dot(residual, residual) / rr, s.direction)
        # Across a kink the gradient jumps by about its own size, which makes a step near `reach`.
        sound = (curvature > 0) & (vectors.max_norm(step) < reach / 4)
        return _Solve(step, residual, direction, s.probes + 1, sound)

    budget = jnp.minimum(LEAST_PROBES + run.nfev, task.tuning.maxfev - run.nfev)
    budget = jnp.where(is_due(run), budget, 0)
    descent = vectors.scale(-1 / slope, _times(sizes, point.grad))
    end = lax.while_loop(
        lambda s: s.sound & (_total(s.residual) > goal) & (s.probes < budget),
        improve,
        _Solve(vectors.zeros_like(descent), descent, descent, jnp.int32(0), jnp.bool(True)),
    )
    resolved = is_due(run) & end.sound & (_total(end.residual) <= goal)
    return jnp.where(resolved, np.int32(Status.PRECISION_LIMIT), run.status), run.nfev + end.probes


def _times(u: Vector, v: Vector) -> Vector:
    return tuple(a * b for a, b in zip(u, v, strict=True))


def _total(v: Vector) -> Array:
    return jnp.sum(jnp.stack([jnp.sum(jnp.abs(block)) for block in v]))
