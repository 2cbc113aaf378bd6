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
from jax.sharding import Mesh

from .._backend import xp
from .._method import vectors
from .._method.run import Leaf, PyTree, Run, Task, Tuning
from .._method.vectors import Vector, where
from .._objective.objective import Data, Function, Objective
from . import devices, loop, stages, switches
from .batch import Batch, Job, job_data
from .choice import Plan
from .pool import Chunk, Common, IsOver, Packing, Pool, Report, Table

# A refill costs about this many passes, and is due when finished lanes have idled for as long.
REFILL_PASSES = 1.0


class Rows(NamedTuple):
    """So many runs, along the first axis of each array. Any further rows repeat real data."""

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


class Lanes:
    """The pure functions of a pool, for one objective and plan."""

    def __init__(self, objective: Objective, plan: Plan) -> None:
        self.objective, self.plan = objective, plan
        self.packing = Packing(loop.blank(objective))
        self.later = stages.of(objective)[1:]

    def passes(self, given: Rows, shared: Data, tuning: Tuning, budget: Leaf) -> tuple[Table, Leaf]:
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
                (run, busy, vectors.ZERO, budget),
            )
            return run, budget

        return self._sweep(given, lambda run: loop.active(run, tuning), step, budget)

    def once(self, stage: stages.Stage, given: Rows, shared: Data, tuning: Tuning) -> Table:
        """One step of a later stage, for each run that it is due for."""

        def step(run: Run, job: Job, loaded: Array, budget: Array) -> tuple[Run, Array]:
            return stage.step(run, self._task(job, shared, tuning), loaded), budget

        return self._sweep(given, lambda run: stage.is_due(run, tuning), step, np.float32(1))[0]

    def solve_all(
        self, starts: Vector, jobs: Job, count: Leaf, shared: Data, tuning: Tuning
    ) -> Run[None]:
        """The outcomes of the first `count` runs, in one computation."""
        starts, jobs = jax.tree.map(lambda a: lax.concatenate([a, a[:1]], 0), (starts, jobs))
        table = jax.vmap(lambda x: self.packing.pack(loop.start(self.objective, x)))(starts)

        def round_(table: Table) -> Table:
            table = self.passes(Rows(table, jobs, count), shared, tuning, _MANY)[0]
            for stage in self.later:
                table = self.once(stage, Rows(table, jobs, count), shared, tuning)
            return table

        pending = functools.partial(stages.pending, self.objective, tuning=tuning)
        table = xp.while_loop(lambda t: jnp.any(self._wanted(t, count, pending)), round_, table)
        return loop.outcome(self.packing.unpack(tuple(block[:-1] for block in table)), tuning)

    def _wanted(self, table: Table, count: Leaf, wants: Callable[[Run], Array]) -> Array:
        return wants(self.packing.unpack(table)) & (lax.iota(np.int32, len(table[0])) < count)

    def _sweep(
        self, given: Rows, wants: Callable[[Run], Array], step: Step, budget: Leaf
    ) -> tuple[Table, Leaf]:
        """Lets `step` work on each run that `wants` it."""
        lanes, spare = self.plan.lanes, len(given.table[0]) - 1
        wanted = self._wanted(given.table, given.count, wants)
        if lanes == 1:
            return self._one_by_one(given, wanted, step, budget)
        swap = _swap(wanted, given.jobs)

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
            (given.table, given.jobs),
        )
        idle: Leaf = np.full(lanes, spare, np.int32)
        first = _Sweep(given.table, runs, jobs, idle, idle < 0, vectors.ZERO, budget)
        end = xp.while_loop(lambda s: (s.taken < spare) | jnp.any(s.rows < spare), work, first)
        return end.table, end.budget

    def _one_by_one(
        self, given: Rows, wanted: Array, step: Step, budget: Leaf
    ) -> tuple[Table, Leaf]:
        """A single lane needs no axis, and no selects."""

        def load(table: Table, row: Array) -> tuple[Table, PyTree, Array]:
            # If `work` read its row itself, XLA would copy the whole table for each run.
            row = _next(wanted, row)
            return table, jax.tree.map(lambda a: xp.row(a, row), (table, given.jobs)), row

        def work(state: tuple[Table, PyTree, Array, Leaf]) -> tuple[Table, PyTree, Array, Leaf]:
            table, (run, job), row, budget = state
            run, budget = step(self.packing.unpack(run), job, vectors.TRUE, budget)
            packed = self.packing.pack(run)
            table = jax.tree.map(lambda rows, new: xp.with_row(rows, new, row), table, packed)
            return *load(table, row + 1), budget

        first = *load(given.table, jnp.int32(0)), budget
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
        return xp.select(loop.active(old, tuning), new, old)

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


