"""The engine "kernel": one run as a native function, or each stage as one that sweeps a table."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .. import _llvm
from .._backend import hints, xp
from .._backend.hints import Output
from .._method.run import Leaf, PyTree, Run, Tuning
from .._method.vectors import TRUE, Vector
from .._objective.objective import Data, Objective
from . import loop, pacing, stages, switches
from .batch import Batch, Job, job_data
from .choice import Plan
from .pool import Common, HostChunk, IsOver, Pool


def as_kernel(function: Callable[..., Output]) -> Callable[..., Output]:
    """`function` as one native call; but plain under a caller's vmap."""

    def call(*args: PyTree) -> Output:
        with hints.tracing_kernel():
            closed, outputs = jax.make_jaxpr(function, return_shape=True)(*args)
        results = _llvm.Kernel(closed).once(*jax.tree.leaves(args))
        return jax.tree.structure(outputs).unflatten(results)

    return unless_vmapped(call, function)


def unless_vmapped(
    fast: Callable[..., Output], plain: Callable[..., Output]
) -> Callable[..., Output]:
    function = jax.custom_batching.custom_vmap(fast)

    @function.def_vmap
    def _(size: int, batched: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        outputs = jax.vmap(plain, axes, axis_size=size)(*args)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return function


_MANY = np.iinfo(np.int32).max


def _for_stage(
    objective: Objective, lanes: int, number: int, jobs: Job, common: PyTree
) -> _llvm.Kernel:
    """For one stage. Its arrays are the leaves of (stages, runs, jobs, common)."""
    stage, blank = stages.of(objective)[number], loop.blank(objective)

    def step(_: Leaf, run: Run, job: Job, common: tuple[Data, Tuning]) -> tuple[Leaf, Run]:
        task = objective.task(job_data(common[0], job), job.tuned(common[1]))
        new = stage.step(run, task, TRUE)
        return stages.due(objective, new, task.tuning), new

    job = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], jax.typeof(a).dtype), jobs)
    own = np.int32(0), blank, job
    with switches.solver_code(objective), hints.tracing_kernel():
        closed = jax.make_jaxpr(step)(*own, common)
    return _llvm.Kernel(closed, len(jax.tree.leaves(own)), lanes)


class KernelPool(Pool):
    def __init__(self, objective: Objective, plan: Plan, batch: Batch, common: Common) -> None:
        super().__init__(objective, plan, batch)
        self._types, self._lock = jax.tree.map(jax.typeof, common), threading.Lock()
        self._kernels: dict[int, Callable[[], _llvm.Kernel]] = {}
        usual = [k for k, stage in enumerate(stages.of(objective)) if not stage.rare]
        # Tracing holds the interpreter, and compiling does not. So the largest goes first.
        for result in [*map(self._started, usual[::-1])]:
            result()

    def _started(self, number: int) -> Callable[[], _llvm.Kernel]:
        with self._lock:
            if number not in self._kernels:
                kernel = _for_stage(self.objective, self.lanes, number, self.job, self._types)
                self._kernels[number] = switches.in_a_thread(kernel.compiled).result
        return self._kernels[number]

    def kernel(self, number: int) -> _llvm.Kernel:
        with contextlib.nullcontext() if number in self._kernels else pacing.compiling():
            return self._started(number)()

    def wait(self, for_all: bool = False) -> None:
        for number in range(len(stages.of(self.objective)) * for_all):
            self.kernel(number)

    def chunk(self, batch: Batch, common: Common) -> HostChunk:
        return _KernelChunk(self, batch, common)


class _KernelChunk(HostChunk):
    def __init__(self, pool: KernelPool, batch: Batch, common: Common) -> None:
        super().__init__(pool, batch, common)
        self.pool, rows = pool, len(self.table.nit)
        self._due, self._kept = np.zeros(rows, np.int32), 0
        self._jobs = jax.tree.map(functools.partial(_room_for, rows), pool.job)
        self._bound = pool.kernel(0).bind(
            jax.tree.leaves((self._due, self.table, self._jobs, common))
        )

    def advance(self, passes: float, is_over: IsOver) -> tuple[Run, np.ndarray, float]:
        count, left, last = len(self.numbers), int(passes), len(stages.of(self.pool.objective))
        due = self._due[:count]
        due[self._kept :] = 0
        for rows, new in zip(*map(jax.tree.leaves, (self._jobs, self.jobs)), strict=True):
            rows[:count] = new if rows.size else 0
        # The other stages take one step for each run, between two looks at the clock.
        once = math.ceil(count / self.pool.lanes)
        while left and due.max() != stages.DONE:
            left = self.pool.kernel(0).sweep(self._bound, count, 0, left)
            for number in range(1, last):
                if (due == number).any() and not is_over():
                    self.pool.kernel(number).sweep(self._bound, count, number, once)
            left = 0 if is_over() else max(left - once * int(due.max() > 0), 0)
        return jax.tree.map(lambda rows: rows[:count], self.table), due != stages.DONE, left

    def keep(self, going: np.ndarray) -> None:
        super().keep(going)
        self._kept = len(self.numbers)
        self._due[: self._kept] = self._due[np.flatnonzero(going)]


def _room_for(rows: int, like: Leaf) -> np.ndarray:
    """An array of a type that the kernel does not know, such as a random key, is never read."""
    dtype = jax.typeof(like).dtype
    return np.empty((rows, *like.shape[1:]), dtype) if _llvm.is_known(dtype) else np.empty(0)


def solve_all(
    objective: Objective, lanes: int, starts: Vector, jobs: Job, shared: Data, tuning: Tuning
) -> Run[None]:
    """The outcomes of a whole batch, under a trace."""
    count, common = len(jobs.t), (shared, tuning)
    table = jnp.zeros(count, np.int32), jax.vmap(functools.partial(loop.start, objective))(starts)
    types = jax.tree.map(jax.typeof, common)
    numbers = range(len(stages.of(objective)))
    kernels = [_for_stage(objective, lanes, number, jobs, types) for number in numbers]

    def round_(table: tuple[Leaf, Run]) -> tuple[Leaf, Run]:
        for number, kernel in enumerate(kernels):
            control = np.array([count, number, _MANY], np.int32)
            _, *leaves = kernel.traced(control, *jax.tree.leaves((table, jobs, common)))
            table = jax.tree.structure(table).unflatten(leaves)
        return table

    _, runs = xp.while_loop(lambda table: jnp.any(table[0] != stages.DONE), round_, table)
    return loop.outcome(runs, tuning)
