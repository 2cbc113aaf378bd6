"""The conditions of Karush, Kuhn and Tucker at the end of a run, from the constraints' gradients.

With A the Jacobian of the active constraints, a Newton step A·δ = −gap puts x on them, and least
squares on Aᵀλ = −∇f gives the multipliers. Those of the penalty would magnify the rounding of x.
"""

from typing import NamedTuple

import numpy as np

from .._backend import Array, control, xp
from . import box as boxes
from . import vectors
from .run import Covariance, Point, Run, Task, make_point
from .vectors import Vector, where

# A Jacobian with more entries is not formed, and the penalty's own end stands.
MOST_ENTRIES = 2**22
# A constraint is met within this many roundings of its terms; or, if its gradient vanishes at its
# limit, where Newton's step has left no more than this share of the gap.
ROUNDINGS, LEFT = 16, 0.4


class End(NamedTuple):
    point: Point  # On the constraints, with the multipliers of least squares in its aux.
    met: Array  # It has reached them.
    holds: Array
    allowed: Array  # For each constraint, the violation that counts as none.
    evaluations: Array


def weighted(task: Task, share: Array, multipliers: Array, penalties: Array) -> Task:
    """The functions of a task with constraints take these as a further block of x."""
    weights = xp.concatenate([share[None], multipliers, penalties])
    return task.at(lambda x: (*x, weights))


def jacobian(point: Point, wanted: Array, task: Task) -> Array:
    """A row for each constraint, which takes an evaluation. It is 0 for those not `wanted`."""
    zeros, lanes = xp.full_like(point.aux.gap, 0), point.value.ndim
    blank = xp.full_like(vectors.flatten(point.x, lanes), 0)

    def add_row(state: tuple[Array, Array]) -> tuple[Array, Array]:
        own = xp.iota(zeros.shape, 0) == state[0]
        alone = weighted(task, zeros[0], where(own, zeros + 1, zeros), zeros)
        row = control.cond_any(
            xp.some(own & wanted),
            lambda _: vectors.flatten(alone.evaluate(point.x)[1], lanes),
            blank,
        )
        return state[0] + 1, xp.overwrite_row(state[1], row, state[0])

    rows = xp.full(zeros, (len(zeros), *blank.shape), 0)
    return xp.repeat(len(zeros), add_row, (vectors.ZERO, rows))[1]


def polish(
    point: Point, journey: Vector, penalties: Array, most: Array, wanted: Array, task: Task
) -> End:
    """The conditions hold if the step reaches the constraints, and is too short for f to bend.

    f may bend by its rounding, and by `most`.
    """
    here, settings, lanes = point.aux, task.settings, point.value.ndim
    eps, x = max(settings.x_eps, settings.value_eps), vectors.flatten(point.x, lanes)
    rows, grad = jacobian(point, wanted & here.active, task), vectors.flatten(here.grad, lanes)
    way = abs(vectors.flatten(journey, lanes))
    sizes = abs(x) + way
    rows = where(xp.isfinite(rows), rows, 0)
    terms = abs(here.constraints) + xp.times(abs(rows), sizes)

    # Only the free variables move, each in proportion to the way that it has come.
    by_column = way + eps**0.5 * abs(x)
    if task.box is not None:
        by_column = where(vectors.flatten(boxes.touching(task.box, point.x), lanes), 0, by_column)
    by_row = _inverse(xp.times(abs(rows), by_column))
    matrix = rows * by_row[:, None] * by_column[None]

    move = by_column * least_squares(matrix, -by_row * here.gap, eps)
    end = boxes.project(task.box, vectors.unflatten(x + move, point.x))

    def balancing(grad: Array) -> Array:
        slope = where(by_column > 0, by_column * (grad + xp.combine(here.multipliers, rows)), 0)
        return here.multipliers + by_row * least_squares(matrix.swapaxes(0, 1), -slope, eps)

    # The evaluation gives an inequality that would pull on x no multiplier.
    own = weighted(task, xp.full_like(point.value, 1), balancing(grad), penalties)
    value, _, there = own.only_where(lambda: (wanted, point.x)).evaluate(end)
    old, new = (vectors.flatten(m.grad, lanes) for m in (here, there))
    multipliers = balancing(new)
    # Rounding, times the penalty, may turn the sign of either.
    permitted = (multipliers * here.multipliers > 0) | (multipliers * there.multipliers > 0)
    multipliers = where(here.active & permitted, multipliers, 0)
    slope = vectors.unflatten(new + xp.combine(multipliers, rows), point.x)
    polished = make_point(end, value, slope, there._replace(multipliers=multipliers), task)

    allowed = xp.maximum(ROUNDINGS * eps * terms, LEFT * abs(here.gap))
    met = ~xp.some(~(where(here.active, abs(there.gap), 0) <= allowed))
    # One that the step has crossed was as near its limit as the others.
    met &= ~xp.some(
        ~here.active
        & (penalties * there.violation**2 > most)
        & (there.violation > eps * abs(there.constraints))
    )
    pairs = [((move,), (new - old,)), ((abs(new - old),), (sizes,))]
    bend, rounding = vectors.reduce(pairs, lane_axes=lanes)
    holds = met & (abs(bend) <= most + ROUNDINGS * eps * (rounding + abs(point.value)))
    if not settings.automatic_gtol:
        holds &= polished.grad_norm <= xp.maximum(task.tuning.gtol, point.grad_norm)
    evaluations = vectors.count(here.active) + 1
    return End(polished, met, holds, xp.maximum(allowed, there.violation), evaluations)


