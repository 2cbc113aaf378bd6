"""The runs of one call: every start with every t."""

from typing import NamedTuple

import jax
import numpy as np

from .._method.run import Leaf, PyTree
from .._method.vectors import Vector
from .pool import Job, Queue


class Batch(NamedTuple):
    """Run number k is start k // T with t-value k % T. Holds NumPy or JAX arrays."""

    starts: Vector
    fixed: PyTree
    rows: PyTree
    t: Leaf

    @property
    def runs(self) -> int:
        return len(self.starts[0]) * len(self.t)

    def jobs(self, numbers: Leaf) -> tuple[Vector, Job]:
        start = numbers // len(self.t)
        x, fixed, rows = jax.tree.map(
            lambda leaf: _rows(leaf, start), (self.starts, self.fixed, self.rows)
        )
        return x, Job(numbers, _rows(self.t, numbers - start * len(self.t)), fixed, rows)

    def queue(self, begin: int, end: int, capacity: int, *, last: bool) -> Queue:
        """Runs `begin` to `end`, padded to `capacity` rows."""
        numbers = np.minimum(np.arange(begin, begin + capacity, dtype=np.int32), end - 1)
        return Queue(*self.jobs(numbers), np.int32(0), np.int32(end - begin), np.bool_(last))


def _rows(leaf: Leaf, index: Leaf) -> Leaf:
    # NumPy's `take` is several times as fast as its indexing.
    return leaf.take(index, axis=0) if isinstance(leaf, np.ndarray) else leaf[index]
