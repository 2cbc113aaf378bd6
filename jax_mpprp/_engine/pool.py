"""The engine "lanes": under `vmap`, a fixed pool of lanes sweeps a table of runs.

The lanes step together. When a few have finished they write their runs back and take the next rows,
so a straggler holds up one lane only. The table's last row is spare: idle lanes write to it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend import xp
from .._backend.hints import once
from .._method import vectors
from .._method.run import Leaf, PyTree, Run, Task, Tuning
from .._method.vectors import Vector, where
from .._objective.objective import Data, Function, Objective
from . import loop, stages
from .batch import Job, job_data
from .feeder import Chunk
from .packing import Packing, Table
from .plan import Plan

# A refill costs about this many passes, and is due when finished lanes have idled for as long.
REFILL_PASSES = 1.0


class _Sweep(NamedTuple):
    table: Table
    runs: Table  # The lanes' own, on the last axis.
    jobs: Job
    rows: Array  # Where each lane's run belongs.
    finished: Array
    taken: Array  # How far the table has been handed out.
    budget: Array  # Of passes.


Step = Callable[[Run, Job, Array, Array], tuple[Run, Array]]
"""(runs, their jobs, which lanes are loaded, budget) -> (runs, budget)."""


class Pool:
    """The pure functions of a pool, for one objective and plan."""

    def __init__(self, objective: Objective, plan: Plan) -> None:
        self.objective, self.plan = objective, plan
        self.packing = Packing(loop.start(objective, objective.layout.zeros()))
        self.later = stages.of(objective)[1:]

    def passes(
        self, chunk: Chunk, shared: Data, tuning: Tuning, budget: Leaf
    ) -> tuple[Table, Leaf]:
        """Takes each run to its end or its verdict, as far as the `budget` of passes goes."""

        def step(run: Run, job: Job, loaded: Array, budget: Array) -> tuple[Run, Array]:
            patience = max(round(self.plan.lanes * REFILL_PASSES), 1)

            def count(run: Run) -> Array:
                return jnp.sum(loaded & loop.active(run, tuning), dtype=np.int32)

            def make_pass(
                state: tuple[Run, Array, Array, Array],
            ) -> tuple[Run, Array, Array, Array]:
                run, _, idled, budget = state
                run = self._advance(run, job, shared, tuning)
                working = count(run)
                return run, working, idled + busy - working, budget - 1

            busy = count(run)
            run, _, _, budget = xp.while_loop(
                lambda s: (s[1] > 0) & (s[2] < patience) & (s[3] > 0),
                make_pass,
                (run, busy, vectors.NONE, budget),
            )
            return run, budget

        return self._sweep(chunk, lambda run: loop.active(run, tuning), step, budget)

    def once(self, stage: stages.Stage, chunk: Chunk, shared: Data, tuning: Tuning) -> Table:
        """One step of a later stage, for each run that it is due for."""

        def step(run: Run, job: Job, loaded: Array, budget: Array) -> tuple[Run, Array]:
            return stage.step(run, self._task(job, shared, tuning), loaded), budget

        return self._sweep(chunk, lambda run: stage.is_due(run, tuning), step, np.float32(1))[0]

    def solve_all(
        self, starts: Vector, jobs: Job, count: Leaf, shared: Data, tuning: Tuning
    ) -> Run[None]:
        """The outcomes of the first `count` runs, in one computation."""
        starts, jobs = jax.tree.map(lambda a: lax.concatenate([a, a[:1]], 0), (starts, jobs))
        table = jax.vmap(lambda x: self.packing.pack(loop.start(self.objective, x)))(starts)

        def round_(table: Table) -> Table:
            table = self.passes(Chunk(table, jobs, count), shared, tuning, _MANY)[0]
            for stage in self.later:
                table = self.once(stage, Chunk(table, jobs, count), shared, tuning)
            return table

        pending = functools.partial(stages.pending, self.objective, tuning=tuning)
        table = xp.while_loop(lambda t: jnp.any(self._wanted(t, count, pending)), round_, table)
        return loop.outcome(self.packing.unpack(tuple(block[:-1] for block in table)), tuning)

    def _wanted(self, table: Table, count: Leaf, wants: Callable[[Run], Array]) -> Array:
        return wants(self.packing.unpack(table)) & (lax.iota(np.int32, len(table[0])) < count)

    def _sweep(
        self, chunk: Chunk, wants: Callable[[Run], Array], step: Step, budget: Leaf
    ) -> tuple[Table, Leaf]:
        """Lets `step` work on each run that `wants` it."""
        lanes, spare = self.plan.lanes, len(chunk.table[0]) - 1
        wanted = self._wanted(chunk.table, chunk.count, wants)
        if lanes == 1:
            return self._one_by_one(chunk, wanted, step, budget)
        swap = _swap(wanted, chunk.jobs)

        def work(sweep: _Sweep) -> _Sweep:
            run, loaded = self.packing.unpack(sweep.runs, lanes=True), sweep.rows < spare
            run, budget = step(run, sweep.jobs, loaded, sweep.budget)
            finished = ~(loaded & wants(run) & (budget > 0))
            runs = self.packing.pack(run, lanes=True)
            taken = where(budget > 0, sweep.taken, spare)
            return swap(sweep._replace(runs=runs, finished=finished, taken=taken, budget=budget))

        # An idle lane holds a copy of a real run, so that the objective never sees other data.
        row = jnp.argmax(wanted)
        runs, jobs = jax.tree.map(
            lambda a: lax.broadcast_in_dim(a[row], (*a.shape[1:], lanes), range(a.ndim - 1)),
            (chunk.table, chunk.jobs),
        )
        idle: Leaf = np.full(lanes, spare, np.int32)
        first = _Sweep(chunk.table, runs, jobs, idle, idle < 0, vectors.NONE, budget)
        end = xp.while_loop(lambda s: (s.taken < spare) | jnp.any(s.rows < spare), work, first)
        return end.table, end.budget

    def _one_by_one(
        self, chunk: Chunk, wanted: Array, step: Step, budget: Leaf
    ) -> tuple[Table, Leaf]:
        """A single lane needs no axis, and no selects."""

        def load(table: Table, row: Array) -> tuple[Table, PyTree, Array]:
            # If `work` read its row itself, XLA would copy the whole table for each run.
            row = _next(wanted, row)
            return table, jax.tree.map(lambda a: xp.row(a, row), (table, chunk.jobs)), row

        def work(state: tuple[Table, PyTree, Array, Leaf]) -> tuple[Table, PyTree, Array, Leaf]:
            table, (run, job), row, budget = state
            run, budget = step(self.packing.unpack(run), job, vectors.TRUE, budget)
            packed = self.packing.pack(run)
            table = jax.tree.map(lambda rows, new: xp.with_row(rows, new, row), table, packed)
            return *load(table, row + 1), budget

        first = *load(chunk.table, jnp.int32(0)), budget
        table, _, _, budget = xp.while_loop(
            lambda state: (state[2] < len(wanted) - 1) & (state[3] > 0), work, first
        )
        return table, budget

    def _advance(self, old: Run, job: Job, shared: Data, tuning: Tuning) -> Run:
        objective = self.objective
        if self.plan.lanes == 1:
            return loop.advance(objective, old, self._task(job, shared, tuning))
        if objective.broadcasts:
            new = loop.advance(objective, old, self._task(job, shared, tuning))
        else:
            new = _in_lanes(
                lambda run, job: loop.advance(objective, run, self._own_task(job, shared, tuning))
            )(old, job)
        return xp.select(once(loop.active(old, tuning)), new, old)

    def _own_task(self, job: Job, shared: Data, tuning: Tuning) -> Task:
        return self.objective.task(job_data(shared, job), job.tuned(tuning))

    def _task(self, job: Job, shared: Data, tuning: Tuning) -> Task:
        """The task of all lanes at once, with their axis last: vmap would move it to the front."""
        task = self._own_task(job, shared, tuning)
        if self.plan.lanes == 1:
            return task

        def mapped(name: str) -> Function | None:
            def call(job: Job, *vectors: Vector) -> PyTree:
                return getattr(self._own_task(job, shared, tuning), name)(*vectors)

            return getattr(task, name) and functools.partial(_in_lanes(call), job)

        box = job.box or jax.tree.map(lambda bound: bound[..., None], shared.box)
        task = task._replace(box=box, precondition=mapped("precondition"))
        return task._replace(**{name: mapped(name) for name in task.functions})


_MANY = np.float32(np.inf)


def _in_lanes(function: Function) -> Function:
    return jax.vmap(function, -1, -1)


def _next(wanted: Array, row: Leaf) -> Array:
    """The first wanted row from this one on, or else the spare one."""
    spare = len(wanted) - 1
    return xp.while_loop(lambda row: (row < spare) & ~xp.row(wanted, row), lambda row: row + 1, row)


def _swap(wanted: Array, jobs: Job) -> Callable[[_Sweep], _Sweep]:
    """Finished lanes write their runs back, and take the next wanted rows."""
    spare = len(wanted) - 1
    order = jnp.nonzero(wanted, size=spare + 1, fill_value=spare)[0].astype(np.int32)

    def swap(sweep: _Sweep) -> _Sweep:
        leaving = where(sweep.finished, sweep.rows, spare)
        table = tuple(
            block.at[leaving].set(runs.T)
            for block, runs in zip(sweep.table, sweep.runs, strict=True)
        )
        places = sweep.taken + jnp.cumsum(sweep.finished, dtype=np.int32)
        new = order[jnp.minimum(places - 1, spare)]
        loaded = jax.tree.map(lambda a: jnp.moveaxis(a[new], 0, -1), (table, jobs))
        runs, own = xp.select(sweep.finished & (new < spare), loaded, (sweep.runs, sweep.jobs))
        rows = where(sweep.finished, new, sweep.rows)
        taken = where(order[jnp.minimum(places[-1], spare)] < spare, places[-1], spare)
        return sweep._replace(table=table, runs=runs, jobs=own, rows=rows, taken=taken)

    return lambda sweep: swap(sweep._replace(finished=sweep.finished | (sweep.rows == spare)))
