"""What each engine offers to a `Stream`: a pool, and for each worker a chunk of its runs."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .._backend import running_on_numpy
from .._method.run import PyTree, Run, Tuning
from .._objective.inspection import LAPACK
from .._objective.objective import Data, Objective
from . import loop
from .batch import Batch, take
from .choice import Plan

# A chunk stays within the CPU's cache, but holds a few runs for each lane.
CHUNK_BYTES, CHUNK_RUNS, RUNS_PER_LANE = 2**22, 4096, 4

Common = tuple[Data, Tuning]
"""What all runs share."""
IsOver = Callable[[], bool]
"""Once it holds, a slice may leave work undone."""


class Report(NamedTuple):
    """Of a slice, with a row for each place in the chunk."""

    numbers: np.ndarray  # Those of the runs, or -1.
    outcome: Run[None]
    going: np.ndarray
    passes: float  # That are left.


class Chunk(abc.ABC):
    """The runs that one worker has in hand."""

    @abc.abstractmethod
    def rooms(self) -> list[int]:
        """For each device, how many more runs it takes."""

    @abc.abstractmethod
    def work(self, new: list[np.ndarray], passes: float, is_over: IsOver) -> Report:
        """A slice of all stages, with these runs added."""

    @abc.abstractmethod
    def keep(self, going: np.ndarray) -> None:
        """Drops the other runs of the last report."""


class Pool(abc.ABC):
    error: Exception | None = None  # The first that `fun` has raised, where that ends one run only.

    def __init__(
        self, objective: Objective, plan: Plan, batch: Batch, mesh: Mesh | None = None
    ) -> None:
        self.objective, self.plan, self.mesh = objective, plan, mesh
        self.blank, self.job = loop.blank(objective), batch.jobs(np.zeros(1, np.int32))[1]
        self.width = 1 if mesh is None else mesh.size
        self.lanes = plan.lanes  # The runs that step together.
        least = RUNS_PER_LANE * self.lanes if self.lanes > 1 else 1
        self.run_bytes = bytes_of((self.blank, self.job))
        self.capacity = max(min(CHUNK_BYTES // self.run_bytes, CHUNK_RUNS), least)
        equations = objective.equations(products=False)
        self.factorizes = not plan.kernel and any(e.primitive.name in LAPACK for e in equations)
        # Passes in one slice, and runs per second. Both follow the measured speed.
        self.passes, self.rate = 1.0, 0.0

    @abc.abstractmethod
    def chunk(self, batch: Batch, common: Common) -> Chunk: ...

    def share(self, common: Common) -> Common:
        """As its chunks take it."""
        return common

    def wait(self, for_all: bool = False) -> None:  # noqa: B027
        """Until nothing is compiling; or `for_all` that a run may come to need is compiled."""


class HostChunk(Chunk):
    """Its runs are the first rows of a table on the host."""

    def __init__(self, pool: Pool, batch: Batch, common: Common) -> None:
        self.batch, self.common, self.numbers = batch, common, np.zeros(0, np.intp)
        self._blank, self._capacity = jax.tree.leaves(pool.blank), pool.capacity
        rows = min(pool.capacity, batch.runs)
        self.table: Run = jax.tree.map(lambda a: np.empty((rows, *a.shape), a.dtype), pool.blank)

    @abc.abstractmethod
    def advance(self, passes: float, is_over: IsOver) -> tuple[Run, np.ndarray, float]:
        """The runs after a slice, which of them go on, and the passes that are left."""

    def rooms(self) -> list[int]:
        return [self._capacity - len(self.numbers)]

    def work(self, new: list[np.ndarray], passes: float, is_over: IsOver) -> Report:
        kept, self.numbers = len(self.numbers), np.concatenate([self.numbers, new[0]])
        (starts, self.jobs), fresh = self.batch.jobs(self.numbers), slice(kept, len(self.numbers))
        for rows, leaf in zip(jax.tree.leaves(self.table), self._blank, strict=True):
            rows[fresh] = leaf.flat[0] if leaf.size else 0
        for places in loop.starts_in(self.table):
            _write(places, fresh, [start[kept:] for start in starts])
        with running_on_numpy():
            self._runs, going, left = self.advance(passes, is_over)
            return Report(self.numbers, loop.outcome(self._runs, self.common[1]), going, left)

    def keep(self, going: np.ndarray) -> None:
        self.numbers = self.numbers[rows := np.flatnonzero(going)]
        if len(rows):
            _write(self.table, slice(len(rows)), take(self._runs, rows))


def _write(tree: PyTree, rows: slice, new: PyTree) -> None:
    for leaf, part in zip(jax.tree.leaves(tree), jax.tree.leaves(new), strict=True):
        leaf[rows] = part


def bytes_of(tree: PyTree) -> int:
    return sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(tree))
