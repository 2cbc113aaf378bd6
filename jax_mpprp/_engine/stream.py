"""Feeding a batch to compiled pools from the host, in chunks and in slices of time.

Chunks have a fixed shape, so that a new batch size compiles nothing and memory is bounded.
Slices are short, so that progress can be shown and Ctrl-C is heard.
"""

import concurrent.futures
import contextlib
import math
import os
import sys
import threading
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._method.run import Run, Tuning
from .._method.status import Status
from .._objective.inputs import is_key
from .._objective.objective import Data
from . import devices, kernel
from .batch import Batch
from .loop import outcome
from .pool import IDLE, Lanes, Pool, Progress, Queue

# A chunk's starts and outcomes stay within the CPU's cache...
CHUNK_BYTES, CHUNK_RUNS = 2**20, 4096
# ...and chunks shrink towards the end, so that all workers finish together, but not below this.
CHUNK_SECONDS = 0.005
SLICE_SECONDS = 0.2
# A run that is over sooner shows no bar, unless one was asked for.
BAR_DELAY_SECONDS = 2.0


class Program:
    """A pool compiled for chunks of one shape, on one device or on each device of a mesh."""

    def __init__(
        self, pool: Pool, mesh: Mesh | None, batch: Batch, shared: Data, tuning: Tuning
    ) -> None:
        self.mesh, self.lanes = mesh, pool.plan.lanes
        # Passes in one slice, and runs per second. Both follow the measured speed.
        self.passes, self.rate = 1.0, 0.0

        def work(own: tuple[Lanes, Queue, Any], shared: tuple[Data, Tuning]) -> Progress:
            return pool.work(own[0], own[1], *shared, own[2])

        probe = batch.queue(0, 1, 1, last=False)
        idle = jax.eval_shape(pool.idle, probe)
        self.finished = jax.eval_shape(lambda run: outcome(run, tuning), idle.run)
        run_bytes = _bytes(probe) + _bytes(self.finished) // self.lanes
        self.capacity = max(min(CHUNK_BYTES // run_bytes, CHUNK_RUNS), self.lanes)

        idle = jax.tree.map(_zeros, idle)
        idle = idle._replace(job=idle.job._replace(number=np.full(self.lanes, IDLE, np.int32)))
        self.width = 1 if mesh is None else mesh.size
        self.idle = self.place([idle] * self.width)
        own = self.idle, self.place([batch.queue(0, 1, self.capacity, last=False)] * self.width)
        function = work if mesh is None else devices.on_each_device(work, mesh)
        passes = self.place([np.float32(1)] * self.width)
        lowered = jax.jit(function).lower((*own, passes), self.share((shared, tuning)))
        self.call = lowered.compile(kernel.COMPILER_OPTIONS if pool.plan.kernel else None)

    def place(self, trees: list[Any]) -> Any:
        """One input from a tree for each device."""
        if self.mesh is None:
            return trees[0]
        sharding = devices.by_row(self.mesh)
        return jax.tree.map(lambda *rows: devices.to_mesh(np.stack(rows), sharding), *trees)

    def share(self, tree: Any) -> Any:
        if self.mesh is None:  # Scalars cost less to pass with each call than to place.
            return jax.tree.map(lambda a: jax.device_put(a) if np.ndim(a) else a, tree)
        sharding = devices.replicated(self.mesh)
        return jax.tree.map(lambda leaf: devices.to_mesh(leaf, sharding), tree)

    def fetch(self, tree: Any) -> list[Any]:
        """One output as a tree for each device."""
        tree = jax.tree.map(devices.to_host, tree)
        if self.mesh is None:
            return [tree]
        return [jax.tree.map(lambda rows, i=i: rows[i], tree) for i in range(self.width)]


class Stream:
    """One batch on its way through a program. `outcomes` fills in as runs finish."""

    def __init__(self, program: Program, batch: Batch, shared: Data, tuning: Tuning) -> None:
        self.program, self.batch = program, batch
        self.shared = program.share((shared, tuning))
        self.outcomes = _unfinished(program.finished, batch)
        self._next = self._finished = 0
        self._lock, self._stop = threading.Lock(), threading.Event()

    def run(self, threads: int, progress: bool | None) -> None:
        """Returns when all runs have ended. Lets a KeyboardInterrupt through."""
        threads = min(threads, math.ceil(self.batch.runs / self.program.lanes))
        # Thread-local settings matter to a compiled call only where it takes in NumPy arrays.
        x64, device = jax.enable_x64.value, jax.default_device.value

        def worker() -> None:
            with jax.enable_x64(x64), jax.default_device(device):
                self._work(threads * self.program.width)

        executor = concurrent.futures.ThreadPoolExecutor(threads, "jax_mpprp")
        try:
            pending = {executor.submit(worker) for _ in range(threads)}
            with _bar(self.batch.runs, progress) as show:
                while pending:
                    done, pending = concurrent.futures.wait(pending, 0.1, "FIRST_EXCEPTION")
                    for future in done:
                        future.result()
                    show(self._finished)
        finally:
            self._stop.set()
            executor.shutdown()

    def _take(self, workers: int) -> Queue:
        program, runs = self.program, self.batch.runs
        with self._lock:
            begin = self._next
            size = max((runs - begin) // (2 * workers), int(program.rate * CHUNK_SECONDS))
            size = min(max(size, program.lanes), program.capacity, math.ceil(runs / workers))
            end = self._next = min(begin + size, runs)
        return self.batch.queue(begin, end, program.capacity, last=end == runs)

    def _work(self, workers: int) -> None:
        program = self.program
        lanes, queues = program.idle, [self._take(workers) for _ in range(program.width)]
        while not self._stop.is_set():
            passes, began = program.passes, time.perf_counter()
            own = lanes, program.place(queues), program.place([np.float32(passes)] * program.width)
            lanes, *report = program.call(own, self.shared)
            reports = program.fetch((*report, lanes.job.number))
            seconds = time.perf_counter() - began

            over = True
            for i, (finished, taken, _, numbers) in enumerate(reports):
                self._store(finished)
                queues[i] = queue = queues[i]._replace(taken=taken)
                over &= bool(queue.last and taken == queue.end and (numbers == IDLE).all())
                if taken == queue.end and not queue.last:
                    queues[i] = self._take(workers)
            if program.mesh is None:  # Processes must cut the same chunks, so no clock may decide.
                program.rate = float(reports[0][0].filled) / seconds
            if made := passes - min(float(report[2]) for report in reports):
                # float32 counts exactly up to 2**24.
                program.passes = float(np.clip(round(made * SLICE_SECONDS / seconds), 1, 2**24))
            if over:
                return

    def _store(self, finished: Any) -> None:
        count = int(finished.filled)
        numbers = finished.numbers[:count].astype(np.intp)
        leaves = jax.tree.leaves(self.outcomes), jax.tree.leaves(finished.outcomes)
        for stored, new in zip(*leaves, strict=True):
            stored[numbers] = new[:count]
        with self._lock:
            self._finished += count


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _unfinished(like: Run[None], batch: Batch) -> Run[None]:
    """What a run reports if it never ends: its start, and NaN for the rest."""

    def blank(spec: Any) -> np.ndarray:
        fill = np.nan if jnp.issubdtype(spec.dtype, np.inexact) else 0
        return np.full((batch.runs, *spec.shape[:-1]), fill, spec.dtype)

    outcomes = jax.tree.map(blank, like)
    outcomes.status[:] = Status.INTERRUPTED
    for stored, starts in zip(outcomes.point.x, batch.starts, strict=True):
        stored.reshape(len(starts), -1, *starts.shape[1:])[:] = starts[:, None]
    return outcomes


def _zeros(spec: Any) -> Any:
    return (jnp if is_key(spec) else np).zeros(spec.shape, spec.dtype)


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


@contextlib.contextmanager
def _bar(total: int, progress: bool | None) -> Any:
    """Yields a function that shows how many runs have finished."""
    if progress is False or (
        progress is None and not (sys.stderr.isatty() or "ipykernel" in sys.modules)
    ):
        yield lambda finished: None
        return
    from tqdm import tqdm

    delay = 0 if progress else BAR_DELAY_SECONDS
    with tqdm(total=total, unit="run", delay=delay, leave=bool(progress)) as bar:
        yield lambda finished: bar.update(finished - bar.n)
