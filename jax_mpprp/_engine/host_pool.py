"""A pool on NumPy. The runs of a chunk step together, and those that have stopped are dropped."""

import contextlib
import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np

from .._backend import running_on_numpy
from .._method.run import PyTree, Run, Task
from .._method.status import Detail, Status
from .._method.vectors import TRUE
from .._objective.objective import Data
from . import host, loop, stages, switches
from .batch import Batch, Job, take
from .cache import Entry
from .choice import Plan
from .pool import Common, HostChunk, IsOver, Packing, Pool, bytes_of

# Fewer runs leave each NumPy call to its overhead, and more leave the cache.
CHUNK_BYTES, CHUNK_RUNS, RUNS_ONE_BY_ONE = 2**23, 4096, 64
# A run with more numbers than this keeps NumPy busy by itself.
MOST_IN_LANES = 20_000
# Stopped lanes are dropped once the others are no more than this share.
BUSY_SHARE = 0.75
# A full chunk goes back for more runs once this share of it is left.
LEFT_SHARE = 1 / 8

# A block of the objective with more work than this is worth a thread.
THREADED_WORK = 3e5


class HostPool(Pool):
    """`plan.lanes` is the width of the objective's blocks. `alone`, runs are made one by one."""

    def __init__(
        self, entry: Entry, plan: Plan, batch: Batch, data: Data, alone: bool, threads: int
    ) -> None:
        super().__init__(entry.objective, plan._replace(threaded=False), batch)
        self.packing, self.alone = Packing(self.blank), alone
        jacobian = entry.objective.jacobian_size * entry.objective.layout.dtype.itemsize
        self.capacity = min(
            CHUNK_BYTES // (self.run_bytes + 3 * bytes_of(self.job) + jacobian), CHUNK_RUNS
        )
        numbers = sum(leaf.size for leaf in jax.tree.leaves(self.blank))
        if alone or self.capacity < 2 or numbers > MOST_IN_LANES:
            self.alone, self.capacity = True, min(max(self.capacity, 1), RUNS_ONE_BY_ONE)
        self.lanes = self.capacity
        self.functions = host.functions(entry, data, self.job, 1 if self.alone else plan.lanes)
        # Two threads of NumPy would fight for the interpreter, so only the objective gets them.
        heavy = plan.lanes * entry.objective.visible_work > THREADED_WORK
        shared = heavy and plan.threaded and threads > 1 and not entry.objective.may_raise
        self._threads = threads if shared else 1

    def map(self, function: Callable[..., PyTree], *blocks: list[PyTree]) -> Iterable[PyTree]:
        calls = [functools.partial(function, *a) for a in zip(*blocks, strict=True)]
        shares = np.array_split(np.arange(len(calls)), min(self._threads, len(calls)))

        def work(share: np.ndarray) -> list[PyTree]:
            return [calls[i]() for i in share]

        others = [switches.in_a_thread(functools.partial(work, share)) for share in shares[1:]]
        return work(shares[0]) + [found for other in others for found in other.result()]

    def wait(self, for_all: bool = False) -> None:
        self.functions.wait()

    def chunk(self, batch: Batch, common: Common) -> HostChunk:
        return _NumpyChunk(self, batch, common)


class _NumpyChunk(HostChunk):
    """A slice works on a packed copy of the table."""

    def __init__(self, pool: HostPool, batch: Batch, common: Common) -> None:
        super().__init__(pool, batch, common)
        self.pool, self.packing, (self.data, self.tuning) = pool, pool.packing, common

    def advance(self, passes: float, is_over: IsOver) -> tuple[Run, np.ndarray, float]:
        first, *later = stages.of(self.pool.objective)
        self.packed = self.packing.pack(jax.tree.map(lambda a: a[: len(self.numbers)], self.table))
        self.columns = [np.moveaxis(leaf, 0, -1) for leaf in self.packing.leaves(self.packed)]
        self.is_over = is_over
        with contextlib.suppress(host.Cut):
            passes = self.passes(first, passes)
            # A verdict takes as long for few runs as for many.
            if passes > 0 or self.pool.alone or not self.is_mostly_active():
                for stage in later:
                    self.once(stage)
        runs = self.packing.unpack(self.packed)
        return runs, stages.pending(self.pool.objective, runs, self.tuning), passes

    def passes(self, stage: stages.Stage, budget: float) -> float:
        for rows in self._groups(stage):
            full = len(rows) > max(self.pool.capacity / 2, 1)
            fewest = LEFT_SHARE * len(rows) * full
            while len(rows) > fewest and budget > 0:
                (run, task), busy = self._load(rows, lambda: None), np.arange(len(rows))
                while len(busy) > BUSY_SHARE * len(rows) and budget > 0:
                    run = self._step(stage, run, task)
                    budget = 0 if self.is_over() else budget - 1
                    # A lane that has stopped steps along, after its run has been put away.
                    going = np.atleast_1d(stage.is_due(run, self.tuning))[busy]
                    self._store(run, rows, busy[~going])
                    busy = busy[going]
                self._store(run, rows, busy)
                rows = rows[busy]
        return budget

    def is_mostly_active(self) -> bool:
        active = loop.active(self.packing.unpack(self.packed), self.tuning)
        return bool(active.mean() > LEFT_SHARE)

    def once(self, stage: stages.Stage) -> None:
        for rows in self._groups(stage):
            with running_on_numpy(self._listen):
                run = self._step(stage, *self._load(rows, self._listen))
            self._store(run, rows, np.arange(len(rows)))

    def _step(self, stage: stages.Stage, run: Run, task: Task) -> Run:
        try:
            return stage.step(run, task, TRUE)
        except Exception as error:
            if isinstance(error, host.Cut) or not (
                self.pool.alone and self.pool.objective.may_raise
            ):
                raise
            self.pool.error = self.pool.error or error
            status = np.int32(Status.INTERRUPTED | Detail.ERROR)
            return run._replace(status=status, nfev=run.nfev + 1)

    def _listen(self) -> None:
        if self.is_over():
            raise host.Cut

    def _groups(self, stage: stages.Stage) -> list[np.ndarray]:
        rows = np.flatnonzero(stage.is_due(self.packing.unpack(self.packed), self.tuning))
        return list(rows[:, None]) if self.pool.alone else [rows] * bool(len(rows))

    def _load(self, rows: np.ndarray, listen: host.Listen) -> tuple[Run, Task]:
        functions = self.pool.functions
        if self.pool.alone:
            job: Job = take(self.jobs, rows[0])
            run = host.as_numpy(self.packing.unpack(take(self.packed, rows[0])))
            return run, functions.of_one(self.data, job.tuned(self.tuning), listen, job)
        rows = np.resize(rows, max(len(rows), 2))  # NumPy would sum a single lane in another order.
        run = self.packing.unpack(tuple(block[rows].T.copy() for block in self.packed), lanes=True)
        return run, functions.of_lanes(
            self.data, self.tuning, listen, self.jobs, rows, self.pool.map
        )

    def _store(self, run: Run, rows: np.ndarray, lanes: np.ndarray) -> None:
        if len(lanes):
            places = rows[0] if self.pool.alone else rows[lanes]
            for column, leaf in zip(self.columns, jax.tree.leaves(run), strict=True):
                column[..., places] = leaf if self.pool.alone else leaf.take(lanes, -1)
