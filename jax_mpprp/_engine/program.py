"""The lanes compiled for tables of one shape, which stay on their devices from slice to slice."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh

from .._backend import xp
from .._method.run import Leaf, PyTree, Tuning
from .._method.vectors import Vector
from .._objective.objective import Data, Objective
from . import devices, loop, stages, switches
from .batch import Batch
from .feeder import Chunk, Desk, Feeder, Report
from .packing import Table
from .plan import Plan
from .pool import Pool

Common = tuple[Data, Tuning]


class Program(Feeder):
    def __init__(
        self,
        objective: Objective,
        plan: Plan,
        batch: Batch,
        shared: Data,
        tuning: Tuning,
        mesh: Mesh | None,
    ) -> None:
        super().__init__(objective, plan, batch, mesh)
        pool, rows = Pool(objective, plan), self.capacity + 1
        blank = tuple(np.tile(row, (rows, 1)) for row in pool.packing.pack(self.blank))
        self.table = self.place([blank] * self.width)
        starts, jobs = self.place([batch.jobs(np.zeros(rows, np.int32))] * self.width)
        count, fresh, budget = self.place(
            [(np.int32(0), np.zeros(rows, bool), np.float32(1))] * self.width
        )
        chunk, common = Chunk(self.table, jobs, count), self.share((shared, tuning))

        def passes(own: tuple[Chunk, Vector, Leaf, Leaf], common: Common) -> tuple[Table, Leaf]:
            chunk, starts, fresh, budget = own
            begun = jax.vmap(lambda x: pool.packing.pack(loop.start(objective, x)))(starts)
            table = xp.select(fresh[:, None], begun, chunk.table)
            return pool.passes(chunk._replace(table=table), *common, budget)

        def once(stage: stages.Stage, chunk: Chunk, common: Common) -> Table:
            return pool.once(stage, chunk, *common)

        def report(table: Table, common: Common) -> PyTree:
            runs = pool.packing.unpack(tuple(block[:-1] for block in table))
            return loop.outcome(runs, common[1]), stages.pending(objective, runs, common[1])

        # Tracing holds the interpreter, and compiling does not. So the largest program goes first.
        later = [self._started(functools.partial(once, s), chunk, common) for s in pool.later]
        first = self._started(passes, (chunk, starts, fresh, budget), common)
        self.report = self._started(report, self.table, common)()
        self.first, self.later = first(), [result() for result in later]

    def desk(self, batch: Batch) -> Desk:
        return _Slots(self, batch)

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

    def share(self, tree: PyTree) -> PyTree:
        if self.mesh is None:  # Scalars cost less to pass with each call than to place.
            return jax.tree.map(lambda a: jax.device_put(a) if np.ndim(a) else a, tree)
        sharding = devices.replicated(self.mesh)
        return jax.tree.map(lambda leaf: devices.to_mesh(leaf, sharding), tree)


class _Slots(Desk):
    """A run keeps its row until it ends. Only new runs go to the device, and only outcomes back."""

    def __init__(self, program: Program, batch: Batch) -> None:
        super().__init__(program, batch)
        self.program, self._table = program, program.table
        self.numbers = np.full((program.width, program.capacity), -1)
        self._used = np.zeros(program.width, np.int32)  # Rows that have ever held a run.
        self._inputs: PyTree = None

    def rooms(self) -> list[int]:
        return np.sum(self.numbers < 0, axis=1).tolist()

    def work(
        self, new: list[np.ndarray], common: PyTree, passes: float, is_over: Callable[[], bool]
    ) -> Report:
        program, fresh = self.program, np.zeros(np.add(self.numbers.shape, (0, 1)), bool)
        for device, own in enumerate(new):
            free = device, np.flatnonzero(self.numbers[device] < 0)[: len(own)]
            self.numbers[free], fresh[free] = own, True
        self._used = np.maximum(self._used, np.sum(self.numbers >= 0, axis=1, dtype=np.int32))
        if fresh.any():  # Other rows repeat a real run, so that the objective sees no other data.
            rows = np.pad(self.numbers, ((0, 0), (0, 1)), constant_values=-1)
            rows = np.where(rows < 0, rows.max(), rows)
            self._inputs = program.place([*map(self.batch.jobs, rows)])
        fresh[:, 0] |= self._used == 0
        small = [(*own, np.float32(passes)) for own in zip(self._used, fresh, strict=True)]
        (starts, jobs), (count, fresh, budget) = self._inputs, program.place(small)
        table, left = program.first(
            (Chunk(self._table, jobs, count), starts, fresh, budget), common
        )
        for stage in program.later:
            table = stage(Chunk(table, jobs, count), common)
        self._table, axes = table, 1 + (program.mesh is not None)
        found = jax.tree.map(devices.to_host, program.report(table, common))
        outcome, going = jax.tree.map(
            lambda a: a.reshape(self.numbers.size, *a.shape[axes:]), found
        )
        return Report(self.numbers.ravel(), outcome, going, float(devices.to_host(left).min()))

    def keep(self, going: np.ndarray) -> None:
        self.numbers = np.where(going.reshape(self.numbers.shape), self.numbers, -1)
