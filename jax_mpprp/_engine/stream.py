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
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._method.run import Leaf, PyTree, Run, Tuning
from .._method.status import Status
from .._objective.cost import LAPACK
from .._objective.inputs import is_key
from .._objective.objective import Data
from . import blas, devices, kernel, loop, pacing, switches
from .batch import Batch
from .pool import IDLE, Lanes, Pool, Progress, Queue

# A chunk's starts and outcomes stay within the CPU's cache...
CHUNK_BYTES, CHUNK_RUNS = 2**21, 8192
# ...and chunks shrink towards the end, so that all workers finish together, but not far below this.
CHUNK_SECONDS = 0.02


class Program:
    """A pool compiled for chunks of one shape, on one device or on each device of a mesh."""

    def __init__(
        self, pool: Pool, mesh: Mesh | None, batch: Batch, shared: Data, tuning: Tuning
    ) -> None:
        self.mesh, self.lanes = mesh, pool.plan.lanes
        self.factorizes = any(e.primitive.name in LAPACK for e in pool.objective.equations())
        # Passes in one slice, and runs per second. Both follow the measured speed.
        self.passes, self.rate = 1.0, 0.0
        # With a loop or a callback inside, the speed on earlier data says nothing.
        self.forgets_speed = pool.objective.open_ended

        @switches.solver_code(pool.objective)
        def work(own: tuple[Lanes, Queue, Leaf], shared: tuple[Data, Tuning]) -> Progress:
            return pool.work(own[0], own[1], *shared, own[2])

        probe = batch.queue(0, 1, 1, last=False)
        idle = jax.eval_shape(switches.solver_code(pool.objective)(pool.idle), probe)
        self.finished = jax.eval_shape(lambda run: loop.outcome(run, tuning), idle.run)
        run_bytes = _bytes(probe) + _bytes(self.finished) // self.lanes
        self.capacity = max(min(CHUNK_BYTES // run_bytes, CHUNK_RUNS), self.lanes)

        idle = jax.tree.map(_zeros, idle)
        idle = idle._replace(job=idle.job._replace(number=np.full(self.lanes, IDLE, np.int32)))
        self.width = 1 if mesh is None else mesh.size
        self.idle = self.place([jax.device_put(idle) if mesh is None else idle] * self.width)
        own = self.idle, self.place([batch.queue(0, 1, self.capacity, last=False)] * self.width)
        function = work if mesh is None else devices.on_each_device(work, mesh)
        passes = self.place([np.float32(1)] * self.width)
        lowered = jax.jit(function).lower((*own, passes), self.share((shared, tuning)))
        self.call = lowered.compile(kernel.COMPILER_OPTIONS if pool.plan.kernel else None)

    def place(self, trees: list[PyTree]) -> PyTree:
        """One input from a tree for each device."""
        if self.mesh is None:
            return trees[0]
        sharding = devices.by_row(self.mesh)
        return jax.tree.map(lambda *rows: devices.to_mesh(np.stack(rows), sharding), *trees)

    def share(self, tree: PyTree) -> PyTree:
        if self.mesh is None:  # Scalars cost less to pass with each call than to place.
            return jax.tree.map(lambda a: jax.device_put(a) if np.ndim(a) else a, tree)
        sharding = devices.replicated(self.mesh)
        return jax.tree.map(lambda leaf: devices.to_mesh(leaf, sharding), tree)

    def fetch(self, tree: PyTree) -> list[Leaf]:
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
        self._deadline = math.inf
        program.passes = 1.0 if program.forgets_speed else program.passes
        self.outcomes = _unfinished(program.finished, batch)
        self._next = self._finished = 0
        self._ended = np.zeros(batch.runs, bool)
        self._lock, self._stop = threading.Lock(), threading.Event()

    def run(self, threads: int, progress: bool | None, time_limit: float | None = None) -> None:
        """Returns when all runs have ended or time is up. Ctrl-C raises KeyboardInterrupt."""
        if time_limit is not None:
            self._deadline = time.perf_counter() + time_limit
            self.outcomes.status[:] = Status.TIME_LIMIT
        threads = min(threads, math.ceil(self.batch.runs / self.program.lanes))
        workers = threads * self.program.width
        # Thread-local settings matter to a compiled call only where it takes in NumPy arrays.
        x64, device = jax.enable_x64.value, jax.default_device.value

        def helper() -> None:
            with jax.enable_x64(x64), jax.default_device(device):
                switches.with_own_nans(self._work)(workers, lambda: None)

        def look_up() -> None:
            show(self._finished)
            if pressed:
                raise KeyboardInterrupt

        with contextlib.ExitStack() as stack:
            pressed = stack.enter_context(pacing.deferred_interrupt())
            show = stack.enter_context(pacing.bar(progress, total=self.batch.runs, unit="run"))
            if threads > 1 and self.program.factorizes:
                stack.enter_context(blas.single_threaded())
            executor = stack.enter_context(
                concurrent.futures.ThreadPoolExecutor(threads, "jax_mpprp")
            )
            stack.callback(self._stop.set)
            pending = {executor.submit(helper) for _ in range(threads - 1)}
            self._work(workers, look_up)
            while pending:
                done, pending = concurrent.futures.wait(pending, 0.1, "FIRST_EXCEPTION")
                for future in done:
                    future.result()
                look_up()
        if pressed:
            raise KeyboardInterrupt

    def unfinished(self) -> np.ndarray:
        return np.flatnonzero(~self._ended)

    def store(self, numbers: np.ndarray, outcomes: Run[None]) -> None:
        """Takes the first rows of `outcomes` for the runs with these numbers."""
        leaves = jax.tree.leaves(self.outcomes), jax.tree.leaves(outcomes)
        for stored, new in zip(*leaves, strict=True):
            stored[numbers] = new[: len(numbers)]
        self._ended[numbers] = True
        with self._lock:
            self._finished += len(numbers)

    def _take(self, workers: int) -> Queue:
        program, runs = self.program, self.batch.runs
        with self._lock:
            begin = self._next
            size = max((runs - begin) // (2 * workers), _least_chunk(runs, workers, program.rate))
            size = min(max(size, program.lanes), program.capacity, math.ceil(runs / workers))
            end = self._next = min(begin + size, runs)
        # If the others will take what is left, the lanes may as well be emptied in the same call.
        last = runs - end <= size * (workers - 1) * (program.mesh is None)
        return self.batch.queue(begin, end, program.capacity, last=last)

    def _work(self, workers: int, after_slice: Callable[[], None]) -> None:
        program = self.program
        lanes, queues = program.idle, [self._take(workers) for _ in range(program.width)]
        while not self._stop.is_set():
            began = time.perf_counter()
            share = min((self._deadline - began) / pacing.SLICE_SECONDS, 1)
            passes = max(round(program.passes * share), 1)
            own = lanes, program.place(queues), program.place([np.float32(passes)] * program.width)
            lanes, *report = program.call(own, self.shared)
            reports = program.fetch((*report, lanes.job.number))
            seconds = time.perf_counter() - began

            over = True
            for i, (finished, taken, _, numbers) in enumerate(reports):
                self.store(
                    finished.numbers[: int(finished.filled)].astype(np.intp), finished.outcomes
                )
                queues[i] = queue = queues[i]._replace(taken=taken)
                emptied = taken == queue.end and (numbers == IDLE).all()
                over &= bool(emptied and self._next == self.batch.runs)
                if taken == queue.end and (not queue.last or emptied and not over):
                    queues[i] = self._take(workers)
            if program.mesh is None:  # Processes must cut the same chunks, so no clock may decide.
                program.rate = float(reports[0][0].filled) / seconds
            made = passes - min(float(report[2]) for report in reports)
            program.passes = pacing.next_slice(passes, made, seconds)
            after_slice()
            if over:
                return
            if time.perf_counter() >= self._deadline:
                return self._store_under_way(lanes)

    def _store_under_way(self, lanes: Lanes) -> None:
        for run, job in self.program.fetch(
            lanes._replace(run=loop.reported(lanes.run), job=lanes.job.number)
        ):
            busy = job != IDLE
            rows = jax.tree.map(lambda leaf, busy=busy: np.moveaxis(leaf, -1, 0)[busy], run)
            self.store(job[busy], rows._replace(status=np.full(busy.sum(), Status.TIME_LIMIT)))


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _least_chunk(runs: int, workers: int, rate: float) -> int:
    """About `CHUNK_SECONDS` of runs, such that each worker gets the same number of chunks."""
    if not rate:
        return 0
    chunks = max(round(runs / (workers * rate * CHUNK_SECONDS)), 1)
    return math.ceil(runs / (workers * chunks))


def _unfinished(like: Run[None], batch: Batch) -> Run[None]:
    """What a run reports if it never ends: its start, and NaN for the rest."""

    def blank(spec: Leaf) -> np.ndarray:
        fill = np.nan if jnp.issubdtype(spec.dtype, np.inexact) else 0
        return np.full((batch.runs, *spec.shape[:-1]), fill, spec.dtype)

    outcomes = jax.tree.map(blank, like)
    outcomes.status[:] = Status.INTERRUPTED
    for stored, starts in zip(outcomes.point.x, batch.starts, strict=True):
        stored.reshape(len(starts), -1, *starts.shape[1:])[:] = starts[:, None]
    return outcomes


def _zeros(spec: Leaf) -> Leaf:
    return (jnp if is_key(spec) else np).zeros(spec.shape, spec.dtype)


def _bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
