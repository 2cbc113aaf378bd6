"""A pool compiled for chunks of one shape, on one device or on each device of a mesh."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh

from .._data.arrays import aligned
from .._method.run import Leaf, PyTree, Tuning
from .._objective.cost import LAPACK
from .._objective.objective import Data
from . import devices, kernel, switches
from .batch import Batch
from .packing import Table
from .pool import Chunk, Pool

# A chunk stays within the CPU's cache, but holds a few runs for each lane.
CHUNK_BYTES, CHUNK_RUNS, RUNS_PER_LANE = 2**20, 4096, 4


class Feeder:
    """What a `Stream` feeds chunks to."""

    capacity: int  # Runs in a chunk...
    lanes: int  # ...and how many of them step together.
    error: Exception | None = None  # The first that `fun` has raised, where that ends one run only.

    def __init__(self, pool: Pool, mesh: Mesh | None) -> None:
        self.pool, self.mesh = pool, mesh
        self.width = 1 if mesh is None else mesh.size
        equations = pool.objective.equations(products=False)
        self.factorizes = any(equation.primitive.name in LAPACK for equation in equations)
        # Passes in one slice, and runs per second. Both follow the measured speed.
        self.passes, self.rate = 1.0, 0.0

    def __call__(
        self, chunks: list[Chunk], common: PyTree, passes: float, is_over: Callable[[], bool]
    ) -> list[tuple[Table, float]]:
        """For each device, its table after the passes and the other sweeps, and the passes left.

        Once `is_over()`, it may leave work undone.
        """
        raise NotImplementedError

    def wait(self) -> None:
        """Returns when all is compiled."""

    def share(self, tree: PyTree) -> PyTree:
        """What all chunks have in common, as a call takes it."""
        return tree

    def blank_table(self) -> Table:
        """JAX reads an aligned array where it lies."""
        return tuple(aligned((self.capacity + 1, len(r)), r.dtype, r) for r in self.pool.blank)

    def run_bytes(self, batch: Batch, copies: int = 1) -> int:
        """Of a run, and so many `copies` of its own data."""
        job = batch.jobs(np.zeros(1, np.int32))[1]
        return sum(
            a.size * a.dtype.itemsize for a in jax.tree.leaves((self.pool.blank, [job] * copies))
        )


class Program(Feeder):
    def __init__(
        self, pool: Pool, mesh: Mesh | None, batch: Batch, shared: Data, tuning: Tuning
    ) -> None:
        super().__init__(pool, mesh)
        self.lanes = pool.plan.lanes
        least = RUNS_PER_LANE * self.lanes if self.lanes > 1 else 1
        self.capacity = max(min(CHUNK_BYTES // self.run_bytes(batch), CHUNK_RUNS), least)
        jobs = batch.jobs(np.zeros(self.capacity + 1, np.int32))[1]
        chunk = self.place([Chunk(self.blank_table(), jobs, np.int32(0))] * self.width)
        common = self.share((shared, tuning))

        def passes(own: tuple[Chunk, Leaf], common: tuple[Data, Tuning]) -> tuple[Table, Leaf]:
            return pool.passes(own[0], *common, own[1])

        def lower(sweep: Callable[..., Table]) -> Callable[[], jax.stages.Compiled]:
            return self._lower(lambda own, common: sweep(own, *common), chunk, common)

        objective = pool.objective
        sweeps = [pool.verdicts] * objective.judged + [pool.covariances] * objective.settings.errors
        sweeps += [pool.intervals] * bool(objective.settings.intervals)
        # Tracing holds the interpreter, and compiling does not. So the largest program goes first.
        pending = [switches.in_a_thread(lower(sweep)) for sweep in sweeps]
        budget = self.place([np.float32(1)] * self.width)
        self._passes = self._lower(passes, (chunk, budget), common)()
        self._sweeps = [future.result() for future in pending]

    def __call__(
        self, chunks: list[Chunk], common: PyTree, passes: float, is_over: Callable[[], bool]
    ) -> list[tuple[Table, float]]:
        chunk = self.place(chunks)
        table, left = self._passes((chunk, self.place([np.float32(passes)] * self.width)), common)
        for sweep in self._sweeps:
            table = sweep(chunk._replace(table=table), common)
        return self.fetch((table, left))

    def as_text(self) -> str:
        return self._passes.as_text() or ""

    def _lower(
        self, function: Callable[..., PyTree], *inputs: PyTree
    ) -> Callable[[], jax.stages.Compiled]:
        """Traces now, and returns the call that compiles."""
        in_kernel = self.pool.plan.kernel
        function = switches.solver_code(self.pool.objective)(
            kernel.as_kernel(function) if in_kernel else function
        )
        if self.mesh is not None:
            function = devices.on_each_device(function, self.mesh)
        lowered = jax.jit(function).lower(*inputs)
        return lambda: lowered.compile(kernel.COMPILER_OPTIONS if in_kernel else None)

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