class LanePool(Pool):
    def __init__(
        self, objective: Objective, plan: Plan, batch: Batch, common: Common, mesh: Mesh | None
    ) -> None:
        super().__init__(objective, plan, batch, mesh)
        lanes, rows = Lanes(objective, plan), self.capacity + 1
        blank = tuple(np.tile(row, (rows, 1)) for row in lanes.packing.pack(self.blank))
        self.table = self.place([blank] * self.width)
        starts, jobs = self.place([batch.jobs(np.zeros(rows, np.int32))] * self.width)
        count, fresh, budget = self.place(
            [(np.int32(0), np.zeros(rows, bool), np.float32(1))] * self.width
        )
        given, common = Rows(self.table, jobs, count), self.share(common)

        def passes(own: tuple[Rows, Vector, Leaf, Leaf], common: Common) -> tuple[Table, Leaf]:
            given, starts, fresh, budget = own
            begun = jax.vmap(lambda x: lanes.packing.pack(loop.start(objective, x)))(starts)
            table = xp.select(fresh[:, None], begun, given.table)
            return lanes.passes(given._replace(table=table), *common, budget)

        def once(stage: stages.Stage, given: Rows, common: Common) -> Table:
            return lanes.once(stage, given, *common)

        def report(table: Table, common: Common) -> PyTree:
            runs = lanes.packing.unpack(tuple(block[:-1] for block in table))
            return loop.outcome(runs, common[1]), stages.pending(objective, runs, common[1])

        # Tracing holds the interpreter, and compiling does not. So the largest program goes first.
        later = [self._started(functools.partial(once, s), given, common) for s in lanes.later]
        first = self._started(passes, (given, starts, fresh, budget), common)
        self.report = self._started(report, self.table, common)()
        self.first, self.later = first(), [result() for result in later]

    def chunk(self, batch: Batch, common: Common) -> Chunk:
        return _DeviceChunk(self, batch, common)

    def _started(self, function: Callable[..., PyTree], *inputs: PyTree) -> Callable[[], PyTree]:
        """Traces now, and returns the call that waits for the compiler."""
        function = switches.solver_code(self.objective)(function)
        if self.mesh is not None:
            function = devices.on_each_device(function, self.mesh)
        return switches.in_a_thread(jax.jit(function).lower(*inputs).compile).result

    def place(self, trees: list[PyTree]) -> PyTree:
        """One input from a tree for each device."""
        if self.mesh is None:
            return jax.device_put(trees[0])
        sharding = devices.by_row(self.mesh)
        return jax.tree.map(lambda *rows: devices.to_mesh(np.stack(rows), sharding), *trees)

    def share(self, common: Common) -> Common:
        if self.mesh is None:  # Scalars cost less to pass with each call than to place.
            return jax.tree.map(lambda a: jax.device_put(a) if np.ndim(a) else a, common)
        sharding = devices.replicated(self.mesh)
        return jax.tree.map(lambda leaf: devices.to_mesh(leaf, sharding), common)


class _DeviceChunk(Chunk):
    """A run keeps its row until it ends. Only new runs go to the device, and only outcomes back."""

    def __init__(self, pool: LanePool, batch: Batch, common: Common) -> None:
        self.pool, self.batch, self.common, self._table = pool, batch, common, pool.table
        self.numbers = np.full((pool.width, pool.capacity), -1)
        self._used = np.zeros(pool.width, np.int32)  # Rows that have ever held a run.
        self._inputs: PyTree = None

    def rooms(self) -> list[int]:
        return np.sum(self.numbers < 0, axis=1).tolist()

    def work(self, new: list[np.ndarray], passes: float, is_over: IsOver) -> Report:
        pool, common = self.pool, self.common
        fresh = np.zeros(np.add(self.numbers.shape, (0, 1)), bool)
        for device, own in enumerate(new):
            free = device, np.flatnonzero(self.numbers[device] < 0)[: len(own)]
            self.numbers[free], fresh[free] = own, True
        self._used = np.maximum(self._used, np.sum(self.numbers >= 0, axis=1, dtype=np.int32))
        if fresh.any():  # Other rows repeat a real run, so that the objective sees no other data.
            rows = np.pad(self.numbers, ((0, 0), (0, 1)), constant_values=-1)
            rows = np.where(rows < 0, rows.max(), rows)
            self._inputs = pool.place([*map(self.batch.jobs, rows)])
        fresh[:, 0] |= self._used == 0
        small = [(*own, np.float32(passes)) for own in zip(self._used, fresh, strict=True)]
        (starts, jobs), (count, fresh, budget) = self._inputs, pool.place(small)
        table, left = pool.first((Rows(self._table, jobs, count), starts, fresh, budget), common)
        for stage in pool.later:
            table = stage(Rows(table, jobs, count), common)
        self._table, axes = table, 1 + (pool.mesh is not None)
        found = jax.tree.map(devices.to_host, pool.report(table, common))
        outcome, going = jax.tree.map(
            lambda a: a.reshape(self.numbers.size, *a.shape[axes:]), found
        )
        return Report(self.numbers.ravel(), outcome, going, float(devices.to_host(left).min()))

    def keep(self, going: np.ndarray) -> None:
        self.numbers = np.where(going.reshape(self.numbers.shape), self.numbers, -1)
