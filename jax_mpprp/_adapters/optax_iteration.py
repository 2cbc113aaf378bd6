"""One iteration of a method for the optax optimizer, whose caller may change anything between two."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._method import direction, vectors
from .._method.direction import Previous
from .._method.run import Point, Run, Task, first_status
from .._method.status import STATUS_BITS, Status
from .._method.vectors import Vector
from .._method.watch import value_noise
from .._objective.layout import conjugate
from .._objective.settings import choose_method
from .optax_direction import MOST_LENGTH

# A gradient within this share of the expected one belongs to the same objective.
SAME_GRADIENT = 1e-2
# From one minibatch to the next, y is mostly noise: the direction stays closer to the gradient.
MOST_LENGTH_ON_NEW_DATA = 2


class Iteration(NamedTuple):
    run: Run
    previous: Previous
    stepped: Array


def hold(grad: Vector, frozen: Vector) -> Vector:
    """The direction of ascent, without the components that an earlier link has frozen."""
    return tuple(jnp.where(f, 0, block) for block, f in zip(conjugate(grad), frozen, strict=True))


def iterate(
    stored: Run, previous: Previous, here: Point, steer: Vector, frozen: Vector, task: Task
) -> Iteration:
    """Goes on from `here`, where the earlier links have turned the gradient into `steer`."""
    method = choose_method(task.settings)
    stored = stored._replace(nfev=jnp.int32(1))  # Each update has the whole budget.
    same, plain = _compare(stored, here, steer, task)
    carries_on = same & plain & (stored.status == Status.RUNNING)

    def carry_on() -> tuple[Run, Previous]:
        return stored._replace(point=here), previous

    def redirect() -> tuple[Run, Previous]:
        """On a new objective, or with changed updates, the run's own next direction is void."""
        run = method.adopt(stored, here, task)
        h = hold(conjugate(method.precondition(run, here.x, steer, task)), frozen)
        most = jnp.where(same, MOST_LENGTH, MOST_LENGTH_ON_NEW_DATA).astype(here.value.dtype)
        turned = direction.guarded_direction(steer, h, previous, task.tuning.t, most)
        descends = vectors.dot(here.grad, turned.direction) < 0
        d = vectors.select(descends, turned.direction, vectors.scale(-1, here.grad))
        return method.redirect(run, here, d, task), turned._replace(direction=d)

    begin, previous = lax.cond(carries_on, carry_on, redirect)
    finite = jnp.isfinite(here.value) & jnp.isfinite(here.grad_norm)
    status = first_status((~finite, Status.NONFINITE), (here.grad_norm == 0, Status.CONVERGED))
    end = lax.while_loop(
        lambda run: (run.status == Status.RUNNING) & (run.nit == begin.nit),
        lambda run: method.advance(run, task),
        begin._replace(status=status),
    )
    stepped = end.nit > begin.nit
    end = vectors.select(finite, end, stored)._replace(status=end.status & STATUS_BITS)
    previous = vectors.select(stepped & ~carries_on, previous, direction.no_previous(here.x))
    return Iteration(end, previous, stepped)


def _compare(run: Run, here: Point, steer: Vector, task: Task) -> tuple[Array, Array]:
    """Is the caller where the run left off, on its objective? Are the updates the gradient?"""
    last, settings = run.point, task.settings
    pairs = [(here.x, last.x), (here.grad, last.grad), (here.grad, steer)]
    shift, surprise, steering, size, peak = vectors.measure(
        peaks=[*(vectors.subtract(*pair) for pair in pairs), here.x, here.grad]
    )
    same = (
        (jnp.abs(here.value - last.value) <= value_noise(last.value, settings) + shift * peak)
        & (shift <= 4 * settings.x_eps * (size + run.state.watch.size))
        & (surprise <= SAME_GRADIENT * peak)
    )
    return same, steering <= 4 * settings.x_eps * peak
