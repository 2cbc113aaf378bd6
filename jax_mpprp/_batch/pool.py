"""The loop of both engines: a fixed pool of lanes works through a queue of runs.

The lanes step together. When a few have finished they hand in their outcomes and take the next
starts, so memory is bounded and a straggler holds up one lane only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._method import vectors, verdict
from .._method.run import Task, Tuning
from .._method.vectors import Vector
from .._solver import kernel, loop
from .._solver.problem import Data, Problem
from .plan import Plan

# Lanes are refilled once this share of them has finished: a refill costs about one pass.
REFILL_SHARE = 8
IDLE = -1


class Job(NamedTuple):
    """What differs from run to run, besides the start."""

    number: Any
    t: Any
    fixed: Any
    rows: Any  # The leaves of `batched_args`.


class Queue(NamedTuple):
    """Runs waiting for a lane: rows `taken` to `end` of `starts` and `jobs`."""

    starts: Vector
    jobs: Job
    taken: Any
    end: Any
    last: Any  # No other queue follows, so the lanes are to be emptied.


class Lanes(NamedTuple):
    carry: loop.Carry
    job: Job


class Finished(NamedTuple):
    """Outcomes in the order of finishing. The first `filled` rows are valid."""

    numbers: Any
    outcomes: loop.Outcome
    filled: Any


class Progress(NamedTuple):
    lanes: Lanes
    finished: Finished
    taken: Any
    passes_left: Any


def job_data(shared: Data, job: Job) -> Data:
    return shared._replace(fixed=job.fixed, args=[*shared.args, *job.rows])


class Pool:
    """The pure functions of a pool, for one problem and plan."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.plan = problem, plan

    def idle(self, queue: Queue) -> Lanes:
        first = jnp.zeros(self.plan.lanes, jnp.int32)
        lanes = self._fetch(queue, first)
        return lanes._replace(job=lanes.job._replace(number=first + IDLE))

    def work(
        self, lanes: Lanes, queue: Queue, shared: Data, tuning: Tuning, passes: Any
    ) -> Progress:
        """Works until the queue is used up, or for the given number of passes."""
        run = kernel.as_kernel(self._work) if self.plan.kernel else self._work
        return run(lanes, queue, shared, tuning, passes)

    def solve_all(
        self, starts: Vector, jobs: Job, end: Any, shared: Data, tuning: Tuning
    ) -> loop.Outcome:
        """The outcomes of the first `end` jobs, in order. The other rows are zero."""
        count = len(jobs.number)
        jobs = jobs._replace(number=jnp.arange(count, dtype=jnp.int32))
        queue = Queue(starts, jobs, jnp.int32(0), jnp.int32(end), jnp.bool(True))
        unlimited = jnp.float32(jnp.inf)
        finished = self.work(self.idle(queue), queue, shared, tuning, unlimited).finished
        order = jnp.where(finished.numbers == IDLE, count, finished.numbers)
        return jax.tree.map(
            lambda rows: jnp.zeros_like(rows[:count]).at[order].set(rows, mode="drop"),
            finished.outcomes,
        )

    def _work(
        self, lanes: Lanes, queue: Queue, shared: Data, tuning: Tuning, passes: Any
    ) -> Progress:
        def task(job: Job) -> Task:
            return self.problem.task(job_data(shared, job), tuning._replace(t=job.t))

        def wanted(progress: Progress) -> Array:
            emptying = queue.last & jnp.any(progress.lanes.job.number != IDLE)
            return (progress.passes_left > 0) & ((progress.taken < queue.end) | emptying)

        def round_(progress: Progress) -> Progress:
            lanes, taken = self._refill(progress.lanes, queue, progress.taken)
            lanes, passes_left = self._step(lanes, task, tuning, progress.passes_left)
            lanes, finished = self._hand_in(lanes, progress.finished, task, tuning)
            return Progress(lanes, finished, taken, passes_left)

        rows = len(queue.jobs.number) + self.plan.lanes
        outcomes = jax.tree.map(
            lambda leaf: jnp.zeros((rows, *leaf.shape[:-1]), leaf.dtype),
            loop.outcome(lanes.carry, tuning),
        )
        finished = Finished(jnp.full(rows, IDLE, jnp.int32), outcomes, jnp.int32(0))
        return lax.while_loop(wanted, round_, Progress(lanes, finished, queue.taken, passes))

    def _each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Maps over the lanes. Their axis is the last. A single lane does without vmap."""
        if self.plan.lanes > 1:
            return jax.vmap(function, -1, -1)
        return lambda *args: jax.tree.map(
            lambda leaf: leaf[..., None], function(*jax.tree.map(lambda leaf: leaf[..., 0], args))
        )

    def _fetch(self, queue: Queue, rows: Array) -> Lanes:
        def fetch(row: Array) -> Lanes:
            x, job = jax.tree.map(lambda a: _row(a, row), (queue.starts, queue.jobs))
            return Lanes(loop.start(self.problem, x), job)

        return self._each(fetch)(rows)

    def _refill(self, lanes: Lanes, queue: Queue, taken: Array) -> tuple[Lanes, Array]:
        idle = lanes.job.number == IDLE
        rows = taken + _rank(idle)
        loading = vectors.once(idle & (rows < queue.end))
        lanes = vectors.select(loading, self._fetch(queue, rows), lanes)
        return lanes, taken + jnp.sum(loading, dtype=jnp.int32)

    def _step(
        self, lanes: Lanes, task: Callable[[Job], Task], tuning: Tuning, passes_left: Array
    ) -> tuple[Lanes, Array]:
        busy = lanes.job.number != IDLE
        enough = jnp.maximum(
            jnp.sum(busy, dtype=jnp.int32) - max(self.plan.lanes // REFILL_SHARE, 1), 0
        )

        def advance(old: loop.Carry) -> loop.Carry:
            job = lanes.job
            if self.plan.lanes > 1 and self.problem.broadcasts:
                # vmap would move the lanes to the front, where they do not fill vector registers.
                evaluate = self._each(lambda x, job: task(job).evaluate(x))
                new = loop.advance(
                    self.problem, old, task(job)._replace(evaluate=lambda x: evaluate(x, job))
                )
            else:
                new = self._each(lambda old, job: loop.advance(self.problem, old, task(job)))(
                    old, job
                )
            if self.plan.lanes == 1:
                return new
            # A finished lane keeps its outcome. The rest of its state is never read again.
            old = old._replace(run=old.run._replace(inner=new.run.inner))
            return vectors.select(vectors.once(loop.active(old.run, tuning)), new, old)

        def wanted(state: tuple[loop.Carry, Array]) -> Array:
            working = jnp.sum(busy & loop.active(state[0].run, tuning), dtype=jnp.int32)
            return (working > enough) & (state[1] > 0)

        carry, passes_left = lax.while_loop(
            wanted,
            lambda state: (advance(state[0]), state[1] - 1),
            (lanes.carry, passes_left),
        )
        return lanes._replace(carry=carry), passes_left

    def _hand_in(
        self, lanes: Lanes, finished: Finished, task: Callable[[Job], Task], tuning: Tuning
    ) -> tuple[Lanes, Finished]:
        run, numbers = lanes.carry.run, lanes.job.number
        done = (numbers != IDLE) & ~loop.active(run, tuning)
        status, nfev = lax.cond(
            jnp.any(done & verdict.is_due(run)),
            lambda: self._each(lambda run, job: verdict.decide(run, task(job)))(run, lanes.job),
            lambda: (run.status, run.nfev),
        )
        settled = lanes.carry._replace(run=run._replace(status=status, nfev=nfev))
        stored, new = (
            (finished.numbers, finished.outcomes),
            (numbers, loop.outcome(settled, tuning)),
        )
        append = _append_one_by_one if self.plan.kernel else _append_at_once
        numbers_out, outcomes = append(stored, new, done, finished.filled)
        lanes = lanes._replace(job=lanes.job._replace(number=jnp.where(done, IDLE, numbers)))
        return lanes, Finished(
            numbers_out, outcomes, finished.filled + jnp.sum(done, dtype=jnp.int32)
        )


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, keepdims=False, allow_negative_indices=False)


def _rank(mask: Array) -> Array:
    """How many true entries come before each one."""
    ones = mask.astype(jnp.int32)
    return jnp.cumsum(ones, dtype=jnp.int32) - ones


def _append_at_once(stored: Any, new: Any, done: Array, filled: Array) -> Any:
    rows = jnp.where(done, filled + _rank(done), len(stored[0]))
    return jax.tree.map(
        lambda old, values: old.at[rows].set(jnp.moveaxis(values, -1, 0), mode="drop"), stored, new
    )


def _append_one_by_one(stored: Any, new: Any, done: Array, filled: Array) -> Any:
    """The same without a scatter, which a kernel cannot take."""
    lanes = jnp.arange(len(done), dtype=jnp.int32)

    def following(lane: Array) -> Array:
        return jnp.min(jnp.where(done & (lanes > lane), lanes, len(done)))

    def append(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        stored, lane, row = state

        def write(old: Array, values: Array) -> Array:
            return lax.dynamic_update_index_in_dim(
                old,
                lax.dynamic_index_in_dim(
                    values, lane, values.ndim - 1, False, allow_negative_indices=False
                ),
                row,
                0,
                allow_negative_indices=False,
            )

        return jax.tree.map(write, stored, new), following(lane), row + 1

    first = (stored, following(jnp.int32(-1)), filled)
    return lax.while_loop(lambda state: state[1] < len(done), append, first)[0]
