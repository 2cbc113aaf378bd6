"""The loop of both engines: a fixed pool of lanes sweeps a table of runs.

One sweep makes passes, another passes the verdicts, and a third may measure errors. The lanes step
together. When a few have finished they write their runs back and take the next rows, so a straggler
holds up one lane only.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend import Tree, xp
from .._backend.hints import once, stored
from .._method import vectors
from .._method.run import Leaf, PyTree, Run, Task, Tuning
from .._method.vectors import Vector, where
from .._objective.objective import Data, Function, Objective
from .._xla import rewrite
from . import kernel, loop, profile
from .batch import Job, job_data
from .packing import Packing, Table
from .plan import Plan

# A refill costs about this many passes, and is due when finished lanes have idled for as long.
REFILL_PASSES = 1.0


class Chunk(NamedTuple):
    """Runs in the first `count` rows. The last row is spare: idle lanes write to it."""

    table: Table
    jobs: Job
    count: Leaf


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
        blank = loop.start(objective, objective.layout.zeros())
        self.packing = Packing(blank)
        self.blank = self.packing.pack(blank)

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

    def verdicts(self, chunk: Chunk, shared: Data, tuning: Tuning) -> Table:
        """Judges each run that awaits it."""

        def step(run: Run, job: Job, loaded: Array, budget: Array) -> tuple[Run, Array]:
            task = self._task(job, shared, tuning)
            return loop.settle(self.objective, run, task, where(loaded, tuning.maxfev, 0)), budget

        return self._sweep(
            chunk, lambda run: loop.awaits_verdict(run, tuning), step, np.float32(1)
        )[0]

    def covariances(self, chunk: Chunk, shared: Data, tuning: Tuning) -> Table:
        """Measures H⁻¹ for each run that has succeeded."""
        return self._once(loop.with_covariance, loop.awaits_covariance, chunk, shared, tuning)

    def intervals(self, chunk: Chunk, shared: Data, tuning: Tuning) -> Table:
        """Makes the next search for an end of an interval, for each run that has its errors."""
        return self._once(profile.search, loop.awaits_interval, chunk, shared, tuning)

    def _once(self, work: Function, awaits: Function, chunk: Chunk, *common: PyTree) -> Table:
        def step(run: Run, job: Job, loaded: Array, budget: Array) -> tuple[Run, Array]:
            return work(self.objective, run, self._task(job, *common), loaded), budget

        wants = functools.partial(awaits, settings=self.objective.settings)
        return self._sweep(chunk, wants, step, np.float32(1))[0]

    def solve_all(
        self, starts: Vector, jobs: Job, count: Leaf, shared: Data, tuning: Tuning
    ) -> Run[None]:
        """The outcomes of the first `count` runs, in one computation."""
        starts, jobs = jax.tree.map(lambda a: lax.concatenate([a, a[:1]], 0), (starts, jobs))
        table = jax.vmap(lambda x: self.packing.pack(loop.start(self.objective, x)))(starts)
        # One kernel for all compiles sooner, but XLA breaks it up if the arrays are large.
        apart = self.plan.kernel and kernel.are_large(jax.tree.leaves((table, jobs)))

        def solve(chunk: Chunk, shared: Data, tuning: Tuning) -> Table:
            def sweep(which: Function, table: Table, *budget: Leaf) -> PyTree:
                which = kernel.as_kernel(which) if apart else which
                return which(chunk._replace(table=table), shared, tuning, *budget)

            def round_(state: tuple[Table, Array]) -> tuple[Table, Array]:
                table, budget = sweep(self.passes, state[0], _MANY)
                if not self.objective.judged:
                    return table, budget <= 0
                table = sweep(self.verdicts, table)
                going = self._wanted(table, chunk.count, lambda run: loop.unfinished(run, tuning))
                return table, jnp.any(going)

            table, _ = xp.while_loop(lambda state: state[1], round_, (chunk.table, vectors.TRUE))
            if self.objective.settings.errors:
                table = sweep(self.covariances, table)
            if self.objective.settings.intervals:
                table = xp.repeat(
                    2 * self.objective.layout.size,
                    lambda s: (s[0] + 1, sweep(self.intervals, s[1])),
                    (vectors.NONE, table),
                )[1]
            return table

        solve = kernel.as_kernel(solve) if self.plan.kernel and not apart else solve
        table = solve(Chunk(table, jobs, jnp.int32(count)), shared, tuning)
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
        swap = _swap_one_by_one if self.plan.kernel else _swap_at_once
        swap = swap(wanted, chunk.jobs)

        def work(sweep: _Sweep) -> _Sweep:
            run, loaded = self.packing.unpack(sweep.runs, lanes=True), sweep.rows < spare
            run, budget = step(run, sweep.jobs, loaded, sweep.budget)
            finished = ~(loaded & wants(run) & (budget > 0))
            runs = self.packing.pack(run, lanes=True)
            taken = where(budget > 0, sweep.taken, spare)
            return swap(sweep._replace(runs=runs, finished=finished, taken=taken, budget=budget))

        # An idle lane holds a copy of a real run, so that the objective never sees other data.
        runs, jobs = jax.tree.map(
            lambda a: lax.broadcast_in_dim(a[0], (*a.shape[1:], lanes), range(a.ndim - 1)),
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

        def read(row: Array, block: Array) -> Array:
            # What waits for a large read must not repeat it.
            return stored(xp.row(block, row)) if kernel.are_large([block]) else xp.row(block, row)

        def load(table: Table, row: Array, turn: Function) -> tuple[Table, PyTree, Array]:
            # If `work` read its row itself, XLA would copy the whole table for each run.
            row = _next(wanted, row)
            return table, jax.tree.map(lambda a: turn(read, row, a), (table, chunk.jobs)), row

        def work(state: tuple[Table, PyTree, Array, Leaf]) -> tuple[Table, PyTree, Array, Leaf]:
            table, (run, job), row, budget = state
            run, budget = step(self.packing.unpack(run), job, vectors.TRUE, budget)
            turn = kernel.in_turn()
            write = functools.partial(turn, lambda row, a, new: xp.with_row(a, new, row), row)
            return *load(jax.tree.map(write, table, self.packing.pack(run)), row + 1, turn), budget

        first = *load(chunk.table, jnp.int32(0), kernel.in_turn()), budget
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
        objective = self.objective
        return objective.task(job_data(shared, job), job.tuned(tuning), rewrite.form(objective))

    def _task(self, job: Job, shared: Data, tuning: Tuning) -> Task:
        """The task of all lanes at once, with their axis last: vmap would move it to the front."""
        objective, task = self.objective, self._own_task(job, shared, tuning)
        if self.plan.lanes == 1:
            return task

        def mapped(name: str) -> Function | None:
            def call(job: Job, *vectors: Vector) -> PyTree:
                return getattr(self._own_task(job, shared, tuning), name)(*vectors)

            return getattr(task, name) and functools.partial(_in_lanes(call), job)

        box = job.box or jax.tree.map(lambda bound: bound[..., None], shared.box)
        task = task._replace(box=box, precondition=mapped("precondition"))
        if not (self.plan.on_cpu and objective.rewritable):
            return task._replace(**{name: mapped(name) for name in task.functions})
        own = len(objective.layout.leaves) + len(job.fixed) + len(objective.plain_weights())
        marks = [False] * len(shared.closure) + [True] * own
        form = rewrite.form(objective, self.plan.lanes, marks + [False] * len(shared.args))
        wide = objective.task(job_data(shared, job), task.tuning, form, lane_axes=1)
        return task._replace(**wide.functions)


_MANY = np.float32(np.inf)


def _in_lanes(function: Function) -> Function:
    return jax.vmap(function, -1, -1)


def _next(wanted: Array, row: Leaf) -> Array:
    """The first wanted row from this one on, or else the spare one."""
    spare = len(wanted) - 1
    return xp.while_loop(lambda row: (row < spare) & ~xp.row(wanted, row), lambda row: row + 1, row)


def _swap_at_once(wanted: Array, jobs: Job) -> Callable[[_Sweep], _Sweep]:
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


def _swap_one_by_one(wanted: Array, jobs: Job) -> Callable[[_Sweep], _Sweep]:
    """The same without a scatter, which a kernel cannot take."""
    spare = len(wanted) - 1

    def swap(lane: Array, sweep: _Sweep) -> _Sweep:
        old, new = xp.row(sweep.rows, lane), _next(wanted, sweep.taken)
        source, turn = where(new < spare, new, 0), kernel.in_turn()

        def store(row: Array, block: Array, runs: Array) -> Array:
            return xp.with_row(block, xp.row(runs, lane, 1), row)

        def load(row: Array, held: Array, block: Array) -> Array:
            return xp.with_row(held, xp.row(block, row), lane, block.ndim - 1)

        table = jax.tree.map(functools.partial(turn, store, old), sweep.table, sweep.runs)
        runs, own = jax.tree.map(
            functools.partial(turn, load, source), (sweep.runs, sweep.jobs), (table, jobs)
        )
        rows, taken = xp.with_row(sweep.rows, new, lane), jnp.minimum(new + 1, spare)
        return sweep._replace(table=table, runs=runs, jobs=own, rows=rows, taken=taken)

    def all_due(sweep: _Sweep) -> _Sweep:
        due = where(sweep.rows < spare, sweep.finished, sweep.taken < spare)
        return _for_lanes(due, swap, sweep)

    return all_due


def _for_lanes(chosen: Array, body: Callable[[Array, Tree], Tree], first: Tree) -> Tree:
    """Folds `body` over the chosen lanes."""
    chosen = lax.pad(chosen, vectors.FALSE, [(0, 1, 0)])
    return xp.while_loop(
        lambda state: state[0] < len(chosen) - 1,
        lambda state: (_next(chosen, state[0] + 1), body(*state)),
        (_next(chosen, vectors.NONE), first),
    )[1]
