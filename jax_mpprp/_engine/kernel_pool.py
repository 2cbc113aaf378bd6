"""A batch on the kernel: each stage is a native function that sweeps a table of runs in place."""

import functools
import math
import threading
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .. import _llvm
from .._backend import hints, running_on_numpy, xp
from .._method.run import Leaf, PyTree, Run, Tuning
from .._method.vectors import TRUE, Vector
from .._objective.objective import Data, Objective
from . import loop, pacing, stages, switches
from .batch import Batch, Job, job_data
from .feeder import Chunk, Feeder
from .plan import Plan

_MANY = np.iinfo(np.int32).max


def _kernel(
    objective: Objective, lanes: int, number: int, jobs: Job, common: PyTree
) -> _llvm.Kernel:
    """For one stage. Its arrays are the leaves of (stages, runs, jobs, common)."""
    stage, blank = stages.of(objective)[number], loop.start(objective, objective.layout.zeros())

    def step(_: Leaf, run: Run, job: Job, common: tuple[Data, Tuning]) -> tuple[Leaf, Run]:
        task = objective.task(job_data(common[0], job), job.tuned(common[1]))
        new = stage.step(run, task, TRUE)
        return stages.due(objective, new, task.tuning), new

    job = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], jax.typeof(a).dtype), jobs)
    own = np.int32(0), blank, job
    with switches.solver_code(objective), hints.tracing_kernel():
        closed = jax.make_jaxpr(step)(*own, common)
    return _llvm.Kernel(closed, len(jax.tree.leaves(own)), lanes)


class KernelPool(Feeder):
    def __init__(
        self, objective: Objective, plan: Plan, batch: Batch, shared: Data, tuning: Tuning
    ) -> None:
        super().__init__(objective, plan, batch)
        types = jax.tree.map(jax.typeof, (shared, tuning))
        jobs = batch.jobs(np.zeros(1, np.int32))[1]
        self._build = functools.partial(_kernel, objective, plan.lanes, jobs=jobs, common=types)
        self._kernels: dict[int, Callable[[], _llvm.Kernel]] = {}
        self._lock, self._count = threading.Lock(), len(stages.of(objective))
        # Most fits never ask for a verdict. Tracing holds the interpreter, and compiling does not.
        rare = objective.settings.memory == "jacobian" and not objective.settings.constraints
        usual = [k for k in range(self._count) if not (rare and objective.judged and k == 1)]
        for number in usual[::-1]:
            self._start(number)
        for number in usual:
            self._kernels[number]()

    def _start(self, number: int) -> Callable[[], _llvm.Kernel]:
        with self._lock:
            if number not in self._kernels:
                self._kernels[number] = switches.in_a_thread(self._build(number).compiled).result
        return self._kernels[number]

    def prepare(self) -> None:
        for number in range(self._count):
            self._stage(number)

    def _stage(self, number: int) -> _llvm.Kernel:
        if number in self._kernels:
            return self._kernels[number]()
        with pacing.compiling():
            return self._start(number)()

    def __call__(
        self, chunk: Chunk, common: PyTree, passes: float, is_over: Callable[[], bool]
    ) -> tuple[Run, float]:
        with running_on_numpy():
            due = np.array(stages.due(self.objective, chunk.table, common[1]), np.int32)
        arrays, left = jax.tree.leaves((due, chunk.table, chunk.jobs, common)), int(passes)
        bound = self._stage(0).bind(arrays)
        # The other stages take one step for each run, between two looks at the clock.
        once = math.ceil(chunk.count / self.lanes)
        while left and due.max() != stages.DONE:
            if (due == 0).any():
                left = self._stage(0).sweep(bound, chunk.count, 0, left)
            for number in range(1, self._count):
                if is_over():
                    return chunk.table, left
                if (due == number).any():
                    self._stage(number).sweep(bound, chunk.count, number, once)
            left = max(left - once, 0) if due.max() > 0 else left
        return chunk.table, left


def solve_all(
    objective: Objective, lanes: int, starts: Vector, jobs: Job, shared: Data, tuning: Tuning
) -> Run[None]:
    """The outcomes of a whole batch, under a trace."""
    count, common = len(jobs.t), (shared, tuning)
    table = jnp.zeros(count, np.int32), jax.vmap(functools.partial(loop.start, objective))(starts)
    types = jax.tree.map(jax.typeof, common)
    numbers = range(len(stages.of(objective)))
    kernels = [_kernel(objective, lanes, number, jobs, types) for number in numbers]

    def round_(table: tuple[Leaf, Run]) -> tuple[Leaf, Run]:
        for number, kernel in enumerate(kernels):
            control = np.array([count, number, _MANY], np.int32)
            _, *leaves = kernel.traced(control, *jax.tree.leaves((table, jobs, common)))
            table = jax.tree.structure(table).unflatten(leaves)
        return table

    _, runs = xp.while_loop(lambda table: jnp.any(table[0] != stages.DONE), round_, table)
    return loop.outcome(runs, tuning)