def restricted(found: Covariance, run: Run, wanted: Array, task: Task) -> tuple[Covariance, Array]:
    """C − CAᵀ(ACAᵀ)⁻¹AC for the active constraints' Jacobian A, a row at a time; and its rank."""
    here, x, lanes = run.point.aux, run.point.x, run.nit.ndim
    deviations = where(found.deviations > 0, found.deviations, 0)
    least, zeros = max(task.settings.x_eps, task.settings.value_eps) ** (1 / 3), 0 * here.gap

    def length(v: Array) -> Array:
        return xp.sqrt(vectors.squared(v))

    def hold(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, root, rank = state
        own = xp.iota(zeros.shape, 0) == number
        unit = where(own, zeros + 1, zeros)
        active = wanted & xp.some(own & here.active)

        def gradient(_: Vector) -> Vector:
            return weighted(task, 0 * here.value, unit, zeros).evaluate(x)[1]

        slopes = vectors.flatten(control.cond_any(active, gradient, vectors.zeros_like(x)), lanes)
        slopes = where(deviations > 0, deviations * slopes, 0)
        image = xp.times(root, slopes)
        new = active & (length(image) > least * length(xp.times(found.root, slopes)))
        image = where(new, image / length(image), 0)
        return number + 1, root - xp.outer(image, xp.combine(image, root)), rank + new

    first = vectors.ZERO, found.root, xp.full_like(run.nit, 0)
    _, root, rank = xp.repeat(len(zeros), hold, first)
    shares = xp.sqrt(xp.combine(xp.full_like(deviations, 1), root * root))
    shares = where(shares > least**2 * 10, shares, 0)
    root = root * where(shares > 0, 1 / shares, 0)[None]
    return found._replace(deviations=found.deviations * shares, root=root), rank


def least_squares(matrix: Array, b: Array, eps: float) -> Array:
    """The shortest v that minimizes ‖M·v − b‖, by conjugate gradients (CGLS)."""
    size, squared = vectors.max_norm((b,), b.ndim - 1), vectors.squared

    def going(state: tuple[Array, ...]) -> Array:
        count, _, residual, _, gamma = state
        return (count < 10 + 2 * min(matrix.shape[:2])) & (
            gamma > (ROUNDINGS * eps) ** 2 * (1 + 256 * squared(residual))
        )

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, v, residual, direction, gamma = state
        image = xp.times(matrix, direction)
        alpha = gamma / squared(image)
        residual = residual - alpha * image
        slope = xp.combine(residual, matrix)
        following = slope + squared(slope) / gamma * direction
        return count + 1, v + alpha * direction, residual, following, squared(slope)

    residual = b * _inverse(size)
    slope = xp.combine(residual, matrix)
    first = vectors.ZERO, xp.full_like(slope, 0), residual, slope, squared(slope)
    return size * control.while_any(going, iterate, first)[1]


def _inverse(sizes: Array) -> Array:
    return where(sizes > np.finfo(sizes.dtype).tiny, 1 / sizes, 0)
