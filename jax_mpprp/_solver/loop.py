"""The loop around a method: budgets, the history, and what a finished run reports."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._method import vectors, verdict
from .._method.run import Point, Run, Task, Tuning, first_status
from .._method.status import Status
from .._method.vectors import Vector
from .problem import Problem


class Record(NamedTuple):
    """The history as the loop keeps it. Row k describes iterate k."""

    value: Array
    grad_norm: Array
    step: Array
    x: Vector | None


class Carry(NamedTuple):
    run: Run
    record: Record | None


class Outcome(NamedTuple):
    """What is left of a run once it has ended."""

    point: Point
    nit: Array
    nfev: Array
    status: Array
    record: Record | None


def start(problem: Problem, x: Vector) -> Carry:
    aux = jax.tree.map(lambda spec: jnp.zeros(spec.shape, spec.dtype), problem.aux)
    run = problem.method.start(x, aux, problem.rules)
    rows = problem.settings.history + 1
    if rows == 1:
        return Carry(run, None)
    row = _row(run, problem.settings.history_x)
    return Carry(run, jax.tree.map(lambda v: lax.broadcast(v * jnp.nan, (rows,)), row))


def advance(problem: Problem, carry: Carry, task: Task) -> Carry:
    run, record = problem.method.advance(carry.run, task), carry.record
    if record is not None:
        due = ((run.nit > carry.run.nit) | (carry.run.nfev == 0)) & (run.nit < len(record.value))

        def write(rows: Array, new: Array) -> Array:
            old = lax.dynamic_index_in_dim(rows, run.nit, 0, keepdims=False)
            return lax.dynamic_update_index_in_dim(rows, jnp.where(due, new, old), run.nit, 0)

        record = jax.tree.map(write, record, _row(run, record.x is not None))
    return Carry(run, record)


def active(run: Run, tuning: Tuning) -> Array:
    """Whether the run wants another pass, and may have it."""
    affordable = (run.nit < tuning.maxiter) & (run.nfev < tuning.maxfev)
    return (run.nfev == 0) | ((run.status == Status.RUNNING) & affordable)


def iterate(problem: Problem, carry: Carry, task: Task, until: Any) -> Carry:
    """Makes passes until the run ends, or has completed iteration `until`."""
    limits = task.tuning._replace(maxiter=jnp.minimum(until, task.tuning.maxiter))
    return lax.while_loop(
        lambda c: active(c.run, limits), lambda c: advance(problem, c, task), carry
    )


def settle(run: Run, task: Task) -> Run:
    """Passes the verdict on a run that got stuck."""
    status, nfev = lax.cond(
        verdict.is_due(run),
        lambda: verdict.decide(run, task),
        lambda: (run.status, run.nfev),
    )
    return run._replace(status=status, nfev=nfev)


def outcome(carry: Carry, tuning: Tuning) -> Outcome:
    # The run itself stays RUNNING at a budget, so that a larger one can resume it.
    run = carry.run
    spent = first_status(
        (run.nit >= tuning.maxiter, Status.MAXITER), (run.nfev >= tuning.maxfev, Status.MAXFEV)
    )
    status = vectors.select(run.status == Status.RUNNING, spent, run.status)
    return Outcome(run.point, run.nit, run.nfev, status, carry.record)


def solve(problem: Problem, x: Vector, task: Task) -> Outcome:
    carry = iterate(problem, start(problem, x), task, task.tuning.maxiter)
    return outcome(carry._replace(run=settle(carry.run, task)), task.tuning)


def _row(run: Run, with_x: bool) -> Record:
    return Record(run.point.value, run.point.grad_norm, run.step, run.point.x if with_x else None)
