"""The outcomes of a batch on the host, which fill in as runs end."""

import threading

import jax
import jax.numpy as jnp
import numpy as np

from .._data.arrays import aligned
from .._method.run import Leaf, Run
from .._method.status import Status
from .._objective.objective import Objective
from . import loop
from .batch import Batch


class Ledger:
    """Until a run ends, it reports its start, and NaN for the rest."""

    def __init__(self, objective: Objective, batch: Batch) -> None:
        like = loop.reported(loop.start(objective, objective.layout.zeros()))
        self.outcomes: Run[None] = jax.tree.map(
            lambda a: aligned((batch.runs, *a.shape), a.dtype, _unknown(a)), like
        )
        self.outcomes.status[:] = self._unfinished = Status.INTERRUPTED
        for stored, starts in zip(self.outcomes.point.x, batch.starts, strict=True):
            stored.reshape(len(starts), -1, *starts.shape[1:])[:] = starts[:, None]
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
        for stored, starts in zip(self.outcomes.point.x, self._batch.jobs(numbers)[0], strict=True):
            stored[numbers] = starts
        self.outcomes.status[numbers], self._ended[numbers] = Status.INTERRUPTED, False
        self.count -= len(numbers)

    def close(self) -> Run[None]:
        """Hands over the arrays. A worker that a second Ctrl-C left behind cannot change them."""
        with self._lock:
            self._closed = True
        return self.outcomes


def _unknown(like: Leaf) -> float:
    return np.nan if jnp.issubdtype(like.dtype, np.inexact) else 0
