"""Algorithm 2.5 and its baseline, to the letter. Each pass is one iteration."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from . import armijo, stopping, vectors
from .direction import mpprp_direction, mprp_direction
from .run import Point, Rules, Run, Task, first_status, make_point, unevaluated
from .status import Status
from .vectors import Vector

# With gtol=None the gradient must also fall by this much, lest a tiny f pass at the start.
LEAST_REDUCTION = 1e-3


class Inner(NamedTuple):
    direction: Vector
    automatic_gtol: Array
    rejected_taus: Array  # The paper's count leaves out one evaluation for each.
    watch: stopping.Watch


def start(x: Vector, aux: Any, rules: Rules) -> Run:
    watch = stopping.start_watch(x)
    inner = Inner(vectors.zeros_like(x), jnp.zeros_like(watch.size), jnp.int32(0), watch)
    return unevaluated(x, aux, inner)


def precondition(run: Run, x: Vector, g: Vector, task: Task) -> Vector:
    return g


def redirect(run: Run, point: Point, direction: Vector, task: Task) -> Run:
    watch = stopping.restart_watch(run.inner.watch, point, run.nit, task.rules)
    return run._replace(point=point, inner=run.inner._replace(direction=direction, watch=watch))


def advance(run: Run, task: Task) -> Run:
    return lax.cond(run.nfev == 0, lambda: _begin(run, task), lambda: _iterate(run, task))


def _begin(run: Run, task: Task) -> Run:
    point = make_point(run.point.x, *task.evaluate(run.point.x), task.rules)
    epsilon = 1e-6 if task.rules.double_precision else 1e-3
    inner = run.inner._replace(
        direction=vectors.scale(-1, point.grad),
        automatic_gtol=jnp.minimum(epsilon, LEAST_REDUCTION * point.grad_norm),
    )
    run = run._replace(point=point, nfev=jnp.int32(1), inner=inner)
    return _judge(run, jnp.zeros_like(run.step), task, (~_finite(point), Status.NONFINITE))


def _iterate(run: Run, task: Task) -> Run:
    old, d = run.point, run.inner.direction
    tau = armijo.initial_step(old, d, task)
    budget = task.tuning.maxfev - run.nfev - 1
    trial = armijo.backtrack(old, d, tau, task, budget)
    new = trial.point
    if task.rules.method == "mprp":
        direction = mprp_direction(new.grad, old.grad, d)
    else:
        s = vectors.subtract(new.x, old.x)
        direction = mpprp_direction(new.grad, old.grad, d, s, task.tuning.t)

    moved = trial.accepted & _finite(new)
    inner = run.inner._replace(
        direction=vectors.select(moved, direction, d),
        rejected_taus=run.inner.rejected_taus + (trial.count > 1).astype(jnp.int32),
    )
    run = Run(
        point=vectors.select(moved, new, old),
        nit=run.nit + moved.astype(jnp.int32),
        nfev=run.nfev + 1 + trial.count,
        status=run.status,
        step=jnp.where(moved, trial.step, run.step),
        inner=inner,
    )
    return _judge(
        run,
        jnp.where(moved, vectors.max_norm(vectors.subtract(new.x, old.x)), 0),
        task,
        (trial.accepted & (new.value == -jnp.inf), Status.UNBOUNDED),
        (trial.accepted & ~moved, Status.NONFINITE),
        (~trial.accepted & (trial.count < budget), Status.LINE_SEARCH_FAILED),
    )


def _finite(point: Point) -> Array:
    x_peak, grad_peak = vectors.measure(peaks=[point.x, point.grad])
    return jnp.isfinite(point.value) & jnp.isfinite(x_peak) & jnp.isfinite(grad_peak)


def _judge(run: Run, move: Array, task: Task, *failures: tuple[Array, Status]) -> Run:
    point = run.point
    watch = stopping.observe(run.inner.watch, point, move, run.nit, run.nfev == 1, task.rules)
    gtol = run.inner.automatic_gtol if task.rules.automatic_gtol else task.tuning.gtol
    status = first_status(
        *failures,
        (point.grad_norm <= gtol, Status.CONVERGED),
        (point.value < watch.floor, Status.UNBOUNDED),
        (stopping.stalled(watch, run.nit), Status.STALLED),
    )
    return run._replace(status=status, inner=run.inner._replace(watch=watch))
