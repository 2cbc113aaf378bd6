"""The runs of one call: every start with every t."""

from typing import NamedTuple

import jax
import numpy as np

from .._backend import Tree
from .._method.box import Box
from .._method.run import Leaf, PyTree, Tuning
from .._method.vectors import Vector
from .._objective.objective import Data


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
