"""A whole batch as one JAX computation, for use under a caller's jit, vmap or grad."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._method.run import Tuning
from .._method.vectors import Vector
from .._solver import derivatives, kernel
from .._solver.loop import Outcome
from .._solver.problem import Data, Problem
from . import devices
from .batch import Batch
from .plan import Plan, without_kernel
from .pool import Job, Pool, job_data


def program(problem: Problem, plan: Plan, mesh: Mesh | None) -> Callable[..., Outcome]:
    """A function of ((variables, fixed, rows, t), shared data, tuning)."""

    def engine(plan: Plan) -> Callable[..., Outcome]:
        def run(starts: Vector, jobs: Job, data: Data, tuning: Tuning) -> Outcome:
            count = len(jobs.number)
            share = -(-count // (1 if mesh is None else mesh.size))
            pool = Pool(problem, plan._replace(lanes=min(plan.lanes, share)))
            if mesh is None:
                return pool.solve_all(starts, jobs, count, data, tuning)
            return devices.solve_all(pool, devices.automatic(mesh), starts, jobs, data, tuning)

        return run

    run = engine(plan)
    if plan.kernel:
        run = kernel.unless_vmapped(run, engine(without_kernel(problem, plan)))

    def solve(inputs: Any, data: Data, tuning: Tuning) -> Outcome:
        def attach(outcome: Outcome, start: Vector, job: Job) -> Outcome:
            return derivatives.attach(problem, outcome, start, job_data(data, job))

        batch = Batch(problem.layout.pack(inputs[0]), *inputs[1:])
        starts, jobs = batch.jobs(jnp.arange(batch.runs, dtype=jnp.int32))
        return jax.vmap(attach)(
            run(*derivatives.detach((starts, jobs, data, tuning))), starts, jobs
        )

    return jax.jit(_with_auto_axes(solve))


def _with_auto_axes(function: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """Explicitly sharded types would want a placement spelled out for every index."""

    def call(*args: Any) -> Any:
        for leaf in jax.tree.leaves(args):
            mesh = jax.typeof(leaf).sharding.mesh
            if mesh.explicit_axes:
                everywhere = NamedSharding(mesh, PartitionSpec())
                return jax.sharding.auto_axes(function, out_sharding=everywhere)(*args)
        return function(*args)

    return call
