"""What each engine offers to a `Stream`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .._backend import running_on_numpy
from .._method.run import Leaf, PyTree, Run
from .._objective.cost import LAPACK
from .._objective.objective import Objective
from . import loop, stages
from .batch import Batch, Job, take
from .plan import Plan

# A chunk stays within the CPU's cache, but holds a few runs for each lane.
CHUNK_BYTES, CHUNK_RUNS, RUNS_PER_LANE = 2**20, 4096, 4


class Chunk(NamedTuple):
    """So many runs, along the first axis of each array. Any further rows repeat real data."""

    table: PyTree
    jobs: Job
    count: Leaf


class Report(NamedTuple):
    """Of a slice, with a row for each place on the desk."""

    numbers: np.ndarray  # Those of the runs, or -1.
    outcome: Run[None]
    going: np.ndarray
    passes: float  # That are left.


class Feeder:
    error: Exception | None = None  # The first that `fun` has raised, where that ends one run only.

    def __init__(
        self, objective: Objective, plan: Plan, batch: Batch, mesh: Mesh | None = None
    ) -> None:
        self.objective, self.plan, self.mesh = objective, plan, mesh
        self.blank: Run = loop.start(objective, objective.layout.zeros())
        self.width = 1 if mesh is None else mesh.size
        self.lanes = plan.lanes  # The runs that step together.
        least = RUNS_PER_LANE * self.lanes if self.lanes > 1 else 1
        self.capacity = max(min(CHUNK_BYTES // self.run_bytes(batch), CHUNK_RUNS), least)
        equations = objective.equations(products=False)
        self.factorizes = not plan.kernel and any(e.primitive.name in LAPACK for e in equations)
        # Passes in one slice, and runs per second. Both follow the measured speed.
        self.passes, self.rate = 1.0, 0.0

    @functools.cached_property
    def blank_rows(self) -> Run:
        """A full chunk of them, as copying is several times as fast as broadcasting."""
        return jax.tree.map(lambda a: np.repeat(np.asarray(a)[None], self.capacity, 0), self.blank)

    def __call__(
        self, chunk: Chunk, common: PyTree, passes: float, is_over: Callable[[], bool]
    ) -> tuple[Run, float]:
        """The runs after the passes and the other stages, and the passes left.

        It may write to the chunk. Once `is_over()`, it may leave work undone.
        """
        raise NotImplementedError

    def desk(self, batch: Batch) -> "Desk":
        return Desk(self, batch)

    def prepare(self) -> None:
        """Compiles all that a run may come to need."""
        self.wait()

    def wait(self) -> None:
        """Returns when nothing is compiling."""

    def share(self, tree: PyTree) -> PyTree:
        """What all chunks have in common, as a call takes it."""
        return tree

    def run_bytes(self, batch: Batch, copies: int = 1) -> int:
        """Of a run, and so many `copies` of its own data."""
        job = batch.jobs(np.zeros(1, np.int32))[1]
        return sum(a.size * a.dtype.itemsize for a in jax.tree.leaves((self.blank, [job] * copies)))


class Desk:
    """The runs that one worker has in hand, as the first rows of a table on the host."""

    def __init__(self, feeder: Feeder, batch: Batch) -> None:
        self.feeder, self.batch, self.numbers = feeder, batch, np.zeros(0, np.intp)
        self._table: PyTree = None

    def rooms(self) -> list[int]:
        """For each device, how many more runs it takes."""
        return [self.feeder.capacity - len(self.numbers)]

    def work(
        self, new: list[np.ndarray], common: PyTree, passes: float, is_over: Callable[[], bool]
    ) -> Report:
        """A slice, with these runs added."""
        self._table, left = self.feeder(self.chunk(new[0]), common, passes, is_over)
        with running_on_numpy():
            going = stages.pending(self.feeder.objective, self._table, common[1])
            return Report(self.numbers, loop.outcome(self._table, common[1]), going, left)

    def chunk(self, new: np.ndarray) -> Chunk:
        kept, self.numbers = len(self.numbers), np.concatenate([self.numbers, new])
        starts, jobs = self.batch.jobs(self.numbers)
        table = jax.tree.map(lambda rows: rows[: len(self.numbers)].copy(), self.feeder.blank_rows)
        for places in loop.starts_in(table):
            for place, start in zip(places, starts, strict=True):
                place[:] = start
        if kept:
            for rows, old in zip(jax.tree.leaves(table), jax.tree.leaves(self._table), strict=True):
                rows[:kept] = old
        return Chunk(table, jobs, len(self.numbers))

    def keep(self, going: np.ndarray) -> None:
        """Drops the other runs of the last report."""
        self.numbers = self.numbers[rows := np.flatnonzero(going)]
        self._table = take(self._table, rows) if len(rows) else None
