"""Feeding a batch to pools from the host, in chunks and in slices of time.

Chunks keep memory bounded, and a new batch size compiles nothing.
Slices are short, so that progress can be shown and Ctrl-C is heard.
"""

import concurrent.futures
import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable

import numpy as np

from .._method.status import Status
from . import pacing, switches
from .batch import Batch, Ledger
from .pool import Chunk, Common, Pool, Report
from .switches import single_threaded

# Chunks shrink towards the end, so that all workers finish together, but not far below this.
CHUNK_SECONDS = 0.02
# A batch that took less than this for each thread would lose by it.
THREAD_SECONDS = 0.002


class Stream:
    """The unfinished runs of a ledger, on their way through a pool.

    Those that need more evaluations than `patience` stay unfinished, with their best points.
    """

    def __init__(
        self, pool: Pool, batch: Batch, ledger: Ledger, common: Common, patience: float
    ) -> None:
        shared, tuning = common
        self._postpones = patience < tuning.maxfev
        tuning = tuning._replace(maxfev=np.int32(min(patience, int(tuning.maxfev))))
        self.pool, self.batch, self.ledger = pool, batch, ledger
        self.common = pool.share((shared, tuning))
        self._deadline, self._pressed = math.inf, []
        # With a loop or a callback inside, the speed on earlier data says nothing.
        if pool.objective.open_ended:
            pool.passes, pool.rate = 1.0, 0.0
        self._queue, self._next = ledger.unfinished(), 0
        self._lock, self._stop = threading.Lock(), threading.Event()

    def run(
        self,
        threads: int,
        progress: bool | None,
        time_limit: float | None,
        between: Callable[[], None],
    ) -> None:
        """Returns when all runs have ended or time is up. Ctrl-C raises KeyboardInterrupt.

        It calls `between` on this thread, between slices.
        """
        if time_limit is not None:
            self._deadline = time.perf_counter() + time_limit
            self.ledger.mark_unfinished(Status.TIME_LIMIT)
        share = max(self.pool.lanes, self.pool.rate * THREAD_SECONDS)
        threads = min(threads, math.ceil(len(self._queue) / share))
        workers = threads * self.pool.width
        helper = functools.partial(self._work, workers, lambda: None)

        def look_up() -> None:
            show(self.ledger.count)
            between()
            if pressed:
                raise KeyboardInterrupt

        with contextlib.ExitStack() as stack:
            pressed = self._pressed = stack.enter_context(pacing.deferred_interrupt())
            style = {"total": self.batch.runs, "initial": self.ledger.count, "unit": "run"}
            show = stack.enter_context(pacing.bar(progress, **style))
            if threads > 1 and self.pool.factorizes:
                stack.enter_context(single_threaded())
            pending = {switches.in_a_thread(helper) for _ in range(threads - 1)}
            stack.callback(concurrent.futures.wait, pending)
            stack.callback(self._stop.set)
            self._work(workers, look_up)
            while pending:
                done, pending = concurrent.futures.wait(pending, 0.1, "FIRST_EXCEPTION")
                for future in done:
                    future.result()
                look_up()
        if pressed:
            raise KeyboardInterrupt

    def _is_over(self) -> bool:
        return bool(self._pressed) or self._stop.is_set() or time.perf_counter() >= self._deadline

    def _take(self, room: int, workers: int) -> np.ndarray:
        """The numbers of the next runs."""
        pool, runs = self.pool, len(self._queue)
        with self._lock:
            begin = self._next
            size = max((runs - begin) // (2 * workers), _least_chunk(runs, workers, pool))
            size = min(max(size, pool.lanes), math.ceil(runs / workers), pool.capacity)
            end = self._next = min(begin + max(size - (pool.capacity - room), 0), runs)
        return self._queue[begin:end]

    def _work(self, workers: int, after_slice: Callable[[], None]) -> None:
        pool = self.pool
        chunk = pool.chunk(self.batch, self.common)
        finished, busy = 0, 0.0
        stretch = pacing.stretch(pool.capacity * pool.run_bytes)
        while not (self._stop.is_set() or self._pressed):
            began = time.perf_counter()
            share = min((self._deadline - began) / stretch / pacing.SLICE_SECONDS, 1)
            passes = max(round(pool.passes * share), 1)
            new = [self._take(room, workers) for room in chunk.rooms()]
            if not any(map(len, new)) and min(chunk.rooms()) == pool.capacity:
                return
            report = chunk.work(new, passes, self._is_over)
            late = time.perf_counter() >= self._deadline
            finished += self._hand_in(chunk, report, late)
            busy += (seconds := time.perf_counter() - began)
            if pool.mesh is None:  # Processes must cut the same chunks, so no clock may decide.
                pool.rate = finished / busy
            made = passes - report.passes
            pool.passes = pacing.next_slice(passes, made, seconds / stretch)
            after_slice()
            if late:
                return

    def _hand_in(self, chunk: Chunk, report: Report, late: bool) -> int:
        """Stores the runs that have ended; or, when time is up, all that have begun."""
        numbers, outcome, going, _ = report
        if late:
            outcome = outcome._replace(status=np.where(going, Status.TIME_LIMIT, outcome.status))
            going = np.asarray(outcome.nfev == 0)
        over = ~going & (numbers >= 0)
        rows = slice(None) if over.all() else np.flatnonzero(over)
        numbers = numbers[rows]
        ended = outcome.status[rows] != Status.MAXFEV if self._postpones else True
        self.ledger.store(numbers, outcome, rows, ended)
        chunk.keep(going)
        return len(numbers)


def _least_chunk(runs: int, workers: int, pool: Pool) -> int:
    """About `CHUNK_SECONDS` of runs, such that each worker gets the same number of chunks."""
    if not pool.rate:
        return 0
    share = runs / workers
    chunks = max(round(share / (pool.rate * CHUNK_SECONDS)), math.ceil(share / pool.capacity))
    return math.ceil(share / chunks)
