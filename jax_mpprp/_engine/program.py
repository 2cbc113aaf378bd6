"""A pool compiled for chunks of one shape, on one device or on each device of a mesh."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh

from .._method.run import Leaf, PyTree, Run, Tuning
from .._objective.objective import Data, Objective
from . import devices, switches
from .batch import Batch, take
from .feeder import Chunk, Feeder
from .packing import Table
from .plan import Plan
from .pool import Pool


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
        self.pool = pool = Pool(objective, plan)
        blank = jax.tree.map(lambda a: np.asarray(a)[None], self.blank)
        chunk = self._packed(Chunk(blank, batch.jobs(np.zeros(1, np.int32))[1], 0))
        chunk = self.place([chunk] * self.width)
        common = self.share((shared, tuning))

        def passes(own: tuple[Chunk, Leaf], common: tuple[Data, Tuning]) -> tuple[Table, Leaf]:
            return pool.passes(own[0], *common, own[1])

        def lower(sweep: Callable[..., Table]) -> Callable[[], jax.stages.Compiled]:
            return self._lower(lambda own, common: sweep(own, *common), chunk, common)

        sweeps = [functools.partial(pool.once, stage) for stage in pool.later]
        # Tracing holds the interpreter, and compiling does not. So the largest program goes first.
        pending = [switches.in_a_thread(lower(sweep)) for sweep in sweeps]
        budget = self.place([np.float32(1)] * self.width)
        self._passes = self._lower(passes, (chunk, budget), common)()
        self._sweeps = [future.result() for future in pending]

    def __call__(
        self, chunks: list[Chunk], common: PyTree, passes: float, is_over: Callable[[], bool]
    ) -> list[tuple[Run, float]]:
        chunk = self.place([*map(self._packed, chunks)])
        table, left = self._passes((chunk, self.place([np.float32(passes)] * self.width)), common)
        for sweep in self._sweeps:
            table = sweep(chunk._replace(table=table), common)
        return [(self.pool.packing.unpack(t), rest) for t, rest in self.fetch((table, left))]

    def _packed(self, chunk: Chunk) -> Chunk:
        """With as many rows as were compiled for."""
        rows = np.minimum(np.arange(self.capacity + 1), len(chunk.jobs.t) - 1)
        table, jobs = take((self.pool.packing.pack(chunk.table), chunk.jobs), rows)
        return Chunk(table, jobs, np.int32(chunk.count))

    def _lower(
        self, function: Callable[..., PyTree], *inputs: PyTree
    ) -> Callable[[], jax.stages.Compiled]:
        """Traces now, and returns the call that compiles."""
        function = switches.solver_code(self.objective)(function)
        if self.mesh is not None:
            function = devices.on_each_device(function, self.mesh)
        return jax.jit(function).lower(*inputs).compile

    def place(self, trees: list[PyTree]) -> PyTree:
        """One input from a tree for each device."""
        if self.mesh is None:
            return trees[0]
        sharding = devices.by_row(self.mesh)
        return jax.tree.map(lambda *rows: devices.to_mesh(np.stack(rows), sharding), *trees)

    def share(self, tree: PyTree) -> PyTree:
        if self.mesh is None:  # Scalars cost less to pass with each call than to place.
            return jax.tree.map(lambda a: jax.device_put(a) if np.ndim(a) else a, tree)
        sharding = devices.replicated(self.mesh)
        return jax.tree.map(lambda leaf: devices.to_mesh(leaf, sharding), tree)

    def fetch(self, tree: PyTree) -> list[Leaf]:
        """One output as a tree for each device."""
        tree = jax.tree.map(devices.to_host, tree)
        if self.mesh is None:
            return [tree]
        return [jax.tree.map(lambda rows, i=i: rows[i], tree) for i in range(self.width)]
