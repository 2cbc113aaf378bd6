"""What each engine offers to a `Stream`: a pool, and for each worker a table of runs."""

import abc
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from .._backend import running_on_numpy
from .._method.run import Leaf, PyTree, Run, Tuning
from .._objective.inspection import LAPACK
from .._objective.objective import Data, Objective
from . import loop
from .batch import Batch, take
from .choice import Plan

Table = tuple[Leaf, ...]


class Packing:
    """Runs as one array for each dtype, since each of some thirty leaves would cost every call.

    It takes NumPy or JAX arrays. Many runs have an axis in front, or with `lanes` at the end.
    """

    def __init__(self, like: PyTree) -> None:
        self._leaves, self._tree = jax.tree.flatten(like)
        groups: dict[object, list[int]] = {}
        for i, leaf in enumerate(self._leaves):
            dtype = np.dtype(np.int32) if leaf.dtype == bool else leaf.dtype
            groups.setdefault(dtype, []).append(i)
        self._groups = groups
        self._sizes = [[math.prod(self._leaves[i].shape) for i in g] for g in groups.values()]

    def pack(self, tree: PyTree, lanes: bool = False) -> Table:
        leaves = self._tree.flatten_up_to(tree)
        rank, shape = self._leaves[0].ndim, np.shape(leaves[0])
        before, after = ((), shape[rank:]) if lanes else (shape[: len(shape) - rank], ())
        join = np.concatenate if all(map(_on_host, leaves)) else lax.concatenate

        def columns(i: int, dtype: object) -> Leaf:
            leaf = leaves[i] if leaves[i].dtype == dtype else leaves[i].astype(dtype)
            return leaf.reshape(*before, self._leaves[i].size, *after)

        return tuple(
            join([columns(i, dtype) for i in group], len(before))
            for dtype, group in self._groups.items()
        )

    def unpack(self, table: Table, lanes: bool = False) -> PyTree:
        """Of NumPy arrays the leaves are views, but for booleans."""
        pairs = zip(self.leaves(table, lanes), self._leaves, strict=True)
        return self._tree.unflatten(a != 0 if like.dtype == bool else a for a, like in pairs)

    def leaves(self, table: Table, lanes: bool = False) -> list[Leaf]:
        """With integers for booleans."""
        leaves: list[Leaf] = [None] * len(self._leaves)
        axis = 0 if lanes else table[0].ndim - 1
        before, after = table[0].shape[:axis], table[0].shape[axis + 1 :]
        for block, group, sizes in zip(table, self._groups.values(), self._sizes, strict=True):
            if _on_host(block):
                ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
                parts = [block[a:b] if lanes else block[..., a:b] for a, b in ends]
            else:
                parts = lax.split(block, sizes, axis)
            for i, part in zip(group, parts, strict=True):
                leaves[i] = part.reshape(before + self._leaves[i].shape + after)
        return leaves


def _on_host(leaf: Leaf) -> bool:
    return isinstance(leaf, np.ndarray | np.generic)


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
