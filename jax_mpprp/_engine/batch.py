"""The runs of one call, which are every start with every t; and their outcomes on the host."""

import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import Tree
from .._data.arrays import aligned
from .._method.box import Box
from .._method.run import Leaf, PyTree, Run, Tuning
from .._method.status import Status
from .._method.vectors import Vector
from .._objective.objective import Data, Objective
from . import loop


class Job(NamedTuple):
    """What differs from run to run, besides the start."""

    t: Leaf
    fixed: PyTree
    rows: PyTree  # Its part of the arguments.
    box: Box | None  # None if all runs share it.
    observations: Leaf = None

    def tuned(self, tuning: Tuning) -> Tuning:
        return tuning._replace(t=self.t, observations=self.observations)


def job_data(shared: Data, job: Job) -> Data:
    args = [*shared.args, *job.rows]
    return shared._replace(fixed=job.fixed, args=args, box=job.box or shared.box)


class Batch(NamedTuple):
    """Run number k is start k // T with t-value k % T. Holds NumPy or JAX arrays."""

    starts: Vector
    fixed: PyTree
    rows: PyTree
    t: Leaf
    box: Box | None  # If it differs from start to start.
    observations: Leaf = None  # For each start, if intervals need them.

    @property
    def runs(self) -> int:
        return len(self.starts[0]) * len(self.t)

    def jobs(self, numbers: Leaf) -> tuple[Vector, Job]:
        start, t = (numbers, 0 * numbers) if len(self.t) == 1 else divmod(numbers, len(self.t))
        x, *own = take((self.starts, self.fixed, self.rows, self.box, self.observations), start)
        return x, Job(take(self.t, t), *own)

    def all_jobs(self) -> tuple[Vector, Job]:
        """Under a trace, without a gather where there is one t."""
        if len(self.t) > 1:
            return self.jobs(np.arange(self.runs, dtype=np.int32))
        t = jax.numpy.broadcast_to(self.t, self.runs)
        return self.starts, Job(t, self.fixed, self.rows, self.box, self.observations)


def take(tree: Tree, index: Leaf) -> Tree:
    """These rows of each leaf."""

    def rows(leaf: Leaf) -> Leaf:
        # NumPy's `take` is several times as fast as its indexing, but first makes all contiguous.
        quick = isinstance(leaf, np.ndarray) and leaf.flags.c_contiguous
        return leaf.take(index, axis=0) if quick else leaf[index]

    return jax.tree.map(rows, tree)


class Ledger:
    """Until a run ends, it reports its start, and NaN for the rest."""

    def __init__(self, objective: Objective, batch: Batch) -> None:
        like = loop.reported(loop.blank(objective))
        self.outcomes: Run[None] = jax.tree.map(
            lambda a: aligned((batch.runs, *a.shape), a.dtype, _unknown(a)), like
        )
        self.outcomes.status[:] = self._unfinished = Status.INTERRUPTED
        self.count = 0  # Of the runs that have ended.
        self._batch = batch
        self.news: list[np.ndarray] | None = None  # If a list, their numbers are added to it.
        self._ended, self._closed = np.zeros(batch.runs, bool), False
        self._lock = threading.Lock()

    def finished(self) -> np.ndarray:
        return np.flatnonzero(self._ended)

    def unfinished(self) -> np.ndarray:
        return np.flatnonzero(~self._ended)

    def mark_unfinished(self, status: Status) -> None:
        self.outcomes.status[~self._ended] = self._unfinished = status

    def store(
        self, numbers: np.ndarray, outcomes: Run[None], rows: Leaf = slice(None), ended: Leaf = True
    ) -> None:
        """Takes these rows of `outcomes` for the runs with these numbers, `ended` or not."""
        leaves = jax.tree.leaves(self.outcomes), jax.tree.leaves(outcomes)
        in_a_row = len(numbers) and (np.diff(numbers) == 1).all()
        places = slice(numbers[0], numbers[-1] + 1) if in_a_row else numbers
        with self._lock:
            if self._closed:
                return
            for stored, new in zip(*leaves, strict=True):
                stored[places] = new[rows]
            if ended is not True:
                self.outcomes.status[numbers[~ended]] = self._unfinished
                numbers = numbers[ended]
            self.count += len(numbers) - np.count_nonzero(self._ended[numbers])
            self._ended[numbers] = True
            if self.news is not None:
                self.news.append(numbers)

    def forget(self, numbers: np.ndarray) -> None:
        """These runs are as if they had not begun."""
        for stored in jax.tree.leaves(self.outcomes):
            stored[numbers] = _unknown(stored)
        self.outcomes.status[numbers], self._ended[numbers] = Status.INTERRUPTED, False
        self.count -= len(numbers)

    def close(self) -> Run[None]:
        """Hands over the arrays. A worker that a second Ctrl-C left behind cannot change them."""
        with self._lock:
            self._closed = True
        if len(idle := np.flatnonzero(self.outcomes.nfev == 0)):
            for stored, starts in zip(
                self.outcomes.point.x, self._batch.jobs(idle)[0], strict=True
            ):
                stored[idle] = starts
        return self.outcomes


def _unknown(like: Leaf) -> float:
    return np.nan if jnp.issubdtype(like.dtype, np.inexact) else 0
